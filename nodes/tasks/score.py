"""The second pass over a run: score its matches and let them compete. Only narrow rows are kept, with no text."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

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
from percogrid.engine.combining.handicaps import handicapped
from percogrid.engine.combining.rows import NAMED_BY, as_protonated, spectrum_names
from percogrid.engine.combining.spellings import renamed, respelled
from percogrid.engine.confidence import groups
from percogrid.engine.confidence.baselines import NEEDED, mascot_baselines
from percogrid.engine.confidence.checks import lopsidedness
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.confidence.counts import ScoreCounts, round_scores
from percogrid.engine.confidence.table import at_thresholds
from percogrid.engine.features.chimeras import distinct_matches
from percogrid.engine.hashing import bucket_of, combine, hash_text
from percogrid.engine.loading.keys import family_keys, peptide_keys, sequence_keys
from percogrid.engine.loading.mass_check import Unspelled
from percogrid.engine.naming.protein_lists import protein_keys, with_family_proteins
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Counts
from percogrid.nodes.store.files import read_arrow, read_json, write_parquet
from percogrid.nodes.store.parts import (
    DETAIL_COLUMNS,
    MATCH_COLUMNS,
    NAME_COLUMNS,
    SEARCH_COLUMN,
    Part,
    part_name,
    side_by_side,
)
from percogrid.nodes.store.ranges import KEY, write_sorted
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.compare import ACCESSIONS_FILE, SHIFTS_FILE, feature_keys
from percogrid.nodes.tasks.estimate import RAW, RESCORED, load_confidence, merged_counts, save_counts, save_group_counts
from percogrid.nodes.tasks.train import MODEL_FILE

SCORES = ["score", "raw_score", "is_wrong_form"]
KEYS = ["spectrum_key", "match_key", "peptide_key", "protein_key", "proteins_key", "is_decoy"]
_GROUPED_BY = ["sequence", "proforma", "proteins", "charge", "is_decoy"]
_MEDIAN_DECOY = -1.0  # on the scale of every model

Baselines = Mapping[str, Floats]  # further scores of the engine, by name
_WON = "won-{}"
_ONLY = "only-{}"


def winners_file(part: int) -> str:
    return f"winners-{part}.arrow"


def raw_winners_file(part: int) -> str:
    return f"raw-winners-{part}.arrow"


def score_run(
    stage: Stage, parts: Sequence[Part], addresses: Sequence[int], trained: Stage, settings: Settings
) -> list[int]:
    """Keep each spectrum's winner by the model's score and by the raw one. Returns their size for each part."""

    def write(folder: Path) -> list[int]:
        model = Model.load(trained / MODEL_FILE)
        return keep_winners(
            ((part, *scored_matches(part, model, settings)) for part in parts), addresses, settings, folder
        )

    return stage.build(write)


def scored_matches(
    part: Part, model: Model, settings: Settings, more: Sequence[str] = ()
) -> tuple[pa.Table, Baselines]:
    """A part's keys and `more` columns, with `score`, `raw_score` and `is_wrong_form`."""
    names = ["fold_key", *KEYS, *more, *["is_wrong_form"] * bool(part.derived), *["sequence"] * settings.chimeric]
    table, features = part.read(names, model.features)
    scores = {"score": model.score(features, to_numpy(table["fold_key"])), "raw_score": model.single_score(features)}
    defaults = pa.table({**scores, "is_wrong_form": np.zeros(len(table), np.bool_)})
    is_mascot = set(NEEDED) <= set(part.features) & set(model.features)
    baselines = mascot_baselines(dict(zip(model.features, features, strict=True))) if is_mascot else {}
    return side_by_side(table, defaults), baselines


def keep_winners(
    parts: Iterable[tuple[Part, pa.Table, Baselines]], addresses: Sequence[int], settings: Settings, folder: Path
) -> list[int]:
    """A winner's address is that of its part, which is unique in the dataset, plus the number of its row."""
    sizes = []
    counts = defaultdict[str, list[ScoreCounts]](list)
    by_group = []
    for number, ((part, matches, baselines), address) in enumerate(zip(parts, addresses, strict=True)):
        contest = Contest(matches, part.salt, settings)
        winners = contest.winners(address)
        write_sorted(winners, folder / winners_file(number))
        write_sorted(contest.raw_winners(), folder / raw_winners_file(number))
        sizes.append(winners.nbytes)
        for name, own in contest.counts(baselines).items():
            counts[name].append(own)
        if settings.fdr_groups:
            rows = part.read(_GROUPED_BY)[0].take(contest.won).append_column("score", [contest.scores])
            by_group.append(groups.count(rows, settings.fdr_groups))
    save_counts({name: ScoreCounts.merge(own) for name, own in counts.items()}, folder)
    save_group_counts(by_group, folder)
    return sizes


class Contest:
    """The competition among scored matches of whole spectra."""

    def __init__(self, matches: pa.Table, salt: int, settings: Settings) -> None:
        spectra, keys, self._peptides, self._proteins, self._sets, self._is_decoy = (
            to_numpy(matches[name]) for name in KEYS
        )
        self._sequences = matches["sequence"] if settings.chimeric else None
        self._rivals = np.arange(len(spectra), dtype=np.uint64) if settings.all_matches else spectra
        self._competition = Competition(self._rivals, keys, self._is_decoy, settings.fdr, settings.seed, salt)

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
        order = np.argsort(self._peptides[self.won])
        rows = self.won[order]
        return pa.table(
            {
                KEY: self._peptides[rows],
                "address": rows.astype(np.uint64) + np.uint64(address),
                "score": self.scores[order],
                "tie": (self._competition.ties[rows] >> np.uint64(32)).astype(np.uint32),
                "proteins_key": self._sets[rows],
                "is_decoy": self._is_decoy[rows],
            }
        )

    def raw_winners(self) -> pa.Table:
        """Each peptide's best. They are only counted, and for that seven digits will do."""
        best = Groups(self._peptides[self.raw_won]).best(self._raw, self._proteins[self.raw_won])
        rows = self.raw_won[best]
        keys = {KEY: self._peptides[rows], "protein_key": self._proteins[rows]}
        return pa.table({**keys, "is_decoy": self._is_decoy[rows], "score": self._raw[best].astype(np.float32)})

    def counts(self, baselines: Baselines) -> dict[str, ScoreCounts]:
        found = {RESCORED: (self.scores, self.won), RAW: (self._raw, self.raw_won)}
        for name, values in baselines.items():
            rows = self._competition.winners(values)
            found[name] = round_scores(values[rows]), rows
        return {name: ScoreCounts.of(scores, self._is_decoy[rows]) for name, (scores, rows) in found.items()}


@dataclass(frozen=True)
class Entrant:
    """One search of the spectrum file."""

    name: str  # of its input
    parts: Sequence[Part]
    trained: Stage
    unspelled: Unspelled
    features: Sequence[str]  # as they were read
    whole: int  # the same number for the slices of one search


@dataclass(frozen=True)
class Spelling:
    words: Stage  # from `unite_words`
    adds_fixed: bool  # the searches differ in the fixed modifications that they leave out


class Combined(TypedDict):
    sizes: list[int]  # of each part's winners
    kept: list[int]  # each search's winners
    lopsided: list[float]  # whether each by itself contradicts the decoy ratio
    spectra: int
    timed_by: int  # the search in whose unit the retention times are


def combine_searches(
    stage: Stage, entrants: Sequence[Entrant], addresses: Sequence[int], spelling: Spelling, settings: Settings
) -> Combined:
    """As `score_run`, with a part for each address. The first search that has a spectrum gives it its name."""

    def write(folder: Path) -> Combined:
        tables = [_scored(entrant, settings) for entrant in entrants]
        field = _Field(tables, [entrant.whole for entrant in entrants], settings)
        rows = field.candidates()
        winners = field.with_text(rows, entrants, spelling)
        buckets = bucket_of(field.spectra[rows], len(addresses))
        parts = []
        for number in range(len(addresses)):
            own = winners.filter(buckets == number)
            write_parquet(own, folder / part_name(number), is_kept_work=True)
            parts.append((Part(folder / part_name(number), (), 0, held=own), own, dict[str, Floats]()))
        sizes = keep_winners(parts, addresses, settings, folder)

        contest = Contest(winners, 0, settings)
        save_counts(field.shares(rows[contest.won], contest.scores), folder)
        kept = np.bincount(field.searches[rows[contest.won]], minlength=len(entrants)).tolist()
        timed = (at for at, table in enumerate(tables) if table["retention_time"].null_count < len(table))
        return {
            "sizes": sizes,
            "kept": kept,
            "lopsided": [settings.has_competition * _lopsidedness(table, settings) for table in tables],
            "spectra": len(distinct(field.spectra)),
            "timed_by": next(timed, 0),
        }

    return stage.build(write)


class _Field:
    """The matches of all searches, one search after the other, with united spectra and comparable scores."""

    def __init__(self, tables: Sequence[pa.Table], wholes: Sequence[int], settings: Settings) -> None:
        self._tables = tables
        self._settings = settings
        matches = pa.concat_tables(tables)
        self._own_spectra = united_spectra([SearchedSpectra.of(table) for table in tables])
        self.spectra = np.concatenate(self._own_spectra)
        self.searches = owners_of(np.array([len(table) for table in tables]))
        self._is_decoy = to_numpy(matches["is_decoy"])
        self._sequences = sequence_keys(matches["sequence"])
        # Slices are on one scale already, and none is held back against another.
        rivals = np.unique(wholes, return_inverse=True)[1][self.searches]
        given = rivals, self.spectra, self._sequences, self._is_decoy, settings.decoy_ratio, settings.seed
        self._scores, raw = (handicapped(to_numpy(matches[name]), *given) for name in ("score", "raw_score"))
        changed = pa.table({"score": self._scores, "raw_score": raw, "spectrum_key": self.spectra})
        self._matches = side_by_side(changed, matches)

    def candidates(self) -> Ints:
        """The rows that win by either score."""
        if self._settings.all_matches:  # but a match that two searches have is still one
            same = Groups(combine(self.spectra, self._sequences, self._is_decoy))
            leaders = self.searches[same.best(self._scores, -self.searches)]
            return np.flatnonzero(self.searches == leaders[same.of_rows()])
        contest = Contest(self._matches, 0, self._settings)
        return np.union1d(contest.won, contest.raw_won)

    def with_text(self, rows: Ints, entrants: Sequence[Entrant], spelling: Spelling) -> pa.Table:
        """Some rows in the dataset's spelling, with every protein that any search gives their sequence."""
        families = np.concatenate([_families(entrant) for entrant in entrants])
        labelled = combine(families, self._is_decoy)
        related = np.flatnonzero(np.isin(labelled, labelled[rows]))
        places = related - np.searchsorted(self.searches, self.searches[related])
        texts = [_text(entrant, places[self.searches[related] == at], spelling) for at, entrant in enumerate(entrants)]
        text = with_family_proteins(pa.concat_tables(texts), labelled[related]).take(np.searchsorted(related, rows))
        sets, leaders = protein_keys(text["proteins"])
        keys = {
            "peptide_key": peptide_keys(hash_text(text["proforma"]), families[rows], self._is_decoy[rows]),
            "protein_key": leaders,
            "proteins_key": sets.astype(np.uint32),
        }
        names = spectrum_names(list(zip(self._own_spectra, self._tables, strict=True)), self.spectra[rows])
        narrow = self._matches.select([*SCORES, "spectrum_key", "match_key"]).take(rows)
        return side_by_side(side_by_side(pa.table(names | keys), narrow), text)

    def shares(self, won: Ints, scores: Floats) -> dict[str, ScoreCounts]:
        """The winners of each search, and those of them whose sequence no other search likes best."""
        keys = combine(self.spectra, self._sequences)
        counts = {}
        best = Groups(combine(self.spectra, self.searches)).best(self._scores, self._sequences)
        for search in range(len(self._tables)):
            is_own = self.searches[won] == search
            is_only = is_own & ~np.isin(keys[won], keys[best[self.searches[best] != search]])
            for name, rows in ((_WON, is_own), (_ONLY, is_only)):
                counts[name.format(search)] = ScoreCounts.of(scores[rows], self._is_decoy[won][rows])
        return counts


def _scored(entrant: Entrant, settings: Settings) -> pa.Table:
    """Its narrow rows. A match's key is salted here, so that those of two searches differ."""
    model = Model.load(entrant.trained / MODEL_FILE)
    more = [*ALIGNED_BY, *NAMED_BY]
    table = pa.concat_tables(scored_matches(part, model, settings, more)[0] for part in entrant.parts)
    changed = {name: to_numpy(table[name]).astype(np.float64) for name in ("score", "raw_score")}
    keys = {
        "match_key": combine(to_numpy(table["match_key"]), entrant.parts[0].salt),
        "feature_key": feature_keys(entrant.parts, entrant.features),
    }
    table = side_by_side(pa.table(changed | keys), table)
    return table.select(sorted(table.column_names))


def _lopsidedness(matches: pa.Table, settings: Settings) -> float:
    counts = Contest(matches, 0, settings).counts({})[RESCORED]
    return lopsidedness(counts, settings.decoy_ratio, settings.chimeric)


def _families(entrant: Entrant) -> Hashes:
    tables = (part.read(["sequence", "proforma"])[0] for part in entrant.parts)
    return np.concatenate([family_keys(table["sequence"], table["proforma"]) for table in tables])


def _text(entrant: Entrant, rows: Ints, spelling: Spelling) -> pa.Table:
    """Some rows of a search in the dataset's spelling."""
    pieces = []
    start = 0
    for part in entrant.parts:
        table = part.read([*MATCH_COLUMNS, *DETAIL_COLUMNS, *NAME_COLUMNS])[0]
        pieces.append(table.take(rows[(rows >= start) & (rows < start + len(table))] - start))
        start += len(table)
    table = pa.concat_tables(pieces)
    names = read_arrow(spelling.words / ACCESSIONS_FILE)
    fixed = entrant.unspelled if spelling.adds_fixed else None
    proforma = respelled(table["proforma"], fixed, read_json(spelling.words / SHIFTS_FILE))
    proteins = renamed(table["proteins"], contiguous(names["given"]), contiguous(names["united"]))
    columns = {
        **{
            name: as_protonated(table, name, entrant.unspelled["unit"])
            for name in ("precursor_mass", "calculated_mass")
        },
        "proforma": proforma,
        "proteins": proteins,
        SEARCH_COLUMN: pa.repeat(entrant.name, len(table)),
    }
    return side_by_side(pa.table(columns), table)


def count_shares(stage: Stage, level: Stage, entries: Sequence[tuple[Stage, int]]) -> list[Counts]:
    """The accepted PSMs that one search won, and those that it alone has. Each entry is a run and its place there."""

    def write(_: Path) -> list[Counts]:
        table = load_confidence(level)
        shares = (
            ScoreCounts.merge(merged_counts([run], own.format(at)) for run, at in entries) for own in (_WON, _ONLY)
        )
        return [at_thresholds(table.look_up(own.scores)[0], own.targets) for own in shares]

    return stage.build(write)
