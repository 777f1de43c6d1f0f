"""The output folder: one job at a time, results that appear whole, and none lost unasked."""

from __future__ import annotations

import filecmp
import json
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import locket

from percogrid.engine.errors import UsageError
from percogrid.engine.plots.report import undated
from percogrid.nodes.store.checksums import unedited_files
from percogrid.nodes.store.disk import delete_tree, move, storage_errors
from percogrid.nodes.store.fresh import fresh, fresh_tree, refresh_all
from percogrid.nodes.store.results import REPORT_FILE, SUMMARY_FILE, draft_files, read_summary
from percogrid.nodes.store.stages import USED_FILE, Store

SUPERSEDED = ".superseded"
_LOCK_SECONDS = 2  # clearing kept work holds the lock for a moment


class Output:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.store = Store(folder)
        self.lock_file = self.store.root / "lock"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder's lock. The system frees it when a job is killed."""
        with storage_errors(self.folder):
            fresh(self.lock_file).parent.mkdir(parents=True, exist_ok=True)
            lock = locket.lock_file(str(self.lock_file), timeout=_LOCK_SECONDS)
            try:
                lock.acquire()
            except locket.LockError as error:
                raise UsageError(
                    f"{self.folder}: another percogrid job is using this folder. Wait for it, or choose another -o"
                ) from error
        try:
            self._clear_scratch()
            yield
        finally:
            self._clear_scratch()
            lock.release()

    def _clear_scratch(self) -> None:
        """Moved away first: a task of a stopped job may still be writing, and must not adopt half a draft."""
        with suppress(OSError):
            fresh(self.store.scratch).rename(self.store.root / f"discarded-{uuid.uuid4().hex}")
        self.drop_discarded()

    def drop_discarded(self) -> None:
        for folder in self.store.root.glob("discarded-*"):
            delete_tree(folder)

    def publish(self, dataset: str, draft: Path, overwrite: bool) -> Path | None:
        """Move a finished result into place. Returns where an earlier one was put, if it was kept."""
        folder = self.folder / dataset
        kept = None
        with storage_errors(self.folder):
            if is_same_result(draft, folder):
                delete_tree(draft)
                return None
            _flush(draft)
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()
            elif folder.exists():
                kept = self.set_aside(dataset)
                move(folder, kept)
                with suppress(OSError):
                    os.utime(kept)  # `clean` counts its age from now
            try:
                move(draft, folder)
            except OSError:
                if kept:
                    move(kept, folder)
                raise
            if kept and overwrite:
                kept = delete_result(kept)
        return kept

    def set_aside(self, name: str) -> Path:
        """A free place for a result that is being replaced."""
        folder = fresh(self.folder / SUPERSEDED)
        folder.mkdir(exist_ok=True)
        return next(path for n in count(1) if not (path := fresh(folder / f"{name}.{n}")).exists())

    def keep_only(self, dataset: str, used: Sequence[Path]) -> None:
        """Note the stages of a dataset's result, and delete its others."""
        folder = self.store.dataset_folder(dataset)
        with storage_errors(self.folder):
            fresh(folder / USED_FILE).parent.mkdir(parents=True, exist_ok=True)
            names = {path.name for path in used}
            for stage in list(folder.iterdir()):
                if stage.name not in names and stage.name != USED_FILE:
                    self.store.discard(stage)
            (folder / USED_FILE).write_text(json.dumps(sorted(names)))

    def drop_unused_runs(self) -> None:
        """Delete the parsed runs that no result rests on. An unfinished dataset may need any of them."""
        with suppress(OSError, ValueError):
            datasets = fresh(self.store.root / "datasets").iterdir()
            used = {name for folder in datasets for name in json.loads(fresh(folder / USED_FILE).read_bytes())}
            for run in list(fresh(self.store.root / "runs").iterdir()):
                if run.name not in used:
                    self.store.discard(run)


def is_same_result(draft: Path, folder: Path) -> bool:
    """Whether the folder already holds every file of the draft. A draft in part is a StorageError."""
    pairs = [(draft / name, folder / name) for name in draft_files(draft)]
    refresh_all(old for _, old in pairs)
    return all(old.is_file() and is_same_file(new, old) for new, old in pairs)


def is_same_file(new: Path, old: Path) -> bool:
    """Byte for byte, but for the date of a report."""
    if new.name == REPORT_FILE:
        return undated(new.read_bytes()) == undated(old.read_bytes())
    return _is_linked(new, old) or filecmp.cmp(new, old, False)


def _is_linked(first: Path, second: Path) -> bool:
    return bool(first.stat().st_ino) and first.samefile(second)  # some file systems number no file


def would_lose_runs(new: Path, old: Path) -> bool:
    """Whether the old folder holds a complete result, and the new one an incomplete result."""
    new_summary = read_summary(new)
    old_summary = read_summary(old)
    return bool(new_summary and old_summary and old_summary["complete"] and not new_summary["complete"])


def listed_files(folder: Path) -> list[str]:
    """The files that a folder's summary says percogrid wrote."""
    summary = read_summary(folder)
    return summary.get("files", []) if summary else []


def delete_result(folder: Path) -> Path | None:
    """Delete what percogrid wrote there, but no file that has been edited. Returns the folder if anything is left."""
    summary = read_summary(folder)
    listed = set(unedited_files(folder, summary)) if summary else {SUMMARY_FILE}
    for path in sorted(fresh_tree(folder).rglob("*"), reverse=True):
        if path.relative_to(folder).as_posix() in listed:
            path.unlink()
        elif path.is_dir():
            with suppress(OSError):
                path.rmdir()
    with suppress(OSError):
        folder.rmdir()
        folder.parent.rmdir()
    return folder if folder.exists() else None


def _flush(draft: Path) -> None:
    """Have the data on disk before the rename is, so that a power cut cannot leave empty tables."""
    for name in draft_files(draft):
        with (draft / name).open("r+b") as handle:
            os.fsync(handle.fileno())
