"""The settings that decide results. How a job is executed is set elsewhere and changes none.

To add a setting, declare it here with a `Parameter`, which `engine/parameters.py` explains, and use it. The other
arguments of a job are declared in the same way, in `scheduler/planning/arguments.py`.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

from percogrid.engine.errors import UsageError
from percogrid.engine.findings import CODES
from percogrid.engine.parameters import Parameter, Section, check_settings, parameters_of, validated_fields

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

MAX_SPLITS = 8
_MAX_GRID_VALUES = 200  # of one of α, β and γ
_MAX_GRID_COMBINATIONS = 20_000
_NEARLY_ONE = 0.999999  # Fido's model has no answer at a probability of 1


def parse_tolerance(text: str) -> tuple[float, bool]:
    """The size of a tolerance, and whether it is in ppm."""
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(da|ppm)", text.strip().lower())
    if found is None or float(found[1]) == 0:
        raise UsageError(f"fragment_tolerance must be such as 0.02Da or 20ppm, not {text!r}")
    return float(found[1]), found[2] == "ppm"


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """How search results are read, and how features are made from Mascot files and from spectra."""

    rank_delta: Annotated[
        float | None,
        Parameter(
            "Mascot: also take ranks less than this far behind the first.",
            Section.READING,
            research=True,
            metavar="SCORE",
            most=1e6,
        ),
    ] = None
    min_peaks: Annotated[
        int, Parameter("Mascot: leave out spectra with fewer peaks.", Section.READING, research=True, most=10**6)
    ] = 16
    charge_flags: Annotated[bool, Parameter("Mascot: a feature for each charge, or else one that holds it.")] = True
    fragment_features: Annotated[bool, Parameter("Match each spectrum again.", Section.SPECTRA, research=True)] = True
    fragment_charge: Annotated[
        int,
        Parameter("The highest charge of a fragment.", Section.SPECTRA, research=True, metavar="Z", least=1, most=5),
    ] = 2
    protein_separator: Annotated[
        str | None,
        Parameter(
            "Between the proteins of a PIN row, which then stay as given.", Section.READING, default_text="detected"
        ),
    ] = None
    as_given: Annotated[
        bool, Parameter("Take rows as Percolator does: none is merged, and scan and mass alone tell the spectrum.")
    ] = False
    fragment_tolerance: Annotated[
        str | None,
        Parameter("For --spectra, such as 20ppm or 0.5Da.", Section.SPECTRA, metavar="TOL", default_text="detected"),
    ] = None

    def __post_init__(self) -> None:
        check_settings(self)
        if self.fragment_tolerance:
            parse_tolerance(self.fragment_tolerance)


@dataclass(frozen=True, kw_only=True)
class ProteinSettings:
    """How proteins are inferred. A value of α, β or γ fixes it, and several values replace the grid's."""

    method: Annotated[
        ProteinMethod | None, Parameter("The list to report.", Section.PROTEINS, default_text="picked")
    ] = None
    grid: Annotated[
        GridName,
        Parameter(
            "The values of alpha, beta and gamma to search: 3, 150 or 2,448 points.", Section.FIDO, research=True
        ),
    ] = "default"
    alpha: Annotated[
        float | tuple[float, ...] | None,
        Parameter(
            "The chance that a present protein emits a peptide: one value, or a,b,c.",
            Section.FIDO,
            research=True,
            metavar="A",
            above=0,
            most=_NEARLY_ONE,
        ),
    ] = None
    beta: Annotated[
        float | tuple[float, ...] | None,
        Parameter("The chance that noise emits a peptide.", Section.FIDO, research=True, metavar="B", most=_NEARLY_ONE),
    ] = None
    gamma: Annotated[
        float | tuple[float, ...] | None,
        Parameter(
            "The prior that a protein is present.", Section.FIDO, research=True, metavar="G", above=0, most=_NEARLY_ONE
        ),
    ] = None
    grouping: Annotated[
        bool, Parameter("Proteins with the same peptides count as one, or one by one.", Section.FIDO, research=True)
    ] = True
    least_probability: Annotated[
        float,
        Parameter(
            "A protein with no peptide this probable has probability 0.",
            Section.FIDO,
            research=True,
            metavar="P",
            most=_NEARLY_ONE,
        ),
    ] = 0.01
    roc_weight: Annotated[
        float,
        Parameter(
            "The weight (lambda) of the ROC area in the search's objective.",
            Section.FIDO,
            research=True,
            metavar="W",
            most=1,
        ),
    ] = 0.15
    roc_decoys: Annotated[
        int,
        Parameter(
            "The decoys that the ROC area spans; 0 for those at --mse-threshold.",
            Section.FIDO,
            research=True,
            most=10**6,
        ),
    ] = 50
    mse_threshold: Annotated[
        float,
        Parameter(
            "Estimated and empirical q-values are compared up to this.",
            Section.FIDO,
            research=True,
            metavar="Q",
            above=0,
            most=1,
        ),
    ] = 0.05
    calibrate: Annotated[
        bool,
        Parameter(
            "Hold Fido's probabilities against the decoys over their whole range, or search as Percolator does.",
            Section.FIDO,
            research=True,
        ),
    ] = True
    search_above: Annotated[
        float,
        Parameter(
            "Search on a reduced graph, of the peptides that are at least this probable.",
            Section.FIDO,
            research=True,
            metavar="P",
            most=_NEARLY_ONE,
        ),
    ] = 0.0
    enzyme: Annotated[EnzymeName, Parameter("Digests the FASTA.", Section.PROTEINS, metavar="NAME")] = "trypsin"
    decoy_free: Annotated[
        bool, Parameter("Add the decoy-free protein FDR, as a column.", Section.PROTEINS, research=True)
    ] = False
    permutations: Annotated[
        int,
        Parameter("Random graphs for the decoy-free estimate.", Section.PROTEINS, research=True, least=1, most=10**7),
    ] = 10_000
    min_peptides: Annotated[
        int,
        Parameter(
            "Keep only protein groups with this many accepted unique peptides. The FDR is that of those left.",
            Section.PROTEINS,
            label="Unique peptides that a protein group needs",
            most=1000,
        ),
    ] = 0

    def __post_init__(self) -> None:
        check_settings(self)
        axes = {"alpha": self.alpha, "beta": self.beta, "gamma": self.gamma}
        sizes = {name: len(values) for name, values in axes.items() if isinstance(values, tuple)}
        for name, size in sizes.items():
            if size > _MAX_GRID_VALUES:
                raise UsageError(f"{name} has {size:,} values, and the limit is {_MAX_GRID_VALUES}")
        combinations = math.prod(sizes.values())
        if combinations > _MAX_GRID_COMBINATIONS:
            raise UsageError(
                f"the values of alpha, beta and gamma make {combinations:,} combinations, and the limit is "
                f"{_MAX_GRID_COMBINATIONS:,}"
            )


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How PSMs are rescored and their error rates estimated."""

    preset: Annotated[
        Preset,
        Parameter(
            section=Section.RESCORING,
            label="Preset",
            meanings={
                "sensitive": "also learns each run's retention times and mass errors, and usually finds more.",
                "classic": "Percolator's method. For comparing with earlier work.",
            },
        ),
    ] = "sensitive"
    seed: Annotated[int, Parameter("Decides folds, samples and ties.", Section.RESCORING)] = 1
    cpos: Annotated[
        float | None,
        Parameter(
            "The SVM's cost for positives.",
            Section.RESCORING,
            research=True,
            metavar="C",
            default_text="searched for",
            above=0,
            most=1e6,
        ),
    ] = None
    cneg: Annotated[
        float | None,
        Parameter(
            "The SVM's cost for decoys.",
            Section.RESCORING,
            research=True,
            metavar="C",
            default_text="searched for",
            above=0,
            most=1e6,
        ),
    ] = None
    train_fdr: Annotated[
        float,
        Parameter(
            "Targets at this q-value are the positives.",
            Section.RESCORING,
            research=True,
            metavar="Q",
            above=0,
            most=0.5,
        ),
    ] = 0.01
    iterations: Annotated[
        int, Parameter("The most rounds of training.", Section.RESCORING, research=True, most=1000)
    ] = 10
    train_size: Annotated[
        int,
        Parameter(
            "A larger dataset is trained on a sample of about this many PSMs.",
            Section.RESCORING,
            research=True,
            least=1000,
            most=10**9,
        ),
    ] = 250_000
    direction: Annotated[
        tuple[tuple[str, float], ...], Parameter("Features and their raw weights, to start training from.")
    ] = ()
    retention: Annotated[
        bool, Parameter("sensitive: learn when each run's peptides elute.", Section.RESCORING, research=True)
    ] = True
    predictor: Annotated[
        Predictor,
        Parameter(
            "What predicts retention times, for the sensitive preset.",
            Section.RESCORING,
            label="Predictor of retention times",
            meanings={
                "builtin": "the network that comes with percogrid.",
                "deeplc": "more exact and slower. Every node needs the extra of that name.",
                "none": "each run learns its times by itself.",
            },
        ),
    ] = "builtin"
    intensities: Annotated[
        bool, Parameter("sensitive: learn how strong each fragment should be.", Section.SPECTRA, research=True)
    ] = True
    recalibration: Annotated[
        bool, Parameter("sensitive: learn how each run's precursor masses drift.", Section.RESCORING, research=True)
    ] = True
    peptide_features: Annotated[
        bool,
        Parameter(
            "sensitive: add features of modifications, cleavage and the charge to expect.",
            Section.RESCORING,
            research=True,
        ),
    ] = True
    splits: Annotated[
        int | None,
        Parameter(
            "sensitive: average scores over this many splits into folds.",
            Section.RESCORING,
            research=True,
            default_text="3 to 8, by size",
            least=1,
            most=MAX_SPLITS,
        ),
    ] = None
    model_per: Annotated[
        ModelScope, Parameter("Train one model for a dataset, or one for each of its runs.", Section.RESCORING)
    ] = "dataset"
    fdr: Annotated[
        FdrMethod,
        Parameter(
            "How q-values are estimated.",
            Section.ERROR_RATES,
            label="q-values by",
            meanings={
                "competition": "a spectrum's best target or decoy wins. It suits any search.",
                "mix-max": "keeps both. Only for separate target and decoy searches.",
                "pi0": "scales the decoys by the share of wrong targets. Only for separate searches.",
            },
        ),
    ] = "competition"
    pep_method: Annotated[PepMethod, Parameter("How PEPs are estimated.", Section.ERROR_RATES, research=True)] = (
        "spline"
    )
    fdr_groups: Annotated[
        str | None,
        Parameter(
            "Add the column group_q_value, with q-values within each class: by modification, length, charge, "
            "or a text that some accessions contain.",
            Section.ERROR_RATES,
            metavar="KIND",
            label="Separate error rates by",
        ),
    ] = None
    decoy_ratio: Annotated[
        float,
        Parameter(
            "Decoy sequences searched for each target sequence.", Section.READING, metavar="K", above=0, most=1000
        ),
    ] = 1.0
    decoy_pattern: Annotated[
        str | None,
        Parameter(
            "A text that only decoy accessions contain.", Section.READING, label="Decoy mark", default_text="detected"
        ),
    ] = None
    entrapment: Annotated[
        str | None,
        Parameter(
            "A text that only the accessions of absent proteins contain. It tests the error rates.",
            Section.ERROR_RATES,
            metavar="PATTERN",
            label="Entrapment mark",
        ),
    ] = None
    entrapment_ratio: Annotated[
        float,
        Parameter(
            "Entrapment sequences in the database for each real one.",
            Section.ERROR_RATES,
            metavar="R",
            label="Entrapment sequences per real one",
            above=0,
            most=10**6,
        ),
    ] = 1.0
    ignore_features: Annotated[
        tuple[str, ...],
        Parameter(
            "Leave out a column, named in any letter case.", Section.READING, flag="--ignore-feature", metavar="NAME"
        ),
    ] = ()
    leak_guard: Annotated[
        bool,
        Parameter(
            "Find and leave out the features that tell wrong targets from decoys.", Section.RESCORING, research=True
        ),
    ] = True
    chimeric: Annotated[bool, Parameter("A spectrum may keep several different peptides.", Section.READING)] = False
    all_matches: Annotated[
        bool, Parameter("No match loses to another of its spectrum, as in Percolator without -Y.")
    ] = False
    allow_same_spectra: Annotated[
        bool, Parameter("Count two searches of the same spectra as two runs.", Section.READING)
    ] = False
    strict: Annotated[
        bool,
        Parameter(
            "Fail if the result is not trusted, or go on and mark it.",
            Section.ERROR_RATES,
            label="Fail if the error rates cannot be trusted",
        ),
    ] = True
    fail_on: Annotated[
        tuple[str, ...], Parameter("Treat the finding of this code as a failure.", Section.ERROR_RATES, metavar="CODE")
    ] = ()
    reading: ReadSettings = field(default_factory=ReadSettings)
    proteins: Annotated[
        ProteinSettings | None,
        Parameter("Infer proteins, or stop at peptides.", Section.PROTEINS, label="Infer proteins"),
    ] = field(default_factory=ProteinSettings)

    def __post_init__(self) -> None:
        check_settings(self)
        unknown = [code for code in self.fail_on if code not in CODES]
        if unknown:
            raise UsageError(f"fail_on: no finding has the code {unknown[0]!r}. The codes are {', '.join(CODES)}")
        if self.chimeric and self.fdr != "competition":
            raise UsageError(
                f"--chimeric goes with --fdr competition, since {self.fdr} counts one match for a spectrum"
            )

    @property
    def is_sensitive(self) -> bool:
        return self.preset == "sensitive"

    @property
    def has_competition(self) -> bool:
        """Whether targets and decoys compete, so that the poor winners should be split as the decoy ratio says."""
        return self.fdr == "competition" and not self.all_matches

    @property
    def protein_method(self) -> ProteinMethod:
        """The list that is reported: picked groups by default, as Fido's has far more absent relatives of proteins."""
        return (self.proteins and self.proteins.method) or "picked"

    def for_matches(self) -> "Settings":
        """The settings that bear on PSMs and peptides, so that a change of any other reuses those."""
        return replace(self, proteins=None, entrapment=None, entrapment_ratio=1.0, strict=True, fail_on=())


def settings_from(record: Mapping[str, Any]) -> Settings:
    """The settings that plain data such as JSON gives. Any may be left out."""
    given = {name: value for name, value in record.items() if name != "saved_model"}  # which a summary adds
    return Settings(**validated_fields(Settings, given))


def setting_parameters() -> dict[str, Parameter]:
    """Every setting by its name, whichever of the three classes declares it."""
    return parameters_of(Settings) | parameters_of(ReadSettings) | parameters_of(ProteinSettings)
