"""The second pass over a spectrum file that was searched several times: the matches of all searches compete.

The winners are stored anew, in the dataset's one spelling, and the third pass reads them in place of the searches.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Groups,
    Hashes,
    Ints,
    bounds_of,
    contiguous,
    distinct,
    owners_of,
    to_numpy,
)
from percogrid.engine.combining.alignment import ALIGNED_BY, SearchedSpectra, united_spectra
from percogrid.engine.combining.handicaps import handicapped
from percogrid.engine.combining.rows import NAMED_BY, as_protonated, spectrum_names
from percogrid.engine.combining.spellings import renamed, respelled
from percogrid.engine.confidence.checks import check_decoy_ratio
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import at_thresholds
from percogrid.engine.hashing import bucket_of, combine, hash_text
from percogrid.engine.loading.keys import peptide_keys, protein_keys
from percogrid.engine.loading.mass_check import Unspelled
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Counts
from percogrid.nodes.store.files import read_arrow, read_json, write_parquet
from percogrid.nodes.store.parts import Part, part_name, side_by_side
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.compare import ACCESSIONS_FILE, SHIFTS_FILE
from percogrid.nodes.tasks.levels import RESCORED, load_confidence, merged_counts, save_counts
from percogrid.nodes.tasks.rows import DETAIL_COLUMNS, MATCH_COLUMNS, NAME_COLUMNS, SEARCH_COLUMN
from percogrid.nodes.tasks.score import SCORES, Contest, keep_winners, scored_matches
from percogrid.nodes.tasks.train import MODEL_FILE

_WON, _ONLY = "won-{}", "only-{}"


@dataclass(frozen=True)
class Entrant:
    """One search of the spectrum file."""

    name: str  # of its input
    parts: Sequence[Part]
    trained: Stage
    unspelled: Unspelled


@dataclass(frozen=True)
class Spelling:
    words: Stage  # from `unite_words`
    adds_fixed: bool  # the searches differ in the fixed modifications that they leave out


class Combined(TypedDict):
    sizes: list[int]  # of each part's winners
    kept: list[int]  # each search's winners
    lopsided: list[bool]  # whether each by itself contradicts the decoy ratio
    spectra: int
    timed_by: int  # the search in whose unit the retention times are


def combine_searches(
    stage: Stage, entrants: Sequence[Entrant], addresses: Sequence[int], spelling: Spelling, settings: Settings
) -> Combined:
    """As `score_run`, with a part for each address. The first search that has a spectrum gives it its name."""

    def write(folder: Path) -> Combined:
        tables = [_scored(entrant, settings) for entrant in entrants]
        spectra = united_spectra([SearchedSpectra.of(table) for table in tables])
        searches, keys = owners_of(np.array([len(table) for table in tables])), np.concatenate(spectra)
        matches = pa.concat_tables(tables)
        is_decoy, sequences = to_numpy(matches["is_decoy"]), _sequence_keys(matches)
        changed = {
            name: handicapped(to_numpy(matches[name]), searches, keys, is_decoy, settings.decoy_ratio, settings.seed)
            for name in ("score", "raw_score")
        }
        matches = side_by_side(pa.table({**changed, "spectrum_key": keys}), matches)
        contest = Contest(matches, 0, settings)
        has_second = _is_seconded(keys, sequences, searches, changed["score"])

        rows = np.union1d(contest.won, contest.raw_won)
        if settings.all_matches:  # but a match that two searches have is still one
            rows = np.sort(Groups(combine(keys, sequences, is_decoy)).best(changed["score"], -searches))
        starts = bounds_of(np.array([len(table) for table in tables]))
        texts = [
            _text(entrant, rows[searches[rows] == at] - starts[at], spelling) for at, entrant in enumerate(entrants)
        ]
        names = spectrum_names(list(zip(spectra, tables, strict=True)), keys[rows])
        narrow = matches.select([*SCORES, "spectrum_key", "match_key"]).take(rows)
        winners = side_by_side(side_by_side(pa.table(names), narrow), pa.concat_tables(texts))

        buckets, parts = bucket_of(keys[rows], len(addresses)), []
        for number in range(len(addresses)):
            write_parquet(own := winners.filter(buckets == number), folder / part_name(number), is_kept_work=True)
            parts.append((Part(folder / part_name(number), (), 0, held=own), own, dict[str, Floats]()))
        sizes = keep_winners(parts, addresses, settings, folder)

        final = Contest(winners, 0, settings)
        won = rows[final.won]
        for at in range(len(entrants)):
            shares = {_WON: searches[won] == at, _ONLY: (searches[won] == at) & ~has_second[won]}
            save_counts(
                {
                    name.format(at): ScoreCounts.of(final.scores[own], is_decoy[won][own])
                    for name, own in shares.items()
                },
                folder,
            )
        kept = np.bincount(searches[won], minlength=len(entrants)).tolist()
        timed = (at for at, table in enumerate(tables) if table["retention_time"].null_count < len(table))
        return {
            "sizes": sizes,
            "kept": kept,
            "lopsided": [settings.has_competition and _is_lopsided(table, settings) for table in tables],
            "spectra": len(distinct(keys)),
            "timed_by": next(timed, 0),
        }

    return stage.build(write)


def _scored(entrant: Entrant, settings: Settings) -> pa.Table:
    """Its narrow rows. A match's key is salted here, so that those of two searches differ."""
    model, more = Model.load(entrant.trained / MODEL_FILE), [*ALIGNED_BY, *NAMED_BY]
    table = pa.concat_tables(scored_matches(part, model, settings, more)[0] for part in entrant.parts)
    changed = {name: to_numpy(table[name]).astype(np.float64) for name in ("score", "raw_score")}
    keys = combine(to_numpy(table["match_key"]), entrant.parts[0].salt)
    return side_by_side(pa.table({**changed, "match_key": keys}), table).select(sorted(table.column_names))


def _is_lopsided(matches: pa.Table, settings: Settings) -> bool:
    return bool(check_decoy_ratio(Contest(matches, 0, settings).counts({})[RESCORED], settings.decoy_ratio))


def _sequence_keys(matches: pa.Table) -> Hashes:
    return hash_text(pc.replace_substring(matches["sequence"].fill_null(""), "I", "L"))


def _is_seconded(spectra: Hashes, sequences: Hashes, searches: Ints, scores: Floats) -> Flags:
    """Which matches have the sequence that another search likes best for their spectrum."""
    best, keys = Groups(combine(spectra, searches)).best(scores, sequences), combine(spectra, sequences)
    is_seconded = np.zeros(len(keys), np.bool_)
    for search in range(searches.max() + 1):
        is_seconded |= (searches != search) & np.isin(keys, keys[best[searches[best] == search]])
    return is_seconded


def _text(entrant: Entrant, rows: Ints, spelling: Spelling) -> pa.Table:
    """Some rows of a search in the dataset's spelling, with the keys that follow from that."""
    pieces, start = [], 0
    for part in entrant.parts:
        table = part.read([*MATCH_COLUMNS, *DETAIL_COLUMNS, *NAME_COLUMNS])[0]
        pieces.append(table.take(rows[(rows >= start) & (rows < start + len(table))] - start))
        start += len(table)
    table, names = pa.concat_tables(pieces), read_arrow(spelling.words / ACCESSIONS_FILE)
    fixed = entrant.unspelled if spelling.adds_fixed else None
    proforma = respelled(table["proforma"], fixed, read_json(spelling.words / SHIFTS_FILE))
    proteins = renamed(table["proteins"], contiguous(names["given"]), contiguous(names["united"]))
    sets, leaders = protein_keys(proteins)
    columns = {
        **{
            name: as_protonated(table, name, entrant.unspelled["unit"])
            for name in ("precursor_mass", "calculated_mass")
        },
        "proforma": proforma,
        "proteins": proteins,
        "peptide_key": peptide_keys(proforma, to_numpy(table["is_decoy"])),
        "protein_key": leaders,
        "proteins_key": sets.astype(np.uint32),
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
