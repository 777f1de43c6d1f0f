"""What shows that two searches are of the same spectra: their precursors, their peptides, or their clock."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints, distinct, group_starts, ranges, to_numpy
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.rivals import masses_of_peptides

MIN_SHARED = 8  # scans or peptides; fewer show nothing
MASS_STEP = 1.005  # between an isotope peak and a proton, by which M+H and M differ
SAME_MASSES = 0.5  # the share of common scans that must have the same precursor
SAME_PEPTIDES = 0.25  # the share of common scans that must have the same peptide

_MAX_MASS_STEPS = 4  # isotope peaks between two masses of one precursor
_ROUNDING = 0.06  # Da, by which two engines' masses of one precursor may differ
_CONTRAST = 4  # how many times more often than chance the usual gap between masses must occur
_WINDOW_SCANS = 3  # a mass that so many scans have may be an isolation window
_SAME_MASS = 3e-4  # Da; two measurements seldom come this near
_SAME_SECONDS = 0.11  # closer than two measurements come, as a rule
_MIN_ANCHORS = 20  # peptides that both searches found, from which a renumbering is told
_MOST_ANCHORS = 0.5  # the share of those that must agree
_ABOVE_CHANCE = 0.3  # the share by which equal masses must exceed what rounding gives
_FIRST_ID = 2**61  # hashes of ids stand in for scan numbers from here on
_TIME_UNITS = (1.0, 60.0, 1 / 60)  # factors between seconds and minutes


@dataclass(frozen=True)
class MatchSample:
    """Some matches of a search: where each was seen, and what it was taken for."""

    scans: Ints  # a hash of the id where no number counts the spectra
    masses: Floats  # NaN where unknown, as is the next
    times: Floats
    sequences: Hashes
    is_decoy: Flags
    features: Hashes  # of all a match's values

    @classmethod
    def of(cls, psms: pa.Table) -> MatchSample:
        """The matches of a table that has the column `feature_key`."""
        scans = to_numpy(psms["scan"].fill_null(0))
        if psms["scan"].null_count:
            ids = (hash_text(psms["spectrum_id"].fill_null("")) >> np.uint64(2)).astype(np.int64) | _FIRST_ID
            scans = np.where(to_numpy(psms["scan"].is_null()), ids, scans)
        masses, times = (to_numpy(psms[name]).astype(np.float64) for name in ("precursor_mass", "retention_time"))
        masses = np.where((masses > 0) & (masses < 1e9), masses, np.nan)
        if not (masses % 1 > 0).any():  # some tools put an index there; a candidate weighs about the same
            masses = masses_of_peptides(psms).astype(np.float64)
        times[~np.isfinite(times)] = np.nan
        sequences = hash_text(psms["sequence"].fill_null(""))
        return cls(
            scans=scans,
            masses=masses,
            times=times,
            sequences=sequences,
            is_decoy=to_numpy(psms["is_decoy"]),
            features=to_numpy(psms["feature_key"]),
        )

    @classmethod
    def joined(cls, *several: MatchSample) -> MatchSample:
        return cls(*(np.concatenate([getattr(part, item.name) for part in several]) for item in fields(cls)))

    def take(self, rows: Ints) -> MatchSample:
        return MatchSample(*(getattr(self, item.name)[rows] for item in fields(self)))

    def __len__(self) -> int:
        return len(self.scans)

    @cached_property
    def match_keys(self) -> Hashes:
        """A key for each scan with its sequence."""
        return combine(self.scans, self.sequences)

    @cached_property
    def fingerprints(self) -> Hashes:
        """A key for each sequence with its scores, which is the same however the spectra are numbered."""
        return combine(self.features, self.sequences)

    @cached_property
    def first_rows(self) -> Ints:
        """Each sequence's first scan, in the order of the sequences."""
        return Groups(self.sequences).best(-self.scans, np.nan_to_num(self.masses), self.features)

    @cached_property
    def precursors(self) -> MatchSample:
        """One match for each scan and precursor mass."""
        keys = combine(self.scans, self.masses.view(np.uint64))
        order = np.argsort(keys)
        return self.take(order[group_starts(keys[order])])

    def has_windows(self) -> bool:
        """Whether the masses are a fixed list, as in data-independent or targeted acquisition."""
        is_known = np.isfinite(self.masses)
        masses = self.masses[is_known]
        scans = self.scans[is_known]
        if not len(masses):
            return False
        groups = Groups(combine(scans, masses.view(np.uint64)))
        sizes = Groups(masses[groups.order[groups.starts]]).sizes
        return bool(2 * sizes[sizes >= _WINDOW_SCANS].sum() > sizes.sum())

    def chance_of_same_mass(self) -> float:
        """How often two scans of one peptide give it the very same mass. Rounding makes that common."""
        order = np.lexsort((self.masses, self.scans, self.sequences))
        is_pair = (np.diff(self.sequences[order]) == 0) & (np.diff(self.scans[order]) != 0)
        gaps = np.abs(np.diff(self.masses[order]))[is_pair]
        gaps = gaps[gaps < 0.5]
        return float(np.mean(gaps <= _SAME_MASS)) if len(gaps) >= MIN_SHARED else 1.0


def pairs_within(left: Floats | Ints, right: Floats | Ints, reach: float = 0) -> tuple[Ints, Ints]:
    """All pairs of positions whose values are this near."""
    order = np.argsort(right, kind="stable")
    known = np.flatnonzero(np.isfinite(left))
    starts = np.searchsorted(right[order], left[known] - reach)
    counts = np.searchsorted(right[order], left[known] + reach, side="right") - starts
    return np.repeat(known, counts), order[ranges(starts, counts)]


def are_one_precursor(first: Floats, second: Floats) -> Flags:
    """Which masses are the same but for rounding, the isotope peak and a proton."""
    gaps = np.abs(first - second)
    return np.asarray(np.abs(gaps - np.rint(gaps / MASS_STEP).clip(max=_MAX_MASS_STEPS) * MASS_STEP) <= _ROUNDING)


def share_scans(first: MatchSample, second: MatchSample, by_mass: bool, is_one_engine: bool) -> bool:
    """Whether the scan numbers that both have mean the same spectra.

    Without measured masses only the peptides can tell. Two injections find many right ones in the same scans, if
    their cycle is fixed, so one engine must agree with itself on the decoys too.
    """
    common = np.intersect1d(first.scans, second.scans)
    enough = len(common)
    if (common >= _FIRST_ID).any():  # an id may be made of the m/z and the time, which two runs share by chance
        hashes = [distinct(combine(search.scans)) for search in (first, second)]
        bound = min(hashes[0][-1], hashes[1][-1])  # up to which two samples can be compared
        enough = max(enough, min(int(np.sum(keys <= bound)) for keys in hashes) // 2)
    if by_mass and _share_precursors(first.precursors, second.precursors, enough):
        return True
    is_shared = np.isin(first.match_keys, second.match_keys)
    if len(distinct(first.scans[is_shared])) < max(MIN_SHARED, SAME_PEPTIDES * enough):
        return False
    if not is_one_engine:
        return True
    with_decoys = np.intersect1d(first.scans[first.is_decoy], second.scans[second.is_decoy])
    with_same_decoy = distinct(first.scans[is_shared & first.is_decoy])
    return len(with_same_decoy) >= SAME_PEPTIDES * len(with_decoys)


def repeat_matches(first: MatchSample, second: MatchSample) -> bool:
    """Whether many of the sequences that both found have the very same scores. A new measurement changes them."""
    repeated = len(distinct(first.sequences[np.isin(first.fingerprints, second.fingerprints)]))
    return repeated >= max(MIN_SHARED, SAME_PEPTIDES * len(np.intersect1d(first.sequences, second.sequences)))


def repeat_scans(first: MatchSample, second: MatchSample) -> bool:
    """Whether most scan numbers that both have, however few, have a match with the very same scores."""
    is_repeated = np.isin(combine(first.fingerprints, first.scans), combine(second.fingerprints, second.scans))
    return 2 * len(distinct(first.scans[is_repeated])) > len(np.intersect1d(first.scans, second.scans))


def _share_precursors(first: MatchSample, second: MatchSample, scans: int) -> bool:
    """Whether most common scans have the same precursor mass.

    Peptides of one isolation window often weigh the same but for some daltons, so one gap must stand out.
    """
    left, right = pairs_within(first.scans, second.scans)
    ours = first.masses[left]
    theirs = second.masses[right]
    is_alike = are_one_precursor(ours, theirs)
    steps = np.rint((ours - theirs)[is_alike] / MASS_STEP)
    agreeing = first.scans[left][is_alike]
    if len(distinct(agreeing)) < max(MIN_SHARED, SAME_MASSES * scans):
        return False
    counts = {step: len(distinct(agreeing[steps == step])) for step in range(-_MAX_MASS_STEPS, _MAX_MASS_STEPS + 1)}
    usual = max((0, -1, 1), key=counts.__getitem__)
    by_chance = (counts[usual - 2] + counts[usual + 2]) / 2
    return counts[usual] > _CONTRAST * by_chance


@dataclass(frozen=True)
class Renumbering:
    """How two searches that number the same spectra differently correspond. None stands for what does not."""

    scan_offset: int | None  # from the first to the second, as are the others
    time_factor: float | None
    time_reach: float
    mass_shift: float
    mass_reach: float
    anchors: tuple[Ints, Ints]  # the scans of some spectra in each

    @classmethod
    def of(cls, first: MatchSample, second: MatchSample, chance_of_same_mass: float) -> Renumbering | None:
        """The renumbering that the peptides of both searches show, if any.

        Two injections share many peptides too, but measure their times and masses anew.
        """
        first, second = (search.take(search.first_rows) for search in (first, second))
        _, left, right = np.intersect1d(first.sequences, second.sequences, assume_unique=True, return_indices=True)
        if len(left) < _MIN_ANCHORS:
            return None
        first = first.take(left)
        second = second.take(right)
        offsets, counts = np.unique(second.scans - first.scans, return_counts=True)
        offset = int(offsets[counts.argmax()]) if counts.max() >= _MOST_ANCHORS * len(left) else None
        factor, time_reach = _clock(first.times, second.times)
        gaps = second.masses - first.masses
        shift = float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else 0.0
        gaps = np.abs(gaps - shift)
        is_anchor = gaps <= _SAME_MASS
        if factor:
            is_anchor = np.abs(first.times * factor - second.times) <= time_reach
        elif offset is None and is_anchor.mean() < max(_MOST_ANCHORS, chance_of_same_mass + _ABOVE_CHANCE):
            return None
        mass_reach = _ROUNDING if factor else 2 * _SAME_MASS
        return cls(
            scan_offset=offset,
            time_factor=factor,
            time_reach=time_reach,
            mass_shift=shift,
            mass_reach=mass_reach,
            anchors=(first.scans[is_anchor], second.scans[is_anchor]),
        )


def _clock(first: Floats, second: Floats) -> tuple[float | None, float]:
    """The factor that makes most of these times equal, and how near they then are."""
    if len(distinct(first[np.isfinite(first)])) < _MOST_ANCHORS * len(first):
        return None, 0
    for factor in _TIME_UNITS:
        # A run lasts over ten minutes, and under ten hours.
        reach = _SAME_SECONDS / (1 if factor > 1 or (factor == 1 and np.nanmax(first) > 600) else 60)
        if np.mean(np.abs(first * factor - second) <= reach) >= _MOST_ANCHORS:
            return factor, reach
    return None, 0
