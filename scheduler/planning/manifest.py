"""A manifest: a table of many datasets' runs, as a spreadsheet saves it."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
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
from percogrid.scheduler.planning.arguments import SOURCE_WORDS
from percogrid.scheduler.planning.datasets import (
    Dataset,
    absolute,
    expand,
    make_run,
    name_problem,
    unused_folder_problems,
)
from percogrid.scheduler.planning.pairs import paired

_ROLES = {
    "dataset": ("dataset", "datasets", "datasetname"),
    "target": ("target", "targets", "targetfile"),
    "decoy": ("decoy", "decoys", "decoyfile"),
    "spectra": ("spectra", "spectrumfile", "spectrafile"),
    "fasta": ("fasta", "fastafile", "database"),
    "quantify": ("quantify", "intensities"),
}
_REQUIRED = ("dataset", "target")
_FILES_OF = {
    "spectra": re.compile(r"\.(mzml|mgf|ms2)(\.gz)?$", re.IGNORECASE),
    "fasta": re.compile(r"\.(fasta|faa?)(\.gz)?$", re.IGNORECASE),
}
_EXPECTED = "a manifest with the columns dataset and target, and optionally decoy, spectra, fasta and quantify"


def read_manifest(path: Path, problems: list[str], within: Confinement) -> list[Dataset]:
    """The datasets, in order of their names. Every fault goes into `problems`."""
    within = within.for_names_in(path)
    runs: dict[str, list[Run]] = {}
    spellings: dict[str, str] = {}
    first_lines: dict[tuple[str, Path], int] = {}
    databases: dict[str, Path] = {}
    samples = defaultdict[str, dict[str, Sample]](dict)
    earlier_problems = len(problems)
    findings: list[Finding] = []
    subfolders = defaultdict[str, list[Finding]](list)
    by_spectra = defaultdict[Path, list[Run]](list)
    first_uses: dict[Path, int] = {}
    try:
        header = find_header(path, _ROLES, _REQUIRED, _EXPECTED)
        sheet = read_sheet(header, _REQUIRED, problems)
        findings += sheet.findings
        further = {name: at for at, name in enumerate(header.names) if name and at not in header.columns.values()}
        findings += _misspelt(header, {name: [row[at] for _, row in sheet.rows] for name, at in further.items()})
        for line, fields in sheet.rows:
            row = _Row({role: fields[at] for role, at in header.columns.items()}, path.parent, within)
            name = row.dataset_name(spellings)
            for run in row.runs(subfolders[name]):
                first = first_lines.setdefault((name, run.target.resolve()), line)
                if first != line:
                    row.refuse("target", f"{run.target} is in this dataset already, on line {first}")
                runs.setdefault(name, []).append(run)
                if row.spectra:
                    by_spectra[row.spectra].append(run)
                    first_uses.setdefault(row.spectra, line)
                samples[name][str(run.target)] = {column: tidied(fields[at]) for column, at in further.items()}
            for fasta in row.files("fasta", findings=[]):
                if databases.setdefault(name, fasta) != fasta:
                    row.refuse("fasta", f"a dataset has one database, and this one has {databases[name]} already")
            problems += [str(InputError.at(path, cause, line, column)) for column, cause in row.faults]
    except InputError as error:
        problems.append(str(error))
    for folder, served in by_spectra.items():
        causes = unused_folder_problems(folder, served, within)
        problems += [str(InputError.at(path, cause, first_uses[folder], "spectra")) for cause in causes]
    if not runs and len(problems) == earlier_problems:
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


@dataclass
class _Row:
    """A row of a manifest, which collects its faults as it is read."""

    cells: dict[str, str]  # by role
    folder: Path  # the manifest's, where relative paths begin
    within: Confinement
    faults: list[tuple[str, str]] = field(default_factory=list)  # each a role and a cause
    spectra: Path | None = None  # its file or folder of spectra, once `runs` has found no fault with it

    def refuse(self, role: str, *causes: str) -> None:
        self.faults += [(role, cause) for cause in causes]

    def dataset_name(self, spellings: dict[str, str]) -> str:
        """The dataset's name, which joins the `spellings` of the earlier rows."""
        name = unicodedata.normalize("NFC", self.cells["dataset"])
        problem = name_problem(name)
        if problem:
            self.refuse("dataset", problem)
            return name
        spelling = spellings.setdefault(_look_of(name), name)
        if spelling != name:
            self.refuse(
                "dataset", f"{name!r} and {spelling!r} differ only in letter case or the like; spell them alike"
            )
        return name

    def files(self, role: str, findings: list[Finding]) -> list[Path]:
        name = self.cells.get(role)
        if not name:
            return []
        problems: list[str] = []
        paths = expand(name, problems, self.folder, self.within, findings)
        if not paths and "\\" in name:  # written on Windows
            paths = expand(name.replace("\\", "/"), [], self.folder, self.within, findings)
            if paths:
                return paths
        self.refuse(role, *problems)
        return paths

    def runs(self, findings: list[Finding]) -> list[Run]:
        if not self.cells["target"]:
            self.refuse("target", "no file is given")
        targets = self.files("target", findings)
        decoys = self.files("decoy", findings)
        if decoys and max(len(targets), len(decoys)) > 1:
            self.refuse("decoy", "a pair is one target file and one decoy file; give each pair a row")
        spectra = self._spectra(findings)
        is_named = (self.folder / self.cells["target"].replace("\\", "/")).is_file()
        searches = dict.fromkeys(targets, decoys[0]) if decoys else paired(targets)
        problems: list[str] = []
        runs = [
            make_run(target, decoy, spectra, problems, within=self.within, is_named=is_named, may_lack_spectra=True)
            for target, decoy in searches.items()
        ]
        self.refuse("spectra", *problems)
        self.spectra = None if problems else spectra
        source = self._intensities()
        return [replace(run, quantify=source) for run in runs]

    def _intensities(self) -> str | None:
        """The row's source of intensities: one of the words that --quantify takes, or a path."""
        name = self.cells.get("quantify", "").replace("\\", "/")
        if name.casefold() in SOURCE_WORDS:
            return name.casefold()
        if not name:
            return None
        path = absolute(self.folder / name)
        problems: list[str] = []
        is_allowed = self.within.admits(path, problems)
        self.refuse("quantify", *problems)
        return str(path) if is_allowed else None

    def _spectra(self, findings: list[Finding]) -> Path | None:
        """The row's folder of spectra, or its spectrum file."""
        name = self.cells.get("spectra", "").replace("\\", "/")
        path = absolute(self.folder / name)
        if name and self.within.allows(path) and path.is_dir():
            return path
        return next(iter(self.files("spectra", findings)), None)


def _look_of(name: str) -> str:
    """What two names share if a slip of the hand has parted them. Windows also drops a folder's last dot."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def _misspelt(header: Header, further: dict[str, list[str]]) -> Iterator[Finding]:
    """A warning for each further column that seems meant to name files, since it only describes the sample."""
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
