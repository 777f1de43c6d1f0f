"""The files of a result folder."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.errors import InputError
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Summary

SUMMARY_FILE, REPORT_FILE = "summary.json", "report.html"
QUALITY_FILE, SEQUENCES_FILE = "quality.json", "sequences.parquet"
ACCESSIONS_FILE = "search-index/accessions.arrow"


def index_file(level: str, part: int) -> str:
    """Of a large dataset: the search index of one part of a table."""
    return f"search-index/{level}-{part:05}.arrow"


def table_files(result: Path, level: str) -> list[Path]:
    """The Parquet files of a table, which is one file or a folder of parts."""
    path = result / f"{level}.parquet"
    if not (files := [path] if path.is_file() else sorted(path.glob("part-*.parquet"))):
        raise InputError.at(result, f"this result has no table of {level}")
    return files


def has_table(result: Path, name: str) -> bool:
    return (result / f"{name}.parquet").exists()


def table_batches(files: Sequence[Path], columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
    """A table of any size, a piece at a time."""
    for path in files:
        with pq.ParquetFile(path) as file:
            yield from file.iter_batches(columns=columns, use_threads=False)


RESULT_FORMAT = "percogrid result"


def settings_record(settings: Settings, model: Model | None) -> dict[str, Any]:
    """The settings as the summary holds them, with a hash of the saved model if one is applied."""
    digest = model and hashlib.sha256(model.to_json().encode()).hexdigest()
    return dict(json.loads(json.dumps({**asdict(settings), "saved_model": digest})))


def read_summary(folder: Path) -> Summary | None:
    """The summary of a result folder, or None if the folder is no result."""
    try:
        summary: Summary = json.loads((folder / SUMMARY_FILE).read_bytes())
        return summary if summary["format"] == RESULT_FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
