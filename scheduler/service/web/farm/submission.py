"""The routes of the form that submits a job, and of its file picker."""

import os
import tempfile
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse, Response

from percogrid.engine.errors import UsageError
from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import storage_errors
from percogrid.scheduler.planning.arguments import JOB_WIDE_FILES
from percogrid.scheduler.planning.datasets import absolute
from percogrid.scheduler.service.queue import JobQueue
from percogrid.scheduler.service.web.access import Caller, Visible, check_form
from percogrid.scheduler.service.web.farm.form import FormRefused, FormStart, submit_form
from percogrid.scheduler.service.web.field_names import FORM_FIELDS, FORM_SETTINGS, SOURCE_CHOICES
from percogrid.scheduler.service.web.rendering import Pages
from percogrid.scheduler.service.workspace import Workspace

_ENTRIES_SHOWN = 2000

EarlierJob = Annotated[int | None, Query(ge=1, lt=2**63)]

_MOST_FILES = 20_000  # of one form; a study may have a search, spectra and intensities for thousands of runs


def _form_start(visible: Visible, like: EarlierJob = None, add_to: EarlierJob = None) -> FormStart:
    return FormStart.of(like=visible.job(like) if like else None, add_to=visible.job(add_to) if add_to else None)


Started = Annotated[FormStart, Depends(_form_start)]


def form_routes(pages: Pages, queue: JobQueue, upload_bytes: int) -> APIRouter:
    """The form. With `like` it begins as that job was submitted, and with `add_to` it asks only for what is new."""
    routes = APIRouter(include_in_schema=False)

    def form_page(request: Request, start: FormStart, status: int = 200, **values: Any) -> Response:
        return pages.render(
            request,
            "submit.html",
            status,
            start=start,
            parameters=FORM_FIELDS,
            setting_names=list(FORM_SETTINGS),
            job_wide_files=[role for role in JOB_WIDE_FILES if role in FORM_FIELDS],
            source_choices=SOURCE_CHOICES,
            upload_bytes=upload_bytes,
            roots=queue.workspace.folders_of(request.state.user.projects),
            key=uuid.uuid4().hex,
            **values,
        )

    @routes.get("/submit")
    def empty_form(request: Request, start: Started) -> Response:
        return form_page(request, start, form=start.fields())

    @routes.post("/submit")
    async def filled_form(request: Request, caller: Caller, start: Started) -> Response:
        with storage_errors(Path(tempfile.gettempdir())):  # where large uploads wait
            form = await request.form(max_files=_MOST_FILES, max_fields=_MOST_FILES)
        try:
            check_form(request, form.get("form_key"))
            try:
                job = await run_in_threadpool(submit_form, queue, form, start, caller)
            except FormRefused as refusal:
                filled = {**form, **dict.fromkeys(refusal.kept.files if refusal.kept else (), True)}
                again = replace(start, kept=refusal.kept)
                return form_page(request, again, refusal.status, form=filled, error=str(refusal))
            return RedirectResponse(f"/jobs/{job}", 303)
        finally:
            await form.close()

    return routes


def file_routes(workspace: Workspace) -> APIRouter:
    routes = APIRouter(tags=["jobs"])

    @routes.get("/api/files")
    def list_files(
        visible: Visible,
        folder: Annotated[str, Query(max_length=4096, description="By default the data roots are listed.")] = "",
        search: Annotated[str, Query(max_length=200, description="Only names that hold this.")] = "",
    ) -> dict[str, Any]:
        """What a folder under a data root holds, folders first. `more` says that the list was cut short."""
        within = workspace.confinement(visible.projects)
        if not folder:
            folders = filter(shared.is_folder, workspace.folders_of(visible.projects))
            roots = [{"name": str(root), "path": str(root), "bytes": None} for root in folders]
            return {"parent": None, "entries": roots, "more": False}
        path = absolute(Path(*workspace.data_roots[:1], folder))
        problems = list[str]()
        if not within.admits(path, problems):
            raise UsageError(problems[0])
        try:
            shared.look_up([path])
            with os.scandir(path) as entries:
                found = sorted(
                    (not _is_folder(entry), entry.name) for entry in entries if _is_wanted(entry.name, search)
                )
        except OSError as error:
            raise UsageError(f"{path}: cannot be listed: {error.strerror}") from error
        shared.look_up(path / name for _, name in found[:_ENTRIES_SHOWN])
        allowed = [(path / name, is_file) for is_file, name in found[:_ENTRIES_SHOWN] if within.allows(path / name)]
        return {
            "parent": str(path.parent) if within.allows(path.parent) and path != path.parent else "",
            "entries": [
                {"name": entry.name, "path": str(entry), "bytes": _size(entry) if is_file else None}
                for entry, is_file in allowed
            ],
            "more": len(found) > _ENTRIES_SHOWN,
        }

    return routes


def _is_wanted(name: str, search: str) -> bool:
    return name.isprintable() and not name.startswith(".") and search.casefold() in name.casefold()


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a loop of links
        return False


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:  # a link to nothing
        return 0
