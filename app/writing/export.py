"""Write a result in the formats of other programs."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args

import pyarrow.compute as pc
import pyarrow.dataset as ds

from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.findings import Finding, text_of
from percogrid.engine.formats.tables.fasta import read_fasta
from percogrid.engine.formats.writers.flashlfq import flashlfq_lines
from percogrid.engine.formats.writers.gathering import Gatherer, TimeUnit
from percogrid.engine.formats.writers.mzid import mzid_lines
from percogrid.engine.formats.writers.mztab import mztab_lines
from percogrid.engine.formats.writers.needs import DEMANDS
from percogrid.engine.formats.writers.peptides import Row
from percogrid.engine.formats.writers.pepxml import pepxml_lines
from percogrid.engine.formats.writers.records import Database, Study
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.nodes.store.results import table_schema
from percogrid.results import Result, opened_result
from percogrid.scheduler.planning.plan import PathLike
from percogrid.writing.destinations import check_destinations, destination, write_text
from percogrid.writing.matrices import export_matrices

ExportFormat = Literal["tsv", "mzid", "mztab", "pepxml", "flashlfq", "matrices"]

log = logging.getLogger("percogrid")

_USUAL_Q = 0.01
_BY_ENDING = {".mzid": "mzid", ".mzidentml": "mzid", ".mztab": "mztab", ".pep.xml": "pepxml", ".pepxml": "pepxml"}
_OTHER_SUFFIXES = ("csv", "txt", "xls", "xlsx", "xml", "json", "parquet", "pin")  # not meant as names of folders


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
    """Write a result as mzIdentML, mzTab, pepXML, a table for FlashLFQ, or a folder of TSV. Returns the files.

    The format `matrices` is a folder with the accepted peptides and proteins by run, as long and as wide tables;
    `by` names a column of the runs' samples, and adds up the runs that agree in it.
    By default the format goes by the name of `output`. With `q`, only the targets accepted there are written;
    for FlashLFQ and the matrices it is 0.01 unless given.
    `spectra` is the spectrum file that was searched or a folder of them, and `fasta` the database.
    `time_unit` is that of retention times whose input does not state it.
    What the input lacks is logged as a warning, or raises InputError if the format cannot do without it.
    """
    opened, path = opened_result(result, strict), Path(output)
    chosen = _format_of(path, format)
    opened.verdict.require(opened.strict)
    if not opened.verdict.is_sound:
        log.warning("%s", opened.verdict.headline)
    for finding in opened.verdict.findings:
        log.warning("%s", text_of(finding), extra={"finding": finding})
    if time_unit not in (None, *get_args(TimeUnit)):
        raise UsageError(f"time_unit must be seconds or minutes, not {time_unit!r}")
    sources = [Path(source) for source in (spectra, fasta) if source]
    if missing := [source for source in sources if not source.exists()]:
        raise UsageError(f"{missing[0]}: does not exist")
    if chosen == "matrices":
        if sources or time_unit:
            raise UsageError("--spectra, --fasta and --time-unit add nothing to the matrices")
        return export_matrices(opened, path, q, by, overwrite)
    if by is not None:
        raise UsageError("--by adds up the runs of a sample in the matrices, so it goes with --format matrices")
    if chosen == "tsv":
        if sources or time_unit:
            raise UsageError(
                "--spectra, --fasta and --time-unit add nothing to TSV, which has the result's own columns"
            )
        return _export_tables(opened, path, q, overwrite)
    q = DEMANDS[chosen].usual_q if q is None and not all else q
    if "psms" not in opened.levels or not any(map(len, opened.batches("psms", q))):
        at = "" if q is None else f" at q <= {q:g}"
        raise InputError.at(
            opened.path, f"has no PSMs{at} to export, and {DEMANDS[chosen].format} needs some; use --format tsv"
        )
    check_destinations([path], sources, overwrite)
    runs = {run["name"]: run for run in opened.summary["runs"]}
    database = Database() if chosen == "flashlfq" else _database(opened, fasta)
    marks = sorted({DecoyMark(**run["decoy_mark"]) for run in runs.values() if run["decoy_mark"]})
    searched = Path(spectra) if spectra else None
    gatherer = Gatherer(DEMANDS[chosen], str(opened.path), runs, database, searched, time_unit, marks)
    study = Study(
        opened.name,
        gatherer.batches(_rows_by_run(opened, q)),
        opened.proteins(q).to_pylist() if "proteins" in opened.levels else None,
        database,
        _USUAL_Q if q is None else q,
        marks,
    )
    writers = {"mzid": mzid_lines, "mztab": mztab_lines, "flashlfq": flashlfq_lines}
    write_text(path, writers[chosen](study) if chosen in writers else pepxml_lines(study, path.name))
    for warning in gatherer.warnings():
        log.warning(warning)
    return [path]


def _format_of(path: Path, given: str | None) -> str:
    if given is not None and given not in get_args(ExportFormat):
        raise UsageError(f"format must be one of {', '.join(get_args(ExportFormat))}, not {given!r}")
    name = path.name.lower().removesuffix(".gz")
    chosen = given or next((format for ending, format in _BY_ENDING.items() if name.endswith(ending)), None)
    if not chosen and (suffix := Path(name).suffix[1:]) in _OTHER_SUFFIXES:
        raise UsageError(
            f"{path}: percogrid writes no .{suffix}; name a .tsv, .mzid, .mzTab or .pep.xml file, or a folder"
        )
    return chosen or "tsv"


def _export_tables(result: Result, path: Path, q: float | None, overwrite: bool) -> list[Path]:
    """A name such as table.tsv is that of one file, which gets the first table."""
    is_one_file = path.name.lower().removesuffix(".gz").endswith(".tsv")
    paths = {result.levels[0]: path} if is_one_file else {level: path / f"{level}.tsv" for level in result.levels}
    check_destinations(paths.values(), [], overwrite)
    for level, file in paths.items():
        with destination(file) as handle:
            handle.writelines(tsv_lines(table_schema(result.files(level)), result.batches(level, q), result.verdict))
    return list(paths.values())


def _rows_by_run(result: Result, q: float | None) -> Iterator[tuple[str, list[Row]]]:
    """One run at a time, so that a dataset of hundreds need not fit in memory."""
    table = ds.dataset(result.files("psms"), format="parquet")
    wanted = pc.scalar(True) if q is None else ~pc.field("is_decoy") & (pc.field("q_value") <= q)
    for run in (run["name"] for run in result.summary["runs"]):
        yield (
            run,
            table.to_table(filter=wanted & (pc.field("run") == run)).sort_by([("score", "descending")]).to_pylist(),
        )


def _database(result: Result, given: PathLike | None) -> Database:
    """The FASTA that is given, or else the one that the result was made with, if it is still there."""
    used = result.summary.get("proteins", {}).get("fasta")
    if not given and not (used and Path(used["path"]).is_file() and Path(used["path"]).stat().st_size == used["bytes"]):
        return Database()
    path, warnings, names = Path(given or used["path"]), list[Finding](), set[str]()
    for batch in result.batches("psms"):
        names.update(pc.unique(batch["proteins"].flatten()).to_pylist())
    proteins = {protein.accession: protein for protein in read_fasta(path, warnings) if protein.accession in names}
    if names and not proteins:
        raise InputError.at(
            path, f"has none of the result's proteins, such as {min(names)}; give the FASTA that was searched"
        )
    for warning in warnings:
        log.warning(text_of(warning))
    return Database(path.absolute().as_posix(), proteins)
