"""The checksums that a summary keeps of its result's files, which tell what a user has edited since."""

from __future__ import annotations

import zlib
from pathlib import Path

from percogrid.engine.plots.report import undated
from percogrid.engine.summary import Summary
from percogrid.nodes.store.results import REPORT_FILE, SUMMARY_FILE
from percogrid.nodes.store.stages import checksum


def result_checksum(path: Path) -> str:
    """A file's checksum. A report's date is left out, since an equal result of an earlier day stays in its place."""
    if path.name == REPORT_FILE:
        return f"{zlib.crc32(undated(path.read_bytes())):08x}"
    return checksum(path)


def is_as_written(folder: Path, name: str, summary: Summary) -> bool:
    """Whether a file that the summary lists is there and has not been edited."""
    try:
        if name in summary["checksums"]:
            return result_checksum(folder / name) == summary["checksums"][name]
        # Format 1 kept no checksums. Its summary was written last, so a newer file has been saved since.
        return (folder / name).stat().st_mtime_ns <= (folder / SUMMARY_FILE).stat().st_mtime_ns
    except OSError:
        return False


def unedited_files(folder: Path, summary: Summary) -> list[str]:
    """The files that hold nothing of the user's, with the summary."""
    unedited = [name for name in summary["files"] if is_as_written(folder, name, summary)]
    return [*unedited, SUMMARY_FILE]
