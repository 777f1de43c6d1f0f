"""Protein inference alone, from tables of scored PSMs or peptides."""

from __future__ import annotations

import logging
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import cast

from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.formats.searches.idparquet import is_idparquet
from percogrid.engine.formats.tables.protein_lists import is_protxml
from percogrid.engine.naming.decoys import DecoyMark, marks_in
from percogrid.engine.settings import Settings
from percogrid.nodes.store.disk import storage_errors
from percogrid.nodes.store.files import ROWS_FILE
from percogrid.nodes.store.fresh import fresh
from percogrid.nodes.store.results import SUMMARY_FILE, has_text_tables, read_summary, settings_record
from percogrid.nodes.tasks.estimate import estimate_level
from percogrid.nodes.tasks.fasta import SearchedDatabase
from percogrid.nodes.tasks.infer import EvidenceRule
from percogrid.nodes.tasks.publish import ResultContents, assemble
from percogrid.nodes.tasks.scored_tables import ParsedTable, accept_given, collect_evidence, ingest_table, pick_given
from percogrid.scheduler.planning.conflicts import output_problems
from percogrid.scheduler.planning.datasets import absolute, distinct_files, expand
from percogrid.scheduler.planning.plan import PathLike, check_fasta, read_truth, refusal
from percogrid.scheduler.publishing.inheritance import Inheritance, inheritance_of
from percogrid.scheduler.publishing.output import (
    Output,
    delete_result,
    is_same_file,
    is_same_result,
    listed_files,
    would_lose_runs,
)
from percogrid.scheduler.publishing.summary import new_summary
from percogrid.scheduler.runners.execution import Execution
from percogrid.scheduler.runners.tasks import Failure, Task
from percogrid.scheduler.steps.dispatch import OnProgress, Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange, few_counts
from percogrid.scheduler.steps.infer import Peptides, infer, read_database

log = logging.getLogger("percogrid")

_NAME = "proteins"
_WORK_NAME = "/proteins"  # which no dataset can have
_OWN_FILES = (SUMMARY_FILE, "proteins.parquet", "proteins.tsv", "report.html")
_SETTINGS = (
    "decoy_pattern",
    "decoy_ratio",
    "fdr",
    "pep_method",
    "seed",
    "strict",
    "fail_on",
    "proteins",
)  # that it uses
_DECOYS_FOR_A_CURVE = 100  # with fewer, given PEPs serve the picked groups better than fitted ones
_MIN_MARKED = 0.002  # of the rows; fewer are target proteins that happen to look like decoys


@dataclass(frozen=True, kw_only=True)
class TableJob:
    tables: Sequence[PathLike]
    output: PathLike
    decoys: Sequence[PathLike] = ()  # tables whose rows are all decoys
    fasta: PathLike | None = None
    protein_scores: PathLike | None = None  # another tool's, for the decoy-free estimate
    present: PathLike | None = None
    settings: Settings = field(default_factory=Settings)
    given_peps: bool = False
    tsv: bool = False
    overwrite: bool = False


def run_table_job(job: TableJob, execution: Execution, on_progress: OnProgress | None = None) -> Path:
    """Infer proteins and publish them. Returns the output folder."""
    output = Output(absolute(job.output))
    problems = output_problems(output.folder) if job.tables else ["there is no input; give one or more tables"]
    tables = dict.fromkeys(_files(job.tables, problems), False) | dict.fromkeys(_files(job.decoys, problems), True)
    if "runs" in (read_summary(output.folder) or ()):
        problems.append(f"{output.folder}: holds the result of `percogrid run`; choose another -o")
    elif any(path.parent == output.folder and path.name in _OWN_FILES for path in tables):
        problems.append(f"{output.folder}: an input has the name of a result file; choose another -o")
    truth = read_truth(job.settings, job.present, problems)
    if job.fasta:
        check_fasta(absolute(job.fasta), problems)
    if job.protein_scores:
        expand(job.protein_scores, problems)
    if problems:
        raise refusal(problems)
    with output.claimed():
        with execution.started(output.lock_file) as (runner, budget):
            steps = Steps(_NAME, output.store, budget, runner, on_progress)
            parsed = _read(steps, tables, job.settings)
            inherited = inheritance_of(tables)
            job = replace(job, settings=_with_ratio(job.settings, inherited.decoy_ratios))
            draft = _analyse(steps, parsed, job, truth, inherited)
        _publish(output, draft, job.overwrite)
        output.keep_only(_WORK_NAME, [stage.folder for stage in steps.kept])
        output.drop_unused_runs()
    return output.folder


def _with_ratio(settings: Settings, ratios: set[float]) -> Settings:
    """The tables of a result keep its decoy ratio, unless another is given."""
    if settings.decoy_ratio != Settings().decoy_ratio or not ratios:
        return settings
    if len(ratios) > 1:
        listed = " and ".join(f"{ratio:g}" for ratio in sorted(ratios))
        raise UsageError(f"the results have different decoy ratios ({listed}), so their decoys cannot be pooled")
    return replace(settings, decoy_ratio=min(ratios))


def _files(names: Sequence[PathLike], problems: list[str]) -> list[Path]:
    """A folder is a Parquet table in parts, or a result folder, which stands for its peptides."""
    files = []
    for name in names:
        path = absolute(name)
        path = path / "peptides.parquet" if read_summary(path) else path
        if not path.is_dir() or is_idparquet(path):
            files += expand(path if path.exists() else name, problems)
        elif parts := sorted(path.glob("*.parquet")):
            files += parts
        else:
            problems.append(f"{path}: is a folder, but neither a result nor a table of Parquet parts")
    return distinct_files(files)


def _read(steps: Steps, tables: dict[Path, bool], settings: Settings) -> list[ParsedTable]:
    read = partial(ingest_table, steps.store, decoy_pattern=settings.decoy_pattern, budget=steps.budget)
    results = steps.attempt("Reading", [Task("read", path.name, partial(read, path, d)) for path, d in tables.items()])
    # Going on without one table would do no good: it may be the one with the decoys.
    errors = [result.message for result in results if isinstance(result, Failure)]
    if errors:
        raise refusal(errors, InputError)
    parsed = [result for result in results if not isinstance(result, Failure)]
    if not any(table.contents["rows"] for table in parsed):
        raise InputError.at(next(iter(tables)), "the table is empty but for its header")
    problems = [problem for table in parsed for problem in _faults(table, len(parsed))]
    if problems:
        raise refusal(problems, InputError)
    steps.kept += [table.stage for table in parsed]
    return parsed


def _faults(table: ParsedTable, tables: int) -> Iterator[str]:
    path = Path(table.input["path"])
    contents = table.contents
    is_named_decoy = re.search(r"(?i)(?<![a-z])decoys?(?![a-z])", path.name) and "target" not in path.name.lower()
    if is_named_decoy and tables > 1 and max(contents["decoys"], contents["marked"]) < _MIN_MARKED * contents["rows"]:
        yield (
            f"{path}: is named as a table of decoys, but no label and no mark in its proteins says so, and its rows "
            "would count as targets. If they are decoys, give it with --decoy; if not, rename it"
        )
    if not contents["has_proteins"]:
        yield f"{path}: names no real proteins, only peptides or placeholders, so none can be inferred from it"


def _markers(tables: Sequence[ParsedTable]) -> list[DecoyMark]:
    marked: Counter[str] = Counter()
    for table in tables:
        marked.update({mark.text: table.contents["marked"] for mark in marks_in([table.contents["decoy_mark"]])})
    least = _MIN_MARKED * sum(table.contents["rows"] for table in tables)
    overrules = any(table.contents["overrules_labels"] for table in tables)
    return [
        replace(mark, overrules_labels=overrules)
        for mark in marks_in(table.contents["decoy_mark"] for table in tables)
        if marked[mark.text] >= least or mark.place == "pattern"
    ]


def _analyse(
    steps: Steps, tables: list[ParsedTable], job: TableJob, truth: GroundTruth | None, inherited: Inheritance
) -> Path:
    settings = job.settings
    marks = _markers(tables)
    tables_by_content = sorted(tables, key=lambda table: table.stage.key)
    by_score = not job.given_peps and not any(table.contents["unscored"] for table in tables)
    partitions = count_partitions(steps, sum(sum(table.contents["part_bytes"]) for table in tables))
    whole = steps.store.stage(_WORK_NAME, "tables", [table.stage.key for table in tables_by_content], marks, by_score)
    database = read_database(steps, absolute(job.fasta) if job.fasta else None, settings)
    searched = SearchedDatabase(database.stage, marks) if database else None
    picked = [whole.next("picked", number, partitions, searched and searched.key) for number in range(partitions)]
    ranges = exchange(steps, whole, [file for table in tables_by_content for file in table.files], partitions)
    tasks = [steps.task(pick_given, *own, marks, by_score, searched) for own in zip(picked, ranges, strict=True)]
    totals: Counter[str] = Counter()
    for counts in steps.run("Finding each peptide's best match", tasks):
        totals.update(cast(Mapping[str, int], counts))
    if totals["decoys"] == totals["peptides"]:
        raise InputError.at(tables[0].input["path"], "there are no target peptides; give the table of targets too")

    # The best of several PSMs is surer of itself than its peptide should be, so its PEP is estimated again.
    keeps_peps = not (by_score and totals["decoys"] and totals["with_several_scores"])
    level = None
    min_q = 0.0
    sources = few_counts(steps, picked)
    if not keeps_peps or (by_score and totals["decoys"] >= _DECOYS_FOR_A_CURVE):
        level = whole.next("peptide-level", partitions, settings.fdr, settings.decoy_ratio, settings.pep_method)
        min_q = steps.one("Estimating PEPs", estimate_level, level, "peptides", sources, settings)["summary"][
            "least_q_value"
        ]
    stage = whole.next("threshold", settings.fdr, settings.decoy_ratio)
    accepted = steps.one("Finding the accepted peptides", accept_given, stage, sources, picked, settings)
    rule = EvidenceRule(marks, totals["peptides"], accepted["min_score"])
    evidence = [own.next("evidence", level and level.key, rule) for own in picked]
    collecting = [
        steps.task(collect_evidence, *own, level, keeps_peps, rule) for own in zip(evidence, picked, strict=True)
    ]
    peptides = Peptides(evidence, steps.run("Collecting evidence", collecting), rule, min_q)
    paths = [Path(table.input["path"]) for table in tables]
    scores = absolute(job.protein_scores) if job.protein_scores else next(filter(is_protxml, paths), None)
    proteins = infer(steps, peptides, settings, database, scores)
    findings = [*inherited.findings, *accepted["findings"], *proteins.findings]
    recorded = settings_record(settings, None)
    summary = new_summary(
        _NAME,
        findings,
        missing_runs=inherited.missing_runs,
        psms_read=sum(table.contents["rows"] for table in tables),
        counts={"proteins": proteins.summary["accepted"]},
        settings={name: recorded[name] for name in _SETTINGS},
    )
    summary |= {
        "peptides_read": totals["peptides"],
        "peptide_peps": "as given" if keeps_peps else "estimated from the scores",
        "inputs": [table.input for table in tables],
        "decoy_marks": [mark.record() for mark in marks],
        "proteins": proteins.summary,
        "fido": proteins.fido,
    }
    parts = {_NAME: [proteins.stage / ROWS_FILE]}
    tsv = job.tsv or has_text_tables(steps.store.output)
    call = partial(assemble, steps.store, ResultContents(summary, parts, {}, tsv, truth))
    return Path(steps.run("Writing the report", [Task("report", _NAME, call)])[0])


def _publish(output: Output, draft: Path, overwrite: bool) -> None:
    """The files go straight into the output folder. The summary leaves first and arrives last."""
    with storage_errors(output.folder):
        if is_same_result(draft, output.folder):
            return
        if would_lose_runs(draft, output.folder):
            raise UsageError(
                f"{output.folder}: holds a complete result, which one from incomplete tables does not replace. "
                "Choose another -o"
            )
        names = [name for name in _OWN_FILES if (draft / name).exists()]
        listed = listed_files(output.folder)
        old = [name for name in _OWN_FILES if fresh(output.folder / name).exists() and name in {*names, *listed}]
        is_unfinished = SUMMARY_FILE not in old and all(is_same_file(draft / n, output.folder / n) for n in old)
        if old and not (overwrite or is_unfinished):
            raise UsageError(
                f"{output.folder}: holds another result ({', '.join(old)}). Add --overwrite to replace it, "
                "or choose another -o"
            )
        aside = output.set_aside(_NAME)
        aside.mkdir()
        for name in old:
            shutil.move(output.folder / name, aside)
        for name in reversed(names):
            (draft / name).rename(output.folder / name)
        kept = delete_result(aside)
        if kept:
            log.info("What the folder held before is kept in %s", kept)
