"""Compare the runs of a dataset: which hold the same spectra, which of those are one search, and how each spells."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Hashes, contiguous, distinct, to_numpy
from percogrid.engine.combining.alignment import ALIGNED_BY, SearchedSpectra, united_spectra
from percogrid.engine.combining.one_search import Listing, is_one_search
from percogrid.engine.combining.spellings import Vocabulary, shifts_in, united_accessions, united_shifts
from percogrid.engine.loading.keys import hash_features, sequence_keys
from percogrid.engine.loading.same_spectra import Sketch, same_spectra
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.rescoring.columns import essential_features
from percogrid.nodes.store.files import load_arrays, read_arrow, read_json, write_arrow, write_json
from percogrid.nodes.store.parts import ParsedRun, Part
from percogrid.nodes.store.stages import Stage

ACCESSIONS_FILE = "accessions.arrow"
SHIFTS_FILE = "shifts.json"

_COMPARED_SPECTRA = 5000
_COMPARED_SEQUENCES = 5000
_COVERED = 0.97  # of a file's spectra, which another must have to stand for it
_SEQUENCES_FILE = "sequences.arrow"
_SAME_DATABASE = 0.25  # of the smaller search's proteins; slices share no more than the contaminants
_HARDLY_ANY = 0.05  # of the smaller search's proteins, or of its sequences

Pairs = list[tuple[int, int]]


@dataclass(frozen=True)
class SearchWords:
    """One search, for `unite_words`."""

    lists: Sequence[Stage]  # from `list_words`, for each of its runs
    marks: Sequence[DecoyMark]
    engine: int  # the same number for searches with the same features


@dataclass(frozen=True)
class Spelling:
    """The one spelling of accessions and modifications in a dataset whose searches are combined."""

    words: Stage  # from `unite_words`
    adds_fixed: bool  # the searches differ in the fixed modifications that they leave out


class Databases(TypedDict):
    """What their proteins tell of pairs of searches."""

    slices: Pairs  # one engine searched different proteins
    strangers: Pairs  # two engines found the same peptides, but name hardly any protein alike


def find_same_spectra(stage: Stage, runs: Sequence[tuple[Path, list[str]]]) -> Pairs:
    """The pairs of runs, each given by its sketch and its features, that are searches of the same spectra."""

    def write(_: Path) -> Pairs:
        sketches = [load_arrays(Sketch, path, copy=True) for path, _ in runs]
        return same_spectra(sketches, [features for _, features in runs])

    return stage.build(write)


def find_repeats(stage: Stage, runs: Sequence[ParsedRun]) -> Pairs:
    """The pairs among runs of the same spectra whose first holds the second's search, and so can stand for it."""

    def write(_: Path) -> Pairs:
        spectra = united_spectra([_searched_spectra(run) for run in runs])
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


def _searched_spectra(run: ParsedRun) -> SearchedSpectra:
    table = pa.concat_tables(part.read(ALIGNED_BY)[0] for part in run.parts)
    return SearchedSpectra.of(table.append_column("feature_key", [feature_keys(run.parts, run.contents["features"])]))


def feature_keys(parts: Sequence[Part], features: Sequence[str]) -> Hashes:
    """A hash of each match's features, as they were read."""
    columns = [feature_column(name) for name in features]
    tables = (part.read(columns)[0] for part in parts)
    return np.concatenate([hash_features(table, columns) for table in tables])


def _listing(run: ParsedRun, spectra: Hashes, bound: np.uint64) -> Listing:
    """The matches of the spectra with the least keys."""
    tables = []
    features = []
    start = 0
    for part in run.parts:
        table, values = part.read(["sequence", "is_decoy"], run.contents["features"])
        rows = np.flatnonzero(spectra[start : start + len(table)] <= bound)
        start += len(table)
        tables.append(table.take(rows))
        features.append(values[:, rows])
    matches = pa.concat_tables(tables)
    sequences = sequence_keys(matches["sequence"])
    return Listing(spectra[spectra <= bound], sequences, to_numpy(matches["is_decoy"]), np.hstack(features))


def list_words(stage: Stage, parts: Sequence[Part]) -> None:
    """Store the accessions, the mass shifts and the sequences of some parts."""

    def write(folder: Path) -> None:
        names = pa.array([], pa.string())
        shifts = set[str]()
        sequences = []
        for part in parts:
            table = part.read(["sequence", "proforma", "proteins"])[0]
            names = pc.unique(pa.concat_arrays([names, contiguous(table["proteins"]).flatten()]))
            shifts |= shifts_in(table["proforma"])
            sequences.append(sequence_keys(table["sequence"]))
        write_arrow(pa.table({"given": names}), folder / ACCESSIONS_FILE)
        write_json(sorted(shifts), folder / SHIFTS_FILE)
        least = distinct(np.concatenate(sequences))[:_COMPARED_SEQUENCES]
        write_arrow(pa.table({"key": least}), folder / _SEQUENCES_FILE)

    stage.fill(write)


def unite_words(stage: Stage, searches: Sequence[SearchWords]) -> Databases:
    """Store what is to be spelled otherwise, and compare the searches' proteins in that spelling."""

    def write(folder: Path) -> Databases:
        words = [
            Vocabulary(
                {shift for run in search.lists for shift in read_json(run / SHIFTS_FILE)},
                {name for run in search.lists for name in read_arrow(run / ACCESSIONS_FILE)["given"].to_pylist()},
                set(search.marks),
                search.engine,
            )
            for search in searches
        ]
        names = united_accessions(words)
        columns = {"given": pa.array(names, pa.string()), "united": pa.array(names.values(), pa.string())}
        write_arrow(pa.table(columns), folder / ACCESSIONS_FILE)
        write_json(united_shifts(words), folder / SHIFTS_FILE)
        proteins = [{names.get(name, name) for name in search.accessions} for search in words]
        return {"slices": _slices(searches, proteins), "strangers": _strangers(searches, proteins)}

    return stage.build(write)


def _slices(searches: Sequence[SearchWords], proteins: Sequence[set[str]]) -> Pairs:
    """Pairs of searches in which one engine searched different proteins."""
    return [
        (first, second)
        for first, second in combinations(range(len(searches)), 2)
        if searches[first].engine == searches[second].engine
        and _share_under(_SAME_DATABASE, proteins[first], proteins[second])
    ]


def _strangers(searches: Sequence[SearchWords], proteins: Sequence[set[str]]) -> Pairs:
    """Pairs of engines with the same peptides but other accessions, each named by its first search.

    An engine's searches are taken together, since they may be slices.
    """
    by_engine = defaultdict[int, list[int]](list)
    for at, search in enumerate(searches):
        by_engine[search.engine].append(at)
    found = []
    for pair in combinations(by_engine.values(), 2):
        named = [set[str]().union(*(proteins[at] for at in engine)) for engine in pair]
        if not _share_under(_HARDLY_ANY, *named):
            continue
        samples = [_least_sequences([run for at in engine for run in searches[at].lists]) for engine in pair]
        bound = min(sample[-1] for sample in samples)
        if not _share_under(_HARDLY_ANY, *(set(sample[sample <= bound].tolist()) for sample in samples)):
            found.append((pair[0][0], pair[1][0]))
    return found


def _least_sequences(lists: Sequence[Stage]) -> Hashes:
    keys = [to_numpy(read_arrow(run / _SEQUENCES_FILE)["key"]) for run in lists]
    return distinct(np.concatenate(keys))[:_COMPARED_SEQUENCES]


def _share_under(share: float, first: Set[object], second: Set[object]) -> bool:
    """Whether two sets have less than this share of the smaller in common."""
    return len(first & second) < share * min(len(first), len(second))
