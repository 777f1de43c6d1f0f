"""The tasks that note which result a job gave, so that the same job again can see that it has nothing to do."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from percogrid.nodes.store.checksums import result_checksum
from percogrid.nodes.store.fresh import refresh_all
from percogrid.nodes.store.results import SUMMARY_FILE, draft_files
from percogrid.nodes.store.stages import Stage


class _Receipt(TypedDict):
    files: dict[str, str]  # of the result, with their checksums
    kept: list[str]  # stages, by their paths in the work folder


def write_receipt(stage: Stage, draft: Path, kept: Sequence[Stage]) -> None:
    def write(_: Path) -> _Receipt:
        draft_files(draft)  # which raises unless this machine sees the whole draft
        checksums = json.loads((draft / SUMMARY_FILE).read_bytes())["checksums"]
        return {
            "files": {**checksums, SUMMARY_FILE: result_checksum(draft / SUMMARY_FILE)},
            "kept": sorted({one.folder.relative_to(stage.store.root).as_posix() for one in kept}),
        }

    stage.store.discard(stage.folder)  # one that is there did not hold
    stage.build(write)


def check_receipt(stage: Stage, result: Path, share: int, shares: int) -> list[str] | None:
    """None unless one share of the result's files is as it was written. The first gives the stages that were kept."""
    receipt: _Receipt | None = stage.finished()
    if not receipt:
        return None
    files = list(receipt["files"].items())[share::shares]
    refresh_all(result / name for name, _ in files)
    try:
        if any(result_checksum(result / name) != expected for name, expected in files):
            return None
    except OSError:
        return None
    return [] if share else receipt["kept"]
