"""What the pages of one protein, one match and a comparison show, gathered from a dataset's tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow.compute as pc

from percogrid.engine.arrays import to_numpy
from percogrid.engine.chemistry.masses import neutral_mass, with_fixed_mods
from percogrid.engine.errors import PercogridError
from percogrid.engine.formats.spectra.precursors import Sought
from percogrid.engine.formats.spectra.single import find_spectrum
from percogrid.engine.naming.peptides import parse
from percogrid.engine.plots.coverage import cover
from percogrid.engine.plots.runs import run_data, shown_runs
from percogrid.engine.plots.spectrum import annotate
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.study.search_index import AccessionSet
from percogrid.nodes.store.files import read_parquet
from percogrid.nodes.store.results import SEQUENCES_FILE, rows_between
from percogrid.scheduler.service.web.browse import Query
from percogrid.scheduler.service.web.conditions import SearchIndex, spelled
from percogrid.scheduler.service.web.datasets import Level, Row, ServedDataset

_ROWS_COMPARED = 10


def sequence_view(dataset: ServedDataset, accession: str, q: float) -> dict[str, Any]:
    """A protein's entry in the FASTA, if that was kept, and its peptides within the q-value on it."""
    if not (path := dataset.folder / SEQUENCES_FILE).is_file():
        return {}
    entries = read_parquet(path)
    for entry in entries.filter(pc.equal(entries["accession"], accession)).to_pylist():
        return {"entry": entry, "coverage": cover(entry["sequence"], _sequences(dataset, accession, q))}
    return {}


def _sequences(dataset: ServedDataset, accession: str, q: float) -> set[str]:
    if q == ACCEPTED_Q and (index := SearchIndex.of(dataset.folder, "peptides")):
        wanted = AccessionSet(to_numpy(pc.is_in(index.accessions, dataset.accessions_with(accession))))
        return {
            own
            for part in index.parts()
            for own in part.sequences(np.flatnonzero(part.with_accessions(wanted)[: part.accepted[0]]))
        }
    pieces = dataset.browser("peptides", Query(q=q, protein=accession)).filtered(["sequence"])
    return {own for rows in pieces for own in spelled(rows, "sequence").drop_null().to_pylist()}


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
    runs = shown_runs(
        dataset.summary, None, {}, dataset.address
    )  # a shaded run without the group would look like a bar
    return {"by_run": counts, "charts": charts, "run_data": run_data(runs, with_charts=False)}


def spectrum_view(dataset: ServedDataset, match: Row) -> dict[str, Any]:
    """The match's annotated spectrum, or `lacking`, which says why there is none."""
    if not (path := dataset.spectrum_file(match["run"])):
        return {"lacking": "No spectra were given for this run. Submit it with its mzML, MGF or MS2 file to see them."}
    run = dataset.runs[match["run"]]
    measured, calculated = (match[name] or np.nan for name in ("precursor_mass", "calculated_mass"))
    sequence, mods = parse(match.get("proforma") or match["peptide"])
    mods = with_fixed_mods(sequence, mods, calculated)
    mass = next((mass for mass in (measured, calculated) if np.isfinite(mass)), None)
    try:
        dataset.check_readable(path)
        if not path.is_file() or path.stat().st_size != run["inputs"][-1]["bytes"]:
            return {"lacking": f"The spectrum file {path} was moved or changed since the job ran."}
        spectrum = find_spectrum(path, Sought(match.get("spectrum_id"), match["scan"], mass, match["charge"]))
    except PercogridError as error:
        return {"lacking": f"The spectrum cannot be shown: {error}."}
    if spectrum is None:
        return {"lacking": f"{path.name} has no spectrum with this scan and precursor."}
    implied = round(neutral_mass(sequence, mods) / spectrum.precursor_mz) if spectrum.precursor_mz > 0 else 2
    annotated = annotate(spectrum, sequence, mods, min(match["charge"] or implied, 6), run["fragment_tolerance"])
    modified = {min(max(site, 1), len(sequence)) for site, shift in mods.items() if shift}
    return {"spectrum": spectrum, "annotated": annotated, "sequence": sequence, "modified": modified, "file": path.name}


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
        total, alone = len(hashes), int(np.isin(hashes, other.accepted(level, q), invert=True).sum())
    else:
        total, alone = (sum(map(len, own.browser(level, one).filtered(["group"]))) for one in (Query(q=q), query))
    rows = own.page(level, query, 0, _ROWS_COMPARED)["rows"] if alone else []
    return {"dataset": own, "other": other, "shared": total - alone, "alone": alone, "rows": rows}
