"""Test the database itself: are its decoy peptides built like its target ones?

The peptides of poor matches, of any rank, are nearly a random draw from the database. So those of the targets and
those of the decoys must agree in their ends, missed cleavages, length and composition, but for the few targets that are
right. A sequence shows such a trait without noise, so a few hundred spectra are enough for the test.

Where they disagree, a model would learn the trait from any feature that follows it, however faintly. All those are
*carriers*, and are left out together.

docs/error-rates.md says how often the constants below give a false or a missed verdict.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Floats, Groups, Ints, bounds_of
from percogrid.engine.confidence.chance import sigmas_among, sigmas_between
from percogrid.engine.confidence.poor_matches import (
    RIGHT_SHARE_IF_UNKNOWN,
    RIGHT_SHARE_MARGIN,
    TOLERATED_IMBALANCE,
    PoorMatches,
    highest_poor_score,
)
from percogrid.engine.hashing import combine
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.compositions import COMPOSITION, ENDS, PeptideCompositions, Trait
from percogrid.engine.rescoring.main_score import MainScore
from percogrid.engine.rescoring.rivals import Rivals
from percogrid.engine.rescoring.sample import Sample, Scaling
from percogrid.engine.rescoring.threshold import accept
from percogrid.engine.summary import UnfairDecoys, UnfairTrait

# A peptide's role in the test, by its best match.
_POOR_DECOY, _POOR_TARGET, _GOOD_TARGET, _BEST_DECOY, _OTHER = range(5)
_POOR_QUANTILE = 0.8  # of the winning decoys; the decoys above it are the best ones
_GOOD_FDR = 0.1
_MIN_GOOD = 10
_MIN_POOR = 15

# What makes a trait unfair.
_MIN_SIGMAS = 3.7
_RUNS_TRIED_AS = 20  # one odd run is that much less likely than an odd database
_MIN_GAP = 0.04  # between the shares of poor targets and poor decoys that have it
_MIN_INFLATION = 0.25  # of the false discoveries, if a model knew the trait; sound real searches reach 0.17
_FILTERED = 0.3  # with fewer poor decoys for each poor target, the search was filtered
_SURE_SIGMAS = 5  # a surplus of poor targets that is beyond doubt
_MAX_SURPLUS_SIGMAS = 2.5  # the most that such a surplus adds to the evidence against a trait

# What makes a feature a carrier.
_MAX_CARRIED = 0.02  # the inflation that a feature may still bring
_MAX_INFLATION = 4  # a trait counts as no worse than this
_CHANCE_SIGMAS = 2  # a correlation within so many standard errors is no evidence
_MAX_ROWS = 20_000  # for a regression

# What shows that the engine's own score is affected.
_FAVOURED = 1.2  # targets for each that the decoys stand for, if that many are shown
_RULED_OUT = 1.7  # the same, if that many cannot be ruled out
_REWARDED_SIGMAS = 3


@dataclass(frozen=True)
class Unfairness:
    """How the decoys are unfair, where, and which features must go."""

    record: UnfairDecoys
    runs: list[int]  # that have such decoys, unless it shows in all together
    carriers: list[str]


def find_unfair_decoys(
    sample: Sample,
    scaling: Scaling,
    compositions: PeptideCompositions,
    names: Sequence[str],
    main: MainScore,
    decoy_ratio: float,
    tries: int,
) -> Unfairness | None:
    """Test all runs together, and if they pass, each by itself. `tries` is the number of such tests in the job."""
    ranking = _EngineRanking(sample, main.values(sample, scaling), decoy_ratio)
    runs = Groups(compositions.runs)
    groups = np.zeros(len(compositions.runs), np.int64)
    odd_runs = []
    peptides = ranking.peptides(compositions, groups)
    inflations = _inflations(peptides, decoy_ratio, sigmas_among(_MIN_SIGMAS, tries))
    if not inflations.any() and len(runs.starts) > 1:
        groups = runs.of_rows().astype(np.int64)
        peptides = ranking.peptides(compositions, groups)
        min_sigmas = sigmas_among(_MIN_SIGMAS, tries * len(runs.starts) * _RUNS_TRIED_AS)
        inflations = _inflations(peptides, decoy_ratio, min_sigmas)
        odd_runs = compositions.runs[runs.order[runs.starts]][inflations.any(axis=1)].tolist()
    if not inflations.any():
        return None

    # From here on only the groups with an unfair trait count, and each trait by the group in which it is worst.
    is_odd = np.count_nonzero(inflations, axis=1) > 0
    roles = np.where(is_odd[peptides.groups], peptides.roles, _OTHER)
    worst = inflations[np.abs(inflations).argmax(axis=0), np.arange(len(peptides.traits))]
    poor = np.flatnonzero((roles == _POOR_DECOY) | (roles == _POOR_TARGET))[:_MAX_ROWS]
    values = np.array([scaling.finite(at, column[peptides.rows[poor]]) for at, column in enumerate(sample.features)])
    values[main.feature] *= main.sign

    carriers = set[int]()
    shown = dict[str, UnfairTrait]()
    affects_engine = ranking.favours_targets(is_odd[groups])
    for at in np.argsort(-np.abs(worst), kind="stable")[: np.count_nonzero(worst)]:
        trait = peptides.traits[at]
        like_targets = np.sign(worst[at]) * trait.flags[poor]
        of_trait, is_rewarded = _carriers(values, like_targets, abs(worst[at]), main.feature)
        carriers |= of_trait
        if trait.kind not in shown:  # the strongest of its kind
            affects_engine |= is_rewarded or _lifts_decoys(trait.flags, roles)
            shown[trait.kind] = UnfairTrait(
                kind=trait.kind,
                peptides=trait.words,
                targets=round(float(trait.flags[roles == _POOR_TARGET].mean()), 4),
                decoys=round(float(trait.flags[roles == _POOR_DECOY].mean()), 4),
            )
    if set(shown) - {ENDS}:  # what is predicted from other residues differs in ways that no correlation shows
        carriers |= {at for at, name in enumerate(names) if name.startswith(DERIVED_PREFIX) and at != main.feature}
    record = UnfairDecoys(traits=list(shown.values()), affects_engine=affects_engine)
    return Unfairness(record, runs=odd_runs, carriers=[names[at] for at in sorted(carriers)])


@dataclass(frozen=True)
class _Peptides:
    """Each peptide of each group of runs, by its best match."""

    rows: Ints
    groups: Ints
    roles: Ints
    traits: list[Trait]

    def counts_and_shares(self) -> tuple[Floats, Floats]:
        """The peptides as roles × groups × 1, and the share of them with each trait as roles × groups × traits."""
        n_groups = int(self.groups.max()) + 1
        cells = self.roles * n_groups + self.groups
        n_cells = (_OTHER + 1) * n_groups
        order = np.argsort(cells.astype(np.min_scalar_type(n_cells)), kind="stable")  # a radix sort, if they are few
        sizes = np.bincount(cells, minlength=n_cells)
        bounds = bounds_of(sizes)
        before_bounds = [np.flatnonzero(trait.flags.take(order)).searchsorted(bounds) for trait in self.traits]
        having = np.diff(before_bounds).T
        counts = sizes.reshape(-1, n_groups, 1).astype(np.float64)
        return counts, having.reshape(len(counts), n_groups, -1) / np.maximum(counts, 1)


class _EngineRanking:
    """A sample's matches by the search engine's score, which says which are poor and which are good."""

    def __init__(self, sample: Sample, scores: Floats, decoy_ratio: float) -> None:
        self._sample = sample
        self._scores = scores
        self._decoy_ratio = decoy_ratio
        self._is_winner = Rivals(sample.spectra, ties=sample.matches).is_winner(scores)
        targets = scores[self._is_winner & ~sample.is_decoy]
        decoys = sorting.sort(scores[self._is_winner & sample.is_decoy])
        if len(decoys) == 0:
            decoys = np.array([scores.min()])
        self._poor_up_to = highest_poor_score(decoys, _POOR_QUANTILE)
        self._median_decoy = highest_poor_score(decoys)
        n_good, threshold = accept(targets, decoys, _GOOD_FDR * decoy_ratio)
        self._good_above = max(threshold, self._poor_up_to) if n_good >= _MIN_GOOD else np.inf

    def peptides(self, compositions: PeptideCompositions, groups: Ints) -> _Peptides:
        """The distinct peptides of each group. A wrong peptide recurs, and is no more evidence for that."""
        keys = combine(compositions.sequences, self._sample.is_decoy, groups.astype(np.uint64))
        rows = Groups(keys).best(self._scores, self._sample.matches)
        compositions = compositions.take(rows)
        scores = self._scores[rows]
        is_decoy = self._sample.is_decoy[rows]
        is_poor = scores <= self._poor_up_to
        roles = np.select(
            [compositions.lengths == 0, is_poor & is_decoy, is_poor, is_decoy, scores > self._good_above],
            [_OTHER, _POOR_DECOY, _POOR_TARGET, _BEST_DECOY, _GOOD_TARGET],
            default=_OTHER,
        )
        traits = [*compositions.traits(), *_mix_of_residues(compositions, roles)]
        return _Peptides(rows, groups[rows], roles, traits)

    def favours_targets(self, is_in_doubt: Flags) -> bool:
        """Whether wrong targets win more spectra than the decoys stand for, or the decoys are too few to deny it."""
        winners = np.flatnonzero(self._is_winner & is_in_doubt)

        def targets_per_expected(up_to: float, sigmas: float) -> float:
            is_decoy = self._sample.is_decoy[winners[self._scores[winners] <= up_to]]
            poor = PoorMatches(decoys=np.count_nonzero(is_decoy), targets=np.count_nonzero(~is_decoy))
            return float(math.exp(sigmas * poor.noise) / poor.wrong_share(self._decoy_ratio))

        at_least = targets_per_expected(self._median_decoy, sigmas=-1)
        at_most = targets_per_expected(self._poor_up_to, sigmas=2)
        return at_least > _FAVOURED or at_most > _RULED_OUT


def _inflations(peptides: _Peptides, decoy_ratio: float, min_sigmas: float) -> Floats:
    """How much knowing a trait would inflate the false discoveries, as groups × traits; 0 where it is fair.

    That is gap² / (d (1 − d)), where d is the share of the poor decoys with the trait, and the gap to the share of
    the poor targets is what right matches do not explain. It has a minus sign where targets lack the trait.
    """
    counts, shares = peptides.counts_and_shares()
    decoys = shares[_POOR_DECOY]
    targets = shares[_POOR_TARGET]
    is_tested = np.minimum(counts[_POOR_DECOY], counts[_POOR_TARGET]) >= _MIN_POOR
    poor = PoorMatches(decoys=np.maximum(counts[_POOR_DECOY], 1), targets=np.maximum(counts[_POOR_TARGET], 1))
    wrong_share = poor.wrong_share(decoy_ratio)

    # A surplus of targets may be right matches, or the very work of the trait. It is believed where a filter
    # must have made it; and, if beyond doubt, for the ends, in which right matches differ most from wrong ones.
    surplus = np.maximum(1 - wrong_share, 0)
    is_end = np.array([trait.kind == ENDS for trait in peptides.traits])
    is_believed = (wrong_share < _FILTERED) | (is_end & (-np.log(wrong_share) > _SURE_SIGMAS * poor.noise))
    right_share = np.where(is_believed, surplus, np.minimum(surplus, RIGHT_SHARE_MARGIN)) + RIGHT_SHARE_MARGIN
    right_share = np.where(wrong_share > TOLERATED_IMBALANCE, RIGHT_SHARE_IF_UNKNOWN, right_share)

    sign = np.sign(targets - decoys)
    gap_of_good = np.where(counts[_GOOD_TARGET] >= _MIN_GOOD, sign * (shares[_GOOD_TARGET] - decoys), 0)
    gap = np.maximum(np.abs(targets - decoys) - right_share * np.maximum(gap_of_good, 0), 0)
    gap_sigmas = sigmas_between(decoys, decoys + sign * gap, poor.decoys, poor.targets)
    # More targets than right ones can explain are a second witness.
    surplus_sigmas = np.where(is_believed, 0, -np.log(wrong_share * TOLERATED_IMBALANCE) / poor.noise)
    sigmas = np.hypot(gap_sigmas, surplus_sigmas.clip(0, _MAX_SURPLUS_SIGMAS))

    inflation = gap**2 / (decoys * (1 - decoys) + 1 / poor.decoys)
    is_rewarded = gap_of_good >= 0  # a model rewards only what good matches have
    is_unfair = is_tested & is_rewarded & (sigmas > min_sigmas) & (gap > _MIN_GAP) & (inflation > _MIN_INFLATION)
    return np.where(is_unfair, sign * inflation, 0)


def _mix_of_residues(compositions: PeptideCompositions, roles: Ints) -> list[Trait]:
    """A trait of all residues together, since many small differences can add up; or none, for too few peptides.

    Each half of the peptides fits a diagonal linear discriminant, which judges the other half.
    """
    shares = compositions.inner / np.maximum(compositions.lengths.astype(np.float32) - 2, 1)
    is_odd = (compositions.sequences & np.uint64(1)).astype(np.bool_)
    flags = np.zeros(len(roles), np.bool_)
    for in_half in (is_odd, ~is_odd):
        decoys = shares.take(np.flatnonzero(in_half & (roles == _POOR_DECOY))[:_MAX_ROWS], axis=1)
        targets = shares.take(np.flatnonzero(in_half & (roles == _POOR_TARGET))[:_MAX_ROWS], axis=1)
        if min(decoys.shape[1], targets.shape[1]) < _MIN_POOR:
            return []
        target_means = targets.mean(axis=1)
        decoy_means = decoys.mean(axis=1)
        weights = (target_means - decoy_means) / (targets.var(axis=1) + decoys.var(axis=1) + 1e-4)
        midpoint = (target_means + decoy_means) @ weights / 2
        flags |= ~in_half & (weights @ shares > midpoint)
    return [Trait(COMPOSITION, "have the mix of residues that is usual in targets", flags)]


def _lifts_decoys(has_trait: Flags, roles: Ints) -> bool:
    """Whether the best decoys are more like targets than the poor ones. Then the best wrong targets outnumber them."""
    best_decoys = has_trait[roles == _BEST_DECOY]
    decoy_share = float(has_trait[roles == _POOR_DECOY].mean())
    target_share = float(has_trait[roles == _POOR_TARGET].mean())
    if not (len(best_decoys) and 0 < decoy_share < 1):
        return False
    lift = float(best_decoys.mean()) - decoy_share
    variance = decoy_share * (1 - decoy_share)
    inflation = 1 + lift * (target_share - decoy_share) / variance
    return inflation > _FAVOURED and abs(lift) > _REWARDED_SIGMAS * math.sqrt(variance / len(best_decoys))


def _carriers(values: Floats, trait: Floats, inflation: float, main: int) -> tuple[set[int], bool]:
    """The features that follow a trait, alone or together; and whether the engine's score, `main`, rewards it.

    A feature goes if its squared correlation with the trait is too high. The trait is then regressed on the rest, and
    the most telling of them goes, until together they explain hardly more of it than the engine's score does.
    """
    n_features, n_rows = values.shape
    values = _z_scores(values)
    correlations = values @ _z_scores(trait) / n_rows
    covariance = values @ values.T / n_rows + 1e-6 * np.eye(n_features)
    tolerated = max(_MAX_CARRIED / min(inflation, _MAX_INFLATION), _CHANCE_SIGMAS**2 / n_rows)
    kept = [feature for feature in range(n_features) if feature == main or correlations[feature] ** 2 <= tolerated]
    while len(kept) > 1:
        inverse = np.linalg.inv(covariance[np.ix_(kept, kept)])
        weights = inverse @ correlations[kept]
        explained = weights @ correlations[kept] - correlations[main] ** 2 - len(kept) / n_rows
        if explained <= 2 * tolerated:
            break
        losses = np.where(np.array(kept) == main, -1, weights**2 / np.diag(inverse))
        del kept[int(losses.argmax())]
    is_rewarded = correlations[main] > max(math.sqrt(tolerated), _REWARDED_SIGMAS / math.sqrt(n_rows))
    return set(range(n_features)) - set(kept), bool(is_rewarded)


def _z_scores(values: Floats) -> Floats:
    centred = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(centred / np.maximum(centred.std(axis=-1, keepdims=True), 1e-9))
