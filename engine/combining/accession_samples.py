"""Tell from a small sample of each run whether the runs name their proteins alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Groups, Hashes, Ints, contiguous, distinct, list_lengths, owners_of, to_numpy
from percogrid.engine.hashing import hash_text
from percogrid.engine.loading.keys import FORM_BITS, peptide_keys

_SEQUENCES = 1024  # in a sample
_MIN_CONFLICTS = 10  # sequences; unrelated proteins have a few short ones in common
_MANY = 0.2  # of the sequences that two runs have in common
_NEARLY_ALL = 0.75  # of those; contaminants may be named alike in any two databases
_SUSPECTS = 8  # runs that are compared with all others
_MIN_FOR_SHAPE = 20  # sequences
_RARE_SHAPE = 0.1  # of a run's sequences
_MAX_FIELDS = 8


@dataclass(frozen=True)
class AccessionSample:
    """The protein of each of the target sequences with the least keys, among those that have only one."""

    sequences: Hashes  # ascending
    proteins: Hashes
    shapes: Ints  # the number of `|` in each accession

    @classmethod
    def of(cls, psms: pa.Table) -> AccessionSample:
        keys = to_numpy(psms["peptide_key"])
        rows = np.flatnonzero((list_lengths(psms["proteins"]) == 1) & ~to_numpy(psms["is_decoy"]))
        families = keys[rows] >> np.uint64(FORM_BITS)
        rows = rows[families <= distinct(families)[:_SEQUENCES].max(initial=0)]
        some = psms.select(["sequence", "proforma", "proteins"]).take(rows)
        names = contiguous(some["proteins"]).flatten()
        texts = hash_text(pc.coalesce(some["sequence"], some["proforma"]))
        sequences = peptide_keys(texts, keys[rows], np.zeros(len(rows), np.bool_))
        shapes = to_numpy(pc.count_substring(names, "|")).astype(np.int64).clip(max=_MAX_FIELDS)
        return cls(sequences, hash_text(names), shapes)._least()

    def joined(self, other: AccessionSample) -> AccessionSample:
        return _concatenated([self, other])._least()

    def _least(self) -> AccessionSample:
        rows = Groups(self.sequences).best(self.proteins)[:_SEQUENCES]
        return AccessionSample(self.sequences[rows], self.proteins[rows], self.shapes[rows])

    @property
    def usual_shape(self) -> int:
        return int(np.bincount(self.shapes, minlength=1).argmax())


def _concatenated(samples: Sequence[AccessionSample]) -> AccessionSample:
    return AccessionSample(
        np.concatenate([sample.sequences for sample in samples]),
        np.concatenate([sample.proteins for sample in samples]),
        np.concatenate([sample.shapes for sample in samples]),
    )


def may_be_spelled_otherwise(samples: Sequence[AccessionSample]) -> bool:
    """Whether some runs give the same peptides other accessions, or have accessions of another shape.

    The shapes tell it of fractions, which may have no peptide in common.
    """
    by_shape = {sample.usual_shape: sample for sample in samples[::-1] if len(sample.shapes) >= _MIN_FOR_SHAPE}
    for first, second in combinations(by_shape, 2):
        if max(np.mean(by_shape[first].shapes == second), np.mean(by_shape[second].shapes == first)) < _RARE_SHAPE:
            return True
    return _conflicting_pair(samples, _MANY) is not None


def unmatched_pair(samples: Sequence[AccessionSample], united: Mapping[str, str]) -> tuple[int, int] | None:
    """Two runs that give nearly all their common peptides other accessions, even in the united spelling."""
    given, names = (hash_text(pa.array(words, pa.string())) for words in (united, united.values()))
    everything = _concatenated(samples).proteins
    places = pc.index_in(everything, pa.array(given))
    proteins = to_numpy(pc.coalesce(pa.array(names).take(places), pa.array(everything)))
    of_runs = np.split(proteins, np.cumsum([len(sample.proteins) for sample in samples])[:-1])
    renamed = [replace(sample, proteins=of_run) for sample, of_run in zip(samples, of_runs, strict=True)]
    return _conflicting_pair(renamed, _NEARLY_ALL)


def _conflicting_pair(samples: Sequence[AccessionSample], share: float) -> tuple[int, int] | None:
    """Two runs that differ in the protein of this share of their common sequences. Not all pairs need be tried."""
    whole = _concatenated(samples)
    if not len(whole.sequences):
        return None
    owners = owners_of(np.array([len(sample.sequences) for sample in samples]))
    groups = Groups(whole.sequences)
    numbers = groups.of_rows()
    is_disputed = groups.maximum(whole.proteins) != ~groups.maximum(~whole.proteins)
    disputed = np.bincount(owners, is_disputed[numbers], len(samples))
    shared = np.bincount(owners, (groups.sizes > 1)[numbers], len(samples))
    suspects = np.flatnonzero(disputed >= _MIN_CONFLICTS)
    for run in suspects[np.argsort(-disputed[suspects] / shared[suspects], kind="stable")[:_SUSPECTS]]:
        own = np.zeros(len(groups.sizes), np.uint64)
        own[numbers[owners == run]] = samples[run].proteins
        is_common = own[numbers] != 0
        common = np.bincount(owners, is_common, len(samples))
        conflicts = np.bincount(owners, is_common & (own[numbers] != whole.proteins), len(samples))
        conflicts[conflicts < np.maximum(share * common, _MIN_CONFLICTS)] = 0
        if conflicts.any():
            other = int(conflicts.argmax())
            return min(int(run), other), max(int(run), other)
    return None
