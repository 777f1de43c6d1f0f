"""Test the database itself: are its decoy peptides built like its target ones?

The peptides of poor matches, of any rank, are nearly a random draw from the database. So those of the targets and
those of the decoys must agree in their ends, missed cleavages, length and composition, but for the few targets that are
right. A sequence shows such a trait without noise, so a few hundred spectra are enough for the test.

Where they disagree, a model would learn the trait from any feature that follows it, however faintly. All those are
*carriers*, and are left out together.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Groups, Ints
from percogrid.engine.confidence.chance import sigmas_among, sigmas_between
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.hashing import combine
from percogrid.engine.rescoring.builds import COMPOSITION, ENDS, Builds, Trait
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.main_score import MainScore
from percogrid.engine.rescoring.sample import Sample, Scaling
from percogrid.engine.rescoring.threshold import accept
from percogrid.engine.summary import UnfairDecoys, UnfairTrait

_POOR = 0.8  # the quantile of the winning decoys up to which a match is poor
_GOOD_FDR = 0.1
_MIN_GOOD = 10
_MIN_POOR = 15
_MIN_SIGMAS = 3.7
_RUNS_TRIED_AS = 20  # one odd run is that much less likely than an odd database
_MIN_GAP = 0.04  # between two shares
_MIN_INFLATION = 0.25  # of the false discoveries, if a model knew the trait; sound real searches reach 0.17
_MARGIN = 0.1  # on the share of poor targets that may be right
_UNEVEN = 1.4
_FILTERED = 0.3  # poor decoys for each poor target
_SURE_SIGMAS = 5
_MOST_SECOND_SIGMAS = 2.5
_CARRIED = 0.02
_MOST_INFLATION = 4
_CHANCE_SIGMAS = 2  # the inflation that a feature may still bring
_FAVOURED = 1.2
_RULED_OUT = 1.7  # poor targets for each that the decoys stand for
_REWARDED_SIGMAS = 3
_MOST_ROWS = 20_000  # for a regression
_DECOY, _TARGET, _GOOD, _BEST_DECOY, _OTHER = range(5)


@dataclass(frozen=True)
class Unfairness:
    record: UnfairDecoys
    runs: list[int]  # that have such decoys, unless it shows in all together
    carriers: list[str]


@dataclass(frozen=True)
class _Peptides:
    """Each peptide of each group of runs, by its best match."""

    rows: Ints
    groups: Ints
    roles: Ints
    traits: list[Trait]

    def shares(self) -> tuple[Floats, Floats]:
        """Peptides by role and group, and the share of them with each trait."""
        count = int(self.groups.max()) + 1
        cells = self.roles * count + self.groups
        size = (_OTHER + 1) * count
        sizes = np.bincount(cells, minlength=size).reshape(-1, count, 1).astype(np.float64)
        having = np.stack([np.bincount(cells[trait.flags], minlength=size) for trait in self.traits], axis=-1)
        return sizes, having.reshape(len(sizes), count, -1) / np.maximum(sizes, 1)


class _Test:
    def __init__(self, sample: Sample, builds: Builds, scores: Floats, decoy_ratio: float) -> None:
        self._sample = sample
        self._builds = builds
        self._scores = scores
        self._ratio = decoy_ratio
        self._won = Competition(sample.spectra, ties=sample.matches).winners(scores)
        targets, decoys = (scores[self._won[sample.is_decoy[self._won] == label]] for label in (False, True))
        decoys = decoys if len(decoys) else np.array([scores.min()])
        self._poor_up_to = float(np.quantile(decoys, _POOR))
        self._median = float(np.median(decoys))
        count, threshold = accept(targets, decoys, _GOOD_FDR * decoy_ratio)
        self._good_above = max(threshold, self._poor_up_to) if count >= _MIN_GOOD else np.inf

    def peptides(self, groups: Ints) -> _Peptides:
        """A wrong peptide recurs, and is no more evidence for that."""
        keys = combine(self._builds.sequences, self._sample.is_decoy, groups.astype(np.uint64))
        rows = Groups(keys).best(self._scores, self._sample.matches)
        own = self._builds.take(rows)
        scores = self._scores[rows]
        is_decoy = self._sample.is_decoy[rows]
        is_poor = scores <= self._poor_up_to
        roles = np.select(
            [own.lengths == 0, is_poor & is_decoy, is_poor, is_decoy, scores > self._good_above],
            [_OTHER, _DECOY, _TARGET, _BEST_DECOY, _GOOD],
            _OTHER,
        )
        return _Peptides(rows, groups[rows], roles, [*own.traits(), *_by_all_residues(own, roles)])

    def inflations(self, peptides: _Peptides, min_sigmas: float) -> Floats:
        """Groups × traits: how much knowing the trait would inflate the false discoveries, or 0 if it is fair.

        It is negative where targets lack the trait.
        """
        (decoy_count, target_count, good_count, *_), (decoys, targets, good, *_) = peptides.shares()
        is_tested = np.minimum(decoy_count, target_count) >= _MIN_POOR
        decoy_count = np.maximum(decoy_count, 1)
        target_count = np.maximum(target_count, 1)
        wrong_share = decoy_count / self._ratio / target_count
        # A surplus of targets may be right matches, or the very work of the trait. It is believed where a filter
        # must have made it; and, if beyond doubt, for the ends, in which right matches differ most from wrong ones.
        surplus = np.maximum(1 - wrong_share, 0)
        noise = np.sqrt(1 / decoy_count + 1 / target_count)
        is_end = np.array([trait.kind == ENDS for trait in peptides.traits])
        is_believed = (wrong_share < _FILTERED) | (is_end & (-np.log(wrong_share) > _SURE_SIGMAS * noise))
        right_share = np.where(is_believed, surplus, np.minimum(surplus, _MARGIN)) + _MARGIN
        # With too many decoys, their number says nothing of how many targets are right.
        right_share = np.where(wrong_share > _UNEVEN, 0.5, right_share)
        sign = np.sign(targets - decoys)
        has_good = good_count >= _MIN_GOOD
        of_good = np.where(has_good, sign * (good - decoys), 0)
        gap = np.maximum(np.abs(targets - decoys) - right_share * np.maximum(of_good, 0), 0)
        sigmas = sigmas_between(decoys, decoys + sign * gap, decoy_count, target_count)
        # More targets than right ones can explain are a second witness.
        second = np.where(is_believed, 0, -np.log(wrong_share * _UNEVEN) / noise).clip(0, _MOST_SECOND_SIGMAS)
        sigmas = np.hypot(sigmas, second)
        inflation = gap**2 / (decoys * (1 - decoys) + 1 / decoy_count)
        # A model rewards only what good matches have.
        is_unfair = is_tested & (of_good >= 0) & (sigmas > min_sigmas) & (gap > _MIN_GAP) & (inflation > _MIN_INFLATION)
        return np.asarray(sign * inflation * is_unfair)

    def favours_targets(self, is_in_doubt: Flags) -> bool:
        """Whether wrong targets win more spectra than the decoys stand for, or the decoys are too few to deny it."""
        won = self._won[is_in_doubt[self._won]]

        def excess(up_to: float, sigmas: float) -> float:
            is_decoy = self._sample.is_decoy[won[self._scores[won] <= up_to]]
            targets, decoys = (max(int(count), 1) for count in np.bincount(is_decoy, minlength=2))
            return targets * self._ratio / decoys * math.exp(sigmas * math.sqrt(1 / decoys + 1 / targets))

        return excess(self._median, -1) > _FAVOURED or excess(self._poor_up_to, 2) > _RULED_OUT


def _by_all_residues(builds: Builds, roles: Ints) -> list[Trait]:
    """Many small differences can add up. Each half of the peptides weighs the residues for the other half."""
    shares = builds.inner.T / np.maximum(builds.lengths[:, None].astype(np.float32) - 2, 1)
    is_odd = (builds.sequences & np.uint64(1)).astype(np.bool_)
    flags = np.zeros(len(roles), np.bool_)
    for half in (is_odd, ~is_odd):
        decoys, targets = (shares[np.flatnonzero(half & (roles == role))[:_MOST_ROWS]] for role in (_DECOY, _TARGET))
        if min(len(decoys), len(targets)) < _MIN_POOR:
            return []
        means = targets.mean(axis=0), decoys.mean(axis=0)
        weights = (means[0] - means[1]) / (targets.var(axis=0) + decoys.var(axis=0) + 1e-4)
        flags[~half] = (shares @ weights > (means[0] + means[1]) @ weights / 2)[~half]
    return [Trait(COMPOSITION, "have the mix of residues that is usual in targets", flags)]


def _lifts_decoys(flags: Flags, roles: Ints) -> bool:
    """Whether the best decoys are more like targets than the poor ones. Then the best wrong targets outnumber them."""
    best = flags[roles == _BEST_DECOY]
    poor, targets = (float(flags[roles == role].mean()) for role in (_DECOY, _TARGET))
    if not (len(best) and 0 < poor < 1):
        return False
    lift = float(best.mean()) - poor
    inflation = 1 + lift * (targets - poor) / (poor * (1 - poor))
    return inflation > _FAVOURED and abs(lift) > _REWARDED_SIGMAS * math.sqrt(poor * (1 - poor) / len(best))


def _carriers(values: Floats, trait: Floats, inflation: float, main: int) -> tuple[set[int], bool]:
    """The features that follow a trait, alone or together; and whether the engine's own score rewards it."""
    rows = values.shape[1]
    values, trait = (own - own.mean(axis=-1, keepdims=True) for own in (values, trait))
    values, trait = (own / np.maximum(own.std(axis=-1, keepdims=True), 1e-9) for own in (values, trait))
    alone = values @ trait / rows
    covariance = values @ values.T / rows + 1e-6 * np.eye(len(values))
    least = max(_CARRIED / min(inflation, _MOST_INFLATION), _CHANCE_SIGMAS**2 / rows)
    kept = [at for at in range(len(values)) if at == main or alone[at] ** 2 <= least]
    while len(kept) > 1:
        inverse = np.linalg.inv(covariance[np.ix_(kept, kept)])
        weights = inverse @ alone[kept]
        if weights @ alone[kept] - alone[main] ** 2 - len(kept) / rows <= 2 * least:
            break
        losses = np.where(np.array(kept) == main, -1, weights**2 / np.diag(inverse))
        del kept[int(losses.argmax())]
    is_rewarded = alone[main] > max(math.sqrt(least), _REWARDED_SIGMAS / math.sqrt(rows))
    return set(range(len(values))) - set(kept), bool(is_rewarded)


def find_unfair_decoys(
    sample: Sample,
    scaling: Scaling,
    builds: Builds,
    names: Sequence[str],
    main: MainScore,
    decoy_ratio: float,
    tries: int,
) -> Unfairness | None:
    """Of all runs together, or else of single ones. `tries` is the number of such tests in the job."""
    test = _Test(sample, builds, main.values(sample, scaling), decoy_ratio)
    runs = Groups(builds.runs)
    groups = np.zeros(len(builds.runs), np.int64)
    odd_runs = builds.runs[:0]
    peptides = test.peptides(groups)
    inflations = test.inflations(peptides, sigmas_among(_MIN_SIGMAS, tries))
    if not inflations.any() and len(runs.starts) > 1:
        groups = runs.of_rows().astype(np.int64)
        peptides = test.peptides(groups)
        inflations = test.inflations(peptides, sigmas_among(_MIN_SIGMAS, tries * len(runs.starts) * _RUNS_TRIED_AS))
        odd_runs = builds.runs[runs.order[runs.starts]][inflations.any(axis=1)]
    if not inflations.any():
        return None

    is_odd = np.abs(inflations).sum(axis=1) > 0
    roles = np.where(is_odd[peptides.groups], peptides.roles, _OTHER)
    judged = np.flatnonzero(roles <= _TARGET)[:_MOST_ROWS]
    values = np.array([scaling.finite(at, own[peptides.rows[judged]]) for at, own in enumerate(sample.features)])
    values[main.feature] *= main.sign
    sizes = np.take_along_axis(inflations, np.abs(inflations).argmax(axis=0)[None], 0)[0]
    carriers = set[int]()
    shown = dict[str, UnfairTrait]()
    affects_engine = test.favours_targets(is_odd[groups])
    for at in np.argsort(-np.abs(sizes), kind="stable")[: np.count_nonzero(sizes)]:
        trait = peptides.traits[at]
        flags = peptides.traits[at].flags[judged]
        own, is_rewarded = _carriers(values, np.sign(sizes[at]) * flags, abs(sizes[at]), main.feature)
        carriers |= own
        if trait.kind not in shown:  # the strongest of its kind
            affects_engine |= is_rewarded or _lifts_decoys(trait.flags, roles)
            targets, decoys = (round(float(trait.flags[roles == role].mean()), 4) for role in (_TARGET, _DECOY))
            shown[trait.kind] = UnfairTrait(kind=trait.kind, peptides=trait.words, targets=targets, decoys=decoys)
    if set(shown) - {ENDS}:  # what is predicted from other residues differs in ways that no correlation shows
        carriers |= {at for at, name in enumerate(names) if name.startswith(DERIVED_PREFIX) and at != main.feature}
    record = UnfairDecoys(traits=list(shown.values()), affects_engine=affects_engine)
    return Unfairness(record, odd_runs.tolist(), [names[at] for at in sorted(carriers)])
