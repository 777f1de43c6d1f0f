"""Which exports a dataset can make, and what each warns of.

An export of a large dataset takes minutes, so the page goes by a sample of its PSMs until one has been written.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from percogrid.engine.arrays import to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import text_of
from percogrid.engine.formats.writers.gathering import Gatherer
from percogrid.engine.formats.writers.needs import DEMANDS, Demands
from percogrid.engine.formats.writers.records import Database
from percogrid.nodes.store.results import SUMMARY_FILE
from percogrid.scheduler.service.web.tables.datasets import Row, ServedDataset

_ROWS, _FILES, _DATASETS_HELD = 600, 12, 256


@dataclass(frozen=True)
class Offer:
    name: str
    obstacle: str | None = None  # why it cannot be made
    warnings: tuple[str, ...] = ()
    is_sampled: bool = True


_offers: dict[tuple[Path, int], dict[str, Offer]] = {}
_lock = threading.Lock()


def export_offers(dataset: ServedDataset) -> dict[str, Offer]:
    """By format."""
    key = dataset.folder, (dataset.folder / SUMMARY_FILE).stat().st_mtime_ns
    if (offers := _offers.get(key)) is None:
        sample = _sample(dataset)
        offers = {format: _offer(dataset, demands, sample) for format, demands in DEMANDS.items()}
        with _lock:
            offers = _offers.setdefault(key, offers)
            if len(_offers) > _DATASETS_HELD:
                del _offers[next(iter(_offers))]
    return offers


def note_written(dataset: ServedDataset, format: str, warnings: list[str]) -> None:
    """What a real export said takes the place of what the sample foretold."""
    offers = export_offers(dataset)
    offers[format] = replace(offers[format], obstacle=None, warnings=tuple(warnings), is_sampled=False)


def _sample(dataset: ServedDataset) -> dict[str, list[Row]]:
    """Rows from files all over the table, by run and from the best."""
    files, by_run = dataset.files("psms"), defaultdict(list)
    files = files[:: -(-len(files) // _FILES) or 1]
    for path in files:
        with pq.ParquetFile(path) as file:
            batches = list(islice(file.iter_batches(use_threads=False), 1))
        for batch in batches:
            # The best rows show what the masses mean, and the others how many rows lack something.
            count = _ROWS // len(files) // 2
            best = np.argsort(-to_numpy(batch["score"]))[:count]
            for row in batch.take(np.union1d(best, np.arange(0, len(batch), max(len(batch) // count, 1)))).to_pylist():
                by_run[row["run"]].append(row | {"is_accepted": False, "named_proteins": row["proteins"]})
    return {run: sorted(rows, key=lambda row: -row["score"]) for run, rows in by_run.items()}


def _offer(dataset: ServedDataset, demands: Demands, sample: dict[str, list[Row]]) -> Offer:
    if not demands.marks_accepted and not dataset.summary["counts"]["peptides"]["0.01"]:
        return Offer(demands.format, "no peptide is accepted at q ≤ 0.01")
    fasta = dataset.summary.get("proteins", {}).get("fasta")
    gatherer = Gatherer(demands, "", dataset.runs, Database(fasta and fasta["path"]), is_trial=True)
    try:
        for _ in gatherer.batches(sample.items()):
            pass
    except InputError as error:
        return Offer(demands.format, f"in a sample, {str(error).removeprefix(': ')}")
    return Offer(demands.format, None, tuple(map(text_of, gatherer.findings())))
