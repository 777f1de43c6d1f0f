"""Submit each search that arrives in a folder, once it has stopped changing. Each subfolder is a study that grows.

The folders are listed again and again, since no system tells of a change that another machine makes to a share.
"""

from __future__ import annotations

import logging
import os
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.formats.searches.idparquet import PSMS_FILE, is_idparquet
from percogrid.nodes.store import shared
from percogrid.nodes.store.inputs import Inputs, stamp_of
from percogrid.scheduler.planning.arguments import JOB_WIDE_FILES
from percogrid.scheduler.planning.datasets import folder_name, is_run_name
from percogrid.scheduler.service.background import in_background
from percogrid.scheduler.service.database import WatchedFile
from percogrid.scheduler.service.inventory import InputInventory, searches_in, tables_in, without_files
from percogrid.scheduler.service.projects import EVERYTHING, Projects
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.requests import JobRequest
from percogrid.scheduler.service.study_folder import (
    SETTINGS_FILE,
    SettingsReader,
    described_by,
    intensities_place,
    is_among_intensities,
    role_in,
)
from percogrid.scheduler.service.users import User

log = logging.getLogger("percogrid")

_SUBMITTER = "(watcher)"  # which no token can be named
_SHORTEST_PAUSE = 0.1  # seconds between two looks
_LONGEST_PAUSE = 2
_PAUSE_PER_SECOND_WORKED = 10  # but listing a large tree may take only a tenth of a core
_PATIENCE = 4  # settling times for which a search waits for others of its study, so that they make one job

Stamps = dict[Path, str]


class _Sighting(NamedTuple):
    stamp: str
    since: float  # when the file was first seen with this stamp


class _Refusal(NamedTuple):
    stamp: str
    cause: str


class _Source(NamedTuple):
    """What a study's settings give for `quantify`."""

    settings: Stamps
    quantify: str | None


class _Earlier(NamedTuple):
    """A study's latest job."""

    job: Record
    inventory: InputInventory
    renamed: set[str]  # those of its files that have new names


def with_watched(data_roots: Sequence[Path], watched: Sequence[Path], workspace: Path) -> list[Path]:
    """The data roots, and as further ones the watched folders that lie outside them."""
    roots = list(data_roots)
    for folder in watched:
        if not shared.is_folder(folder):
            raise UsageError(f"{folder}: --watch needs a folder")
        if folder.resolve() == workspace.resolve():
            raise UsageError("--watch cannot be given the workspace")
        is_private = folder.resolve().is_relative_to(workspace.resolve())
        if is_private or not any(folder.resolve().is_relative_to(root.resolve()) for root in roots):
            roots.append(folder)
    return roots


class Watcher:
    """Looks into the watched folders, and submits what has arrived."""

    def __init__(self, queue: JobQueue, folders: Sequence[Path], settle: float, read_settings: SettingsReader) -> None:
        self._queue = queue
        self._database = queue.database
        self._settle = settle
        self._read_settings = read_settings
        self._folders = sorted({folder.resolve() for folder in folders})
        self._closing = threading.Event()
        self._sightings: dict[Path, _Sighting] = {}
        self._submitted: dict[Path, Record] = {}
        self._tried: dict[Path, Stamps] = {}  # what a study held when all that could be submitted had been
        self._refused: dict[Path, _Refusal] = {}
        self._sources: dict[Path, _Source] = {}  # by study

    def running(self) -> AbstractContextManager[None]:
        return in_background("watcher", self._keep_watch, self._closing)

    def _keep_watch(self) -> None:
        pause = 0.0
        told = ""
        while not self._closing.wait(pause):
            start = time.thread_time()
            try:
                self.look()
                told = ""
            except Exception as error:  # such as a full disk; the searches wait
                if str(error) != told:
                    where = "".join(f" in {study}" for study in getattr(error, "__notes__", ()))
                    told = str(error)
                    log.warning("Cannot submit the watched searches%s: %s", where, told)
            least = min(max(self._settle / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE)
            pause = max(least, _PAUSE_PER_SECOND_WORKED * (time.thread_time() - start))

    def look(self) -> None:
        studies = defaultdict[Path, Stamps](dict)  # a search that lies in no subfolder is a study of its own
        for folder in self._folders:
            for path in self._files(folder):
                studies[_study_of(folder, path)] |= _stamped(path)
        for study, files in studies.items():
            if not any(role_in(study, path) == "settings" for path in files):
                files |= _stamped(study.parent / SETTINGS_FILE)
        self._sources = {study: self._source_of(study, files) for study, files in studies.items()}
        for study, files in studies.items():
            files |= self._tables_of(study)
        now = time.monotonic()
        self._sightings = {
            path: self._sighting(path, stamp, now) for files in studies.values() for path, stamp in files.items()
        }
        self._tried = {study: files for study, files in self._tried.items() if study in studies}
        due = [study for study, files in studies.items() if self._tried.get(study) != files]
        if due:
            self._submitted = {Path(row["path"]): row for row in self._database.select("SELECT * FROM watched")}
        faults = []
        for study in sorted(due):
            try:
                if not self._closing.is_set():
                    self._tend(study, studies[study], now)
            except Exception as fault:  # one customer's folder must not hold the others back
                fault.add_note(str(study))
                faults.append(fault)
        if faults:
            raise faults[0]

    def _source_of(self, study: Path, files: Stamps) -> _Source:
        settings = {path: stamp for path, stamp in files.items() if role_in(study, path) == "settings"}
        known = self._sources.get(study)
        if known and known.settings == settings:
            return known
        with suppress(Exception):  # the fault is told when the study is submitted
            return _Source(settings, self._settings_in(min(settings))["quantify"] if settings else None)
        return _Source(settings, None)

    def _tables_of(self, study: Path) -> Stamps:
        """The files in the place of a study's intensities. No link to a folder is followed."""
        place = intensities_place(study, self._sources[study].quantify)
        if not shared.is_folder(study) or os.path.realpath(place) != str(place):
            return {}
        paths = shared.entries(place, "[!.]*") if shared.is_folder(place) else [place]
        return {path: stamp for path in paths if not path.is_dir() for stamp in _stamped(path).values()}

    def _role(self, study: Path, path: Path) -> str | None:
        """What a file is to its study; None for a search."""
        place = intensities_place(study, self._sources[study].quantify)
        return role_in(study, path) or ("intensities" if is_among_intensities(study, path, place) else None)

    def _bears_on_abundances(self, study: Path, files: Stamps) -> set[Path]:
        """The files whose change has a quantified study submitted again, though no search is new."""
        roles = {path: self._role(study, path) for path in files if path.is_relative_to(study)}
        if not (self._sources[study].quantify or "intensities" in roles.values()):
            return set()
        return {path for path, role in roles.items() if role in ("intensities", "samples", "settings")}

    def _sighting(self, path: Path, stamp: str, now: float) -> _Sighting:
        earlier = self._sightings.get(path)
        return earlier if earlier and earlier.stamp == stamp else _Sighting(stamp, since=now)

    def _files(self, folder: Path) -> Iterator[Path]:
        """The searches in a watched folder, and the files that describe its studies.

        Hidden names are passed over, since programs copy a file under one. No link to a folder is followed.
        """
        closed = {self._queue.workspace.folder, *self._folders}
        shared.look_up([folder])
        for parent, folders, names in os.walk(folder):
            folders[:] = [name for name in folders if name[0] != "." and Path(parent, name) not in closed]
            shared.look_up(Path(parent, name) for name in folders)
            for path in (Path(parent, name) for name in names if name[0] != "."):
                if is_idparquet(path.parent):
                    is_wanted = path.name == PSMS_FILE
                else:
                    describes_study = path.parent != folder and role_in(_study_of(folder, path), path) is not None
                    is_wanted = describes_study or is_run_name(path.name, names)
                if is_wanted:
                    yield path

    def _tend(self, study: Path, files: Stamps, now: float) -> None:
        """Submit the new searches of a study that have settled, unless it is better to wait for others."""
        quiet = {path: now - self._sightings[path].since for path in files}
        new = [path for path, stamp in files.items() if self._submitted.get(path, {}).get("stamp") != stamp]
        settled = [path for path in new if quiet[path] >= self._settle and not self._role(study, path)]
        changing = [path for path in new if quiet[path] < self._settle]
        if changing:
            is_needed = any(path in self._submitted or self._role(study, path) for path in changing)  # a job reads it
            settled = [path for path in settled if not self._was_refused(path, files[path])]
            if is_needed or not any(quiet[path] >= (1 + _PATIENCE) * self._settle for path in settled):
                return
        projects = self._projects_of(study)
        arrivals = [self._arrival(study, path, files[path], projects) for path in sorted(settled)]
        arrived = [file for file in arrivals if file]
        changed = sorted(self._bears_on_abundances(study, files).intersection(new))
        companions = list(filter(None, (self._arrival(study, path, files[path], projects) for path in changed)))
        is_taken = bool(arrived) and self._submit(study, arrived, companions, files, projects)
        if not is_taken and len(arrived) > 1:
            for file in arrived:  # one bad search must not hold the others back
                is_taken |= self._submit(study, [file], companions, files, projects)
        has_searches = any(path in self._submitted and not self._role(study, path) for path in files)
        if companions and has_searches and not is_taken:
            self._submit(study, [], companions, files, projects)
        if not changing:
            self._tried[study] = files

    def _was_refused(self, path: Path, stamp: str) -> bool:
        return path in self._refused and self._refused[path].stamp == stamp

    def _projects_of(self, study: Path) -> Projects:
        """The project in whose folder a study lies, if any."""
        folders_of = self._queue.workspace.folders_of
        names = [name for name in self._database.projects() if any(map(study.is_relative_to, folders_of((name,))))]
        return (min(names),) if names else EVERYTHING

    def _arrival(self, study: Path, path: Path, stamp: str, projects: Projects) -> WatchedFile | None:
        """A search as it is to be submitted; None if it cannot be opened, or was only touched or copied back.

        Whatever has the name of a search counts as one, so that a failed download becomes a failed run.
        """
        within = self._queue.workspace.confinement(projects)
        try:
            if not (within.allows(path) and path.is_file()):
                raise InputError.at(path, f"is no file in {within.name}")
            inputs = Inputs([path])
        except InputError as error:
            self._refuse(path, stamp, str(error), projects)
            return None
        if str(stamp_of(path)) != stamp:
            return None
        if self._submitted.get(path, {}).get("sha256") == inputs.hashes[0]:
            self._database.write_soon("UPDATE watched SET stamp = ? WHERE path = ?", stamp, str(path))
            return None
        file = WatchedFile(str(path), "" if _stands_alone(study, path) else str(study), stamp, inputs.hashes[0])
        earlier = None if path in self._submitted else self._renamed_from(file, projects)
        if earlier:
            self._follow_renaming(earlier, file, projects)
            return None
        return file

    def _renamed_from(self, file: WatchedFile, projects: Projects) -> Path | None:
        """The submitted search that has this content and is gone, if it or its study was only given a new name.

        One that has moved into another study or project is new there.
        """
        for path, row in self._submitted.items():
            if row["sha256"] != file.sha256 or shared.is_taken(path) or self._projects_of(path) != projects:
                continue
            if row["study"] == file.study or self._is_renamed_study(row, file):
                return path
        return None

    def _is_renamed_study(self, row: Record, file: WatchedFile) -> bool:
        if not (row["study"] and file.study) or os.path.lexists(row["study"]):
            return False
        first_jobs = self._database.families()
        jobs = [other["job"] for other in self._submitted.values() if other["study"] == file.study]
        return all(first_jobs.get(job, job) == first_jobs.get(row["job"], row["job"]) for job in jobs)

    def _follow_renaming(self, earlier: Path, file: WatchedFile, projects: Projects) -> None:
        query = "UPDATE watched SET path = ?, study = ?, stamp = ? WHERE path = ?"
        self._database.write_soon(query, file.path, file.study, file.stamp, str(earlier))
        row = self._submitted.pop(earlier) | file._asdict()
        self._submitted[Path(file.path)] = row
        detail = f"from {earlier}, which job {row['job']} has read; it is not submitted again"
        self._database.note("watch", file.path, "renamed", detail, _SUBMITTER, projects[0] if projects else None)

    def _submit(
        self, study: Path, arrived: list[WatchedFile], companions: list[WatchedFile], files: Stamps, projects: Projects
    ) -> bool:
        """Submit some searches as one job, and say whether it was taken. `companions` are new intensities and such."""
        watched = [*arrived, *companions]
        absent = [path for path, row in self._submitted.items() if row["study"] == str(study) and path not in files]
        try:
            earlier = self._earlier(study, projects)
            asked = self._request(study, arrived, files, earlier)
            request = JobRequest(**asked, owner="watch folder", description=study.name).model_dump()
            if earlier and earlier.renamed:  # a search that was renamed and then deleted is known only by its new name
                lost = [path for path in absent if str(path) not in earlier.inventory["files"]]
                request["left_out"] = [str(path) for path in lost if not self._role(study, path)]
            user = User(_SUBMITTER, "submitter", projects=projects)
            job = self._queue.submit(request, user, watched, list(map(str, absent)), earlier.renamed if earlier else ())
        except (UsageError, InputError, ValidationError) as error:
            if len(arrived) <= 1:
                cause = "its name is not valid Unicode" if isinstance(error, ValidationError) else str(error)
                self._refuse(Path(watched[0].path), watched[0].stamp, cause, projects)
            return False
        self._submitted |= {Path(file.path): {**file._asdict(), "job": job} for file in watched}
        for path in absent:
            del self._submitted[path]
        return True

    def _earlier(self, study: Path, projects: Projects) -> _Earlier | None:
        numbers = {row["job"] for row in self._submitted.values() if row["study"] == str(study)}
        jobs = (self._database.job(number, projects) for number in sorted(numbers, reverse=True))
        latest = next(filter(None, jobs), None)
        inventory = self._database.inventory(latest["id"]) if latest else None
        if not (latest and inventory):
            return None
        # A deleted file counts as submitted until a job leaves it out, and a renamed one only under its new name.
        # One that was empty did not count.
        read = searches_in(inventory["datasets"]) | tables_in(inventory)
        renamed = {
            name
            for name, file in inventory["files"].items()
            if name in read and Path(name) not in self._submitted and any(file["stamp"][:1])
        }
        return _Earlier(latest, inventory, {name for name in renamed if not shared.is_taken(Path(name))})

    def _request(self, study: Path, arrived: list[WatchedFile], files: Stamps, earlier: _Earlier | None) -> Record:
        request = described_by(study, files, self._settings_in)
        inputs = {file.path for file in arrived}
        if arrived and not arrived[0].study:
            return request | {"inputs": sorted(inputs)}
        # Earlier searches are given again if they were renamed, or their job is gone, is not the project's, or had
        # other spectra.
        inherited = {}
        if earlier and earlier.job["request"]["spectra"] == request["spectra"]:
            inherited = without_files(earlier.inventory, earlier.renamed)["files"]
        for role in JOB_WIDE_FILES:
            before = earlier.job["request"].get(role) if earlier and role != "quantify" else None
            if before and not request[role] and not shared.is_taken(Path(before)):
                request[role] = None  # so that the job says that it is gone
        searches = [path for path in files if path in self._submitted and not self._role(study, path)]
        inputs |= {str(path) for path in searches if str(path) not in inherited}
        grown = {"name": folder_name(study.name), "add_to": earlier and earlier.job["id"], "skip_missing": True}
        if not inputs:  # spectra go only with searches, and the earlier job's are these very ones
            request["spectra"] = None
        return request | grown | {"inputs": sorted(inputs)}

    def _settings_in(self, path: Path) -> Record:
        """Read a settings file. Its place is checked first, since an error would quote what a link leads to."""
        within = self._queue.workspace.confinement(self._projects_of(path))
        problems: list[str] = []
        if not within.admits(path, problems):
            raise UsageError(problems[0])
        return self._read_settings(path)

    def _refuse(self, path: Path, stamp: str, cause: str, projects: Projects) -> None:
        """Log a refusal once. The search is tried again when its study changes, and at the next start."""
        if self._refused.get(path) != _Refusal(stamp, cause):
            self._refused[path] = _Refusal(stamp, cause)
            log.warning("%s was not submitted: %s", path, cause.removeprefix(f"{path}: "))
            self._database.note("watch", str(path), "refused", cause, _SUBMITTER, projects[0] if projects else None)


def _study_of(folder: Path, path: Path) -> Path:
    return folder / path.relative_to(folder).parts[0]


def _stamped(path: Path) -> Stamps:
    """A file's stamp by its path, unless it is gone or still empty."""
    stamp = stamp_of(path)
    return {path: str(stamp)} if stamp and stamp[0] else {}


def _stands_alone(study: Path, path: Path) -> bool:
    return study == path or is_idparquet(study)
