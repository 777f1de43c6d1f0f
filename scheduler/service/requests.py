"""A job as it is submitted, and how that becomes a checked plan."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from percogrid.engine.errors import UsageError
from percogrid.engine.settings import Settings, settings_from
from percogrid.scheduler.planning.datasets import absolute
from percogrid.scheduler.planning.plan import Job, Plan, make_plan
from percogrid.scheduler.service.database import Record, uploads_of
from percogrid.scheduler.service.holdings import Holdings, Review
from percogrid.scheduler.service.projects import EVERYTHING, ProjectName
from percogrid.scheduler.service.workspace import Workspace

OF_ALL_RUNS = ("fasta", "samples", "present", "model")
FILES = ("manifest", "decoy", "spectra", *OF_ALL_RUNS)
_MAX_DEPTH = 8


class JobRequest(BaseModel):
    """Paths are the server's, absolute or relative to its first data root. The fields mean what `run`'s flags do."""

    model_config = ConfigDict(extra="forbid")

    inputs: list[str] = Field([], description="Files, folders or globs.")
    manifest: str | None = None
    decoy: str | None = None
    spectra: str | None = None
    fasta: str | None = None
    samples: str | None = None
    present: str | None = None
    model: str | None = None
    model_of: str | None = Field(
        None, pattern=r"^[0-9]{1,18}(/.+)?$", description="JOB or JOB/DATASET: apply that earlier result's model."
    )
    add_to: int | None = Field(
        None,
        ge=1,
        lt=2**63,
        description="A job whose runs this one has too. A field that is left out is taken from it, but no empty one.",
    )
    skip_missing: bool = Field(False, description="With `add_to`: leave out earlier files that are gone.")
    each: bool | None = None
    name: str | None = None
    tsv: bool | None = None
    settings: dict[str, Any] = Field({}, description="As in a result's summary.json; any may be left out.")
    strict: bool | None = Field(
        None,
        exclude=True,
        description="The setting of that name. Unless it is false, an untrusted dataset fails the job.",
    )
    fail_on: list[str] | None = Field(
        None, exclude=True, description="The setting of that name: the codes of findings that count as failures."
    )
    project: ProjectName | Literal[""] | None = Field(
        None, description="By default the token's own, if it has just one."
    )
    owner: str | None = Field(None, max_length=100)
    description: str | None = Field(None, max_length=1000)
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

    @model_validator(mode="after")
    def _with_settings_in_one_place(self) -> JobRequest:
        given = {"strict": self.strict, "fail_on": self.fail_on}
        self.settings = self.settings | {name: value for name, value in given.items() if value is not None}
        return self


def completed(request: Record) -> Record:
    """A request as it is stored, with a value for each field that was left out or cleared."""
    texts = {name: request[name] or "" for name in ("owner", "description")}
    flags = {name: bool(request[name]) for name in ("each", "tsv")}
    return request | texts | flags | {name: request[name] or None for name in ("project", *OF_ALL_RUNS)}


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


def overlaid(settings: Record, changes: Record) -> Record:
    """The settings with some of them changed."""
    inner = {
        name for name, value in changes.items() if isinstance(value, dict) and isinstance(settings.get(name), dict)
    }
    return settings | changes | {name: overlaid(settings[name], changes[name]) for name in inner}


def review_of(request: Record, workspace: Workspace, holdings: Holdings) -> Review:
    return Review(holdings, workspace.confinement(EVERYTHING, uploads_of(request)))


def plan_of(request: Record, workspace: Workspace, output: Path, earlier: Review | None) -> Plan:
    """Of a stored request, in which `confined_to` has its submitter's projects. Raises UsageError or InputError."""
    try:
        return make_plan(_job(request, workspace, output, earlier))
    except OverflowError as error:
        raise UsageError("a number in the settings is too large") from error
    except OSError as error:  # such as a name that is too long for the system
        raise UsageError(f"{str(error.filename)[:200]}: cannot be opened: {error.strerror}") from error


def _job(request: Record, workspace: Workspace, output: Path, review: Review | None) -> Job:
    files = {name: workspace.path(request[name]) if request[name] else None for name in FILES}
    projects = request["confined_to"]
    project = request["project"]
    within = workspace.confinement(projects and tuple(projects), uploads_of(request), [project] if project else [])
    earlier = review.earlier(request["skip_missing"]) if review else None
    if review and earlier:
        # The facility may have given the earlier job a FASTA that its customer cannot name. That very file may stay.
        named = [*(files[name] for name in OF_ALL_RUNS), *(dataset.fasta for dataset in earlier.datasets)]
        held = (review.held_for_all_runs(absolute(path)) for path in named if path)
        within = replace(within, roots=(*(within.roots or ()), *set(filter(None, held))))
    return Job(
        inputs=[workspace.path(name) for name in request["inputs"]],
        output=output,
        settings=settings_from(request["settings"]),
        within=within,
        earlier=earlier,
        overwrite=True,  # the folder is this job's alone, and a retry replaces what it left
        **{name: request[name] for name in ("each", "name", "tsv")},
        **files,  # type: ignore[arg-type]
    )
