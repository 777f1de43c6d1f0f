"""The tasks on one part of a run: score it and let its matches compete, then write the winners."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Ints, to_numpy
from percogrid.engine.confidence.baselines import NEEDED, mascot_baselines
from percogrid.engine.confidence.checks import check_decoy_ratio
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.confidence.counts import ScoreCounts, round_scores
from percogrid.engine.confidence.peptides import best_first
from percogrid.engine.confidence.table import THRESHOLDS, count_q_values
from percogrid.engine.features.chimeras import distinct_matches
from percogrid.engine.hashing import combine
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Counts
from percogrid.nodes.store.files import read_arrow, write_arrow, write_parquet
from percogrid.nodes.store.parts import Part
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.levels import (
    RAW,
    RESCORED,
    load_confidence,
    merged_counts,
    save_counts,
    save_group_counts,
    with_group_q_values,
)
from percogrid.nodes.tasks.train import MODEL_FILE

WINNERS_FILE, RAW_WINNERS_FILE = "winners.arrow", "raw-winners.arrow"  # both sorted by peptide key
ROWS_FILE = "rows.part"  # Parquet; named so that a search for result tables does not find it
MATCH_COLUMNS = ["psm_id", "scan", "peptide", "proteins", "is_decoy"]
DETAIL_COLUMNS = ["charge", "spectrum_file", "precursor_mass", "calculated_mass", "retention_time"]
NAME_COLUMNS = ["spectrum_id", "sequence", "proforma"]

_KEYS = ["fold_key", "spectrum_key", "match_key", "peptide_key", "protein_key"]
_MEDIAN_DECOY = -1.0  # on the scale of every model


class WrittenPsms(TypedDict):
    counts: dict[str, Counts]  # psms, psms_within_run and decoy_psms
    rows: int
    is_lopsided: bool  # the run by itself contradicts the decoy ratio


def score_part(stage: Stage, part: Part, trained: Stage, settings: Settings) -> int:
    """Keep each spectrum's winner by the model's score and by the raw one. Returns the winners' size in bytes."""

    def write(folder: Path) -> int:
        model = Model.load(trained / MODEL_FILE)
        table, features = part.read([*MATCH_COLUMNS, *DETAIL_COLUMNS, *NAME_COLUMNS, *_KEYS], model.features)
        charges = to_numpy(table["charge"])
        table = table.drop_columns("charge").append_column("charge", pa.array(charges, mask=charges == 0))
        fold_keys, spectra, matches, peptides, proteins = (to_numpy(table[name]) for name in _KEYS)
        is_decoy = to_numpy(table["is_decoy"])
        rivals = np.arange(len(spectra), dtype=np.uint64) if settings.all_matches else spectra
        competition = Competition(rivals, combine(matches, part.salt), is_decoy, settings.fdr, settings.seed)

        def winners_by(scores: Floats) -> Ints:
            if settings.chimeric:
                return distinct_matches(table["sequence"], rivals, scores, competition.ties)
            return competition.winners(scores)

        scores = model.score(features, fold_keys)
        if part.derived:
            is_wrong_form = to_numpy(part.read(["is_wrong_form"], [])[0]["is_wrong_form"])
            won = winners_by(np.where(is_wrong_form, -np.inf, scores))
            scores = np.where(is_wrong_form, np.minimum(scores, _MEDIAN_DECOY), scores)  # for one without a rival
        else:
            won = winners_by(scores)
        won = won[np.argsort(peptides[won])]
        scores = round_scores(scores[won])
        winners = table.select([*MATCH_COLUMNS, *DETAIL_COLUMNS, *NAME_COLUMNS, "peptide_key"]).take(won)
        winners = winners.append_column("score", [scores]).append_column("tie", [competition.ties[won]])
        write_arrow(winners, folder / WINNERS_FILE)
        save_group_counts(winners, settings.fdr_groups, folder)

        raw = model.single_score(features)
        raw_won = winners_by(raw)
        raw = round_scores(raw[raw_won])
        best = Groups(peptides[raw_won]).best(raw, proteins[raw_won])
        rows = raw_won[best]
        raw_winners = {"peptide_key": peptides[rows], "protein_key": proteins[rows], "is_decoy": is_decoy[rows]}
        write_arrow(pa.table({**raw_winners, "score": raw[best]}), folder / RAW_WINNERS_FILE)

        counts = {RESCORED: ScoreCounts.of(scores, is_decoy[won]), RAW: ScoreCounts.of(raw, is_decoy[raw_won])}
        if set(NEEDED) <= set(part.features) & set(model.features):
            for name, values in mascot_baselines(dict(zip(model.features, features, strict=True))).items():
                rows = competition.winners(values)
                counts[name] = ScoreCounts.of(round_scores(values[rows]), is_decoy[rows])
        save_counts(counts, folder)
        return int(winners.nbytes)

    return stage.build(write)


def write_psms(
    stage: Stage, run: str, scored: Stage, whole_run: Sequence[Stage], level: Stage, settings: Settings
) -> WrittenPsms:
    """Give a part's winners their q-values and PEPs, in the dataset and within their run."""

    def write(folder: Path) -> WrittenPsms:
        winners = read_arrow(scored / WINNERS_FILE)
        winners = winners.take(best_first(to_numpy(winners["score"]), to_numpy(winners["tie"])))
        scores, is_target = to_numpy(winners["score"]), ~to_numpy(winners["is_decoy"])
        q, peps = load_confidence(level).look_up(scores)
        counts = merged_counts(whole_run)
        run_q = count_q_values(counts, settings.fdr, settings.decoy_ratio)[counts.positions(scores)]
        rows = result_rows(winners.append_column("run", pa.repeat(run, len(winners))), q, peps)
        rows = rows.add_column(rows.num_columns - len(NAME_COLUMNS), "run_q_value", [run_q])
        write_parquet(with_group_q_values(rows, settings.fdr_groups, level), folder / ROWS_FILE)
        kinds = {"psms": q[is_target], "psms_within_run": run_q[is_target], "decoy_psms": q[~is_target]}
        return {
            "counts": {kind: {str(t): int((values <= t).sum()) for t in THRESHOLDS} for kind, values in kinds.items()},
            "is_lopsided": settings.has_competition and bool(check_decoy_ratio(counts, settings.decoy_ratio)),
            "rows": len(rows),
        }

    return stage.build(write)


def result_rows(matches: pa.Table, q: Floats, peps: Floats) -> pa.Table:
    """The columns that the PSM and peptide tables share."""
    leading = {name: matches[name] for name in ["run", *MATCH_COLUMNS, "score"]}
    return pa.table(
        {**leading, "q_value": q, "pep": peps, **{name: matches[name] for name in [*DETAIL_COLUMNS, *NAME_COLUMNS]}}
    )
