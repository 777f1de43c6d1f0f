"""The web form's fields and uploads as a job request, and back."""

from __future__ import annotations

import json
import re
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

from pydantic import ValidationError
from starlette.datastructures import FormData, UploadFile

from percogrid.engine.errors import UsageError
from percogrid.engine.settings import settings_from
from percogrid.nodes.store.disk import link_or_copy, link_tree, storage_errors
from percogrid.scheduler.planning.datasets import folder_name
from percogrid.scheduler.service.database import Record
from percogrid.scheduler.service.people import Person
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.requests import FILES, JobRequest, own_settings

_TEXTS = (*FILES, "model_of", "name", "project", "owner", "description", "priority")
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
    settings, uploads = own_settings(request), earlier_uploads(request)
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

    @classmethod
    def of(cls, like: Record | None, add_to: Record | None) -> Beginning:
        """A job that has grown is submitted again by adding nothing to it, since its request lacks the earlier runs."""
        return cls(None, add_to) if add_to else cls(like, like if like and like["added_to"] else None)

    @property
    def uploads(self) -> dict[str, Path]:
        return earlier_uploads(self.like["request"]) if self.like and not self.grows else {}

    @property
    def shows_settings(self) -> bool:
        return bool(self.like or not self.grows)

    def fields(self) -> Record:
        if not (job := self.like or self.grows):
            return {"proteins": "on", "strict": "on"}
        inherited = ("inputs", "name", *FILES) if self.grows else ()
        return {name: value for name, value in fields_of(job["request"]).items() if name not in inherited}


def submit_form(queue: JobQueue, form: FormData, beginning: Beginning, person: Person) -> int:
    """Uploads are kept only if they make a new job. It gets its own links to earlier ones, which may be deleted."""
    request = _request(form)
    if beginning.grows:  # to which only what is given makes a change
        settings = asdict(settings_from(request["settings"])) if beginning.shows_settings else {}
        request |= {"add_to": beginning.grows["id"], "settings": settings}
    queue.room.require()
    with queue.uploads.new() as uploads:
        folder = queue.workspace.uploads(uploads)
        with storage_errors(queue.workspace.folder):
            again = {box: _linked(path, folder / box) for box, path in beginning.uploads.items() if box in form}
            before = {role: again.pop(f"again_{role}", None) for role in FILES}
            request["inputs"] += [*again.values(), *_saved(form, "files", folder)]
            saved = {role: next(iter(_saved(form, f"{role}_file", folder)), None) for role in _UPLOADED}
            saved["spectra"] = _saved_spectra(form, folder / "spectra", is_single=len(request["inputs"]) == 1)
        request |= {role: saved.get(role) or request[role] or before[role] for role in FILES}
        if request["model_of"] and request["model"] == before["model"]:
            request["model"] = None
        return queue.submit({**request, "uploads": uploads}, person)


def _request(form: FormData) -> Record:
    texts = {name: value.strip() for name, value in form.items() if isinstance(value, str) and value.strip()}
    given: Record = {name: texts[name] for name in (*_TEXTS, "key") if name in texts}
    given |= {name: name in texts for name in _FLAGS}
    inputs = [line.strip() for line in texts.get("inputs", "").splitlines() if line.strip()]
    try:
        return JobRequest(**given, inputs=inputs, settings=_settings(texts)).model_dump()
    except ValidationError as error:
        raise UsageError("; ".join(f"{fault['loc'][0]}: {fault['msg']}" for fault in error.errors())) from error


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


def _linked(source: Path, folder: Path) -> str:
    """A file, or a folder of spectra."""
    if not source.exists():
        raise UsageError(f"the earlier upload {source.name} is gone; upload it again")
    folder.mkdir(parents=True)
    (link_tree if source.is_dir() else link_or_copy)(source, folder / source.name)
    return str(folder / source.name)


def _chosen(form: FormData, field: str) -> list[UploadFile]:
    return [upload for upload in form.getlist(field) if isinstance(upload, UploadFile) and upload.filename]


def _save(upload: UploadFile, folder: Path) -> str:
    path = folder / folder_name(re.split(r"[/\\]", upload.filename or "")[-1])
    if path.exists():
        raise UsageError(f"two uploads are named {path.name}")
    folder.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as handle:
        shutil.copyfileobj(upload.file, handle)
    return str(path)


def _saved(form: FormData, field: str, folder: Path) -> list[str]:
    """A folder each, since two searches may have one name."""
    return [_save(upload, folder / f"{field}{number}") for number, upload in enumerate(_chosen(form, field))]


def _saved_spectra(form: FormData, folder: Path, is_single: bool) -> str | None:
    """Their folder, where each run finds its own by name. One file for one search may have any name."""
    paths = [_save(upload, folder) for upload in _chosen(form, "spectra_files")]
    return paths[0] if is_single and len(paths) == 1 else str(folder) if paths else None
