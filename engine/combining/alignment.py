"""Which spectrum of one search is which of another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints, bounds_of, components, to_numpy
from percogrid.engine.chemistry.masses import ISOTOPE, PROTON
from percogrid.engine.hashing import combine
from percogrid.engine.loading.spectrum_evidence import (
    MatchSample,
    Renumbering,
    are_one_precursor,
    pairs_within,
    repeat_matches,
    repeat_scans,
    share_scans,
)

# The columns that `SearchedSpectra.of` needs.
ALIGNED_BY = ["spectrum_key", "scan", "spectrum_id", "precursor_mass", "retention_time", "sequence", "is_decoy"]
ALIGNED_BY += ["calculated_mass", "proforma"]  # for a search without measured masses

_CHARGE_RATIOS = (2 / 3, 3 / 2, 3 / 4, 4 / 3, 1 / 2, 2)
_SAME_MZ = 2e-3  # as a share, which allows for a proton and an isotope peak
_IN_ORDER = 0.9  # of the anchors

Links = tuple[Ints, Ints]


@dataclass(frozen=True)
class SearchedSpectra:
    """The spectra of one search: each scan with each of its precursors."""

    keys: Hashes  # ascending
    spectra: MatchSample  # a match of each
    matches: MatchSample
    owners: Ints  # each match's spectrum

    @classmethod
    def of(cls, psms: pa.Table) -> SearchedSpectra:
        keys = to_numpy(psms["spectrum_key"])
        matches = MatchSample.of(psms)
        groups = Groups(keys)
        rows = groups.best(-np.nan_to_num(matches.masses), matches.scans, np.nan_to_num(matches.times))
        return cls(keys[rows], matches.take(rows), matches, groups.of_rows())


def united_spectra(searches: Sequence[SearchedSpectra]) -> list[Hashes]:
    """A key for the spectrum of each match of each search. One spectrum has the same key in all searches."""
    starts = bounds_of(np.array([len(search.keys) for search in searches]))
    edges = [np.zeros((2, 0), np.int64)]
    for first, second in combinations(range(len(searches)), 2):
        edges.append(np.array(links(searches[first], searches[second])) + starts[[first, second], None])
    heads = components(int(starts[-1]), *np.hstack(edges))
    keys = np.concatenate([combine(search.keys, at) for at, search in enumerate(searches)])[heads]
    return [keys[start + search.owners] for start, search in zip(starts, searches, strict=False)]


def links(first: SearchedSpectra, second: SearchedSpectra) -> Links:
    """The pairs that are one spectrum. There are none unless the searches as a whole show that they share some."""
    if share_scans(first.matches, second.matches, by_mass=True, is_one_engine=False):
        return _by_scan(first, second, 0)
    left, right = _by_renumbering(first, second)
    if not (repeat_matches(first.matches, second.matches) or repeat_scans(first.matches, second.matches)):
        return left, right
    # The very same scores are surer than a mass, which several spectra may have.
    ours, theirs = _by_scores(first, second)
    is_open = ~np.isin(left, ours) & ~np.isin(right, theirs)
    return np.concatenate([ours, left[is_open]]), np.concatenate([theirs, right[is_open]])


def _by_scores(first: SearchedSpectra, second: SearchedSpectra) -> Links:
    """The spectra that have a match with the same sequence and the same scores."""
    _, rows, others = np.intersect1d(first.matches.fingerprints, second.matches.fingerprints, return_indices=True)
    left = first.owners[rows]
    right = second.owners[others]
    kept = _mutual(left, right, np.zeros(len(left)))
    return left[kept], right[kept]


def _by_renumbering(first: SearchedSpectra, second: SearchedSpectra) -> Links:
    # That the searches belong together is known already, so chance needs no allowance.
    renumbering = Renumbering.of(first.matches, second.matches, 0)
    if renumbering is None:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    if renumbering.scan_offset is not None:
        return _by_scan(first, second, renumbering.scan_offset)
    return _by_precursor(first.spectra, second.spectra, renumbering)


def _by_scan(first: SearchedSpectra, second: SearchedSpectra, offset: int) -> Links:
    """Link spectra by scan number.

    A scan's only precursor is the same in both, whatever each makes of it. Of several, the most alike pair off.
    """
    left, right = pairs_within(first.spectra.scans + offset, second.spectra.scans)
    ours = first.spectra.masses[left]
    theirs = second.spectra.masses[right]
    is_alone = (np.bincount(left)[left] == 1) & (np.bincount(right)[right] == 1)
    moved = replace(first.matches, scans=first.matches.scans + offset)
    rows, others = pairs_within(moved.match_keys.view(np.int64), second.matches.match_keys.view(np.int64))
    shares_peptide = np.isin(combine(left, right), combine(first.owners[rows], second.owners[others]))
    is_alike = are_one_precursor(ours, theirs) | shares_peptide
    is_possible = is_alone | is_alike | _may_be_other_charge(ours, theirs)
    distances = np.nan_to_num(np.abs(ours - theirs)) + 1e6 * ~is_alike
    is_linked = np.isnan(ours - theirs)  # where nothing tells the precursors of a scan apart
    paired = _mutual(left[is_possible], right[is_possible], distances[is_possible])
    is_linked[np.flatnonzero(is_possible)[paired]] = True
    return left[is_linked], right[is_linked]


def _by_precursor(first: MatchSample, second: MatchSample, renumbering: Renumbering) -> Links:
    """Link spectra by mass, near the place in the run where each should be."""
    ours, theirs, reach = _places(first, second, renumbering)
    if renumbering.time_factor:
        left, right = pairs_within(ours, theirs, reach)
        is_alike = are_one_precursor(first.masses[left], second.masses[right])
        is_unknown = np.isnan(first.masses[left] - second.masses[right])
        is_near = is_alike | is_unknown | _may_be_other_charge(first.masses[left], second.masses[right])
        distances = reach * ~is_alike
    else:
        masses = first.masses + renumbering.mass_shift
        variants = [masses]
        if np.isfinite(reach):
            variants += [masses + ISOTOPE * peaks for peaks in (-2, -1, 1, 2)]
            variants += [(first.masses - PROTON) * by + PROTON + renumbering.mass_shift for by in _CHARGE_RATIOS]
        left, right = pairs_within(np.concatenate(variants), second.masses, renumbering.mass_reach)
        variant, left = np.divmod(left, len(first))
        is_near = np.abs(ours[left] - theirs[right]) <= reach
        distances = np.abs(masses[left] - second.masses[right]) if np.isinf(reach) else reach * (variant > 0)
    distances = distances + np.abs(ours[left] - theirs[right])
    kept = np.flatnonzero(is_near)[_mutual(left[is_near], right[is_near], distances[is_near])]
    return left[kept], right[kept]


def _may_be_other_charge(first: Floats, second: Floats) -> Flags:
    return np.asarray((np.abs((first / second)[:, None] / _CHARGE_RATIOS - 1) < _SAME_MZ).any(axis=1))


def _places(first: MatchSample, second: MatchSample, renumbering: Renumbering) -> tuple[Floats, Floats, float]:
    """Where in the run each spectrum lies, on one scale, and how far apart the same one may seem."""
    if renumbering.time_factor:
        return first.times * renumbering.time_factor, second.times, renumbering.time_reach
    order = np.lexsort(renumbering.anchors[::-1])
    ours, theirs = (scans[order] for scans in renumbering.anchors)
    if np.mean(np.diff(theirs) >= 0) < _IN_ORDER:
        return np.zeros(len(first)), np.zeros(len(second)), np.inf
    theirs = np.sort(theirs)
    our_marks = (min(first.scans.min(), ours[0]) - 1, *ours, first.scans.max() + 1)
    their_marks = (min(second.scans.min(), theirs[0]) - 1, *theirs, second.scans.max() + 1)
    reach = float(np.diff(their_marks).max())
    return np.interp(first.scans, our_marks, their_marks), second.scans.astype(np.float64), reach


def _mutual(left: Ints, right: Ints, distances: Floats) -> Ints:
    """Pairs that share no end, the nearest first."""
    due = np.arange(len(left))
    chosen = [np.zeros(0, np.int64)]
    while len(due):
        ours, theirs = (Groups(side[due]).best(-distances[due], -left[due], -right[due], due) for side in (left, right))
        found = due[np.intersect1d(ours, theirs)]
        chosen.append(found)
        due = due[~np.isin(left[due], left[found]) & ~np.isin(right[due], right[found])]
    return np.concatenate(chosen)
