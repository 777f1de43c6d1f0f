"""The work folder. Each stage of a job is a folder that is named by a hash of all it depends on.

A stage is built under a temporary name and renamed when whole, so retry, resume and reuse are all the
same thing: a task that finds its folder has nothing to do.
"""

from __future__ import annotations

import errno
import hashlib
import json
import os
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any

from percogrid.engine.errors import StorageError
from percogrid.engine.version import FORMAT_VERSION, METHODS_VERSION

WORK_FOLDER = ".percogrid"
_MARKER = "stage.json"

Facts = dict[str, Any]  # what a stage tells later ones; small, and fit for JSON


def key_of(*parts: object) -> str:
    def plain(value: Any) -> object:
        return asdict(value) if is_dataclass(value) and not isinstance(value, type) else str(value)

    text = json.dumps([FORMAT_VERSION, METHODS_VERSION, parts], sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@contextmanager
def storage_errors(folder: Path) -> Iterator[None]:
    """Readers word their own errors, so what is left of OSError is the fault of the output folder."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = os.strerror(error.errno) if error.errno else str(error)
        advice = "Free some space" if is_full else "Put that right"
        raise StorageError(
            f"cannot write to {folder}: {cause}. {advice} and run the same command again; finished work is kept."
        ) from error


@dataclass(frozen=True)
class Store:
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

    def stage(self, dataset: str, kind: str, *depends_on: object) -> Stage:
        return Stage(self, self.root / "datasets" / key_of(dataset) / f"{kind}-{key_of(*depends_on)}")


@dataclass(frozen=True)
class Stage:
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

    def finished(self) -> Facts | None:
        """The stage's facts, if all its files are as they were written."""
        try:
            marker = json.loads((self / _MARKER).read_bytes())
            is_whole = all(checksum(self / name) == value for name, value in marker["files"].items())
            return dict(marker["facts"]) if is_whole else None
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def build(self, write: Callable[[Path], Facts]) -> Facts:
        """Have `write` fill a folder, unless the stage is there already."""
        if (facts := self.finished()) is not None:
            return facts
        with storage_errors(self.store.output):
            draft = self.store.new_scratch()
            try:
                facts = json.loads(json.dumps(write(draft)))  # the same types, whether built or reused
                files = {path.name: checksum(path) for path in draft.iterdir()}
                marker = {"format_version": FORMAT_VERSION, "facts": facts, "files": files}
                (draft / _MARKER).write_text(json.dumps(marker))
                return self._adopt(draft) or dict(facts)
            finally:
                shutil.rmtree(draft, ignore_errors=True)

    def _adopt(self, draft: Path) -> Facts | None:
        """Move the draft into place. If a twin task got there first, its facts are returned."""
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.rename(self.folder)
        except OSError:
            if (facts := self.finished()) is not None:
                return facts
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


def link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, target)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A temporary name to write to. The file takes the place of `path` only if all goes well."""
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
