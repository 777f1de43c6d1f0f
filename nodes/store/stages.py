"""The work folder. Each stage of a job is a folder that is named by a hash of all it depends on.

A stage is built under a temporary name and renamed when whole, so retry, resume and reuse are all the
same thing: a task that finds its folder has nothing to do.
"""

from __future__ import annotations

import hashlib
import json
import shutil
import uuid
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from percogrid.engine.version import FORMAT_VERSION, METHODS_VERSION
from percogrid.nodes.store.disk import storage_errors

WORK_FOLDER = ".percogrid"
USED_FILE = "used.json"  # lists the stages that are kept with a dataset's published result
_STAGE_FILE = "stage.json"

Record = TypeVar("Record")  # what a stage tells later ones: small, and plain JSON such as a TypedDict


def key_of(*parts: object) -> str:
    """A hash of settings and other keys, and of the versions that decide results."""

    def plain(value: Any) -> object:
        return asdict(value) if is_dataclass(value) and not isinstance(value, type) else str(value)

    text = json.dumps([FORMAT_VERSION, METHODS_VERSION, parts], sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Store:
    """The kept work of one output folder."""

    output: Path

    @property
    def root(self) -> Path:
        return self.output / WORK_FOLDER

    @property
    def scratch(self) -> Path:
        return self.root / "scratch"

    def new_scratch(self) -> Path:
        folder = self.scratch / uuid.uuid4().hex
        folder.mkdir(parents=True)
        return folder

    def run_stage(self, *depends_on: object) -> Stage:
        """A parsed run, which any dataset of this output folder may use."""
        return Stage(self, self.root / "runs" / key_of(*depends_on))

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
        return self.folder / name

    def next(self, kind: str, *depends_on: object) -> Stage:
        """A stage of the same dataset that depends on this one."""
        return Stage(self.store, self.folder.with_name(f"{kind}-{key_of(self.key, *depends_on)}"))

    def finished(self) -> Any:
        """The record that the stage was built with, or None unless all its files are as they were written."""
        try:
            stored = json.loads((self / _STAGE_FILE).read_bytes())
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
                files = {path.name: checksum(path) for path in draft.iterdir()}
                stored = {"format_version": FORMAT_VERSION, "record": built, "files": files}
                (draft / _STAGE_FILE).write_text(json.dumps(stored))
                return self._adopt(draft) or built
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def fill(self, write: Callable[[Path], object]) -> None:
        """Build a stage that has only files to hand on."""

        def without_record(folder: Path) -> bool:
            write(folder)
            return True

        self.build(without_record)

    def _adopt(self, draft: Path) -> Any:
        """Move the draft into place. If a twin task got there first, its record is returned."""
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.rename(self.folder)
        except OSError:
            if (record := self.finished()) is not None:
                return record
            shutil.rmtree(self.folder, ignore_errors=True)
            draft.rename(self.folder)
        return None


def checksum(path: Path) -> str:
    """Size and CRC. They catch what a power cut or an edit leaves behind."""
    size = crc = 0
    with path.open("rb", buffering=0) as handle:
        while chunk := handle.read(2**20):
            size, crc = size + len(chunk), zlib.crc32(chunk, crc)
    return f"{size}:{crc:08x}"


def checksums_by_file(stages: Path) -> dict[int, str]:
    """Those that the stages in a folder were built with, by each file's number, which its hard links have too."""
    known = {}
    for path in stages.glob(f"*/{_STAGE_FILE}"):
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            for name, value in json.loads(path.read_bytes())["files"].items():
                known[(path.parent / name).stat().st_ino] = value
    return {number: value for number, value in known.items() if number}  # some file systems number none


def has_checksums(folder: Path, files: Mapping[str, str]) -> bool:
    try:
        return all(checksum(folder / name) == value for name, value in files.items())
    except OSError:
        return False
