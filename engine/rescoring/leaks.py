"""Find the features that tell wrong targets from decoys.

Counting decoys gives a true error rate only if wrong targets look like decoys to the model. To test a feature, take
the spectra whose best match is poor by another, trusted score: the *anchor*. Nearly all those targets are wrong, so an
honest feature is spread alike among them and among the decoys, but for the few that are right. How few shows in the
surplus of poor targets. A feature leaks if it sets apart many more than that, and in the way that marks good matches,
since a model then rewards it. The best linear mix of the features is tested too, as two may leak only together.

A leak can be the strongest score of all, and with it for an anchor every honest score seems to leak. So several
anchors are tried. Of those that other features bear out, that one is believed whose poor matches are the most evenly
split and the most alike.

The constants below were chosen with leaks of graded strength, planted in the yeast entrapment search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from percogrid.engine import sorting
from percogrid.engine.arrays import Flags, Floats, Hashes, Ints, distinct, group_starts
from percogrid.engine.confidence.chance import sigmas_among, sigmas_between
from percogrid.engine.confidence.poor_matches import (
    RIGHT_SHARE_IF_UNKNOWN,
    RIGHT_SHARE_MARGIN,
    TOLERATED_IMBALANCE,
    PoorMatches,
    highest_poor_score,
)
from percogrid.engine.hashing import combine
from percogrid.engine.rescoring.rivals import Rivals
from percogrid.engine.rescoring.sample import Sample, Scaling, is_sampled
from percogrid.engine.rescoring.threshold import accept, accept_either_sign
from percogrid.engine.summary import Leak

_MAX_ROWS = 60_000  # a larger sample is thinned to about so many

# What makes an anchor.
_ANCHORS = 6  # the strongest features are tried
_ANCHOR_FDR = 0.05  # at which it accepts its good targets
_MIN_GOOD = 30
_MIN_POOR = 50
_MAX_POOR_SHARE = 0.75  # of the decoys; more tie at the median only in a flag or a count
_MIN_WRONG_SHARE = 0.4  # of the poor targets; with less, the search was filtered by a score
_CONFIRMING_GAP = 0.5  # σ by which another strong feature must set its good targets apart from its poor ones
_EVEN = math.log(1.2)  # anchors with no more imbalance than this count as equally even
_COST_OF_A_LEAK = 0.1  # added to an anchor's imbalance for each feature that it says leaks

# What makes a leak.
_TAILS = np.array([0, 0.003, 0.02, 0.1, 0.3, 0.5])  # shares of the poor decoys, from either end
_MIN_SIGMAS = 4.5
_MIN_INFLATION = 0.1  # of the false discoveries, if a model used the feature; a shift of 0.4 σ gives that
_CARRYING_SHARE = 0.6  # a feature carries a leaking mix if it adds this share of what the chief one adds

# What makes a rare leak: values that no decoy has.
_UNACCEPTED = 0.9  # the quantile of the winning decoys under which a match is far from being accepted
_RARE = 0.03  # the most of the unaccepted targets that have such values
_RARE_RATIO = 0.4  # and the least, as a share of the rate among good targets
_MIN_SIGMAS_OF_A_FLAG = 3.7  # few features are the same in all decoys, so chance has fewer tries there


def find_leaks(
    sample: Sample, scaling: Scaling, names: Sequence[str], decoy_ratio: float, tries: int = 1
) -> list[Leak]:
    """The features to leave out. None is found unless an honest score can stand as the anchor.

    `tries` is the number of such searches in the job, each of which gives chance another try.
    """
    if sample.targets in (0, len(sample.is_decoy)):
        return []
    features = np.flatnonzero(scaling.highs > scaling.lows).tolist()
    guard = _LeakGuard(sample, scaling, decoy_ratio, tries)
    found = list[Leak]()
    carriers = guard.worst_leak(features)
    while carriers:
        found.append({"feature": names[carriers[0]], "together_with": [names[feature] for feature in carriers[1:]]})
        features.remove(carriers[0])
        carriers = guard.worst_leak(features)
    return found


@dataclass(frozen=True)
class _Anchor:
    """A trusted score, and the rows that it calls poor or good, against which other features are tested."""

    feature: int
    # Winners of their spectra, one for each peptide.
    poor_decoys: Ints
    poor_targets: Ints
    good_targets: Ints
    # Far more matches, winners or not, for a trait that is rare.
    unaccepted_decoys: Ints
    is_unaccepted_target: Flags
    imbalance: float  # |log| of the factor by which the poor matches miss the decoy ratio
    right_share: float  # of the poor targets, at most
    is_confirmed: bool  # other features too tell its good targets from its poor ones
    peptides: Hashes  # of all rows
    tries: int

    def leak_size(self, values: Floats) -> float:
        """How much a feature would inflate the false discoveries, or 0 if it is honest as far as can be told.

        Each tail of the feature is a trait that a share d of the poor decoys has, and t of the poor targets. A model
        that rewarded it would add about (t − d)² / (d (1 − d)) to the false discoveries.
        """
        ordered_decoys = sorting.sort(values.take(self.poor_decoys))
        n_decoys = len(ordered_decoys)
        ranks = (_TAILS * (n_decoys - 1)).astype(np.int64)
        edges = ordered_decoys[ranks], ordered_decoys[-1 - ranks]
        decoys = _tail_shares(ordered_decoys, *edges)
        targets = _tail_shares(sorting.sort(values.take(self.poor_targets)), *edges)
        # A trait that some decoys have and hardly a target is worse than its variance among decoys suggests.
        decoy_variances = decoys * (1 - decoys)
        variances = np.minimum(decoy_variances, (decoy_variances + targets * (1 - targets)) / 2)
        inflation = (targets - decoys) ** 2 / (variances + 1 / n_decoys)
        if inflation.max() <= _MIN_INFLATION:  # as for most features
            return self._rare_leak_size(values)

        good = _tail_shares(sorting.sort(values.take(self.good_targets)), *edges)
        explained = self.right_share * (good - decoys)
        wrong_targets = np.maximum(targets - explained, decoys).clip(max=1)
        sigmas = sigmas_between(decoys, wrong_targets, n_decoys, len(self.poor_targets))
        is_leak = (good > decoys) & (sigmas > sigmas_among(_MIN_SIGMAS, self.tries)) & (inflation > _MIN_INFLATION)
        return max(float(inflation[is_leak].max(initial=0)), self._rare_leak_size(values))

    def _rare_leak_size(self, values: Floats) -> float:
        """The same for values that no decoy has, which a model trusts.

        They are honest only if they are much rarer in unaccepted targets than in good ones.
        """
        decoys = values.take(self.unaccepted_decoys)
        lowest = decoys.min()
        highest = decoys.max()
        n_targets = np.count_nonzero(self.is_unaccepted_target)
        min_sigmas = sigmas_among(_MIN_SIGMAS_OF_A_FLAG if lowest == highest else _MIN_SIGMAS, self.tries)
        honest_ratio = max(_RARE_RATIO, self.right_share + 2 * RIGHT_SHARE_MARGIN)
        size = 0.0
        for is_beyond in (values > highest, values < lowest):
            beyond = np.flatnonzero(is_beyond & self.is_unaccepted_target)
            if len(beyond) == 0:
                continue
            good_share = np.count_nonzero(is_beyond.take(self.good_targets)) / len(self.good_targets)
            if not _RARE > len(beyond) / n_targets > honest_ratio * good_share:
                continue
            share = len(distinct(self.peptides[beyond])) / n_targets
            if sigmas_between(np.zeros(1), np.array([share]), len(decoys), int(n_targets))[0] > min_sigmas:
                size = max(size, share**2 * len(decoys), _MIN_INFLATION)
        return size


def _tail_shares(ordered: Floats, low_edges: Floats, high_edges: Floats) -> Floats:
    """The shares of some ascending values in each tail, and outside each."""
    below = ordered.searchsorted(low_edges)
    above = len(ordered) - ordered.searchsorted(high_edges, "right")
    in_tails = np.concatenate([below, above]) / len(ordered)
    return np.concatenate([in_tails, 1 - in_tails])


def _by_label_and_peptide(sample: Sample, rows: Ints) -> Ints:
    """The rows with the targets first, then by peptide, and within a peptide by falling hash.

    One key holds all three, in 1, 43 and 20 bits, since one sort is quicker than three.
    """
    label = sample.is_decoy[rows].astype(np.uint64) << np.uint64(63)
    peptide = combine(sample.fold_keys[rows]) >> np.uint64(21) << np.uint64(20)
    match = ~sample.matches[rows] >> np.uint64(44)
    return rows[sorting.argsort(label | peptide | match)]


class _LeakGuard:
    """The standardised features of a sample, ready to be tested against each other."""

    def __init__(self, sample: Sample, scaling: Scaling, decoy_ratio: float, tries: int) -> None:
        is_kept = is_sampled(sample.spectra, share=min(1, _MAX_ROWS / len(sample.spectra)), seed=0)
        rows = _by_label_and_peptide(sample, np.flatnonzero(is_kept))
        self._values = np.empty((len(sample.features), len(rows)), np.float32)
        for feature, column in enumerate(sample.features):
            self._values[feature] = scaling.standardised(feature, column.take(rows))
        self._is_decoy = sample.is_decoy[rows]
        self._peptides = sample.fold_keys[rows]
        self._rivals = Rivals(sample.spectra[rows], ties=sample.matches[rows])
        self._decoy_ratio = decoy_ratio
        self._tries = tries

        # Features × signs: the targets that each accepts by itself.
        n_targets = int(np.count_nonzero(~self._is_decoy))
        limit = _ANCHOR_FDR * decoy_ratio
        self._accepted = np.array(
            [accept_either_sign(values[:n_targets], values[n_targets:], limit) for values in self._values]
        )

    def worst_leak(self, features: list[int]) -> list[int]:
        """The feature that leaks most, followed by any that it leaks only together with. Empty if none leaks."""
        anchors = self._anchors(features)
        if not anchors:
            return []
        believed = anchors[0]
        leaks = self._leaking(believed, features)
        if leaks:
            tried = [(anchor, self._leaking(anchor, features)) for anchor in anchors]
            doubts = [max(anchor.imbalance, _EVEN) + _COST_OF_A_LEAK * len(found) for anchor, found in tried]
            believed, leaks = tried[int(np.argmin(doubts))]

        # What looks like a real score is left out only on the word of most other real scores.
        real_scores = {anchor.feature for anchor in anchors if anchor.is_confirmed}
        suspects = [feature for feature in leaks if feature not in real_scores or self._is_outvoted(feature, anchors)]
        if suspects:
            return [max(suspects, key=lambda feature: leaks[feature])]
        if len(real_scores) > 2 and self._is_outvoted(believed.feature, anchors):
            return [believed.feature]
        return self._leaking_together(believed, features)

    def _anchors(self, features: list[int]) -> list[_Anchor]:
        """The strongest features that can be anchors: the even ones from the strongest, then from the most even."""
        strongest = sorted(features, key=lambda feature: -self._accepted[feature].max())[:_ANCHORS]
        tried = [self._anchor(feature, witnesses=strongest) for feature in strongest]
        anchors = [anchor for anchor in tried if anchor]
        anchors = [anchor for anchor in anchors if anchor.is_confirmed] or anchors
        return sorted(anchors, key=lambda anchor: (max(anchor.imbalance, _EVEN), -len(anchor.good_targets)))

    def _anchor(self, feature: int, witnesses: list[int]) -> _Anchor | None:
        """This feature as an anchor, or None if it has too few good or poor matches to be one."""
        high_is_good = self._accepted[feature].argmax() == 0
        scores = self._values[feature] if high_is_good else -self._values[feature]
        is_winner = self._rivals.is_winner(scores)
        is_target = is_winner & ~self._is_decoy
        is_decoy = is_winner & self._is_decoy
        targets = scores[is_target]
        decoys = sorting.sort(scores[is_decoy])
        if min(len(targets), len(decoys)) < _MIN_POOR:
            return None

        n_good, threshold = accept(targets, decoys, _ANCHOR_FDR * self._decoy_ratio, extra=1)
        is_poor = scores <= highest_poor_score(decoys)
        poor_targets: Ints = np.flatnonzero(is_poor & is_target)
        poor_decoys = np.flatnonzero(is_poor & is_decoy)
        if n_good < _MIN_GOOD or len(poor_targets) < _MIN_POOR or len(poor_decoys) > _MAX_POOR_SHARE * len(decoys):
            return None

        poor = PoorMatches(decoys=len(poor_decoys), targets=len(poor_targets))
        wrong_share = float(poor.wrong_share(self._decoy_ratio))
        if wrong_share < _MIN_WRONG_SHARE:
            return None
        right_share = max(1 - wrong_share, 0) + 2 * float(poor.noise) + RIGHT_SHARE_MARGIN
        if wrong_share > TOLERATED_IMBALANCE:
            right_share = max(right_share, RIGHT_SHARE_IF_UNKNOWN)

        poor_targets = self._one_per_peptide(poor_targets)
        good_targets = self._one_per_peptide(np.flatnonzero(is_target & (scores > threshold)))
        others = (self._values[witness] for witness in witnesses if witness != feature)
        gaps = (abs(values.take(good_targets).mean() - values.take(poor_targets).mean()) for values in others)
        min_gap = _CONFIRMING_GAP + 3 / math.sqrt(len(good_targets))
        is_unaccepted = scores <= highest_poor_score(decoys, _UNACCEPTED)
        return _Anchor(
            feature=feature,
            poor_decoys=self._one_per_peptide(poor_decoys),
            poor_targets=poor_targets,
            good_targets=good_targets,
            unaccepted_decoys=np.flatnonzero(is_unaccepted & self._is_decoy),
            is_unaccepted_target=is_unaccepted & ~self._is_decoy,
            imbalance=abs(math.log(wrong_share)),
            right_share=right_share,
            is_confirmed=any(gap > min_gap for gap in gaps),
            peptides=self._peptides,
            tries=self._tries,
        )

    def _one_per_peptide(self, rows: Ints) -> Ints:
        """One of these ascending rows for each peptide. A wrong match that recurs is no more evidence."""
        return rows.take(group_starts(self._peptides.take(rows)))

    def _leaking(self, anchor: _Anchor, features: list[int]) -> dict[int, float]:
        """The features that leak according to this anchor, with the size of each leak."""
        sizes = {feature: anchor.leak_size(self._values[feature]) for feature in features if feature != anchor.feature}
        return {feature: size for feature, size in sizes.items() if size}

    def _is_outvoted(self, feature: int, anchors: list[_Anchor]) -> bool:
        """Whether the feature leaks according to most of the other anchors."""
        votes = [bool(anchor.leak_size(self._values[feature])) for anchor in anchors if anchor.feature != feature]
        return 2 * sum(votes) > len(votes)

    def _leaking_together(self, anchor: _Anchor, features: list[int]) -> list[int]:
        """The features that carry a leaking mix, the one to leave out first. Each half of the rows fits the other's."""
        values = self._values[features]
        is_odd = (combine(self._peptides) & np.uint64(1)).astype(np.bool_)
        mixes = []
        for in_half in (is_odd, ~is_odd):
            targets = anchor.poor_targets.compress(in_half[anchor.poor_targets])
            decoys = anchor.poor_decoys.compress(in_half[anchor.poor_decoys])
            if min(len(targets), len(decoys)) < max(_MIN_POOR, len(features)):
                return []
            weights = _discriminant(values, targets, decoys).weights
            mixes.append(weights.astype(np.float32) @ values)
        from_odd, from_even = mixes
        if not anchor.leak_size(np.where(is_odd, from_even, from_odd)):
            return []

        mix = _discriminant(values, anchor.poor_targets, anchor.poor_decoys)
        carriers = np.flatnonzero(mix.losses >= _CARRYING_SHARE * mix.losses.max()).tolist()
        # Of two that cancel each other, the made-up one differs more by itself, or else is higher in targets.
        noise = 3 * PoorMatches(decoys=len(anchor.poor_decoys), targets=len(anchor.poor_targets)).noise
        carriers.sort(key=lambda at: (-max(abs(float(mix.gaps[at])), noise), mix.weights[at] < 0))
        return [features[at] for at in carriers]


class _Discriminant(NamedTuple):
    """The linear mix that best tells two sets of rows apart. Each array has a value per feature."""

    weights: Floats
    losses: Floats  # how much of the separation is lost without the feature
    gaps: Floats  # between its means in the two sets, in σ


def _discriminant(values: Floats, targets: Ints, decoys: Ints) -> _Discriminant:
    """Fisher's linear discriminant, w = S⁻¹ (mean of the targets − mean of the decoys); S is the pooled covariance."""
    classes = [values.take(rows, axis=1).astype(np.float64) for rows in (targets, decoys)]
    gaps = classes[0].mean(axis=1) - classes[1].mean(axis=1)
    centred = np.hstack([rows - rows.mean(axis=1, keepdims=True) for rows in classes])
    covariance = centred @ centred.T / centred.shape[1] + 1e-7 * np.eye(len(values))
    inverse = np.linalg.inv(covariance)
    weights = inverse @ gaps
    return _Discriminant(weights, losses=weights**2 / np.diag(inverse), gaps=gaps / np.sqrt(np.diag(covariance)))
