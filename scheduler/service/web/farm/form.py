"""The web form's fields and uploads as a job request, and back."""

from __future__ import annotations

import json
import re
import shutil
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pydantic import ValidationError
from starlette.datastructures import FormData, UploadFile

from percogrid.engine.errors import DiskFull, PercogridError, UsageError
from percogrid.engine.settings import settings_from
from percogrid.nodes.store.disk import link_or_copy, link_tree, storage_errors
from percogrid.scheduler.planning.datasets import folder_name
from percogrid.scheduler.service.database import Record
from percogrid.scheduler.service.people import Person
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.requests import FILES, JobRequest, own_settings
from percogrid.scheduler.service.uploads import KeptUploads

_TEXTS = (*FILES, "model_of", "name", "project", "owner", "description", "priority")
_LABELS = ("project", "owner", "description")
_FLAGS = ("each", "tsv", "skip_missing")
_UPLOADED = ("decoy", "fasta", "samples")  # one file each
_SETTINGS = ("preset", "fdr", "decoy_pattern", "entrapment", "entrapment_ratio", "strict", "predictor", "fdr_groups")


def earlier_uploads(request: Record) -> dict[str, Path]:
    """The files that were uploaded for a job, each under the name of its box in the form."""
    named = {f"again{at}": name for at, name in enumerate(request["inputs"])}
    named |= {f"again_{role}": request[role] for role in FILES}
    return {box: Path(name) for box, name in named.items() if name and request.get("uploads") in Path(name).parts}


def fields_of(request: Record) -> Record:
    """The form that would submit this request again."""
    settings = own_settings(request)
    uploads = earlier_uploads(request)
    fields = {name: request[name] for name in (*_TEXTS, *_FLAGS) if f"again_{name}" not in uploads}
    fields |= dict.fromkeys(uploads, True) | {"model_of": None}  # the model itself is among the uploads
    fields |= {name: settings.pop(name) for name in _SETTINGS if name in settings}
    fields["strict"] = request["settings"].get("strict", True)
    fields["inputs"] = "\n".join(name for name in request["inputs"] if Path(name) not in uploads.values())
    fields["proteins"] = settings.get("proteins", {}) is not None
    if fields["proteins"] and "min_peptides" in settings.get("proteins", {}):
        fields["min_peptides"] = settings["proteins"].pop("min_peptides")
        settings = {name: value for name, value in settings.items() if name != "proteins" or value}
    others = {name: value for name, value in settings.items() if fields["proteins"] or name != "proteins"}
    fields["settings"] = json.dumps(others) if others else None
    return {name: value for name, value in fields.items() if value}


@dataclass(frozen=True)
class Beginning:
    """What the form starts from: nothing, a job to submit again, or a job to add to."""

    like: Record | None = None
    grows: Record | None = None
    kept: KeptUploads | None = None  # from the last time that this form was sent

    @classmethod
    def of(cls, like: Record | None, add_to: Record | None) -> Beginning:
        """A job that has grown is submitted again by adding nothing to it, since its request lacks the earlier runs."""
        return cls(None, add_to) if add_to else cls(like, like if like and like["added_to"] else None)

    @property
    def uploads(self) -> dict[str, Path]:
        if self.kept:
            return self.kept.files
        return earlier_uploads(self.like["request"]) if self.like and not self.grows else {}

    @property
    def shows_settings(self) -> bool:
        return bool(self.like or not self.grows)

    def fields(self) -> Record:
        job = self.like or self.grows
        if not job:
            return {"proteins": "on", "strict": "on"}
        inherited = ("inputs", "name", *FILES) if self.grows else ()
        return {name: value for name, value in fields_of(job["request"]).items() if name not in inherited}


class FormRefused(Exception):
    """The form is to be shown again, with the files that came with it."""

    def __init__(self, cause: PercogridError, kept: KeptUploads | None) -> None:
        super().__init__(str(cause))
        self.status = 507 if isinstance(cause, DiskFull) else 400
        self.kept = kept


def submit_form(queue: JobQueue, form: FormData, beginning: Beginning, person: Person) -> int:
    """The new job, which gets its own links to earlier uploads, since those may be deleted. Raises FormRefused."""
    if "kept" in form:
        kept = queue.uploads.kept(str(form["kept"]), person.name)
        if not kept:
            raise FormRefused(UsageError("the files of the last try are no longer kept; choose them again"), None)
        beginning = replace(beginning, kept=kept)
    with queue.uploads.new() as uploads:
        try:
            queue.room.require()
            with storage_errors(queue.workspace.folder):
                files = _uploaded(form, beginning, queue.workspace.uploads(uploads))
        except PercogridError as error:
            raise FormRefused(error, beginning.kept) from error
        if beginning.kept:
            queue.uploads.release(beginning.kept.name)
        try:
            request = _with_files(_request(form, beginning), files)
            return queue.submit({**request, "uploads": uploads}, person)
        except PercogridError as error:
            kept = KeptUploads(uploads, person.name, files) if files else None
            if kept:
                queue.uploads.keep(kept)
            raise FormRefused(error, kept) from error


def _uploaded(form: FormData, beginning: Beginning, folder: Path) -> dict[str, Path]:
    """Store the new uploads and the earlier ones that are ticked, by the names of their boxes.

    A new file takes the place of an earlier one for the same purpose, or of a search with the same name.
    """
    ticked = {box: path for box, path in beginning.uploads.items() if box in form}
    new_searches = _saved(form, "files", folder)
    new_names = {path.name for path in new_searches}
    earlier = [(box, path) for box, path in ticked.items() if "_" not in box and path.name not in new_names]
    searches = [*(_linked(path, folder / box) for box, path in earlier), *new_searches]
    new = {role: next(iter(_saved(form, f"{role}_file", folder)), None) for role in _UPLOADED}
    is_single = len(searches) + len(_lines(form.get("inputs"))) == 1
    new["spectra"] = _saved_spectra(form, folder / "spectra", is_single)
    files = {f"again{at}": path for at, path in enumerate(searches)}
    for role in FILES:
        box = f"again_{role}"
        path = new.get(role)
        if path:
            files[box] = path
        elif box in ticked and not (_lines(form.get(role)) or (role == "model" and _lines(form.get("model_of")))):
            files[box] = _linked(ticked[box], folder / box)
    return files


def _with_files(request: Record, files: dict[str, Path]) -> Record:
    searches = [str(path) for box, path in files.items() if "_" not in box]
    others = {role: str(files[f"again_{role}"]) for role in FILES if f"again_{role}" in files}
    return request | others | {"inputs": [*request["inputs"], *searches]}


def _lines(field: object) -> list[str]:
    return [line.strip() for line in field.splitlines() if line.strip()] if isinstance(field, str) else []


def _request(form: FormData, beginning: Beginning) -> Record:
    """What a form that adds to a job shows is taken as it is, even if empty. The rest is left to that job."""
    texts = {name: value.strip() for name, value in form.items() if isinstance(value, str) and value.strip()}
    given: Record = {name: "" for name in _LABELS if name in form}
    given |= {name: texts[name] for name in (*_TEXTS, "key") if name in texts}
    flags = _FLAGS if not beginning.grows else ("skip_missing", "tsv") if beginning.like else ("skip_missing",)
    given |= {name: name in texts for name in flags}
    try:
        request = JobRequest(**given, inputs=_lines(texts.get("inputs")), settings=_settings(texts)).model_dump()
    except ValidationError as error:
        faults = {fault["loc"][0]: fault["msg"] for fault in reversed(error.errors())}
        raise UsageError("; ".join(f"{name}: {cause}" for name, cause in faults.items())) from error
    if beginning.grows:
        settings = asdict(settings_from(request["settings"])) if beginning.shows_settings else {}
        request |= {"add_to": beginning.grows["id"], "settings": settings}
    return request


def _settings(texts: dict[str, str]) -> Record:
    try:
        settings = json.loads(texts.get("settings", "{}"))
    except (ValueError, RecursionError) as error:
        raise UsageError(f"the other settings are not valid JSON: {error}") from error
    if not isinstance(settings, dict):
        raise UsageError('the other settings must be named values, such as {"seed": 2}')
    settings = {name: texts[name] for name in _SETTINGS if name in texts} | {"strict": _is_strict(texts)} | settings
    try:
        settings["entrapment_ratio"] = float(settings.get("entrapment_ratio", 1))
    except (ValueError, TypeError, OverflowError) as error:
        raise UsageError("the entrapment ratio must be a number") from error
    if "min_peptides" in texts and isinstance(proteins := settings.setdefault("proteins", {}), dict):
        if not re.fullmatch(r"[0-9]{1,9}", texts["min_peptides"]):
            raise UsageError("the peptides that a protein group needs must be a whole number")
        proteins.setdefault("min_peptides", int(texts["min_peptides"]))
    return settings | ({} if "proteins" in texts else {"proteins": None})


def _is_strict(texts: dict[str, str]) -> bool:
    """A browser sends nothing for an empty box, so the form says that it has one. A post without it is strict."""
    return "strict" in texts or "offers_strict" not in texts


def _linked(source: Path, folder: Path) -> Path:
    """A file, or a folder of spectra."""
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
    """A folder each, since two searches may have one name."""
    return [_save(upload, folder / f"{field}{number}") for number, upload in enumerate(_chosen(form, field))]


def _saved_spectra(form: FormData, folder: Path, is_single: bool) -> Path | None:
    """Their folder, where each run finds its own by name. One file for one search may have any name."""
    paths = [_save(upload, folder) for upload in _chosen(form, "spectra_files")]
    return paths[0] if is_single and len(paths) == 1 else folder if paths else None
