"""A manifest: a table of many datasets' runs, as a spreadsheet saves it."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path

from percogrid.engine.confinement import Confinement
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, text_of, warning
from percogrid.engine.formats.text.header import Header, find_header
from percogrid.engine.formats.text.sheets import read_sheet, tidied
from percogrid.engine.loading.run import Run
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.study.sample_columns import Sample
from percogrid.engine.study.samples import Samples
from percogrid.scheduler.planning.datasets import Dataset, absolute, expand, make_run, name_problem
from percogrid.scheduler.planning.pairs import paired

_ROLES = {
    "dataset": ("dataset", "datasets", "datasetname"),
    "target": ("target", "targets", "targetfile"),
    "decoy": ("decoy", "decoys", "decoyfile"),
    "spectra": ("spectra", "spectrumfile", "spectrafile"),
    "fasta": ("fasta", "fastafile", "database"),
}
_REQUIRED = ("dataset", "target")
_FILES_OF = {
    "spectra": re.compile(r"\.(mzml|mgf|ms2)(\.gz)?$", re.IGNORECASE),
    "fasta": re.compile(r"\.(fasta|faa?)(\.gz)?$", re.IGNORECASE),
}
_EXPECTED = "a manifest with the columns dataset and target, and optionally decoy, spectra and fasta"


def read_manifest(path: Path, problems: list[str], within: Confinement) -> list[Dataset]:
    """The datasets, by name. Every fault goes into `problems`."""
    runs: dict[str, list[Run]] = {}
    spellings: dict[str, str] = {}
    first_lines: dict[tuple[str, Path], int] = {}
    databases: dict[str, Path] = {}
    samples = defaultdict[str, dict[str, Sample]](dict)
    known = len(problems)
    findings: list[Finding] = []
    subfolders = defaultdict[str, list[Finding]](list)
    try:
        header = find_header(path, _ROLES, _REQUIRED, _EXPECTED)
        sheet = read_sheet(header, _REQUIRED, problems)
        findings += sheet.findings
        further = {name: at for at, name in enumerate(header.names) if name and at not in header.columns.values()}
        findings += _misspelt(header, {name: [row[at] for _, row in sheet.rows] for name, at in further.items()})
        for line, fields in sheet.rows:
            row = {role: fields[at] for role, at in header.columns.items()}
            name = unicodedata.normalize("NFC", row["dataset"])
            found = []
            problem = name_problem(name)
            if problem:
                found.append(("dataset", problem))
            elif (spelling := spellings.setdefault(_look_of(name), name)) != name:
                cause = f"{name!r} and {spelling!r} differ only in letter case or the like; spell them alike"
                found.append(("dataset", cause))
            for run in _runs(row, path.parent, found, within, subfolders[name]):
                first = first_lines.setdefault((name, run.target.resolve()), line)
                if first != line:
                    found.append(("target", f"{run.target} is in this dataset already, on line {first}"))
                runs.setdefault(name, []).append(run)
                samples[name][str(run.target)] = {column: tidied(fields[at]) for column, at in further.items()}
            for fasta in _files(row, "fasta", path.parent, found, within, []):
                if databases.setdefault(name, fasta) != fasta:
                    found.append(("fasta", f"a dataset has one database, and this one has {databases[name]} already"))
            problems += [str(InputError.at(path, cause, line, column)) for column, cause in found]
    except InputError as error:
        problems.append(str(error))
    if not runs and len(problems) == known:
        problems.append(str(InputError.at(path, "the manifest is empty but for its header")))
        problems += map(text_of, findings)
    return [
        replace(
            Dataset.of(name, runs[name], databases.get(name)),
            samples=Samples(None, samples[name]),
            findings=(*findings, *subfolders[name]),
        )
        for name in sorted(runs)
        if not name_problem(name)
    ]


def _look_of(name: str) -> str:
    """What two names share if a slip of the hand has parted them. Windows also drops a folder's last dot."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def _misspelt(header: Header, further: dict[str, list[str]]) -> Iterator[Finding]:
    """A further column only describes the sample, which is a loss if it was meant to name files."""
    for column, texts in further.items():
        for role in (role for role in _ROLES if role not in header.columns):
            names_files = role in _FILES_OF and any(_FILES_OF[role].search(text) for text in texts)
            if names_files or get_close_matches(plain_name(column), _ROLES[role], cutoff=0.75):
                yield warning(
                    "misnamed-column",
                    f"{header.path.name}: the column “{column}” is kept as a description of the samples, and no file "
                    "in it is read.",
                    f"If it means “{role}”, rename it.",
                )
                break


def _files(
    row: dict[str, str],
    role: str,
    folder: Path,
    found: list[tuple[str, str]],
    within: Confinement,
    findings: list[Finding],
) -> list[Path]:
    name = row.get(role)
    if not name:
        return []
    problems: list[str] = []
    paths = expand(name, problems, folder, within, findings)
    if not paths and "\\" in name and (paths := expand(name.replace("\\", "/"), [], folder, within, findings)):
        return paths  # written on Windows
    found.extend((role, problem) for problem in problems)
    return paths


def _runs(
    row: dict[str, str], folder: Path, found: list[tuple[str, str]], within: Confinement, findings: list[Finding]
) -> list[Run]:
    files = partial(_files, row, folder=folder, found=found, within=within, findings=findings)
    if not row["target"]:
        found.append(("target", "no file is given"))
    targets = files("target")
    decoys = files("decoy")
    if decoys and max(len(targets), len(decoys)) > 1:
        found.append(("decoy", "a pair is one target file and one decoy file; give each pair a row"))
    given = row.get("spectra", "").replace("\\", "/")
    place = absolute(folder / given)
    spectra = place if given and within.allows(place) and place.is_dir() else next(iter(files("spectra")), None)
    problems: list[str] = []
    is_named = (folder / row["target"].replace("\\", "/")).is_file()
    searches = dict.fromkeys(targets, decoys[0]) if decoys else paired(targets)
    runs = [make_run(target, decoy, spectra, problems, within, is_named) for target, decoy in searches.items()]
    found += [("spectra", problem) for problem in problems]
    return runs
