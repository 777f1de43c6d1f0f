"""The third pass over a dataset's runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.nodes.store.parts import ParsedRun, bytes_of
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.by_run import store_names
from percogrid.nodes.tasks.estimate import estimate_level
from percogrid.nodes.tasks.fasta import SearchedDatabase
from percogrid.nodes.tasks.infer import EvidenceRule
from percogrid.nodes.tasks.tabulate import (
    BEST_FILE,
    TALLY_FILE,
    GatheredPeptides,
    Gathering,
    Publication,
    PublishedRun,
    ScoredRun,
    count_groups,
    gather_peptides,
    of_part,
    publish_run,
)
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.estimate import Level, Reduced
from percogrid.scheduler.steps.exchange import count_partitions, exchange, few_counts, reading_starts
from percogrid.scheduler.steps.score import Scored

_NUMBERS_OF_A_MATCH = 70
_BYTES_PER_TALLY = 50
_PAIRED_RUNS = 600
_PAIRED_PEPTIDES = 200_000  # pairs of runs are compared up to so many, on so many peptides


@dataclass(frozen=True)
class Published:
    plan: Publication
    stages: list[Stage]  # of each run, as is the next
    runs: list[PublishedRun]
    partitions: int  # of the peptides

    def files(self, name: str) -> list[Path]:
        """Those of one kind, a file for each part."""
        runs = zip(self.stages, self.runs, strict=True)
        return [stage / of_part(part, name) for stage, run in runs for part in range(len(run["best_bytes"]))]


def publish_runs(
    steps: Steps, runs: Sequence[ParsedRun], scored: Scored, reduced: Reduced, settings: Settings
) -> Published:
    psms = reduced.psms.summary
    enzyme = (settings.proteins or ProteinSettings()).enzyme
    text = sum(run.contents["text_bytes"] for run in runs) // sum(run.contents["psms"] for run in runs)
    size = reduced.wanted_rows * (text + _NUMBERS_OF_A_MATCH) + psms["accepted"]["0.05"] * _BYTES_PER_TALLY
    partitions = count_partitions(steps, size)
    plan = Publication(
        reduced.psms.stage,
        settings.for_matches(),
        enzyme,
        scored.is_combined,
        reading_starts(range(partitions), partitions, scored.parts[-1].stop),
    )
    common = reduced.peptides.stage.next("published", enzyme)
    stages = []
    tasks = []
    for number, (run, stage, parts) in enumerate(zip(runs, scored.stages, scored.parts, strict=True)):
        stages.append(common.next("published", number, run.name))
        own = ScoredRun(run.name, number, scored.texts[number], stage, reduced.wanted[parts.start : parts.stop])
        tasks.append(steps.task(publish_run, stages[-1], own, plan, run=run.name, size=bytes_of(run)))
    return Published(plan, stages, steps.run("Writing PSMs", tasks), partitions)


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
