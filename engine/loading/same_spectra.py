"""Find the runs that are searches of the same spectra, from a small sketch of each.

A sketch holds the matches of the scans with the least hashes, so any two runs are compared on the same scans. Hashes of
those pick the few pairs that are worth a closer look.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise, product

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, distinct, group_starts, owners_of, ranges, to_numpy
from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.hashing import combine
from percogrid.engine.loading.keys import hash_features
from percogrid.engine.loading.spectrum_evidence import (
    MIN_SHARED,
    SAME_MASSES,
    SAME_PEPTIDES,
    MatchSample,
    Renumbering,
    repeat_matches,
    repeat_scans,
    share_scans,
)
from percogrid.engine.rescoring.columns import essential_features

_SCANS = 512  # in a sketch
_SEQUENCES = 1024  # in a sketch
_MATCHES_WITH_FEATURES = 256  # in a sketch
_FEW_MEETINGS = 1_000_000  # of two runs in one hash; so many are listed sooner than SciPy loads
_RUNS_AT_ONCE = 256  # that are compared with all others
_SAME_COARSE_MASSES = 0.4  # of the masses that agree but for rounding, at least so many have one hash
_SHARED_IN_A_CYCLE = 32  # any two injections with a fixed cycle may share fewer matches
_TELLING_MASSES = 0.7  # if two measurements give the same mass more often than this, it shows nothing
_RECURRING_DECOYS = 0.1  # two injections share fewer with the very same mass
_NEARLY_THE_SAME = 0.97  # the correlation of a feature with its noisy copy


@dataclass(frozen=True)
class Sketch:
    """A small sample of a run, by which it is compared with others."""

    by_scan: MatchSample  # all matches of some scans
    features: Floats  # features × the first of those
    by_sequence: MatchSample  # the first scan of some sequences
    tallies: Floats  # the rows; the decoys; the rows again if masses are windows, and times the chance of the same mass

    @classmethod
    def of(cls, psms: pa.Table, features: Sequence[str]) -> Sketch:
        """The sketch of some PSMs."""
        whole = MatchSample.of(psms.append_column("feature_key", [hash_features(psms, features)]))
        rows = _least(combine(whole.scans), _SCANS)
        some = whole.take(rows)
        values = np.array([to_numpy(psms[name])[rows] for name in features], np.float32)
        values = values.reshape(len(features), len(rows))
        order = np.lexsort((*values, some.masses, some.sequences, combine(some.scans)))
        peptides = whole.take(_least(whole.sequences, _SEQUENCES))
        shares = np.array([1, whole.is_decoy.mean(), whole.has_windows(), peptides.chance_of_same_mass()])
        return cls(
            some.take(order),
            values[:, order[:_MATCHES_WITH_FEATURES]],
            peptides.take(peptides.first_rows),
            shares * len(psms),
        )

    def joined(self, other: Sketch) -> Sketch:
        """The sketch of these scans and of the other's together."""
        both = MatchSample.joined(self.by_scan, other.by_scan)
        hashes = combine(both.scans)
        rows = _least(hashes, _SCANS)
        rows = rows[np.argsort(hashes[rows], kind="stable")]
        places = np.where(rows < len(self.by_scan), rows, rows - len(self.by_scan) + self.features.shape[1])
        features = np.hstack([self.features, other.features])[:, places[:_MATCHES_WITH_FEATURES]]
        peptides = MatchSample.joined(self.by_sequence, other.by_sequence)
        return Sketch(
            both.take(rows), features, peptides.take(peptides.first_rows[:_SEQUENCES]), self.tallies + other.tallies
        )

    @property
    def has_windows(self) -> bool:
        return bool(2 * self.tallies[2] > self.tallies[0])

    @property
    def chance_of_same_mass(self) -> float:
        return float(self.tallies[3] / self.tallies[0])

    def mass_clues(self) -> Hashes:
        """A hash of each scan with its mass, so coarse that it is much the same for M as for M+H, however rounded."""
        matches = self.by_scan
        is_known = np.isfinite(matches.masses) & (not self.has_windows)
        coarse = matches.masses[is_known] // 25
        fine = matches.masses[is_known] % PROTON // 0.1
        return distinct(combine(matches.scans[is_known], coarse.astype(np.int64), fine.astype(np.int64)))

    def exact_clues(self) -> Hashes:
        """A hash of each scan with its match and that match's scores."""
        matches = MatchSample.joined(self.by_scan, self.by_sequence)
        return distinct(combine(matches.fingerprints, matches.scans))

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
    for (left, right), shared in _with_many_clues([sketches[at] for at in compared]).items():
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


def _with_many_clues(sketches: Sequence[Sketch]) -> dict[tuple[int, int], int]:
    """The pairs of runs that have as many clues as `share_scans` would need in their common scans, and how many.

    Nearly any two injections of one sample have a few, and a closer look at each pair would take a large study hours.
    """
    scans = [distinct(combine(sketch.by_scan.scans)) for sketch in sketches]
    known = distinct(np.concatenate(scans))
    numbered = np.full((len(scans), max(map(len, scans))), len(known))  # a number that no scan has fills the rows
    for row, hashes in zip(numbered, scans, strict=True):
        row[: len(hashes)] = np.searchsorted(known, hashes)

    def sharing(clues: Sequence[Hashes], fewest: float, share: float) -> Iterator[tuple[int, Ints, Ints]]:
        for left, others, counts in _sharing(clues, fewest):
            has_scan = np.zeros(len(known) + 1, bool)
            has_scan[numbered[left, : len(scans[left])]] = True
            is_many = counts >= share * has_scan[numbered[others]].sum(axis=1)
            yield left, others[is_many], counts[is_many]

    masses = [sketch.mass_clues() for sketch in sketches]
    peptides = [distinct(sketch.by_scan.match_keys) for sketch in sketches]
    by_mass = sharing(masses, _SAME_COARSE_MASSES * MIN_SHARED, _SAME_COARSE_MASSES * SAME_MASSES)
    return _by_pair(by_mass) | _by_pair(sharing(peptides, MIN_SHARED, SAME_PEPTIDES))


def _of_one_engine(
    sketches: Sequence[Sketch], kinds: Sequence[frozenset[str]], compared: list[int], known: set[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """The pairs that one engine searched under two numberings, or that overlap by a few spectra only."""
    clues = _by_pair(_sharing([sketches[at].exact_clues() for at in compared], fewest=1))
    clues |= _by_pair(_sharing([sketches[at].clues_without_numbers() for at in compared]))
    for (left, right), shared in clues.items():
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
    """Whether two runs have matches with the very same scores."""
    if repeat_matches(first.by_sequence, second.by_sequence):
        return True
    return repeat_scans(*(MatchSample.joined(sketch.by_scan, sketch.by_sequence) for sketch in (first, second)))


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
    for at, (sketch, kind) in enumerate(zip(sketches, kinds, strict=True)):
        outline = (
            kind,
            sketch.features.shape,
            *np.rint(sketch.tallies[:2]).tolist(),
            hash(sketch.by_scan.scans.tobytes()),
        )
        twin = seen.setdefault((outline, hash(sketch.features.tobytes()), hash(sketch.by_scan.sequences.tobytes())), at)
        if twin != at:
            copies.append((twin, at))
            continue
        original = originals.setdefault(outline, sketch)
        if original is sketch or not _is_imitation(original, sketch):
            compared.append(at)
    return compared, copies


def _is_imitation(original: Sketch, other: Sketch) -> bool:
    """Whether a run is the original with noise on its features.

    Whatever its settings, an engine gives a match the same mass error. Here no measured value is just the same. Nor
    is any merely rescaled, negated or rounded, which would keep the matches in their order or reverse it.
    """
    keys = [sketch.by_scan.match_keys[:_MATCHES_WITH_FEATURES] for sketch in (original, other)]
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
        steps = np.diff(theirs[np.lexsort((theirs, ours))])
        if np.mean(ours == theirs) > 0.5 or (steps >= 0).all() or (steps <= 0).all():
            return False
        if ours.std() and theirs.std():
            correlations.append(np.asarray(np.corrcoef(ours, theirs))[0, 1])
    return bool(correlations and np.quantile(correlations, 0.75) > _NEARLY_THE_SAME)


def _sharing(sets: Sequence[Hashes], fewest: float = MIN_SHARED) -> Iterator[tuple[int, Ints, Ints]]:
    """Each set with the later ones that have some of its hashes, and how many. No set holds a hash twice."""
    for left, right, counts in _meetings(sets):
        is_found = (left < right) & (counts >= fewest)
        left, right, counts = (column[is_found] for column in (left, right, counts))
        for start, end in pairwise([*group_starts(left).tolist(), len(left)]):
            yield int(left[start]), right[start:end], counts[start:end]


def _meetings(sets: Sequence[Hashes]) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Pairs of sets, in the order of the first, with the number of hashes that they have in common."""
    groups = Groups(np.concatenate(sets))
    owners = owners_of(np.array([len(keys) for keys in sets]))[groups.order]
    positions = np.arange(len(owners))
    n_later = np.repeat(groups.starts + groups.sizes, groups.sizes) - positions - 1  # that have the same hash
    if n_later.sum() <= _FEW_MEETINGS:
        first = np.repeat(owners, n_later)
        second = owners[ranges(positions + 1, n_later)]
        pairs, counts = np.unique(np.minimum(first, second) * len(sets) + np.maximum(first, second), return_counts=True)
        yield pairs // len(sets), pairs % len(sets), counts
        return
    from scipy.sparse import csr_array

    entries = (np.ones(len(owners), np.int32), (owners, owners_of(groups.sizes)))
    members = csr_array(entries, (len(sets), len(groups.sizes)))
    holders = members.T.tocsr()
    for start in range(0, len(sets), _RUNS_AT_ONCE):
        shared = (members[start : start + _RUNS_AT_ONCE] @ holders).tocoo()
        yield start + shared.row, shared.col, shared.data


def _by_pair(found: Iterable[tuple[int, Ints, Ints]]) -> dict[tuple[int, int], int]:
    return {
        (left, right): count
        for left, others, counts in found
        for right, count in zip(others.tolist(), counts.tolist(), strict=True)
    }


def _renumbered(
    sketches: Sequence[Sketch], kinds: Sequence[frozenset[str]], compared: list[int], known: list[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """The pairs in which two engines number one file's spectra differently: by scan, by position, or from 0."""
    partners = defaultdict(set)
    by_kind = defaultdict[frozenset[str], list[int]](list)
    for first, second in known:
        partners[first].add(kinds[second])
        partners[second].add(kinds[first])
    for at in compared:
        if not sketches[at].has_windows:
            by_kind[kinds[at]].append(at)
    for ours, theirs in combinations(by_kind, 2):
        left = [at for at in by_kind[ours] if theirs not in partners[at]]
        right = [at for at in by_kind[theirs] if ours not in partners[at]]
        for first, second in map(sorted, product(left, right)):
            chance = min(sketches[at].chance_of_same_mass for at in (first, second))
            if Renumbering.of(sketches[first].by_sequence, sketches[second].by_sequence, chance):
                yield first, second
