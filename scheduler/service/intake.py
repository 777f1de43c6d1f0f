"""Take a request in: complete it from the jobs that it names, check it, and store it as a job."""

from __future__ import annotations

import re
import uuid
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from pathlib import Path

from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.parameters import parameters_of
from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import link_or_copy, storage_errors
from percogrid.scheduler.planning.arguments import JOB_WIDE_FILES, JobArguments
from percogrid.scheduler.planning.datasets import POOLED, absolute, lacks_spectra, no_spectrum_file, run_name
from percogrid.scheduler.planning.plan import Plan, refusal, unpacked_bytes
from percogrid.scheduler.service.database import JobDatabase, WatchedFile, uploads_of
from percogrid.scheduler.service.earlier_intensities import inherited_source, is_quantified, with_aged_tables
from percogrid.scheduler.service.inventory import (
    InputInventory,
    InventoryReview,
    inventory_of,
    tables_in,
    with_tables,
    without_files,
)
from percogrid.scheduler.service.mending import failed_searches, with_mended
from percogrid.scheduler.service.outcome import own_failures
from percogrid.scheduler.service.projects import check_spelling, project_for
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.requests import completed, files_of, overlaid, plan_of, review_of
from percogrid.scheduler.service.uploads import Uploads
from percogrid.scheduler.service.users import User
from percogrid.scheduler.service.workspace import Workspace

_MODEL_FILE = "model.json"
# What a job takes from the one that it adds to, unless it says otherwise. The others say which runs are new.
_INHERITED = (
    *(name for name in parameters_of(JobArguments) if name not in ("manifest", "decoy", "spectra", "name")),
    "project",
    "owner",
    "description",
)


class Intake:
    """The way into the queue."""

    def __init__(self, workspace: Workspace, database: JobDatabase, uploads: Uploads) -> None:
        self._workspace = workspace
        self._database = database
        self._uploads = uploads

    def submit(
        self,
        request: Record,
        user: User,
        watched: Sequence[WatchedFile],
        absent: Sequence[str],
        renamed: Collection[str],
    ) -> int:
        """Store a request as a job, and give its number. Raises UsageError or InputError if it cannot start.

        `renamed` are files of the earlier job that the request has under new names.
        """
        with ExitStack() as stack:
            place = self._model_place(request, user)
            if place:
                uploads = request.get("uploads") or stack.enter_context(self._uploads.new())
                model = self._linked_model(place, user, self._workspace.uploads(uploads) / "model")
                request = request | {"uploads": uploads, "model": str(model), "model_of": place}
            earlier = None
            family = None
            if request["add_to"]:
                before = self._database.required_job(request["add_to"], user.projects)
                request, earlier = self._grown(request, before, user, bool(watched), renamed)
                family = before["family"] or before["id"]
                stack.enter_context(self._uploads.held(request["earlier_uploads"]))
            request = completed(request)
            project = project_for(request["project"], user.projects)
            if project and user.projects is None:
                check_spelling([project], self._database.projects())
            request = request | {"project": project, "confined_to": user.projects}
            review = earlier and review_of(request, self._workspace, earlier)
            if earlier and review and request["skip_missing"]:
                request = self._without_missing(request, review, earlier)
            plan = plan_of(request, self._workspace, self._workspace.folder / "results" / uuid.uuid4().hex, review)
            if earlier and not watched:  # where nobody would see the refusal, the job fails and says so
                _check_new_runs(plan, earlier)
            if watched:
                _check_spectra_have_arrived(plan)
            inventory = inventory_of(plan, earlier["files"] if earlier else {})
            sizes = {(dataset.name, run.name): unpacked_bytes(run) for dataset in plan.datasets for run in dataset.runs}
            size = sum(sizes.values())
            return self._database.add(request, size, list(sizes), user.name, inventory, family, watched, absent)

    def _inventory(self, job: Record) -> InputInventory:
        """A job's inventory as it was noted, or else as it follows from its request."""
        noted = self._database.inventory(job["id"])
        if noted:
            return noted
        plan = plan_of(job["request"], self._workspace, self._workspace.results(job["id"]), None)
        return inventory_of(plan, {})

    def _grown(
        self, request: Record, before: Record, user: User, is_watched: bool, renamed: Collection[str]
    ) -> tuple[Record, InputInventory]:
        """The request with all that it leaves to the earlier job, and that job's inventory."""
        if request["spectra"] and not request["inputs"]:
            raise UsageError("--spectra is for the searches that are given with it; give the earlier ones again too")
        then = before["request"]
        earlier = self._inventory(before)
        grown = request | {name: then.get(name) for name in _INHERITED if request[name] is None}
        grown["settings"] = overlaid(then["settings"], request["settings"])
        if request["model"] is None:
            grown["model_of"] = then["model_of"]
        if not (request["spectra"] or request["manifest"]) and then["spectra"]:
            is_folder = shared.is_folder(absolute(self._workspace.path(then["spectra"])))
            grown["spectra"] = then["spectra"] if is_folder else None  # a folder serves the new runs too
        failed = failed_searches(earlier, own_failures(before, self._database.runs(before["id"])))
        if request["name"] and request["inputs"] and request["each"] is None:
            grown["each"] = False  # the named dataset takes the new runs, and the others stay as they are
        if not (grown["each"] or request["manifest"]):
            grown["name"], earlier = _dataset_to_grow(request, before, earlier)
        if not is_watched:  # a watched study has all that lies in its folder, and a search is mended in its place
            readable = self._workspace.confinement(user.projects, uploads_of(request))
            earlier = with_mended(earlier, failed, grown, self._workspace, readable)
        earlier = without_files(earlier, renamed)

        errors = [dataset["error"] for dataset in before["datasets"] if dataset["error"]]
        within = self._workspace.confinement(user.projects, uploads_of(then))
        earlier = with_aged_tables(earlier, request, errors, self._workspace, within)
        if request["quantify"] is None:
            grown["quantify"] = inherited_source(grown["quantify"], self._workspace, within)
        if request["reference"] is None and not is_quantified(grown, earlier):
            grown["reference"] = None
        grown["earlier_uploads"] = self._needed_uploads(grown, then, earlier)
        return grown, earlier

    def _needed_uploads(self, grown: Record, then: Record, earlier: InputInventory) -> list[str]:
        """The upload folders of earlier jobs that the new one reads."""
        kept = [grown[name] for name in (*JOB_WIDE_FILES, "spectra") if grown[name] == then.get(name)]
        needed = {self._workspace.upload_of(Path(path)) for path in (*earlier["files"], *kept) if path}
        return sorted(
            {
                folder
                for folder in (then.get("uploads"), *then.get("earlier_uploads", ()))
                if folder and folder in needed
            }
        )

    def _without_missing(self, request: Record, review: InventoryReview, earlier: InputInventory) -> Record:
        paths = {role: str(absolute(path)) for role, path in files_of(request, self._workspace).items()}
        lost = {role: path for role, path in paths.items() if role in JOB_WIDE_FILES and path in review.gone}
        left_out = dict.fromkeys([*request.get("left_out", ()), *review.lacking(), *lost.values()])
        request = request | dict.fromkeys(lost) | {"left_out": list(left_out)}
        left = with_tables(earlier, tables_in(earlier) - review.gone)
        if is_quantified(request, earlier) and not is_quantified(request, left):
            request["reference"] = None
        return request

    def _model_place(self, request: Record, user: User) -> str | None:
        """The earlier job whose model is to be applied, as JOB or JOB/NAME. The path of its result means the same."""
        if request["model_of"]:
            if request["model"]:
                raise UsageError("give either --model or --model-of")
            return str(request["model_of"])
        path = absolute(self._workspace.path(request["model"] or ""))
        results = self._workspace.folder / "results"
        inner = path.relative_to(results).as_posix() if path.is_relative_to(results) else ""
        found = re.fullmatch(rf"(([1-9][0-9]{{0,17}})(/[^/]+)??)(/{re.escape(_MODEL_FILE)})?", inner)
        return found[1] if found and self._database.job(int(found[2]), user.projects) else None

    def _linked_model(self, place: str, user: User, folder: Path) -> Path:
        """A link to an earlier job's model for the new job, since the earlier one may be deleted."""
        number, _, wished = place.partition("/")
        job = self._database.required_job(int(number), user.projects)
        results = self._workspace.results(job["id"])
        datasets = [dataset["name"] for dataset in job["datasets"]]
        names = [name for name in datasets if shared.is_file(results / name / _MODEL_FILE)]
        fitting = [name for name in names if wished in (name, "")]
        if len(fitting) != 1:
            choices = f"choose one of {', '.join(f'{number}/{name}' for name in names[:10])}"
            lack = "it has not ended, has failed, or trained one for each run"
            raise UsageError(f"{place} does not name one model: {choices if names else lack}")
        with storage_errors(self._workspace.folder):
            folder.mkdir(parents=True)
            link_or_copy(results / fitting[0] / _MODEL_FILE, folder / _MODEL_FILE)
        return folder / _MODEL_FILE


def _dataset_to_grow(request: Record, before: Record, earlier: InputInventory) -> tuple[str | None, InputInventory]:
    """The name of the dataset that takes the new runs, and the inventory with a lone dataset under that name."""
    first, *others = earlier["datasets"]
    if others:
        if request["inputs"] and not request["name"]:
            names = ", ".join(dataset["name"] for dataset in earlier["datasets"][:10])
            raise UsageError(f"job {before['id']} has several datasets; say by --name which takes the runs: {names}")
        return request["name"], earlier
    is_chosen = before["request"]["name"] or before["request"]["manifest"]
    is_named_after_run = not is_chosen and [run_name(Path(run["target"])) for run in first["runs"]] == [first["name"]]
    name = request["name"] or (POOLED if is_named_after_run and request["inputs"] else first["name"])
    return name, {**earlier, "datasets": [{**first, "name": name}]}


def _check_spectra_have_arrived(plan: Plan) -> None:
    """Refuse a watched search whose spectra are yet to come. It is submitted once, and would stay without them."""
    folder = plan.job.files.get("spectra")
    given = set(map(absolute, plan.job.inputs))
    bare = [run for dataset in plan.datasets for run in dataset.runs if run.target in given and lacks_spectra(run)]
    if folder and bare:
        raise refusal([no_spectrum_file(folder, run.name) for run in bare])


def _check_new_runs(plan: Plan, earlier: InputInventory) -> None:
    """Refuse what a fresh job would be refused for, or what could only fail."""
    new = [run for dataset in plan.datasets for run in dataset.runs if str(run.target) not in earlier["files"]]
    if new and all(run in plan.unreadable for run in new):
        raise refusal([plan.unreadable[run] for run in new], InputError)
