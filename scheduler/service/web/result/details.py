"""What the pages of one protein, one match and a comparison show, gathered from a dataset's tables."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow.compute as pc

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
from percogrid.nodes.store.results import SEQUENCES_FILE, rows_between
from percogrid.nodes.store.table_file import TableFile
from percogrid.scheduler.service.web.tables.browse import Query
from percogrid.scheduler.service.web.tables.conditions import column
from percogrid.scheduler.service.web.tables.datasets import Level, Row, ServedDataset

_ROWS_COMPARED = 10
_HIGHEST_CHARGE = 6
_MASCOT_QUERY = re.compile(r"query:(\d+);rank:\d+")


def sequence_view(dataset: ServedDataset, accession: str, q: float) -> dict[str, Any]:
    """A protein's entry in the FASTA, if that was kept, and its peptides within the q-value on it."""
    path = dataset.folder / SEQUENCES_FILE
    if not path.is_file():
        return {}
    entries = TableFile(path).read()
    for entry in entries.filter(pc.equal(entries["accession"], accession)).to_pylist():
        return {"entry": entry, "coverage": cover(entry["sequence"], _sequences(dataset, accession, q))}
    return {}


def _sequences(dataset: ServedDataset, accession: str, q: float) -> set[str]:
    return set(dataset.browser("peptides", Query(q=q, protein=accession)).distinct(column("sequence")).to_pylist())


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
    # The link is relative, since the chart knows of no prefix.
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
    run = dataset.runs[match["run"]]
    query = _MASCOT_QUERY.fullmatch(match["psm_id"])
    is_given = bool(dataset.spectrum_file(match["run"]))
    run = run if is_given else run.get("searches", {}).get(match.get("search"), run)
    if not (is_given or (query and run["format"].startswith("Mascot"))):
        raise UsageError("No spectra were given for this run. Submit it with its mzML, MGF or MS2 file to see them.")
    source = run["inputs"][-1 if is_given or match["is_decoy"] else 0]
    path = Path(source["path"])
    dataset.check_readable(path)
    if not path.is_file() or path.stat().st_size != source["bytes"]:
        raise UsageError(f"The file {path} was moved or changed since the job ran.")
    with dataset.confinement([path]).enforced():
        if query and not is_given:
            spectrum, tolerance = read_query(path, int(query[1]))
        else:
            masses = (match[name] for name in ("precursor_mass", "calculated_mass"))
            mass = next((mass for mass in masses if mass and np.isfinite(mass)), None)
            spectrum = find_spectrum(path, Sought(match["spectrum_id"], match["scan"], mass, match["charge"]))
            tolerance = run["fragment_tolerance"]
    if spectrum is None:
        raise UsageError(f"{path.name} has no peaks for this scan and precursor.")
    return spectrum, tolerance, path.name


def comparison(ours: ServedDataset, theirs: ServedDataset, q: float) -> dict[Level, dict[str, Any]]:
    """For each level that both have: the threshold, and what each side shares and has alone.

    A list that is too short to show 1% is empty there. Both sides are then compared at 5%.
    """
    levels: list[Level] = ["proteins", "peptides"]
    compared = {}
    for level in levels:
        counts = [dataset.summary["counts"].get(level) for dataset in (ours, theirs)]
        if all(counts):
            is_loosened = q == ACCEPTED_Q and not all(accepted["0.01"] for accepted in counts)
            at = 0.05 if is_loosened else q
            compared[level] = {
                "q": at,
                "is_loosened": is_loosened,
                "is_too_short": at <= 0.05 and not all(accepted["0.05"] for accepted in counts),
                "sides": [_side(ours, theirs, level, at), _side(theirs, ours, level, at)],
            }
    return compared


def _side(dataset: ServedDataset, other: ServedDataset, level: Level, q: float) -> dict[str, Any]:
    alone = dataset.page(level, Query(q=q, absent_from=other.place), 0, _ROWS_COMPARED)
    shared = dataset.browser(level, Query(q=q)).count() - alone["total"]
    return {"dataset": dataset, "other": other, "shared": shared, "alone": alone["total"], "rows": alone["rows"]}
