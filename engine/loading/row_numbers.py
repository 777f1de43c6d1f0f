"""Evidence that a file lists several candidates for each spectrum, though every row has a scan number of its own.

It does not depend on the order of the rows. It is sought among the heaviest peptides, which lie the furthest apart.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa

from percogrid.engine import sorting
from percogrid.engine.arrays import Floats, Ints, distinct, to_numpy
from percogrid.engine.chemistry.masses import ISOTOPE
from percogrid.engine.hashing import combine
from percogrid.engine.loading.rivals import (
    MAX_ROWS_OF_A_SPECTRUM,
    NEAR_MASS,
    masses_of_peptides,
    row_pairs,
)

_HEAVIEST = 4000  # rows
_MIN_ROWS = 200  # with fewer, chance comes near the shares below
_MIN_FILLED = 0.9  # of their range, by scan numbers that may count rows
_ISOMERS = 2e-4  # Da; a shuffled decoy weighs the same as its target without being its rival
_SEARCH_WINDOW = 20e-6  # relative
_METHYLENE = 14.01565  # Da; peptides are as common at this distance, but are no candidates of the same precursor
# Of the rows, beyond chance. The winners of 16 real searches gave up to 0.51, since precursors are fragmented
# repeatedly. Ten searches with three ranks or more gave from 0.75.
_NEARLY_ALL = 0.7
# Of the rows, those that share a feature's value with another peptide. The winners of 12 real searches gave up to 0.11,
# and their first two ranks from 0.27.
_SHARING = 0.2
_AGREEING = 0.7  # of those pairs of rows, the share that must weigh alike; an implicit modification parts some


def hidden_rivals(tables: Iterable[pa.Table], features: Mapping[str, str]) -> str | None:
    """What shows that ScanNr counts rows that are rivals, if anything does. `features` gives each name's column."""
    if not _fill_their_range(tables):
        return None
    masses, values = _heaviest(tables, list(features.values()))
    if len(masses) < _MIN_ROWS:
        return None
    for name, column in zip(features, values, strict=True):
        if _belongs_to_spectra(column, masses):
            return f"rows with one value of {name} have different peptides of the same mass"
    if share_with_rivals(masses) >= _NEARLY_ALL:
        return "nearly every row has another with a different peptide of the same mass"
    return None


def _fill_their_range(tables: Iterable[pa.Table]) -> bool:
    """Whether the scan numbers leave hardly a gap, as survey scans and unmatched spectra would."""
    ends: list[int] = []
    rows = 0
    for table in tables:
        scans = to_numpy(table["scan"].fill_null(0))
        ends += [int(scans.min()), int(scans.max())]
        rows += len(scans)
    return rows >= _MIN_FILLED * (max(ends) - min(ends) + 1)


def _heaviest(tables: Iterable[pa.Table], columns: list[str]) -> tuple[Floats, Floats]:
    """The masses of the heaviest peptides, and their rows' values as columns × rows."""
    masses: Floats = np.zeros(0)
    values = np.zeros((len(columns), 0))
    bound = 0.0
    for table in tables:
        weighed = np.nan_to_num(masses_of_peptides(table))
        joined = np.concatenate([masses, weighed])
        if len(joined) > _HEAVIEST:
            bound = max(bound, float(np.partition(joined, -_HEAVIEST - 1)[-_HEAVIEST - 1]))
        rows = np.flatnonzero(weighed > bound)
        added = np.array([to_numpy(table[name])[rows] for name in columns]).reshape(len(columns), len(rows))
        values = np.hstack([values[:, masses > bound], added])
        masses = joined[joined > bound]
    return masses, values


def _belongs_to_spectra(values: Floats, masses: Floats) -> bool:
    """Whether a feature is one of the spectrum, such as its mass or ion current, and many rows share their spectrum."""
    levels = distinct(values[np.isfinite(values)])
    if len(levels) * MAX_ROWS_OF_A_SPECTRUM < len(values):
        return False
    steps = np.diff(levels)
    if np.mean(steps < 1.5 * steps.min()) > 0.5:  # rounding alone makes rows share such values
        return False
    pairs = row_pairs(combine(values.view(np.uint64)), np.rint(masses / _ISOMERS).astype(np.uint64))
    if pairs.shape[1] < _SHARING * len(values):
        return False
    # The heaviest peptides of a very large file all weigh alike.
    reach = min(NEAR_MASS, float(masses.std()) / 10)
    return bool(np.mean(np.abs(np.subtract(*masses[pairs])) < reach) >= _AGREEING)


def share_with_rivals(masses: Floats) -> float:
    """The share of the rows that have another peptide within a narrow search window, beyond chance.

    Only rows count that have none a methylene group further up, so that crowded masses do not hide the answer. Chance
    is measured as far again beyond that gap.
    """
    masses = sorting.sort(masses)

    def within(centres: Floats, reach: Floats | float) -> Ints:
        return np.asarray(np.searchsorted(masses, centres + reach) - np.searchsorted(masses, centres - reach))

    def candidates(shift: float) -> Ints:
        near = [within(masses + shift + step * ISOTOPE, _SEARCH_WINDOW * masses) for step in (-1, 0, 1)]
        return np.asarray(np.sum(near, axis=0))

    is_sparse = (candidates(_METHYLENE) == 0) & (masses < masses[-1] - 2 * _METHYLENE)
    if is_sparse.sum() < _MIN_ROWS:
        return 0.0
    alone = np.mean((candidates(0) == within(masses, _ISOMERS))[is_sparse])
    alone_by_chance = np.mean((candidates(2 * _METHYLENE) == 0)[is_sparse])
    return float(1 - alone / alone_by_chance) if alone_by_chance else 0.0
