"""Plan how tasks, each with one range of keys, find their rows in many files that are sorted by that key.

If each task read from every file, the files opened would grow with the square of the dataset. So where both are many,
the files are first merged into bundles, each of a coarser range. No file is then read by more than `FAN_OUT` tasks,
unless those tasks open no more than that many files each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from percogrid.engine.arrays import group_starts
from percogrid.nodes.store.ranges import BUNDLE_FILE, KEY, KeyRange, bundle_range, first_key
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.estimate import merge_counts
from percogrid.scheduler.steps.dispatch import Steps

FAN_OUT = 32
_COUNTS_PER_MERGE = 128
_SMALL_PARTITION = 16 * 2**20  # bytes; data that one task could hold is still cut into ranges of this size
_SMALL_PARTITIONS = 16  # but into no more than so many


def count_partitions(steps: Steps, size: int) -> int:
    """Into how many ranges so many bytes are cut: for a task to hold one, and for some workers to have one each."""
    return max(1, math.ceil(size / steps.budget.part_bytes), min(size // _SMALL_PARTITION, _SMALL_PARTITIONS))


@dataclass(frozen=True)
class _Share:
    """Some neighbouring partitions, and the files that hold their rows, with their sizes."""

    partitions: range
    files: Sequence[tuple[Path, int]]


def _is_crowded(partitions: range, files: int) -> bool:
    return min(len(partitions), files) > FAN_OUT


def _narrower(partitions: range) -> list[range]:
    count = min(FAN_OUT, math.ceil(math.sqrt(len(partitions))))
    return [partitions[len(partitions) * at // count : len(partitions) * (at + 1) // count] for at in range(count)]


def reading_starts(some: range, partitions: int, files: int) -> list[int]:
    """The keys at which tasks will begin to read each of so many files, which hold some of the partitions."""
    starts = [narrower.start for narrower in _narrower(some)] if _is_crowded(some, files) else some
    return [first_key(at, partitions) for at in starts]


def exchange(
    steps: Steps,
    whole: Stage,
    files: Sequence[tuple[Path, int]],
    partitions: int,
    key: str = KEY,
    is_text: bool = False,
) -> list[KeyRange]:
    """What each partition must read. The files come with their sizes in memory, and `whole` stands for them all.

    Text is worth compressing on its way.
    """

    def rows_of(some: range, files: Sequence[tuple[Path, int]]) -> KeyRange:
        low = first_key(some.start, partitions)
        high = first_key(some.stop, partitions)
        return KeyRange([path for path, _ in files], key, low, high)

    done = list[_Share]()
    shares = [_Share(range(partitions), files)]
    while True:
        done += [share for share in shares if not _is_crowded(share.partitions, len(share.files))]
        shares = [share for share in shares if _is_crowded(share.partitions, len(share.files))]
        if not shares:
            break
        bundles = dict[range, list[Stage]]()
        tasks = []
        for share in shares:
            groups = _grouped(share, steps.budget.part_bytes)
            for some in _narrower(share.partitions):
                bundles[some] = [whole.next("bundle", some, partitions, at) for at in range(len(groups))]
                starts = reading_starts(some, partitions, len(groups)) if is_text else []
                pairs = zip(bundles[some], groups, strict=True)
                tasks += [steps.task(bundle_range, stage, rows_of(some, group), starts) for stage, group in pairs]
        sizes = iter(steps.run("Bundling rows", tasks))
        shares = [
            _Share(some, [(stage / BUNDLE_FILE, next(sizes)) for stage in stages]) for some, stages in bundles.items()
        ]
    done.sort(key=lambda share: share.partitions.start)
    return [rows_of(range(at, at + 1), share.files) for share in done for at in share.partitions]


def _grouped(share: _Share, part_bytes: int) -> list[Sequence[tuple[Path, int]]]:
    """Groups of the files, so that a task can hold what one group has of a narrower share."""
    groups = np.cumsum([size for _, size in share.files]) // (len(_narrower(share.partitions)) * part_bytes)
    return [share.files[start:stop] for start, stop in pairwise([*group_starts(groups), len(groups)])]


def few_counts(steps: Steps, stages: list[Stage]) -> list[Stage]:
    """Merge counts in a tree of tasks, until one task can take the rest."""
    while len(stages) > _COUNTS_PER_MERGE:
        groups = [stages[at : at + _COUNTS_PER_MERGE] for at in range(0, len(stages), _COUNTS_PER_MERGE)]
        stages = [group[0].next("counts", [stage.key for stage in group]) for group in groups]
        tasks = [steps.task(merge_counts, stage, group) for stage, group in zip(stages, groups, strict=True)]
        steps.run("Merging counts", tasks)
    return stages
