"""What to do with a search engine's score, going by its name."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from percogrid.engine.arrays import Floats

# The labels, or what an earlier tool computed from them: a model would read the answer off these.
_GIVES_LABEL_AWAY = re.compile(
    r".*(qval(ue)?|fdr(score)?|posteriorerror.*|discriminantscore|svmscore|prophet.*|decoy|confidence)"
    r"|(spectrum|psm|peptide|protein(group)?)q|(.*:|psm|psmlevel|peptide)?pep|(is)?target|label"
    r"|(percolator|mokapot|scaffold).*|(.*:|peptide|psm|psmlevel)?probability"
)
_IS_PROBABILITY = re.compile(r"(?!ln|log|neglog).*(expect|expectationvalue|evalue|pvalue|pval|xpv)")
_IS_AMOUNT = re.compile(r"(?!ln|log).*(rank|ioncurrent|candidates|matches/spectrum|ms[12]intensity|ioncurrentratio)")
_MAIN_SCORES = ("xcorr", "xcorrscore", "hyperscore", "rawscore", "ionscore", "ionsscore", "score", "mvh")


def _plain(name: str) -> str:
    return re.sub(r"[\s_.#\-]", "", name.casefold())


def gives_label_away(name: str) -> bool:
    return bool(_GIVES_LABEL_AWAY.fullmatch(_plain(name)))


def feature_name(score: str) -> str:
    name = re.sub(r"\s+", "_", score.strip())
    return f"ln_{name}" if _IS_PROBABILITY.fullmatch(_plain(score)) or _IS_AMOUNT.fullmatch(_plain(score)) else name


def feature_values(score: str, values: Floats) -> Floats:
    """Scores that span orders of magnitude suit a linear model only as logarithms."""
    if _IS_PROBABILITY.fullmatch(_plain(score)):
        return np.asarray(np.log(np.maximum(values, 1e-300)))
    return np.asarray(np.log(np.maximum(values, 0) + 1e-4)) if _IS_AMOUNT.fullmatch(_plain(score)) else values


def main_score(names: Iterable[str]) -> str | None:
    """The score whose gaps between ranks say most."""
    short = {_plain(name).rpartition(":")[2]: name for name in names}
    probabilities = [name for name in short if _IS_PROBABILITY.fullmatch(name)]
    return next(
        (short[name] for name in (*_MAIN_SCORES, *sorted(probabilities), *sorted(short)) if name in short), None
    )
