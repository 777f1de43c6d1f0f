"""Which file holds the peaks of a run's PSMs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.formats.writers.peptides import Row
from percogrid.engine.formats.writers.spectrum_links import named_file
from percogrid.engine.library.spectra import Source, query_number
from percogrid.engine.naming.files import plain_name
from percogrid.engine.summary import InputFile

Run = Mapping[str, Any]  # a `RunRecord`, or the record of one of its searches

_MASCOT_ENDINGS = (".dat", ".dat.gz")


def recorded_files(run: Run) -> list[InputFile]:
    """The files with peaks that a run was rescored with: its spectrum file, or else its Mascot files."""
    if run["fragment_tolerance"]:
        return [run["inputs"][-1]]
    searches = run.get("searches", {"": run}).values()
    return [search["inputs"][0] for search in searches if _is_mascot(search)]


def is_unchanged(file: InputFile) -> bool:
    path = Path(file["path"])
    return path.is_file() and path.stat().st_size == file["bytes"]


def _is_mascot(search: Run) -> bool:
    return bool(search["format"].startswith("Mascot"))


class SourceFinder:
    """Finds the files of a dataset's runs: among those that the user gives, or else where the job found them."""

    def __init__(self, runs: Mapping[str, Run], given: Path | None, tolerance: str | None) -> None:
        """Take the file or folder that the user gives, and the job's setting of the fragment tolerance."""
        self._runs = runs
        self._tolerance = tolerance
        files = []
        if given:
            files = sorted(filter(Path.is_file, given.iterdir())) if given.is_dir() else [given]
        self._folder = SpectrumFolder(files)
        self._mascot_files = {plain_name(path.name): path for path in files if _is_mascot_file(path)}
        # The file of a dataset's only run may have any name.
        self._only_file = given if given and not given.is_dir() and len(runs) == 1 else None

    def by_source(self, run: str, rows: Sequence[Row]) -> dict[Source | None, list[Row]]:
        """A run's rows, in their order, by the file that holds their peaks. Those without one are under None."""
        sources: dict[tuple[str, str], Source | None] = {}
        grouped = defaultdict(list)
        for row in rows:
            named = named_file(row["spectrum_file"], row["psm_id"])
            search = row.get("search", "")
            if (named, search) not in sources:
                sources[named, search] = self._source(run, named, search)
            source = sources[named, search]
            is_unlinked = source and source.is_mascot and query_number(row["psm_id"]) is None
            grouped[None if is_unlinked else source].append(row)
        return grouped

    def _source(self, name: str, named: str, search_name: str) -> Source | None:
        run = self._runs[name]
        tolerance = run["fragment_tolerance"] or self._tolerance
        if self._only_file and not _is_mascot_file(self._only_file):
            return Source(self._only_file, is_mascot=False, tolerance=tolerance)
        names = [named, run["spectrum_file"], name]
        if run["fragment_tolerance"]:
            names.insert(0, run["inputs"][-1]["path"])
        path = self._folder.file_of(*filter(None, names))
        if not path and run["fragment_tolerance"] and is_unchanged(run["inputs"][-1]):
            path = Path(run["inputs"][-1]["path"])
        if not path and len(self._runs) == len(self._folder.files) == 1:
            path = self._folder.files[0]
        if path:
            return Source(path, is_mascot=False, tolerance=tolerance)
        search = run.get("searches", {}).get(search_name, run)
        return self._mascot_source(search["inputs"][0]) if _is_mascot(search) else None

    def _mascot_source(self, file: InputFile) -> Source | None:
        path = self._only_file or self._mascot_files.get(plain_name(file["path"]))
        if not path and is_unchanged(file):
            path = Path(file["path"])
        return Source(path, is_mascot=True, tolerance=None) if path else None


def _is_mascot_file(path: Path) -> bool:
    return path.name.lower().endswith(_MASCOT_ENDINGS)
