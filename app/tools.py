"""The smaller jobs, which need no scheduler: converting, exporting, checking, and making databases."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from percogrid.engine.calibration.database import Database, extended
from percogrid.engine.calibration.entrapment import entrapment_findings
from percogrid.engine.confidence.logistic import BINS
from percogrid.engine.confidence.qvality import score_table
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.findings import Finding, ranked, text_of
from percogrid.engine.formats.tables.fasta import read_fasta
from percogrid.engine.naming.decoys import described
from percogrid.engine.naming.mark_tally import marks_of_database
from percogrid.engine.settings import PepMethod, Settings
from percogrid.engine.statuses import DONE
from percogrid.engine.verdict import Verdict
from percogrid.nodes.store.reader import ResultReader
from percogrid.nodes.store.results import read_summary
from percogrid.nodes.tasks.publish import check_tables, tested_levels
from percogrid.results import Result, opened_result
from percogrid.scheduler.planning.arguments import PathLike
from percogrid.scheduler.planning.datasets import absolute, make_run
from percogrid.scheduler.planning.plan import read_truth, refusal
from percogrid.writing.check import write_check
from percogrid.writing.convert import convert_run
from percogrid.writing.destinations import check_destinations, write_text
from percogrid.writing.export import export

__all__ = ["Database", "check_error_rates", "convert", "export", "make_database", "qvality"]

_RESIDUES_PER_LINE = 60


def convert(
    search: PathLike,
    output: PathLike,
    *,
    decoy: PathLike | None = None,
    spectra: PathLike | None = None,
    settings: Settings | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write a search result as Percolator input. Returns its counts, features and warnings."""
    problems: list[str] = []
    decoy_path = absolute(decoy) if decoy else None
    spectra_path = absolute(spectra) if spectra else None
    run = make_run(absolute(search), decoy_path, spectra_path, problems)
    problems += [f"{path}: does not exist" for path in run.searches if not path.exists()]
    if problems:
        raise refusal(problems)
    check_destinations([Path(output)], run.paths, overwrite)
    return convert_run(run, settings or Settings(), Path(output))


def check_error_rates(
    result: Result | PathLike,
    *,
    entrapment: str | None = None,
    entrapment_ratio: float = 1.0,
    present: PathLike | None = None,
    output: PathLike | None = None,
    strict: bool | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Test a finished result against entrapment accessions or a list of the proteins truly present.

    With `output`, that folder gets entrapment.json and entrapment.html. If it is the result's own folder, a failed
    test makes the result untrusted. `ok` is false if the test fails or the result is unsound, unless `strict` is False.
    """
    opened = opened_result(result, strict)
    problems: list[str] = []
    truth = read_truth(Settings(entrapment=entrapment, entrapment_ratio=entrapment_ratio), present, problems)
    if problems or truth is None:
        raise refusal(problems or ["say what is true, by --entrapment or by --present"])
    ratio = opened.summary["settings"]["decoy_ratio"]
    checked = check_tables({level: opened.files(level) for level in tested_levels(opened.summary)}, truth, ratio)
    # This test takes the place of an earlier `check`.
    as_written = ResultReader(opened.path, read_summary(opened.path, with_later_check=False) or opened.summary)
    findings = ranked([*as_written.summary["findings"], *entrapment_findings(checked)])
    status = Verdict.from_findings(opened.name, findings).status(opened.strict)
    if output is not None:
        write_check(as_written, checked, findings, Path(output), overwrite)
    return {**checked, "findings": findings, "status": status, "ok": status == DONE}


def make_database(
    fasta: PathLike, output: PathLike, database: Database | None = None, *, overwrite: bool = False
) -> dict[str, Any]:
    """Write a FASTA with decoy and entrapment sequences added. Returns its counts and warnings."""
    source = absolute(fasta)
    database = database or Database()
    findings: list[Finding] = []
    check_destinations([Path(output)], [source], overwrite)
    targets = [protein for protein in read_fasta(source, findings) if protein.sequence]
    marks = marks_of_database(pa.array([protein.accession for protein in targets], pa.string()))
    if marks:
        raise InputError.at(source, f"holds decoys already, with {described(marks)}; give the targets alone")

    def lines() -> Iterator[str]:
        for protein in extended(targets, database):
            yield f">{protein.header}"
            for start in range(0, len(protein.sequence), _RESIDUES_PER_LINE):
                yield protein.sequence[start : start + _RESIDUES_PER_LINE]

    write_text(Path(output), lines())
    searched = len(targets) * (1 + database.entrapment)
    decoys = 0 if database.decoys == "none" else searched
    warnings = [text_of(finding) for finding in findings]
    return {"targets": len(targets), "entrapment": searched - len(targets), "decoys": decoys, "warnings": warnings}


def qvality(
    targets: ArrayLike,
    null: ArrayLike | None = None,
    *,
    method: PepMethod = "spline",
    reverse: bool = False,
    competition: bool = False,
    include_null: bool = False,
    bins: int = BINS,
) -> pa.Table:
    """Estimate the errors of target scores, as a table of `Score`, `PEP` and `q-value` from the best.

    Without `null`, the targets are p-values.
    `reverse` says that low scores are better, and `competition` that each spectrum kept only its winner.
    The table's metadata holds `pi0`.
    """
    target_scores = np.ravel(np.asarray(targets, np.float64))
    null_scores = None if null is None else np.ravel(np.asarray(null, np.float64))
    given = [scores for scores in (target_scores, null_scores) if scores is not None]
    if not all(len(scores) and np.isfinite(scores).all() for scores in given) or bins < 3:
        raise UsageError("there must be scores, all of them finite, and at least 3 bins")
    if null is None and (competition or target_scores.min() < 0 or target_scores.max() > 1):
        raise UsageError("without null scores the targets are p-values, which lie from 0 to 1 and do not compete")
    settings = Settings(pep_method=method, fdr="competition" if competition else "pi0")
    table, pi0 = score_table(
        target_scores, null_scores, method, settings.fdr, reverse=reverse, with_null=include_null, bins=bins
    )
    return table.replace_schema_metadata({"pi0": str(pi0 or 1)})
