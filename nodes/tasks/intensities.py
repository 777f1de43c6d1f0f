"""Read tables of intensities into the store, so that each run can take its rows."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Groups, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.intensities.detect import open_intensities, run_of_file
from percogrid.engine.hashing import hash_text
from percogrid.engine.quantification.ion_keys import ion_keys
from percogrid.engine.quantification.sources import IntensityFile
from percogrid.engine.summary import InputFile
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.files import write_arrow
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.ranges import KEY, KeyRange
from percogrid.nodes.store.stages import Stage, Store


class _Contents(TypedDict):
    runs: list[str]  # as the table spells them
    dropped: list[dict[str, int]]  # for each run, the rows that the reader left out
    files: list[list[int]]  # for each run, the numbers of the files that hold its rows
    channels: list[str]
    findings: list[Finding]


@dataclass(frozen=True)
class RunRows:
    """Where the rows of one run of a table are."""

    file: IntensityFile
    stage: Stage
    number: int  # of the run in its table
    pieces: list[int]
    channels: list[str]
    dropped: dict[str, int]

    def read(self) -> pa.Table:
        paths = [self.stage / f"{piece}.arrow" for piece in self.pieces]
        return KeyRange(paths, low=self.number, high=self.number + 1).read()


@dataclass(frozen=True)
class StoredIntensities:
    """A table of intensities in the store."""

    file: IntensityFile
    stage: Stage
    contents: _Contents
    input: InputFile

    @property
    def runs(self) -> list[str]:
        return [name or run_of_file(self.file.path) for name in self.contents["runs"]]

    def rows_of(self, run: int) -> RunRows:
        contents = self.contents
        return RunRows(
            file=self.file,
            stage=self.stage,
            number=run,
            pieces=contents["files"][run],
            channels=contents["channels"],
            dropped=contents["dropped"][run],
        )


def ingest_intensities(store: Store, file: IntensityFile, budget: Budget) -> StoredIntensities:
    """Store a table in files that are sorted by run. The same content under any name is read only once."""
    inputs = Inputs([file.path], store)
    stage = store.run_stage("intensities", inputs.hashes, budget)

    def write(folder: Path) -> _Contents:
        with inputs.unchanged():
            return _parse(file.path, budget, folder)

    return StoredIntensities(file, stage, stage.build(write), inputs.described[0])


def _parse(path: Path, budget: Budget, folder: Path) -> _Contents:
    reader = open_intensities(path)
    numbers: dict[str, int] = {}
    dropped: list[Counter[str]] = []
    files: list[list[int]] = []
    waiting: list[pa.Table] = []
    waiting_bytes = 0
    written = 0

    def flush() -> None:
        rows = pa.concat_tables(waiting)
        # Stable, since a later sum must not depend on the size of blocks.
        write_arrow(rows.take(np.argsort(to_numpy(rows[KEY]), kind="stable")), folder / f"{written}.arrow")
        waiting.clear()

    for block in reader.blocks(budget.block_bytes):
        number = numbers.setdefault(block.run, len(numbers))
        if number == len(files):
            dropped.append(Counter())
            files.append([])
        dropped[number].update(block.dropped)
        if files[number][-1:] != [written]:
            files[number].append(written)
        rows = _with_keys(block.rows) if reader.kind == "ions" else block.rows
        waiting.append(rows.append_column(KEY, [np.full(len(rows), number, np.uint64)]))
        waiting_bytes += waiting[-1].nbytes
        if waiting_bytes > budget.part_bytes:
            flush()
            waiting_bytes = 0
            written += 1
    if waiting:
        flush()
    if not numbers:
        raise InputError.at(path, "the table is empty but for its header")
    return {
        "runs": list(numbers),
        "dropped": list(map(dict, dropped)),
        "files": files,
        "channels": reader.channels,
        "findings": reader.findings,
    }


def _with_keys(ions: pa.Table) -> pa.Table:
    """The ions with keys in place of their text."""
    keys = ion_keys(ions["proforma"])
    return keys.append_column("charge", ions["charge"]).append_column("intensity", ions["intensity"])


def check_repeats(rows: pa.Table, channels: list[str]) -> None:
    """Refuse a run's reporters if they give one spectrum several sets of intensities."""
    has_ids = not rows["spectrum_id"].null_count
    names = rows["spectrum_id" if has_ids else "scan"]
    spectra = Groups(hash_text(names) if has_ids else to_numpy(names.fill_null(0)))
    if len(spectra.starts) == len(rows):
        return
    totals = sum(to_numpy(rows[channel].fill_null(0)) for channel in channels)
    differs = spectra.maximum(np.asarray(totals)) != -spectra.maximum(-np.asarray(totals))
    if differs.any():
        name = names[int(spectra.order[spectra.starts[differs.argmax()]])].as_py()
        raise InputError(
            f"has the scan {name} several times, with different intensities. If it holds several runs, name them in a "
            "column `run`"
        )
