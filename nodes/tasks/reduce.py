"""Between the second pass and the third: find each peptide's best match among the narrow winners of all runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Groups, to_numpy
from percogrid.engine.hashing import combine
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Baseline
from percogrid.nodes.store.files import read_arrow, write_arrow
from percogrid.nodes.store.ranges import KEY, KeyRange, write_sorted
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.levels import RAW, RESCORED, baseline, counts_of, save_counts

WANTED_FILE = "wanted.arrow"
_RAW_PROTEINS_FILE = "raw-proteins.arrow"


def reduce_peptides(stage: Stage, winners: KeyRange, raw_winners: KeyRange) -> int:
    """Count the peptides of one range of keys by their best scores, and note the matches whose text is wanted.

    Those are the best, and one for each other list of proteins that a peptide comes with. Returns their number.
    """

    def write(folder: Path) -> int:
        rows = winners.read()
        keys, scores, ties, lists = (to_numpy(rows[name]) for name in (KEY, "score", "tie", "proteins_key"))
        wanted = Groups(keys ^ lists.astype(np.uint64)).best(scores, ties)
        best = wanted[Groups(keys[wanted]).best(scores[wanted], ties[wanted])]
        write_sorted(pa.table({KEY: np.sort(to_numpy(rows["address"])[wanted])}), folder / WANTED_FILE)

        raw = raw_winners.read()
        raw = raw.take(Groups(to_numpy(raw[KEY])).best(to_numpy(raw["score"]), to_numpy(raw["protein_key"])))
        write_arrow(_best_per_protein(raw), folder / _RAW_PROTEINS_FILE)
        save_counts({RESCORED: counts_of(rows.select(["score", "is_decoy"]).take(best)), RAW: counts_of(raw)}, folder)
        return len(wanted)

    return stage.build(write)


def raw_protein_baseline(stage: Stage, reduced: Sequence[Stage], settings: Settings) -> Baseline:
    """Proteins ranked by the raw score of their best match, a shared peptide going to one of them."""

    def write(_: Path) -> Baseline:
        best = read_arrow(reduced[0] / _RAW_PROTEINS_FILE)
        for source in reduced[1:]:
            best = _best_per_protein(pa.concat_tables([best, read_arrow(source / _RAW_PROTEINS_FILE)]))
        return baseline(counts_of(best), replace(settings, fdr="competition"))

    return stage.build(write)


def _best_per_protein(raw: pa.Table) -> pa.Table:
    proteins = Groups(combine(to_numpy(raw["protein_key"]), to_numpy(raw["is_decoy"])))
    return raw.select(["protein_key", "is_decoy", "score"]).take(proteins.best(to_numpy(raw["score"])))
