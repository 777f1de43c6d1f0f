"""q-values within each group of `--fdr-groups`, as if it were a dataset of its own."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import bounds_of, contiguous, to_numpy
from percogrid.engine.confidence.classes import group_names
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import ConfidenceTable, at_thresholds, count_q_values
from percogrid.engine.findings import Finding, warning
from percogrid.engine.settings import Settings
from percogrid.engine.summary import FdrGroup

_ENOUGH_FOR_DECOYS = 100  # targets; a group this large that has no decoy at any score cannot have any


def count(rows: pa.Table, kind: str) -> pa.Table:
    """The targets and decoys at each score of each group."""
    decoys = to_numpy(rows["is_decoy"]).astype(np.int64)
    return merge(
        [pa.table({"group": group_names(rows, kind), "score": rows["score"], "targets": 1 - decoys, "decoys": decoys})]
    )


def merge(parts: Iterable[pa.Table]) -> pa.Table:
    """Add counts up. They come sorted by group, and within one from the best score."""
    sums = [("targets", "sum"), ("decoys", "sum")]
    table = pa.concat_tables(parts).group_by(["group", "score"], use_threads=False).aggregate(sums)
    table = table.rename_columns([name.removesuffix("_sum") for name in table.column_names])
    return table.sort_by([("group", "ascending"), ("score", "descending")])


def _spans(counts: pa.Table) -> dict[str, slice]:
    found = pc.value_counts(contiguous(counts["group"]))
    bounds = bounds_of(to_numpy(found.field("counts"))).tolist()
    return {name: slice(bounds[at], bounds[at + 1]) for at, name in enumerate(found.field("values").to_pylist())}


def estimate(counts: pa.Table, overall: ConfidenceTable, settings: Settings) -> tuple[pa.Table, list[FdrGroup]]:
    """The q-value of each counted score, and what each group accepts."""
    scores, targets, decoys = (to_numpy(counts[name]) for name in ("score", "targets", "decoys"))
    q = np.ones(len(counts))
    groups = list[FdrGroup]()
    for name, span in _spans(counts).items():
        group = ScoreCounts(scores[span], targets[span], decoys[span])
        if group.total_decoys:
            q[span] = count_q_values(group, settings.fdr, settings.decoy_ratio)
        else:  # counting would accept the whole group, however poor its scores
            overall_q, _ = overall.look_up(group.scores)
            q[span] = np.maximum(count_q_values(group, "competition", settings.decoy_ratio), overall_q)
        accepted = at_thresholds(q[span], group.targets)
        groups.append(FdrGroup(name=name, targets=group.total_targets, decoys=group.total_decoys, accepted=accepted))
    groups.sort(key=lambda group: -group["targets"])
    return counts.select(["group", "score"]).append_column("q_value", [q]), groups


def with_q_values(rows: pa.Table, kind: str, estimated: pa.Table) -> pa.Table:
    """The rows with the columns `fdr_group` and `group_q_value`."""
    names = contiguous(group_names(rows, kind))
    encoded = names.dictionary_encode()
    spans = _spans(estimated)
    owners = to_numpy(encoded.indices)
    scores = to_numpy(rows["score"])
    q = np.ones(len(rows))
    falling = -to_numpy(estimated["score"])
    known = to_numpy(estimated["q_value"])
    for number, name in enumerate(encoded.dictionary.to_pylist()):
        members = np.flatnonzero(owners == number)
        span = spans[name]
        q[members] = known[span][np.searchsorted(falling[span], -scores[members])]
    return rows.append_column("fdr_group", names).append_column("group_q_value", [q])


def check(groups: list[FdrGroup], kind: str) -> list[Finding]:
    if len(groups) == 1:
        message = f"Grouping by {kind!r} puts every match into one group, {groups[0]['name']!r}."
        advice = "--fdr-groups takes modification, length, charge, or a text that some accessions contain."
        return [warning("unusable-fdr-group", message, advice)]
    return [
        warning(
            "unusable-fdr-group",
            f"The group {group['name']!r} has no decoy, so its own error rate is unknown and it keeps the overall "
            "q-values.",
            "The decoys of a group's proteins must carry its text too.",
        )
        for group in groups
        if group["targets"] >= _ENOUGH_FOR_DECOYS and not group["decoys"]
    ]
