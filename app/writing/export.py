"""Write a result in the formats of other programs."""

from __future__ import annotations

from pathlib import Path
from typing import get_args

from percogrid.engine.errors import UsageError
from percogrid.engine.formats.writers.gathering import TimeUnit
from percogrid.engine.formats.writers.needs import DEMANDS
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.nodes.store.reader import ResultReader
from percogrid.nodes.store.results import SUMMARY_FILE, has_text_tables
from percogrid.results import Result, opened_result
from percogrid.scheduler.planning.arguments import PathLike
from percogrid.writing.export_names import ExportFormat, export_output
from percogrid.writing.identifications import Sources, export_identifications
from percogrid.writing.library import export_library
from percogrid.writing.matrices import export_matrices
from percogrid.writing.msstats import export_msstats
from percogrid.writing.reporting import log_verdict
from percogrid.writing.sdrf import export_sdrf
from percogrid.writing.tables import export_tsv, export_workbook

_LIBRARIES = ("library", "msp")


def export(
    result: Result | PathLike,
    output: PathLike,
    *,
    format: ExportFormat | None = None,
    q: float | None = None,
    all: bool = False,
    by: str | None = None,
    spectra: PathLike | None = None,
    fasta: PathLike | None = None,
    time_unit: TimeUnit | None = None,
    overwrite: bool = False,
    strict: bool | None = None,
) -> list[Path]:
    """Write a result as mzIdentML, mzTab, pepXML, a table for FlashLFQ or MSstats, a library, a workbook, or TSV.

    Returns the files. By default the format goes by the name of `output`. An export holds the targets that are accepted
    at `q`, which is 0.01 unless given, and with `all` also decoys and rejected rows. mzIdentML always holds all rows
    and marks the accepted ones. TSV holds the whole tables unless `q` is given.

    The format `matrices` is a folder with the accepted peptides and proteins by run, as long and as wide tables, and
    with any abundances by sample. `by` names a column of the samples. There and in a workbook, it adds up the runs and
    averages the samples that agree in it. For `msstats` it names the column that has the condition.

    The formats `library` and `msp` are a spectral library of the precursors that pass as a peptide and as a protein.
    The format `sdrf` describes the samples, the runs and their searches for an archive.
    `spectra` is the spectrum file that was searched or a folder of them, and `fasta` the database.
    `time_unit` is that of retention times whose input does not state it.

    A result that is not trusted or is incomplete raises UnsoundResultError, unless `strict` is False; then each file
    carries the verdict. InputError is raised if an accepted PSM lacks what the format needs. Other findings are
    logged through the logger `percogrid`, each with its record in the attribute `finding`.
    """
    opened = opened_result(result, strict)
    target = export_output(output, format)
    sources = Sources(
        spectra=Path(spectra) if spectra else None,
        fasta=Path(fasta) if fasta else None,
        time_unit=time_unit,
    )
    _check_options(target.format, q, by, sources)
    _check_not_own(opened, target.path)
    if all and target.format == "msstats":
        raise UsageError("only accepted peptides have intensities, so --all adds nothing to the format msstats")
    if all and target.format in _LIBRARIES:
        raise UsageError("a spectral library holds only accepted precursors, so it does not take --all")
    if target.format == "sdrf" and (all or time_unit):
        raise UsageError("SDRF describes samples and runs, so --all and --time-unit add nothing to it")
    opened.verdict.require(opened.strict)
    log_verdict(opened.verdict)

    reader = ResultReader(opened.path, opened.summary)
    threshold = ACCEPTED_Q if q is None else q
    matrix_q = 1 if all and q is None else threshold  # a matrix counts targets only
    if target.format == "tsv":
        return export_tsv(reader, target, q=None if all else q, overwrite=overwrite)
    if target.format == "matrices":
        return export_matrices(reader, target.path, q=matrix_q, by=by, overwrite=overwrite)
    if target.format == "xlsx":
        list_q = None if all else threshold
        export_workbook(reader, target.path, q=list_q, matrix_q=matrix_q, by=by, overwrite=overwrite)
    elif target.format == "msstats":
        export_msstats(reader, target.path, q=threshold, by=by, overwrite=overwrite)
    elif target.format == "sdrf":
        export_sdrf(reader, target.path, q=threshold, sources=sources, overwrite=overwrite)
    elif target.format in _LIBRARIES:
        as_msp = target.format == "msp"
        export_library(reader, target.path, as_msp=as_msp, q=threshold, sources=sources, overwrite=overwrite)
    else:
        export_identifications(reader, target, q=threshold, keeps_all=all, sources=sources, overwrite=overwrite)
    return [target.path]


def _check_not_own(result: Result, output: Path) -> None:
    """Refuse to write over the result's own files, which the user may also have edited."""
    names = {SUMMARY_FILE, *result.summary["files"]}
    place = output.resolve()
    folder = result.path.resolve()
    is_own_file = place.is_relative_to(folder) and place.relative_to(folder).as_posix() in names
    if is_own_file or (place == folder and has_text_tables(folder)):
        raise UsageError(f"{output}: an export there would replace files of the result itself; choose another name")


def _check_options(format: ExportFormat, q: float | None, by: str | None, sources: Sources) -> None:
    if q is not None and not 0 <= q <= 1:
        raise UsageError(f"q must be from 0 to 1, not {q}")
    if sources.time_unit not in (None, *get_args(TimeUnit)):
        raise UsageError(f"time_unit must be seconds or minutes, not {sources.time_unit!r}")
    for path in sources.paths:
        if not path.exists():
            raise UsageError(f"{path}: does not exist")
    if format in _LIBRARIES and sources.time_unit:
        raise UsageError("a spectral library puts times of any unit on its own scale, so --time-unit adds nothing")
    if format not in (*DEMANDS, *_LIBRARIES, "sdrf") and (sources.paths or sources.time_unit):
        raise UsageError(f"--spectra, --fasta and --time-unit add nothing to the format {format}")
    if by is not None and format not in ("matrices", "xlsx", "msstats"):
        raise UsageError("--by names a column of the samples, so it goes with --format matrices, xlsx or msstats")
