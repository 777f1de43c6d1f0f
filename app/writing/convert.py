"""Turn one run into Percolator input."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.records import PSM_SCHEMA, PsmBlock
from percogrid.engine.formats.writers.pin import OPTIONAL_COLUMNS, write_pin
from percogrid.engine.loading.keys import scan_keys, spectrum_keys
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.run_reader import RunReader
from percogrid.engine.settings import Settings
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.disk import storage_errors
from percogrid.nodes.store.files import read_arrow, write_arrow
from percogrid.nodes.store.parts import feature_column
from percogrid.writing.destinations import destination


class _SpectrumMasses:
    """One mass for each spectrum that is known by its m/z. In a PIN, only matches of equal mass compete."""

    def __init__(self) -> None:
        self._first: dict[int, float] = {}

    def add(self, psms: pa.Table) -> None:
        if _has_values(psms["precursor_mz"]):
            for key, mass in zip(self._keys(psms), psms["precursor_mass"].to_pylist(), strict=True):
                self._first.setdefault(key, mass)

    def unified(self, psms: pa.Table) -> pa.Table:
        if not _has_values(psms["precursor_mz"]):
            return psms
        masses = pa.array([self._first[key] for key in self._keys(psms)], pa.float64())
        return psms.drop_columns("precursor_mass").append_column("precursor_mass", masses)

    @staticmethod
    def _keys(psms: pa.Table) -> list[int]:
        return list(spectrum_keys(psms, scan_keys(psms)).tolist())


def convert_run(run: Run, settings: Settings, output: Path) -> dict[str, Any]:
    """Blocks wait on disk, because labels and the means that fill gaps are known only at the end."""
    with storage_errors(output), TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as scratch:
        reader = RunReader(run, settings.reading, settings.decoy_pattern, Path(scratch))
        names, spilled, filled = [feature_column(name) for name in reader.features], list[Path](), set[str]()
        sums, counts = np.zeros((2, len(names)))
        lows, highs = np.full(len(names), np.inf), np.full(len(names), -np.inf)
        masses = _SpectrumMasses()
        for block in reader.blocks(Budget().block_bytes):
            masses.add(block.psms)
            spilled.append(Path(scratch, f"{len(spilled)}.arrow"))
            write_arrow(pa.table([*block.psms.columns, *block.features], [*PSM_SCHEMA.names, *names]), spilled[-1])
            filled |= {name for name in OPTIONAL_COLUMNS if _has_values(block.psms[name])}
            finite = np.isfinite(block.features)
            sums, counts = sums + block.features.sum(1, np.float64, where=finite), counts + finite.sum(axis=1)
            lows = np.minimum(lows, block.features.min(1, where=finite, initial=np.inf))
            highs = np.maximum(highs, block.features.max(1, where=finite, initial=-np.inf))
        fills = np.where(counts > 0, [sums / np.maximum(counts, 1), highs, lows], 0).T
        totals = {"psms": 0, "decoys": 0}

        def blocks() -> Iterator[PsmBlock]:
            for table in map(read_arrow, spilled):
                is_decoy = reader.final_labels(table)
                totals.update(psms=totals["psms"] + len(table), decoys=totals["decoys"] + int(is_decoy.sum()))
                values = [
                    np.nan_to_num(to_numpy(table[name]), True, *fill) for name, fill in zip(names, fills, strict=True)
                ]
                psms = table.select(PSM_SCHEMA.names).drop_columns("is_decoy").append_column("is_decoy", [is_decoy])
                yield PsmBlock(masses.unified(psms), np.array(values))

        with destination(output) as handle:
            write_pin(
                handle,
                blocks(),
                [name for name in OPTIONAL_COLUMNS if name in filled],
                reader.features,
                reader.direction,
            )
            reader.check_pair()
    warnings = [f"{run.searches[number].name}: {warning}" for number, warning in reader.warnings()]
    try:
        reader.check_labels(totals["psms"], totals["decoys"])
    except InputError as error:
        warnings.append(str(error))
    return {**totals, "features": reader.features, "warnings": warnings}


def _has_values(column: pa.ChunkedArray) -> bool:
    return bool(pc.max(column).as_py()) if pa.types.is_string(column.type) else column.null_count < len(column)
