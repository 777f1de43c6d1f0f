"""A job as it is submitted, and how that becomes a checked plan."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

from percogrid.engine.errors import UsageError
from percogrid.engine.settings import Settings, settings_from
from percogrid.scheduler.planning.confinement import Confinement
from percogrid.scheduler.planning.plan import Job, Plan, make_plan
from percogrid.scheduler.service.database import Record
from percogrid.scheduler.service.projects import ProjectName
from percogrid.scheduler.service.workspace import Workspace

FILES = ("manifest", "decoy", "spectra", "fasta", "present", "model")
_MAX_DEPTH = 8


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
    project: ProjectName | None = Field(None, description="By default the token's own, if it has just one.")
    owner: str = Field("", max_length=100)
    description: str = Field("", max_length=1000)
    priority: int = Field(0, ge=-100, le=100, description="Higher goes first.")
    key: str | None = Field(None, max_length=100, description="A request sent again with this key adds no second job.")

    @field_validator("*")
    @classmethod
    def _can_be_stored(cls, value: Any) -> Any:
        """Python reads more than JSON allows, and one such value would spoil every list of jobs."""
        if _is_deeper(value, _MAX_DEPTH):
            raise ValueError("it is nested too deeply")
        try:
            json.dumps(value, allow_nan=False, ensure_ascii=False).encode()
        except UnicodeError as error:
            raise ValueError("it is not valid Unicode") from error
        except ValueError as error:
            raise ValueError("every number must be finite") from error
        return value


def _is_deeper(value: Any, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(levels == 0 or _is_deeper(item, levels - 1) for item in inner)


def own_settings(request: Record) -> Record:
    """Those of a request's settings that are not the defaults."""
    return _changes(request["settings"], json.loads(json.dumps(asdict(Settings()))) | {"saved_model": None})


def _changes(given: Record, defaults: Record) -> Record:
    changes: Record = {}
    for name, value in given.items():
        if isinstance(value, dict) and isinstance(defaults.get(name), dict):
            changes |= {name: inner} if (inner := _changes(value, defaults[name])) else {}
        elif name not in defaults or value != defaults[name]:
            changes[name] = value
    return changes


def plan_of(request: Record, workspace: Workspace, output: Path) -> Plan:
    """Raises UsageError or InputError.

    In a stored request, `uploads` names the job's own folder of uploads, and `confined_to` its submitter's projects.
    """
    try:
        return _plan_of(request, workspace, output)
    except OverflowError as error:
        raise UsageError("a number in the settings is too large") from error
    except OSError as error:  # such as a name that is too long for the system
        raise UsageError(f"{str(error.filename)[:200]}: cannot be opened: {error.strerror}") from error


def confinement_of(request: Record, workspace: Workspace) -> Confinement:
    projects, project, uploads = (request.get(name) for name in ("confined_to", "project", "uploads"))
    return workspace.confinement(
        projects and tuple(projects), [uploads] if uploads else [], [project] if project else []
    )


def _plan_of(request: Record, workspace: Workspace, output: Path) -> Plan:
    base = workspace.data_roots[0] if workspace.data_roots else workspace.folder
    files = {name: base / request[name] if request.get(name) else None for name in FILES}
    job = Job(
        inputs=[base / name for name in request["inputs"]],
        output=output,
        settings=settings_from(request["settings"]),
        within=confinement_of(request, workspace),
        overwrite=True,  # the folder is this job's alone, and a retry replaces what it left
        **{name: request[name] for name in ("each", "name", "tsv")},
        **files,  # type: ignore[arg-type]
    )
    return make_plan(job)
