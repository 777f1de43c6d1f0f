"""The second pass over a run: score its matches and let them compete. Only narrow rows are kept, with no text."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Ints, to_numpy
from percogrid.engine.confidence import groups
from percogrid.engine.confidence.baselines import NEEDED, mascot_baselines
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.confidence.counts import ScoreCounts, round_scores
from percogrid.engine.features.chimeras import distinct_matches
from percogrid.engine.hashing import combine
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.nodes.store.parts import Part
from percogrid.nodes.store.ranges import KEY, write_sorted
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.levels import RAW, RESCORED, save_counts, save_group_counts
from percogrid.nodes.tasks.train import MODEL_FILE

_KEYS = ["fold_key", "spectrum_key", "match_key", "peptide_key", "protein_key", "proteins_key", "is_decoy"]
_GROUPED_BY = ["sequence", "proforma", "proteins", "charge", "is_decoy"]
_MEDIAN_DECOY = -1.0  # on the scale of every model


def winners_file(part: int) -> str:
    return f"winners-{part}.arrow"


def raw_winners_file(part: int) -> str:
    return f"raw-winners-{part}.arrow"


def score_run(
    stage: Stage, parts: Sequence[Part], addresses: Sequence[int], trained: Stage, settings: Settings
) -> list[int]:
    """Keep each spectrum's winner by the model's score and by the raw one. Returns their size for each part.

    A winner's address is that of its part, which is unique in the dataset, plus the number of its row.
    """

    def write(folder: Path) -> list[int]:
        model, sizes = Model.load(trained / MODEL_FILE), []
        counts, by_group = defaultdict[str, list[ScoreCounts]](list), []
        for number, (part, address) in enumerate(zip(parts, addresses, strict=True)):
            scored = _ScoredPart(part, model, settings)
            write_sorted(winners := scored.winners(address), folder / winners_file(number))
            write_sorted(scored.raw_winners(), folder / raw_winners_file(number))
            sizes.append(winners.nbytes)
            for name, own in scored.counts().items():
                counts[name].append(own)
            if settings.fdr_groups:
                rows = part.read(_GROUPED_BY)[0].take(scored.won).append_column("score", [scored.scores])
                by_group.append(groups.count(rows, settings.fdr_groups))
        save_counts({name: ScoreCounts.merge(own) for name, own in counts.items()}, folder)
        save_group_counts(by_group, folder)
        return sizes

    return stage.build(write)


class _ScoredPart:
    def __init__(self, part: Part, model: Model, settings: Settings) -> None:
        more = ["is_wrong_form"] * bool(part.derived) + ["sequence"] * settings.chimeric
        self._table, features = part.read([*_KEYS, *more], model.features)
        fold_keys, spectra, matches, self._peptides, self._proteins, self._sets, self._is_decoy = (
            to_numpy(self._table[name]) for name in _KEYS
        )
        self._rivals = np.arange(len(spectra), dtype=np.uint64) if settings.all_matches else spectra
        ties = combine(matches, part.salt)
        self._competition = Competition(self._rivals, ties, self._is_decoy, settings.fdr, settings.seed)

        scores = model.score(features, fold_keys)
        is_wrong_form = to_numpy(self._table["is_wrong_form"]) if part.derived else False
        self.won = self._winners(np.where(is_wrong_form, -np.inf, scores))
        scores = np.where(is_wrong_form, np.minimum(scores, _MEDIAN_DECOY), scores)  # for one without a rival
        self.scores = round_scores(scores[self.won])
        self._raw_won = self._winners(raw := model.single_score(features))
        self._raw = round_scores(raw[self._raw_won])
        is_mascot = set(NEEDED) <= set(part.features) & set(model.features)
        self._baselines = mascot_baselines(dict(zip(model.features, features, strict=True))) if is_mascot else {}

    def _winners(self, scores: Floats) -> Ints:
        if "sequence" in self._table.column_names:
            return distinct_matches(self._table["sequence"], self._rivals, scores, self._competition.ties)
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
        best = Groups(self._peptides[self._raw_won]).best(self._raw, self._proteins[self._raw_won])
        rows = self._raw_won[best]
        keys = {KEY: self._peptides[rows], "protein_key": self._proteins[rows]}
        return pa.table({**keys, "is_decoy": self._is_decoy[rows], "score": self._raw[best].astype(np.float32)})

    def counts(self) -> dict[str, ScoreCounts]:
        found = {RESCORED: (self.scores, self.won), RAW: (self._raw, self._raw_won)}
        for name, values in self._baselines.items():
            found[name] = round_scores(values[rows := self._competition.winners(values)]), rows
        return {name: ScoreCounts.of(scores, self._is_decoy[rows]) for name, (scores, rows) in found.items()}
