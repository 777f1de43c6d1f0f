"""The search engine's own score: the baseline in reports, and what a small search leans on.

Among twenty features, one does best in a small search by luck. So the choice goes by what the file says and by names,
and the labels overrule a name only where they leave no doubt.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.confidence.baselines import engine_scores
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.sample import Sample, Scaling
from percogrid.engine.rescoring.single import ScoreComparison
from percogrid.engine.rescoring.threshold import accept_either_sign

# What engines call their final scores. Those that mean the same in every spectrum come first.
_KNOWN = [
    re.compile(rf"(.*:)?(neg)?(ln|log\d*)?({names})")
    for names in (
        "combined?pvalue",
        "specevalue",
        "expect|evalue|expectationvalue",
        "(exact|resev)?pvalue|tailor(score)?",
        "hyperscore|(refactored)?xcorr(score)?|ions?score|mvh",
        "(raw)?score|primary",
    )
]
_LOW_IS_GOOD = re.compile(r"(?!.*neg).*(expect|[ep]value|expectationvalue)")
_NEGATED = ("lnEValue", "lnSpecEValue")  # by MS-GF+, in its PIN
_FINALISTS = 5
_SIGMAS = 3


@dataclass(frozen=True)
class MainScore:
    """A feature, and whether high values (1) or low ones (-1) are good."""

    feature: int
    sign: int

    def name(self, names: Sequence[str]) -> str:
        return f"{'-' if self.sign < 0 else ''}{names[self.feature]}"

    def weights(self, features: int) -> Floats:
        """As a linear model, with its bias last."""
        return np.where(np.arange(features + 1) == self.feature, float(self.sign), 0.0)

    def values(self, sample: Sample, scaling: Scaling) -> Floats:
        return self.sign * scaling.finite(self.feature, sample.features[self.feature])


def find_main_score(
    sample: Sample, scaling: Scaling, names: Sequence[str], direction: Mapping[str, float], comparison: ScoreComparison
) -> MainScore:
    """A `direction` that weighs one feature alone names it as the main score. Its keys are in lower case."""
    given = [at for at, name in enumerate(names) if not name.startswith(DERIVED_PREFIX)] or list(range(len(names)))
    given = [at for at in given if scaling.highs[at] > scaling.lows[at]] or given
    weighed = {name: weight for name, weight in direction.items() if weight}
    for at in given if len(weighed) == 1 else ():
        weight = weighed.get(names[at].casefold())
        if weight:
            return MainScore(at, 1 if weight > 0 else -1)

    own = engine_scores(names)
    given = [at for at in given if names[at] in own] or given
    known = [at for pattern in _KNOWN for at in given if pattern.fullmatch(plain_name(names[at]))]
    merits = dict(_signed(sample, scaling, at, names[at], comparison) for at in known[:_FINALISTS])
    by_name = list(merits)
    if not any(merit[0] or merit[1] for merit in merits.values()):  # no name is known, or those scores find nothing
        merits |= {own: comparison.merit(own.values(sample, scaling)) for own in _finalists(sample, scaling, given)}
    best = max(merits, key=merits.__getitem__)
    if by_name and not merits[best][0] and not is_clearly_more(merits[best][1], merits[by_name[0]][1]):
        return by_name[0]
    return best


def is_clearly_more(count: int, other: int) -> bool:
    """Whether two counts of discoveries differ by more than luck."""
    return count - other > _SIGMAS * math.sqrt(count + other)


def _signed(
    sample: Sample, scaling: Scaling, feature: int, name: str, comparison: ScoreComparison
) -> tuple[MainScore, tuple[int, ...]]:
    """With the sign that its name implies, unless only the other finds anything; and its merit."""
    implied = MainScore(feature, -1 if _LOW_IS_GOOD.fullmatch(plain_name(name)) and name not in _NEGATED else 1)
    merit = comparison.merit(implied.values(sample, scaling))
    if not any(merit[:2]):
        other = MainScore(feature, -implied.sign)
        other_merit = comparison.merit(other.values(sample, scaling))
        if any(other_merit[:2]):
            return other, other_merit
    return implied, merit


def _finalists(sample: Sample, scaling: Scaling, among: list[int]) -> list[MainScore]:
    """The few best without competition, which costs several times more to evaluate."""
    columns = (scaling.finite(at, sample.features[at]).astype(np.float32) for at in among)
    split = [(values[: sample.targets], values[sample.targets :]) for values in columns]
    finalists: list[int] = []
    for limit in (0.01, 0.05, 0.1, 0.25, 0.5):
        accepted = np.ravel([accept_either_sign(*pair, limit, extra=1) for pair in split])
        finalists += [int(at) for at in np.argsort(-accepted, kind="stable")[:_FINALISTS] if accepted[at]]
        if len(set(finalists)) >= _FINALISTS:
            break
    return [MainScore(among[at // 2], -1 if at % 2 else 1) for at in dict.fromkeys(finalists or [0])]
