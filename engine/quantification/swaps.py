"""Find the samples that clearly sit with another condition than their own, as swapped ones do.

The distance of two samples is the mean absolute deviation of their log2 ratios, so loading has no part in it. Only the
brighter half of the rows count, and nothing is squared, since in real label-free data the wild ratios of faint proteins
would drown even a mixture of species. A sample is *misplaced* if its distance from its replicates is more than
`_MARGIN` times both of these:

1. the distance of those replicates from each other, so that noisy replicates do not count against it;
2. its distance from the samples of another condition, so that its own noise does not.

Samples of one plex share the noise of their spectra and of their reference, and so are alike for no biological reason.
The two conditions are therefore compared either both within the sample's plex, or both outside it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats
from percogrid.engine.study.sample_columns import column_names, is_condition, is_unknown, readable
from percogrid.engine.summary import QuantificationRecord

_MARGIN = 1.25  # measured on two real studies and on simulations; docs/error-rates.md has the figures
_LEAST_BRIGHT_ROWS = 200
_LEAST_SHARED_ROWS = 50
_LEAST_PEERS = 2  # in each of the two conditions, besides the sample
_NEAR_QUANTILE = 0.25  # of the distances to its replicates, so that it suffices to be like one subgroup of them
_COHORT = 250  # samples that are compared with each other, so that the work grows in line with the study
_KEPT_TOGETHER = 10  # replicates of a label-free study, when it is divided into cohorts


def conditions_of(record: QuantificationRecord) -> list[str | None]:
    """Each sample's condition, which joins its factors if there are several. The reference has none."""
    described = [sample["columns"] for sample in record["samples"]]
    factors = [name for name in column_names(described) if is_condition(name)]
    conditions = []
    for sample, columns in zip(record["samples"], described, strict=True):
        known = [readable(columns[name]) for name in factors if not is_unknown(name, columns.get(name, ""))]
        conditions.append(", ".join(known) if known and sample["name"] != record["reference"] else None)
    return conditions


def misplaced(values: Floats, conditions: Sequence[str | None], plexes: Sequence[str | None]) -> dict[int, str]:
    """The condition that each misplaced sample resembles, by its column in `values`. One without any is not judged."""
    found = {}
    for cohort in _cohorts(conditions, plexes):
        distances = _distances(_brighter_half(values[:, cohort]))
        names = np.array([conditions[at] for at in cohort], dtype=object)
        of_plex = np.array([plexes[at] for at in cohort], dtype=object)
        for place, at in enumerate(cohort):
            resembled = _resembled(place, distances, names, is_in_plex=of_plex == plexes[at])
            if resembled:
                found[at] = resembled
    return found


def _cohorts(conditions: Sequence[str | None], plexes: Sequence[str | None]) -> Iterator[list[int]]:
    """The samples that have a condition, in parts that each hold whole plexes, or some of every large condition."""
    members = defaultdict[str, list[int]](list)
    for at, condition in enumerate(conditions):
        if condition:
            members[plexes[at] or condition].append(at)
    units = []
    for samples in members.values():
        pieces = 1 if plexes[samples[0]] else math.ceil(len(samples) / _KEPT_TOGETHER)
        units += [samples[start::pieces] for start in range(pieces)]
    count = math.ceil(sum(map(len, units)) / _COHORT)
    for start in range(count):
        yield [at for unit in units[start::count] for at in unit]


def _brighter_half(values: Floats) -> Floats:
    shared = values[np.isfinite(values).sum(axis=1) >= 2]
    brightest_first = np.argsort(-np.nanmean(shared, axis=1), kind="stable")
    return np.asarray(shared[brightest_first[: max(len(shared) // 2, _LEAST_BRIGHT_ROWS)]])


def _distances(values: Floats) -> Floats:
    """The mean of |d − mean(d)| for the differences d of each pair of columns, or NaN if they share few rows."""
    samples = np.ascontiguousarray(values.T, dtype=np.float32)
    distances = np.full((len(samples), len(samples)), np.nan)
    for at, sample in enumerate(samples):
        ratios = samples[:at] - sample
        is_shared = np.isfinite(ratios)
        counts = is_shared.sum(axis=1).astype(np.float32)
        counts[counts < _LEAST_SHARED_ROWS] = np.nan
        ratios -= (ratios.sum(axis=1, where=is_shared) / counts)[:, None]
        distances[at, :at] = np.abs(ratios).sum(axis=1, where=is_shared) / counts
    return np.asarray(np.maximum(np.fmax(distances, distances.T), 1e-3))  # or rounding would part identical samples


def _resembled(sample: int, distances: Floats, conditions: NDArray[np.object_], is_in_plex: Flags) -> str | None:
    from_sample = distances[sample]
    is_known = np.isfinite(from_sample)
    is_replicate = conditions == conditions[sample]
    candidates = []
    for is_peer in (is_known & is_in_plex, is_known & ~is_in_plex):
        replicates = np.flatnonzero(is_peer & is_replicate)
        if len(replicates) < _LEAST_PEERS:
            continue
        limit = np.quantile(from_sample[replicates], _NEAR_QUANTILE) / _MARGIN
        among = distances[np.ix_(replicates, replicates)]
        among = among[np.isfinite(among)]
        if not len(among) or np.median(among) >= limit:
            return None
        for other in set(conditions[is_peer & ~is_replicate & (from_sample < limit)]):
            to_other = from_sample[is_peer & (conditions == other)]
            if len(to_other) >= _LEAST_PEERS and np.median(to_other) < limit:
                candidates.append((float(np.median(to_other)), str(other)))
        if candidates:
            return min(candidates)[1]
    return None
