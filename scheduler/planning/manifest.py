"""A manifest: a table of many datasets' runs, as a spreadsheet saves it."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.header import find_header, split_line
from percogrid.engine.formats.text.lines import ENCODING_GUESSED, guessed_encodings, read_text
from percogrid.engine.loading.run import Run
from percogrid.scheduler.planning.confinement import Confinement
from percogrid.scheduler.planning.datasets import Dataset, absolute, expand, make_run, name_problem

log = logging.getLogger("percogrid")

_ROLES = {
    "dataset": ("dataset", "datasets", "datasetname"),
    "target": ("target", "targets", "targetfile"),
    "decoy": ("decoy", "decoys", "decoyfile"),
    "spectra": ("spectra", "spectrumfile", "spectrafile"),
    "fasta": ("fasta", "fastafile", "database"),
}
_EXPECTED = "a manifest with the columns dataset and target, and optionally decoy, spectra and fasta"


def read_manifest(path: Path, problems: list[str], within: Confinement) -> list[Dataset]:
    """The datasets, by name. Every fault goes into `problems`."""
    runs: dict[str, list[Run]] = {}
    spellings: dict[str, str] = {}
    first_lines: dict[tuple[str, Path], int] = {}
    databases: dict[str, Path] = {}
    known = len(problems)
    try:
        with guessed_encodings() as guessed:
            rows = list(_rows(path, problems))
        for line, row in rows:
            name, found = row["dataset"], []
            if problem := name_problem(name):
                found.append(("dataset", problem))
            elif (spelling := spellings.setdefault(name.casefold(), name)) != name:
                found.append(("dataset", f"{name!r} and {spelling!r} differ only in letter case; spell them alike"))
            for run in _runs(row, path.parent, found, within):
                if (first := first_lines.setdefault((name, run.target.resolve()), line)) != line:
                    found.append(("target", f"{run.target} is in this dataset already, on line {first}"))
                runs.setdefault(name, []).append(run)
            for fasta in _files(row, "fasta", path.parent, found, within):
                if databases.setdefault(name, fasta) != fasta:
                    found.append(("fasta", f"a dataset has one database, and this one has {databases[name]} already"))
            problems += [str(InputError.at(path, cause, line, column)) for column, cause in found]
        if guessed:
            log.warning("%s %s", path, ENCODING_GUESSED)
    except InputError as error:
        problems.append(str(error))
    if not runs and len(problems) == known:
        problems.append(str(InputError.at(path, "the manifest is empty but for its header")))
    return [Dataset.of(name, runs[name], databases.get(name)) for name in sorted(runs) if not name_problem(name)]


def _rows(path: Path, problems: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
    header = find_header(path, _ROLES, ("dataset", "target"), _EXPECTED)
    for block in read_text(path, 2**20):
        for line, text in enumerate(block.data.decode().split("\n")[:-1], block.first_line):
            fields = split_line(text, header.separator)
            if line <= header.line or not any(fields) or fields[: len(header.names)] == header.names:
                continue
            row = {role: "".join(fields[at : at + 1]) for role, at in header.columns.items()}
            if fields[0].startswith("#"):
                continue
            if any(fields[len(header.names) :]):
                cause = (
                    f"{len(fields)} fields where {len(header.names)} are expected; quote a name that holds a separator"
                )
                problems.append(str(InputError.at(path, cause, line)))
            else:
                yield line, row


def _files(
    row: dict[str, str], role: str, folder: Path, found: list[tuple[str, str]], within: Confinement
) -> list[Path]:
    if not (name := row.get(role)):
        return []
    problems: list[str] = []
    paths = expand(name, problems, folder, within)
    if not paths and "\\" in name and (paths := expand(name.replace("\\", "/"), [], folder, within)):
        return paths  # written on Windows
    found.extend((role, problem) for problem in problems)
    return paths


def _runs(row: dict[str, str], folder: Path, found: list[tuple[str, str]], within: Confinement) -> list[Run]:
    files = partial(_files, row, folder=folder, found=found, within=within)
    if not row["target"]:
        found.append(("target", "no file is given"))
    targets, decoys = files("target"), files("decoy")
    if decoys and max(len(targets), len(decoys)) > 1:
        found.append(("decoy", "a pair is one target file and one decoy file; give each pair a row"))
    given = row.get("spectra", "").replace("\\", "/")
    place = absolute(folder / given)
    spectra = place if given and within.allows(place) and place.is_dir() else next(iter(files("spectra")), None)
    problems: list[str] = []
    is_named = (folder / row["target"].replace("\\", "/")).is_file()
    runs = [make_run(target, next(iter(decoys), None), spectra, problems, within, is_named) for target in targets]
    found += [("spectra", problem) for problem in problems]
    return runs
