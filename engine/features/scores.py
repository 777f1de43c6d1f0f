"""What to do with a search engine's score, going by its name and by its values."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.naming.columns import plain_name

IS_PROBABILITY = re.compile(r"(?!ln|log|neglog).*(expect|expectationvalue|evalue|pvalue|pval|xpv)")
_IS_AMOUNT = re.compile(r"(?!ln|log).*(rank|ioncurrent|candidates|matches/spectrum|ms[12]intensity|ioncurrentratio)")
# At the start of a word, as in `COMET:lnExpect`, `-10lgP` and `NegLog10PValue`, but not in `homolog_evalue`.
_SAYS_LOGARITHM = re.compile(r"(?<![A-Za-z])(?i:(neg|minus|n|m)?(ln|log|lg))|(?<=[a-z])(Ln|Log)(?![a-z])")
_MAIN_SCORES = ("xcorr", "xcorrscore", "hyperscore", "rawscore", "ionscore", "ionsscore", "score", "mvh")
_MIN_VALUES = 50  # distinct ones, before most being above 1 shows that a score is no p-value
_MIN_NEGATIVES = 3  # distinct ones; a single negative value stands for "none"


@dataclass(frozen=True)
class ScoreFeature:
    """A feature made of one score. Scores that span orders of magnitude suit a linear model only as logarithms."""

    score: str
    scale: Literal["as it is", "probability", "amount"] = "as it is"

    @property
    def name(self) -> str:
        name = re.sub(r"\s+", "_", self.score.strip())
        return name if self.scale == "as it is" else f"ln_{name}"

    def of(self, values: Floats) -> Floats:
        if self.scale == "probability":  # a negative one would pass for the best of all, so it counts as missing
            return np.asarray(np.log(np.where(values < 0, np.nan, np.maximum(values, 1e-300))))
        return np.asarray(np.log(np.maximum(values, 0) + 1e-4)) if self.scale == "amount" else values


def score_feature(score: str, first_values: Callable[[str], Sequence[float]]) -> ScoreFeature:
    """The feature for a score. Its name tells if it may need a logarithm, and its values if it is one already."""
    plain = plain_name(score)
    is_probability = IS_PROBABILITY.fullmatch(plain)
    if _SAYS_LOGARITHM.search(score) or not (is_probability or _IS_AMOUNT.fullmatch(plain)):
        return ScoreFeature(score)
    distinct = np.unique(first_values(score))
    is_no_p_value = re.search(r"pval(ue)?$", plain) and 2 * (distinct > 1).sum() > len(distinct) >= _MIN_VALUES
    if is_no_p_value or (distinct < 0).sum() >= _MIN_NEGATIVES:
        return ScoreFeature(score)
    return ScoreFeature(score, "probability" if is_probability else "amount")


def main_score(names: Iterable[str]) -> str | None:
    """The score whose gaps between ranks say most."""
    short = {plain_name(name).rpartition(":")[2]: name for name in names}
    probabilities = [name for name in short if IS_PROBABILITY.fullmatch(name)]
    return next(
        (short[name] for name in (*_MAIN_SCORES, *sorted(probabilities), *sorted(short)) if name in short), None
    )
