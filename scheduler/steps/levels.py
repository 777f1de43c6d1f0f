"""The steps from a model to PSMs and peptides with q-values and PEPs."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from percogrid.engine.confidence.classes import class_rates
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.engine.summary import Counts, LevelSummary, PeptideClass
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import SearchedDatabase
from percogrid.nodes.tasks.gather import Winners, bundle_winners, pick_peptides, write_peptides
from percogrid.nodes.tasks.levels import LevelEstimate, estimate_level, merge_counts
from percogrid.nodes.tasks.score import score_part, write_psms
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import bundle, count_partitions
from percogrid.scheduler.steps.train import Trained

_COUNTS_PER_MERGE = 32
_BYTES_PER_PSM = 250


@dataclass(frozen=True)
class _ScoredParts:
    stages: list[Stage]
    runs: list[int]  # of each stage
    sizes: list[int]  # of each stage's winners, in bytes


@dataclass(frozen=True)
class Level:
    """The PSMs or the peptides of a dataset, with their error estimates."""

    stage: Stage
    summary: LevelSummary
    warnings: list[str]
    doubts: list[str]
    min_score: float  # of an accepted row
    rows: list[Stage]  # the parts of its table

    @classmethod
    def of(cls, stage: Stage, estimate: LevelEstimate, rows: list[Stage]) -> Level:
        return cls(stage, estimate["summary"], estimate["warnings"], estimate["doubts"], estimate["min_score"], rows)


@dataclass(frozen=True)
class Identified:
    """All that is known of a dataset before protein inference."""

    psms: Level
    peptides: Level
    picked: list[Stage]  # each partition's best matches
    run_counts: list[dict[str, Counts]]
    run_rows: list[int]  # in the table of PSMs
    lopsided_runs: set[str]  # by themselves they contradict the decoy ratio
    classes: list[PeptideClass]


def identify(
    steps: Steps,
    runs: Sequence[ParsedRun],
    models: Sequence[Trained],
    settings: Settings,
    database: SearchedDatabase | None,
) -> Identified:
    """Score each run by its model, let matches compete, and estimate the errors of PSMs and of peptides."""
    enzyme, settings = (settings.proteins or ProteinSettings()).enzyme, settings.for_matches()
    scored = _score(steps, runs, models, settings)
    whole = steps.store.stage(steps.dataset, "scored", [stage.key for stage in scored.stages])
    partitions = count_partitions(steps, sum(scored.sizes))
    sources = _sources_by_partition(steps, whole, scored, partitions)
    picked = [whole.next("picked", number, partitions, database and database.key) for number in range(partitions)]

    psm_level, peptide_level = whole.next("psm-level"), picked[0].next("peptide-level")
    [psms], _ = steps.run_beside(
        "Finding each peptide's best match",
        [steps.task(estimate_level, psm_level, "PSMs", few_counts(steps, scored.stages), settings)],
        [
            steps.task(pick_peptides, picked[at], sources[at], at, partitions, len(runs), database, settings.fdr_groups)
            for at in range(partitions)
        ],
    )

    of_run = defaultdict(list)
    for stage, run in zip(scored.stages, scored.runs, strict=True):
        of_run[run].append(stage)
    psm_rows, tasks = [], []
    for stage, run in zip(scored.stages, scored.runs, strict=True):
        name = runs[run].name
        psm_rows.append(stage.next("psms", psm_level.key, name))
        arguments = (name, stage, of_run[run], psm_level, settings)
        tasks.append(steps.task(write_psms, psm_rows[-1], *arguments, run=name, size=_size(runs[run])))
    estimate = steps.task(estimate_level, peptide_level, "peptides", few_counts(steps, picked), settings)
    [peptides], written = steps.run_beside("Writing PSMs", [estimate], tasks)

    run_names = [run.name for run in runs]
    peptide_rows = [stage.next("peptides", run_names, enzyme) for stage in picked]
    pairs = zip(peptide_rows, picked, strict=True)
    tasks_of_peptides = [
        steps.task(write_peptides, rows, best, peptide_level, run_names, enzyme, settings.fdr_groups)
        for rows, best in pairs
    ]
    partial_counts = steps.run("Writing peptides", tasks_of_peptides)
    sightings = [part["by_run"] for part in partial_counts]
    return Identified(
        Level.of(psm_level, psms, psm_rows),
        Level.of(peptide_level, peptides, peptide_rows),
        picked,
        _run_counts(len(runs), scored.runs, [part["counts"] for part in written], sightings),
        np.bincount(scored.runs, [part["rows"] for part in written]).astype(np.int64).tolist(),
        {runs[run].name for run, part in zip(scored.runs, written, strict=True) if part["is_lopsided"]},
        class_rates((count for part in partial_counts for count in part["classes"]), settings.decoy_ratio)
        if settings.has_competition
        else [],
    )


def few_counts(steps: Steps, stages: list[Stage]) -> list[Stage]:
    """Merge counts in a tree of tasks, until one task can take the rest."""
    while len(stages) > _COUNTS_PER_MERGE:
        groups = [stages[at : at + _COUNTS_PER_MERGE] for at in range(0, len(stages), _COUNTS_PER_MERGE)]
        stages = [group[0].next("counts", [stage.key for stage in group]) for group in groups]
        steps.run("Merging counts", [steps.task(merge_counts, *pair) for pair in zip(stages, groups, strict=True)])
    return stages


def _size(run: ParsedRun) -> int:
    return int(run.contents["psms"]) * _BYTES_PER_PSM // len(run.parts)


def _score(steps: Steps, runs: Sequence[ParsedRun], models: Sequence[Trained], settings: Settings) -> _ScoredParts:
    stages, owners, tasks = [], [], []
    for number, (run, model) in enumerate(zip(runs, models, strict=True)):
        for part in run.parts:
            stage = model.stage.next("winners", run.identity, part.path.name, settings)
            stages.append(stage)
            owners.append(number)
            tasks.append(steps.task(score_part, stage, part, model.stage, settings, run=run.name, size=_size(run)))
    return _ScoredParts(stages, owners, steps.run("Scoring", tasks))


def _sources_by_partition(steps: Steps, whole: Stage, scored: _ScoredParts, partitions: int) -> list[Winners]:
    """Where each partition of the peptides finds its matches."""

    def task_for(stage: Stage, parts: slice, share: range) -> Task[None]:
        return steps.task(bundle_winners, stage, Winners(scored.stages[parts], scored.runs[parts]), share, partitions)

    if bundles := bundle(steps, whole, scored.sizes, task_for):
        return [Winners(own, None) for own in bundles]
    return [Winners(scored.stages, scored.runs)] * partitions


def _run_counts(
    run_count: int, owners: list[int], parts: list[dict[str, Counts]], sightings: list[dict[str, list[int]]]
) -> list[dict[str, Counts]]:
    totals: list[dict[str, Counter[str]]] = [defaultdict(Counter) for _ in range(run_count)]
    for run, counts in zip(owners, parts, strict=True):
        for kind, accepted in counts.items():
            totals[run][kind].update(accepted)
    for threshold in sightings[0]:
        peptides = np.sum([partition[threshold] for partition in sightings], axis=0)
        for total, count in zip(totals, peptides.tolist(), strict=True):
            total["peptides"][threshold] = count
    return [{kind: dict(accepted) for kind, accepted in total.items()} for total in totals]
