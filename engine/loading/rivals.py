"""Tests of whether rows are *rivals*: candidates for one spectrum, which must compete.

The evidence is physical. The candidates of one spectrum have nearly the same mass, or the same m/z at another charge,
and those of different spectra do not. `spectrum_rule` decides from these tests.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints, distinct, to_numpy
from percogrid.engine.chemistry.masses import RESIDUE_MASSES
from percogrid.engine.features.composition import RESIDUES, Composition
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.keys import precursors, sequence_keys
from percogrid.engine.naming.protein_lists import protein_keys

MIN_PAIRS = 5  # fewer pairs of rows show nothing
MAX_ROWS_OF_A_SPECTRUM = 50  # on average; rows further apart than this are of different spectra
NEAR_MASS = 5.0  # Da between two candidates of one precursor, isotope errors included
_NEAR_RATIO = 0.004  # relative error, within which two masses have the same m/z at other charges
_CHARGE_RATIOS = np.array([2, 3 / 2, 4 / 3, 3])  # of the charges 2:1, 3:2, 4:3 and 3:1
# Shares of the pairs of rows whose masses agree. By chance a few percent do. An open search or implicit labels
# lower the share within one spectrum.
AGREEING = 0.5
UNCLEAR = 0.3
_DISAGREEING = 0.12
_OPEN_SEARCH_CORRELATION = 0.7  # the masses of one spectrum's candidates correlate even in an open search
_SEARCH_WINDOWS = (0.02, 3.0)  # Da, of a high-resolution and of a low-resolution search
_ELSEWHERE = 14.007  # Da; peptides are as common at this distance, but are no candidates of the same precursor
_PARTED_ROWS = 0.03  # the share of rows that may lose their rivals, beyond chance
_SIGMAS = 3  # standard deviations of that count
_TOO_DENSE = 0.5  # of the rows; if more have a peptide of like mass by chance, rivals cannot be seen
_MANY_RIVALS = 0.3  # of the rows; two ranks give half, and the steps in which an instrument measures far fewer
_APART = 0.01  # the share of the groups of rows whose masses may differ unheeded
_MIN_APART = 20  # fewer such groups give no correlation to go by
_SORTED = 0.9  # a correlation of masses far apart in the file, which shows that it is sorted by mass


class MassAgreement(NamedTuple):
    """How well the peptide masses agree within pairs of rows."""

    share: float  # of the pairs that could be of one precursor
    correlation: float

    def is_of_several_spectra(self, max_share: float) -> bool:
        return self.share < max_share and self.correlation < _OPEN_SEARCH_CORRELATION


def masses_of_peptides(sample: pa.Table) -> Floats:
    """Each row's calculated mass: the file's, or else that of its residues and explicit modifications."""
    calculated = to_numpy(sample["calculated_mass"])
    if (calculated > 0).all():
        return calculated
    peptides = Composition.of(sample["proforma"])
    known = np.where(np.abs(peptides.mod_masses) < 10_000, peptides.mod_masses, 0)
    masses = peptides.counts @ [RESIDUE_MASSES[residue] for residue in RESIDUES]
    masses += np.bincount(peptides.mod_rows, known, len(masses))
    return np.where(peptides.counts.sum(axis=1) >= 4, masses, np.nan)


def row_pairs(keys: Hashes, differing: Hashes) -> Ints:
    """The pairs of rows that share a key and differ in another hash, as 2 × pairs of row numbers."""
    shared = Groups(keys).shared_rows()  # often few, and a sort on two columns is slow
    order = shared[np.lexsort((combine(differing[shared], keys[shared]), keys[shared]))]
    pairs = np.stack([order[:-1], order[1:]])
    return pairs[:, np.equal(*keys[pairs]) & np.not_equal(*differing[pairs])]


def mass_agreement(sample: pa.Table, pairs: Ints) -> MassAgreement | None:
    """How well the peptide masses agree within these pairs of rows. None if there are too few to tell."""
    masses = masses_of_peptides(sample)[pairs]
    masses = masses[:, (masses > 0).all(axis=0)]
    if masses.shape[1] < MIN_PAIRS or not masses.std(axis=1).all():
        return None
    return MassAgreement(share=float(_are_near(masses).mean()), correlation=_correlation(masses))


def _are_near(masses: Floats) -> Flags:
    """Which of 2 × pairs of peptide masses could be of one precursor."""
    light, heavy = np.sort(masses, axis=0)
    is_near: Flags = heavy - light < NEAR_MASS
    is_near |= (np.abs((heavy / light)[:, None] / _CHARGE_RATIOS - 1) < _NEAR_RATIO).any(axis=1)
    return is_near


def _correlation(masses: Floats) -> float:
    return float(np.asarray(np.corrcoef(masses))[0, 1])


class MassGaps(NamedTuple):
    """Why the peptides that some keys group together differ in mass. Both may hold, or neither."""

    has_strangers: bool  # peptides of unrelated masses, which are of several spectra
    has_shifts: bool  # a gap that recurs, as that of a modification which the masses leave out

    @classmethod
    def of(cls, sample: pa.Table, keys: Hashes) -> MassGaps:
        weighed = masses_of_peptides(sample)
        pairs = row_pairs(keys, hash_text(sample["proforma"]))
        pairs = pairs[:, (weighed[pairs] > 0).all(axis=0)]
        enough = max(_MIN_APART, _APART * len(distinct(keys[pairs[0]])))
        pairs = pairs[:, ~_are_near(weighed[pairs])]
        # One pair of each group, whose others would repeat its gap.
        apart = weighed[pairs[:, np.unique(keys[pairs[0]], return_index=True)[1]]]
        is_shift = _recur(np.abs(apart[0] - apart[1]))
        others = apart[:, ~is_shift]
        are_many = others.shape[1] >= enough and others.std(axis=1).all()
        # The candidates of an open search have any gap too, but their masses follow each other.
        has_strangers = are_many and _correlation(others) < _OPEN_SEARCH_CORRELATION
        return cls(has_strangers=bool(has_strangers), has_shifts=bool(is_shift.sum() >= enough))


def _recur(gaps: Floats) -> Flags:
    """Which gaps between masses are far more common than somewhat wider ones."""
    ordered = sorting.sort(gaps)
    here, further = (
        np.searchsorted(ordered, centres + NEAR_MASS) - np.searchsorted(ordered, centres - NEAR_MASS)
        for centres in (gaps, gaps + 2 * NEAR_MASS)
    )
    return np.asarray(here - 2 * further > _SIGMAS * np.sqrt(here + 4 * further))


def joins_rivals(sample: pa.Table, keys: Hashes, min_share: float) -> bool:
    """Whether keys group different peptides, of which `min_share` could be of one precursor."""
    pairs = row_pairs(keys, hash_text(sample["proforma"]))
    if pairs.shape[1] < 0.01 * len(keys):
        return False
    agreement = mass_agreement(sample, pairs)
    return agreement is not None and agreement.share >= min_share


def joins_repeats(sample: pa.Table, keys: Hashes) -> bool:
    """Whether keys group the rows that one match has for its proteins, and little else."""
    joined = len(keys) - len(distinct(keys))
    rivals = row_pairs(keys, hash_text(sample["proforma"])).shape[1]
    if joined < MIN_PAIRS or joined <= 10 * rivals:
        return False
    others = row_pairs(keys, protein_keys(sample["proteins"])[0]).shape[1]
    return bool(2 * others > joined)


def has_many_rivals(sample: pa.Table, keys: Hashes) -> bool:
    """Whether many rows share their key with another peptide."""
    return bool(row_pairs(keys, hash_text(sample["proforma"])).shape[1] >= _MANY_RIVALS * len(keys))


def may_count_rows(sample: pa.Table) -> bool:
    """Whether rows look like rivals, though each has a scan number of its own."""
    return masses_recur(sample) if precursors(sample).any() else neighbours_are_rivals(sample)


def masses_recur(sample: pa.Table) -> bool:
    """Whether rows share a precursor mass more often than rounding explains, which puts more of them one step apart."""
    gaps = np.diff(sorting.sort(precursors(sample)))
    step = gaps[gaps > 0].min(initial=np.inf)
    return bool(np.sum(gaps == 0) > np.sum((gaps > 0) & (gaps < 1.5 * step)))


def neighbours_are_rivals(sample: pa.Table) -> bool:
    """Whether rows with successive scan numbers have peptides of one mass, in a file that is not sorted by mass."""
    scans = to_numpy(sample["scan"].fill_null(0))
    order = sorting.argsort(scans)
    pairs = np.stack([order[:-1], order[1:]])
    is_next = (np.diff(scans[order]) == 1) & np.not_equal(*hash_text(sample["proforma"])[pairs])
    near = mass_agreement(sample, pairs[:, is_next])
    far = mass_agreement(sample, np.stack([order[:-MAX_ROWS_OF_A_SPECTRUM], order[MAX_ROWS_OF_A_SPECTRUM:]]))
    return bool(near and far and near.share >= UNCLEAR and far.share < _DISAGREEING and far.correlation < _SORTED)


def are_target_decoy_pairs(sample: pa.Table, scans: Hashes) -> bool:
    """Whether nearly every shared scan number has one target and one decoy, as only one spectrum would."""
    groups = Groups(scans)
    decoys = np.bincount(groups.of_rows(), to_numpy(sample["is_decoy"]))
    is_shared = groups.sizes > 1
    return bool(np.mean(((groups.sizes == 2) & (decoys == 1))[is_shared]) >= 0.9)


def tells_apart(sample: pa.Table, keys: Hashes, column: Hashes) -> bool:
    """Whether a column parts rows of one key that are of different spectra, and no rivals for one."""
    pairs = row_pairs(keys, column)
    across = mass_agreement(sample, pairs[:, np.not_equal(*hash_text(sample["proforma"])[pairs])])
    if not (across and across.is_of_several_spectra(_DISAGREEING)):
        return False
    return not _parts_rivals(sample, keys, combine(keys, column))


def _parts_rivals(sample: pa.Table, keys: Hashes, finer: Hashes) -> bool:
    """Whether the finer keys leave rows without the peptides of like mass that the others had given them.

    Among many spectra some have a like mass by chance. That is measured a little further along the mass axis.
    """
    masses = masses_of_peptides(sample)
    sequences = sequence_keys(sample["sequence"])

    def with_neighbour(groups: Hashes, window: float, shift: float) -> Flags:
        """Which rows have another sequence in their group, within `window` of their mass plus `shift`."""
        rows = np.flatnonzero(masses > 0)
        # All groups on one axis, each far from the next.
        places = Groups(groups).of_rows() * 1e6 + masses
        rows = rows[sorting.argsort(places[rows])]
        near = np.searchsorted(places[rows], places + shift)[:, None] + np.arange(-3, 3)
        near = rows[near.clip(0, len(rows) - 1)]
        is_near = np.abs(places[near] - (places + shift)[:, None]) <= window
        return np.asarray((is_near & (sequences[near] != sequences[:, None])).any(axis=1))

    for window in _SEARCH_WINDOWS:
        is_alone = ~with_neighbour(finer, window, 0)
        parted = with_neighbour(keys, window, 0) & is_alone
        by_chance = with_neighbour(keys, window, _ELSEWHERE) & is_alone
        excess = int(parted.sum()) - int(by_chance.sum())
        if excess > _PARTED_ROWS * len(sample) + _SIGMAS * math.sqrt(parted.sum() + by_chance.sum()):
            return True
        if window == min(_SEARCH_WINDOWS) and by_chance.mean() > _TOO_DENSE:
            return True
    return False
