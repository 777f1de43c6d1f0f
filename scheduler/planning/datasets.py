"""From the names that a user gives to datasets of runs."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from percogrid.engine.confinement import ANYWHERE, Confinement
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, about, warning
from percogrid.engine.formats.searches.detect import RUN_SUFFIXES, open_search
from percogrid.engine.formats.searches.idparquet import PSMS_FILE, is_idparquet
from percogrid.engine.formats.searches.other_files import NoSearchResult
from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.sources import open_run
from percogrid.engine.naming.files import run_key
from percogrid.engine.quantification.sources import Quantification
from percogrid.engine.study.samples import Samples
from percogrid.engine.study.wording import some_of
from percogrid.nodes.store import shared
from percogrid.scheduler.planning.pairs import paired

POOLED = "pooled"
OVERVIEW = "overview"
WITHOUT_SPECTRA = warning(
    "run-without-spectra",
    "has no spectrum file, unlike other runs, so it is rescored without the features of spectra. The error rates "
    "hold, but it may give fewer identifications than it would with them.",
    "To compare runs by their counts, give the spectra of all or of none.",
)

_FORBIDDEN = re.compile(r'[\x00-\x1f/\\:*?"<>|\ud800-\udfff]')  # in a folder name, on some system
_MOST_SEARCHES = 8  # of one spectrum file; reading refuses a search of other spectra
_PEEKED_BYTES = 2**18  # of a search, to see which spectrum files its rows name
_LONGEST_NAME = 200  # bytes


@dataclass(frozen=True)
class Dataset:
    """The runs that share one set of q-values, PEPs and proteins."""

    name: str
    runs: tuple[Run, ...]
    fasta: Path | None = None
    strays: tuple[tuple[Path, str], ...] = ()  # matched files that are no search results, and what they are
    samples: Samples = field(default=Samples(), compare=False)
    findings: tuple[Finding, ...] = field(default=(), compare=False)  # of planning
    quantification: Quantification | None = field(default=None, compare=False)

    @classmethod
    def of(cls, name: str, runs: Sequence[Run], fasta: Path | None = None) -> Dataset:
        """A dataset whose runs are in order, and have names that differ."""
        return cls(name, tuple(sorted(_distinctly_named(runs), key=lambda run: run.name)), fasta)


def absolute(path: str | os.PathLike[str]) -> Path:
    """The absolute path. Links are not followed, since a link's name is the one that the user knows."""
    plain = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111
    if "\0" in str(plain):  # which names no file, and which system calls refuse
        return plain
    if ".." in plain.parts[:-1]:
        return Path(os.path.realpath(plain.parent), plain.name)
    return Path(os.path.normpath(plain))


def expand(
    name: str | os.PathLike[str],
    problems: list[str],
    folder: Path | None = None,
    within: Confinement = ANYWHERE,
    findings: list[Finding] | None = None,
) -> list[Path]:
    """The files that a file name, a folder or a glob stands for. `findings` gets the subfolders that are left out."""
    findings = [] if findings is None else findings
    given = (folder or Path()) / os.path.expanduser(name)  # noqa: PTH111  (which leaves an unknown ~name alone)
    path = absolute(given)
    if not within.admits(path, problems):
        return []
    try:
        if shared.exists(path) and not (path.is_file() or path.is_dir()):
            problems.append(f"{path}: is a pipe or a device; save its content to a file first")
            return []
        matches = [path] if path.exists() else _matches(os.fspath(name), folder, within)
        if not matches:
            problems.append(f"{path}: {_why_nothing(os.fspath(name), within)}")
        files = _files_of(matches, problems, findings, within)
        shared.look_up(files)
        # A link that leads nowhere, as to storage that is not mounted, is a run that will fail.
        return [file for file in files if (file.is_file() or _is_dead_link(file)) and within.admits(file, problems)]
    except (OSError, ValueError) as error:
        problems.append(f"{path}: cannot be opened: {getattr(error, 'strerror', error)}")
        return []


def _why_nothing(name: str, within: Confinement) -> str:
    if not glob.has_magic(name):
        return "does not exist"
    return "matches no file" if within.roots is None else f"matches no file, or one outside {within.name}"


def _matches(pattern: str, folder: Path | None, within: Confinement) -> list[Path]:
    """The paths that a glob gives; none if any lies outside, so that the answer tells nothing of what is there."""
    if within.roots is not None:
        if re.search(r"[*?\[].*\.\.[/\\]", pattern):  # a .. after a wildcard
            return []
        # Nor may the answer depend on whether the folders exist that a .. leads back out of.
        way_up = re.match(r".*(^|[/\\])\.\.[/\\]", pattern, re.DOTALL)
        if way_up:
            pattern = pattern[way_up.end() :]
            folder = Path(os.path.realpath(Path(folder or "", way_up[0])))
    names = shared.matches(pattern, folder)
    found = [absolute((folder or Path()) / name) for name in sorted(names)]
    return found if all(map(within.allows, found)) else []


def _is_dead_link(path: Path) -> bool:
    return path.is_symlink() and not path.exists()


def _files_of(paths: Sequence[Path], problems: list[str], findings: list[Finding], within: Confinement) -> list[Path]:
    files = []
    for path in paths:
        files += _runs_in(path, problems, findings, within) if path.is_dir() else [path]
    return files


def _runs_in(folder: Path, problems: list[str], findings: list[Finding], within: Confinement) -> list[Path]:
    """The search results in a folder or, if it holds none itself, in the folders below."""
    if is_idparquet(folder):
        if not (folder / PSMS_FILE).is_file():
            problems.append(f"{folder}: holds no {PSMS_FILE}")
        return [folder / PSMS_FILE]
    found = []
    visited = {folder.resolve()}

    def is_new(below: Path) -> bool:
        """Whether to look into a subfolder. Links may lead out of bounds, or in a circle."""
        place = below.resolve()
        if below.name.startswith(".") or place in visited or not within.allows(below):
            return False
        visited.add(place)
        return not folder.resolve().is_relative_to(place)

    for parent, folders, names in os.walk(folder, followlinks=True):
        shared.look_up(Path(parent, name) for name in folders)
        folders[:] = [name for name in sorted(folders) if is_new(Path(parent, name))]
        names = [name for name in names if not name.startswith(".")]
        found += [Path(parent, name) for name in names if is_run_name(name, names)]
        found += [Path(parent, name) for name in folders if is_idparquet(Path(name))]
    direct = [path for path in found if path.parent == folder]
    if not found:
        problems.append(f"{folder}: holds no search result (a name that ends in {', '.join(RUN_SUFFIXES)})")
    elif direct and len(direct) < len(found):
        below = sorted({path.relative_to(folder).parts[0] for path in found if path.parent != folder})
        message = (
            f"{folder.name}: {len(found) - len(direct):,} search results in its subfolders are left out, because the "
            f"folder has some of its own. They are in {some_of(below)}."
        )
        findings.append(warning("skipped-subfolders", message, "To use them, give those subfolders as inputs too."))
    return sorted(_files_of(direct or found, problems, findings, within))


def is_run_name(name: str, beside: Sequence[str]) -> bool:
    """Whether a file is named as a search result is, given the names beside it."""
    # `percogrid mascot` leaves OUT.features.txt beside OUT.tab.txt, and that is no run of EncyclopeDIA.
    is_our_output = name.endswith(".features.txt") and f"{name.removesuffix('.features.txt')}.tab.txt" in beside
    return _uncompressed(name).lower().endswith(RUN_SUFFIXES) and not is_our_output


def distinct_files(paths: Sequence[Path]) -> list[Path]:
    """Each file once, however often and under whatever path it was given."""
    return sorted({path.resolve(): path for path in sorted(paths, reverse=True)}.values())


def _uncompressed(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(COMPRESSED_SUFFIXES) else name


def run_name(path: Path) -> str:
    """The name of a search result without its endings."""
    name = path.parent.name if path.name == PSMS_FILE and is_idparquet(path.parent) else _uncompressed(path.name)
    suffixes = [suffix for suffix in RUN_SUFFIXES if name.lower().endswith(suffix) and suffix[0] in "._"]
    return folder_name(name[: -max(map(len, suffixes))] if suffixes else Path(name).stem)


def folder_name(text: str) -> str:
    """The text, changed as little as it takes to name a folder on any system."""
    name = _FORBIDDEN.sub("_", text).encode()[: _LONGEST_NAME - 20].decode(errors="ignore").strip(". ") or "run"
    return name.replace(".", "_") if name_problem(name) else name


def name_problem(name: str) -> str | None:
    """Why a dataset cannot have this name, which becomes that of a folder."""
    if not name.strip():
        return "the dataset has no name"
    if _FORBIDDEN.search(name) or name.startswith(".") or len(name.encode()) > _LONGEST_NAME:
        return f'the dataset name {name[:60]!r} cannot name a folder; use no leading dot and none of / \\ : * ? " < > |'
    if name.lower() in (f"{OVERVIEW}.html", f"{OVERVIEW}.tsv"):
        return f"the dataset name {name!r} is that of the batch overview"
    return None


def _distinctly_named(runs: Sequence[Run]) -> list[Run]:
    """The runs under distinct names: namesakes get as many of their folders as it takes, or else a number."""
    named = sorted(runs, key=lambda run: run.target)
    for depth in range(max((len(run.target.parents) for run in named), default=0)):
        counts = Counter(run.name.casefold() for run in named)
        for name in [name for name, count in counts.items() if count > 1]:
            twins = [at for at, run in enumerate(named) if run.name.casefold() == name]
            folders = ["".join(named[at].target.parts[::-1][depth + 1 : depth + 2]) for at in twins]
            if len(set(folders)) > 1:
                for at, folder in zip(twins, folders, strict=True):
                    named[at] = replace(named[at], name=folder_name(f"{folder}_{named[at].name}"))
    taken: set[str] = set()
    return [replace(run, name=free_name(run.name, taken)) for run in named]


def free_name(wish: str, taken: set[str]) -> str:
    """The name, if need be with a number. It joins those that are taken, which are in lower case."""
    names = (wish if number == 1 else f"{wish}_{number}" for number in range(1, len(taken) + 2))
    name = next(name for name in names if name.casefold() not in taken)
    taken.add(name.casefold())
    return name


def may_be_passed_over(path: Path, error: InputError) -> bool:
    """Whether a file is a stray. One named as a search result is not: it may be a run whose download failed."""
    return isinstance(error, NoSearchResult) and not is_run_name(path.name, ())


def is_stray(path: Path) -> bool:
    try:
        open_search(path)
    except InputError as error:
        return may_be_passed_over(path, error)
    return False


def make_run(
    target: Path,
    decoy: Path | None,
    spectra: Path | None,
    problems: list[str],
    *,
    within: Confinement = ANYWHERE,
    is_named: bool = True,
    may_lack_spectra: bool = False,
) -> Run:
    """The run of a search. In a folder of spectra, its name finds its file, or failing that the names in its rows.

    A file that is given as both searches holds targets and decoys. With `may_lack_spectra`, it is no problem if the
    folder has no file for this search, and the caller asks `unused_folder_problems` about all its searches.
    """
    name = run_name(target)
    choices = list[Path]()
    # A stray file needs no spectra, as planning will pass it over.
    if spectra and ((not is_named and is_stray(target)) or not within.admits(spectra, problems)):
        spectra = None
    elif spectra and shared.is_folder(spectra):
        spectra, choices = _spectra_in(spectra, target, problems, within, may_lack_spectra)
    elif spectra and not spectra.is_file():
        problems.append(f"{spectra}: does not exist")
    decoy = None if decoy and decoy.resolve() == target.resolve() else decoy
    return Run(name, target, decoy=decoy, spectra=spectra, is_named=is_named, spectra_choices=tuple(choices))


def _spectra_in(
    folder: Path, search: Path, problems: list[str], within: Confinement, may_lack: bool
) -> tuple[Path | None, list[Path]]:
    """A search's spectrum file, or else the files among which its rows name theirs."""
    name = run_name(search)
    spectra = SpectrumFolder(folder.iterdir())
    # A search may also be named as `liver.light.pin` is. Reading refuses the spectra if they are of another run.
    before_dots = [name[:at] for at in reversed(range(len(name))) if name[at] == "."]
    try:
        found = spectra.file_of(name, *before_dots)
    except InputError as error:
        problems.append(str(error))
        return None, []
    if found:
        return (found if within.admits(found, problems) else None), []
    named, has_more_rows = _named_at_the_top(search)
    # A table of many runs may begin with one that has no spectra. Only reading all of it tells.
    may_name_others = may_lack and has_more_rows and any(run_key(file) != run_key(name) for file in named)
    is_worth_reading = may_name_others or any(spectra.closest(file) for file in named)
    choices = [path for path in spectra.files if within.allows(path)] if is_worth_reading else []
    if not (choices or may_lack):
        problems.append(no_spectrum_file(folder, name))
    return None, choices


def _named_at_the_top(search: Path) -> tuple[list[str], bool]:
    """The spectrum files that the first rows of a search name, and whether more rows follow."""
    named = list[str]()
    with suppress(InputError, StopIteration):
        blocks = iter(open_run(search).blocks(_PEEKED_BYTES))
        named = [file for file in next(blocks).psms["spectrum_file"].unique().to_pylist() if file]
        return named, next(blocks, None) is not None
    return named, False


def no_spectrum_file(folder: Path, run: str) -> str:
    return f"{folder}: holds no spectrum file named after the run {run!r}"


def lacks_spectra(run: Run) -> bool:
    return not (run.spectra or run.spectra_choices)


def unused_folder_problems(folder: Path, runs: Sequence[Run], within: Confinement) -> list[str]:
    """The faults of a folder that has the spectra of none of the runs that it was given for."""
    if not (all(map(lacks_spectra, runs)) and within.allows(folder) and shared.is_folder(folder)):
        return []
    return [no_spectrum_file(folder, run.name) for run in runs if run.is_named or not is_stray(run.target)]


def _one_each(runs: Sequence[Run]) -> list[Dataset]:
    """A dataset for each run."""
    return [Dataset(run.name, (run,)) for run in Dataset.of(POOLED, runs).runs]


def _if_bare(run: Run, spectra: Path | None) -> list[Finding]:
    """The finding on a run that is a dataset of its own, if it has no file among the spectra that were given."""
    return [about(run.target.name, WITHOUT_SPECTRA, run.name)] if spectra and lacks_spectra(run) else []


def split_by_run(runs: Sequence[Run], origins: Mapping[Path, Dataset]) -> list[Dataset]:
    """A dataset for each run, with the FASTA, samples and findings of the one that its search comes from."""
    return [replace(origins[alone.runs[0].target], name=alone.name, runs=alone.runs) for alone in _one_each(runs)]


def from_inputs(
    inputs: Sequence[str | os.PathLike[str]],
    *,
    decoy: Path | None,
    spectra: Path | None,
    each: bool,
    name: str | None,
    problems: list[str],
    within: Confinement,
    earlier_runs: Sequence[Run] = (),
) -> list[Dataset]:
    """The datasets of a job without a manifest. Every fault goes into `problems`.

    `earlier_runs` are those of a job that this one adds to. The folder of spectra may serve only them.
    """
    findings: list[Finding] = []
    files = distinct_files([path for given in inputs for path in expand(given, problems, None, within, findings)])
    named = {path / PSMS_FILE if is_idparquet(path) else path for path in map(absolute, inputs)}
    if decoy and len(files) > 1:
        problems.append("--decoy pairs with a single input; list several pairs in a manifest")
    if name is not None:
        problem = "--each names datasets after their runs" if each else name_problem(name)
        if problem:
            problems.append(f"--name: {problem}")
    if spectra and within.allows(spectra) and spectra.is_file() and len(files) > _MOST_SEARCHES:
        problems.append("--spectra FILE goes with the searches of that file; give a folder of them, or a manifest")
    searches = dict.fromkeys(files, decoy) if decoy else paired(files)
    earlier_problems = len(problems)
    runs = [
        make_run(path, decoys, spectra, problems, within=within, is_named=path in named, may_lack_spectra=True)
        for path, decoys in searches.items()
    ]
    serves_earlier = any(run.spectra and run.spectra.parent == spectra for run in earlier_runs)
    if spectra and len(problems) == earlier_problems and not serves_earlier:
        problems += unused_folder_problems(spectra, runs, within)
    if each or not runs:
        return [replace(alone, findings=(*findings, *_if_bare(alone.runs[0], spectra))) for alone in _one_each(runs)]
    if name is None and len(inputs) == 1 and absolute(inputs[0]).is_dir() and not is_idparquet(absolute(inputs[0])):
        name = folder_name(absolute(inputs[0]).name)
    dataset = Dataset.of(name or (runs[0].name if len(runs) == 1 else POOLED), runs)
    return [replace(dataset, findings=tuple(findings))]
