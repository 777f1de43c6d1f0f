"""Store what a range of the peptides says about proteins, and merge that of many ranges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Ints, contiguous, to_numpy
from percogrid.engine.hashing import combine
from percogrid.engine.loading.keys import sequence_keys
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.sequences import Places
from percogrid.nodes.store.files import save_arrays, write_arrow
from percogrid.nodes.store.ranges import KEY, KeyRange
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import PLACES_FILE

EVIDENCE_FILE = "evidence.arrow"  # sorted by pattern


@dataclass(frozen=True)
class EvidenceRule:
    marks: Sequence[DecoyMark]
    peptides: int  # of the whole dataset
    min_score: float  # of the accepted ones

    @property
    def rounds_peps(self) -> bool:
        return self.peptides > evidence.EXACT_UP_TO_PEPTIDES


def write_evidence(
    best: pa.Table, peps: Floats, picked_peps: Floats, places: Places | None, rule: EvidenceRule, folder: Path
) -> int:
    """Returns its size. `places` are those of the peptides in the FASTA."""
    is_accepted = to_numpy(best["score"]) >= rule.min_score
    is_decoy = to_numpy(best["is_decoy"])
    peps = evidence.coarsen(peps) if rule.rounds_peps else peps
    rows = _one_of_twins(best, peps)
    found = evidence.collect(
        contiguous(best["proteins"]).take(rows),
        is_decoy[rows],
        peps[rows],
        rule.marks,
        is_accepted[rows],
        picked_peps[rows],
    )
    write_arrow(found, folder / EVIDENCE_FILE)
    if places:
        save_arrays(places.where((is_accepted & ~is_decoy)[places.peptides]), folder / PLACES_FILE)
    return int(found.nbytes)


def _one_of_twins(best: pa.Table, peps: Floats) -> Ints:
    """The rows that count as evidence. Peptides that differ only by I and L are one, and the best stands for them."""
    twins = Groups(combine(sequence_keys(best["proforma"]), to_numpy(best["is_decoy"])))
    return np.sort(twins.best(to_numpy(best["score"]), -peps, to_numpy(best[KEY])))


def merge_evidence(stage: Stage, patterns: KeyRange) -> None:
    """Each pattern of a range once, so that what the graph is built from grows with the database alone."""
    stage.fill(lambda folder: write_arrow(evidence.merge(patterns.pieces()), folder / EVIDENCE_FILE))
