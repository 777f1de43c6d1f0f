"""Have `percogrid export` write a dataset's file, and keep it for the page that shows what the export found.

The command runs in a process of its own: a large export takes minutes, and must not slow the server.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from typing import BinaryIO, NamedTuple

from starlette.exceptions import HTTPException

from percogrid.engine import statuses
from percogrid.engine.confinement import CONFINEMENT_VARIABLE
from percogrid.engine.errors import PercogridError, UsageError
from percogrid.engine.findings import Finding
from percogrid.engine.library.sources import recorded_files
from percogrid.nodes.store.disk import delete_tree, storage_errors
from percogrid.nodes.store.results import SUMMARY_FILE
from percogrid.scheduler.service.web.tables.datasets import ServedDataset
from percogrid.scheduler.service.workspace import Workspace

_EXPORTS_AT_ONCE = 2
_MOST_KEPT = 8
_KEPT_SECONDS = 3600
_SCRATCH_PREFIX = ".export-"  # in the job's folder, so that it goes with the job, and hidden from a backup
_PIECE_BYTES = 2**20


class ExportOptions(NamedTuple):
    """The options of an export."""

    format: str
    ending: str
    q: float | None
    all: bool
    by: str


class Busy(HTTPException):
    def __init__(self) -> None:
        super().__init__(429, "the server is writing other exports; try again shortly", {"retry-after": "30"})


@dataclass(frozen=True)
class ExportFile:
    path: Path
    size: int
    findings: list[Finding]

    def content(self, is_kept: bool) -> Iterator[bytes]:
        """The file in pieces. It is opened at once, so that it is still sent whole if its time runs out meanwhile."""
        return self._pieces(self.path.open("rb"), is_kept)

    def _pieces(self, handle: BinaryIO, is_kept: bool) -> Iterator[bytes]:
        try:
            with handle:
                while piece := handle.read(_PIECE_BYTES):
                    yield piece
        finally:
            if not is_kept:
                self.delete()

    def delete(self) -> None:
        delete_tree(self.path.parent)


_Key = tuple[Path, int, ExportOptions]


class ExportFiles:
    """The exports that the server is writing, a few at once, and those that it keeps for their pages."""

    def __init__(self, workspace: Workspace) -> None:
        self._places = threading.BoundedSemaphore(_EXPORTS_AT_ONCE)
        self._lock = threading.Lock()
        self._kept: dict[_Key, Future[ExportFile]] = {}  # from the oldest
        for folder in workspace.result_folders().values():
            for left_over in folder.glob(f"{_SCRATCH_PREFIX}*"):  # by the server's last run
                delete_tree(left_over)

    def written(self, dataset: ServedDataset, options: ExportOptions) -> ExportFile:
        """A new file, which the caller must delete. Raises Busy."""
        self._take_place()
        return self._write_in_place(dataset, options)

    def started(self, dataset: ServedDataset, options: ExportOptions) -> Future[ExportFile]:
        """The kept file, which is begun now if there is none. Raises Busy."""
        key = _key(dataset, options)
        with self._lock:
            if key not in self._kept:
                self._take_place()
                self._kept[key] = Future()
                arguments = [dataset, options, key, self._kept[key]]
                threading.Thread(target=self._keep, args=arguments, name="percogrid-export", daemon=True).start()
            future = self._kept[key]
            oldest = list(self._kept.items())[:-_MOST_KEPT]
        for old_key, old_future in oldest:
            if old_future.done() and old_key != key:
                self._drop(old_key, old_future)
        return future

    def finished(self, dataset: ServedDataset, options: ExportOptions) -> ExportFile | None:
        future = self._kept.get(_key(dataset, options))
        return future.result() if future and future.done() and not future.exception() else None

    def forget(self, dataset: ServedDataset, options: ExportOptions, future: Future[ExportFile]) -> None:
        self._drop(_key(dataset, options), future)

    def _take_place(self) -> None:
        if not self._places.acquire(blocking=False):
            raise Busy

    def _write_in_place(self, dataset: ServedDataset, options: ExportOptions) -> ExportFile:
        """Write a file in a place that has been taken. It is free again before anyone learns of the file."""
        try:
            return _write(dataset, options)
        finally:
            self._places.release()

    def _keep(self, dataset: ServedDataset, options: ExportOptions, key: _Key, future: Future[ExportFile]) -> None:
        try:
            future.set_result(self._write_in_place(dataset, options))
        except Exception as error:
            future.set_exception(error)
        expiry = threading.Timer(_KEPT_SECONDS, self._drop, [key, future])
        expiry.daemon = True
        expiry.start()

    def _drop(self, key: _Key, future: Future[ExportFile]) -> None:
        with self._lock:
            if self._kept.get(key) is future:
                del self._kept[key]
        if not future.exception():
            future.result().delete()


def _key(dataset: ServedDataset, options: ExportOptions) -> _Key:
    """What tells kept files apart. A retry of the job replaces the result, and so its exports."""
    folder = dataset.result.path
    return folder, (folder / SUMMARY_FILE).stat().st_mtime_ns, options


def inputs_of(dataset: ServedDataset, options: ExportOptions) -> list[Path]:
    """The files that an export reads again. A library also takes a Mascot file's peaks, and SDRF the samples."""
    paths = dataset.inputs_of_exports
    if options.format in ("library", "msp"):
        paths += (Path(file["path"]) for run in dataset.runs.values() for file in recorded_files(run))
    samples = dataset.summary["samples"]["path"] if "samples" in dataset.summary else None
    if options.format == "sdrf" and samples:
        paths.append(Path(samples))
    return paths


def _command(dataset: ServedDataset, options: ExportOptions, output: Path) -> list[str]:
    command = [sys.executable, "-P", "-m", "percogrid"]  # -P: no module is taken from the working folder
    command += ["export", str(dataset.result.path), "--format", options.format, "--output", str(output), "--json"]
    if not dataset.verdict.is_sound:
        command.append("--no-strict")
    if options.q is not None:
        command += ["--q", str(options.q)]
    if options.by:
        command.append(f"--by={options.by}")
    if options.all:
        command.append("--all")
    return command


def _write(dataset: ServedDataset, options: ExportOptions) -> ExportFile:
    folder = dataset.result.path
    with storage_errors(folder.parent):
        scratch = Path(mkdtemp(prefix=_SCRATCH_PREFIX, dir=folder.parent))
    path = scratch / dataset.file_name(options.ending)
    try:
        done = subprocess.run(
            _command(dataset, options, path),
            capture_output=True,
            stdin=subprocess.DEVNULL,
            env=os.environ | {CONFINEMENT_VARIABLE: dataset.confinement(inputs_of(dataset, options)).to_json()},
        )
        if not done.stdout:
            raise PercogridError(f"{path.name} cannot be written: the export ended with status {done.returncode}")
        outcome = json.loads(done.stdout)
        if not outcome["ok"]:
            failure = UsageError if outcome["status"] == statuses.WRONG_USAGE else PercogridError
            cause = outcome["error"].removeprefix(f"{folder}: ")
            raise failure(
                f"{path.name} cannot be written: {cause}\nThe options are those of `percogrid export {folder}`."
            )
        return ExportFile(path, path.stat().st_size, outcome["findings"])
    except BaseException:
        delete_tree(scratch)
        raise
