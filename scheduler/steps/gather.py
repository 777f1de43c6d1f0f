"""The step that gathers the peptides from what the third pass has handed on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from percogrid.engine.naming.decoys import DecoyMark
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.by_run import store_names
from percogrid.nodes.tasks.evidence import EvidenceRule
from percogrid.nodes.tasks.fasta import SearchedDatabase
from percogrid.nodes.tasks.gather import GatheredPeptides, Gathering, count_groups, gather_peptides
from percogrid.nodes.tasks.levels import estimate_level
from percogrid.nodes.tasks.publish import BEST_FILE, TALLY_FILE
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import exchange, few_counts
from percogrid.scheduler.steps.publish import Published
from percogrid.scheduler.steps.reduce import Level, Reduced

_PAIRED_RUNS = 600
_PAIRED_PEPTIDES = 200_000  # pairs of runs are compared up to so many, on so many peptides


@dataclass(frozen=True)
class Gathered:
    plan: Gathering
    level: Level
    stages: list[Stage]  # of each range of the peptides, as is the next
    ranges: list[GatheredPeptides]


def gather_runs(
    steps: Steps,
    names: Sequence[str],
    published: Published,
    reduced: Reduced,
    marks: Sequence[DecoyMark] | None,
    database: SearchedDatabase | None,
) -> Gathered:
    """`marks` are those of the decoy proteins, or None if no proteins are to be inferred."""
    whole = named = published.stages[0].next("names", list(names))
    steps.one("Listing the runs", store_names, named, names)
    count = published.partitions
    best = zip(published.files(BEST_FILE), (size for run in published.runs for size in run["best_bytes"]), strict=True)
    tally = zip(
        published.files(TALLY_FILE), (size for run in published.runs for size in run["tally_bytes"]), strict=True
    )
    matches = exchange(steps, whole, list(best), count, is_text=True)
    tallies = exchange(steps, whole.next("tally"), list(tally), count)
    whole = whole.next("with", database and database.key, count)
    level = reduced.peptides
    settings = published.plan.settings
    kind = settings.fdr_groups
    if kind:
        stages = [whole.next("groups", at) for at in range(count)]
        counting = [steps.task(count_groups, *own, database, kind) for own in zip(stages, matches, strict=True)]
        steps.run("Counting peptides by group", counting)
        stage = whole.next("peptide-level")
        given = (reduced.peptide_counts, settings, few_counts(steps, stages))
        level = Level.of(stage, steps.one("Estimating errors by group", estimate_level, stage, "peptides", *given))

    summary = level.summary
    rule = None if marks is None else EvidenceRule(marks, summary["targets"] + summary["decoys"], level.min_score)
    paired = min(_PAIRED_PEPTIDES / max(summary["accepted"]["0.01"], 1), 1.0) if 1 < len(names) <= _PAIRED_RUNS else 0.0
    plan = Gathering(level.stage, named, published.plan.enzyme, kind, database, rule, paired)
    stages = [whole.next("gathered", at, rule) for at in range(count)]
    tasks = [steps.task(gather_peptides, *own, plan) for own in zip(stages, matches, tallies, strict=True)]
    return Gathered(plan, level, stages, steps.run("Writing peptides", tasks))
