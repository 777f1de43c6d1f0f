"""After the third pass: write one range of the peptides, with their table by run and their evidence for proteins."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Groups, contiguous, to_numpy
from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.confidence import groups
from percogrid.engine.confidence.classes import ClassCount, count_classes
from percogrid.engine.confidence.peptides import best_per_peptide
from percogrid.engine.confidence.table import THRESHOLDS
from percogrid.engine.hashing import combine
from percogrid.engine.loading.keys import family_keys
from percogrid.engine.naming.protein_lists import with_family_proteins
from percogrid.engine.proteins.sequences import Places
from percogrid.engine.study.by_run import is_accepted
from percogrid.nodes.store.files import write_parquet
from percogrid.nodes.store.ranges import KEY, KeyRange
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.by_run import load_names, write_peptide_runs
from percogrid.nodes.tasks.evidence import EvidenceRule, write_evidence
from percogrid.nodes.tasks.fasta import SearchedDatabase, with_all_proteins
from percogrid.nodes.tasks.levels import load_confidence, picked_peps, save_group_counts, with_group_q_values
from percogrid.nodes.tasks.rows import ROWS_FILE, result_rows


@dataclass(frozen=True)
class Gathering:
    """What each range of the peptides must know besides its rows."""

    level: Stage
    run_names: Stage
    enzyme: str
    fdr_groups: str | None
    database: SearchedDatabase | None
    evidence: EvidenceRule | None  # None where no proteins are inferred
    paired: float  # the share of the peptides on which pairs of runs are compared


class GatheredPeptides(TypedDict):
    classes: list[ClassCount]
    evidence_bytes: int


def count_groups(stage: Stage, matches: KeyRange, database: SearchedDatabase | None, kind: str) -> None:
    """For `--fdr-groups`, whose q-values need all peptides' text before any can be written."""
    stage.fill(lambda folder: save_group_counts([groups.count(_best(matches, database)[0], kind)], folder))


def gather_peptides(stage: Stage, matches: KeyRange, tallies: KeyRange, plan: Gathering) -> GatheredPeptides:
    def write(folder: Path) -> GatheredPeptides:
        best, places = _best(matches, plan.database)
        q, peps = load_confidence(plan.level).look_up(to_numpy(best["score"]))
        names = load_names(plan.run_names)
        rows = result_rows(best, names.take(best["run"]), q, peps)
        write_parquet(with_group_q_values(rows, plan.fdr_groups, plan.level), folder / ROWS_FILE)
        accepted = best.select([KEY, "proforma", *["proteins"] * bool(plan.evidence)]).filter(is_accepted(rows))
        at_five_percent = to_numpy(best[KEY])[is_accepted(rows, THRESHOLDS[-1])]
        write_peptide_runs(accepted, at_five_percent, tallies.read(), names, plan.paired, folder)
        evidence_bytes = 0
        if plan.evidence:
            for_picked = picked_peps(plan.level, to_numpy(best["score"]))
            evidence_bytes = write_evidence(best, peps, for_picked, places, plan.evidence, folder)
        return {
            "classes": count_classes(best[: np.count_nonzero(q <= THRESHOLDS[0])], Enzyme.named(plan.enzyme)),
            "evidence_bytes": evidence_bytes,
        }

    return stage.build(write)


def _best(matches: KeyRange, database: SearchedDatabase | None) -> tuple[pa.Table, Places | None]:
    rows = matches.read()
    best = best_per_peptide(rows, Groups(to_numpy(rows[KEY])))
    families = family_keys(best["sequence"], best["proforma"])
    best = with_family_proteins(best, combine(families, to_numpy(best["is_decoy"])))
    return with_all_proteins(best, contiguous(best["sequence"]), database) if database else (best, None)
