"""What a run's accepted matches say of how it went: mass errors, times, charges, cleavages and modifications."""

from __future__ import annotations

from collections import Counter
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, to_numpy
from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import ISOTOPE, PROTON
from percogrid.engine.confidence.classes import by_charge, by_missed_cleavages, by_modification
from percogrid.engine.summary import RunMeasures

QUALITY_COLUMNS = ["sequence", "proforma", "charge", "precursor_mass", "calculated_mass", "retention_time", "scan"]
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

_BINS = 40
_KINDS_OF_MOD = 30
_TELLING_POINTS = 100  # a fit on fewer is poor by chance
_NEAR = 3.5  # Da; a column that is mostly further from the calculated mass holds something else


class Histogram(TypedDict):
    low: float
    high: float
    counts: list[int]


class MassErrors(Histogram):
    quantiles: list[float]  # in ppm, at QUANTILES


class Timeline(Histogram):
    column: str  # retention_time or scan


class Elution(TypedDict):
    column: str
    observed: list[float]
    expected: list[float]
    error: float  # the median gap, in per cent of the span of the times


class RunQuality(TypedDict):
    q: float  # of the matches that are described
    psms: int
    mass_errors: MassErrors | None
    timeline: Timeline | None
    elution: Elution | None
    charges: dict[str, int]
    missed_cleavages: dict[str, int]
    modifications: dict[str, int]  # matches that have each


class StudyQuality(TypedDict):
    """The content of quality.json."""

    format_version: int
    runs: list[RunQuality]  # in the order of the summary's
    shared: list[list[int]] | None  # runs × runs: the sampled peptides that both have
    sampled: float  # the share of the peptides


class QualityTally:
    """Takes a run's matches in any order and any pieces, and keeps only a few numbers of each."""

    def __init__(self, enzyme: Enzyme, q: float) -> None:
        self._enzyme = enzyme
        self._q = q
        self._charges = Counter[str]()
        self._missed = Counter[str]()
        self._mods = Counter[str]()
        self._numbers = [np.zeros((4, 0), np.float32)]

    def add(self, psms: pa.Table) -> None:
        spelled = psms.filter(psms["sequence"].is_valid()) if psms["sequence"].null_count else psms
        tallies = [
            (self._charges, by_charge(psms)),
            (self._missed, by_missed_cleavages(spelled, self._enzyme)),
            (self._mods, by_modification(spelled)),
        ]
        for counts, found in tallies:
            sizes = np.bincount(found.classes, minlength=len(found.names)).tolist()
            counts.update({name: size for name, size in zip(found.names, sizes, strict=True) if size})
        measured = to_numpy(psms["precursor_mass"]).astype(np.float64)
        calculated = to_numpy(psms["calculated_mass"]).astype(np.float64)
        times = to_numpy(psms["retention_time"]).astype(np.float64)
        scans = to_numpy(psms["scan"]).astype(np.float64)
        with np.errstate(all="ignore"):  # an input may hold any number
            self._numbers.append(np.array([measured - calculated, calculated, times, scans], np.float32))

    def result(self, elution: pa.Table | None) -> RunQuality:
        errors, masses, times, scans = np.hstack(self._numbers)
        commonest_mods = sorted(self._mods.items(), key=lambda mod: (-mod[1], mod[0]))[:_KINDS_OF_MOD]
        return {
            "q": self._q,
            "psms": len(errors),
            "mass_errors": _mass_errors(errors, masses),
            "timeline": _timeline(times, "retention_time") or _timeline(scans, "scan"),
            "elution": _elution(elution) if elution else None,
            "charges": dict(sorted(self._charges.items())),
            "missed_cleavages": dict(sorted(self._missed.items())),
            "modifications": dict(commonest_mods),
        }


def measures_of(quality: RunQuality) -> RunMeasures:
    """The few numbers by which runs are compared."""
    errors = quality["mass_errors"]
    elution = quality["elution"]
    missed = quality["missed_cleavages"]
    median = None
    spread = None
    if errors:
        _, lower_quartile, median, upper_quartile, _ = errors["quantiles"]
        spread = round(upper_quartile - lower_quartile, 2)
    return {
        "psms": quality["psms"],
        "mass_error_ppm": median,
        "mass_spread_ppm": spread,
        "retention_error": elution["error"] if elution and len(elution["observed"]) >= _TELLING_POINTS else None,
        "missed_cleavage_share": round(1 - missed.get("0", 0) / sum(missed.values()), 4) if missed else None,
    }


def _mass_errors(errors: Floats, masses: Floats) -> MassErrors | None:
    """The errors in ppm, from the nearest isotope peak.

    They are None where the input has no measured mass, or only a copy of the calculated one.
    """
    is_known = np.isfinite(errors) & np.isfinite(masses) & (masses > 1)
    errors = errors[is_known].astype(np.float64)
    masses = masses[is_known]
    if not errors.any() or np.median(np.abs(errors)) > _NEAR:
        return None
    usual = np.rint(np.median(errors))
    if abs(usual) == 1:  # one column is M+H and the other M
        errors -= usual * PROTON
    ppm = (errors - np.rint(errors / ISOTOPE) * ISOTOPE) / masses * 1e6
    quantiles = np.quantile(ppm, QUANTILES)
    margin = max((quantiles[-1] - quantiles[0]) / 2, 0.1)
    return {**_histogram(ppm, quantiles[0] - margin, quantiles[-1] + margin), "quantiles": quantiles.round(2).tolist()}


def _timeline(times: Floats, column: str) -> Timeline | None:
    times = times[np.isfinite(times)].astype(np.float64)
    if not len(times) or times.min() == times.max():
        return None
    return {**_histogram(times, times.min(), times.max()), "column": column}


def _histogram(values: Floats, low: float, high: float) -> Histogram:
    counts = np.histogram(values, _BINS, (low, high))[0]
    return {"low": round(float(low), 3), "high": round(float(high), 3), "counts": counts.tolist()}


def _elution(sample: pa.Table) -> Elution | None:
    observed, expected = map(to_numpy, sample.columns)
    span = np.ptp(np.quantile(observed, [0.02, 0.98]))
    if not span:
        return None
    digits = 3 - int(np.floor(np.log10(span)))
    number_type = float if digits > 0 else int
    return {
        "column": sample.column_names[0],
        "observed": observed.round(digits).astype(number_type).tolist(),
        "expected": expected.round(digits).astype(number_type).tolist(),
        "error": round(float(100 * np.median(np.abs(observed - expected)) / span), 2),
    }
