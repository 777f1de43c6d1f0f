"""Export a result as a spectral library: the transition list of DIA-NN and OpenSWATH, or MSP."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Groups, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import warning
from percogrid.engine.formats.writers.peptides import Row
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.library.building import LibraryBuilder
from percogrid.engine.library.losses import NO_FILE
from percogrid.engine.library.proteins import ProteinNames
from percogrid.engine.library.sources import SourceFinder, is_unchanged, recorded_files
from percogrid.engine.library.writing import msp_lines, transition_lines
from percogrid.engine.study.acceptance import GROUP_Q_COLUMN, PeptideIndex, passes
from percogrid.nodes.store.disk import storage_errors
from percogrid.nodes.store.reader import ResultReader
from percogrid.writing.destinations import check_destinations, destination, write_text
from percogrid.writing.identifications import Sources, export_database, psms_by_run
from percogrid.writing.reporting import log_findings


def export_library(
    result: ResultReader, path: Path, *, as_msp: bool, q: float, sources: Sources, overwrite: bool
) -> None:
    if "psms" not in result.levels:
        raise InputError.at(result.path, "has no PSMs, which a spectral library needs; export it as .xlsx or .tsv")
    check_destinations([path], sources.paths, overwrite)
    if not sources.spectra:
        _require_recorded_spectra(result)
    peptides = _accepted_peptides(result, q)
    names = _protein_names(result, q, sources.fasta)
    finder = SourceFinder(result.runs, sources.spectra, result.summary["settings"].get("fragment_tolerance"))

    with TemporaryDirectory(prefix="percogrid-library-") as scratch, storage_errors(Path(scratch)):
        builder = LibraryBuilder(names, Path(scratch))
        for run, rows in _accepted_psms(result, peptides):
            for source, rows_of_source in finder.by_source(run, rows).items():
                builder.add(run, source, rows_of_source)
    entries, findings = builder.finish(str(result.path), needs_times=not as_msp)
    if not entries:
        raise _nothing_accepted(result, "precursor", q, None)

    if as_msp:
        write_text(path, msp_lines(entries, result.verdict))
    else:
        with destination(path) as handle:
            handle.writelines(transition_lines(entries, result.verdict))
    if not names.has_groups:
        message = "The result has no protein groups, so the library's error rate holds for peptides only."
        findings.append(warning("no-proteins", message))
    log_findings(findings)


def _require_recorded_spectra(result: ResultReader) -> None:
    files = [file for run in result.runs.values() for file in recorded_files(run)]
    if not files:
        raise InputError.at(result.path, f"was made without spectra, which a spectral library needs. {NO_FILE.remedy}")
    if not any(map(is_unchanged, files)):
        raise InputError.at(files[0]["path"], f"was moved or changed since the job ran. {NO_FILE.remedy}")


def _accepted_peptides(result: ResultReader, q: float) -> PeptideIndex:
    schema = result.schema("peptides")
    columns = [name for name in schema.names if name in ("proforma", "proteins", "is_decoy", "q_value", GROUP_Q_COLUMN)]
    pieces = [rows.filter(passes(rows, q)) for rows in map(pa.table, result.batches("peptides", columns))]
    if not sum(map(len, pieces)):
        raise _nothing_accepted(result, "peptide", q, None)
    return PeptideIndex.of(pa.concat_tables(pieces), q)


def _protein_names(result: ResultReader, q: float, fasta: Path | None) -> ProteinNames:
    entries = export_database(result, fasta).proteins if fasta else {}
    genes = {accession: entry.gene for accession, entry in entries.items() if entry.gene}
    names = ProteinNames(result.table("proteins") if "proteins" in result.levels else None, q, genes)
    if names.has_groups and (names.least_q_value is None or names.least_q_value > q):
        raise _nothing_accepted(result, "protein group", q, names.least_q_value)
    return names


def _nothing_accepted(result: ResultReader, what: str, q: float, least_q_value: float | None) -> InputError:
    advice = "Try a higher --q"
    if least_q_value is not None:
        advice = f"The best one passes with --q {math.ceil(least_q_value * 1000) / 1000:g}"
    return InputError.at(result.path, f"no {what} is accepted at q <= {q:g}, so the library would be empty. {advice}")


def _accepted_psms(result: ResultReader, peptides: PeptideIndex) -> Iterator[tuple[str, list[Row]]]:
    """Each run's PSMs that pass as a PSM and as a peptide, from the best."""
    for run, psms in psms_by_run(result):
        psms = peptides.joined(psms).sort_by([("score", "descending"), ("psm_id", "ascending")])
        psms = psms.append_column("is_second_match", [_is_second_match(psms)])
        yield run, psms.filter(psms["is_accepted"]).to_pylist()


def _is_second_match(best_first: pa.Table) -> Flags:
    """Which PSMs have a better one for their spectrum, as with `--chimeric`, be that accepted or not."""
    is_unnamed = pc.and_(best_first["scan"].is_null(), best_first["spectrum_id"].is_null())
    ids = pc.if_else(is_unnamed, best_first["psm_id"], best_first["spectrum_id"].fill_null(""))
    scans = to_numpy(best_first["scan"].fill_null(-1))
    spectra = Groups(combine(hash_text(best_first["spectrum_file"]), hash_text(ids), scans))
    is_second = np.ones(len(best_first), np.bool_)
    is_second[spectra.best(-np.arange(len(best_first)))] = False
    return is_second
