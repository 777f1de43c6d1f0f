"""The settings that decide results. How a job is executed is set elsewhere and changes none."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

from percogrid.engine.errors import UsageError

Preset = Literal["classic"]
FdrMethod = Literal["competition", "mix-max", "pi0"]
ModelScope = Literal["dataset", "run"]
ProteinMethod = Literal["fido"]
GridName = Literal["quick", "default", "full"]

_CHOICES = {"preset": Preset, "fdr": FdrMethod, "model_per": ModelScope, "method": ProteinMethod, "grid": GridName}

# For each number, its range and whether the range includes the lower end.
_RANGES: dict[str, tuple[float, float, bool]] = {
    "seed": (0, 2**63, True),
    "cpos": (0, 1e6, False),
    "cneg": (0, 1e6, False),
    "train_fdr": (0, 0.5, False),
    "iterations": (0, 1000, True),
    "train_size": (1000, 10**9, True),
    "decoy_ratio": (0, 1000, False),
    "rank_delta": (0, 1e6, True),
    "min_peaks": (0, 10**6, True),
    "fragment_charge": (1, 5, True),
    "alpha": (0, 0.999999, False),
    "beta": (0, 0.999999, True),
    "gamma": (0, 0.999999, False),
}


def _check(settings: Any) -> None:
    """Refuse every wrong value at once, and store 1 and 1.0 alike so that they share cached work."""
    problems = []
    for item in fields(settings):
        value, kind = getattr(settings, item.name), str(item.type)
        if value is None and kind.endswith("None"):
            continue
        if item.name in _CHOICES and value not in (choices := get_args(_CHOICES[item.name])):
            problems.append(f"{item.name} must be one of {', '.join(choices)}, not {value!r}")
        elif item.name in _RANGES:
            low, high, from_low = _RANGES[item.name]
            allowed = (int,) if kind == "int" else (int, float)
            is_number = isinstance(value, allowed) and not isinstance(value, bool) and math.isfinite(value)
            if not (is_number and (low <= value if from_low else low < value) and value <= high):
                noun = "a whole number" if kind == "int" else "a number"
                span = f"{'from' if from_low else 'above'} {low:g} up to {high:g}"
                problems.append(f"{item.name} must be {noun} {span}, not {value!r}")
            elif kind != "int":
                object.__setattr__(settings, item.name, float(value))
        elif kind == "bool" and not isinstance(value, bool):
            problems.append(f"{item.name} must be true or false, not {value!r}")
        elif kind.startswith("str") and not (isinstance(value, str) and value):
            problems.append(f"{item.name} must be a text that is not empty, not {value!r}")
    if problems:
        raise UsageError("; ".join(problems))


def parse_tolerance(text: str) -> tuple[float, bool]:
    """The size of a tolerance, and whether it is in ppm."""
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(da|ppm)", text.strip().lower())
    if found is None or float(found[1]) == 0:
        raise UsageError(f"fragment_tolerance must be such as 0.02Da or 20ppm, not {text!r}")
    return float(found[1]), found[2] == "ppm"


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """How features are made from Mascot files and from spectra."""

    rank_delta: float | None = None  # Mascot: also take the lower ranks that are less than this behind the first
    min_peaks: int = 16  # Mascot: leave out spectra with fewer
    charge_flags: bool = True  # Mascot: a feature for each charge, or else one that holds it
    fragment_features: bool = True  # match each spectrum again
    fragment_charge: int = 2  # the highest that is looked for
    fragment_tolerance: str | None = None  # for spectrum files, such as "20ppm"; detected if not given

    def __post_init__(self) -> None:
        _check(self)
        if self.fragment_tolerance:
            parse_tolerance(self.fragment_tolerance)


@dataclass(frozen=True, kw_only=True)
class ProteinSettings:
    """How proteins are inferred. Any of Fido's parameters that is given is left out of the search."""

    method: ProteinMethod = "fido"
    grid: GridName = "default"
    alpha: float | None = None  # a present protein emits a given peptide
    beta: float | None = None  # noise emits a given peptide
    gamma: float | None = None  # a protein is present
    grouping: bool = True  # proteins with the same peptides count as one

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How PSMs are rescored and their error rates estimated."""

    preset: Preset = "classic"
    seed: int = 1
    cpos: float | None = None  # the SVM's cost for positives; searched for if not given
    cneg: float | None = None  # the same for decoys
    train_fdr: float = 0.01  # targets at this q-value are the positives
    iterations: int = 10
    train_size: int = 250_000  # a larger dataset is trained on a sample of about this many PSMs
    model_per: ModelScope = "dataset"
    fdr: FdrMethod = "competition"
    decoy_ratio: float = 1.0  # decoy sequences searched per target sequence
    decoy_pattern: str | None = None  # a text that only decoy accessions contain; detected if not given
    reading: ReadSettings = field(default_factory=ReadSettings)
    proteins: ProteinSettings | None = field(default_factory=ProteinSettings)  # None skips the step

    def __post_init__(self) -> None:
        _check(self)
