"""What to do with a search engine's score, going by its name."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.naming.columns import plain_name

_IS_PROBABILITY = re.compile(r"(?!ln|log|neglog).*(expect|expectationvalue|evalue|pvalue|pval|xpv)")
_IS_AMOUNT = re.compile(r"(?!ln|log).*(rank|ioncurrent|candidates|matches/spectrum|ms[12]intensity|ioncurrentratio)")
_MAIN_SCORES = ("xcorr", "xcorrscore", "hyperscore", "rawscore", "ionscore", "ionsscore", "score", "mvh")


def feature_name(score: str) -> str:
    """The score's name without spaces, and with `ln_` if its logarithm is taken."""
    name = re.sub(r"\s+", "_", score.strip())
    return (
        f"ln_{name}"
        if _IS_PROBABILITY.fullmatch(plain_name(score)) or _IS_AMOUNT.fullmatch(plain_name(score))
        else name
    )


def feature_values(score: str, values: Floats) -> Floats:
    """Scores that span orders of magnitude suit a linear model only as logarithms."""
    if _IS_PROBABILITY.fullmatch(plain_name(score)):
        return np.asarray(np.log(np.maximum(values, 1e-300)))
    return np.asarray(np.log(np.maximum(values, 0) + 1e-4)) if _IS_AMOUNT.fullmatch(plain_name(score)) else values


def main_score(names: Iterable[str]) -> str | None:
    """The score whose gaps between ranks say most."""
    short = {plain_name(name).rpartition(":")[2]: name for name in names}
    probabilities = [name for name in short if _IS_PROBABILITY.fullmatch(name)]
    return next(
        (short[name] for name in (*_MAIN_SCORES, *sorted(probabilities), *sorted(short)) if name in short), None
    )
