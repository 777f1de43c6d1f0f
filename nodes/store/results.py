"""The files of a result folder."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.nodes.store.stages import Facts

SUMMARY_FILE, REPORT_FILE = "summary.json", "report.html"


def table_files(result: Path, level: str) -> list[Path]:
    path = result / f"{level}.parquet"
    if not (files := [path] if path.is_file() else sorted(path.glob("part-*.parquet"))):
        raise InputError.at(result, f"this result has no table of {level}")
    return files


RESULT_FORMAT = "percogrid result"


def settings_record(settings: Settings, model: Model | None) -> Facts:
    digest = model and hashlib.sha256(model.to_json().encode()).hexdigest()
    return dict(json.loads(json.dumps({**asdict(settings), "saved_model": digest})))


def read_summary(folder: Path) -> Facts | None:
    """The summary of a result folder, or None if the folder is no result."""
    try:
        summary = json.loads((folder / SUMMARY_FILE).read_bytes())
        return dict(summary) if summary["format"] == RESULT_FORMAT else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
