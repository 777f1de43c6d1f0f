"""Find the features that tell wrong targets from decoys.

Counting decoys gives a true error rate only if wrong targets look like decoys to the model. To test a feature, take
the spectra whose best match is poor by another, trusted score: the *anchor*. Nearly all those targets are wrong, so an
honest feature is spread alike among them and among the decoys, but for the few that are right. How few shows in the
surplus of poor targets. A feature leaks if it sets apart many more than that, and in the way that marks good matches,
since a model then rewards it. The best linear mix of the features is tested too, as two may leak only together.

A leak can be the strongest score of all, and with it for an anchor every honest score seems to leak. So several
anchors are tried. Of those that other features bear out, that one is believed whose poor matches are the most evenly
split and the most alike.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, group_starts
from percogrid.engine.confidence.chance import sigmas_among, sigmas_between
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.hashing import combine
from percogrid.engine.rescoring.sample import Sample, Scaling, is_sampled
from percogrid.engine.rescoring.threshold import accept, accept_either_sign
from percogrid.engine.summary import Leak

_MAX_ROWS = 60_000
_ANCHORS = 6
_ANCHOR_FDR = 0.05
_MIN_GOOD = 30
_MIN_POOR = 50
_TAILS = np.array([0, 0.003, 0.02, 0.1, 0.3, 0.5])  # shares of the poor decoys, from either end
_MIN_SIGMAS = 4.5
_MIN_SIGMAS_OF_A_FLAG = 3.7
_MIN_INFLATION = 0.1  # of the false discoveries, if a model used the feature; a shift of 0.4 σ gives that
_EVEN = math.log(1.2)
_UNEVEN = math.log(1.4)
_MARGIN = 0.1  # on the share of poor targets that may be right
_MIN_WRONG_SHARE = 0.4
_RARE = 0.03
_RARE_RATIO = 0.4  # of the unaccepted targets; and of the rate among good ones
_UNACCEPTED = 0.9  # the quantile of the winning decoys under which a match is far from being accepted
_MAX_POOR_SHARE = 0.75  # of the decoys; more tie at the median only in a flag or a count
_CONFIRMING_GAP = 0.5  # σ
_COST_OF_A_LEAK = 0.1  # beside the logarithm of an anchor's imbalance


@dataclass(frozen=True)
class _Split:
    """The winners by one anchor: its poor decoys and targets, and its good targets."""

    anchor: int
    decoys: Ints
    targets: Ints
    good: Ints
    imbalance: float
    right_share: float  # of the poor targets, at most
    unaccepted: tuple[Ints, Ints]  # far more decoys and targets, winners or not, for a trait that is rare
    peptides: Hashes  # of all rows
    is_confirmed: bool  # other features too tell its good targets from its poor ones
    tries: int  # the number of such searches in the job

    def leak_size(self, values: Floats) -> float:
        """How much a feature would inflate the false discoveries, or 0 if it is honest as far as can be told."""
        groups = [np.sort(values.take(rows)) for rows in (self.decoys, self.targets, self.good)]
        at = (_TAILS * (len(groups[0]) - 1)).astype(np.int64)
        lows = groups[0][at]
        highs = groups[0][-1 - at]
        decoys, targets, good = (
            np.concatenate([own.searchsorted(lows), len(own) - own.searchsorted(highs, "right")]) / len(own)
            for own in groups
        )
        # Each tail is tested as the mark of a good match, and so is all the rest.
        decoys, targets, good = (np.concatenate([shares, 1 - shares]) for shares in (decoys, targets, good))
        explained = self.right_share * (good - decoys)
        counts = len(self.decoys), len(self.targets)
        sigmas = sigmas_between(decoys, np.maximum(targets - explained, decoys).clip(max=1), *counts)
        # A trait that some decoys have and hardly a target is worse than its variance among decoys suggests.
        variances = np.minimum(decoys * (1 - decoys), (decoys * (1 - decoys) + targets * (1 - targets)) / 2)
        inflation = (targets - decoys) ** 2 / (variances + 1 / counts[0])
        is_leak = (good > decoys) & (sigmas > sigmas_among(_MIN_SIGMAS, self.tries)) & (inflation > _MIN_INFLATION)
        return max(float(inflation[is_leak].max(initial=0)), self._rare_leak_size(values))

    def _rare_leak_size(self, values: Floats) -> float:
        """A model trusts values that no decoy has. They must be much rarer in unaccepted targets than in good ones."""
        decoys, targets = map(values.take, self.unaccepted)
        # Few features are the same in all decoys, so chance has fewer tries there.
        size = 0.0
        is_flag = decoys.min() == decoys.max()
        min_sigmas = sigmas_among(_MIN_SIGMAS_OF_A_FLAG if is_flag else _MIN_SIGMAS, self.tries)
        for sign in (1, -1):
            edge = (sign * decoys).max()
            is_beyond = sign * targets > edge
            if not is_beyond.any():
                continue
            good = np.mean(sign * values.take(self.good) > edge)
            if _RARE > is_beyond.mean() > max(_RARE_RATIO, self.right_share + 2 * _MARGIN) * good:
                share = np.array([len(np.unique(self.peptides[self.unaccepted[1][is_beyond]])) / len(targets)])
                is_significant = sigmas_between(np.zeros(1), share, len(decoys), len(targets))[0] > min_sigmas
                size = max(size, is_significant * max(share[0] ** 2 * len(decoys), _MIN_INFLATION))
        return float(size)


class _Search:
    def __init__(self, sample: Sample, scaling: Scaling, decoy_ratio: float, tries: int) -> None:
        rows = np.flatnonzero(is_sampled(sample.spectra, min(1, _MAX_ROWS / len(sample.spectra)), 0))
        self.values = np.empty((len(sample.features), len(rows)), np.float32)
        for at, column in enumerate(sample.features):
            self.values[at] = scaling.standardised(at, column[rows])
        self._is_decoy = sample.is_decoy[rows]
        self._ties = sample.matches[rows]
        self._peptides = sample.fold_keys[rows]
        self._competition = Competition(sample.spectra[rows], ties=self._ties)
        self._ratio = decoy_ratio
        self._tries = tries
        by_tie = np.argsort(~self._ties)
        self._by_peptide = by_tie[
            np.argsort(Groups(self._peptides).of_rows()[by_tie] * len(rows) + np.arange(len(rows)))
        ]
        split = int(np.count_nonzero(~self._is_decoy))
        limit = _ANCHOR_FDR * decoy_ratio
        self._accepted = np.array([accept_either_sign(own[:split], own[split:], limit) for own in self.values])

    def splits(self, among: list[int]) -> list[_Split]:
        """By the strongest features: first the evenly split ones from the strongest, and then from the most even."""
        strongest = sorted(among, key=lambda at: -self._accepted[at].max())[:_ANCHORS]
        splits = [split for anchor in strongest if (split := self._split(anchor, strongest))]
        splits = [split for split in splits if split.is_confirmed] or splits
        return sorted(splits, key=lambda split: (max(split.imbalance, _EVEN), -len(split.good)))

    def _split(self, anchor: int, witnesses: list[int]) -> _Split | None:
        scores = self.values[anchor] * (1, -1)[int(self._accepted[anchor].argmax())]
        won = self._competition.winners(scores)
        targets = won[~self._is_decoy[won]]
        decoys = won[self._is_decoy[won]]
        if min(len(targets), len(decoys)) < _MIN_POOR:
            return None
        count, threshold = accept(scores[targets], scores[decoys], _ANCHOR_FDR * self._ratio, extra=1)
        good = targets[scores[targets] > threshold]
        median = np.median(scores[decoys])
        is_unaccepted = scores <= np.quantile(scores[decoys], _UNACCEPTED)
        all_decoys = len(decoys)
        targets = targets[scores[targets] <= median]
        decoys = decoys[scores[decoys] <= median]
        if count < _MIN_GOOD or len(targets) < _MIN_POOR or len(decoys) > _MAX_POOR_SHARE * all_decoys:
            return None
        wrong_share = len(decoys) / self._ratio / len(targets)
        if wrong_share < _MIN_WRONG_SHARE:  # the search was filtered by a score, so even these targets are right
            return None
        right_share = max(1 - wrong_share, 0) + 2 * math.sqrt(1 / len(targets) + 1 / len(decoys)) + _MARGIN
        # With too many decoys, their number says nothing of how many targets are right.
        right_share = max(right_share, 0.5) if math.log(wrong_share) > _UNEVEN else right_share
        decoys, targets, good = (self._distinct(rows) for rows in (decoys, targets, good))
        wide = np.flatnonzero(is_unaccepted & self._is_decoy), np.flatnonzero(is_unaccepted & ~self._is_decoy)
        others = self.values[[at for at in witnesses if at != anchor]]
        gap = float(np.abs(others.take(good, 1).mean(axis=1) - others.take(targets, 1).mean(axis=1)).max(initial=0))
        is_confirmed = gap > _CONFIRMING_GAP + 3 / math.sqrt(len(good))
        imbalance = abs(math.log(wrong_share))
        return _Split(
            anchor, decoys, targets, good, imbalance, right_share, wide, self._peptides, is_confirmed, self._tries
        )

    def _distinct(self, rows: Ints) -> Ints:
        """A wrong match recurs from run to run, and is no more evidence for that."""
        is_among = np.zeros(len(self._ties), np.bool_)
        is_among[rows] = True
        rows = self._by_peptide[is_among[self._by_peptide]]
        return rows[group_starts(self._peptides[rows])]

    def leaking(self, split: _Split, among: list[int]) -> dict[int, float]:
        sizes = {at: split.leak_size(self.values[at]) for at in among if at != split.anchor}
        return {at: size for at, size in sizes.items() if size}

    def is_outvoted(self, anchor: int, splits: list[_Split]) -> bool:
        votes = [bool(split.leak_size(self.values[anchor])) for split in splits if split.anchor != anchor]
        return 2 * sum(votes) > len(votes)

    def leaking_together(self, split: _Split, among: list[int]) -> list[int]:
        """The features that carry a leaking mix, the one to leave out first. Each half of the rows fits the other's."""
        values = self.values[among]
        is_odd = (combine(self._peptides) & np.uint64(1)).astype(np.bool_)
        mixed = np.zeros(values.shape[1])
        for half in (is_odd, ~is_odd):
            own = [rows[half[rows]] for rows in (split.targets, split.decoys)]
            if min(map(len, own)) < max(_MIN_POOR, len(among)):
                return []
            mixed[~half] = (_discriminant(values, *own)[0].astype(np.float32) @ values)[~half]
        if not split.leak_size(mixed):
            return []
        weights, losses, gaps = _discriminant(values, split.targets, split.decoys)
        carriers = np.flatnonzero(losses >= 0.6 * losses.max()).tolist()
        # Of two that cancel each other, the made-up one differs more by itself, or else is higher in targets.
        noise = 3 * math.sqrt(1 / len(split.targets) + 1 / len(split.decoys))
        carriers.sort(key=lambda at: (-max(abs(float(gaps[at])), noise), weights[at] < 0))
        return [among[at] for at in carriers]


def _discriminant(values: Floats, targets: Ints, decoys: Ints) -> tuple[Floats, Floats, Floats]:
    """Fisher's weights, how much of the separation is lost without each feature, and each one's own gap in σ."""
    groups = [values[:, rows].astype(np.float64) for rows in (targets, decoys)]
    gaps = groups[0].mean(axis=1) - groups[1].mean(axis=1)
    centred = np.hstack([group - group.mean(axis=1, keepdims=True) for group in groups])
    covariance = centred @ centred.T / centred.shape[1] + 1e-7 * np.eye(len(values))
    inverse = np.linalg.inv(covariance)
    weights = inverse @ gaps
    return weights, weights**2 / np.diag(inverse), gaps / np.sqrt(np.diag(covariance))


def find_leaks(
    sample: Sample, scaling: Scaling, names: Sequence[str], decoy_ratio: float, tries: int = 1
) -> list[Leak]:
    """The features to leave out. None is found unless an honest score can stand as the anchor."""
    among = np.flatnonzero(scaling.highs > scaling.lows).tolist()
    found = list[Leak]()
    if sample.targets in (0, len(sample.is_decoy)):
        return []
    search = _Search(sample, scaling, decoy_ratio, tries)
    while splits := search.splits(among):
        best = splits[0]
        leaks = search.leaking(best, among)
        if leaks:
            tried = [(split, search.leaking(split, among)) for split in splits]
            best, leaks = min(tried, key=lambda pair: max(pair[0].imbalance, _EVEN) + _COST_OF_A_LEAK * len(pair[1]))
        # What looks like a real score is left out only on the word of most other real scores.
        scores = {split.anchor for split in splits if split.is_confirmed}
        leaks = {at: size for at, size in leaks.items() if at not in scores or search.is_outvoted(at, splits)}
        if not leaks and len(scores) > 2 and search.is_outvoted(best.anchor, splits):
            leaks = {best.anchor: 1}
        carriers = [max(leaks, key=leaks.__getitem__)] if leaks else search.leaking_together(best, among)
        if not carriers:
            break
        found.append({"feature": names[carriers[0]], "together_with": [names[at] for at in carriers[1:]]})
        among.remove(carriers[0])
    return found
