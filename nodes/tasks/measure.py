"""Give each run's accepted PSMs their intensities. Only a job that quantifies visits its runs this once more."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Floats, Ints, contiguous, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.keys import sequence_keys
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.protein_lists import protein_keys
from percogrid.engine.quantification import matching
from percogrid.engine.quantification.design import RunGroup
from percogrid.engine.quantification.ion_keys import UNKNOWN, AcceptedPeptides
from percogrid.engine.quantification.items import ItemLinks, measuring_peptides
from percogrid.engine.quantification.label_free import peptides_and_charges
from percogrid.engine.quantification.matching import RunIons
from percogrid.engine.study.acceptance import GROUP_Q_COLUMN, passes
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.summary import Ledger
from percogrid.nodes.store.files import (
    ROWS_FILE,
    load_arrays,
    read_arrow,
    read_parquet,
    save_arrays,
    write_arrow,
    write_measurements,
)
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.intensities import RunRows, check_repeats

PEPTIDES_FILE = "peptides.arrow"
_KEYS_FILE = "keys.arrow"
_IONS_FILE = "ions.arrow"
_VERDICT_COLUMNS = ["q_value", GROUP_Q_COLUMN, "is_decoy"]
_OF_SPECTRA = ["scan", "spectrum_id", "sequence", "precursor_mass", "calculated_mass"]
# A channel without a sample, as a share of the median channel. A label's impurities leak up to a tenth into another.
_HOLDS_A_SAMPLE = 0.15
_WORTH_A_WARNING = 0.02


class LevelLinks(NamedTuple):
    """A table like `peptide_groups`, which links peptides to the items of a level."""

    files: Sequence[Path]
    key: str  # the column that numbers the items


def links_file(level: str) -> str:
    return f"{level}-links.arrow"


def items_file(level: str) -> str:
    return f"{level}-items.arrow"


def _accepted(files: Sequence[Path], columns: Sequence[str]) -> pa.Table:
    tables = (read_parquet(path, [*columns, *_VERDICT_COLUMNS]) for path in files)
    return pa.concat_tables(table.select(columns).filter(passes(table, ACCEPTED_Q)) for table in tables)


def index_peptides(stage: Stage, peptide_files: Sequence[Path], levels: Mapping[str, LevelLinks]) -> dict[str, int]:
    """Number the accepted peptides from the best, and note what each measures. Returns the items of each level."""

    def write(folder: Path) -> dict[str, int]:
        pieces = []
        for path in peptide_files:
            rows = _accepted([path], ["proforma", "score", "proteins"])
            traits = {
                "is_contaminant": is_contaminant(rows["proteins"]),
                "protein_key": protein_keys(rows["proteins"])[1],
            }
            pieces.append(pa.table({"proforma": rows["proforma"], "score": rows["score"], **traits}))
        peptides = pa.concat_tables(pieces)
        peptides = peptides.take(np.lexsort((hash_text(peptides["proforma"]), -to_numpy(peptides["score"]))))
        accepted = AcceptedPeptides.of(contiguous(peptides["proforma"]))
        write_arrow(peptides, folder / PEPTIDES_FILE)
        save_arrays(accepted, folder / _KEYS_FILE)

        numbers = np.arange(len(peptides))
        itself = ItemLinks.of(
            numbers, numbers, is_exclusive=np.ones(len(numbers), np.bool_), peptide_count=len(numbers)
        )
        measured = {"peptides": (itself, peptides.select(["proforma"]))}
        for level, (files, key) in levels.items():
            measured[level] = measuring_peptides(pa.concat_tables(map(read_parquet, files)), key, accepted)
        for level, (links, items) in measured.items():
            save_arrays(links, folder / links_file(level))
            write_arrow(items, folder / items_file(level))
        return {level: len(items) for level, (_, items) in measured.items()}

    return stage.build(write)


@dataclass(frozen=True, kw_only=True)
class RunToMeasure:
    """A run, and where its PSMs and its intensities are. It has a table or spectra, unless it is a blank."""

    name: str
    psm_files: Sequence[Path]
    group: RunGroup
    all_channels: Sequence[str]  # of the dataset, which are the columns of `ion_intensities`
    table: RunRows | None = None
    purity: RunRows | None = None
    spectra: Path | None = None
    is_counted: bool = True  # unless its table has the sum of several runs, which the first of them stands for


class MeasuredRun(TypedDict):
    psms: Ledger
    rows: Ledger | None
    without_psm: int
    has_purity: bool
    ms_level: int | None  # of the reporter ions, if they are read from spectra
    unlisted_channels: list[str]  # they have a little signal, and no sample
    ions: int


@dataclass(frozen=True)
class StoredIons:
    ions: Ints
    intensities: Floats

    @classmethod
    def load(cls, run: Stage) -> StoredIons:
        return load_arrays(cls, run / _IONS_FILE, copy=True)


def measure_run(stage: Stage, run: RunToMeasure, index: Stage) -> MeasuredRun:
    """Store the intensities of a run's accepted ions, for the abundances and as its part of `ion_intensities`."""

    def write(folder: Path) -> MeasuredRun:
        accepted = load_arrays(AcceptedPeptides, index / _KEYS_FILE)
        peptides = read_arrow(index / PEPTIDES_FILE)
        is_by_ion = run.table and run.table.file.kind == "ions"
        psms = _accepted(run.psm_files, ["proforma", "charge", *([] if is_by_ion else _OF_SPECTRA)]).combine_chunks()
        numbers = accepted.numbers_of(psms["proforma"])
        psms = psms.append_column("peptide", [numbers])
        psms = psms.append_column("protein_key", [np.append(to_numpy(peptides["protein_key"]), np.uint64(0))[numbers]])

        if run.table:
            found = _from_table(run, run.table, psms, accepted)
        elif run.spectra:
            found = _from_spectra(run, run.spectra, psms, folder)
        else:
            found = _Found(matching.without_intensities(psms))
        ions = found.ions
        counted = slice(None if run.is_counted else 0)
        stored = StoredIons(ions.ions[counted], ions.intensities[counted])
        save_arrays(stored, folder / _IONS_FILE)
        write_measurements(_ion_rows(run, stored, peptides["proforma"]), folder / ROWS_FILE)
        return {
            "psms": ions.psms,
            "rows": _with_dropped(ions.rows, run.table.dropped) if ions.rows and run.table and run.is_counted else None,
            "without_psm": ions.without_psm if run.is_counted else 0,
            "has_purity": found.has_purity,
            "ms_level": found.ms_level,
            "unlisted_channels": list(found.unlisted_channels),
            "ions": len(stored.ions),
        }

    return stage.build(write)


class _Found(NamedTuple):
    ions: RunIons
    has_purity: bool = False
    ms_level: int | None = None
    unlisted_channels: Sequence[str] = ()


def _with_dropped(rows: Ledger, by_reader: Mapping[str, int]) -> Ledger:
    return {
        "read": rows["read"] + sum(by_reader.values()),
        "kept": rows["kept"],
        "dropped": {**by_reader, **rows["dropped"]},
    }


def _ion_rows(run: RunToMeasure, stored: StoredIons, proforma: pa.ChunkedArray) -> pa.Table:
    peptides, charges = peptides_and_charges(stored.ions)
    columns = {
        "run": pa.repeat(run.name, len(peptides)),
        "proforma": proforma.take(peptides),
        "charge": pa.array(charges.astype(np.int16), mask=charges == 0),
    }
    measured = dict(zip(run.group.channels or ["intensity"], stored.intensities.T, strict=True))
    for name in run.all_channels or ["intensity"]:
        values = measured.get(name, np.zeros(len(peptides)))
        columns[name] = pa.array(values, mask=values == 0)
    return pa.table(columns)


def _from_table(run: RunToMeasure, source: RunRows, psms: pa.Table, accepted: AcceptedPeptides) -> _Found:
    table = source.read()
    try:
        if source.file.kind == "ions":
            return _Found(matching.match_ions(psms, table, accepted))
        if source.file.kind == "precursors":
            return _Found(matching.match_precursors(psms, table))
        check_repeats(table, source.channels)
        places = matching.rows_by_spectrum(psms, table)
        intensities = matching.values_at(table, source.channels, places)
        purity, precursors = matching.values_at(table, ["purity", "precursor_mz"], places).T
        matching.check_scans(psms, table, places, intensities, precursors)
        names = run.group.named_channels(source.channels)
        of_samples, unlisted = _of_samples(run.group, [names[channel] for channel in source.channels], intensities)
    except InputError as error:
        raise InputError.at(source.file.path, f"for the run {run.name}, it {error}") from None
    if run.purity:
        purity = _purity_from(run.purity, run.name, psms, intensities)
    if "sequence" in table.column_names:
        purity = np.where(_is_isolated_peptide(psms, table), purity, 0)
    ions = matching.match_reporters(psms, spectra=places, intensities=of_samples, purity=purity, table=table)
    return _Found(ions, has_purity=bool(np.isfinite(purity).any()), unlisted_channels=unlisted)


def _is_isolated_peptide(psms: pa.Table, table: pa.Table) -> Flags:
    """Which PSMs have the sequence of their row of reporters. A spectrum's second peptide gave only a part of them."""
    of_psms, of_rows = (
        combine(to_numpy(rows["scan"].fill_null(0)), sequence_keys(rows["sequence"])) for rows in (psms, table)
    )
    return np.isin(of_psms, of_rows)


def _purity_from(source: RunRows, run: str, psms: pa.Table, intensities: Floats) -> Floats:
    table = source.read()
    places = matching.rows_by_spectrum(psms, table)
    purity, precursors = matching.values_at(table, ["purity", "precursor_mz"], places).T
    try:
        matching.check_scans(psms, table, places, intensities, precursors)
    except InputError as error:
        raise InputError.at(source.file.path, f"for the run {run}, it {error}") from None
    return np.asarray(purity)


def _from_spectra(run: RunToMeasure, path: Path, psms: pa.Table, folder: Path) -> _Found:
    from percogrid.engine.quantification.reporter_ions import read_reporters

    with TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
        reporters = read_reporters(path, psms, run.group.listed_channels, Path(scratch))
    try:
        of_samples, unlisted = _of_samples(run.group, reporters.channels, reporters.intensities)
    except InputError as error:
        raise InputError.at(path, f"for the run {run.name}, it {error}") from None
    spectra = np.where(reporters.has_scan, reporters.spectra, UNKNOWN)
    ions = matching.match_reporters(psms, spectra=spectra, intensities=of_samples, purity=reporters.purity)
    return _Found(ions, bool(np.isfinite(reporters.purity).any()), reporters.ms_level, unlisted)


def _of_samples(plex: RunGroup, channels: Sequence[str], intensities: Floats) -> tuple[Floats, list[str]]:
    """The intensities of the channels that hold samples, and the unlisted ones that have a little signal.

    Raises InputError for a sample without a channel, and for an unlisted channel with the signal of a sample.
    """
    lacking = [channel for channel in plex.channels if channel not in channels]
    if lacking:
        sample = plex.channels[lacking[0]]
        raise InputError(
            f"has no channel {lacking[0]}, which holds the sample {sample!r}; it has {', '.join(channels)}"
        )
    # Each spectrum counts alike, or one stray peak beside a reporter could pass for a sample.
    values = np.nan_to_num(intensities)
    totals = (values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    of_samples = [list(channels).index(channel) for channel in plex.channels]
    usual = np.median(totals[of_samples])
    unlisted = {
        channel: total for channel, total in zip(channels, totals, strict=True) if channel not in plex.listed_channels
    }
    for channel, total in unlisted.items():
        if total > _HOLDS_A_SAMPLE * usual:
            twins = [other for other in plex.channels if other[:3] == channel[:3] and len(other) == 4]
            advice = f"Is {twins[0]} meant to be {channel}? If not, add" if twins else "Add"
            raise InputError(
                f"has the signal of a sample in the channel {channel}, to which the sample table gives none. {advice} "
                "a row for that channel, with the sample `empty` if it is to be left out"
            )
    return values[:, of_samples], [channel for channel, total in unlisted.items() if total > _WORTH_A_WARNING * usual]
