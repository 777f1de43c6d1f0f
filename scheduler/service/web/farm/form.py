"""The web form's fields and uploads as a job request, and back."""

from __future__ import annotations

import copy
import json
import re
import shutil
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pydantic import TypeAdapter, ValidationError
from starlette.datastructures import FormData, UploadFile

from percogrid.engine.errors import DiskFull, PercogridError, UsageError
from percogrid.engine.parameters import Parameter, parameters_of
from percogrid.engine.settings import ProteinSettings, ReadSettings, settings_from
from percogrid.nodes.store.disk import link_or_copy, link_tree, storage_errors
from percogrid.scheduler.planning.arguments import FILE_ARGUMENTS, JOB_WIDE_FILES, SOURCE_WORDS
from percogrid.scheduler.planning.datasets import folder_name
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.requests import JobRequest, non_default_settings, overlaid, switches_of
from percogrid.scheduler.service.uploads import KeptUploads
from percogrid.scheduler.service.users import User
from percogrid.scheduler.service.web.field_names import FORM_ARGUMENTS, FORM_SETTINGS

_CLEARABLE = ("project", "owner", "description", "reference")  # in a job that adds to another, an empty one stays empty
_UPLOADED = (
    "decoy",
    *(role for role in JOB_WIDE_FILES if role not in ("quantify", "model", "present")),
)  # one file each
_OTHER_FIELD = {"model": "model_of", "quantify": "quantify_from"}  # which also takes the place of an earlier upload
_NO_INTENSITIES = "none"  # the choice that stops a growing study's quantification


def earlier_uploads(request: Record) -> dict[str, Path]:
    """The files that were uploaded for a job, each under the name of its box in the form."""
    named = {f"again{at}": name for at, name in enumerate(request["inputs"])}
    named |= {f"again_{role}": request.get(role) for role in FILE_ARGUMENTS}
    return {box: Path(name) for box, name in named.items() if name and request.get("uploads") in Path(name).parts}


def _part_of(setting: str) -> str | None:
    """The key under which a request nests a setting, if any."""
    if setting in parameters_of(ReadSettings):
        return "reading"
    return "proteins" if setting in parameters_of(ProteinSettings) else None


def fields_of(request: Record) -> Record:
    """The form that would submit this request again."""
    uploads = earlier_uploads(request)
    fields = {name: request.get(name) for name in FORM_ARGUMENTS if f"again_{name}" not in uploads}
    fields |= switches_of(request) | dict.fromkeys(uploads, True)
    if request.get("quantify") in SOURCE_WORDS:
        fields |= {"quantify": None, "quantify_from": request["quantify"]}
    fields["model_of"] = None  # the model itself is among the uploads
    fields["inputs"] = "\n".join(name for name in request["inputs"] if Path(name) not in uploads.values())
    return fields | _setting_fields(non_default_settings(request))


def _setting_fields(changed: Record) -> Record:
    """The fields that give these settings, which are not the defaults. Those that have none go in as JSON."""
    fields: Record = {}
    others = copy.deepcopy(changed)
    for name, parameter in FORM_SETTINGS.items():
        part = _part_of(name)
        place = (others.get(part) or {}) if part else others
        if name == "proteins":
            fields[name] = place.get(name, {}) is not None
        elif name in place:
            fields[name] = place.pop(name)
        elif parameter.is_switch:
            fields[name] = parameter.default
    others = {name: value for name, value in others.items() if value not in ({}, None)}
    fields["settings"] = json.dumps(others) if others else None
    return fields


@dataclass(frozen=True)
class FormStart:
    """What the form starts from: nothing, a job to submit again, or a job to add to."""

    like: Record | None = None
    grows: Record | None = None
    kept: KeptUploads | None = None  # from the last time that this form was sent

    @classmethod
    def of(cls, like: Record | None, add_to: Record | None) -> FormStart:
        if add_to:
            return cls(grows=add_to)
        # A job that has grown is submitted again by adding nothing to it, since its request lacks the earlier runs.
        has_grown = like and like["added_to"]
        return cls(like=like, grows=like if has_grown else None)

    @property
    def uploads(self) -> dict[str, Path]:
        if self.kept:
            return self.kept.files
        return earlier_uploads(self.like["request"]) if self.like and not self.grows else {}

    @property
    def shows_settings(self) -> bool:
        return bool(self.like or not self.grows)

    def shows_switch(self, argument: str) -> bool:
        """Whether the form has the box of an argument. A job that adds to another leaves the rest to that one."""
        if not self.grows or argument in ("skip_missing", "normalise"):
            return True
        return self.shows_settings and argument != "each"

    def fields(self) -> Record:
        job = self.like or self.grows
        fields = fields_of(job["request"]) if job else _setting_fields({}) | switches_of({})
        inherited = ("inputs", "name", "quantify_from", *FILE_ARGUMENTS) if self.grows else ()
        return {name: value for name, value in fields.items() if value is not None and name not in inherited}


class FormRefused(Exception):
    """The form is to be shown again, with the files that came with it."""

    def __init__(self, cause: PercogridError, kept: KeptUploads | None) -> None:
        super().__init__(str(cause))
        self.status = 507 if isinstance(cause, DiskFull) else 400
        self.kept = kept


def submit_form(queue: JobQueue, form: FormData, start: FormStart, user: User) -> int:
    """Submit a job, or raise FormRefused. The job gets links to earlier uploads, since those may be deleted."""
    if "kept" in form:
        kept = queue.uploads.kept(str(form["kept"]), user.name)
        if not kept:
            raise FormRefused(UsageError("the files of the last try are no longer kept; choose them again"), None)
        start = replace(start, kept=kept)
    with queue.uploads.new() as uploads:
        try:
            queue.disk_space.require()
            with storage_errors(queue.workspace.folder):
                files = _uploaded(form, start, queue.workspace.uploads(uploads))
        except PercogridError as error:
            raise FormRefused(error, start.kept) from error
        if start.kept:
            queue.uploads.release(start.kept.name)
        try:
            _check_one_source(form, files)
            request = _with_files(_request(form, start), files)
            return queue.submit({**request, "uploads": uploads}, user)
        except PercogridError as error:
            kept = KeptUploads(uploads, user.name, files) if files else None
            if kept:
                queue.uploads.keep(kept)
            raise FormRefused(error, kept) from error


def _uploaded(form: FormData, start: FormStart, folder: Path) -> dict[str, Path]:
    """Store the new uploads and the earlier ones that are ticked, by the names of their boxes.

    A new file takes the place of an earlier one for the same purpose, or of a search with the same name.
    """
    ticked = {box: path for box, path in start.uploads.items() if box in form}
    new_searches = _saved(form, "files", folder)
    new_names = {path.name for path in new_searches}
    earlier = [(box, path) for box, path in ticked.items() if "_" not in box and path.name not in new_names]
    searches = [*(_linked(path, folder / box) for box, path in earlier), *new_searches]
    new = {role: next(iter(_saved(form, f"{role}_file", folder)), None) for role in _UPLOADED}
    is_single = len(searches) + len(_lines(form.get("inputs"))) == 1
    new["spectra"] = _saved_together(form, "spectra_files", folder / "spectra", may_be_file=is_single)
    new["quantify"] = _saved_together(form, "quantify_files", folder / "intensities", may_be_file=True)
    files = {f"again{at}": path for at, path in enumerate(searches)}
    for role in FILE_ARGUMENTS:
        box = f"again_{role}"
        path = new.get(role)
        if path:
            files[box] = path
        elif box in ticked and not any(_lines(form.get(field)) for field in (role, _OTHER_FIELD.get(role, role))):
            files[box] = _linked(ticked[box], folder / box)
    return files


def _check_one_source(form: FormData, files: dict[str, Path]) -> None:
    given = ["again_quantify" in files, bool(_lines(form.get("quantify"))), bool(_lines(form.get("quantify_from")))]
    if sum(given) > 1:
        raise UsageError("quantify: give one source: uploaded tables, tables on the server, or another of the choices")


def _with_files(request: Record, files: dict[str, Path]) -> Record:
    searches = [str(path) for box, path in files.items() if "_" not in box]
    others = {role: str(files[f"again_{role}"]) for role in FILE_ARGUMENTS if f"again_{role}" in files}
    return request | others | {"inputs": [*request["inputs"], *searches]}


def _lines(field: object) -> list[str]:
    return [line.strip() for line in field.splitlines() if line.strip()] if isinstance(field, str) else []


def _request(form: FormData, start: FormStart) -> Record:
    """The request that a form gives. With an earlier job, what it shows is taken as it is, even if empty."""
    texts = {name: value.strip() for name, value in form.items() if isinstance(value, str) and value.strip()}
    given: Record = {"inputs": _lines(texts.get("inputs")), "settings": _settings(texts), "key": texts.get("key")}
    for name, parameter in FORM_ARGUMENTS.items():
        if parameter.is_switch:
            # A browser sends nothing for an empty box, so the form says that it has one that is ticked by default.
            is_offered = not parameter.default or name in texts or f"offers_{name}" in texts
            if is_offered and start.shows_switch(name):
                given[name] = name in texts
        elif name in texts:
            given[name] = texts[name]
        elif (name in _CLEARABLE and name in form) or (name in JOB_WIDE_FILES and f"drop_{name}" in texts):
            given[name] = ""
    if "quantify_from" in texts:
        given["quantify"] = "" if texts["quantify_from"] == _NO_INTENSITIES else texts["quantify_from"]
    if given.get("quantify") == "":
        given["reference"] = ""  # which the form has filled in from the earlier job
    try:
        request: Record = JobRequest(**given).model_dump()
    except ValidationError as error:
        faults = {fault["loc"][0]: fault["msg"] for fault in reversed(error.errors())}
        raise UsageError("; ".join(f"{name}: {cause}" for name, cause in faults.items())) from error
    if start.grows:
        settings = asdict(settings_from(request["settings"])) if start.shows_settings else {}
        request |= {"add_to": start.grows["id"], "settings": settings}
    return request


def _settings(texts: dict[str, str]) -> Record:
    """The settings that the fields give, under those that are given as JSON."""
    settings: Record = {}
    for name, parameter in FORM_SETTINGS.items():
        value = _setting_value(parameter, texts)
        if value is not None:
            part = _part_of(name)
            place = settings.setdefault(part, {}) if part else settings
            place[name] = value
    settings = overlaid(settings, _other_settings(texts.get("settings", "{}")))
    if "proteins" not in texts:
        settings["proteins"] = None
    return settings


def _setting_value(parameter: Parameter, texts: dict[str, str]) -> object:
    """What a setting's field holds, or None if that says nothing."""
    name = parameter.name
    if parameter.kind is bool:
        # A browser sends nothing for an empty box, so the form says that it has one. Other posts get the default.
        return name in texts or (parameter.default and f"offers_{name}" not in texts)
    if parameter.is_switch or name not in texts:
        return None
    try:
        return TypeAdapter(parameter.kind).validate_strings(texts[name])
    except ValidationError:
        return texts[name]  # which the check of the settings refuses, and says what is allowed


def _other_settings(text: str) -> Record:
    try:
        settings = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"the other settings are not valid JSON: {error}") from error
    if not isinstance(settings, dict):
        raise UsageError('the other settings must be named values, such as {"seed": 2}')
    return settings


def _linked(source: Path, folder: Path) -> Path:
    """A link in `folder` to an uploaded file, or to a folder of them."""
    if not source.exists():
        raise UsageError(f"the earlier upload {source.name} is gone; upload it again")
    folder.mkdir(parents=True)
    (link_tree if source.is_dir() else link_or_copy)(source, folder / source.name)
    return folder / source.name


def _chosen(form: FormData, field: str) -> list[UploadFile]:
    return [upload for upload in form.getlist(field) if isinstance(upload, UploadFile) and upload.filename]


def _save(upload: UploadFile, folder: Path) -> Path:
    path = folder / folder_name(re.split(r"[/\\]", upload.filename or "")[-1])
    if path.exists():
        raise UsageError(f"two uploads are named {path.name}")
    folder.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as handle:
        shutil.copyfileobj(upload.file, handle)
    return path


def _saved(form: FormData, field: str, folder: Path) -> list[Path]:
    """Store a field's uploads, in a folder each, since two searches may have one name."""
    return [_save(upload, folder / f"{field}{number}") for number, upload in enumerate(_chosen(form, field))]


def _saved_together(form: FormData, field: str, folder: Path, *, may_be_file: bool) -> Path | None:
    """Store a field's uploads in one folder, where each run finds its file by name. Give that, or else a lone file."""
    paths = [_save(upload, folder) for upload in _chosen(form, field)]
    if may_be_file and len(paths) == 1:
        return paths[0]
    return folder if paths else None
