"""A job as it is submitted, and how that becomes a checked plan."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal, cast

from pydantic import ConfigDict, Field, create_model, field_validator, model_validator

from percogrid.engine.errors import UsageError
from percogrid.engine.parameters import Parameter, parameters_of
from percogrid.engine.settings import Settings, settings_from
from percogrid.scheduler.planning.arguments import FILE_ARGUMENTS, JOB_WIDE_FILES, JobArguments, QueueArguments
from percogrid.scheduler.planning.datasets import absolute
from percogrid.scheduler.planning.plan import Job, Plan, make_plan
from percogrid.scheduler.service.database import uploads_of
from percogrid.scheduler.service.inventory import InputInventory, InventoryReview
from percogrid.scheduler.service.projects import EVERYTHING, ProjectName
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.workspace import Workspace

_MAX_DEPTH = 8  # of a value in a request

# The arguments of a job on a server, beside its inputs and its settings.
REQUEST_ARGUMENTS = parameters_of(JobArguments) | parameters_of(QueueArguments)


def _field_for(parameter: Parameter) -> Any:
    """The type and the field with which a request gives an argument."""
    kind = str if parameter.kind is Path else parameter.kind
    # What a job may leave to the one that it adds to gets its default only when the request is completed.
    default = None if parameter.name in parameters_of(JobArguments) else parameter.default
    annotation = kind | None if default is None else kind
    return annotation, Field(default, description=parameter.help, **parameter.limits)


_Arguments = create_model(
    "Arguments",
    __config__=ConfigDict(extra="forbid", protected_namespaces=()),
    **{name: _field_for(parameter) for name, parameter in REQUEST_ARGUMENTS.items()},
)


class JobRequest(_Arguments):  # type: ignore[misc,valid-type]
    """A new job. The fields mean what `submit`'s flags do.

    Paths are the server's, absolute or relative to its first data root. With `add_to`, a field that is left out is
    taken from that job, but no empty one.
    """

    inputs: list[str] = Field([], description="Files, folders or globs.")
    settings: dict[str, Any] = Field({}, description="As in a result's summary.json; any may be left out.")
    strict: bool | None = Field(
        None,
        exclude=True,
        description="The setting of that name. Unless it is false, an untrusted dataset fails the job.",
    )
    fail_on: list[str] | None = Field(
        None, exclude=True, description="The setting of that name: the codes of findings that count as failures."
    )
    project: ProjectName | Literal[""] | None = Field(None, description="By default the token's, if it has just one.")
    key: str | None = Field(None, max_length=100, description="A request sent again with this key adds no second job.")

    @field_validator("*")
    @classmethod
    def _can_be_stored(cls, value: Any) -> Any:
        """Refuse what Python reads and JSON does not allow, since one such value would spoil every list of jobs."""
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
    labels = {name: request[name] or "" for name in ("owner", "description")}
    optional = {name: request[name] or None for name in ("project", "reference", *FILE_ARGUMENTS)}
    return request | labels | switches_of(request) | optional


def switches_of(request: Record) -> dict[str, bool]:
    """A request's switches, with the default of each that it lacks, as one of an earlier release may."""
    return {
        name: bool(parameter.default if request.get(name) is None else request[name])
        for name, parameter in REQUEST_ARGUMENTS.items()
        if parameter.is_switch
    }


def files_of(request: Record, workspace: Workspace) -> dict[str, Path]:
    """The files and folders that a request's arguments name. A word such as `inputs` names none."""
    return {
        name: workspace.path(request[name])
        for name in FILE_ARGUMENTS
        if request.get(name) and request[name] not in REQUEST_ARGUMENTS[name].words
    }


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return any(levels == 0 or _is_deeper(item, levels - 1) for item in items)


def non_default_settings(request: Record) -> Record:
    """The settings of a request that are not the defaults."""
    defaults = json.loads(json.dumps(asdict(Settings())))  # with lists for tuples, as a stored request has
    return _changes(request["settings"], defaults | {"saved_model": None})


def _changes(given: Record, defaults: Record) -> Record:
    changes: Record = {}
    for name, value in given.items():
        if isinstance(value, dict) and isinstance(defaults.get(name), dict):
            inner = _changes(value, defaults[name])
            if inner:
                changes[name] = inner
        elif name not in defaults or value != defaults[name]:
            changes[name] = value
    return changes


def overlaid(settings: Record, changes: Record) -> Record:
    """The settings with some of them changed."""
    changed = settings | changes
    for name, value in changes.items():
        if isinstance(value, dict) and isinstance(settings.get(name), dict):
            changed[name] = overlaid(settings[name], value)
    return changed


def review_of(request: Record, workspace: Workspace, inventory: InputInventory) -> InventoryReview:
    return InventoryReview(inventory, workspace.confinement(EVERYTHING, uploads_of(request)))


def plan_of(request: Record, workspace: Workspace, output: Path, earlier: InventoryReview | None) -> Plan:
    """The plan of a stored request, whose `confined_to` has its submitter's projects. Raises as `make_plan` does."""
    try:
        return make_plan(_job(request, workspace, output, earlier))
    except OSError as error:  # such as a name that is too long for the system
        raise UsageError(f"{str(error.filename)[:200]}: cannot be opened: {error.strerror}") from error


def _job(request: Record, workspace: Workspace, output: Path, review: InventoryReview | None) -> Job:
    arguments = {name: request.get(name) for name in parameters_of(JobArguments)}  # an older request may lack some
    arguments |= {name: request.get(name) or None for name in FILE_ARGUMENTS}
    files = files_of(request, workspace)
    projects = request["confined_to"]
    project = request["project"]
    within = workspace.confinement(projects and tuple(projects), uploads_of(request), [project] if project else [])
    earlier = review.earlier(request["skip_missing"]) if review else None
    if review and earlier:
        # The facility may have given the earlier job a FASTA that its customer cannot name. That very file may stay.
        named = [*map(files.get, JOB_WIDE_FILES), *(dataset.fasta for dataset in earlier.datasets)]
        named += [path for group in earlier.tables for path in group.paths]
        inherited = {review.job_wide_file(absolute(path)) for path in named if path}
        within = replace(within, roots=(*(within.roots or ()), *filter(None, inherited)))
    return Job(
        inputs=[workspace.path(name) for name in request["inputs"]],
        output=output,
        arguments=cast(JobArguments, arguments | files),
        settings=settings_from(request["settings"]),
        within=within,
        earlier=earlier,
        overwrite=True,  # the folder is this job's alone, and a retry replaces what it left
    )
