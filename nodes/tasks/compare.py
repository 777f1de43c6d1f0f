"""Compare the runs of a dataset: which hold the same spectra, which of those are one search, and how each spells."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Hashes, contiguous, distinct, to_numpy
from percogrid.engine.combining.alignment import ALIGNED_BY, SearchedSpectra, united_spectra
from percogrid.engine.combining.one_search import Listing, is_one_search
from percogrid.engine.combining.spellings import Vocabulary, shifts_in, united_accessions, united_shifts
from percogrid.engine.loading.keys import sequence_keys
from percogrid.engine.loading.same_spectra import Sketch, same_spectra
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.rescoring.columns import essential_features
from percogrid.nodes.store.files import load_arrays, read_arrow, read_json, write_arrow, write_json
from percogrid.nodes.store.parts import ParsedRun, Part
from percogrid.nodes.store.stages import Stage

ACCESSIONS_FILE, SHIFTS_FILE = "accessions.arrow", "shifts.json"

_COMPARED_SPECTRA = 5000
_COVERED = 0.97  # of a file's spectra, which another must have to stand for it
_ALIKE = 0.05  # of a search's proteins

Pairs = list[tuple[int, int]]


def find_same_spectra(stage: Stage, runs: Sequence[tuple[Path, list[str]]]) -> Pairs:
    """The pairs of runs, each given by its sketch and its features, that are searches of the same spectra."""

    def write(_: Path) -> Pairs:
        return same_spectra([load_arrays(Sketch, path, copy=True) for path, _ in runs], [own for _, own in runs])

    return stage.build(write)


def find_repeats(stage: Stage, runs: Sequence[ParsedRun]) -> Pairs:
    """Of runs of the same spectra, each pair whose first holds the second's search, and so can stand for it."""

    def write(_: Path) -> Pairs:
        tables = (pa.concat_tables(part.read(ALIGNED_BY)[0] for part in run.parts) for run in runs)
        spectra = united_spectra([SearchedSpectra.of(table) for table in tables])
        bound = distinct(np.concatenate(spectra))[:_COMPARED_SPECTRA][-1]
        listings = [_listing(run, keys, bound) for run, keys in zip(runs, spectra, strict=True)]
        found = []
        for pair in combinations(range(len(runs)), 2):
            kinds = {essential_features(runs[at].contents["features"]) for at in pair}
            if is_one_search(listings[pair[0]], listings[pair[1]], has_same_features=len(kinds) == 1):
                for first, second in (pair, pair[::-1]):
                    if np.isin(distinct(spectra[second]), spectra[first]).mean() >= _COVERED:
                        found.append((first, second))
        return found

    return stage.build(write)


def _listing(run: ParsedRun, spectra: Hashes, bound: np.uint64) -> Listing:
    """The matches of the spectra with the least keys."""
    tables, features, start = [], [], 0
    for part in run.parts:
        table, values = part.read(["sequence", "is_decoy"], run.contents["features"])
        rows, start = np.flatnonzero(spectra[start : start + len(table)] <= bound), start + len(table)
        tables.append(table.take(rows))
        features.append(values[:, rows])
    matches = pa.concat_tables(tables)
    sequences = sequence_keys(matches["sequence"])
    return Listing(spectra[spectra <= bound], sequences, to_numpy(matches["is_decoy"]), np.hstack(features))


def list_words(stage: Stage, parts: Sequence[Part]) -> None:
    """The accessions and the mass shifts of some parts."""

    def write(folder: Path) -> None:
        names, shifts = pa.array([], pa.string()), set[str]()
        for part in parts:
            table = part.read(["proforma", "proteins"])[0]
            names = pc.unique(pa.concat_arrays([names, contiguous(table["proteins"]).flatten()]))
            shifts |= shifts_in(table["proforma"])
        write_arrow(pa.table({"given": names}), folder / ACCESSIONS_FILE)
        write_json(sorted(shifts), folder / SHIFTS_FILE)

    stage.fill(write)


def unite_words(stage: Stage, searches: Sequence[tuple[Sequence[Stage], Sequence[DecoyMark]]]) -> Pairs:
    """Store what is to be spelled otherwise. Each search comes as the lists of its words, and its decoy marks.

    Returns the pairs of searches that even so have hardly a protein in common.
    """

    def write(folder: Path) -> Pairs:
        words = [
            Vocabulary(
                {shift for own in lists for shift in read_json(own / SHIFTS_FILE)},
                {name for own in lists for name in read_arrow(own / ACCESSIONS_FILE)["given"].to_pylist()},
                set(marks),
            )
            for lists, marks in searches
        ]
        names = united_accessions(words)
        columns = {"given": pa.array(names, pa.string()), "united": pa.array(names.values(), pa.string())}
        write_arrow(pa.table(columns), folder / ACCESSIONS_FILE)
        write_json(united_shifts(words), folder / SHIFTS_FILE)
        united = [{names.get(name, name) for name in own.accessions} for own in words]
        return [
            (first, second)
            for first, second in combinations(range(len(words)), 2)
            if len(united[first] & united[second]) < _ALIKE * min(len(united[first]), len(united[second]))
        ]

    return stage.build(write)
