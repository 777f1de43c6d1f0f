"""The tables by run. That of the peptides is written with them; that of the proteins has tasks of its own."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Hashes, Ints, contiguous, to_numpy
from percogrid.engine.study.by_run import (
    ACCEPTED_Q,
    GROUP_COUNTS,
    PeptideRunCounts,
    group_cells,
    is_in_sample,
    merged_cells,
)
from percogrid.engine.study.groups import GROUP_COLUMNS, ReportedGroups
from percogrid.engine.study.peptide_groups import LINK_COLUMNS
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.version import FORMAT_VERSION
from percogrid.nodes.store.files import (
    ROWS_FILE,
    load_arrays,
    read_arrow,
    read_json,
    read_parquet,
    save_arrays,
    write_arrow,
    write_counts,
    write_json,
)
from percogrid.nodes.store.ranges import KEY, KeyRange, spread, write_sorted
from percogrid.nodes.store.results import QUALITY_FILE
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.links import load_accepted, save_accepted, write_links

PEPTIDE_RUNS_FILE = "peptide-runs.part"
RUN_QUALITY_FILE = "quality.json"
CELLS_FILE = "cells.arrow"
_SEEN_FILE = "seen.arrow"
_SHARED_FILE = "shared.arrow"
_NAMES_FILE = "names.arrow"
_PRESENCE_FILE = "presence.arrow"


class Presence(TypedDict):
    """Counts of the runs in which some peptides or groups are found. Each list has a value for each run."""

    found: list[int]
    found_at_five_percent: NotRequired[list[int]]  # of peptides only
    alone: list[int]  # found in no other run
    in_runs: list[int]  # how many are found in 1, 2, 3… runs


def store_names(stage: Stage, names: Sequence[str]) -> None:
    """Store the runs' names once, so that thousands of them do not travel with every task."""
    stage.fill(lambda folder: write_arrow(pa.table({"name": names}), folder / _NAMES_FILE))


def load_names(stage: Stage) -> pa.Array:
    return contiguous(read_arrow(stage / _NAMES_FILE)["name"])


def write_peptide_runs(
    accepted: pa.Table, at_five_percent: Hashes, tallies: pa.Table, names: pa.Array, paired: float, folder: Path
) -> None:
    """Write the accepted peptides by run, in the peptides' order.

    `at_five_percent` are the keys of the peptides at q ≤ 0.05, which are only counted. `paired` is the share of the
    peptides on which each pair of runs is compared.
    """
    keys = to_numpy(accepted[KEY])
    tallied, runs, psms = map(to_numpy, tallies.columns)
    has_psms = psms > 0
    seen = PeptideRunCounts.of(keys, tallied[has_psms], runs[has_psms], psms[has_psms], len(names))
    loosely_seen = PeptideRunCounts.of(at_five_percent, tallied, runs, psms, len(names))
    texts = {"proforma": contiguous(accepted["proforma"]).take(seen.peptides), "run": names.take(seen.runs)}
    write_counts(pa.table({**texts, "n_psms": seen.psms}), folder / PEPTIDE_RUNS_FILE)
    if paired:
        shared = seen.shared(is_in_sample(keys, paired), len(names)).astype(np.int32)
        write_arrow(pa.table({"shared": shared.ravel()}), folder / _SHARED_FILE)
    if "proteins" in accepted.column_names:
        save_arrays(seen, folder / _SEEN_FILE)
        save_accepted(accepted, folder)
    _write_presence(seen.peptides, seen.runs, len(names), folder, loosely_seen.runs)


def count_cells(stage: Stage, gathered: Stage, proteins: Stage, genes: Stage | None, run_count: int) -> int:
    """Link one range of the peptides to their groups, and count what they add to each in each run. Returns its size."""

    def write(folder: Path) -> int:
        seen = load_arrays(PeptideRunCounts, gathered / _SEEN_FILE)
        peptides = load_accepted(gathered)
        table = read_parquet(proteins / ROWS_FILE, LINK_COLUMNS)
        write_links([peptides], table, genes, folder)
        groups = ReportedGroups.of(table, ACCEPTED_Q)
        cells = group_cells(seen, peptides["proteins"], groups, run_count)
        accepted = int(np.flatnonzero(groups.is_accepted).max(initial=0)) + 1
        keys = spread(to_numpy(cells["cell"]) // run_count, accepted)
        write_sorted(cells.append_column(KEY, [keys]), folder / CELLS_FILE)
        return int(cells.nbytes)

    return stage.build(write)


def write_protein_runs(stage: Stage, counted: KeyRange, proteins: Stage, named: Stage) -> None:
    """Write one range of the accepted groups by run, in the groups' order."""

    def write(folder: Path) -> None:
        cells = merged_cells(counted.read())
        names = load_names(named)
        owners, runs = np.divmod(to_numpy(cells["cell"]), len(names))
        texts = {"group": _groups(proteins).ids[owners], "run": names.take(runs)}
        write_counts(pa.table({**texts, **{name: cells[name] for name in GROUP_COUNTS}}), folder / ROWS_FILE)
        _write_presence(owners, runs, len(names), folder)

    stage.fill(write)


def write_quality(stage: Stage, runs: Sequence[Stage], gathered: Sequence[Stage], paired: float) -> None:
    """Gather what the charts of the runs show into one file."""

    def write(folder: Path) -> None:
        shared = np.zeros(len(runs) ** 2 if paired else 0, np.int64)
        for source in gathered if paired else ():
            shared += to_numpy(read_arrow(source / _SHARED_FILE)["shared"])
        quality: StudyQuality = {
            "format_version": FORMAT_VERSION,
            "runs": [read_json(run / RUN_QUALITY_FILE) for run in runs],
            "shared": shared.reshape(len(runs), -1).tolist() if paired else None,
            "sampled": paired,
        }
        write_json(quality, folder / QUALITY_FILE)

    stage.fill(write)


def _groups(proteins: Stage) -> ReportedGroups:
    table = read_parquet(proteins / ROWS_FILE, GROUP_COLUMNS)
    return ReportedGroups.of(table, ACCEPTED_Q)


def _write_presence(
    owners: Ints, runs: Ints, run_count: int, folder: Path, runs_at_five_percent: Ints | None = None
) -> None:
    in_runs = np.bincount(owners)
    columns = {
        "found": np.bincount(runs, minlength=run_count),
        "alone": np.bincount(runs[in_runs[owners] == 1], minlength=run_count),
        "in_runs": np.bincount(in_runs, minlength=run_count + 1)[1:],
    }
    if runs_at_five_percent is not None:
        columns["found_at_five_percent"] = np.bincount(runs_at_five_percent, minlength=run_count)
    write_arrow(pa.table(columns), folder / _PRESENCE_FILE)


def add_presence(stage: Stage, sources: Sequence[Stage]) -> Presence:
    """Add up the presence of all ranges of the peptides, or of the groups."""

    def write(_: Path) -> Presence:
        totals: dict[str, Ints] = {}
        for source in sources:
            counts = read_arrow(source / _PRESENCE_FILE)
            totals = {name: totals.get(name, 0) + to_numpy(counts[name]) for name in counts.column_names}
        return cast(Presence, {name: values.tolist() for name, values in totals.items()})

    return stage.build(write)
