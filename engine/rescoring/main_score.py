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
from percogrid.engine.rescoring.single import Merit, ScoreComparison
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
_FINALISTS = 5  # the features that are compared after competition
_SIGMAS = 3  # by which one count of discoveries must exceed another to be clearly more


@dataclass(frozen=True)
class MainScore:
    """A feature, and whether high values (1) or low ones (-1) are good."""

    feature: int
    sign: int

    def name(self, names: Sequence[str]) -> str:
        return f"{'-' if self.sign < 0 else ''}{names[self.feature]}"

    def weights(self, features: int) -> Floats:
        """The weights of the linear model that is this score alone, with the bias last."""
        return np.where(np.arange(features + 1) == self.feature, float(self.sign), 0.0)

    def values(self, sample: Sample, scaling: Scaling) -> Floats:
        return self.sign * scaling.finite(self.feature, sample.features[self.feature])


def find_main_score(
    sample: Sample, scaling: Scaling, names: Sequence[str], direction: Mapping[str, float], comparison: ScoreComparison
) -> MainScore:
    """Choose the engine's score: the one that the file names, or else the best of the well-known ones.

    A `direction` that weighs one feature alone names it as the main score. Its keys are in lower case.
    """
    # Each filter is dropped if it would leave no candidate.
    candidates = list(range(len(names)))
    candidates = [at for at in candidates if not names[at].startswith(DERIVED_PREFIX)] or candidates
    candidates = [at for at in candidates if scaling.highs[at] > scaling.lows[at]] or candidates

    weighed = {name: weight for name, weight in direction.items() if weight}
    if len(weighed) == 1:
        for at in candidates:
            weight = weighed.get(names[at].casefold())
            if weight:
                return MainScore(at, 1 if weight > 0 else -1)

    from_engine = engine_scores(names)
    candidates = [at for at in candidates if names[at] in from_engine] or candidates
    known = [at for pattern in _KNOWN for at in candidates if pattern.fullmatch(plain_name(names[at]))]
    merits = dict(_signed(sample, scaling, at, names[at], comparison) for at in known[:_FINALISTS])
    first_by_name = next(iter(merits), None)
    if not any(merit.finds_anything for merit in merits.values()):  # no name is known, or those scores find nothing
        for finalist in _finalists(sample, scaling, candidates):
            merits[finalist] = comparison.merit(finalist.values(sample, scaling))
    best = max(merits, key=lambda score: merits[score])
    if first_by_name is None or merits[best].strict:
        return best
    return best if is_clearly_more(merits[best].moderate, merits[first_by_name].moderate) else first_by_name


def is_clearly_more(count: int, other: int) -> bool:
    """Whether one count of discoveries exceeds another by more than Poisson noise: a − b > 3 √(a + b)."""
    return count - other > _SIGMAS * math.sqrt(count + other)


def _signed(
    sample: Sample, scaling: Scaling, feature: int, name: str, comparison: ScoreComparison
) -> tuple[MainScore, Merit]:
    """A feature with the sign that its name implies, unless only the other sign finds anything; and its merit."""
    low_is_good = _LOW_IS_GOOD.fullmatch(plain_name(name)) and name not in _NEGATED
    implied = MainScore(feature, -1 if low_is_good else 1)
    merit = comparison.merit(implied.values(sample, scaling))
    if not merit.finds_anything:
        opposite = MainScore(feature, -implied.sign)
        opposite_merit = comparison.merit(opposite.values(sample, scaling))
        if opposite_merit.finds_anything:
            return opposite, opposite_merit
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
