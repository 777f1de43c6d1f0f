"""The tasks on one partition of the peptides: find each one's best match, then write them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Groups, contiguous, to_numpy
from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.confidence.classes import ClassCount, count_classes
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.peptides import best_per_peptide
from percogrid.engine.confidence.table import THRESHOLDS
from percogrid.engine.hashing import combine
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.sequences import Places
from percogrid.nodes.store.files import load_arrays, read_arrow, read_partition, save_arrays, write_arrow, write_parquet
from percogrid.nodes.store.shuffle import sorted_by
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import PLACES_FILE, SearchedDatabase, with_all_proteins
from percogrid.nodes.tasks.levels import (
    RAW,
    RESCORED,
    load_confidence,
    save_counts,
    save_group_counts,
    with_group_q_values,
)
from percogrid.nodes.tasks.score import RAW_WINNERS_FILE, ROWS_FILE, WINNERS_FILE, result_rows

BEST_FILE, EVIDENCE_FILE, RAW_PROTEINS_FILE = "best.arrow", "evidence.arrow", "raw-proteins.arrow"
_SIGHTINGS_FILE = "sightings.arrow"


class WrittenPeptides(TypedDict):
    by_run: dict[str, list[int]]  # for each q-value threshold, how many accepted peptides each run has
    classes: list[ClassCount]


@dataclass(frozen=True)
class Winners:
    """Stages that hold winning matches: scored parts, or bundles of them."""

    stages: list[Stage]
    runs: list[int] | None  # of each scored part; in a bundle, each row names its own

    def _pieces(self, name: str, share: range, partitions: int) -> list[pa.Table]:
        paths = [stage / name for stage in self.stages]
        return list(read_partition(paths, "peptide_key", share.start, partitions, len(share)))

    def matches(self, share: range, partitions: int) -> pa.Table:
        pieces = self._pieces(WINNERS_FILE, share, partitions)
        rows = pa.concat_tables(pieces).combine_chunks()
        if self.runs is None:
            return rows
        return rows.append_column("run", [np.repeat(np.array(self.runs, np.int32), [len(piece) for piece in pieces])])

    def raw_matches(self, share: range, partitions: int) -> pa.Table:
        return pa.concat_tables(self._pieces(RAW_WINNERS_FILE, share, partitions))


def bundle_winners(stage: Stage, winners: Winners, share: range, partitions: int) -> None:
    """Merge what some parts hold of neighbouring partitions, so that each of those opens fewer files."""

    def write(folder: Path) -> None:
        write_arrow(sorted_by(winners.matches(share, partitions), "peptide_key"), folder / WINNERS_FILE)
        write_arrow(sorted_by(winners.raw_matches(share, partitions), "peptide_key"), folder / RAW_WINNERS_FILE)

    stage.fill(write)


def pick_peptides(
    stage: Stage,
    winners: Winners,
    partition: int,
    partitions: int,
    run_count: int,
    database: SearchedDatabase | None,
    fdr_groups: str | None,
) -> None:
    """Keep the best match of each peptide in one range of hashes, and count their scores."""

    def write(folder: Path) -> None:
        share = range(partition, partition + 1)
        matches = winners.matches(share, partitions)
        keys, scores, is_decoy, runs = (to_numpy(matches[name]) for name in ("peptide_key", "score", "is_decoy", "run"))
        peptides = Groups(keys)
        best = best_per_peptide(matches, peptides)
        if database:
            best = with_all_proteins(best, contiguous(best["sequence"]), database, folder)
        write_arrow(best, folder / BEST_FILE)
        save_group_counts(best, fdr_groups, folder)

        # The best score of each target peptide in each run, from which runs get their own counts.
        seen = (peptides if run_count == 1 else Groups(combine(keys, runs))).best(scores)
        seen = seen[~is_decoy[seen]]
        write_arrow(pa.table({"run": runs[seen], "score": scores[seen]}), folder / _SIGHTINGS_FILE)

        raw = winners.raw_matches(share, partitions)
        raw = raw.take(Groups(to_numpy(raw["peptide_key"])).best(to_numpy(raw["score"]), to_numpy(raw["protein_key"])))
        write_arrow(best_per_protein(raw), folder / RAW_PROTEINS_FILE)
        save_counts({RESCORED: counts_of(best), RAW: counts_of(raw)}, folder)

    stage.fill(write)


def counts_of(rows: pa.Table) -> ScoreCounts:
    """The targets and decoys at each score of a table."""
    return ScoreCounts.of(to_numpy(rows["score"]), to_numpy(rows["is_decoy"]))


def best_per_protein(raw: pa.Table) -> pa.Table:
    """Each protein's best raw score."""
    proteins = Groups(combine(to_numpy(raw["protein_key"]), to_numpy(raw["is_decoy"])))
    return raw.select(["protein_key", "is_decoy", "score"]).take(proteins.best(to_numpy(raw["score"])))


def write_peptides(
    stage: Stage, picked: Stage, level: Stage, run_names: Sequence[str], enzyme: str, fdr_groups: str | None
) -> WrittenPeptides:
    """Give a partition's peptides their q-values and PEPs, and count the accepted ones by run and by class."""

    def write(folder: Path) -> WrittenPeptides:
        best, table = read_arrow(picked / BEST_FILE), load_confidence(level)
        named = best.drop_columns("run").append_column("run", pa.array(run_names).take(best["run"]))
        q, peps = table.look_up(to_numpy(best["score"]))
        write_parquet(with_group_q_values(result_rows(named, q, peps), fdr_groups, level), folder / ROWS_FILE)
        runs, scores = map(to_numpy, read_arrow(picked / _SIGHTINGS_FILE).columns)
        passing = {str(t): runs[scores >= table.min_accepted_score(t)] for t in THRESHOLDS}
        accepted = best.slice(0, int((q <= THRESHOLDS[0]).sum()))
        return {
            "by_run": {t: np.bincount(found, minlength=len(run_names)).tolist() for t, found in passing.items()},
            "classes": count_classes(accepted, Enzyme.named(enzyme)),
        }

    return stage.build(write)


def collect_evidence(
    stage: Stage, picked: Stage, level: Stage | None, min_score: float, marks: Sequence[DecoyMark], coarse: bool
) -> None:
    """What a partition says about proteins. Without a `level`, the peptides keep the PEPs they came with.

    Peptides of at least `min_score` are the accepted ones.
    """

    def write(folder: Path) -> None:
        best = read_arrow(picked / BEST_FILE)
        scores, is_decoy = to_numpy(best["score"]), to_numpy(best["is_decoy"])
        peps = load_confidence(level).look_up(scores)[1] if level else to_numpy(best["pep"])
        peps = evidence.coarsen(peps) if coarse else peps
        found = evidence.collect(contiguous(best["proteins"]), is_decoy, peps, marks, scores >= min_score)
        write_arrow(found, folder / EVIDENCE_FILE)
        if (picked / PLACES_FILE).exists():
            places = load_arrays(Places, picked / PLACES_FILE)
            save_arrays(places.where(((scores >= min_score) & ~is_decoy)[places.peptides]), folder / PLACES_FILE)

    stage.fill(write)
