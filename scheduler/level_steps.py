"""The steps from a model to PSMs and peptides with q-values and PEPs."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from percogrid.engine.settings import Settings
from percogrid.nodes.levels import estimate_level, merge_counts
from percogrid.nodes.parts import ParsedRun
from percogrid.nodes.peptides import ScoredParts, pick_peptides, write_peptides
from percogrid.nodes.scoring import score_part, write_psms
from percogrid.nodes.store import Facts, Stage
from percogrid.scheduler.steps import Steps
from percogrid.scheduler.train_steps import Trained

_COUNTS_PER_MERGE = 32
_BYTES_PER_PSM = 250


@dataclass(frozen=True)
class Level:
    stage: Stage
    summary: Facts
    rows: list[Stage]  # the parts of its table


@dataclass(frozen=True)
class Identified:
    psms: Level
    peptides: Level
    picked: list[Stage]  # each partition's best matches
    run_counts: list[Facts]
    lopsided_runs: set[str]  # by themselves they contradict the decoy ratio


def identify(steps: Steps, runs: Sequence[ParsedRun], models: Sequence[Trained], settings: Settings) -> Identified:
    settings = settings.for_matches()
    scored, size = _score(steps, runs, models, settings)
    whole = steps.store.stage(steps.dataset, "scored", [stage.key for stage in scored.stages])
    partitions = count_partitions(steps, size)
    picked = [whole.next("picked", number, partitions) for number in range(partitions)]

    psm_level, peptide_level = whole.next("psm-level"), picked[0].next("peptide-level")
    tasks = [steps.task(estimate_level, psm_level, "PSMs", few_counts(steps, scored.stages), settings)]
    tasks += [steps.task(pick_peptides, stage, scored, at, partitions) for at, stage in enumerate(picked)]
    psm_summary, *_ = steps.run("Finding each peptide's best match", tasks)

    of_run = defaultdict(list)
    for stage, run in zip(scored.stages, scored.runs, strict=True):
        of_run[run].append(stage)
    psm_rows = []
    tasks = [steps.task(estimate_level, peptide_level, "peptides", few_counts(steps, picked), settings)]
    for stage, run in zip(scored.stages, scored.runs, strict=True):
        name = runs[run].name
        psm_rows.append(stage.next("psms", psm_level.key, name))
        arguments = (name, stage, of_run[run], psm_level, settings)
        tasks.append(steps.task(write_psms, psm_rows[-1], *arguments, run=name, size=_size(runs[run])))
    peptide_summary, *written = steps.run("Writing PSMs", tasks)

    peptide_rows = [stage.next("peptides", scored.run_names) for stage in picked]
    pairs = zip(peptide_rows, picked, strict=True)
    tasks = [steps.task(write_peptides, *pair, peptide_level, scored.run_names) for pair in pairs]
    sightings = steps.run("Writing peptides", tasks)
    return Identified(
        Level(psm_level, psm_summary, psm_rows),
        Level(peptide_level, peptide_summary, peptide_rows),
        picked,
        _run_counts(scored, [facts["counts"] for facts in written], sightings),
        {runs[run].name for run, facts in zip(scored.runs, written, strict=True) if facts["is_lopsided"]},
    )


def count_partitions(steps: Steps, size: int) -> int:
    return max(1, math.ceil(size / steps.budget.part_bytes))


def few_counts(steps: Steps, stages: list[Stage]) -> list[Stage]:
    """Merge counts in a tree of tasks, until one task can take the rest."""
    while len(stages) > _COUNTS_PER_MERGE:
        groups = [stages[at : at + _COUNTS_PER_MERGE] for at in range(0, len(stages), _COUNTS_PER_MERGE)]
        stages = [group[0].next("counts", [stage.key for stage in group]) for group in groups]
        steps.run("Merging counts", [steps.task(merge_counts, *pair) for pair in zip(stages, groups, strict=True)])
    return stages


def _size(run: ParsedRun) -> int:
    return int(run.facts["psms"]) * _BYTES_PER_PSM // len(run.parts)


def _score(
    steps: Steps, runs: Sequence[ParsedRun], models: Sequence[Trained], settings: Settings
) -> tuple[ScoredParts, int]:
    scored, tasks = ScoredParts([], [], [run.name for run in runs]), []
    for number, (run, model) in enumerate(zip(runs, models, strict=True)):
        for part in run.parts:
            stage = model.stage.next("winners", run.identity, part.path.name, settings)
            scored.stages.append(stage)
            scored.runs.append(number)
            tasks.append(steps.task(score_part, stage, part, model.stage, settings, run=run.name, size=_size(run)))
    return scored, sum(facts["bytes"] for facts in steps.run("Scoring", tasks))


def _run_counts(scored: ScoredParts, parts: list[Facts], sightings: list[Facts]) -> list[Facts]:
    totals: list[dict[str, Counter[str]]] = [defaultdict(Counter) for _ in scored.run_names]
    for run, counts in zip(scored.runs, parts, strict=True):
        for kind, accepted in counts.items():
            totals[run][kind].update(accepted)
    for partition in sightings:
        for run, total in enumerate(totals):
            total["peptides"].update({threshold: counts[run] for threshold, counts in partition.items()})
    return [{kind: dict(accepted) for kind, accepted in total.items()} for total in totals]
