"""What the pages of one protein, one match and a comparison show, gathered from a dataset's tables."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow.compute as pc

from percogrid.engine.arrays import to_numpy
from percogrid.engine.chemistry.labels import with_fixed_mods
from percogrid.engine.chemistry.masses import UNPLACED, neutral_mass
from percogrid.engine.errors import PercogridError, UsageError
from percogrid.engine.formats.searches.mascot.query import read_query
from percogrid.engine.formats.spectra.files import Spectrum
from percogrid.engine.formats.spectra.precursors import Sought
from percogrid.engine.formats.spectra.single import find_spectrum
from percogrid.engine.naming.peptides import parse
from percogrid.engine.plots.coverage import cover
from percogrid.engine.plots.runs import run_data, shown_runs
from percogrid.engine.plots.spectrum import annotate
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.study.search_index import AccessionSet
from percogrid.nodes.store.results import SEQUENCES_FILE, rows_between
from percogrid.nodes.store.table_file import TableFile
from percogrid.scheduler.service.web.tables.browse import Query
from percogrid.scheduler.service.web.tables.conditions import SearchIndex, is_among
from percogrid.scheduler.service.web.tables.datasets import Level, Row, ServedDataset

_ROWS_COMPARED, _HIGHEST_CHARGE = 10, 6
_MASCOT_QUERY = re.compile(r"query:(\d+);rank:\d+")


def sequence_view(dataset: ServedDataset, accession: str, q: float) -> dict[str, Any]:
    """A protein's entry in the FASTA, if that was kept, and its peptides within the q-value on it."""
    if not (path := dataset.folder / SEQUENCES_FILE).is_file():
        return {}
    entries = TableFile(path).read()
    for entry in entries.filter(pc.equal(entries["accession"], accession)).to_pylist():
        return {"entry": entry, "coverage": cover(entry["sequence"], _sequences(dataset, accession, q))}
    return {}


def _sequences(dataset: ServedDataset, accession: str, q: float) -> set[str]:
    if q == ACCEPTED_Q and (index := SearchIndex.of(dataset.folder, "peptides")):
        wanted = AccessionSet(
            index.accessions, to_numpy(pc.is_in(index.accessions, dataset.accessions_with(accession)))
        )
        return {
            own
            for part in index.parts()
            for own in part.sequences(np.flatnonzero(part.with_accessions(wanted)[: part.accepted[0]]))
        }
    pieces = dataset.browser("peptides", Query(q=q, protein=accession)).filtered(["sequence"])
    return {own for rows in pieces for own in rows["sequence"].drop_null().to_pylist()}


def counts_view(dataset: ServedDataset, group: Row | None) -> dict[str, Any]:
    """An accepted group's counts in each run, and their charts."""
    if not (group and dataset.has("protein_runs")):
        return {}
    rows = rows_between(dataset.files("protein_runs"), group["group"], group["group"]).to_pylist()
    counts = {row["run"]: row for row in rows}
    charts = [
        {
            **{"kind": "byRun", "title": f"{noun} by run", "x": "Run", "y": "At q ≤ 0.01", "style": "bars"},
            "series": [{"name": noun, "values": [counts.get(run, {}).get(column, 0) for run in dataset.runs]}],
        }
        for noun, column in (("PSMs", "n_psms"), ("Peptides", "n_peptides"))
        if counts and len(dataset.runs) > 1
    ]
    # No run is shaded, as it would look like a bar. The link is relative, since the chart knows of no prefix.
    runs = shown_runs(dataset.summary, None, {}, f"../{quote(dataset.name, safe='')}")
    return {"by_run": counts, "charts": charts, "run_data": run_data(runs, with_charts=False)}


def spectrum_view(dataset: ServedDataset, match: Row) -> dict[str, Any]:
    """The match's annotated spectrum, or `lacking`, which says why there is none."""
    try:
        spectrum, tolerance, file = _spectrum(dataset, match)
    except PercogridError as error:
        return {"lacking": str(error)}
    sequence, mods = parse(match["proforma"])
    mods = with_fixed_mods(sequence, mods, match["calculated_mass"] or np.nan)
    implied = round(neutral_mass(sequence, mods) / spectrum.precursor_mz) if spectrum.precursor_mz > 0 else 2
    return {
        "spectrum": spectrum,
        "annotated": annotate(spectrum, sequence, mods, min(match["charge"] or implied, _HIGHEST_CHARGE), tolerance),
        "sequence": sequence,
        "modified": {min(max(site, 1), len(sequence)) for site, shift in mods.items() if shift and site != UNPLACED},
        "file": file,
        "tolerance": tolerance,
    }


def _spectrum(dataset: ServedDataset, match: Row) -> tuple[Spectrum, str, str]:
    """With the fragment tolerance and the file's name. A Mascot file holds its own peaks."""
    run, query = dataset.runs[match["run"]], _MASCOT_QUERY.fullmatch(match["psm_id"])
    is_given = bool(dataset.spectrum_file(match["run"]))
    run = run if is_given else run.get("searches", {}).get(match.get("search"), run)
    if not (is_given or (query and run["format"].startswith("Mascot"))):
        raise UsageError("No spectra were given for this run. Submit it with its mzML, MGF or MS2 file to see them.")
    source = run["inputs"][-1 if is_given or match["is_decoy"] else 0]
    dataset.check_readable(path := Path(source["path"]))
    if not path.is_file() or path.stat().st_size != source["bytes"]:
        raise UsageError(f"The file {path} was moved or changed since the job ran.")
    if query and not is_given:
        spectrum, tolerance = read_query(path, int(query[1]))
    else:
        masses = (match[name] for name in ("precursor_mass", "calculated_mass"))
        mass = next((mass for mass in masses if mass and np.isfinite(mass)), None)
        sought = Sought(match["spectrum_id"], match["scan"], mass, match["charge"])
        spectrum, tolerance = find_spectrum(path, sought), run["fragment_tolerance"]
    if spectrum is None:
        raise UsageError(f"{path.name} has no peaks for this scan and precursor.")
    return spectrum, tolerance, path.name


def comparison(ours: ServedDataset, theirs: ServedDataset, q: float) -> dict[Level, list[dict[str, Any]]]:
    """For each level that both have, and each side: how many rows it shares, how many it has alone, and the best."""
    levels: list[Level] = ["proteins", "peptides"]
    return {
        level: [_side(ours, theirs, level, q), _side(theirs, ours, level, q)]
        for level in levels
        if level in ours.summary["counts"] and level in theirs.summary["counts"]
    }


def _side(own: ServedDataset, other: ServedDataset, level: Level, q: float) -> dict[str, Any]:
    query = Query(q=q, absent_from=other.place)
    if level == "peptides":
        hashes = own.accepted(level, q)
        total, alone = len(hashes), int((~is_among(hashes, other.accepted(level, q))).sum())
    else:
        total, alone = (sum(map(len, own.browser(level, one).filtered(["group"]))) for one in (Query(q=q), query))
    rows = own.page(level, query, 0, _ROWS_COMPARED)["rows"] if alone else []
    return {"dataset": own, "other": other, "shared": total - alone, "alone": alone, "rows": rows}
