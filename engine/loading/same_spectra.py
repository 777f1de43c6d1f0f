"""Find the runs that are searches of the same spectra, from a small sketch of each.

A sketch holds the matches of the scans with the least hashes, so any two runs are compared on the same scans. Hashes of
those pick the few pairs that are worth a closer look.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Hashes, Ints, distinct, owners_of, to_numpy
from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.hashing import combine
from percogrid.engine.loading.keys import hash_features
from percogrid.engine.loading.spectrum_evidence import (
    MIN_SHARED,
    Renumbering,
    Sightings,
    repeat_matches,
    repeat_scans,
    share_scans,
)
from percogrid.engine.rescoring.columns import essential_features

_SCANS = 512
_SEQUENCES = 1024
_VALUED = 256  # the last are the matches whose features are kept
_FEW_RUNS = 24  # are compared sooner than SciPy loads
_SHARED_IN_A_CYCLE = 32  # any two injections with a fixed cycle may share fewer matches
_TELLING_MASSES = 0.7  # if two measurements give the same mass more often than this, it shows nothing
_RECURRING_DECOYS = 0.1  # two injections share fewer with the very same mass
_NEARLY_THE_SAME = 0.97  # a correlation


@dataclass(frozen=True)
class Sketch:
    by_scan: Sightings  # all matches of some scans
    features: Floats  # features × the first of those
    by_sequence: Sightings  # the first scan of some sequences
    tallies: Floats  # the rows; the decoys; the rows again if masses are windows, and times the chance of the same mass

    @classmethod
    def of(cls, psms: pa.Table, features: Sequence[str]) -> Sketch:
        whole = Sightings.of(psms.append_column("feature_key", [hash_features(psms, features)]))
        rows = _least(combine(whole.scans), _SCANS)
        some = whole.take(rows)
        values = np.array([to_numpy(psms[name])[rows] for name in features], np.float32)
        values = values.reshape(len(features), len(rows))
        order = np.lexsort((*values, some.masses, some.sequences, combine(some.scans)))
        peptides = whole.take(_least(whole.sequences, _SEQUENCES))
        shares = np.array([1, whole.is_decoy.mean(), whole.has_windows(), peptides.chance_of_same_mass()])
        return cls(some.take(order), values[:, order[:_VALUED]], peptides.take(peptides.first_rows), shares * len(psms))

    def joined(self, other: Sketch) -> Sketch:
        """With that of other scans."""
        both = Sightings.joined(self.by_scan, other.by_scan)
        hashes = combine(both.scans)
        rows = _least(hashes, _SCANS)
        rows = rows[np.argsort(hashes[rows], kind="stable")]
        places = np.where(rows < len(self.by_scan), rows, rows - len(self.by_scan) + self.features.shape[1])
        features = np.hstack([self.features, other.features])[:, places[:_VALUED]]
        peptides = Sightings.joined(self.by_sequence, other.by_sequence)
        return Sketch(
            both.take(rows), features, peptides.take(peptides.first_rows[:_SEQUENCES]), self.tallies + other.tallies
        )

    @property
    def has_windows(self) -> bool:
        return bool(2 * self.tallies[2] > self.tallies[0])

    @property
    def chance_of_same_mass(self) -> float:
        return float(self.tallies[3] / self.tallies[0])

    def clues(self) -> Hashes:
        """Of each scan with its peptides, and with its mass: much the same for M as for M+H, and however rounded."""
        own = self.by_scan
        is_known = np.isfinite(own.masses) & (not self.has_windows)
        coarse = own.masses[is_known] // 25
        fine = own.masses[is_known] % PROTON // 0.1
        precursors = combine(own.scans[is_known], coarse.astype(np.int64), fine.astype(np.int64))
        return distinct(np.concatenate([precursors, own.match_keys]))

    def clues_without_numbers(self) -> Hashes:
        """Keys that outlast a renumbering: of each match with its scores, and of each decoy with its measured mass."""
        peptides = self.by_sequence
        is_telling = peptides.is_decoy & np.isfinite(peptides.masses) & (self.chance_of_same_mass < _TELLING_MASSES)
        decoys = combine(peptides.sequences, peptides.masses.view(np.uint64))[is_telling]
        return distinct(np.concatenate([peptides.fingerprints, self.by_scan.fingerprints, decoys]))


def _least(keys: Hashes, count: int) -> Ints:
    """The rows of the least distinct keys. Few rows of a large run can hold one, so the others are not sorted."""
    few = distinct(keys[keys <= np.uint64(min(16 * count * 2**64 // max(len(keys), 1), 2**64 - 1))])
    return np.flatnonzero(keys <= (few if len(few) >= count else distinct(keys))[:count][-1])


def same_spectra(sketches: Sequence[Sketch], feature_sets: Sequence[Sequence[str]]) -> list[tuple[int, int]]:
    """Pairs of runs, by their positions, that hold the same spectra."""
    kinds = [essential_features(names) for names in feature_sets]
    compared, pairs = _without_imitations(sketches, kinds)
    for left, right, shared in _sharing([sketches[at].clues() for at in compared]):
        at = compared[left]
        first = sketches[at]
        other = compared[right]
        second = sketches[other]
        by_mass = not (first.has_windows or second.has_windows)
        if not by_mass and shared < _SHARED_IN_A_CYCLE:
            continue
        if share_scans(first.by_scan, second.by_scan, by_mass, kinds[at] == kinds[other]):
            pairs.append((at, other))
    alike = _of_one_engine(sketches, kinds, compared, set(pairs))
    return sorted([*pairs, *alike, *_renumbered(sketches, kinds, compared, pairs)])


def _of_one_engine(
    sketches: Sequence[Sketch], kinds: Sequence[frozenset[str]], compared: list[int], known: set[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """The pairs that one engine searched under two numberings, or that overlap by a few spectra only."""
    for left, right, shared in _sharing([sketches[at].clues_without_numbers() for at in compared], fewest=1):
        pair = compared[left], compared[right]
        if pair in known or kinds[pair[0]] != kinds[pair[1]]:
            continue
        first, second = (sketches[at] for at in pair)
        if first.features.size and _repeat_each_other(first, second):
            yield pair
            continue
        decoys = min(int(sketch.by_sequence.is_decoy.sum()) for sketch in (first, second))
        if shared >= max(MIN_SHARED, _RECURRING_DECOYS * decoys) and not (first.has_windows or second.has_windows):
            chance = max(first.chance_of_same_mass, second.chance_of_same_mass)
            if chance < _TELLING_MASSES and Renumbering.of(first.by_sequence, second.by_sequence, chance):
                yield pair


def _repeat_each_other(first: Sketch, second: Sketch) -> bool:
    if repeat_matches(first.by_sequence, second.by_sequence):
        return True
    return repeat_scans(*(Sightings.joined(sketch.by_scan, sketch.by_sequence) for sketch in (first, second)))


def _without_imitations(
    sketches: Sequence[Sketch], kinds: Sequence[frozenset[str]]
) -> tuple[list[int], list[tuple[int, int]]]:
    """The runs that must be compared, and the pairs of exact copies.

    Studies for tests of speed are made from one run, by adding noise to its features. Those count as different runs.
    """
    compared = []
    copies = []
    originals = dict[object, Sketch]()
    seen: dict[object, int] = {}
    for at, (own, kind) in enumerate(zip(sketches, kinds, strict=True)):
        outline = kind, own.features.shape, *np.rint(own.tallies[:2]).tolist(), hash(own.by_scan.scans.tobytes())
        twin = seen.setdefault((outline, hash(own.features.tobytes()), hash(own.by_scan.sequences.tobytes())), at)
        if twin != at:
            copies.append((twin, at))
        elif (original := originals.setdefault(outline, own)) is own or not _is_imitation(original, own):
            compared.append(at)
    return compared, copies


def _is_imitation(original: Sketch, other: Sketch) -> bool:
    """Whatever its settings, an engine gives a match the same mass error. Here no measured value is just the same."""
    keys = [own.by_scan.match_keys[:_VALUED] for own in (original, other)]
    _, left, right = np.intersect1d(keys[0], keys[1], return_indices=True)
    correlations = []
    for measured, others in zip(original.features, other.features, strict=True):
        ours = measured[left]
        theirs = others[right]
        if (
            len(left) < MIN_SHARED
            or 2 * len(distinct(measured)) <= len(measured)
            or not np.isfinite([ours, theirs]).all()
        ):
            continue
        if np.mean(ours == theirs) > 0.5:
            return False
        if ours.std() and theirs.std():
            correlations.append(np.asarray(np.corrcoef(ours, theirs))[0, 1])
    return bool(correlations and np.quantile(correlations, 0.75) > _NEARLY_THE_SAME)


def _sharing(sets: Sequence[Hashes], fewest: int = MIN_SHARED) -> list[tuple[int, int, int]]:
    """The pairs of sets that have some hashes in common, and how many."""
    if len(sets) <= _FEW_RUNS:
        pairs = combinations(range(len(sets)), 2)
        counts = ((*pair, len(np.intersect1d(sets[pair[0]], sets[pair[1]], assume_unique=True))) for pair in pairs)
        return [own for own in counts if own[2] >= fewest]
    from scipy.sparse import csr_array

    hashes, columns = np.unique(np.concatenate(sets), return_inverse=True)
    rows = owners_of(np.array([len(own) for own in sets]))
    members = csr_array((np.ones(len(rows), np.int32), (rows, columns)), (len(sets), len(hashes)))
    shared = (members @ members.T).tocoo()
    is_found = (shared.row < shared.col) & (shared.data >= fewest)
    return list(zip(*(own[is_found].tolist() for own in (shared.row, shared.col, shared.data)), strict=True))


def _renumbered(
    sketches: Sequence[Sketch], kinds: Sequence[frozenset[str]], compared: list[int], known: list[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """Two engines may number one file's spectra differently: by scan, by position, or from 0."""
    partners = defaultdict(set)
    by_kind = defaultdict[frozenset[str], list[int]](list)
    for first, second in known:
        partners[first].add(kinds[second])
        partners[second].add(kinds[first])
    for at in compared:
        by_kind[kinds[at]] += [at] * (not sketches[at].has_windows)
    for ours, theirs in combinations(by_kind, 2):
        left = [at for at in by_kind[ours] if theirs not in partners[at]]
        right = [at for at in by_kind[theirs] if ours not in partners[at]]
        for first, second in map(sorted, product(left, right)):
            chance = min(sketches[at].chance_of_same_mass for at in (first, second))
            if Renumbering.of(sketches[first].by_sequence, sketches[second].by_sequence, chance):
                yield first, second
