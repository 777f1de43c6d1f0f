"""Plan how the partitions of a hash find their rows in many files, each of which is sorted by that hash.

If each partition read from every file, the files opened would grow with the square of the dataset. So a large one is
first cut into about √partitions coarse shares, and many files' rows of a share go into one bundle.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from percogrid.engine.arrays import group_starts
from percogrid.nodes.store.stages import Stage
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps

_SMALL_PIECE = 64 * 2**10  # opening a file for fewer bytes costs more than copying them into a bundle
_MIN_BUNDLED_PARTITIONS = 16


def count_partitions(steps: Steps, size: int) -> int:
    """Into how many ranges of hashes so many bytes must be cut, for a task to hold one."""
    return max(1, math.ceil(size / steps.budget.part_bytes))


def bundle(
    steps: Steps, whole: Stage, sizes: Sequence[int], task_for: Callable[[Stage, slice, range], Task[None]]
) -> list[list[Stage]] | None:
    """Each partition's bundles, or None if it can just as well read the files, which have these sizes.

    `task_for` makes the task that fills a bundle from some of the files, with some of the partitions.
    """
    partitions = count_partitions(steps, sum(sizes))
    if partitions < _MIN_BUNDLED_PARTITIONS or sum(sizes) >= _SMALL_PIECE * len(sizes) * partitions:
        return None
    width = math.isqrt(partitions)
    # A share of a group of files is as large as a partition.
    group_of_file = np.cumsum(sizes) * width // (steps.budget.part_bytes * partitions)
    groups = list(pairwise([*group_starts(group_of_file).tolist(), len(sizes)]))
    sources, tasks = list[list[Stage]](), list[Task[None]]()
    for first in range(0, partitions, width):
        share = range(first, min(first + width, partitions))
        bundles = [whole.next("bundle", span, first, share.stop, partitions) for span in groups]
        tasks += [task_for(stage, slice(*span), share) for stage, span in zip(bundles, groups, strict=True)]
        sources += [bundles] * len(share)
    steps.run("Bundling matches", tasks)
    return sources
