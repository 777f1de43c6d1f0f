"""Fragment features from the ions that a search result lists for each match, as MaxQuant's does.

They are those of `fragments.py`, as far as a list tells them. The ions are taken by their names, so no label or
modification needs to be known. The c and z ions of ETD count as b and y ions.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Floats, bounds_of, owners_of, to_numpy
from percogrid.engine.features.fragments import as_ion_bytes, longest_run, quartiles
from percogrid.engine.findings import warning
from percogrid.engine.formats.searches.maxquant_fragments import ERRORS, PPM_ERRORS, ListedFragments, parse_fragments
from percogrid.engine.formats.searches.records import Match
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.prediction.intensities import IONS_PER_BOND
from percogrid.engine.rescoring.columns import LISTED_PREFIX

_MAIN_IONS = ("b+", "y+", "b++", "y++")  # in the order of IONS_COLUMN
_UNITS = {ERRORS: "", PPM_ERRORS: "Ppm"}
_MOST_UNLISTED = 0.02  # of the targets or of the decoys
INCOMPLETE_LISTS = warning(
    "unused-features",
    "many matches have a score but no readable list of fragments. The lists are not used, since their absence could "
    "tell targets from decoys.",
)


def listed_features(roles: Sequence[str], matches: Sequence[Match]) -> tuple[dict[str, Floats], pa.Array]:
    """The features, and each match's entry in IONS_COLUMN. Both are missing where the lists cannot be read."""
    listed = parse_fragments(roles, [match.fragments for match in matches])
    count = len(matches)
    bonds = np.array([max(len(match.sequence) - 1, 0) for match in matches], np.int64)
    totals = np.bincount(listed.owners, listed.intensities, count).astype(np.float64)
    features = {"lnMatchedIntensity": np.log1p(totals)}
    totals = np.maximum(totals, 1e-30)

    is_in_series = (listed.sizes > 0) & (listed.sizes <= bonds[listed.owners])
    places = np.where(listed.is_c_terminal, bonds[listed.owners] - listed.sizes, listed.sizes - 1)
    places += bounds_of(bonds)[listed.owners]
    columns = 2 * (listed.charges > 1) + listed.is_c_terminal
    is_main = is_in_series & ~listed.has_loss
    shown = np.zeros((bonds.sum(), IONS_PER_BOND))
    np.maximum.at(shown, (places[is_main], columns[is_main]), listed.intensities[is_main])

    owners = owners_of(bonds)
    for name, intensities in zip(_MAIN_IONS, shown.T, strict=True):
        is_found = intensities > 0
        features[f"Matched_{name}"] = np.bincount(owners[is_found], minlength=count) / np.maximum(bonds, 1)
        features[f"Intensity_{name}"] = np.bincount(owners, intensities, count) / totals
        features[f"Longest_{name}"] = longest_run(owners, is_found, count)
    for series, is_of_series in (("b", ~listed.is_c_terminal), ("y", listed.is_c_terminal)):
        is_lost = is_in_series & listed.has_loss & is_of_series
        losers = listed.owners[is_lost]
        features[f"Matched_{series}_losses"] = np.bincount(losers, minlength=count) / np.maximum(bonds, 1)
        features[f"Intensity_{series}_losses"] = np.bincount(losers, listed.intensities[is_lost], count) / totals
    features |= _error_features(listed, count)

    strongest = np.full(count, 1e-30)
    np.maximum.at(strongest, listed.owners, listed.intensities)
    ions = as_ion_bytes(shown / strongest[owners, None], bonds)
    has_ions = np.bincount(listed.owners, minlength=count) > 0
    named = {LISTED_PREFIX + name: np.where(listed.is_readable, values, np.nan) for name, values in features.items()}
    return named, ions.take(pa.array(np.arange(count), mask=~has_ions))


def is_unlisted(psms: pa.Table) -> Flags:
    """Which stored matches lack their list, although their score shows that ions were matched."""
    intensity = feature_column(LISTED_PREFIX + "lnMatchedIntensity")
    score = feature_column("score")
    if intensity not in psms.column_names:
        return np.zeros(len(psms), np.bool_)
    has_list = to_numpy(psms[intensity]) > 0
    has_score = to_numpy(psms[score]) > 0 if score in psms.column_names else True
    return np.asarray(has_score & ~has_list)


def are_lists_complete(*, targets: int, decoys: int, unlisted_targets: int, unlisted_decoys: int) -> bool:
    """Whether nearly all targets and nearly all decoys of a file have their lists."""
    return unlisted_targets <= _MOST_UNLISTED * targets and unlisted_decoys <= _MOST_UNLISTED * decoys


def _error_features(listed: ListedFragments, count: int) -> dict[str, Floats]:
    """The median and the spread of each match's mass errors; 0 for a match without ions."""
    features = {}
    for role, errors in listed.errors.items():
        low, middle, high = quartiles(listed.owners, errors, count)
        features[f"FragmentErrorMedian{_UNITS[role]}"] = np.nan_to_num(middle)
        features[f"FragmentErrorIqr{_UNITS[role]}"] = np.nan_to_num(high - low)
    return features
