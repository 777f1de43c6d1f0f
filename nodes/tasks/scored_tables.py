"""The tasks that take in tables which are scored already, for protein inference alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Groups, list_lengths, to_numpy
from percogrid.engine.confidence.checks import check_scored_list
from percogrid.engine.confidence.peptides import best_per_peptide
from percogrid.engine.confidence.qvalues import q_values
from percogrid.engine.confidence.table import THRESHOLDS, count_q_values
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.searches.records import CROSS_LINKED
from percogrid.engine.formats.tables.scored import read_scored, settled
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.keys import family_keys, peptide_keys
from percogrid.engine.naming.decoys import DecoyMark, only_marked, record_of
from percogrid.engine.naming.mark_tally import DecoyMarkTally
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.naming.peptides import is_cross_link
from percogrid.engine.naming.protein_lists import with_family_proteins
from percogrid.engine.naming.protein_names import ProteinNames
from percogrid.engine.naming.proteins import names_real_protein
from percogrid.engine.proteins.sequences import Places
from percogrid.engine.settings import Settings
from percogrid.engine.summary import DecoyMarkRecord, InputFile
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.files import load_arrays, read_arrow, save_arrays, write_arrow
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.ranges import KEY, KeyRange, write_sorted
from percogrid.nodes.store.shuffle import Shuffle
from percogrid.nodes.store.stages import Stage, Store
from percogrid.nodes.tasks.estimate import RESCORED, counts_of, load_confidence, merged_counts, picked_peps, save_counts
from percogrid.nodes.tasks.fasta import PLACES_FILE, SearchedDatabase, with_all_proteins
from percogrid.nodes.tasks.infer import EvidenceRule, write_evidence
from percogrid.nodes.tasks.links import save_accepted

_BEST_FILE = "best.arrow"
_CHECK_ONE_IN = 8  # of the peptides, for whether their proteins are real


class TableContents(TypedDict):
    rows: int
    part_bytes: list[int]
    unscored: int  # rows
    decoy_mark: DecoyMarkRecord | None
    overrules_labels: bool  # one of its marks was unknown to the engine
    marked: int  # rows that carry it
    decoys: int  # rows that are labelled so
    has_proteins: bool  # real ones, and not the peptides over again


class PickedPeptides(TypedDict):
    peptides: int
    decoys: int
    with_several_scores: int


class AcceptedPeptides(TypedDict):
    min_score: float
    findings: list[Finding]


@dataclass(frozen=True)
class ParsedTable:
    """A scored table in the store."""

    stage: Stage
    contents: TableContents
    input: InputFile

    @property
    def files(self) -> list[tuple[Path, int]]:
        return [(self.stage / f"{number}.arrow", size) for number, size in enumerate(self.contents["part_bytes"])]


def ingest_table(store: Store, path: Path, all_decoys: bool, decoy_pattern: str | None, budget: Budget) -> ParsedTable:
    """Read a scored table into files that are sorted by peptide."""
    inputs = Inputs([path])
    stage = store.run_stage("table", inputs.hashes, all_decoys, decoy_pattern, budget)

    def write(folder: Path) -> TableContents:
        with inputs.unchanged():
            return _parse(path, all_decoys, decoy_pattern, budget, folder)

    return ParsedTable(stage, stage.build(write), inputs.described[0])


def _parse(path: Path, all_decoys: bool, decoy_pattern: str | None, budget: Budget, folder: Path) -> TableContents:
    shuffle = Shuffle(folder, KEY, budget.part_bytes)
    tally = DecoyMarkTally(decoy_pattern)
    totals: Counter[str] = Counter(rows=0, named=0, unscored=0, unlabelled=0)
    names = ProteinNames("list")
    for block in read_scored(path, budget.block_bytes, names):
        is_decoy = to_numpy(block["is_decoy"].fill_null(False)) | all_decoys
        peptides = parse_peptides(block["peptide"])
        if any(map(is_cross_link, pc.unique(block["peptide"].filter(peptides.sequence.is_null())).to_pylist())):
            raise InputError.at(path, CROSS_LINKED)
        tally.add(block["proteins"], is_decoy)
        labels = pa.array(is_decoy) if all_decoys else block["is_decoy"]
        totals.update(rows=len(block), unscored=block["score"].null_count, unlabelled=labels.null_count)
        checked = np.flatnonzero(hash_text(peptides.proforma) % np.uint64(_CHECK_ONE_IN) == 0)
        is_real = names_real_protein(block["proteins"].take(checked), peptides.sequence.take(checked))
        totals.update(named=int((list_lengths(block["proteins"]) > 0).sum()), decoys=int(is_decoy.sum()))
        totals.update(checked=len(checked), real=int(is_real.sum()))
        block = block.drop_columns("is_decoy").append_column("is_decoy", labels)
        families = family_keys(peptides.sequence, peptides.proforma)
        block = block.append_column("proforma", peptides.proforma).append_column("family_key", [families])
        shuffle.add(block.append_column(KEY, [peptide_keys(hash_text(peptides.proforma), families, is_decoy)]))
    if totals["rows"] and not totals["named"]:
        raise InputError.at(path, "no row names a protein")
    part_bytes = []
    for number, part in enumerate(settled(part, names) for part in shuffle.parts()):
        write_sorted(part, folder / f"{number}.arrow")
        part_bytes.append(part.nbytes)
    marks = tally.marks_by_names if totals["unlabelled"] else tally.marks
    count = tally.count(marks)
    return {
        "rows": totals["rows"],
        "part_bytes": part_bytes,
        "unscored": totals["unscored"],
        "decoy_mark": record_of(marks),
        "overrules_labels": any(mark.overrules_labels for mark in marks),
        "marked": count.decoys_marked + count.targets_marked,
        "decoys": totals["decoys"],
        "has_proteins": totals["checked"] < 5 or totals["real"] >= 0.1 * totals["checked"],
    }


def pick_given(
    stage: Stage, given: KeyRange, marks: Sequence[DecoyMark], by_score: bool, database: SearchedDatabase | None
) -> PickedPeptides:
    """Store each peptide's best row: by score if every table has one, else by PEP."""

    def write(folder: Path) -> PickedPeptides:
        rows = given.read()
        peps = to_numpy(rows["pep"]) + 0.0
        scores = to_numpy(rows["score"]) if by_score else -peps
        rows = rows.drop_columns("score").append_column("score", [scores]).append_column("tie", [~peps.view(np.uint64)])
        keys = to_numpy(rows[KEY])
        peptides = Groups(keys)
        best = best_per_peptide(rows, peptides)
        is_marked = only_marked(best["proteins"], marks)
        if not any(mark.decides for mark in marks):
            is_marked &= to_numpy(best["is_decoy"].is_null())  # a mark that was only detected yields to labels
        is_decoy = to_numpy(best["is_decoy"].fill_null(False)) | is_marked
        best = best.drop_columns("is_decoy").append_column("is_decoy", [is_decoy])
        best = with_family_proteins(best, combine(to_numpy(best["family_key"]), is_decoy))
        if database:
            best, places = with_all_proteins(best, parse_peptides(best["peptide"]).sequence, database)
            save_arrays(places, folder / PLACES_FILE)
        write_arrow(best, folder / _BEST_FILE)
        save_counts({RESCORED: counts_of(best)}, folder)
        with_several = int((peptides.maximum(scores) > -peptides.maximum(-scores)).sum())
        return {"peptides": len(best), "decoys": int(is_decoy.sum()), "with_several_scores": with_several}

    return stage.build(write)


def accept_given(
    stage: Stage, counts: Sequence[Stage], picked: Sequence[Stage], settings: Settings
) -> AcceptedPeptides:
    """Accept peptides by the decoys, which are checked, or without any by the mean of the given PEPs."""

    def write(_: Path) -> AcceptedPeptides:
        merged = merged_counts(counts)
        if merged.total_decoys:
            q = count_q_values(merged, settings.fdr, settings.decoy_ratio)
        else:
            false = np.zeros(len(merged.scores))
            for best in (read_arrow(source / _BEST_FILE) for source in picked):
                np.add.at(false, merged.positions(to_numpy(best["score"])), to_numpy(best["pep"]))
            q = q_values(np.cumsum(false), np.cumsum(merged.targets))
        min_score = float(merged.scores[q <= THRESHOLDS[0]].min(initial=np.inf))
        return {"min_score": min_score, "findings": check_scored_list(merged, settings.decoy_ratio)}

    return stage.build(write)


def collect_evidence(stage: Stage, picked: Stage, level: Stage | None, keeps_peps: bool, rule: EvidenceRule) -> int:
    """Store what one range of the peptides says about proteins, and return its size.

    `level` has PEPs that were estimated from the scores. With `keeps_peps`, Fido still gets the given ones.
    """

    def write(folder: Path) -> int:
        best = read_arrow(picked / _BEST_FILE)
        scores = to_numpy(best["score"])
        peps = load_confidence(level).look_up(scores)[1] if level and not keeps_peps else to_numpy(best["pep"])
        for_picked = picked_peps(level, scores) if level else peps
        places = load_arrays(Places, picked / PLACES_FILE) if (picked / PLACES_FILE).exists() else None
        save_accepted(best.filter((scores >= rule.min_score) & ~to_numpy(best["is_decoy"])), folder)
        return write_evidence(best, peps, for_picked, places, rule=rule, folder=folder)

    return stage.build(write)
