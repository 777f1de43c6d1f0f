"""The steps from a dataset's finished tables to its table of proteins by run, and the files behind its pages."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from percogrid.engine.summary import Counts, RunMeasures
from percogrid.nodes.store.files import ROWS_FILE
from percogrid.nodes.store.results import QUALITY_FILE, SEQUENCES_FILE
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.by_run import (
    CELLS_FILE,
    PEPTIDE_RUNS_FILE,
    add_presence,
    count_cells,
    write_protein_runs,
    write_quality,
)
from percogrid.nodes.tasks.fasta import write_sequences
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange
from percogrid.scheduler.steps.tabulate import Gathered, Published


@dataclass
class Study:
    """What is known of a dataset run by run, and the files that its result gains."""

    measures: list[RunMeasures]
    tables: dict[str, list[Path]]
    overlap: dict[str, list[int]]
    files: dict[str, Path]
    run_peptides: list[Counts]  # those of the dataset's list that a run has an accepted PSM of
    run_proteins: list[int] | None = None


def study_runs(steps: Steps, published: Published, gathered: Gathered, proteins: Stage | None) -> Study:
    files, others = _for_pages(steps, published, gathered, proteins)
    counted = [proteins.next("cells", stage.key) for stage in gathered.stages] if proteins else []
    counting = [
        steps.task(count_cells, stage, source, proteins, len(published.runs))
        for stage, source in zip(counted, gathered.stages, strict=False)
        if proteins
    ]
    adding = steps.task(add_presence, gathered.stages[0].next("presence"), gathered.stages)
    tasks: list[Task[Any]] = [adding, *others]
    (of_peptides, *_), sizes = steps.run_beside("Comparing the runs", tasks, counting)
    measures: list[RunMeasures] = [
        {**run["measures"], "peptides": held, "peptides_alone": alone}
        for run, held, alone in zip(published.runs, of_peptides["held"], of_peptides["alone"], strict=True)
    ]
    tables = {"peptide_runs": [stage / PEPTIDE_RUNS_FILE for stage in gathered.stages]}
    run_peptides = [
        {"0.01": strictly, "0.05": loosely}
        for strictly, loosely in zip(of_peptides["held"], of_peptides["held_at_five_percent"], strict=True)
    ]
    study = Study(measures, tables, {"peptides": of_peptides["in_runs"]}, files, run_peptides)
    if proteins:
        cells = [stage / CELLS_FILE for stage in counted]
        count = count_partitions(steps, 2 * sum(sizes))
        ranges = exchange(steps, counted[0], list(zip(cells, sizes, strict=True)), count)
        stages = [counted[0].next("protein-runs", at, count) for at in range(count)]
        names = gathered.plan.run_names
        writing = [steps.task(write_protein_runs, *own, proteins, names) for own in zip(stages, ranges, strict=True)]
        steps.run("Counting proteins by run", writing)
        of_groups = steps.one("Comparing the runs' proteins", add_presence, stages[0].next("presence"), stages)
        tables["protein_runs"] = [stage / ROWS_FILE for stage in stages]
        study.overlap["proteins"] = of_groups["in_runs"]
        study.run_proteins = of_groups["held"]
    return study


def _for_pages(
    steps: Steps, published: Published, gathered: Gathered, proteins: Stage | None
) -> tuple[dict[str, Path], list[Task[None]]]:
    """The files that only the pages read, and the tasks that make those which are not there yet."""
    plan = gathered.plan
    quality = gathered.stages[0].next("quality")
    files = {QUALITY_FILE: quality / QUALITY_FILE}
    tasks = [steps.task(write_quality, quality, published.stages, gathered.stages, plan.paired)]
    if proteins and plan.database:
        sequences = proteins.next("sequences", plan.database.stage.key)
        tasks.append(steps.task(write_sequences, sequences, proteins, plan.database.stage))
        files[SEQUENCES_FILE] = sequences / ROWS_FILE
    return files, tasks
