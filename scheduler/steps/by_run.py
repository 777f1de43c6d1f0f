"""Count the accepted peptides and proteins of each run, and make the files behind the pages that compare runs.

The counting is in `engine/study/by_run.py`, and a run's quality in `engine/study/quality.py`.
"""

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
from percogrid.nodes.tasks.links import link_tables
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange
from percogrid.scheduler.steps.tabulate import Tables


@dataclass(kw_only=True)
class RunCounts:
    """What is known of a dataset run by run, and the files that its result gains."""

    measures: list[RunMeasures]
    peptides: list[Counts]  # those of the dataset's list that a run has an accepted PSM of
    proteins: list[int] | None = None
    overlap: dict[str, list[int]]  # by level: how many are in 1, 2, 3… runs
    tables: dict[str, list[Path]]
    files: dict[str, Path]


def count_by_run(steps: Steps, tables: Tables, proteins: Stage | None, genes: Stage | None) -> RunCounts:
    """Count by run. `proteins` and `genes` are the stages of those tables, if the dataset has them."""
    gathered = tables.peptides.stages
    runs = tables.psms.runs
    files, page_tasks = _for_pages(steps, tables, proteins)
    cells = []
    counting = []
    if proteins:
        cells = [proteins.next("cells", source.key, genes and genes.key) for source in gathered]
        counting = [
            steps.task(count_cells, stage, source, proteins, genes, len(runs))
            for stage, source in zip(cells, gathered, strict=True)
        ]
    tasks: list[Task[Any]] = [steps.task(add_presence, gathered[0].next("presence"), gathered), *page_tasks]
    (peptides, *_), cell_sizes = steps.run_beside("Comparing the runs", tasks, counting)
    counts = RunCounts(
        measures=[
            {**run["measures"], "peptides": found, "peptides_alone": alone}
            for run, found, alone in zip(runs, peptides["found"], peptides["alone"], strict=True)
        ],
        peptides=[
            {"0.01": strictly, "0.05": loosely}
            for strictly, loosely in zip(peptides["found"], peptides["found_at_five_percent"], strict=True)
        ],
        overlap={"peptides": peptides["in_runs"]},
        tables={"peptide_runs": [stage / PEPTIDE_RUNS_FILE for stage in gathered]},
        files=files,
    )
    if proteins:
        stages = _write_protein_runs(steps, cells, cell_sizes, proteins, tables.peptides.plan.run_names)
        groups = steps.run_one("Comparing the runs' proteins", add_presence, stages[0].next("presence"), stages)
        counts.tables["protein_runs"] = [stage / ROWS_FILE for stage in stages]
        counts.tables.update(link_tables(cells, has_genes=genes is not None))
        counts.overlap["proteins"] = groups["in_runs"]
        counts.proteins = groups["found"]
    return counts


def _write_protein_runs(
    steps: Steps, cells: list[Stage], sizes: list[int], proteins: Stage, run_names: Stage
) -> list[Stage]:
    """Add up what the ranges of the peptides give each group in each run. Returns a stage for each range of groups."""
    files = [(stage / CELLS_FILE, size) for stage, size in zip(cells, sizes, strict=True)]
    count = count_partitions(steps, 2 * sum(sizes))
    stages = [cells[0].next("protein-runs", number, count) for number in range(count)]
    tasks = [
        steps.task(write_protein_runs, stage, rows, proteins, run_names)
        for stage, rows in zip(stages, exchange(steps, cells[0], files, count), strict=True)
    ]
    steps.run("Counting proteins by run", tasks)
    return stages


def _for_pages(steps: Steps, tables: Tables, proteins: Stage | None) -> tuple[dict[str, Path], list[Task[None]]]:
    """The files that only the pages read, and the tasks that make them."""
    plan = tables.peptides.plan
    gathered = tables.peptides.stages
    quality = gathered[0].next("quality")
    files = {QUALITY_FILE: quality / QUALITY_FILE}
    tasks = [steps.task(write_quality, quality, tables.psms.stages, gathered, plan.paired)]
    if proteins and plan.database:
        sequences = proteins.next("sequences", plan.database.stage.key)
        tasks.append(steps.task(write_sequences, sequences, proteins, plan.database.stage))
        files[SEQUENCES_FILE] = sequences / ROWS_FILE
    return files, tasks
