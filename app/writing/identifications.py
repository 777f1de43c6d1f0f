"""Export a result in a format that lists PSMs: mzIdentML, mzTab, pepXML, or FlashLFQ's table."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Groups, contiguous, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, note, text_of
from percogrid.engine.formats.tables.fasta import read_fasta
from percogrid.engine.formats.writers.flashlfq import flashlfq_lines
from percogrid.engine.formats.writers.gathering import Gatherer, TimeUnit
from percogrid.engine.formats.writers.mzid import mzid_lines
from percogrid.engine.formats.writers.mztab import mztab_lines
from percogrid.engine.formats.writers.needs import DEMANDS, Demands
from percogrid.engine.formats.writers.peptides import Row
from percogrid.engine.formats.writers.pepxml import pepxml_lines
from percogrid.engine.formats.writers.records import Database, Study
from percogrid.engine.naming.decoys import marks_in
from percogrid.engine.proteins.sequences import short_accessions
from percogrid.engine.study.acceptance import GROUP_Q_COLUMN, PeptideIndex, accepted_names, passes
from percogrid.nodes.store.reader import ResultReader
from percogrid.writing.destinations import check_destinations, destination, write_text
from percogrid.writing.export_names import Output
from percogrid.writing.reporting import log_findings, nothing_accepted
from percogrid.writing.species import species_by_protein, species_of_result


@dataclass(frozen=True)
class Sources:
    """What the user gives to complete a result."""

    spectra: Path | None
    fasta: Path | None
    time_unit: TimeUnit | None

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.spectra, self.fasta) if path]


def export_identifications(
    result: ResultReader, output: Output, *, q: float, keeps_all: bool, sources: Sources, overwrite: bool
) -> None:
    demands = DEMANDS[output.format]
    if "psms" not in result.levels:
        raise InputError.at(result.path, f"has no PSMs, which {demands.format} needs; export it as .xlsx or .tsv")
    check_destinations([output.path], sources.paths, overwrite)
    selection = _Selection(result, demands, q, keeps_all or demands.marks_accepted)
    database = Database() if output.format == "flashlfq" else export_database(result, sources.fasta)
    marks = marks_in(run["decoy_mark"] for run in result.runs.values())
    gatherer = Gatherer(
        demands=demands,
        source=str(result.path),
        runs=result.runs,
        database=database,
        spectra=sources.spectra,
        time_unit=sources.time_unit,
        marks=marks,
    )
    by_protein = species_by_protein(result, database) if demands.is_for_archives else {}
    study = Study(
        name=result.name,
        verdict=result.verdict,
        batches=gatherer.batches(selection.by_run()),
        groups=selection.groups,
        database=database,
        threshold=q,
        decoy_marks=marks,
        search_settings=result.summary.get("search_settings", []),
        species=species_of_result(result, by_protein),
        species_by_protein=by_protein,
    )
    if output.format == "flashlfq":
        with destination(output.path) as handle:
            handle.writelines(flashlfq_lines(study))
    elif output.format == "pepxml":
        write_text(output.path, pepxml_lines(study, output.path.name))
    elif output.format == "mzid":
        write_text(output.path, mzid_lines(study))
    else:
        write_text(output.path, mztab_lines(study))
    log_findings([*selection.findings(), *gatherer.findings()])


class _Selection:
    """The PSMs and the protein groups that an export holds, each with `is_accepted`."""

    def __init__(self, result: ResultReader, demands: Demands, q: float, keeps_all: bool) -> None:
        self._result = result
        self._demands = demands
        self._q = q
        self._keeps_all = keeps_all
        self._accepted_psms = 0
        self._psms_without_protein = 0
        self._peptides = self._index_peptides()
        self.groups: list[Row] = []
        self._names: dict[str, str] | None = None  # None if any protein may be named
        if "proteins" in result.levels:
            groups = result.table("proteins")
            groups = groups.append_column("is_accepted", [passes(groups, q)])
            if keeps_all:
                self.groups = groups.to_pylist()
            else:
                self.groups = groups.filter(groups["is_accepted"]).to_pylist()
                self._names = accepted_names(self.groups, by_first=demands.names_groups)

    def by_run(self) -> Iterator[tuple[str, list[Row]]]:
        """Each run's rows from the best, with `named_proteins`. Raises InputError if there are none at all."""
        for run, psms in psms_by_run(self._result):
            psms = self._peptides.joined(psms)
            self._accepted_psms += pc.sum(psms["is_accepted"]).as_py()
            if not self._keeps_all:
                psms = psms.filter(psms["is_accepted"])
            rows = psms.sort_by([("score", "descending")]).to_pylist()
            for row in rows:
                row["named_proteins"] = self._proteins_of(row)
            yield run, rows
        if not (self._accepted_psms or self._keeps_all):
            outcome = f"there is nothing to write as {self._demands.format}"
            raise InputError.at(self._result.path, text_of(nothing_accepted("peptide", self._q, outcome)))

    def findings(self) -> Iterator[Finding]:
        """What the user should know of the selection, once the runs have been gone through."""
        if self._demands.marks_accepted and not self._accepted_psms:
            finding = nothing_accepted("peptide", self._q, "no PSM passes the threshold")
            yield {**finding, "advice": "A higher --q, such as 0.05, raises the threshold."}
        if self._names is not None and not self._names:
            yield nothing_accepted("protein group", self._q, "the export names no protein")
        elif self._psms_without_protein:
            share = f"{self._psms_without_protein:,} of {self._accepted_psms:,}"
            yield note("no-accepted-protein", f"{share} PSMs match no accepted protein group, and name no protein.")

    def _index_peptides(self) -> PeptideIndex:
        schema = self._result.schema("peptides")
        wanted = ("proforma", "proteins", "is_decoy", "q_value", GROUP_Q_COLUMN)
        columns = [name for name in schema.names if name in wanted]
        pieces = [schema.empty_table().select(columns)]
        for rows in map(pa.table, self._result.batches("peptides", columns)):
            pieces.append(rows if self._demands.marks_accepted else rows.filter(passes(rows, self._q)))
        return PeptideIndex.of(pa.concat_tables(pieces), self._q)

    def _proteins_of(self, psm: Row) -> list[str]:
        """The proteins that the export names for a PSM.

        Protein inference went by the peptide's proteins, which may be more than the engine gave for one PSM.
        """
        given: list[str] = psm["proteins"]
        known = dict.fromkeys([*given, *(psm["peptide_proteins"] or ())])
        if self._names is not None:
            named = list(dict.fromkeys(self._names[name] for name in known if name in self._names))
            if not named:
                self._psms_without_protein += 1
            return named
        return list(known) if self._demands.marks_accepted and self.groups else given


def psms_by_run(result: ResultReader) -> Iterator[tuple[str, pa.Table]]:
    """The table of PSMs in one pass. A run is handed on once it is whole, so the dataset need not fit in memory."""
    unread = Counter[str]()
    for batch in result.batches("psms", ["run"]):
        unread.update({count["values"]: count["counts"] for count in pc.value_counts(batch["run"]).to_pylist()})
    pieces = defaultdict(list)
    for batch in filter(len, result.batches("psms")):
        runs = Groups(to_numpy(batch["run"].dictionary_encode().indices))
        for rows in np.split(runs.order, runs.starts[1:]):
            piece = batch.take(np.sort(rows))
            run = piece["run"][0].as_py()
            pieces[run].append(piece)
            unread[run] -= len(piece)
            if not unread[run]:
                yield run, pa.Table.from_batches(pieces.pop(run))


def export_database(result: ResultReader, given: Path | None) -> Database:
    """The FASTA that is given, or else the one that the result was made with, if it is still there."""
    path = given or _searched_fasta(result)
    if path is None:
        return Database()
    names = set[str]()
    for batch in result.batches("peptides", ["proteins"]):
        names.update(pc.unique(contiguous(batch["proteins"]).flatten()).to_pylist())
    findings: list[Finding] = []
    entries = list(read_fasta(path, findings))
    shortened = short_accessions(pa.array([entry.accession for entry in entries], pa.string())).to_pylist()
    # A whole accession goes before a shortened one, and of equal shortened ones the first counts.
    proteins = {name: entry for name, entry in zip(shortened[::-1], entries[::-1], strict=True) if name in names}
    proteins |= {entry.accession: entry for entry in entries if entry.accession in names}
    if given and names and not proteins:
        cause = f"has none of the result's proteins, such as {min(names)}; give the FASTA that was searched"
        raise InputError.at(path, cause)
    log_findings(findings)
    return Database(path.absolute().as_posix(), proteins)


def _searched_fasta(result: ResultReader) -> Path | None:
    if not result.fasta:
        return None
    path = Path(result.fasta["path"])
    is_unchanged = path.is_file() and path.stat().st_size == result.fasta["bytes"]
    return path if is_unchanged else None
