"""Compare the runs of a dataset: which hold the same spectra, which of those are one search, and how each spells."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Hashes, contiguous, distinct, list_lengths, owners_of, to_numpy
from percogrid.engine.combining.accession_samples import AccessionSample, may_be_spelled_otherwise, unmatched_pair
from percogrid.engine.combining.alignment import ALIGNED_BY, SearchedSpectra, united_spectra
from percogrid.engine.combining.one_search import Listing, is_one_search
from percogrid.engine.combining.slices import outranked, ranking_score
from percogrid.engine.combining.spellings import Vocabulary, shifts_in, united_accessions, united_shifts
from percogrid.engine.confidence.competition import rival_keys
from percogrid.engine.hashing import combine
from percogrid.engine.loading.keys import hash_features, sequence_keys
from percogrid.engine.loading.same_spectra import Sketch, same_spectra
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.naming.decoys import DecoyMark, unmarked
from percogrid.engine.proteins.sequences import short_accessions
from percogrid.engine.rescoring.columns import essential_features
from percogrid.engine.settings import FdrMethod
from percogrid.nodes.store.files import load_arrays, read_arrow, read_json, write_arrow, write_json
from percogrid.nodes.store.parts import ACCESSIONS_FILE, OUTRANKED_COLUMN, ParsedRun, Part, outranked_name
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import load_database

SHIFTS_FILE = "shifts.json"

_COMPARED_SPECTRA = 5000
_COMPARED_SEQUENCES = 5000
_COVERED = 0.97  # of a file's spectra, which another must have to stand for it
_SEQUENCES_FILE = "sequences.arrow"
_SAME_DATABASE = 0.25  # of the smaller search's proteins; slices that do not overlap share only the contaminants
_WELL_COVERED = 3  # sequences of a protein in one run
# Of the other search's well-covered proteins. Of two Comet searches of one database with other settings, one lacked at
# most 8%, and slices of two thirds each lacked 52%. Slices that lacked 5% found as much with a model each.
_LACKING = 0.1
_MIN_LACKING = 5  # proteins
_SAME_SCORES = 0.5  # of the sequences that two searches have in common
_HARDLY_ANY = 0.05  # of the smaller search's proteins, or of its sequences

Pairs = list[tuple[int, int]]


@dataclass(frozen=True)
class SearchWords:
    """One search, for `unite_words`."""

    lists: Sequence[Stage]  # from `list_words`, for each of its runs
    marks: Sequence[DecoyMark]
    engine: int  # the same number for searches with the same features
    samples: Sequence[Path] = ()  # of each run's accessions, if the runs may spell them differently


@dataclass(frozen=True)
class Spelling:
    """The one spelling of accessions and modifications in a dataset whose searches are combined."""

    words: Stage  # from `unite_words`
    adds_fixed: bool  # the searches differ in the fixed modifications that they leave out


class Databases(TypedDict):
    """What their proteins tell of pairs of searches."""

    slices: Pairs  # one engine searched different proteins
    strangers: Pairs  # two engines found the same peptides, but name hardly any protein alike
    unmatched_runs: list[tuple[int, int, int]]  # a search, and two of its runs that do so


def find_same_spectra(stage: Stage, runs: Sequence[tuple[Path, list[str]]]) -> Pairs:
    """The pairs of runs, each given by its sketch and its features, that are searches of the same spectra."""

    def write(_: Path) -> Pairs:
        sketches = [load_arrays(Sketch, path, copy=True) for path, _ in runs]
        return same_spectra(sketches, [features for _, features in runs])

    return stage.build(write)


def find_other_spellings(stage: Stage, searches: Sequence[Sequence[Path]]) -> list[bool]:
    """For each search, given by the samples of its runs, whether those may spell accessions differently."""
    return stage.build(lambda _: [len(paths) > 1 and may_be_spelled_otherwise(_samples(paths)) for paths in searches])


def _samples(paths: Sequence[Path]) -> list[AccessionSample]:
    return [load_arrays(AccessionSample, path, copy=True) for path in paths]


def find_outranked(stage: Stage, slices: Sequence[ParsedRun], score: str, method: FdrMethod) -> list[int]:
    """Flag the matches of one run's slices whose spectrum has its best in another, and count those of each slice."""

    def write(folder: Path) -> list[int]:
        spectra = np.concatenate(united_spectra([_searched_spectra(run) for run in slices]))
        parts = [part for run in slices for part in run.parts]
        tables = []
        for part in parts:
            table, [values] = part.read(["sequence", "is_decoy", "match_key"], [score])
            peptides = combine(sequence_keys(table["sequence"]), to_numpy(table["is_decoy"]))
            ties = combine(to_numpy(table["match_key"]), part.salt)
            tables.append(pa.table({"score": values, "is_decoy": table["is_decoy"], "peptide": peptides, "tie": ties}))
        scores, is_decoy, peptides, ties = map(to_numpy, pa.concat_tables(tables).columns)
        numbers = owners_of(np.array([run.contents["psms"] for run in slices]))
        flags = outranked(scores, rival_keys(spectra, is_decoy, method), numbers, peptides, ties)
        names = [outranked_name(number, at) for number, run in enumerate(slices) for at in run.contents["parts"]]
        for name, of_part in zip(names, np.split(flags, np.cumsum(list(map(len, tables)))[:-1]), strict=True):
            write_arrow(pa.table({OUTRANKED_COLUMN: of_part}), folder / name)
        return [int(count) for count in np.bincount(numbers, flags)]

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


def list_words(stage: Stage, run: ParsedRun) -> None:
    """Store a run's mass shifts, its accessions with the number of their sequences, and some sequences with scores."""

    def write(folder: Path) -> None:
        score = ranking_score(run.contents["features"])
        pairs = []
        shifts = set[str]()
        matches = []
        for part in run.parts:
            table, values = part.read(["sequence", "proforma", "proteins"], [score] if score else [])
            keys = sequence_keys(table["sequence"])
            names = contiguous(table["proteins"]).flatten()
            listed = pa.table({"given": names, "key": np.repeat(keys, list_lengths(table["proteins"]))})
            pairs.append(listed.group_by(["given", "key"], use_threads=False).aggregate([]))
            shifts |= shifts_in(table["proforma"])
            scored = combine(keys, values[0].view(np.uint32)) if score else np.zeros(len(keys), np.uint64)
            matches.append(pa.table({"key": keys, "scored": scored}))
        counts = pa.concat_tables(pairs).group_by("given", use_threads=False).aggregate([("key", "count_distinct")])
        write_arrow(
            pa.table({"given": counts["given"], "sequences": counts["key_count_distinct"]}), folder / ACCESSIONS_FILE
        )
        write_json(sorted(shifts), folder / SHIFTS_FILE)
        write_arrow(_of_least_sequences(matches), folder / _SEQUENCES_FILE)

    stage.fill(write)


def _of_least_sequences(tables: Sequence[pa.Table]) -> pa.Table:
    rows = pa.concat_tables(tables)
    keys = to_numpy(rows["key"])
    return rows.filter(keys <= distinct(keys)[:_COMPARED_SEQUENCES][-1])


def unite_words(stage: Stage, searches: Sequence[SearchWords], database: Stage | None) -> Databases:
    """Store what is to be spelled otherwise, and compare the searches' proteins in that spelling."""

    def write(folder: Path) -> Databases:
        samples = [_samples(search.samples) for search in searches]
        by_search = list(map(_vocabularies, searches, samples))
        words = [vocabulary for vocabularies in by_search for vocabulary in vocabularies]
        names = united_accessions(words)
        if database and any(name.count("|") > given.count("|") for given, name in names.items()):
            # The FASTA adds proteins to peptides in either spelling, so no short name may be left.
            names |= united_accessions([*words, _whole_names(database, words)])
        columns = {"given": pa.array(names, pa.string()), "united": pa.array(names.values(), pa.string())}
        write_arrow(pa.table(columns), folder / ACCESSIONS_FILE)
        write_json(united_shifts(words), folder / SHIFTS_FILE)
        proteins = [{names.get(name, name) for some in search for name in some.accessions} for search in by_search]
        unmatched = {at: unmatched_pair(of_runs, names) for at, of_runs in enumerate(samples) if of_runs}
        return {
            "slices": _slices(searches, proteins, names),
            "strangers": _strangers(searches, proteins),
            "unmatched_runs": [(at, *pair) for at, pair in unmatched.items() if pair],
        }

    return stage.build(write)


def _whole_names(database: Stage, searches: Sequence[Vocabulary]) -> Vocabulary:
    """The FASTA's accessions of the proteins that some search names by their middle alone."""
    accessions = contiguous(load_database(database)[0]["accession"])
    named = {unmarked(name, search.marks) for search in searches for name in search.accessions if "|" not in name}
    is_named = pc.is_in(short_accessions(accessions), pa.array(named, accessions.type))
    return Vocabulary(set(), set(accessions.filter(is_named).to_pylist()), searches[0].marks, engine=-1)


def _vocabularies(search: SearchWords, samples: Sequence[AccessionSample]) -> list[Vocabulary]:
    """The words of a search: all together, or for each shape that accessions have in its runs."""
    by_shape = defaultdict[int, list[Stage]](list)
    for at, run in enumerate(search.lists):
        by_shape[samples[at].usual_shape if samples else 0].append(run)
    return [
        Vocabulary(
            {shift for run in runs for shift in read_json(run / SHIFTS_FILE)},
            {name for run in runs for name in read_arrow(run / ACCESSIONS_FILE)["given"].to_pylist()},
            set(search.marks),
            search.engine,
            shape,
        )
        for shape, runs in by_shape.items()
    ]


def _slices(searches: Sequence[SearchWords], proteins: Sequence[set[str]], names: Mapping[str, str]) -> Pairs:
    """Pairs of searches in which one engine searched different proteins.

    Slices that overlap have many proteins in common, as searches with other settings do. But each lacks some that
    the other covers well, and a match has the same score in both.
    """

    @cache
    def well_covered(at: int) -> set[str]:
        tables = (read_arrow(run / ACCESSIONS_FILE) for run in searches[at].lists)
        lists = (table["given"].filter(to_numpy(table["sequences"]) >= _WELL_COVERED) for table in tables)
        return {names.get(name, name) for listed in lists for name in listed.to_pylist()}

    def lacks(at: int, other: int) -> bool:
        return len(well_covered(other) - proteins[at]) >= max(_MIN_LACKING, _LACKING * len(well_covered(other)))

    def are_slices(first: int, second: int) -> bool:
        if _share_under(_SAME_DATABASE, proteins[first], proteins[second]):
            return True
        return lacks(first, second) and lacks(second, first) and _score_alike(searches[first], searches[second])

    return [
        (first, second)
        for first, second in combinations(range(len(searches)), 2)
        if searches[first].engine == searches[second].engine and are_slices(first, second)
    ]


def _score_alike(first: SearchWords, second: SearchWords) -> bool:
    """Whether most sequences that both searches found have a match with the very same score."""
    ours, theirs = (_sampled_matches(search.lists) for search in (first, second))
    keys = to_numpy(ours["key"])
    scored = to_numpy(ours["scored"])
    repeated = distinct(keys[np.isin(scored, to_numpy(theirs["scored"])) & (scored != 0)])
    return len(repeated) > _SAME_SCORES * len(np.intersect1d(keys, to_numpy(theirs["key"])))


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
    return distinct(to_numpy(_sampled_matches(lists)["key"]))


def _sampled_matches(lists: Sequence[Stage]) -> pa.Table:
    return _of_least_sequences([read_arrow(run / _SEQUENCES_FILE) for run in lists])


def _share_under(share: float, first: Set[object], second: Set[object]) -> bool:
    """Whether two sets have less than this share of the smaller in common."""
    return len(first & second) < share * min(len(first), len(second))
