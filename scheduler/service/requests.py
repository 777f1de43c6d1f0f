"""A job as it is submitted, and how that becomes a checked plan."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from percogrid.engine.settings import settings_from
from percogrid.scheduler.planning.plan import Job, Plan, make_plan
from percogrid.scheduler.service.database import Record
from percogrid.scheduler.service.workspace import Workspace

_FILES = ("manifest", "decoy", "spectra", "fasta", "present", "model")


class JobRequest(BaseModel):
    """Paths are the server's, absolute or relative to its first data root. The fields mean what `run`'s flags do."""

    model_config = ConfigDict(extra="forbid")

    inputs: list[str] = Field([], description="Files, folders or globs.")
    manifest: str | None = None
    decoy: str | None = None
    spectra: str | None = None
    fasta: str | None = None
    present: str | None = None
    model: str | None = None
    each: bool = False
    name: str | None = None
    tsv: bool = False
    settings: dict[str, Any] = Field({}, description="As in a result's summary.json; any may be left out.")
    owner: str = Field("", max_length=100)
    description: str = Field("", max_length=1000)
    priority: int = Field(0, ge=-100, le=100, description="Higher goes first.")
    key: str | None = Field(None, max_length=100, description="A request sent again with this key adds no second job.")


def plan_of(request: Record, workspace: Workspace, output: Path) -> Plan:
    """Raises UsageError or InputError. `uploads` in a stored request names the job's own folder of uploads."""
    base = workspace.data_roots[0] if workspace.data_roots else workspace.folder
    files = {name: base / request[name] if request.get(name) else None for name in _FILES}
    job = Job(
        inputs=[base / name for name in request["inputs"]],
        output=output,
        settings=settings_from(request["settings"]),
        within=workspace.confinement(request.get("uploads")),
        overwrite=True,  # the folder is this job's alone, and a retry replaces what it left
        **{name: request[name] for name in ("each", "name", "tsv")},
        **files,  # type: ignore[arg-type]
    )
    return make_plan(job)
