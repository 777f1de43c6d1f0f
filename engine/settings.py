"""The settings that decide results. How a job is executed is set elsewhere and changes none."""

from __future__ import annotations

import math
import re
import reprlib
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, get_args

from percogrid.engine.errors import UsageError
from percogrid.engine.findings import CODES

Preset = Literal["classic", "sensitive"]
FdrMethod = Literal["competition", "mix-max", "pi0"]
ModelScope = Literal["dataset", "run"]
ProteinMethod = Literal["fido", "picked"]
PepMethod = Literal["spline", "klr", "isotonic", "ispline"]
EnzymeName = Literal[
    "trypsin", "trypsin/p", "lys-c", "lys-c/p", "lys-n", "arg-c", "asp-n", "glu-c", "chymotrypsin", "pepsin"
]
Predictor = Literal["builtin", "deeplc", "none"]
GridName = Literal["quick", "default", "full"]

_CHOICES = {
    "preset": Preset,
    "fdr": FdrMethod,
    "model_per": ModelScope,
    "method": ProteinMethod,
    "grid": GridName,
    "pep_method": PepMethod,
    "enzyme": EnzymeName,
    "predictor": Predictor,
}
MAX_SPLITS = 8
_MAX_GRID_VALUES = 200  # of one of α, β and γ
_MAX_GRID_COMBINATIONS = 20_000

# For each number, its range and whether the range includes the lower end.
_RANGES: dict[str, tuple[float, float, bool]] = {
    "seed": (0, 2**63, True),
    "cpos": (0, 1e6, False),
    "cneg": (0, 1e6, False),
    "train_fdr": (0, 0.5, False),
    "iterations": (0, 1000, True),
    "splits": (1, MAX_SPLITS, True),
    "train_size": (1000, 10**9, True),
    "decoy_ratio": (0, 1000, False),
    "rank_delta": (0, 1e6, True),
    "min_peaks": (0, 10**6, True),
    "fragment_charge": (1, 5, True),
    "alpha": (0, 0.999999, False),
    "beta": (0, 0.999999, True),
    "gamma": (0, 0.999999, False),
    "roc_weight": (0, 1, True),
    "roc_decoys": (0, 10**6, True),
    "mse_threshold": (0, 1, False),
    "search_above": (0, 0.999999, True),
    "least_probability": (0, 0.999999, True),
    "permutations": (1, 10**7, True),
    "min_peptides": (0, 1000, True),
    "entrapment_ratio": (0, 10**6, False),
}


def check_settings(settings: Any, more_choices: dict[str, Any] | None = None) -> None:
    """Refuse every wrong value at once, and store 1 and 1.0 alike so that they share cached work."""
    problems = []
    known = _CHOICES | (more_choices or {})
    for item in fields(settings):
        value = getattr(settings, item.name)
        kind = str(item.type)
        if value is None and kind.endswith("None"):
            continue
        if item.name in known and value not in (choices := get_args(known[item.name])):
            problems.append(f"{item.name} must be one of {', '.join(choices)}, not {reprlib.repr(value)}")
        elif item.name in _RANGES:
            is_list = "tuple" in kind and isinstance(value, list | tuple) and len(value) > 0
            values = list(value) if is_list else [value]
            if len(values) > _MAX_GRID_VALUES:
                problems.append(f"{item.name} has {len(values):,} values, and the limit is {_MAX_GRID_VALUES}")
            elif problem := next(
                filter(None, (_out_of_range(item.name, v, kind.startswith("int")) for v in values)), None
            ):
                problems.append(problem)
            elif not kind.startswith("int"):
                numbers = tuple(sorted(set(map(float, values))))
                object.__setattr__(settings, item.name, numbers if len(numbers) > 1 else numbers[0])
        elif kind == "bool" and not isinstance(value, bool):
            problems.append(f"{item.name} must be true or false, not {reprlib.repr(value)}")
        elif kind.startswith("str") and not (isinstance(value, str) and value):
            problems.append(f"{item.name} must be a text that is not empty, not {reprlib.repr(value)}")
    if problems:
        raise UsageError("; ".join(problems))


def _out_of_range(name: str, value: Any, is_whole: bool) -> str | None:
    low, high, from_low = _RANGES[name]
    is_number = isinstance(value, int if is_whole else int | float) and not isinstance(value, bool)
    if is_number and (low <= value if from_low else low < value) and value <= high:
        return None
    noun = "a whole number" if is_whole else "a number"
    return f"{name} must be {noun} {'from' if from_low else 'above'} {low:g} up to {high:g}, not {reprlib.repr(value)}"


def parse_tolerance(text: str) -> tuple[float, bool]:
    """The size of a tolerance, and whether it is in ppm."""
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(da|ppm)", text.strip().lower())
    if found is None or float(found[1]) == 0:
        raise UsageError(f"fragment_tolerance must be such as 0.02Da or 20ppm, not {text!r}")
    return float(found[1]), found[2] == "ppm"


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """How search results are read, and how features are made from Mascot files and from spectra."""

    rank_delta: float | None = None  # Mascot: also take the lower ranks that are less than this behind the first
    min_peaks: int = 16  # Mascot: leave out spectra with fewer
    charge_flags: bool = True  # Mascot: a feature for each charge, or else one that holds it
    fragment_features: bool = True  # match each spectrum again
    fragment_charge: int = 2  # the highest that is looked for
    protein_separator: str | None = None  # between a PIN's proteins, which then stay as given; detected if not given
    as_given: bool = False  # take rows as Percolator does: none is merged, and scan and mass alone tell the spectrum
    fragment_tolerance: str | None = None  # for spectrum files, such as "20ppm"; detected if not given

    def __post_init__(self) -> None:
        check_settings(self)
        if self.fragment_tolerance:
            parse_tolerance(self.fragment_tolerance)


@dataclass(frozen=True, kw_only=True)
class ProteinSettings:
    """How proteins are inferred. A value of α, β or γ fixes it, and several values replace the grid's."""

    method: ProteinMethod | None = None  # which list is reported; see `Settings.protein_method`
    grid: GridName = "default"
    alpha: float | tuple[float, ...] | None = None  # a present protein emits a given peptide
    beta: float | tuple[float, ...] | None = None  # noise emits a given peptide
    gamma: float | tuple[float, ...] | None = None  # a protein is present
    grouping: bool = True  # proteins with the same peptides count as one
    least_probability: float = 0.01  # a protein with no peptide this probable has probability 0
    roc_weight: float = 0.15  # the objective's λ
    roc_decoys: int = 50  # its N; 0 takes the decoys at an estimated q-value of `mse_threshold`
    mse_threshold: float = 0.05  # estimated and empirical q-values are compared up to this
    calibrate: bool = True  # the search answers to the decoys at all probabilities; else it is Percolator's
    search_above: float = 0.0  # the search sees only the peptides that are at least this probable
    enzyme: EnzymeName = "trypsin"  # digests the FASTA
    decoy_free: bool = False  # add this estimate as a column
    permutations: int = 10_000
    min_peptides: int = 0  # a group needs this many accepted unique peptides; the FDR is that of those left

    def __post_init__(self) -> None:
        check_settings(self)
        combinations = math.prod(len(axis) for axis in (self.alpha, self.beta, self.gamma) if isinstance(axis, tuple))
        if combinations > _MAX_GRID_COMBINATIONS:
            raise UsageError(
                f"the values of alpha, beta and gamma make {combinations:,} combinations, and the limit is "
                f"{_MAX_GRID_COMBINATIONS:,}"
            )


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How PSMs are rescored and their error rates estimated."""

    preset: Preset = "sensitive"
    seed: int = 1
    cpos: float | None = None  # the SVM's cost for positives; searched for if not given
    cneg: float | None = None  # the same for decoys
    train_fdr: float = 0.01  # targets at this q-value are the positives
    iterations: int = 10
    train_size: int = 250_000  # a larger dataset is trained on a sample of about this many PSMs
    direction: tuple[tuple[str, float], ...] = ()  # features and their raw weights, to start training from
    retention: bool = True  # sensitive: learn when each run's peptides elute
    predictor: Predictor = "builtin"  # sensitive: of retention times; "none" leaves the model that each run learns
    intensities: bool = True  # sensitive, with spectra: learn how strong each fragment should be
    recalibration: bool = True  # sensitive: learn how each run's precursor masses drift
    peptide_features: bool = True  # sensitive: modifications, cleavage and the charge to expect
    splits: int | None = None  # sensitive: scores are averaged over 3 to 8 splits into folds, by size
    model_per: ModelScope = "dataset"
    fdr: FdrMethod = "competition"
    pep_method: PepMethod = "spline"
    fdr_groups: str | None = None  # "modification", "length", "charge", or a text in accessions; see `group_q_value`
    decoy_ratio: float = 1.0  # decoy sequences searched per target sequence
    decoy_pattern: str | None = None  # a text that only decoy accessions contain; detected if not given
    entrapment: str | None = None  # a text that only entrapment accessions contain
    entrapment_ratio: float = 1.0  # entrapment sequences per real one
    ignore_features: tuple[str, ...] = ()  # columns that are not to be used, in any letter case
    leak_guard: bool = True  # find and leave out the features that tell wrong targets from decoys
    chimeric: bool = False  # a spectrum may keep several different peptides
    all_matches: bool = False  # no match loses to another of its spectrum, as in Percolator without -Y
    allow_same_spectra: bool = False  # count two inputs of a dataset even if they are searches of the same spectra
    strict: bool = True  # a dataset whose error rates cannot be trusted makes the job fail
    fail_on: tuple[str, ...] = ()  # the codes of findings that count as failures
    reading: ReadSettings = field(default_factory=ReadSettings)
    proteins: ProteinSettings | None = field(default_factory=ProteinSettings)  # None skips the step

    def __post_init__(self) -> None:
        check_settings(self)
        self._keep_as_names("ignore_features", "names of features")
        self._keep_as_names("fail_on", "codes of findings")
        unknown = [code for code in self.fail_on if code not in CODES]
        if unknown:
            raise UsageError(f"fail_on: no finding has the code {unknown[0]!r}. The codes are {', '.join(CODES)}")
        if self.chimeric and self.fdr != "competition":
            raise UsageError(
                f"--chimeric goes with --fdr competition, since {self.fdr} counts one match for a spectrum"
            )

    def _keep_as_names(self, setting: str, meaning: str) -> None:
        """One name or several become a sorted tuple, so that equal settings share cached work."""
        given = getattr(self, setting)
        names = [given] if isinstance(given, str) else given
        if not (isinstance(names, list | tuple) and all(isinstance(name, str) and name for name in names)):
            raise UsageError(f"{setting} must be {meaning}, not {reprlib.repr(names)}")
        object.__setattr__(self, setting, tuple(sorted(set(names))))

    @property
    def is_sensitive(self) -> bool:
        return self.preset == "sensitive"

    @property
    def has_competition(self) -> bool:
        """Whether targets and decoys compete, so that the poor winners should be split as the decoy ratio says."""
        return self.fdr == "competition" and not self.all_matches

    @property
    def protein_method(self) -> ProteinMethod:
        """Picked groups, unless Fido's list is asked for outright. It has far more absent proteins among relatives."""
        return (self.proteins and self.proteins.method) or "picked"

    def for_matches(self) -> Settings:
        """Without what has no bearing on PSMs and peptides, so that changing it reuses them."""
        return replace(self, proteins=None, entrapment=None, entrapment_ratio=1.0, strict=True, fail_on=())


def settings_from(record: dict[str, Any]) -> Settings:
    """From plain data such as JSON, in which any setting may be left out."""

    def build(kind: Any, given: Any) -> Any:
        if not isinstance(given, dict):
            raise UsageError(f"settings must be named values, not {reprlib.repr(given)}")
        unknown = sorted(set(given) - {item.name for item in fields(kind)})
        if unknown:
            raise UsageError(f"there is no setting {', '.join(map(repr, unknown))}")
        return kind(**given)

    parts: dict[str, Any] = {"reading": build(ReadSettings, record.get("reading", {}))}
    if record.get("proteins", {}) is not None:
        parts["proteins"] = build(ProteinSettings, record.get("proteins", {}))
    try:
        parts["direction"] = tuple((str(name), float(weight)) for name, weight in record.get("direction", ()))
    except (TypeError, ValueError) as error:
        raise UsageError("direction must be pairs of a feature and its weight") from error
    if not all(math.isfinite(weight) for _, weight in parts["direction"]):
        raise UsageError("the weights in direction must be finite")
    settings: Settings = build(
        Settings, {name: value for name, value in record.items() if name != "saved_model"} | parts
    )
    return settings
