"""Features for the formats that list matches and scores, and no ready features."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.features.common import common_features, score_gaps, terminus_features
from percogrid.engine.features.fragments import IONS_COLUMN
from percogrid.engine.features.from_listed import listed_features
from percogrid.engine.features.scores import ScoreFeature, main_score, score_feature
from percogrid.engine.formats.searches.match_reader import MatchReader
from percogrid.engine.formats.searches.records import Match, PsmBlock, build_block


class MatchFeatures:
    """A `Reader` that adds mass errors, cleavages and score gaps to an engine's own scores."""

    def __init__(self, source: MatchReader, uses_fragments: bool = True) -> None:
        self.source = source
        self._uses_fragments = uses_fragments
        self.labels = source.labels
        self.is_quick = source.is_quick
        self.findings = source.findings
        self.report = source.report

    @property
    def direction(self) -> dict[str, float]:
        return {
            self.score_features[score].name: sign
            for score, sign in self.source.direction.items()
            if score in self.score_features
        }

    @cached_property
    def score_features(self) -> dict[str, ScoreFeature]:
        """The feature made of each score.

        The decoy search of a pair is given those of its target search, or they could tell the label.
        """
        source = self.source
        return {score: score_feature(score, source.first_values) for score in source.scores}

    @cached_property
    def features(self) -> list[str]:
        return sorted({name.casefold(): name for name in self._features([])[0]}.values(), key=str.casefold)

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]:
        names = self.features
        with self.source.place.faults():
            for spectra in self.source.batches(block_bytes):
                features, ions = self._features(spectra)
                block = build_block(list(chain(*spectra)), names, features)
                yield block if ions is None else replace(block, psms=block.psms.append_column(IONS_COLUMN, ions))

    def _features(self, spectra: list[list[Match]]) -> tuple[dict[str, Floats], pa.Array | None]:
        """The features, and the values of IONS_COLUMN if the file lists each match's ions."""
        matches = list(chain(*spectra))
        source = self.source
        made = {score: self.score_features.get(score, ScoreFeature(score)) for score in source.scores}
        scaled = {score: made[score].of(np.array([m.scores.get(score, math.nan) for m in matches])) for score in made}
        features = {made[score].name: values for score, values in scaled.items()}
        features |= common_features(matches, source.enzyme) | terminus_features(matches, source.enzyme)
        features["lnRank"] = np.log([max(match.rank, 1) for match in matches])
        main = None if source.has_score_gaps else main_score(source.scores)
        if main:
            values = iter(scaled[main].tolist())
            gaps = []
            behind = []
            for group in spectra:
                scores = list(islice(values, len(group)))
                gaps += score_gaps([match.sequence for match in group], scores)
                behind += [scores[0] - score for score in scores]
            features |= {"ScoreGap": np.array(gaps), "ScoreGapToBest": np.array(behind)}
        if not (self._uses_fragments and source.fragment_roles):
            return features, None
        listed, ions = listed_features(source.fragment_roles, matches)
        return features | listed, ions
