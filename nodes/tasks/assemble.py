"""The task that puts a result folder together, still under a temporary name."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.formats.writers.tsv import write_tsv
from percogrid.engine.plots.report import render_report
from percogrid.engine.summary import Summary
from percogrid.nodes.store.disk import link_or_copy, storage_errors
from percogrid.nodes.store.parts import part_name
from percogrid.nodes.store.results import REPORT_FILE, SUMMARY_FILE
from percogrid.nodes.store.stages import Stage, Store
from percogrid.nodes.tasks.entrapment import check_tables
from percogrid.nodes.tasks.scoring import ROWS_FILE


@dataclass(frozen=True)
class ResultContents:
    """What goes into a result folder: each table's stages, and other files by their new names."""

    summary: Summary
    tables: dict[str, list[Stage]]
    files: dict[str, Path]
    tsv: bool
    truth: GroundTruth | None


def assemble(store: Store, contents: ResultContents) -> Path:
    """The finished result, in a scratch folder from which it is moved into place."""
    with storage_errors(store.output):
        draft = store.new_scratch()
        try:
            _fill(draft, contents)
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            raise
    return draft


def _fill(draft: Path, contents: ResultContents) -> None:
    sources, summary = dict(contents.files), contents.summary
    if contents.truth:
        tables = {level: [stage / ROWS_FILE for stage in stages] for level, stages in contents.tables.items()}
        tables = {level: tables[level] for level in summary["counts"]}
        checked = check_tables(tables, contents.truth)
        warnings = summary["warnings"] + ([] if checked["holds"] else [checked["verdict"]])
        doubts = summary["doubts"] + [checked["verdict"]] * (checked["holds"] is False)
        summary = {**summary, "trusted": not doubts, "doubts": doubts, "warnings": warnings, "entrapment": checked}
    for name, stages in contents.tables.items():
        parts = [stage / ROWS_FILE for stage in stages]
        if len(parts) == 1:
            sources[f"{name}.parquet"] = parts[0]
        else:
            sources |= {f"{name}.parquet/{part_name(at)}": part for at, part in enumerate(parts)}
        if contents.tsv:
            with (draft / f"{name}.tsv").open("wb") as handle:
                write_tsv(handle, pq.read_schema(parts[0]).names, _batches(parts))
    for name, source in sources.items():
        (draft / name).parent.mkdir(exist_ok=True)
        link_or_copy(source, draft / name)
    (draft / REPORT_FILE).write_bytes(render_report(summary))
    files = sorted(path.relative_to(draft).as_posix() for path in draft.rglob("*") if path.is_file())
    (draft / SUMMARY_FILE).write_text(json.dumps({**summary, "files": files}, indent=1, allow_nan=False) + "\n")


def _batches(parts: Sequence[Path]) -> Iterator[pa.RecordBatch]:
    for part in parts:
        with pq.ParquetFile(part) as file:
            yield from file.iter_batches(use_threads=False)
