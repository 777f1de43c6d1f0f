"""The web form's fields and uploads as a job request, and back."""

from __future__ import annotations

import json
import re
import shutil
import uuid
from pathlib import Path

from pydantic import ValidationError
from starlette.datastructures import FormData, UploadFile

from percogrid.engine.errors import UsageError
from percogrid.nodes.store.disk import link_or_copy, storage_errors
from percogrid.scheduler.planning.datasets import folder_name
from percogrid.scheduler.service.database import Record
from percogrid.scheduler.service.people import Person
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.requests import FILES, JobRequest, own_settings

_TEXTS = (*FILES, "name", "project", "owner", "description", "priority")
_FLAGS = ("each", "tsv")
_SETTINGS = ("preset", "fdr", "decoy_pattern", "entrapment", "entrapment_ratio", "strict", "predictor", "fdr_groups")


def earlier_uploads(request: Record) -> dict[str, Path]:
    """The files that were uploaded for a job, each under the name of its box in the form."""
    named = {f"again{at}": name for at, name in enumerate(request["inputs"])} | {"again_decoy": request["decoy"]}
    folder = ("uploads", request.get("uploads"))
    return {box: Path(name) for box, name in named.items() if name and Path(name).parts[-4:-2] == folder}


def fields_of(request: Record) -> Record:
    """The form that would submit this request again."""
    settings, uploads = own_settings(request), earlier_uploads(request)
    fields = {name: request.get(name) for name in (*_TEXTS, *_FLAGS)} | dict.fromkeys(uploads, True)
    fields |= {name: settings.pop(name) for name in _SETTINGS if name in settings}
    fields["inputs"] = "\n".join(name for name in request["inputs"] if Path(name) not in uploads.values())
    fields["decoy"] = None if "again_decoy" in uploads else request["decoy"]
    fields["proteins"] = settings.get("proteins", {}) is not None
    if fields["proteins"] and "min_peptides" in settings.get("proteins", {}):
        fields["min_peptides"] = settings["proteins"].pop("min_peptides")
        settings = {name: value for name, value in settings.items() if name != "proteins" or value}
    others = {name: value for name, value in settings.items() if fields["proteins"] or name != "proteins"}
    fields["settings"] = json.dumps(others) if others else None
    return {name: value for name, value in fields.items() if value}


def submit_form(queue: JobQueue, form: FormData, earlier: dict[str, Path], person: Person) -> int:
    """Uploads are kept only if they make a new job. It gets its own links to `earlier` ones, which may be deleted."""
    uploads, is_used = uuid.uuid4().hex, False
    folder = queue.workspace.uploads(uploads)
    try:
        request = _request(form)
        queue.room.require()
        with storage_errors(queue.workspace.folder):
            again = {box: _linked(path, folder / box) for box, path in earlier.items() if box in form}
            decoys = [*_saved(form, "decoy_file", folder), request["decoy"], again.pop("again_decoy", None)]
            request["inputs"] += [*again.values(), *_saved(form, "files", folder)]
            request["decoy"] = next(filter(None, decoys), None)
        job = queue.submit({**request, "uploads": uploads}, person)
        stored = queue.database.job(job, person.projects)
        is_used = bool(stored and stored["request"].get("uploads") == uploads)
        return job
    finally:
        if not is_used:
            shutil.rmtree(folder, ignore_errors=True)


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
    settings = {name: texts[name] for name in _SETTINGS if name in texts} | {"strict": "strict" in texts} | settings
    try:
        settings["entrapment_ratio"] = float(settings.get("entrapment_ratio", 1))
    except (ValueError, TypeError, OverflowError) as error:
        raise UsageError("the entrapment ratio must be a number") from error
    if "min_peptides" in texts and isinstance(proteins := settings.setdefault("proteins", {}), dict):
        if not re.fullmatch(r"[0-9]{1,9}", texts["min_peptides"]):
            raise UsageError("the peptides that a protein group needs must be a whole number")
        proteins.setdefault("min_peptides", int(texts["min_peptides"]))
    return settings | ({} if "proteins" in texts else {"proteins": None})


def _linked(source: Path, folder: Path) -> str:
    if not source.is_file():
        raise UsageError(f"the earlier upload {source.name} is gone; upload it again")
    folder.mkdir(parents=True)
    link_or_copy(source, folder / source.name)
    return str(folder / source.name)


def _saved(form: FormData, field: str, folder: Path) -> list[str]:
    paths = []
    for number, upload in enumerate(form.getlist(field)):
        if isinstance(upload, UploadFile) and upload.filename:
            # A folder each, since two uploads may have one name.
            path = folder / f"{field}{number}" / folder_name(re.split(r"[/\\]", upload.filename)[-1])
            path.parent.mkdir(parents=True)
            with path.open("wb") as handle:
                shutil.copyfileobj(upload.file, handle)
            paths.append(str(path))
    return paths
