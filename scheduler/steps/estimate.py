"""Estimate: q-values and PEPs of the PSMs and the peptides of the whole dataset.

This reads no run again, only what scoring stored: counts by score, and the winners without their text or features.
The *raw* winners are those by the search engine's score alone, which the result is compared with.

In `engine/confidence/`, `counts.py` adds up targets and decoys by score, `table.py` turns them into q-values and PEPs,
and `checks.py` tests the decoys.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from percogrid.engine.findings import Finding
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Baseline, Counts, LevelSummary
from percogrid.nodes.store.ranges import KeyRange
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.estimate import (
    WANTED_FILE,
    LevelEstimate,
    check_decoys,
    count_contribution,
    estimate_level,
    raw_protein_baseline,
    reduce_peptides,
)
from percogrid.nodes.tasks.score import raw_winners_file, winners_file
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange, few_counts
from percogrid.scheduler.steps.score import Scored, score_runs
from percogrid.scheduler.steps.train import Trained

_ADDRESS_BYTES = 8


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


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The error estimates of a dataset, and which matches stand for its peptides."""

    psms: Level
    peptides: Level
    peptide_counts: list[Stage]
    raw_proteins: Baseline | None  # what the engine's score alone accepts
    wanted: list[KeyRange]  # for each part, the addresses of the matches whose text the peptides need
    wanted_rows: int


@dataclass(frozen=True)
class Contribution:
    """What one of several searches finds by itself, and its part in the accepted PSMs of the combination."""

    alone: Estimates
    won: Counts
    only: Counts  # those of them for which no other search likes the same sequence best


def estimate_errors(steps: Steps, scored: Scored, settings: Settings, *, has_proteins: bool) -> Estimates:
    """Estimate the PSMs' errors, find each peptide's best match, and estimate the peptides' errors from those."""
    settings = settings.for_matches()
    whole = scored.whole
    files = scored.files(winners_file)
    partitions = count_partitions(steps, 2 * sum(size for _, size in files))  # with the raw winners
    winners = exchange(steps, whole, files, partitions)
    raw_winners = exchange(steps, whole.next("raw"), scored.files(raw_winners_file), partitions)
    reduced = [whole.next("reduced", number, partitions) for number in range(partitions)]
    reducing = [
        steps.task(reduce_peptides, stage, rows, raw_rows)
        for stage, rows, raw_rows in zip(reduced, winners, raw_winners, strict=True)
    ]
    psm_level = whole.next("psm-level")
    psm_counts = few_counts(steps, [run.stage for run in scored.runs])
    estimating = steps.task(estimate_level, psm_level, "PSMs", psm_counts, settings, psm_counts)
    [psms], wanted_rows = steps.run_beside("Finding each peptide's best match", [estimating], reducing)

    peptide_level = reduced[0].next("peptide-level")
    peptide_counts = few_counts(steps, reduced)
    tasks: list[Task[Any]] = [
        steps.task(estimate_level, peptide_level, "peptides", peptide_counts, settings, ()),
        steps.task(check_decoys, reduced[0].next("decoy-check"), psm_counts, peptide_counts, settings),
    ]
    if has_proteins:
        tasks.append(steps.task(raw_protein_baseline, reduced[0].next("raw-proteins"), reduced, settings))
    peptides, decoy_check, *raw_proteins = steps.run("Estimating the peptides' errors", tasks)
    psms["summary"]["decoy_ratio_shown"] = decoy_check["ratio_shown"]
    psms["findings"] = decoy_check["findings"] + psms["findings"]

    addresses = [(stage / WANTED_FILE, _ADDRESS_BYTES * rows) for stage, rows in zip(reduced, wanted_rows, strict=True)]
    return Estimates(
        psms=Level.of(psm_level, psms),
        peptides=Level.of(peptide_level, peptides),
        peptide_counts=peptide_counts,
        raw_proteins=raw_proteins[0] if raw_proteins else None,
        wanted=exchange(steps, reduced[0].next("wanted"), addresses, scored.part_count),
        wanted_rows=sum(wanted_rows),
    )


def search_contributions(
    steps: Steps, layout: SearchLayout, models: Sequence[Trained], scored: Scored, psms: Level, settings: Settings
) -> dict[str, Contribution]:
    """What each search adds, by its name. Empty unless searches are combined.

    Each search is also scored alone, which checks its decoys: among the winners they need not match the targets.
    """
    if not layout.is_combined:
        return {}
    places = [(run.stage, place) for run in scored.runs for place in range(len(run.search_names))]
    alone = {}
    tasks = []
    for search, positions in layout.by_search.items():
        scored_alone = score_runs(steps, layout.alone(search), [models[at] for at in positions], settings)
        alone[search] = estimate_errors(steps, scored_alone, settings, has_proteins=False)
        stage = psms.stage.next("contribution", positions)
        tasks.append(steps.task(count_contribution, stage, psms.stage, [places[at] for at in positions]))
    counts = steps.run("Counting what each search adds", tasks)
    return {search: Contribution(alone[search], won, only) for search, (won, only) in zip(alone, counts, strict=True)}
