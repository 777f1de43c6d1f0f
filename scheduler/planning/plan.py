"""Check a whole batch before any work starts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.confinement import ANYWHERE, Confinement
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.formats.searches.records import NoMatches
from percogrid.engine.formats.tables.fasta import read_fasta
from percogrid.engine.formats.tables.gene_map import gene_map_header
from percogrid.engine.formats.tables.protein_lists import read_present
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.same_spectra import Sketch, same_spectra
from percogrid.engine.loading.sources import open_run
from percogrid.engine.loading.spectrum_files import by_spectrum_file
from percogrid.engine.parameters import parameters_of
from percogrid.engine.rescoring.columns import essential_features, feature_mismatches, missing_features
from percogrid.engine.rescoring.model import Model
from percogrid.engine.run_models.derived import derived_names
from percogrid.engine.run_models.older_releases import once_logged
from percogrid.engine.settings import Settings
from percogrid.nodes.store import shared
from percogrid.nodes.store.results import read_summary
from percogrid.scheduler.planning.arguments import FILE_ARGUMENTS, JOB_WIDE_FILES, JobArguments, PathLike
from percogrid.scheduler.planning.conflicts import conflict, output_problems
from percogrid.scheduler.planning.datasets import (
    Dataset,
    absolute,
    expand,
    from_inputs,
    may_be_passed_over,
    split_by_run,
)
from percogrid.scheduler.planning.earlier import Earlier, joined
from percogrid.scheduler.planning.intensities import with_intensities
from percogrid.scheduler.planning.manifest import read_manifest
from percogrid.scheduler.planning.samples import with_samples

_USUAL_COMPRESSION = 4  # how many times larger a compressed input is taken to be when unpacked
_FIRST_BLOCK_BYTES = 2**16
_READ_AHEAD_BYTES = 8 * 2**20  # planning reads the rows of searches only if they are this small together


@dataclass(frozen=True, kw_only=True)
class Job:
    """What to do, as the user put it."""

    inputs: Sequence[PathLike] = ()
    output: PathLike
    arguments: JobArguments
    settings: Settings = field(default_factory=Settings)
    overwrite: bool = False
    within: Confinement = ANYWHERE
    earlier: Earlier | None = None  # the runs of a job that this one adds to

    @property
    def each(self) -> bool:
        return bool(self.arguments.get("each"))

    @property
    def tsv(self) -> bool:
        return bool(self.arguments.get("tsv"))

    @property
    def files(self) -> dict[str, Path]:
        """The files and folders that its arguments name, by argument."""
        given: Mapping[str, Any] = self.arguments
        words = {name: parameter.words for name, parameter in parameters_of(JobArguments).items()}
        return {
            name: absolute(given[name]) for name in FILE_ARGUMENTS if given.get(name) and given[name] not in words[name]
        }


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
    """Check a job. Raises UsageError with every problem that keeps it from starting."""
    with job.within.enforced():
        return _checked(job)


def _checked(job: Job) -> Plan:
    problems: list[str] = []
    files = job.files
    opened_at_once = [files[name] for name in ("manifest", *JOB_WIDE_FILES) if name in files]
    for path in opened_at_once:
        job.within.admits(path, problems)
    if problems:
        raise refusal(problems)
    shared.look_up(opened_at_once)

    datasets = _datasets(job, problems)
    models = _models(job, problems)
    model = next(iter(models.values()), None)
    search_models = models if len(models) > 1 else {}
    truth = read_truth(job.settings, files.get("present"), problems)
    datasets = [replace(dataset, fasta=dataset.fasta or files.get("fasta")) for dataset in datasets]
    for database in {dataset.fasta for dataset in datasets if dataset.fasta}:
        check_fasta(database, problems)
    if "gene_map" in files:
        check_gene_map(files["gene_map"], job.settings, problems)

    features, unreadable, strays = _read_headers(job, datasets)
    datasets = _without_strays(datasets, strays, job.each, problems)
    runs = [run for dataset in datasets for run in dataset.runs]
    if features and all(run in features for run in runs):
        known = {name.casefold() for names in features.values() for name in names}
        problems += filter(None, [unknown_features(job.settings, known)])
    if "samples" in files:
        datasets = with_samples(datasets, files["samples"], problems)

    datasets = with_intensities(datasets, job.arguments, job.within, problems)
    output = absolute(job.output)
    problems += output_problems(output) if job.output else ["there is no output folder"]
    for dataset in datasets:
        if not search_models:
            problems += _unequal_features(dataset, features, job.settings, model)
        problems += filter(None, [conflict(output, dataset, job.settings, model, job.overwrite)])
    if problems or all(run in unreadable for run in runs):
        raise refusal([*problems, *unreadable.values()], UsageError if problems else InputError)
    return Plan(
        job=job,
        output=output,
        datasets=datasets,
        model=model,
        truth=truth,
        unreadable=unreadable,
        search_models=search_models,
    )


class _Headers(NamedTuple):
    """What the beginnings of the inputs tell."""

    features: dict[Run, list[str]]  # the features of other runs are compared once they have been read
    unreadable: dict[Run, str]
    strays: dict[Run, str]  # files that a glob matched, which are no search results


def _read_headers(job: Job, datasets: Sequence[Dataset]) -> _Headers:
    headers = _Headers(features={}, unreadable={}, strays={})
    for run in dict.fromkeys(run for dataset in datasets for run in dataset.runs):
        if job.earlier and job.earlier.vouches_for(run):
            continue
        try:
            readers = [open_run(path, job.settings.reading) for path in run.searches]
            if readers[0].is_quick and not (run.spectra or run.spectra_choices):
                headers.features[run] = readers[0].features
        except InputError as error:
            if may_be_passed_over(run.target, error) and not (run.is_named or run.decoy):
                headers.strays[run] = str(error)
            else:
                headers.unreadable[run] = str(error)
    return headers


def _unequal_features(
    dataset: Dataset, features: dict[Run, list[str]], settings: Settings, model: Model | None
) -> list[str]:
    """Why the runs whose features are known already cannot have one model."""
    ignored = {name.casefold() for name in settings.ignore_features}
    runs = [run for run in dataset.runs if run in features]
    usable = {run.name: [name for name in features[run] if name.casefold() not in ignored] for run in runs}
    if not feature_problems(usable, settings, model):
        return []
    runs = [run for run in runs if not _is_blank(run, settings)]  # which is passed over, whatever its header says
    mismatches = feature_problems({run.name: usable[run.name] for run in runs}, settings, model)
    if not mismatches or _may_repeat_spectra(runs, features, settings):
        return []
    return [f"dataset {dataset.name!r}: {mismatch}" for mismatch in mismatches]


def _is_blank(run: Run, settings: Settings) -> bool:
    """Whether a search has a header and no match."""
    try:
        blocks = open_run(run.target, settings.reading).blocks(_FIRST_BLOCK_BYTES)
        return not any(len(block.psms) for block in blocks)
    except InputError as error:
        return isinstance(error, NoMatches)


def _without_strays(datasets: list[Dataset], strays: dict[Run, str], each: bool, problems: list[str]) -> list[Dataset]:
    """The datasets without the stray files. With `each` a stray has no dataset, so all the others name it."""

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


def check_gene_map(path: Path, settings: Settings, problems: list[str]) -> None:
    """Add a problem unless the file has the header of a map of genes, and genes can be inferred."""
    if not settings.proteins:
        problems.append("genes are inferred from proteins, so give either --gene-map or --no-proteins")
    try:
        gene_map_header(path)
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
    """A guess at the size of a run's files when unpacked, for choosing the size of tasks."""
    try:
        return sum(map(_unpacked_size, run.paths))
    except OSError:
        return 0


def _unpacked_size(path: Path) -> int:
    size = path.stat().st_size
    return size * _USUAL_COMPRESSION if path.suffix in COMPRESSED_SUFFIXES else size


def _datasets(job: Job, problems: list[str]) -> list[Dataset]:
    if not job.earlier:
        return _new_datasets(job, problems)
    has_new = job.inputs or "manifest" in job.files or "decoy" in job.files or not job.earlier.datasets
    new = _new_datasets(job, problems) if has_new else []
    return joined(job.earlier, new, job.each, job.within, problems)


def _new_datasets(job: Job, problems: list[str]) -> list[Dataset]:
    manifest = job.arguments.get("manifest")
    if manifest is None:
        return _datasets_of_inputs(job, problems)
    if job.inputs or "decoy" in job.files or "spectra" in job.files or job.arguments.get("name"):
        problems.append(
            "a manifest names all inputs and datasets, so give no INPUT, --decoy, --spectra or --name beside it"
        )
    datasets = read_manifest(absolute(manifest), problems, job.within)
    if not job.each:
        return datasets
    origins = {run.target: dataset for dataset in datasets for run in dataset.runs}
    runs = {run.target: run for dataset in datasets for run in dataset.runs}
    return split_by_run(list(runs.values()), origins)


def _datasets_of_inputs(job: Job, problems: list[str]) -> list[Dataset]:
    if not job.inputs:
        problems.append("there is no input; give files, folders or globs, or a --manifest")
    decoy = job.arguments.get("decoy")
    decoys = expand(decoy, problems, within=job.within) if decoy else []
    if len(decoys) > 1:
        problems.append("--decoy takes one file; list several pairs in a manifest")
    return from_inputs(
        job.inputs,
        decoy=decoys[0] if decoys else None,
        spectra=job.files.get("spectra"),
        each=job.each,
        name=job.arguments.get("name"),
        problems=problems,
        within=job.within,
        earlier_runs=[run for dataset in job.earlier.datasets for run in dataset.runs] if job.earlier else (),
    )


def _models(job: Job, problems: list[str]) -> dict[str, Model]:
    """The saved models, by the names of their files. A result of several searches has one for each."""
    model = job.arguments.get("model")
    if model is None:
        return {}
    if job.settings.model_per == "run":
        problems.append("give either --model, to apply a saved model, or --model-per run, to train one for each run")
    given = absolute(model)
    paths = [given / "model.json" if given.is_dir() else given]
    saved = read_summary(given) if given.is_dir() else None
    if saved and saved["settings"]["model_per"] == "dataset":
        paths = [given / name for name in saved.get("files", ()) if name.startswith("models/")] or paths
    try:
        return {path.stem: Model.load_input(path) for path in paths if job.within.admits(path, problems)}
    except InputError as error:
        problems.append(str(error))
        return {}
