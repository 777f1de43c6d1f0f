"""Check a whole batch before any work starts."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.confinement import ANYWHERE, Confinement
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.formats.tables.fasta import read_fasta
from percogrid.engine.formats.tables.protein_lists import read_present
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.same_spectra import Sketch, same_spectra
from percogrid.engine.loading.sources import open_run
from percogrid.engine.loading.spectrum_files import by_spectrum_file
from percogrid.engine.rescoring.columns import essential_features, feature_mismatches, missing_features
from percogrid.engine.rescoring.model import Model
from percogrid.engine.run_models.derived import derived_names
from percogrid.engine.run_models.older_releases import once_logged
from percogrid.engine.settings import Settings
from percogrid.nodes.store.fresh import refresh_all
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.planning.conflicts import conflict, output_problems
from percogrid.scheduler.planning.datasets import Dataset, absolute, expand, from_inputs, may_be_passed_over, one_each
from percogrid.scheduler.planning.earlier import Earlier, joined
from percogrid.scheduler.planning.manifest import read_manifest
from percogrid.scheduler.planning.samples import described

PathLike = str | os.PathLike[str]

_USUAL_COMPRESSION = 4
_READ_AHEAD_BYTES = 8 * 2**20


@dataclass(frozen=True, kw_only=True)
class Job:
    """What to do, as the user put it."""

    inputs: Sequence[PathLike] = ()
    output: PathLike
    manifest: PathLike | None = None
    decoy: PathLike | None = None
    spectra: PathLike | None = None
    fasta: PathLike | None = None
    samples: PathLike | None = None
    present: PathLike | None = None
    each: bool = False
    name: str | None = None
    model: PathLike | None = None
    settings: Settings = field(default_factory=Settings)
    tsv: bool = False
    overwrite: bool = False
    within: Confinement = ANYWHERE
    earlier: Earlier | None = None  # the runs of a job that this one adds to


@dataclass(frozen=True)
class Plan:
    """A job that has been checked."""

    job: Job
    output: Path
    datasets: list[Dataset]
    model: Model | None
    truth: GroundTruth | None
    unreadable: dict[Run, str]  # these fail by themselves, and the other runs go on
    search_models: dict[str, Model] = field(default_factory=dict)  # saved from a combination; `model` is the first


def make_plan(job: Job) -> Plan:
    """Raises UsageError with every problem that keeps the job from starting."""
    with job.within.enforced():
        return _checked(job)


def _checked(job: Job) -> Plan:
    problems: list[str] = []
    named = [absolute(path) for path in (job.manifest, job.fasta, job.samples, job.present, job.model) if path]
    if not all([job.within.admits(path, problems) for path in named]):  # noqa: C419  (each must add its problem)
        raise refusal(problems)
    refresh_all(named)
    datasets = _datasets(job, problems)
    models = _models(job, problems)
    model = next(iter(models.values()), None)
    search_models = models if len(models) > 1 else {}
    truth = read_truth(job.settings, job.present, problems)
    fasta = absolute(job.fasta) if job.fasta else None
    datasets = [replace(dataset, fasta=dataset.fasta or fasta) for dataset in datasets]
    for database in {dataset.fasta for dataset in datasets if dataset.fasta}:
        check_fasta(database, problems)
    features = {}
    unreadable = {}
    strays = {}
    ignored = {name.casefold() for name in job.settings.ignore_features}
    for run in dict.fromkeys(run for dataset in datasets for run in dataset.runs):
        if job.earlier and job.earlier.vouches_for(run):
            continue
        try:
            reader, *_ = [open_run(path, job.settings.reading) for path in run.searches]
            # The features of other runs are compared once they have been read.
            if reader.is_quick and not (run.spectra or run.spectra_choices):
                features[run] = reader.features
        except InputError as error:
            if may_be_passed_over(run.target, error) and not (run.is_named or run.decoy):
                strays[run] = str(error)
            else:
                unreadable[run] = str(error)
    datasets = _without_strays(datasets, strays, job.each, problems)
    if features and all(run in features for dataset in datasets for run in dataset.runs):
        known = {name.casefold() for names in features.values() for name in names}
        problems += filter(None, [unknown_features(job.settings, known)])
    datasets = described(datasets, absolute(job.samples), problems) if job.samples else datasets
    output = absolute(job.output)
    problems += output_problems(output) if job.output else ["there is no output folder"]
    for dataset in datasets:
        quick = [run for run in dataset.runs if run in features]
        usable = {run.name: [name for name in features[run] if name.casefold() not in ignored] for run in quick}
        mismatches = [] if search_models else feature_problems(usable, job.settings, model)
        if mismatches and not _may_repeat_spectra(quick, features, job.settings):
            problems += [f"dataset {dataset.name!r}: {mismatch}" for mismatch in mismatches]
        problem = conflict(output, dataset, job.settings, model, job.overwrite)
        if problem:
            problems.append(problem)
    if problems or all(run in unreadable for dataset in datasets for run in dataset.runs):
        raise refusal([*problems, *unreadable.values()], UsageError if problems else InputError)
    return Plan(job, output, datasets, model, truth, unreadable, search_models)


def _without_strays(datasets: list[Dataset], strays: dict[Run, str], each: bool, problems: list[str]) -> list[Dataset]:
    """With `each`, a stray file has no dataset of its own, so all the others say that it was passed over."""

    def passed_over(runs: Iterable[Run]) -> tuple[tuple[Path, str], ...]:
        return tuple((run.target, strays[run].removeprefix(f"{run.target}: ")) for run in runs if run in strays)

    kept = []
    has_searches = any(run not in strays for dataset in datasets for run in dataset.runs)
    for dataset in datasets:
        runs = tuple(run for run in dataset.runs if run not in strays)
        if runs:
            kept.append(replace(dataset, runs=runs, strays=passed_over(strays if each else dataset.runs)))
        elif not (each and has_searches):
            problems += [strays[run] for run in dataset.runs]
    return kept


def _may_repeat_spectra(runs: Sequence[Run], features: dict[Run, list[str]], settings: Settings) -> bool:
    """Whether runs with different features may be searches of the same spectra, which need not share a model.

    A few small files are read to tell. Of others, the first pass will.
    """
    if settings.allow_same_spectra or len({essential_features(features[run]) for run in runs}) < 2:
        return False
    if sum(map(unpacked_bytes, runs)) > _READ_AHEAD_BYTES:
        return True
    sketches = []
    names = []
    for run in runs:
        with suppress(InputError):
            blocks = [block.psms for block in open_run(run.target, settings.reading).blocks(_READ_AHEAD_BYTES)]
            for psms in by_spectrum_file(blocks):
                sketches.append(Sketch.of(psms, []))
                names.append(features[run])
    return len(sketches) > 1 and bool(same_spectra(sketches, names))


def unknown_features(settings: Settings, known: set[str]) -> str | None:
    """Why --ignore-feature cannot be followed, given the features of all runs in lower case."""
    derived = {name.casefold() for name in derived_names(settings)}
    unknown = [name for name in settings.ignore_features if name.casefold() not in known | derived]
    if unknown:
        return f"--ignore-feature: no run has a feature {', '.join(map(repr, unknown))}; `percogrid inspect` lists them"
    return None


def refusal(problems: Sequence[str], kind: type[UsageError | InputError] = UsageError) -> UsageError | InputError:
    """One error that lists each problem once."""
    listed = list(dict.fromkeys(problems))
    return kind(listed[0] if len(listed) == 1 else "\n  - ".join([f"{len(listed)} problems:", *listed]))


def check_fasta(path: Path, problems: list[str]) -> None:
    """Add a problem unless the file begins as FASTA does."""
    try:
        next(read_fasta(path, []))
    except InputError as error:
        problems.append(str(error))


def read_truth(settings: Settings, present: PathLike | None, problems: list[str]) -> GroundTruth | None:
    """What the error rates are to be tested against, if anything."""
    if settings.entrapment and present:
        problems.append("give the truth either by --entrapment or by --present")
    try:
        if present:
            return GroundTruth(present=read_present(absolute(present)))
    except InputError as error:
        problems.append(str(error))
    return GroundTruth(settings.entrapment, settings.entrapment_ratio) if settings.entrapment else None


def feature_problems(runs: dict[str, list[str]], settings: Settings, model: Model | None) -> list[str]:
    """Why these runs, given by name with their features, cannot share a model or take the saved one."""
    if model is None:
        return feature_mismatches(runs) if settings.model_per == "dataset" else []
    lacking = {
        run: missing_features(model.features, [*names, *once_logged(model.features, names)])
        for run, names in runs.items()
    }
    return [
        f"run {run!r} lacks features of the saved model: {', '.join(names)}" for run, names in lacking.items() if names
    ]


def unpacked_bytes(run: Run) -> int:
    """A guess, for choosing the size of tasks."""
    try:
        return sum(p.stat().st_size * (_USUAL_COMPRESSION if p.suffix in COMPRESSED_SUFFIXES else 1) for p in run.paths)
    except OSError:
        return 0


def _datasets(job: Job, problems: list[str]) -> list[Dataset]:
    if job.earlier:
        has_new = job.inputs or job.manifest or job.decoy or not job.earlier.datasets
        new = _datasets(replace(job, earlier=None), problems) if has_new else []
        return joined(job.earlier, new, job.each, job.within, problems)
    if job.manifest is None:
        if not job.inputs:
            problems.append("there is no input; give files, folders or globs, or a --manifest")
        decoys = expand(job.decoy, problems, within=job.within) if job.decoy else []
        if len(decoys) > 1:
            problems.append("--decoy takes one file; list several pairs in a manifest")
        spectra = absolute(job.spectra) if job.spectra else None
        return from_inputs(job.inputs, next(iter(decoys), None), spectra, job.each, job.name, problems, job.within)
    if job.inputs or job.decoy or job.spectra or job.name:
        problems.append(
            "a manifest names all inputs and datasets, so give no INPUT, --decoy, --spectra or --name beside it"
        )
    datasets = read_manifest(absolute(job.manifest), problems, job.within)
    if not job.each:
        return datasets
    origins = {run.target: dataset for dataset in datasets for run in dataset.runs}
    alone = one_each(list({run.target: run for dataset in datasets for run in dataset.runs}.values()))
    return [replace(origins[one.runs[0].target], name=one.name, runs=one.runs) for one in alone]


def _models(job: Job, problems: list[str]) -> dict[str, Model]:
    """By the names of their files. A result of several searches has one for each."""
    if job.model is None:
        return {}
    if job.settings.model_per == "run":
        problems.append("give either --model, to apply a saved model, or --model-per run, to train one for each run")
    given = absolute(job.model)
    paths = [given / "model.json" if given.is_dir() else given]
    if given.is_dir() and (saved := read_summary(given)) and saved["settings"]["model_per"] == "dataset":
        paths = [given / name for name in saved.get("files", ()) if name.startswith("models/")] or paths
    try:
        return {path.stem: Model.load_input(path) for path in paths if job.within.admits(path, problems)}
    except InputError as error:
        problems.append(str(error))
        return {}
