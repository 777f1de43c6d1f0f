"""The task that tests result tables against a known truth."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pyarrow as pa

from percogrid.engine.calibration.entrapment import GroundTruth, check_level, verdict
from percogrid.engine.summary import EntrapmentCheck
from percogrid.nodes.store.table_file import TableFile

_NAMES = {"psms": "PSMs", "peptides": "peptides", "proteins": "protein groups"}
_COLUMNS = ("proteins", "is_decoy", "q_value", "score", "proforma")


def check_tables(tables: Mapping[str, Sequence[Path]], truth: GroundTruth, decoy_ratio: float) -> EntrapmentCheck:
    """The true error of each level's table, and a verdict on the reported ones."""
    levels = {level: check_level(_batches(paths), truth, decoy_ratio) for level, paths in tables.items()}
    holds, sentence = verdict(levels, _NAMES, truth)
    if truth.pattern:
        return {"pattern": truth.pattern, "ratio": truth.ratio, "holds": holds, "verdict": sentence, "levels": levels}
    return {"present": len(truth.present), "holds": holds, "verdict": sentence, "levels": levels}


def _batches(paths: Sequence[Path]) -> Iterator[pa.RecordBatch]:
    for path in paths:
        file = TableFile(path)
        yield from file.batches([name for name in _COLUMNS if name in file.names], rows=2**18)
