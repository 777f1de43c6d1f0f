"""The work folder. Each stage of a job is a folder that is named by a hash of all it depends on.

A stage is built under a temporary name and renamed when whole, so retry, resume and reuse are all the
same thing: a task that finds its folder has nothing to do.

Any machine may have built or deleted a stage, so each look at one here is a fresh one. A worker also looks up every
path that a task brings with it, which is why a task need not care where its inputs were written.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from percogrid.engine.version import FORMAT_VERSION, METHODS_VERSION
from percogrid.nodes.store.disk import delete_tree, move, storage_errors
from percogrid.nodes.store.fresh import View, fresh, refresh_all

try:  # the same numbers several times faster, but only for the usual processors
    from isal.isal_zlib import crc32
except ImportError:
    from zlib import crc32

WORK_FOLDER = ".percogrid"
USED_FILE = "used.json"  # lists the stages that are cached with a dataset's published result
_STAGE_FILE = "stage.json"
_PARTS_LAYOUT = 3  # raise it when parsed inputs are stored in another way, so that they are read again
_task_view: ContextVar[View | None] = ContextVar("task_view", default=None)

Record = TypeVar("Record")  # what a stage tells later ones: small, and plain JSON such as a TypedDict


def key_of(*parts: object) -> str:
    """A hash of settings and other keys, and of the versions that decide results."""

    def plain(value: Any) -> object:
        return asdict(value) if is_dataclass(value) and not isinstance(value, type) else str(value)

    text = json.dumps([FORMAT_VERSION, METHODS_VERSION, parts], sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@contextmanager
def caught_up(paths: Iterable[Path]) -> Iterator[None]:
    """Let a task on a worker see these paths as they are now, and any other stage whose files it names."""
    view = View()
    for path in paths:
        if WORK_FOLDER in path.parts[:-1]:
            view.refresh_sealed(path)
        else:
            view.refresh(path)
    outer = _task_view.set(view)
    try:
        yield
    finally:
        _task_view.reset(outer)


@dataclass(frozen=True)
class Store:
    """The stages of one output folder."""

    output: Path

    @property
    def root(self) -> Path:
        return self.output / WORK_FOLDER

    @property
    def scratch(self) -> Path:
        return self.root / "scratch"

    def make_folder(self, folder: Path) -> None:
        """Make a folder below the output folder, which must be there: a late task must not revive a deleted job's."""
        try:
            folder.mkdir(exist_ok=True)
        except FileNotFoundError:
            if folder.parent == self.output:
                raise
            self.make_folder(folder.parent)
            folder.mkdir(exist_ok=True)

    def new_scratch(self) -> Path:
        """A new, empty folder that goes when the job ends."""
        folder = fresh(self.scratch) / uuid.uuid4().hex
        self.make_folder(folder)
        return folder

    def discard(self, folder: Path) -> None:
        """Delete a stage, if it is there. It loses its name first, so that no machine finds half of it."""
        aside = self.root / f"discarded-{uuid.uuid4().hex}"
        try:
            fresh(folder).rename(aside)
        except OSError:  # it is gone, or the disk has no room for a name
            aside = folder
        delete_tree(aside)

    def run_stage(self, *depends_on: object) -> Stage:
        """The stage of a parsed input, which any dataset of this output folder may use."""
        return Stage(self, self.root / "runs" / key_of(_PARTS_LAYOUT, *depends_on))

    def dataset_folder(self, dataset: str) -> Path:
        return self.root / "datasets" / key_of(dataset)

    def stage(self, dataset: str, kind: str, *depends_on: object) -> Stage:
        """A stage of one dataset."""
        return Stage(self, self.dataset_folder(dataset) / f"{kind}-{key_of(*depends_on)}")


@dataclass(frozen=True)
class Stage:
    """The place of one task's files, whether or not they are there yet."""

    store: Store
    folder: Path

    @property
    def key(self) -> str:
        return self.folder.name

    def __truediv__(self, name: str) -> Path:
        view = _task_view.get()
        if view:
            view.refresh_sealed(self.folder)
        return self.folder / name

    def exists(self) -> bool:
        """Whether its folder is there. Quicker than `finished`, but says nothing of its files."""
        return fresh(self.folder).exists()

    def next(self, kind: str, *depends_on: object) -> Stage:
        """A stage of the same dataset that depends on this one."""
        return Stage(self.store, self.folder.with_name(f"{kind}-{key_of(self.key, *depends_on)}"))

    def finished(self) -> Any:
        """The record that the stage was built with, or None unless all its files are as they were written."""
        try:
            stored = json.loads(fresh(self.folder / _STAGE_FILE).read_bytes())
            return stored["record"] if has_checksums(self.folder, stored["files"]) else None
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def build(self, write: Callable[[Path], Record]) -> Record:
        """Have `write` fill a folder, unless the stage is there already. Either way its record is returned."""
        record: Record | None = self.finished()
        if record is not None:
            return record
        with storage_errors(self.store.output):
            draft = self.store.new_scratch()
            try:
                built: Record = json.loads(json.dumps(write(draft)))  # the same types, whether built or reused
                files = {name: checksum(draft / name) for name in _written(draft)}
                stored = {"format_version": FORMAT_VERSION, "record": built, "files": files}
                (draft / _STAGE_FILE).write_text(json.dumps(stored))
                twin: Record | None = self._adopt(draft)
                return built if twin is None else twin
            finally:
                delete_tree(draft)

    def fill(self, write: Callable[[Path], object]) -> None:
        """Build a stage that has only files to hand on."""

        def without_record(folder: Path) -> bool:
            write(folder)
            return True

        self.build(without_record)

    def _adopt(self, draft: Path) -> Any:
        """Move the draft into place. If a twin task got there first, its record is returned."""
        # If the job has ended meanwhile, the draft was moved away and is being deleted. It must not be found there.
        refresh_all([draft, self.folder])
        self.store.make_folder(self.folder.parent)
        try:
            move(draft, self.folder)
        except OSError:
            record = self.finished()
            if record is not None:
                return record
            if not draft.is_dir():
                raise
            self.store.discard(self.folder)
            move(draft, self.folder)
        return None


def _written(draft: Path) -> list[str]:
    """The files of a draft, but not those deleted while open, which shared storage hides until they close."""
    files = (path for path in draft.rglob("*") if not path.name.startswith((".nfs", ".fuse_hidden")))
    return [path.relative_to(draft).as_posix() for path in files if not path.is_dir()]


def checksum(path: Path) -> str:
    """A file's size and CRC. They catch what a power cut or an edit leaves behind."""
    size = 0
    crc = 0
    with path.open("rb", buffering=0) as handle:
        while chunk := handle.read(2**20):
            size += len(chunk)
            crc = crc32(chunk, crc)
    return f"{size}:{crc:08x}"


def checksums_by_file(stages: Path) -> dict[int, str]:
    """The checksums that the stages in a folder were built with, by each file's number, which hard links share."""
    known = {}
    view = View()
    for folder in fresh(stages).glob("*"):
        view.refresh_sealed(folder)
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            for name, value in json.loads((folder / _STAGE_FILE).read_bytes())["files"].items():
                known[(folder / name).stat().st_ino] = value
    return {number: value for number, value in known.items() if number}  # some file systems number none


def has_checksums(folder: Path, files: Mapping[str, str]) -> bool:
    refresh_all(folder / name for name in files)
    try:
        return all(checksum(folder / name) == value for name, value in files.items())
    except OSError:
        return False
