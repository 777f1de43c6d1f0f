"""Measure and delete the results that later ones have replaced."""

from __future__ import annotations

import os
from pathlib import Path

import locket

from percogrid.nodes.store import shared
from percogrid.nodes.store.checksums import unedited_files
from percogrid.nodes.store.disk import storage_errors
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.publishing.cache import Usage, files_under
from percogrid.scheduler.publishing.output import SUPERSEDED, Output, delete_result, would_lose_runs


def superseded_results(output: Path) -> list[Usage]:
    """The replaced results, each with what deleting it would free.

    That is no file of the user's, and no table that a newer result links to. A complete result is left out while the
    one in its place is incomplete.
    """
    aside = output / SUPERSEDED
    if not shared.is_folder(aside) or aside.is_symlink():
        return []
    inside = f"{aside}{os.sep}"
    counted = {status.st_ino for path, status in files_under(output) if not path.startswith(inside)} - {0}
    found = []
    for folder in sorted(aside.iterdir(), key=lambda folder: -folder.lstat().st_mtime):
        summary = None if folder.is_symlink() else read_summary(folder)
        if summary and not would_lose_runs(output / summary["dataset"], folder):
            written = {str(folder / name) for name in unedited_files(folder, summary)}
            freed = [status for path, status in files_under(folder) if path in written and status.st_ino not in counted]
            counted |= {status.st_ino for status in freed} - {0}
            found.append(Usage(folder, 0, sum(status.st_size for status in freed), folder.stat().st_mtime))
    return found


def delete_superseded(folder: Path) -> bool:
    """Delete what percogrid wrote there. False if a job is using the output folder."""
    output = Output(folder.parent.parent)
    try:
        with storage_errors(folder):
            lock = output.lock()
            output.lock_file.parent.mkdir(exist_ok=True)
            with lock:
                delete_result(folder)
    except locket.LockError:
        return False
    return True
