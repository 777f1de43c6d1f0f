"""The second pass over a run: score the matches of its one or more searches, and let them compete.

Only narrow rows of the winners are kept, and the third pass takes their text from the parts of the search. Where
searches are combined, the winners are also stored anew in the dataset's one spelling, and it reads those instead.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine import sorting
from percogrid.engine.arrays import (
    Floats,
    Groups,
    Hashes,
    Ints,
    contiguous,
    distinct,
    owners_of,
    to_numpy,
)
from percogrid.engine.combining.alignment import ALIGNED_BY, SearchedSpectra, united_spectra
from percogrid.engine.combining.rows import NAMED_BY, as_protonated, spectrum_names
from percogrid.engine.combining.score_offsets import with_score_offsets
from percogrid.engine.combining.spellings import renamed, respelled
from percogrid.engine.confidence import groups
from percogrid.engine.confidence.baselines import NEEDED, mascot_baselines
from percogrid.engine.confidence.checks import decoy_imbalance
from percogrid.engine.confidence.competition import Competition, rival_keys, tie_breakers
from percogrid.engine.confidence.counts import ScoreCounts, round_scores
from percogrid.engine.features.chimeras import distinct_matches
from percogrid.engine.hashing import bucket_of, combine, hash_text
from percogrid.engine.loading.keys import family_keys, peptide_keys, sequence_keys
from percogrid.engine.loading.mass_check import ImplicitFixedMods
from percogrid.engine.naming.protein_lists import protein_keys, with_family_proteins
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.nodes.store.files import read_arrow, read_json, write_part
from percogrid.nodes.store.parts import (
    ACCESSIONS_FILE,
    DETAIL_COLUMNS,
    MATCH_COLUMNS,
    NAME_COLUMNS,
    OUTRANKED_COLUMN,
    SEARCH_COLUMN,
    Part,
    side_by_side,
    stored_part_name,
)
from percogrid.nodes.store.ranges import KEY, write_sorted
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.compare import SHIFTS_FILE, Spelling, feature_keys
from percogrid.nodes.tasks.estimate import (
    ONLY,
    RAW,
    RESCORED,
    WON,
    save_counts,
    save_group_counts,
)
from percogrid.nodes.tasks.train import MODEL_FILE

SCORES = ["score", "raw_score", "is_wrong_form"]
KEYS = ["spectrum_key", "match_key", "peptide_key", "protein_key", "proteins_key", "is_decoy"]
_GROUPED_BY = ["sequence", "proforma", "proteins", "charge", "is_decoy"]
_MEDIAN_DECOY = -1.0  # on the scale of every model

Baselines = Mapping[str, Floats]  # further scores of the engine, by name


@dataclass(frozen=True, kw_only=True)
class RunSearch:
    """One search of a run."""

    name: str  # of its input
    parts: Sequence[Part]
    trained: Stage
    spectra: int
    implicit_mods: ImplicitFixedMods  # the fixed modifications that its peptides do not spell
    features: Sequence[str]  # as they were read
    slice_group: int  # the same number for searches of slices of one database


class RunScores(TypedDict):
    """How the competition in a run came out."""

    sizes: list[int]  # of each part's winners, in bytes
    winners: list[int]  # of each search
    imbalance: list[float]  # by how many standard deviations each search alone contradicts the decoy ratio
    spectra: int
    timed_by: int  # the search in whose unit the retention times are


class _ScoredPart(NamedTuple):
    part: Part
    matches: pa.Table  # from `scored_matches`
    baselines: Baselines


def winners_file(part: int) -> str:
    return f"winners-{part}.arrow"


def raw_winners_file(part: int) -> str:
    return f"raw-winners-{part}.arrow"


def score_run(
    stage: Stage, searches: Sequence[RunSearch], addresses: Sequence[int], spelling: Spelling | None, settings: Settings
) -> RunScores:
    """Keep each spectrum's winner by the model's score and by the raw one, in a part for each address.

    A dataset that combines searches has a `spelling`, which its runs with only one search must take too.
    """

    def write(folder: Path) -> RunScores:
        if spelling:
            return _score_together(searches, addresses, spelling, settings, folder)
        [search] = searches
        return _score_alone(search, addresses, settings, folder)

    return stage.build(write)


def _score_alone(search: RunSearch, addresses: Sequence[int], settings: Settings, folder: Path) -> RunScores:
    """Score a search part by part, without reading any text."""
    model = Model.load(search.trained / MODEL_FILE)
    parts = (_ScoredPart(part, *scored_matches(part, model, settings)) for part in search.parts)
    sizes, counts = _keep_winners(parts, addresses, settings, folder)
    return {
        "sizes": sizes,
        "winners": [counts.total_targets + counts.total_decoys],
        "imbalance": [_imbalance(counts, settings)],
        "spectra": search.spectra,
        "timed_by": 0,
    }


def _score_together(
    searches: Sequence[RunSearch], addresses: Sequence[int], spelling: Spelling, settings: Settings, folder: Path
) -> RunScores:
    """Pool the searches, and store the matches that can win as new parts. A spectrum's first search names it."""
    tables = [_scored_search(search, settings) for search in searches]
    pooled = _PooledSearches(tables, [search.slice_group for search in searches], settings)
    rows = pooled.candidates()
    candidates = pooled.with_text(rows, searches, spelling)
    buckets = bucket_of(pooled.spectra[rows], len(addresses))
    parts = []
    for number in range(len(addresses)):
        matches = candidates.filter(buckets == number)
        path = folder / stored_part_name(number)
        write_part(matches, path)
        parts.append(_ScoredPart(Part(path, features=(), salt=0, in_memory=matches), matches, baselines={}))
    sizes, _ = _keep_winners(parts, addresses, settings, folder)

    competition = SpectrumCompetition(candidates, salt=0, settings=settings)
    won = rows[competition.won]
    save_counts(pooled.contributions(won, competition.scores), folder)
    alone = (SpectrumCompetition(table, salt=0, settings=settings).counts({})[RESCORED] for table in tables)
    timed = (number for number, table in enumerate(tables) if table["retention_time"].null_count < len(table))
    return {
        "sizes": sizes,
        "winners": np.bincount(pooled.searches[won], minlength=len(searches)).tolist(),
        "imbalance": [_imbalance(counts, settings) for counts in alone],
        "spectra": len(distinct(pooled.spectra)),
        "timed_by": next(timed, 0),
    }


def _imbalance(counts: ScoreCounts, settings: Settings) -> float:
    return decoy_imbalance(counts, settings.decoy_ratio, settings.chimeric) if settings.has_competition else 0.0


def scored_matches(
    part: Part, model: Model, settings: Settings, more: Sequence[str] = ()
) -> tuple[pa.Table, Baselines]:
    """A part's keys and `more` columns, with `score`, `raw_score` and `is_wrong_form`."""
    names = ["fold_key", *KEYS, *more]
    if part.derived:
        names.append("is_wrong_form")
    if settings.chimeric:
        names.append("sequence")
    table, features = part.read(names, model.features)
    scores = {"score": model.score(features, to_numpy(table["fold_key"])), "raw_score": model.single_score(features)}
    defaults = pa.table({**scores, "is_wrong_form": np.zeros(len(table), np.bool_)})
    is_mascot = set(NEEDED) <= set(part.features) & set(model.features)
    baselines = mascot_baselines(dict(zip(model.features, features, strict=True))) if is_mascot else {}
    return side_by_side(table, defaults), baselines


def _keep_winners(
    parts: Iterable[_ScoredPart], addresses: Sequence[int], settings: Settings, folder: Path
) -> tuple[list[int], ScoreCounts]:
    """Store the winners and their counts. Returns their size for each part, and the counts by the model's score."""
    sizes = []
    counts = defaultdict[str, list[ScoreCounts]](list)
    by_group = []
    for number, ((part, matches, baselines), address) in enumerate(zip(parts, addresses, strict=True)):
        competition = SpectrumCompetition(matches, part.salt, settings)
        winners = competition.winners(address)
        write_sorted(winners, folder / winners_file(number))
        write_sorted(competition.raw_winners(), folder / raw_winners_file(number))
        sizes.append(winners.nbytes)
        for score, of_part in competition.counts(baselines).items():
            counts[score].append(of_part)
        if settings.fdr_groups:
            rows = part.read(_GROUPED_BY)[0].take(competition.won).append_column("score", [competition.scores])
            by_group.append(groups.count(rows, settings.fdr_groups))
    merged = {score: ScoreCounts.merge(of_parts) for score, of_parts in counts.items()}
    save_counts(merged, folder)
    save_group_counts(by_group, folder)
    return sizes, merged[RESCORED]


class SpectrumCompetition:
    """The competition among scored matches of whole spectra."""

    def __init__(self, matches: pa.Table, salt: int, settings: Settings) -> None:
        spectra = to_numpy(matches["spectrum_key"])
        keys = to_numpy(matches["match_key"])
        self._peptides = to_numpy(matches["peptide_key"])
        self._proteins = to_numpy(matches["protein_key"])
        self._protein_sets = to_numpy(matches["proteins_key"])
        self._is_decoy = to_numpy(matches["is_decoy"])
        self._sequences = matches["sequence"] if settings.chimeric else None
        self._rivals = np.arange(len(spectra), dtype=np.uint64) if settings.all_matches else spectra
        self._competition = Competition(
            rival_keys(self._rivals, self._is_decoy, settings.fdr), ties=tie_breakers(keys, settings.seed, salt)
        )

        scores, raw, is_wrong_form = (to_numpy(matches[name]) for name in SCORES)
        self.won = self._winners(np.where(is_wrong_form, -np.inf, scores))
        scores = np.where(is_wrong_form, np.minimum(scores, _MEDIAN_DECOY), scores)  # for one without a rival
        self.scores = round_scores(scores[self.won])
        self.raw_won = self._winners(raw)
        self._raw = round_scores(raw[self.raw_won])

    def _winners(self, scores: Floats) -> Ints:
        if self._sequences is not None:
            return distinct_matches(self._sequences, self._rivals, scores, self._competition.ties)
        return self._competition.winners(scores)

    def winners(self, address: int) -> pa.Table:
        """The narrow rows of the winners, by peptide. The address of one is that of its part plus its row's number."""
        order = sorting.argsort(self._peptides[self.won])
        rows = self.won[order]
        return pa.table(
            {
                KEY: self._peptides[rows],
                "address": rows.astype(np.uint64) + np.uint64(address),
                "score": self.scores[order],
                "tie": (self._competition.ties[rows] >> np.uint64(32)).astype(np.uint32),
                "proteins_key": self._protein_sets[rows],
                "is_decoy": self._is_decoy[rows],
            }
        )

    def raw_winners(self) -> pa.Table:
        """Each peptide's best winner by the raw score. They are only counted, and for that seven digits will do."""
        best = Groups(self._peptides[self.raw_won]).best(self._raw, self._proteins[self.raw_won])
        rows = self.raw_won[best]
        keys = {KEY: self._peptides[rows], "protein_key": self._proteins[rows]}
        return pa.table({**keys, "is_decoy": self._is_decoy[rows], "score": self._raw[best].astype(np.float32)})

    def counts(self, baselines: Baselines) -> dict[str, ScoreCounts]:
        """The winning targets and decoys by each score."""
        found = {RESCORED: (self.scores, self.won), RAW: (self._raw, self.raw_won)}
        for name, values in baselines.items():
            rows = self._competition.winners(values)
            found[name] = round_scores(values[rows]), rows
        return {name: ScoreCounts.of(scores, self._is_decoy[rows]) for name, (scores, rows) in found.items()}


class _PooledSearches:
    """The matches of all searches, one search after the other, with united spectra and comparable scores."""

    def __init__(self, tables: Sequence[pa.Table], slice_groups: Sequence[int], settings: Settings) -> None:
        self._tables = tables
        self._settings = settings
        matches = pa.concat_tables(tables)
        self._spectra_by_search = united_spectra([SearchedSpectra.of(table) for table in tables])
        self.spectra = np.concatenate(self._spectra_by_search)
        self.searches = owners_of(np.array([len(table) for table in tables]))
        self._is_decoy = to_numpy(matches["is_decoy"])
        self._sequences = sequence_keys(matches["sequence"])
        # Slices are on one scale already, and none gets a score offset against another.
        rivals = np.unique(slice_groups, return_inverse=True)[1][self.searches]
        given = rivals, self.spectra, self._sequences, self._is_decoy, settings.decoy_ratio, settings.seed
        scores = to_numpy(matches["score"])
        is_outranked = to_numpy(matches[OUTRANKED_COLUMN])
        competing = np.where(is_outranked, np.minimum(scores, _MEDIAN_DECOY), scores)
        self._scores = np.where(is_outranked, scores, with_score_offsets(competing, *given))
        changed = {
            "score": self._scores,
            "raw_score": with_score_offsets(to_numpy(matches["raw_score"]), *given),
            "is_wrong_form": to_numpy(matches["is_wrong_form"]) | is_outranked,  # which loses to any other match
            "spectrum_key": self.spectra,
        }
        self._matches = side_by_side(pa.table(changed), matches)

    def candidates(self) -> Ints:
        """The rows that win by either score."""
        if self._settings.all_matches:  # but a match that two searches have is still one
            same = Groups(combine(self.spectra, self._sequences, self._is_decoy))
            leaders = self.searches[same.best(self._scores, -self.searches)]
            return np.flatnonzero(self.searches == leaders[same.of_rows()])
        competition = SpectrumCompetition(self._matches, salt=0, settings=self._settings)
        return np.union1d(competition.won, competition.raw_won)

    def with_text(self, rows: Ints, searches: Sequence[RunSearch], spelling: Spelling) -> pa.Table:
        """Some rows in the dataset's spelling, with every protein that any search gives their sequence."""
        families = np.concatenate([_families(search) for search in searches])
        labelled = combine(families, self._is_decoy)
        related = np.flatnonzero(np.isin(labelled, labelled[rows]))
        places = related - np.searchsorted(self.searches, self.searches[related])
        texts = [
            _text(search, places[self.searches[related] == number], spelling) for number, search in enumerate(searches)
        ]
        text = with_family_proteins(pa.concat_tables(texts), labelled[related]).take(np.searchsorted(related, rows))
        sets, leaders = protein_keys(text["proteins"])
        keys = {
            "peptide_key": peptide_keys(hash_text(text["proforma"]), families[rows], self._is_decoy[rows]),
            "protein_key": leaders,
            "proteins_key": sets.astype(np.uint32),
        }
        names = spectrum_names(list(zip(self._spectra_by_search, self._tables, strict=True)), self.spectra[rows])
        narrow = self._matches.select([*SCORES, "spectrum_key", "match_key"]).take(rows)
        return side_by_side(side_by_side(pa.table(names | keys), narrow), text)

    def contributions(self, won: Ints, scores: Floats) -> dict[str, ScoreCounts]:
        """The winners of each search, and those of them whose sequence no other search likes best."""
        keys = combine(self.spectra, self._sequences)
        counts = {}
        best = Groups(combine(self.spectra, self.searches)).best(self._scores, self._sequences)
        for search in range(len(self._tables)):
            is_winner = self.searches[won] == search
            is_only = is_winner & ~np.isin(keys[won], keys[best[self.searches[best] != search]])
            for name, rows in ((WON, is_winner), (ONLY, is_only)):
                counts[name.format(search)] = ScoreCounts.of(scores[rows], self._is_decoy[won][rows])
        return counts


def _scored_search(search: RunSearch, settings: Settings) -> pa.Table:
    """The narrow rows of a search. A match's key is salted here, so that those of two searches differ."""
    model = Model.load(search.trained / MODEL_FILE)
    more = [*ALIGNED_BY, *NAMED_BY, OUTRANKED_COLUMN]
    table = pa.concat_tables(scored_matches(part, model, settings, more)[0] for part in search.parts)
    scores = {name: to_numpy(table[name]).astype(np.float64) for name in ("score", "raw_score")}
    keys = {
        "match_key": combine(to_numpy(table["match_key"]), search.parts[0].salt),
        "feature_key": feature_keys(search.parts, search.features),
    }
    table = side_by_side(pa.table(scores | keys), table)
    return table.select(sorted(table.column_names))


def _families(search: RunSearch) -> Hashes:
    tables = (part.read(["sequence", "proforma"])[0] for part in search.parts)
    return np.concatenate([family_keys(table["sequence"], table["proforma"]) for table in tables])


def _text(search: RunSearch, rows: Ints, spelling: Spelling) -> pa.Table:
    """Some rows of a search in the dataset's spelling."""
    pieces = []
    start = 0
    for part in search.parts:
        table = part.read([*MATCH_COLUMNS, *DETAIL_COLUMNS, *NAME_COLUMNS])[0]
        pieces.append(table.take(rows[(rows >= start) & (rows < start + len(table))] - start))
        start += len(table)
    table = pa.concat_tables(pieces)
    accessions = read_arrow(spelling.words / ACCESSIONS_FILE)
    shifts = read_json(spelling.words / SHIFTS_FILE)
    unit = search.implicit_mods["unit"]
    columns = {
        "precursor_mass": as_protonated(table, "precursor_mass", unit),
        "calculated_mass": as_protonated(table, "calculated_mass", unit),
        "proforma": respelled(table["proforma"], search.implicit_mods, shifts, spelling.adds_fixed),
        "proteins": renamed(table["proteins"], contiguous(accessions["given"]), contiguous(accessions["united"])),
        SEARCH_COLUMN: pa.repeat(search.name, len(table)),
    }
    return side_by_side(pa.table(columns), table)
