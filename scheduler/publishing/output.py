"""The output folder: one job at a time, results that appear whole, and none lost unasked."""

from __future__ import annotations

import filecmp
import json
import logging
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import locket

from percogrid.engine.errors import UsageError
from percogrid.engine.plots.report import undated
from percogrid.nodes.store import shared
from percogrid.nodes.store.checksums import unedited_files
from percogrid.nodes.store.disk import delete_tree, move, storage_errors
from percogrid.nodes.store.results import REPORT_FILE, SUMMARY_FILE, draft_files, read_summary
from percogrid.nodes.store.stages import USED_FILE, Store
from percogrid.scheduler.planning.plan import refusal

log = logging.getLogger("percogrid")

SUPERSEDED = ".superseded"
PROTEIN_RESULT_FILES = (
    SUMMARY_FILE,
    *(
        f"{table}.{ending}"
        for table in ("proteins", "peptide_groups", "genes", "peptide_genes")
        for ending in ("parquet", "tsv")
    ),
    REPORT_FILE,
)
_LOCK_SECONDS = 2  # clearing the cache holds the lock for a moment
_DISK_THREADS = 8  # on a local disk, 70 files were flushed ten times as fast as by one, and deleted twice as fast


class Output:
    """The folder that a job writes to, with the store of its stages."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.store = Store(folder)
        self.lock_file = self.store.root / "lock"

    def lock(self, timeout: float = 0) -> Any:
        """The folder's lock. Taking it raises `locket.LockError` if another process holds it for so many seconds."""
        shared.look_up([self.lock_file])
        return locket.lock_file(str(self.lock_file), timeout=timeout)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder's lock. The system frees it when a job is killed."""
        with storage_errors(self.folder):
            lock = self.lock(_LOCK_SECONDS)
            self.lock_file.parent.mkdir(parents=True, exist_ok=True)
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

    @contextmanager
    def claimed_for_job(self, conflicts: Callable[[], list[str]]) -> Iterator[None]:
        """The frame of every job: hold the lock, refuse if the folder has `conflicts`, and tidy up after success."""
        with self.claimed():
            problems = conflicts()  # another job may have finished here since this one was checked
            if problems:
                raise refusal(problems)
            yield
            self._drop_unused_runs()

    def _clear_scratch(self) -> None:
        """Delete the drafts. They move first: a stopped job's task may still write, and must not adopt half of one."""
        with suppress(OSError):
            shared.look_up([self.store.scratch])
            self.store.scratch.rename(self.store.root / f"discarded-{uuid.uuid4().hex}")
        self.drop_discarded()

    def drop_discarded(self) -> None:
        for folder in self.store.root.glob("discarded-*"):
            delete_tree(folder)

    def publish(self, dataset: str, draft: Path, overwrite: bool) -> None:
        """Move a finished result into its folder. An earlier one is set aside, or with `overwrite` deleted."""
        folder = self.folder / dataset
        with storage_errors(self.folder):
            if is_same_result(draft, folder):
                delete_tree(draft)
                return
            _flush(draft)
            aside = None
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()
            elif folder.exists():
                aside = self.set_aside(dataset)
                move(folder, aside)
                with suppress(OSError):
                    os.utime(aside)  # `clean` counts its age from now
            try:
                move(draft, folder)
            except OSError:
                if aside:
                    move(aside, folder)
                raise
            if aside:
                _supersede(dataset, aside, delete=overwrite)

    def publish_at_top(self, name: str, draft: Path, overwrite: bool) -> None:
        """Move a result of proteins straight into the output folder. The summary leaves first and arrives last."""
        with storage_errors(self.folder):
            if is_same_result(draft, self.folder):
                return
            new_files = [file for file in PROTEIN_RESULT_FILES if (draft / file).exists()]
            old_files = self._files_to_replace(draft, new_files, overwrite)
            _flush(draft)
            aside = self.set_aside(name)
            aside.mkdir()
            for file in old_files:
                shutil.move(self.folder / file, aside)
            for file in reversed(new_files):
                (draft / file).rename(self.folder / file)
            _supersede(name, aside, delete=True)

    def _files_to_replace(self, draft: Path, new_files: Sequence[str], overwrite: bool) -> list[str]:
        """The files of an earlier result at the top of the folder. Raises UsageError if they may not be replaced."""
        if would_lose_runs(draft, self.folder):
            raise UsageError(
                f"{self.folder}: holds a complete result, which one from incomplete tables does not replace. "
                "Choose another -o"
            )
        summary = read_summary(self.folder)
        candidates = {*new_files, *(summary.get("files", []) if summary else [])}
        old = [file for file in PROTEIN_RESULT_FILES if shared.exists(self.folder / file) and file in candidates]
        is_unfinished = SUMMARY_FILE not in old and all(_is_same_file(draft / file, self.folder / file) for file in old)
        if old and not (overwrite or is_unfinished):
            raise UsageError(
                f"{self.folder}: holds another result ({', '.join(old)}). Add --overwrite to replace it, "
                "or choose another -o"
            )
        return old

    def set_aside(self, name: str) -> Path:
        """A free place for a result that is being replaced."""
        folder = self.folder / SUPERSEDED
        shared.look_up([folder])
        folder.mkdir(exist_ok=True)
        places = (folder / f"{name}.{number}" for number in count(1))
        return next(place for place in places if not shared.exists(place))

    def cache_only(self, dataset: str, stages: Sequence[Path]) -> None:
        """Note the stages that are cached with a dataset's result, and delete its others."""
        folder = self.store.dataset_folder(dataset)
        names = {stage.name for stage in stages}
        with storage_errors(self.folder):
            shared.look_up([folder / USED_FILE])
            folder.mkdir(parents=True, exist_ok=True)
            passing = [stage for stage in folder.iterdir() if stage.name not in names and stage.name != USED_FILE]
            _for_each(self.store.discard, passing)
            (folder / USED_FILE).write_text(json.dumps(sorted(names)))

    def _drop_unused_runs(self) -> None:
        """Delete the parsed runs that no result rests on. An unfinished dataset may need any of them."""
        datasets = self.store.root / "datasets"
        runs = self.store.root / "runs"
        shared.look_up([datasets, runs])
        with suppress(OSError, ValueError):
            used = {name for folder in datasets.iterdir() for name in json.loads(shared.read_bytes(folder / USED_FILE))}
            for run in list(runs.iterdir()):
                if run.name not in used:
                    self.store.discard(run)


def _supersede(name: str, aside: Path, delete: bool) -> None:
    """Delete a result that was set aside, if asked to, and say where whatever stays of it is."""
    left = delete_result(aside) if delete else aside
    if left:
        log.info("%s: what the folder held before is kept in %s", name, left)


def is_same_result(draft: Path, folder: Path) -> bool:
    """Whether the folder already holds every file of the draft. A draft in part is a StorageError."""
    pairs = [(draft / name, folder / name) for name in draft_files(draft)]
    shared.look_up(old for _, old in pairs)
    return all(old.is_file() and _is_same_file(new, old) for new, old in pairs)


def _is_same_file(new: Path, old: Path) -> bool:
    """Whether two files are equal byte for byte, but for the date of a report."""
    if new.name == REPORT_FILE:
        return undated(new.read_bytes()) == undated(old.read_bytes())
    return _is_linked(new, old) or filecmp.cmp(new, old, shallow=False)


def _is_linked(first: Path, second: Path) -> bool:
    return bool(first.stat().st_ino) and first.samefile(second)  # some file systems number no file


def would_lose_runs(new: Path, old: Path) -> bool:
    """Whether the old folder holds a complete result, and the new one an incomplete result."""
    new_summary = read_summary(new)
    old_summary = read_summary(old)
    return bool(new_summary and old_summary and old_summary["complete"] and not new_summary["complete"])


def delete_result(folder: Path) -> Path | None:
    """Delete what percogrid wrote there, but no file that has been edited. Returns the folder if anything is left."""
    summary = read_summary(folder)
    listed = set(unedited_files(folder, summary)) if summary else {SUMMARY_FILE}
    shared.look_up_tree(folder)
    for path in sorted(folder.rglob("*"), reverse=True):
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
    _for_each(_flush_file, [draft / name for name in draft_files(draft)])


def _flush_file(path: Path) -> None:
    with path.open("r+b") as handle:
        os.fsync(handle.fileno())


def _for_each(call: Callable[[Path], None], paths: Sequence[Path]) -> None:
    """Make a call for each path, several at once, since each mostly waits for the disk."""
    with ThreadPoolExecutor(_DISK_THREADS, "percogrid-disk") as pool:
        list(pool.map(call, paths))
