"""Note the checksums of a job's result, so that the same job again can see that it has nothing to do.

`scheduler/publishing/resume.py` plans these tasks.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from percogrid.nodes.store import shared
from percogrid.nodes.store.checksums import result_checksum
from percogrid.nodes.store.results import SUMMARY_FILE, draft_files, marked_checksums
from percogrid.nodes.store.stages import Stage


class _ChecksumManifest(TypedDict):
    files: dict[str, str]  # of the result, with their checksums
    cached: list[str]  # stages, by their paths in the work folder


def record_checksums(stage: Stage, draft: Path, cached: Sequence[Stage]) -> None:
    """Store the checksums of a result's files, and the names of the stages that are cached with it."""

    def write(_: Path) -> _ChecksumManifest:
        draft_files(draft)  # which raises unless this machine sees the whole draft
        checksums = json.loads((draft / SUMMARY_FILE).read_bytes())["checksums"]
        return {
            "files": {**checksums, SUMMARY_FILE: result_checksum(draft / SUMMARY_FILE)},
            "cached": sorted({other.folder.relative_to(stage.store.root).as_posix() for other in cached}),
        }

    stage.store.discard(stage.folder)  # one that is there did not hold
    stage.build(write)


def verify_checksums(stage: Stage, result: Path, share: int, shares: int) -> list[str] | None:
    """Verify one share of a result's files. None if any has changed; else the first share gives the cached stages."""
    manifest: _ChecksumManifest | None = stage.finished()
    if not manifest:
        return None
    files = list((manifest["files"] | marked_checksums(result)).items())[share::shares]
    shared.look_up(result / name for name, _ in files)
    try:
        if any(result_checksum(result / name) != expected for name, expected in files):
            return None
    except OSError:
        return None
    return [] if share else manifest["cached"]
