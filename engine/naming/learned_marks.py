"""Find a decoy mark that no list knows, such as `rev` with no separator, from which rows are labelled decoy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from string import digits

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Ints, to_numpy

_JOINT = "\x1f"
_MIN_NAMES, _MIN_PAIRED, _MIN_UNPAIRED_LENGTH, _LONGEST = 5, 3, 3, 24
_NEARLY_ALL, _OF_TARGETS = 0.98, 0.01  # the decoys, and the most targets, that carry a mark
_BLOCKS_HELD = 16


class LabelledLists:
    """The distinct protein lists of a file, with how many target and decoy rows have each."""

    def __init__(self) -> None:
        self._held: list[tuple[pa.Array, Ints]] = []

    def add(self, proteins: pa.Array, is_decoy: Flags) -> None:
        self._held.append((pc.binary_join(proteins, _JOINT), np.stack([~is_decoy, is_decoy]).astype(np.int64)))
        if len(self._held) > _BLOCKS_HELD:
            self._held = [self._merged()]

    def _merged(self) -> tuple[pa.Array, Ints]:
        encoded = pa.concat_arrays([lists for lists, _ in self._held]).dictionary_encode()
        rows, kinds = np.hstack([counts for _, counts in self._held]), to_numpy(encoded.indices)
        counts = [np.bincount(kinds, own, len(encoded.dictionary)) for own in rows]
        return encoded.dictionary, np.array(counts).astype(np.int64)

    def rows(self) -> Iterator[tuple[pa.Array, Flags]]:
        """The rows again, in another order."""
        if self._held:
            lists, counts = self._merged()
            for is_decoy, own in enumerate(counts):
                rows = pc.split_pattern(lists, _JOINT).take(np.repeat(np.arange(len(lists)), own))
                yield rows, np.full(len(rows), bool(is_decoy))

    def mark(self) -> tuple[str, str] | None:
        """Its text and its place. A row of several proteins may list both kinds, so only the others are evidence."""
        if not self._held:
            return None
        lists, counts = self._merged()
        is_single = ~to_numpy(pc.match_substring(lists, _JOINT))
        targets, decoys = (set(lists.filter(is_single & (own > 0)).to_pylist()) - {""} for own in counts)
        if min(len(targets), len(decoys)) < _MIN_NAMES:
            return None
        if prefix := _prefix(targets, decoys):
            return prefix, "prefix"
        suffix = _prefix(*({name[::-1] for name in names} for names in (targets, decoys)))
        return (suffix[::-1], "suffix") if suffix else None


def _shared_start(names: Collection[str]) -> str:
    """The longest text that nearly all of them begin with."""
    shared = ""
    for length in range(1, _LONGEST + 1):
        text, count = Counter(name[:length] for name in names).most_common(1)[0]
        if count < _NEARLY_ALL * len(names) or len(text) < length:
            break
        shared = text
    return shared


def _prefix(targets: Collection[str], decoys: Collection[str]) -> str | None:
    """Of `revECA0001`, the mark is `rev`: the cut that leaves the names of targets, or else how they begin."""
    shared = _shared_start(decoys)
    paired = {
        text: sum(name[len(text) :] in targets for name in decoys)
        for text in (shared[:length] for length in range(1, len(shared) + 1))
    }
    best = max(paired, key=paired.__getitem__, default="")
    if not best or paired[best] < _MIN_PAIRED:
        usual = _shared_start(targets).rstrip(digits)
        best = shared.rstrip(digits).removesuffix(usual)
        if len(best) < _MIN_UNPAIRED_LENGTH:
            return None
    return best if sum(name.startswith(best) for name in targets) <= _OF_TARGETS * len(targets) else None
