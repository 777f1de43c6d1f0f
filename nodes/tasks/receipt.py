"""The tasks that note what a result consists of, so that the same job again can see that it has nothing to do."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from percogrid.engine.plots.report import undated
from percogrid.nodes.store.fresh import fresh
from percogrid.nodes.store.results import REPORT_FILE, draft_files
from percogrid.nodes.store.stages import Stage, checksum, checksums_by_file, has_checksums


class _Receipt(TypedDict):
    files: dict[str, str]  # of the result, with their checksums
    report: int  # without its date, since an equal result of an earlier day stays in its place
    kept: list[str]  # stages, by their paths in the work folder


def write_receipt(stage: Stage, draft: Path, kept: Sequence[Stage]) -> None:
    def write(_: Path) -> _Receipt:
        known = checksums_by_file(stage.folder.parent)  # so that the tables need not be read again
        files = {name: known.get((draft / name).stat().st_ino) or checksum(draft / name) for name in draft_files(draft)}
        del files[REPORT_FILE]
        return {
            "files": files,
            "report": _undated_checksum(draft),
            "kept": sorted({own.folder.relative_to(stage.store.root).as_posix() for own in kept}),
        }

    stage.store.discard(stage.folder)  # one that is there did not hold
    stage.build(write)


def check_receipt(stage: Stage, result: Path, share: int, shares: int) -> list[str] | None:
    """None unless one share of the result's files is as it was written. The first gives the stages that were kept."""
    receipt: _Receipt | None = stage.finished()
    if not (receipt and has_checksums(result, dict(list(receipt["files"].items())[share::shares]))):
        return None
    if share:
        return []
    return receipt["kept"] if _undated_checksum(result) == receipt.get("report") else None


def _undated_checksum(result: Path) -> int:
    try:
        return zlib.crc32(undated(fresh(result / REPORT_FILE).read_bytes()))
    except OSError:
        return -1
