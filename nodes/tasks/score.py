"""The second pass over a run: score its matches and let them compete. Only narrow rows are kept, with no text."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Ints, to_numpy
from percogrid.engine.confidence import groups
from percogrid.engine.confidence.baselines import NEEDED, mascot_baselines
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.confidence.counts import ScoreCounts, round_scores
from percogrid.engine.features.chimeras import distinct_matches
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.nodes.store.parts import Part, side_by_side
from percogrid.nodes.store.ranges import KEY, write_sorted
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.levels import RAW, RESCORED, save_counts, save_group_counts
from percogrid.nodes.tasks.train import MODEL_FILE

SCORES = ["score", "raw_score", "is_wrong_form"]
KEYS = ["spectrum_key", "match_key", "peptide_key", "protein_key", "proteins_key", "is_decoy"]
_GROUPED_BY = ["sequence", "proforma", "proteins", "charge", "is_decoy"]
_MEDIAN_DECOY = -1.0  # on the scale of every model

Baselines = Mapping[str, Floats]  # further scores of the engine, by name


def winners_file(part: int) -> str:
    return f"winners-{part}.arrow"


def raw_winners_file(part: int) -> str:
    return f"raw-winners-{part}.arrow"


def score_run(
    stage: Stage, parts: Sequence[Part], addresses: Sequence[int], trained: Stage, settings: Settings
) -> list[int]:
    """Keep each spectrum's winner by the model's score and by the raw one. Returns their size for each part."""

    def write(folder: Path) -> list[int]:
        model = Model.load(trained / MODEL_FILE)
        return keep_winners(
            ((part, *scored_matches(part, model, settings)) for part in parts), addresses, settings, folder
        )

    return stage.build(write)


def scored_matches(
    part: Part, model: Model, settings: Settings, more: Sequence[str] = ()
) -> tuple[pa.Table, Baselines]:
    """A part's keys and `more` columns, with `score`, `raw_score` and `is_wrong_form`."""
    names = ["fold_key", *KEYS, *more, *["is_wrong_form"] * bool(part.derived), *["sequence"] * settings.chimeric]
    table, features = part.read(names, model.features)
    scores = {"score": model.score(features, to_numpy(table["fold_key"])), "raw_score": model.single_score(features)}
    defaults = pa.table({**scores, "is_wrong_form": np.zeros(len(table), np.bool_)})
    is_mascot = set(NEEDED) <= set(part.features) & set(model.features)
    baselines = mascot_baselines(dict(zip(model.features, features, strict=True))) if is_mascot else {}
    return side_by_side(table, defaults), baselines


def keep_winners(
    parts: Iterable[tuple[Part, pa.Table, Baselines]], addresses: Sequence[int], settings: Settings, folder: Path
) -> list[int]:
    """A winner's address is that of its part, which is unique in the dataset, plus the number of its row."""
    sizes = []
    counts = defaultdict[str, list[ScoreCounts]](list)
    by_group = []
    for number, ((part, matches, baselines), address) in enumerate(zip(parts, addresses, strict=True)):
        contest = Contest(matches, part.salt, settings)
        winners = contest.winners(address)
        write_sorted(winners, folder / winners_file(number))
        write_sorted(contest.raw_winners(), folder / raw_winners_file(number))
        sizes.append(winners.nbytes)
        for name, own in contest.counts(baselines).items():
            counts[name].append(own)
        if settings.fdr_groups:
            rows = part.read(_GROUPED_BY)[0].take(contest.won).append_column("score", [contest.scores])
            by_group.append(groups.count(rows, settings.fdr_groups))
    save_counts({name: ScoreCounts.merge(own) for name, own in counts.items()}, folder)
    save_group_counts(by_group, folder)
    return sizes


class Contest:
    """The competition among scored matches of whole spectra."""

    def __init__(self, matches: pa.Table, salt: int, settings: Settings) -> None:
        spectra, keys, self._peptides, self._proteins, self._sets, self._is_decoy = (
            to_numpy(matches[name]) for name in KEYS
        )
        self._sequences = matches["sequence"] if settings.chimeric else None
        self._rivals = np.arange(len(spectra), dtype=np.uint64) if settings.all_matches else spectra
        self._competition = Competition(self._rivals, keys, self._is_decoy, settings.fdr, settings.seed, salt)

        scores, raw, is_wrong_form = (to_numpy(matches[name]) for name in SCORES)
        self.won = self._winners(np.where(is_wrong_form, -np.inf, scores))
        scores = np.where(is_wrong_form, np.minimum(scores, _MEDIAN_DECOY), scores)  # for one without a rival
        self.scores = round_scores(scores[self.won])
        self.raw_won = self._winners(raw)
        self._raw = round_scores(raw[self.raw_won])

    def _winners(self, scores: Floats) -> Ints:
        if self._sequences is not None:
            return distinct_matches(self._sequences, self._rivals, scores, self._competition.ties)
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
        best = Groups(self._peptides[self.raw_won]).best(self._raw, self._proteins[self.raw_won])
        rows = self.raw_won[best]
        keys = {KEY: self._peptides[rows], "protein_key": self._proteins[rows]}
        return pa.table({**keys, "is_decoy": self._is_decoy[rows], "score": self._raw[best].astype(np.float32)})

    def counts(self, baselines: Baselines) -> dict[str, ScoreCounts]:
        found = {RESCORED: (self.scores, self.won), RAW: (self._raw, self.raw_won)}
        for name, values in baselines.items():
            rows = self._competition.winners(values)
            found[name] = round_scores(values[rows]), rows
        return {name: ScoreCounts.of(scores, self._is_decoy[rows]) for name, (scores, rows) in found.items()}
