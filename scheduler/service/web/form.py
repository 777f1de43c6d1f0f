"""The web form's fields and uploads, as a job request."""

from __future__ import annotations

import re
import shutil
import uuid
from pathlib import Path

from pydantic import ValidationError
from starlette.datastructures import FormData, UploadFile

from percogrid.engine.errors import UsageError
from percogrid.nodes.store.disk import storage_errors
from percogrid.scheduler.planning.datasets import folder_name
from percogrid.scheduler.service.database import Record
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.requests import JobRequest

_TEXTS = ("manifest", "decoy", "spectra", "fasta", "name", "owner", "description", "priority", "key")
_SETTINGS = ("preset", "fdr", "decoy_pattern", "entrapment")


def submit_form(queue: JobQueue, form: FormData) -> int:
    """Uploads are kept only if the job is accepted."""
    uploads = uuid.uuid4().hex
    folder = queue.workspace.uploads(uploads)
    try:
        request = _request(form)
        with storage_errors(queue.workspace.folder):
            request["inputs"] += _saved(form, "files", folder)
            request["decoy"] = next(iter(_saved(form, "decoy_file", folder)), request["decoy"])
        return queue.submit({**request, "uploads": uploads})
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _request(form: FormData) -> Record:
    texts = {name: value.strip() for name, value in form.items() if isinstance(value, str) and value.strip()}
    settings: Record = {name: texts[name] for name in _SETTINGS if name in texts}
    settings |= {} if "proteins" in texts else {"proteins": None}
    try:
        settings["entrapment_ratio"] = float(texts.get("entrapment_ratio", 1))
        given: Record = {name: texts[name] for name in _TEXTS if name in texts}
        inputs = [line.strip() for line in texts.get("inputs", "").splitlines() if line.strip()]
        return JobRequest(**given, inputs=inputs, each="each" in texts, settings=settings).model_dump()
    except ValidationError as error:
        raise UsageError("; ".join(f"{fault['loc'][0]}: {fault['msg']}" for fault in error.errors())) from error
    except ValueError as error:
        raise UsageError("the entrapment ratio must be a number") from error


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
