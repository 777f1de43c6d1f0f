"""What the pages of one protein, one match and a comparison show, gathered from a dataset's tables."""

from __future__ import annotations

import re
from collections.abc import Container
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from percogrid.engine.chemistry.labels import with_fixed_mods
from percogrid.engine.chemistry.masses import UNPLACED, neutral_mass
from percogrid.engine.errors import PercogridError, UsageError
from percogrid.engine.formats.searches.mascot.query import read_query
from percogrid.engine.formats.spectra.files import Spectrum
from percogrid.engine.formats.spectra.precursors import Sought
from percogrid.engine.formats.spectra.single import find_spectrum
from percogrid.engine.naming.peptides import parse
from percogrid.engine.plots.coverage import cover
from percogrid.engine.plots.runs import chart_by_run, run_data, shown_runs
from percogrid.engine.plots.spectrum import annotate
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.scheduler.service.web.tables.browse import Query
from percogrid.scheduler.service.web.tables.conditions import column
from percogrid.scheduler.service.web.tables.datasets import Level, Row, ServedDataset

_ROWS_COMPARED = 10
_HIGHEST_CHARGE = 6
_MASCOT_QUERY = re.compile(r"query:(\d+);rank:\d+")


def sequence_view(dataset: ServedDataset, accession: str, q: float, sites: Container[int] = ()) -> dict[str, Any]:
    """A protein's entry in the FASTA, if that was kept, and its peptides within the q-value on it."""
    entry = dataset.result.sequence(accession)
    if entry is None:
        return {}
    peptides = dataset.browser("peptides", Query(q=q, protein=accession)).distinct(column("sequence"))
    return {"entry": entry, "coverage": cover(entry["sequence"], peptides.to_pylist(), sites)}


def counts_view(dataset: ServedDataset, group: Row | None) -> dict[str, Any]:
    """An accepted group's counts in each run, and their charts."""
    if not (group and dataset.has("protein_runs")):
        return {}
    counts = dataset.result.counts_by_run(group["group"])
    charts = []
    if counts and len(dataset.runs) > 1:
        for noun, name in (("PSMs", "n_psms"), ("Peptides", "n_peptides")):
            values = [counts[run][name] if run in counts else 0 for run in dataset.runs]
            charts.append(chart_by_run(f"{noun} by run", "At q ≤ 0.01", "bars", {noun: values}))
    # The link is relative, since the chart knows of no prefix.
    runs = shown_runs(dataset.summary, quality=None, flags={}, page=f"../{quote(dataset.name, safe='')}")
    return {"by_run": counts, "charts": charts, "run_data": run_data(runs, with_charts=False)}


def spectrum_view(dataset: ServedDataset, match: Row) -> dict[str, Any]:
    """The match's annotated spectrum, or `lacking`, which says why there is none."""
    try:
        spectrum, tolerance, file = _spectrum(dataset, match)
    except PercogridError as error:
        return {"lacking": str(error)}
    sequence, mods = parse(match["proforma"])
    mods = with_fixed_mods(sequence, mods, match["calculated_mass"] or np.nan)
    implied_charge = 2
    if spectrum.precursor_mz > 0:
        implied_charge = round(neutral_mass(sequence, mods) / spectrum.precursor_mz)
    charge = min(match["charge"] or implied_charge, _HIGHEST_CHARGE)
    return {
        "spectrum": spectrum,
        "annotated": annotate(spectrum, sequence, mods, charge, tolerance),
        "sequence": sequence,
        "modified": {min(max(site, 1), len(sequence)) for site, shift in mods.items() if shift and site != UNPLACED},
        "file": file,
        "tolerance": tolerance,
    }


class _Found(NamedTuple):
    spectrum: Spectrum
    tolerance: str  # of the fragments
    file_name: str


def _spectrum(dataset: ServedDataset, match: Row) -> _Found:
    """Read a match's spectrum from the run's spectrum file, or else from its Mascot file, which holds the peaks."""
    run = dataset.runs[match["run"]]
    query = _MASCOT_QUERY.fullmatch(match["psm_id"])
    is_given = dataset.result.spectrum_file(match["run"]) is not None
    if is_given:
        source = run["inputs"][-1]
    else:
        search = run.get("searches", {}).get(match.get("search", ""), run)
        if not (query and search["format"].startswith("Mascot")):
            raise UsageError(
                "No spectra were given for this run. Submit it with its mzML, MGF or MS2 file to see them."
            )
        source = search["inputs"][-1 if match["is_decoy"] else 0]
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
            tolerance = str(run["fragment_tolerance"])
    if spectrum is None:
        raise UsageError(f"{path.name} has no peaks for this scan and precursor.")
    return _Found(spectrum, tolerance, path.name)


def comparison(ours: ServedDataset, theirs: ServedDataset, q: float) -> dict[Level, dict[str, Any]]:
    """Compare two datasets at each level that both have: the threshold, and what each side shares and has alone.

    A list that is too short to show 1% is empty there. Both sides are then compared at 5%.
    """
    levels: list[Level] = ["proteins", "peptides"]
    compared = {}
    for level in levels:
        if level not in ours.summary["counts"] or level not in theirs.summary["counts"]:
            continue
        counts = [ours.summary["counts"][level], theirs.summary["counts"][level]]
        is_loosened = q == ACCEPTED_Q and not all(accepted["0.01"] for accepted in counts)
        threshold = 0.05 if is_loosened else q
        compared[level] = {
            "q": threshold,
            "is_loosened": is_loosened,
            "is_too_short": threshold <= 0.05 and not all(accepted["0.05"] for accepted in counts),
            "sides": [_side(ours, theirs, level, threshold), _side(theirs, ours, level, threshold)],
        }
    return compared


def _side(dataset: ServedDataset, other: ServedDataset, level: Level, q: float) -> dict[str, Any]:
    alone = dataset.page(level, Query(q=q, absent_from=other.place), offset=0, limit=_ROWS_COMPARED)
    shared = dataset.browser(level, Query(q=q)).count() - alone["total"]
    return {"dataset": dataset, "other": other, "shared": shared, "alone": alone["total"], "rows": alone["rows"]}
