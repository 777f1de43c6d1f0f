"""Turn one run into Percolator input."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, to_numpy
from percogrid.engine.findings import about, failure, text_of
from percogrid.engine.formats.searches.records import PSM_SCHEMA, PsmBlock
from percogrid.engine.formats.writers.pin import OPTIONAL_COLUMNS, write_pin
from percogrid.engine.loading.keys import precursors, spectrum_keys
from percogrid.engine.loading.loaded_run import LoadedRun
from percogrid.engine.loading.run import Run
from percogrid.engine.settings import Settings
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.disk import storage_errors
from percogrid.writing.destinations import destination


class _PinSpectra:
    """Gives each spectrum a scan and one mass, because in a PIN only matches of equal scan and mass compete."""

    def __init__(self, tables: Iterable[pa.Table]) -> None:
        self._masses: dict[int, float] = {}  # of the spectra that are known by their m/z
        self._numbers: dict[int, int] = {}
        self._are_numbered = any(table["scan"].null_count or to_numpy(table["id_key"]).any() for table in tables)

    def unified(self, psms: pa.Table) -> pa.Table:
        scans = to_numpy(psms["scan_key"])
        changed = {}
        if _has_values(psms["precursor_mz"]):
            spectra = spectrum_keys(scans, precursors(psms)).tolist()
            given = psms["precursor_mass"].to_pylist()
            masses = [self._masses.setdefault(spectrum, mass) for spectrum, mass in zip(spectra, given, strict=True)]
            changed["precursor_mass"] = pa.array(masses, pa.float64())
        if self._are_numbered:
            numbers = [self._numbers.setdefault(key, len(self._numbers) + 1) for key in scans.tolist()]
            changed["scan"] = pa.array(numbers)
        return pa.table({name: changed.get(name, psms[name]) for name in PSM_SCHEMA.names})


def convert_run(run: Run, settings: Settings, output: Path) -> dict[str, Any]:
    """Write the run with its features. A PIN holds no gaps, so each is filled as a model would fill it."""
    with storage_errors(output), TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as scratch:
        sizes = Budget().block_bytes, Budget().part_bytes
        loaded = LoadedRun(run, settings.reading, settings.decoy_pattern, Path(scratch), sizes)
        fills = _fills(loaded.spool, loaded.feature_columns)
        spectra = _PinSpectra(loaded.spool)
        optional = [name for name in OPTIONAL_COLUMNS if any(_has_values(table[name]) for table in loaded.spool)]
        totals = Counter(psms=0, decoys=0)

        def blocks() -> Iterator[PsmBlock]:
            for table in loaded.tables():
                totals.update(psms=len(table), decoys=int(to_numpy(table["is_decoy"]).sum()))
                values = [fill.filled(to_numpy(table[name])) for name, fill in fills.items()]
                yield PsmBlock(spectra.unified(table), np.array(values))

        with destination(output) as handle:
            write_pin(handle, blocks(), optional, loaded.reader.features, loaded.reader.direction)
            loaded.check_pair()
    findings = [about(run.paths[number].name, finding) for number, finding in loaded.findings]
    fault = loaded.reader.label_fault(totals["psms"], totals["decoys"])
    if fault:
        findings.append(failure("no-decoys", f"{run.target}: {fault}"))
    warnings = [text_of(finding) for finding in findings]
    return {**totals, "features": loaded.reader.features, "findings": findings, "warnings": warnings}


class _Fill(NamedTuple):
    """What stands for a feature's values that are not finite: its mean, its largest and its smallest finite value."""

    mean: float
    largest: float
    smallest: float

    def filled(self, values: Floats) -> Floats:
        return np.nan_to_num(values, nan=self.mean, posinf=self.largest, neginf=self.smallest)


def _fills(tables: Iterable[pa.Table], names: list[str]) -> dict[str, _Fill]:
    sums = np.zeros(len(names))
    counts = np.zeros(len(names))
    lows = np.full(len(names), np.inf)
    highs = np.full(len(names), -np.inf)
    for table in tables:
        features = np.array([to_numpy(table[name]) for name in names])
        finite = np.isfinite(features)
        sums = sums + features.sum(axis=1, dtype=np.float64, where=finite)
        counts = counts + finite.sum(axis=1)
        lows = np.minimum(lows, features.min(axis=1, where=finite, initial=np.inf))
        highs = np.maximum(highs, features.max(axis=1, where=finite, initial=-np.inf))
    return {
        name: _Fill(sums[at] / counts[at], highs[at], lows[at]) if counts[at] else _Fill(0, 0, 0)
        for at, name in enumerate(names)
    }


def _has_values(column: pa.ChunkedArray) -> bool:
    if pa.types.is_string(column.type):
        return bool(pc.max(column).as_py())  # an empty text is no value
    return bool(column.null_count < len(column))
