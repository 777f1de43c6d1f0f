"""Check and run the job of `percogrid proteins`, which enters the pipeline at the peptides."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from percogrid.engine.formats.searches.idparquet import is_idparquet
from percogrid.engine.settings import Settings
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.pipeline import enter_at_peptides
from percogrid.scheduler.planning.arguments import PathLike
from percogrid.scheduler.planning.conflicts import output_problems
from percogrid.scheduler.planning.datasets import absolute, distinct_files, expand
from percogrid.scheduler.planning.plan import check_fasta, check_gene_map, read_truth, refusal
from percogrid.scheduler.publishing.output import PROTEIN_RESULT_FILES, Output
from percogrid.scheduler.runners.execution import Execution
from percogrid.scheduler.steps.dispatch import OnProgress, Steps
from percogrid.scheduler.steps.recipe import Recipe
from percogrid.scheduler.steps.scored_tables import CACHE_NAME, ScoredTables

_NAME = "proteins"


@dataclass(frozen=True, kw_only=True)
class TableJob:
    """What `percogrid proteins` was asked to do."""

    tables: Sequence[PathLike]
    output: PathLike
    decoys: Sequence[PathLike] = ()  # tables whose rows are all decoys
    fasta: PathLike | None = None
    gene_map: PathLike | None = None
    protein_scores: PathLike | None = None  # another tool's, for the decoy-free estimate
    present: PathLike | None = None
    settings: Settings = field(default_factory=Settings)
    given_peps: bool = False
    tsv: bool = False
    overwrite: bool = False


def run_table_job(job: TableJob, execution: Execution, on_progress: OnProgress | None = None) -> Path:
    """Infer proteins and publish them. Returns the output folder."""
    output = Output(absolute(job.output))
    given, recipe = _checked(job, output.folder)
    with output.claimed_for_job(partial(_conflicts, output.folder, given.tables)):
        with execution.started(output.lock_file) as (runner, budget):
            steps = Steps(_NAME, output.store, budget, runner, on_progress)
            draft = enter_at_peptides(steps, given, recipe)
        output.publish_at_top(_NAME, draft, job.overwrite)
        output.cache_only(CACHE_NAME, [stage.folder for stage in steps.cached])
    return output.folder


def _checked(job: TableJob, output: Path) -> tuple[ScoredTables, Recipe]:
    """The job's inputs and recipe. Everything that is wrong with them is raised at once."""
    problems = output_problems(output) if job.tables else ["there is no input; give one or more tables"]
    tables = dict.fromkeys(_files(job.tables, problems), False) | dict.fromkeys(_files(job.decoys, problems), True)
    problems += _conflicts(output, tables)
    truth = read_truth(job.settings, job.present, problems)
    if job.fasta:
        check_fasta(absolute(job.fasta), problems)
    if job.gene_map:
        check_gene_map(absolute(job.gene_map), job.settings, problems)
    if job.protein_scores:
        expand(job.protein_scores, problems)
    if problems:
        raise refusal(problems)
    given = ScoredTables(
        tables=tables,
        fasta=absolute(job.fasta) if job.fasta else None,
        gene_map=absolute(job.gene_map) if job.gene_map else None,
        protein_scores=absolute(job.protein_scores) if job.protein_scores else None,
        given_peps=job.given_peps,
    )
    return given, Recipe(settings=job.settings, truth=truth, tsv=job.tsv)


def _conflicts(output: Path, tables: Iterable[Path]) -> list[str]:
    if "runs" in (read_summary(output) or ()):
        return [f"{output}: holds the result of `percogrid run`; choose another -o"]
    if any(path.parent == output and path.name in PROTEIN_RESULT_FILES for path in tables):
        return [f"{output}: an input has the name of a result file; choose another -o"]
    return []


def _files(names: Sequence[PathLike], problems: list[str]) -> list[Path]:
    """The files that some names mean. A folder is a Parquet table in parts, or a result, which means its peptides."""
    files = []
    for name in names:
        path = absolute(name)
        if read_summary(path):
            path = path / "peptides.parquet"
        if not path.is_dir() or is_idparquet(path):
            files += expand(path if path.exists() else name, problems)
            continue
        parts = sorted(path.glob("*.parquet"))
        if not parts:
            problems.append(f"{path}: is a folder, but neither a result nor a table of Parquet parts")
        files += parts
    return distinct_files(files)
