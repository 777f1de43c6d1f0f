"""The steps between the second pass and the third: q-values and PEPs, and each peptide's best match."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from percogrid.engine.findings import Finding
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Baseline, LevelSummary
from percogrid.nodes.store.ranges import KeyRange
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.estimate import (
    WANTED_FILE,
    LevelEstimate,
    check_decoys,
    estimate_level,
    raw_protein_baseline,
    reduce_peptides,
)
from percogrid.nodes.tasks.score import raw_winners_file, winners_file
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange, few_counts
from percogrid.scheduler.steps.score import Scored


@dataclass(frozen=True)
class Level:
    """The error estimates of a dataset's PSMs, or of its peptides."""

    stage: Stage
    summary: LevelSummary
    findings: list[Finding]
    min_score: float  # of an accepted row

    @classmethod
    def of(cls, stage: Stage, estimate: LevelEstimate) -> Level:
        return cls(stage, estimate["summary"], estimate["findings"], estimate["min_score"])


@dataclass(frozen=True)
class Reduced:
    psms: Level
    peptides: Level
    peptide_counts: list[Stage]
    raw_proteins: Baseline | None
    wanted: list[KeyRange]  # for each part, the addresses of the matches whose text the peptides need
    wanted_rows: int


def reduce_runs(steps: Steps, scored: Scored, settings: Settings, has_proteins: bool) -> Reduced:
    whole = scored.whole
    files = scored.files(winners_file)
    partitions = count_partitions(steps, 2 * sum(size for _, size in files))  # with the raw winners
    winners = exchange(steps, whole, files, partitions)
    raw = exchange(steps, whole.next("raw"), scored.files(raw_winners_file), partitions)
    stages = [whole.next("reduced", at, partitions) for at in range(partitions)]
    psm_level = whole.next("psm-level")
    peptide_level = stages[0].next("peptide-level")
    counts = few_counts(steps, scored.stages)
    [psms], rows = steps.run_beside(
        "Finding each peptide's best match",
        [steps.task(estimate_level, psm_level, "PSMs", counts, settings, counts)],
        [steps.task(reduce_peptides, *own) for own in zip(stages, winners, raw, strict=True)],
    )
    psm_counts = counts
    counts = few_counts(steps, stages)
    tasks: list[Task[Any]] = [
        steps.task(estimate_level, peptide_level, "peptides", counts, settings, ()),
        steps.task(check_decoys, stages[0].next("decoy-check"), psm_counts, counts, settings),
    ]
    [peptides, decoys], baselines = steps.run_beside(
        "Estimating the peptides' errors",
        tasks,
        [steps.task(raw_protein_baseline, stages[0].next("raw-proteins"), stages, settings)] * has_proteins,
    )
    psms = {
        **psms,
        "summary": {**psms["summary"], "decoy_ratio_shown": decoys["ratio_shown"]},
        "findings": decoys["findings"] + psms["findings"],
    }
    addresses = [(stage / WANTED_FILE, 8 * count) for stage, count in zip(stages, rows, strict=True)]
    wanted = exchange(steps, stages[0].next("wanted"), addresses, scored.parts[-1].stop)
    levels = Level.of(psm_level, psms), Level.of(peptide_level, peptides)
    return Reduced(*levels, counts, next(iter(baselines), None), wanted, sum(rows))
