"""Export a result's samples and searches as SDRF-Proteomics, which archives ask for beside the identifications."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from percogrid.engine.chemistry.labels import LABELS
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, note, warning
from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.formats.tables.samples import SampleRow
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.formats.writers import sdrf
from percogrid.engine.formats.writers.mass_columns import MassColumns
from percogrid.engine.formats.writers.peptides import peptide_of
from percogrid.engine.formats.writers.records import Modification, Peptide, Search, search_of, settings_of
from percogrid.engine.formats.writers.searches import Declared, declared_modifications, stated_modifications
from percogrid.engine.formats.writers.spectrum_links import stem_and_suffix
from percogrid.engine.naming.files import decoded, path_parts
from percogrid.engine.study.samples import KnownRun, runs_meant
from percogrid.engine.study.wording import some_of
from percogrid.engine.summary import RunRecord, SearchSettings
from percogrid.nodes.store.reader import ResultReader
from percogrid.writing.destinations import check_destinations, destination
from percogrid.writing.identifications import Sources, export_database
from percogrid.writing.reporting import log_findings
from percogrid.writing.sample_rows import given_rows
from percogrid.writing.sdrf_design import Row, design_rows
from percogrid.writing.species import species_by_protein, species_in_fasta

_PEPTIDE_COLUMNS = ["run", "peptide", "proforma", "charge", "precursor_mass", "calculated_mass", "score"]
_PEPTIDES_EXAMINED = 30_000  # the best; they show a modification that one in a thousand has
_MOST_FOUND = 20  # modifications that the input does not list; an open search has thousands
_SAME_PRECURSOR = 3.5  # Da, with isotope errors
_LABELLED_SHARE = 0.2  # of the peptides; fewer have acetyl or dimethyl by nature
_LABEL_MASSES = {round(mass, 2) for label in LABELS for mass in label.shifts if mass}
_REQUIRED = (*sdrf.NEVER_UNAVAILABLE, sdrf.ORGANISM_PART)


def export_sdrf(result: ResultReader, path: Path, *, q: float, sources: Sources, overwrite: bool) -> None:
    """Write a row for each sample in each run. What the sample table says stands, and the result fills its gaps."""
    if not result.runs:
        raise InputError.at(result.path, "has no runs, which SDRF describes; export the result of `percogrid run`")
    table = result.summary["samples"]["path"] if "samples" in result.summary else None
    check_destinations([path], [*sources.paths, *([Path(table)] if table else [])], overwrite)
    findings: list[Finding] = []
    rows, made_up = design_rows(given_rows(result.summary, findings))

    by_protein = species_by_protein(result, export_database(result, sources.fasta))
    species = [found.name for found in species_in_fasta(result, by_protein)]
    searches = _described_searches(result, q)
    files = _data_files(result, rows, sources.spectra)
    rows_in_run = Counter(row.run for row in rows)
    for row in rows:
        of_run = [searches[search] for search in _searches_of(result.runs[row.run])]
        row.fill(sdrf.ORGANISM, *species)
        is_one_sample = rows_in_run[row.run] == 1 and row.given.cell(["channel"]) != sdrf.UNKNOWN
        if is_one_sample and _is_label_free(result, of_run):
            row.fill(sdrf.LABEL, sdrf.LABEL_FREE)
        _fill_settings(row, of_run)
        row.put(sdrf.DATA_FILE, files[row.run])

    with destination(path) as handle:
        handle.writelines(sdrf.sdrf_lines([row.cells for row in rows], result.verdict))
    log_findings([*findings, *_what_to_fill(rows, made_up)])


@dataclass
class _Described:
    """A search, by its settings and its peptides."""

    settings: SearchSettings
    modifications: list[Declared] = field(default_factory=list)
    has_label: bool | None = None  # None if the peptides may have one that nothing shows


def _searches_of(run: RunRecord) -> list[Search]:
    return [search_of(run, name) for name in run.get("searches") or [""]]


def _described_searches(result: ResultReader, q: float) -> dict[Search, _Described]:
    best = [result.schema("peptides").empty_table().select(_PEPTIDE_COLUMNS)]
    best += [result.table("peptides", _PEPTIDE_COLUMNS, q)]
    if not len(best[-1]):  # a rejected peptide still shows what was searched
        best += map(pa.table, result.batches("peptides", _PEPTIDE_COLUMNS))
    rows = defaultdict(list)
    for row in pa.concat_tables(best).sort_by([("score", "descending")])[:_PEPTIDES_EXAMINED].to_pylist():
        for search in _searches_of(result.runs[row["run"]]):
            rows[search].append(row)

    described = {}
    for search in dict.fromkeys(search for run in result.runs.values() for search in _searches_of(run)):
        settings = settings_of(search, result.summary.get("search_settings", []))
        masses = MassColumns.of(rows[search])
        peptides = []
        weighed = 0
        for row in rows[search]:
            peptide = peptide_of(row, masses.calculated(row))
            mass = masses.calculated(row) or masses.measured(row)
            if peptide:
                peptides.append(peptide)
                weighed += bool(mass and peptide.mass and abs(mass - peptide.mass) < _SAME_PRECURSOR)
        labelled = sum(any(_is_label(mod) for _, mod in peptide.mods) for peptide in peptides)
        has_label = labelled > _LABELLED_SHARE * len(peptides)
        is_shown = has_label or 2 * weighed > len(peptides) or "modifications" in settings
        described[search] = _Described(settings, _modifications(settings, peptides), has_label if is_shown else None)
    return described


def _is_label(mod: Modification) -> bool:
    return round(mod.mass or 0, 2) in _LABEL_MASSES and mod.site in ("N-term", "K", "R")


def _modifications(settings: SearchSettings, peptides: Sequence[Peptide]) -> list[Declared]:
    """The modifications that the input lists, and the commonest others that have a place."""
    stated = set(stated_modifications(settings))
    counts = Counter(mod for peptide in peptides for _, mod in peptide.mods)
    declared = declared_modifications(settings, peptides)
    others = [known for known in declared if known not in stated and known.mod.site]
    others.sort(key=lambda known: -counts[known.mod])
    return [known for known in declared if known in stated] + others[:_MOST_FOUND]


def _is_label_free(result: ResultReader, searches: Sequence[_Described]) -> bool:
    labels = {search.has_label for search in searches}
    is_quantified_so = "quantification" in result.summary and result.summary["quantification"]["method"] == "label-free"
    return True not in labels and (False in labels or is_quantified_so)


def _fill_settings(row: Row, searches: Sequence[_Described]) -> None:
    """Add a run's enzymes, modifications and tolerances. Searches that differ in a tolerance have none."""
    settings = [search.settings for search in searches]
    enzymes = (sdrf.enzyme_value(name) for stated in settings for name in stated.get("enzymes", ()))
    row.fill(sdrf.ENZYME, *dict.fromkeys(enzymes))
    mods = (sdrf.modification_value(declared) for search in searches for declared in search.modifications)
    row.fill(sdrf.MODIFICATIONS, *dict.fromkeys(mods))
    tolerances = {
        sdrf.PRECURSOR_TOLERANCE: [
            stated["precursor_tolerance"] for stated in settings if "precursor_tolerance" in stated
        ],
        sdrf.FRAGMENT_TOLERANCE: [
            stated["fragment_tolerance"] for stated in settings if "fragment_tolerance" in stated
        ],
    }
    for column, of_searches in tolerances.items():
        values = set(map(sdrf.tolerance_value, of_searches))
        row.fill(column, values.pop() if len(values) == 1 else "")


def _data_files(result: ResultReader, rows: Sequence[Row], spectra: Path | None) -> dict[str, str]:
    """Each run's file: as the sample table has it, or else its spectrum file. The name must lead back to the run."""
    folder = SpectrumFolder(filter(Path.is_file, spectra.iterdir())) if spectra and spectra.is_dir() else None
    given = {row.run: row.file for row in rows}
    choices = {}
    for name, run in result.runs.items():
        found = folder.file_of(run["spectrum_file"] or name, name) if folder else spectra
        others = (found, decoded(run["spectrum_file"] or ""), result.spectrum_file(name))
        files = [given[name], *(_unpacked(path_parts(str(file))[-1]) for file in others if file)]
        choices[name] = [SampleRow(0, file, ()) for file in (*filter(_has_ending, files), given[name]) if file]
    meant = runs_meant((row for of_run in choices.values() for row in of_run), KnownRun.all_of(result.summary))
    return {
        name: next((row.run for row in of_run if meant[row] == [number]), name)
        for number, (name, of_run) in enumerate(choices.items())
    }


def _unpacked(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(COMPRESSED_SUFFIXES) else name


def _has_ending(file: str) -> bool:
    return bool(stem_and_suffix(file.removesuffix(".zip"))[1])


def _what_to_fill(rows: Sequence[Row], made_up: Sequence[str]) -> Iterator[Finding]:
    lacking = [column for column in sdrf.COLUMNS if column in _REQUIRED and not all(row.get(column) for row in rows)]
    if lacking:
        message = f"SDRF requires columns that the result cannot fill in every row: {', '.join(lacking)}."
        advice = f"Replace `{sdrf.UNKNOWN}` and `{sdrf.NOT_AVAILABLE}` there, or add the columns to --samples."
        yield warning("unfit-for-archive", message, advice)
    nameless = list(dict.fromkeys(row.run for row in rows if not _has_ending(row.get(sdrf.DATA_FILE))))
    if nameless:
        message = f"Nothing names the data file of {some_of(nameless)}, so {sdrf.DATA_FILE} has the run's name."
        yield warning("unfit-for-archive", message, "Fill in the raw file's name, with its ending.")
    if made_up:
        message = f"The samples do not give {', '.join(made_up)}, so these are counted from 1."
        yield note("unfit-for-archive", message, "See that the numbers fit your study.")
