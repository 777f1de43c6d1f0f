"""The files of a result folder, one at a time. `ResultReader` puts them together as a whole result."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from percogrid.engine.calibration.entrapment import entrapment_findings
from percogrid.engine.errors import InputError, StorageError
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.study.by_run import ACCEPTED_Q, is_accepted
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.summary import Summary
from percogrid.engine.verdict import judged
from percogrid.nodes.store.format_1 import upgraded_summary
from percogrid.nodes.store.fresh import View, fresh
from percogrid.nodes.store.stages import checksum
from percogrid.nodes.store.table_file import TableFile

RESULT_FORMAT = "percogrid result"
SUMMARY_FILE = "summary.json"
REPORT_FILE = "report.html"
QUALITY_FILE = "quality.json"
SEQUENCES_FILE = "sequences.parquet"
CHECK_FILE = "entrapment.json"  # which `percogrid check` adds


def table_files(result: Path, level: str) -> list[Path]:
    """The Parquet files of a table, which is one file or a folder of parts."""
    path = result / f"{level}.parquet"
    files = [path] if path.is_file() else sorted(path.glob("part-*.parquet"))
    if not files:
        raise InputError.at(result, f"this result has no table of {level}")
    return files


def has_table(result: Path, name: str) -> bool:
    return fresh(result / f"{name}.parquet").exists()


def table_schema(files: Sequence[Path]) -> pa.Schema:
    return TableFile(files[0]).schema


def table_batches(files: Sequence[Path], columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
    """A table of any size, a piece at a time."""
    for path in files:
        yield from TableFile(path).batches(columns)


def accepted_rows(path: Path, columns: Sequence[str], q: float = ACCEPTED_Q) -> Iterator[pa.Table]:
    """The accepted targets of a table's part, in at least one piece. Row groups without any are not read."""
    file = TableFile(path)
    wanted = list(dict.fromkeys([*columns, "q_value", "is_decoy"]))
    yield file.schema.empty_table().select(wanted)
    for number in range(file.metadata.num_row_groups):
        kept = is_accepted(file.read(["q_value", "is_decoy"], [number]), q)
        if kept.any():
            yield file.read(wanted, [number]).filter(kept)


def rows_with_key(files: Sequence[Path], key: int) -> pa.Table:
    """The rows of a table of counts whose first column is `key`. Row groups that cannot hold it are not read."""
    pieces = []
    for path in files:
        with pq.ParquetFile(path) as file:
            spans = [file.metadata.row_group(number).column(0).statistics for number in range(file.num_row_groups)]
            wanted = [number for number, span in enumerate(spans) if span and span.min <= key <= span.max]
            rows = file.read_row_groups(wanted, use_threads=False)
        pieces.append(rows.filter(pc.equal(rows.column(0), key)))
    return pa.concat_tables(pieces)


def read_quality(result: Path) -> StudyQuality | None:
    """The content of quality.json, which a result of the first release or of `percogrid proteins` lacks."""
    path = fresh(result / QUALITY_FILE)
    return json.loads(path.read_bytes()) if path.is_file() else None


def settings_record(settings: Settings, model: Model | None) -> dict[str, Any]:
    """The settings as the summary holds them, with a hash of the saved model if one is applied."""
    digest = None
    if model:
        # Hashed as format 1 wrote it, so that a result of any release still knows its model.
        digest = hashlib.sha256(model.to_json(format_version=1).encode()).hexdigest()
    return dict(json.loads(json.dumps({**asdict(settings), "saved_model": digest})))


def read_summary(folder: Path, with_later_check: bool = True) -> Summary | None:
    """The summary of a result folder, or None if the folder is no result.

    Every reader begins here, so this is where a result that another machine has replaced is looked up afresh.
    `with_later_check` counts a failed `percogrid check` of this very result among its findings.
    """
    view = View()
    try:
        view.refresh(folder / SUMMARY_FILE)
        stored = json.loads((folder / SUMMARY_FILE).read_bytes())
        if stored["format"] != RESULT_FORMAT:
            return None
        summary: Summary = upgraded_summary(stored) if stored["format_version"] == 1 else stored
        view.refresh_sealed(folder, summary.get("files", []))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return _with_later_check(summary, folder) if with_later_check else summary


def _with_later_check(summary: Summary, folder: Path) -> Summary:
    """The summary with what a `percogrid check` has added since: a failure, and the text tables that it marked."""
    check = _later_check(folder)
    if check is None:
        return summary
    summary = {**summary, "checksums": {**summary["checksums"], **check.get("checksums", {})}}
    if check["holds"] is False:
        return judged(summary, [*summary["findings"], *entrapment_findings(check)])
    return summary


def _later_check(folder: Path) -> Any:
    """The record of a `percogrid check` of this very result, or None."""
    try:
        check = json.loads(fresh(folder / CHECK_FILE).read_bytes())
        return check if "holds" in check and check["summary_checksum"] == checksum(folder / SUMMARY_FILE) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def marked_checksums(folder: Path) -> dict[str, str]:
    """The checksums of the text tables that a `percogrid check` has written again with its verdict."""
    return dict((_later_check(folder) or {}).get("checksums", {}))


def has_text_tables(folder: Path) -> bool:
    """Whether a result was written with `--tsv`. Whatever takes its place keeps them, so that none vanishes."""
    summary = read_summary(folder)
    return any(name.endswith(".tsv") for name in summary.get("files", [])) if summary else False


def draft_files(draft: Path) -> list[str]:
    """All files of a result that is not yet published. Raises StorageError unless this machine sees every one."""
    summary = read_summary(draft)
    names = [*summary["files"], SUMMARY_FILE] if summary else []
    if not summary or not all((draft / name).is_file() for name in names):
        raise StorageError(
            f"{draft}: the finished result is not all there, so it was not published. Something else has deleted in "
            "the output folder, or its storage is not shared. Run the same command again; finished work is kept."
        )
    return names
