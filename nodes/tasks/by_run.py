"""The tasks that write the tables by run: one for each share of the peptides, then one for each range of groups."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Hashes, Ints, contiguous, to_numpy
from percogrid.engine.study.by_run import ACCEPTED_Q, GROUP_COUNTS, Sightings, group_cells, is_in_sample, merged_cells
from percogrid.engine.study.groups import ReportedGroups
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.version import FORMAT_VERSION
from percogrid.nodes.store.files import read_arrow, read_parquet, write_arrow, write_counts
from percogrid.nodes.store.results import QUALITY_FILE, accepted_rows, rows_between
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.publish import load_quality, peptide_hashes, tally_file
from percogrid.nodes.tasks.score import ROWS_FILE

_CELLS_FILE, _SHARED_FILE = "cells.part", "shared.arrow"


@dataclass(frozen=True)
class Tallies:
    """What the surveys of all runs have counted."""

    names: list[str]
    surveys: list[Stage]
    parts: list[int]  # of each run

    def of(self, peptides: Hashes) -> Sightings:
        low, high = peptides.min(initial=2**64 - 1), peptides.max(initial=0)
        files = [(run, tally_file(part)) for run, count in enumerate(self.parts) for part in range(count)]
        pieces = [_between(self.surveys[run] / name, low, high) for run, name in files]
        runs = np.repeat(np.array([run for run, _ in files], np.int32), list(map(len, pieces)))
        keys, psms = map(to_numpy, pa.concat_tables(pieces).columns)
        return Sightings.of(peptides, keys, runs, psms, len(self.names))


class Presence(TypedDict):
    """Of some peptides or groups. Each list has a value for each run."""

    held: list[int]
    alone: list[int]  # held by no other run
    in_runs: list[int]  # how many are held by 1, 2, 3… runs
    cells: int  # rows that wait for `write_protein_runs`


def write_peptide_runs(
    stage: Stage, parts: Sequence[Stage], tallies: Tallies, proteins: Stage | None, sampled: float
) -> Presence:
    """The rows follow the peptides' own. What each pair of runs shares is counted on a share of them, if on any."""

    def write(folder: Path) -> Presence:
        count, columns = len(tallies.names), ["proforma", "proteins"] if proteins else ["proforma"]
        rows = pa.concat_tables(piece for part in parts for piece in accepted_rows(part / ROWS_FILE, columns))
        keys = peptide_hashes(rows["proforma"])
        seen = tallies.of(keys)
        names = {
            "proforma": contiguous(rows["proforma"]).take(seen.peptides),
            "run": pa.array(tallies.names).take(seen.runs),
        }
        write_counts(pa.table({**names, "n_psms": seen.psms.astype(np.int32)}), folder / ROWS_FILE)
        if sampled:
            shared = seen.shared(is_in_sample(keys, sampled), count).astype(np.int32)
            write_arrow(pa.table({"shared": shared.ravel()}), folder / _SHARED_FILE)
        if proteins is None:
            return _presence(seen.peptides, seen.runs, count)
        cells = group_cells(seen, rows["proteins"], _groups(proteins), count)
        write_counts(cells, folder / _CELLS_FILE)
        return {**_presence(seen.peptides, seen.runs, count), "cells": len(cells)}

    return stage.build(write)


def write_protein_runs(
    stage: Stage, counted: Sequence[Stage], proteins: Stage, run_names: Sequence[str], part: int, parts: int
) -> Presence:
    """The rows follow the groups' own."""

    def write(folder: Path) -> Presence:
        groups, count = _groups(proteins), len(run_names)
        accepted = int(np.flatnonzero(groups.is_accepted).max(initial=-1)) + 1
        low, high = (accepted * at // parts * count for at in (part, part + 1))
        held: list[pa.Table] = []
        for source in counted:
            held.append(rows_between([source / _CELLS_FILE], low, high - 1))
            if sum(map(len, held)) > 2 * (high - low):
                held = [merged_cells(held)]
        cells = merged_cells(held)
        owners, runs = np.divmod(to_numpy(cells["cell"]), count)
        names = {"group": groups.ids[owners], "run": pa.array(run_names).take(runs)}
        write_counts(pa.table({**names, **{name: cells[name] for name in GROUP_COUNTS}}), folder / ROWS_FILE)
        return _presence(owners, runs, count)

    return stage.build(write)


def write_quality(stage: Stage, surveys: Sequence[Stage], counted: Sequence[Stage], sampled: float) -> None:
    """Gather what the charts of the runs show into one file."""

    def write(folder: Path) -> None:
        shared = np.zeros(len(surveys) ** 2 if sampled else 0, np.int64)
        for source in counted if sampled else ():
            shared += to_numpy(read_arrow(source / _SHARED_FILE)["shared"])
        quality: StudyQuality = {
            "format_version": FORMAT_VERSION,
            "runs": list(map(load_quality, surveys)),
            "shared": shared.reshape(len(surveys), -1).tolist() if sampled else None,
            "sampled": sampled,
        }
        (folder / QUALITY_FILE).write_text(json.dumps(quality, separators=(",", ":")) + "\n")

    stage.fill(write)


def _groups(proteins: Stage) -> ReportedGroups:
    table = read_parquet(proteins / ROWS_FILE, ["proteins", "group", "is_decoy", "q_value"])
    return ReportedGroups.of(table, ACCEPTED_Q)


def _between(path: Path, low: int, high: int) -> pa.Table:
    """A copy of the rows whose first column, by which they are sorted, is from `low` up to and with `high`."""
    table = read_arrow(path)
    keys = to_numpy(table.column(0))
    return table.take(np.arange(np.searchsorted(keys, low), np.searchsorted(keys, high, side="right")))


def _presence(owners: Ints, runs: Ints, run_count: int) -> Presence:
    in_runs = np.bincount(owners)
    return {
        "held": np.bincount(runs, minlength=run_count).tolist(),
        "alone": np.bincount(runs[in_runs[owners] == 1], minlength=run_count).tolist(),
        "in_runs": np.bincount(in_runs, minlength=run_count + 1)[1:].tolist(),
        "cells": 0,
    }
