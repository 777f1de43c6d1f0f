"""The tasks on one partition of the peptides: find each one's best match, then write them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Groups, contiguous, owners_of, to_numpy
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import THRESHOLDS
from percogrid.engine.decoys import Marker
from percogrid.engine.hashing import combine
from percogrid.engine.peptides import best_per_peptide
from percogrid.engine.proteins import evidence
from percogrid.nodes.files import read_arrow, read_partition, write_arrow, write_parquet
from percogrid.nodes.levels import RAW, RESCORED, load_confidence, save_counts
from percogrid.nodes.scoring import RAW_WINNERS_FILE, ROWS_FILE, WINNERS_FILE, result_rows
from percogrid.nodes.store import Facts, Stage

BEST_FILE, EVIDENCE_FILE, RAW_PROTEINS_FILE = "best.arrow", "evidence.arrow", "raw-proteins.arrow"
_SIGHTINGS_FILE = "sightings.arrow"


@dataclass(frozen=True)
class ScoredParts:
    stages: list[Stage]
    runs: list[int]  # of each stage
    run_names: list[str]


def pick_peptides(stage: Stage, scored: ScoredParts, partition: int, partitions: int) -> Facts:
    def pieces(name: str) -> list[pa.Table]:
        return list(read_partition([part / name for part in scored.stages], "peptide_key", partition, partitions))

    def write(folder: Path) -> Facts:
        held = pieces(WINNERS_FILE)
        runs = np.array(scored.runs, np.int32)[owners_of(np.array([len(piece) for piece in held]))]
        matches = pa.concat_tables(held).combine_chunks().append_column("run", [runs])
        del held
        keys, scores, is_decoy = (to_numpy(matches[name]) for name in ("peptide_key", "score", "is_decoy"))
        peptides = Groups(keys)
        best = best_per_peptide(matches, peptides)
        write_arrow(best, folder / BEST_FILE)

        # The best score of each target peptide in each run, from which runs get their own counts.
        seen = (peptides if len(scored.run_names) == 1 else Groups(combine(keys, runs))).best(scores)
        seen = seen[~is_decoy[seen]]
        write_arrow(pa.table({"run": runs[seen], "score": scores[seen]}), folder / _SIGHTINGS_FILE)

        raw = pa.concat_tables(pieces(RAW_WINNERS_FILE))
        raw = raw.take(Groups(to_numpy(raw["peptide_key"])).best(to_numpy(raw["score"]), to_numpy(raw["protein_key"])))
        write_arrow(best_per_protein(raw), folder / RAW_PROTEINS_FILE)
        save_counts({RESCORED: counts_of(best), RAW: counts_of(raw)}, folder)
        return {"peptides": len(best)}

    return stage.build(write)


def counts_of(rows: pa.Table) -> ScoreCounts:
    return ScoreCounts.of(to_numpy(rows["score"]), to_numpy(rows["is_decoy"]))


def best_per_protein(raw: pa.Table) -> pa.Table:
    proteins = Groups(combine(to_numpy(raw["protein_key"]), to_numpy(raw["is_decoy"])))
    return raw.select(["protein_key", "is_decoy", "score"]).take(proteins.best(to_numpy(raw["score"])))


def write_peptides(stage: Stage, picked: Stage, level: Stage, run_names: Sequence[str]) -> Facts:
    def write(folder: Path) -> Facts:
        best, table = read_arrow(picked / BEST_FILE), load_confidence(level)
        named = best.drop_columns("run").append_column("run", pa.array(run_names).take(best["run"]))
        write_parquet(result_rows(named, *table.look_up(to_numpy(best["score"]))), folder / ROWS_FILE)
        runs, scores = map(to_numpy, read_arrow(picked / _SIGHTINGS_FILE).columns)
        passing = {str(t): runs[scores >= table.least_accepted_score(t)] for t in THRESHOLDS}
        return {t: np.bincount(found, minlength=len(run_names)).tolist() for t, found in passing.items()}

    return stage.build(write)


def collect_evidence(
    stage: Stage, picked: Stage, level: Stage | None, markers: Sequence[Marker], coarse: bool
) -> Facts:
    """What a partition says about proteins. Without a `level`, the peptides keep the PEPs they came with."""

    def write(folder: Path) -> Facts:
        best = read_arrow(picked / BEST_FILE)
        peps = load_confidence(level).look_up(to_numpy(best["score"]))[1] if level else to_numpy(best["pep"])
        peps = evidence.coarsen(peps) if coarse else peps
        found = evidence.collect(contiguous(best["proteins"]), to_numpy(best["is_decoy"]), peps, markers)
        write_arrow(found, folder / EVIDENCE_FILE)
        return {}

    return stage.build(write)
