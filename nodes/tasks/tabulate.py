"""Write the tables of PSMs and of peptides.

The third pass over a run writes its PSMs, judges its quality, and hands on the text of the peptides' best matches. Each
range of the peptides is then written with its table by run and its evidence for proteins.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine import sorting
from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, contiguous, to_numpy
from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.confidence import groups
from percogrid.engine.confidence.classes import ClassCount, count_classes
from percogrid.engine.confidence.competition import tie_breakers
from percogrid.engine.confidence.peptides import best_first, best_per_peptide
from percogrid.engine.confidence.table import THRESHOLDS, at_thresholds, count_q_values
from percogrid.engine.hashing import combine
from percogrid.engine.loading.fixed_mods import Completion
from percogrid.engine.loading.keys import family_keys
from percogrid.engine.naming.protein_lists import with_family_proteins
from percogrid.engine.proteins.sequences import Places
from percogrid.engine.settings import Settings
from percogrid.engine.study.by_run import is_accepted
from percogrid.engine.study.quality import QUALITY_COLUMNS, QualityTally, measures_of
from percogrid.engine.summary import Counts, RunMeasures
from percogrid.nodes.store.files import ROWS_FILE, read_arrow, write_json, write_parquet
from percogrid.nodes.store.parts import DETAIL_COLUMNS, MATCH_COLUMNS, NAME_COLUMNS, SEARCH_COLUMN, Part, side_by_side
from percogrid.nodes.store.ranges import KEY, KeyRange, write_sorted
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.by_run import RUN_QUALITY_FILE, load_names, write_peptide_runs
from percogrid.nodes.tasks.derive import ELUTION_FILE
from percogrid.nodes.tasks.estimate import (
    load_confidence,
    merged_counts,
    picked_peps,
    save_group_counts,
    with_group_q_values,
)
from percogrid.nodes.tasks.fasta import SearchedDatabase, save_listed_places, with_all_proteins
from percogrid.nodes.tasks.infer import EvidenceRule, write_evidence
from percogrid.nodes.tasks.score import winners_file

BEST_FILE = "best.arrow"
TALLY_FILE = "tally.arrow"
_ROW = "row"  # of a winner in its part
_WITHOUT_TEXT = [KEY, "score", "tie", _ROW]
_SHOWN = [*MATCH_COLUMNS, *DETAIL_COLUMNS, *NAME_COLUMNS]
_FEW_PSMS = 20  # a run with fewer at 1% is described by those at 5%


def of_part(part: int, name: str) -> str:
    return f"{part}-{name}"


@dataclass(frozen=True)
class PsmPlan:
    """What the third pass must know besides its run."""

    psm_level: Stage
    settings: Settings
    enzyme: str
    completion: Completion
    is_combined: bool  # the rows say which search they come from
    hands_on_text: bool  # or else only the numbers of rows, by which the peptides find it in the dataset's only part
    starts: Sequence[int]  # the keys at which the rows for the peptides will be read, if they are to be compressed


@dataclass(frozen=True)
class RunWinners:
    """Where the winners of a run and their text are."""

    name: str
    number: int  # in the dataset
    parts: Sequence[Part]
    scored: Stage
    wanted: Sequence[KeyRange]  # for each part; its range begins at the part's address


class WrittenPsms(TypedDict):
    counts: dict[str, Counts]
    measures: RunMeasures
    best_bytes: list[int]  # for each part, as is the next
    tally_bytes: list[int]


def write_psms(stage: Stage, run: RunWinners, plan: PsmPlan) -> WrittenPsms:
    """Give the winners their text, and their q-values and PEPs in the dataset and within their run."""

    def write(folder: Path) -> WrittenPsms:
        settings = plan.settings
        level = load_confidence(plan.psm_level)
        counts = merged_counts([run.scored])
        q = level.look_up(counts.scores)[0]
        run_q = count_q_values(counts, settings.fdr, settings.decoy_ratio)
        found = {
            "psms": at_thresholds(q, counts.targets),
            "psms_within_run": at_thresholds(run_q, counts.targets),
            "decoy_psms": at_thresholds(q, counts.decoys),
        }
        telling_q = THRESHOLDS[1] if found["psms"]["0.01"] < _FEW_PSMS else THRESHOLDS[0]
        quality = QualityTally(Enzyme.named(plan.enzyme), telling_q)
        best_bytes = []
        tally_bytes = []
        for number, (part, wanted) in enumerate(zip(run.parts, run.wanted, strict=True)):
            winners, is_wanted = _winners(part, run.scored / winners_file(number), wanted, plan)
            keys = to_numpy(winners[KEY])
            scores = to_numpy(winners["score"])
            rows = result_rows(winners, pa.repeat(run.name, len(winners)), *level.look_up(scores))
            within_run = run_q[counts.positions(scores)]
            rows = rows.add_column(rows.num_columns - len(NAME_COLUMNS), "run_q_value", [within_run])
            if plan.is_combined:
                rows = rows.append_column(SEARCH_COLUMN, winners[SEARCH_COLUMN])
            grouped = with_group_q_values(rows, settings.fdr_groups, plan.psm_level)
            write_parquet(plan.completion.of_table(grouped), folder / of_part(number, ROWS_FILE))
            is_telling = is_accepted(rows, telling_q)
            if is_telling.any():
                quality.add(rows.select(QUALITY_COLUMNS).filter(is_telling))

            handed_on = winners.drop_columns(_ROW) if plan.hands_on_text else winners.select(_WITHOUT_TEXT)
            best = handed_on.take(is_wanted[sorting.argsort(keys[is_wanted])])
            best = best.append_column("run", [np.full(len(best), run.number, np.int32)])
            write_sorted(best, folder / of_part(number, BEST_FILE), starts=plan.starts)
            tally = _tally(keys, rows, run.number)
            write_sorted(tally, folder / of_part(number, TALLY_FILE))
            best_bytes.append(best.nbytes)
            tally_bytes.append(tally.nbytes)
        derived = run.parts[0].derived
        judged = quality.result(read_arrow(derived / ELUTION_FILE) if derived else None)
        write_json(judged, folder / RUN_QUALITY_FILE)
        return {
            "counts": found,
            "measures": measures_of(judged),
            "best_bytes": best_bytes,
            "tally_bytes": tally_bytes,
        }

    return stage.build(write)


def _winners(part: Part, path: Path, wanted: KeyRange, plan: PsmPlan) -> tuple[pa.Table, Ints]:
    """A part's winners with their text, from the best; and which of them the peptides want."""
    narrow = read_arrow(path)
    address = np.uint64(wanted.low)
    names = [*_SHOWN, "match_key"]
    if plan.is_combined:
        names.append(SEARCH_COLUMN)
    table = part.read(names)[0]
    rows = (to_numpy(narrow["address"]) - address).astype(np.int64)
    scores = to_numpy(narrow["score"])
    ties = tie_breakers(to_numpy(table["match_key"])[rows], plan.settings.seed, part.salt)
    order = best_first(scores, ties)
    is_wanted = np.zeros(len(table), np.bool_)
    is_wanted[to_numpy(wanted.read()[KEY]) - address] = True
    columns = {"score": scores[order], "tie": ties[order], KEY: to_numpy(narrow[KEY])[order], _ROW: rows[order]}
    winners = side_by_side(pa.table(columns), _shown_rows(table.drop_columns("match_key"), rows[order]))
    return winners, np.flatnonzero(is_wanted[rows[order]])


def _shown_rows(part: pa.Table, rows: Ints) -> pa.Table:
    """Some rows of a part as the tables show them, where an unknown charge is missing."""
    table = part.take(rows)
    charges = to_numpy(table["charge"])
    return side_by_side(pa.table({"charge": pa.array(charges, mask=charges == 0)}), table)


def _tally(keys: Hashes, rows: pa.Table, run: int) -> pa.Table:
    """Each peptide that has a target match at q ≤ 0.05, with the number of its matches at q ≤ 0.01."""
    is_listed = is_accepted(rows, THRESHOLDS[-1])
    peptides, positions = np.unique(keys[is_listed], return_inverse=True)
    psms = np.bincount(positions[is_accepted(rows)[is_listed]], minlength=len(peptides)).astype(np.int32)
    return pa.table({KEY: peptides, "run": np.full(len(peptides), run, np.int32), "psms": psms})


@dataclass(frozen=True)
class PeptidePlan:
    """What each range of the peptides must know besides its rows."""

    level: Stage
    run_names: Stage
    enzyme: str
    completion: Completion
    fdr_groups: str | None
    database: SearchedDatabase | None
    evidence: EvidenceRule | None  # None where no proteins are inferred
    paired: float  # the share of the peptides on which pairs of runs are compared


@dataclass(frozen=True)
class BestMatches:
    """What the runs have handed on for one range of the peptides."""

    rows: KeyRange
    only_part: Part | None  # holds their text, if that was not handed on


class GatheredPeptides(TypedDict):
    classes: list[ClassCount]
    evidence_bytes: int


def count_groups(stage: Stage, matches: BestMatches, database: SearchedDatabase | None, kind: str) -> None:
    """Count one range of the peptides by group. `--fdr-groups` needs all their text before any can be written."""
    stage.fill(lambda folder: save_group_counts([groups.count(_best(matches, database)[0], kind)], folder))


def gather_peptides(stage: Stage, matches: BestMatches, tallies: KeyRange, plan: PeptidePlan) -> GatheredPeptides:
    """Write one range of the peptides, from the best matches that the runs have handed on."""

    def write(folder: Path) -> GatheredPeptides:
        best, places = _best(matches, plan.database)
        q, peps = load_confidence(plan.level).look_up(to_numpy(best["score"]))
        names = load_names(plan.run_names)
        rows = result_rows(best, names.take(best["run"]), q, peps)
        # Classes and groups go by the modifications that the engine spells, since a fixed one sets nothing apart.
        classes = count_classes(best[: np.count_nonzero(q <= THRESHOLDS[0])], Enzyme.named(plan.enzyme))
        rows = plan.completion.of_table(with_group_q_values(rows, plan.fdr_groups, plan.level))
        write_parquet(rows, folder / ROWS_FILE)
        best = side_by_side(rows.select(["proforma"]), best)
        needed = [KEY, "proforma", "proteins"] if plan.evidence else [KEY, "proforma"]
        accepted = best.select(needed).filter(is_accepted(rows))
        at_five_percent = to_numpy(best[KEY])[is_accepted(rows, THRESHOLDS[-1])]
        write_peptide_runs(accepted, at_five_percent, tallies.read(), names, paired=plan.paired, folder=folder)
        if plan.database and places:
            save_listed_places(rows, places, plan.database, folder)
        evidence_bytes = 0
        if plan.evidence:
            for_picked = picked_peps(plan.level, to_numpy(best["score"]))
            evidence_bytes = write_evidence(best, peps, for_picked, places, rule=plan.evidence, folder=folder)
        return {"classes": classes, "evidence_bytes": evidence_bytes}

    return stage.build(write)


def _best(matches: BestMatches, database: SearchedDatabase | None) -> tuple[pa.Table, Places | None]:
    """Each peptide's best match with all its proteins, and where it stands in the FASTA."""
    rows = matches.rows.read()
    peptides = Groups(to_numpy(rows[KEY]))
    if matches.only_part:
        text = matches.only_part.read(_SHOWN)[0]
        best = best_per_peptide(rows.append_column("proteins", text["proteins"].take(rows[_ROW])), peptides)
        best = side_by_side(best, _shown_rows(text.drop_columns("proteins"), to_numpy(best[_ROW])))
    else:
        best = best_per_peptide(rows, peptides)
    families = family_keys(best["sequence"], best["proforma"])
    best = with_family_proteins(best, combine(families, to_numpy(best["is_decoy"])))
    return with_all_proteins(best, contiguous(best["sequence"]), database) if database else (best, None)


def result_rows(matches: pa.Table, runs: pa.Array, q: Floats, peps: Floats) -> pa.Table:
    """The columns that both tables share."""
    leading = {"run": runs, **{name: matches[name] for name in [*MATCH_COLUMNS, "score"]}}
    return pa.table(
        {**leading, "q_value": q, "pep": peps, **{name: matches[name] for name in [*DETAIL_COLUMNS, *NAME_COLUMNS]}}
    )
