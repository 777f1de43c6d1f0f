"""The file that says how a result's samples compare, and the abundances from which that is worked out."""

from __future__ import annotations

import json
import zlib
from collections import Counter
from itertools import compress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, to_numpy
from percogrid.engine.quantification.abundances import ABUNDANCE_KEYS, ABUNDANCE_TABLES
from percogrid.engine.quantification.quality import AbundanceMatrix, SampleQuality, telling_level
from percogrid.engine.summary import QuantificationRecord
from percogrid.nodes.store.fresh import fresh
from percogrid.nodes.store.results import table_batches, table_files

SAMPLE_QUALITY_FILE = "sample_quality.json"

_MOST_CELLS = 2_000_000
_MOST_ROWS = 20_000
_LEAST_ROWS = 500


def read_sample_quality(result: Path) -> SampleQuality | None:
    """The content of sample_quality.json, which only a quantified result has."""
    path = fresh(result / SAMPLE_QUALITY_FILE)
    return json.loads(path.read_bytes()) if path.is_file() else None


def write_sample_quality(result: Path, quality: SampleQuality) -> None:
    (result / SAMPLE_QUALITY_FILE).write_text(json.dumps(quality, separators=(",", ":"), allow_nan=False))


def abundance_matrix(result: Path, record: QuantificationRecord) -> AbundanceMatrix:
    """The abundances by which the samples are compared.

    Of a large table, rows are chosen by a hash of their names, so that it does not matter how the table is divided.
    """
    level = telling_level(record)
    key = ABUNDANCE_KEYS[level]
    names = pa.array([sample["name"] for sample in record["samples"]])
    wanted_rows = np.clip(_MOST_CELLS // len(names), _LEAST_ROWS, _MOST_ROWS)
    highest_hash = 2**32 * int(wanted_rows) // max(record["levels"][level]["measured"], 1)
    sample_counts = Counter[str]()
    rows: dict[str, Floats] = {}
    for batch in table_batches(table_files(result, ABUNDANCE_TABLES[level]), [key, "sample", "log2_abundance"]):
        encoded = pc.dictionary_encode(batch[key])
        items = encoded.dictionary.cast(pa.string()).to_pylist()
        of_cells = to_numpy(encoded.indices)
        sample_counts.update(dict(zip(items, np.bincount(of_cells).tolist(), strict=True)))
        is_chosen = np.array([zlib.crc32(item.encode()) < highest_hash for item in items], dtype=bool)
        cells = batch.filter(is_chosen[of_cells])
        places = (np.cumsum(is_chosen) - 1)[of_cells[is_chosen[of_cells]]]
        block = np.full((is_chosen.sum(), len(names)), np.nan)
        block[places, to_numpy(pc.index_in(cells["sample"], names))] = to_numpy(cells["log2_abundance"])
        for item, row in zip(compress(items, is_chosen), block, strict=True):
            rows[item] = np.fmax(rows[item], row) if item in rows else row  # an item may span two batches
    values = np.array([rows[item] for item in sorted(rows)]).reshape(len(rows), len(names))
    completeness = np.bincount(np.fromiter(sample_counts.values(), int), minlength=len(names) + 1)[1:]
    return AbundanceMatrix(level, values, completeness.tolist())
