"""A linear SVM with L2 penalty, squared hinge loss and a cost per class.

It finds the weights w that minimise

    ½ |w|² + ½ Σ cᵢ · max(0, 1 − yᵢ w·xᵢ)²

where xᵢ are the features of row i, yᵢ is +1 for a positive example and −1 for a decoy, and cᵢ is its class's cost.

The method is the finite Newton method of Keerthi and DeCoste (2005). Only the rows *inside the margin*, those with
yᵢ w·xᵢ < 1, add to the loss. If they were known, the problem would be ridge regression:

    (I + Σ cᵢ xᵢ xᵢᵀ) w = Σ cᵢ yᵢ xᵢ

So each step solves that for the rows that are inside now, and scores all rows again, until the same rows stay inside.

Two things make it fast here. All cost pairs share each pass over the data. And the sum Σ xᵢ xᵢᵀ, a class's *Gram
matrix*, is only updated by the rows that enter or leave the margin, from one fit to the next too.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from percogrid.engine import kernels
from percogrid.engine.arrays import Flags, Floats, Ints

_FULL_STEPS = 12  # full Newton steps nearly always converge in a few; after these, steps are damped
_MAX_STEPS = 100
_MAX_HALVINGS = 30  # of a damped step
_TOLERANCE = 1e-4  # on the weights of standardised features
_POSITIVE, _NEGATIVE = range(2)  # the classes, as they are ordered in a pair of costs or of Gram matrices


class LinearSvms:
    """One SVM per pair of costs, fitted again and again as the set of positives changes.

    `rows` is matches × features, with the targets first and the decoys from `first_negative` on. Its last feature is
    all ones. `costs` has a row of C+ and C− for each SVM, and `start` the weights that all begin with. After a fit,
    `weights` is pairs × features, and `scores` is pairs × matches.
    """

    def __init__(self, rows: NDArray[np.float32], first_negative: int, costs: Floats, start: Floats) -> None:
        self._rows = np.ascontiguousarray(rows)
        self._columns = rows.T
        self._first_negative = first_negative
        self._costs = costs
        n_pairs = len(costs)
        n_rows, n_features = rows.shape
        self._is_inside = np.zeros((n_pairs, n_rows), np.bool_)
        self._grams = np.zeros((n_pairs, 2, n_features, n_features))  # of each class's rows inside the margin
        self.weights: Floats = np.tile(start, (n_pairs, 1)).astype(np.float64)
        self.scores = self._score(self.weights)

    def fit(self, is_positive: Flags) -> None:
        """Train on the flagged targets and on all decoys, starting from the last solution."""
        is_first_fit = not self._is_inside.any() and (self.weights == self.weights[0]).all()
        if is_first_fit:  # all pairs start from the same rows, so one sum serves them all
            self._update_grams(0, is_positive)
            self._is_inside[1:] = self._is_inside[0]
            self._grams[1:] = self._grams[0]

        unsettled = np.arange(len(self._costs))
        for step in range(_MAX_STEPS):
            has_changed = [self._update_grams(pair, is_positive) for pair in unsettled.tolist()]
            if 0 < step <= _FULL_STEPS:
                unsettled = unsettled[has_changed]  # a full step that keeps its rows has reached the optimum
            if len(unsettled) == 0:
                return
            old = self.weights[unsettled]
            new = self._solve_ridge(unsettled)
            if step >= _FULL_STEPS:
                for at, pair in enumerate(unsettled.tolist()):
                    new[at] = self._damped(pair, new[at], is_positive)
            self.weights[unsettled] = new
            self.scores[unsettled] = self._score(new)
            unsettled = unsettled[np.abs(new - old).max(axis=1) > _TOLERANCE]

    def _score(self, weights: Floats) -> NDArray[np.float32]:
        # One pair is a product with a vector, which BLAS rounds by the layout. Saved models rely on that of rows.
        return weights.astype(np.float32) @ (self._columns if len(weights) > 1 else self._rows.T)

    def _update_grams(self, pair: int, is_positive: Flags) -> bool:
        """Add the rows that have entered the margin, take out those that have left, and say if there were any."""
        changed = self._margin_changes(self.scores[pair], is_positive, self._is_inside[pair])
        if len(changed) == 0:
            return False
        rows, signed = self._signed_rows(changed, self._is_inside[pair])
        n_targets = changed.searchsorted(self._first_negative)
        self._grams[pair, _POSITIVE] += signed[:n_targets].T @ rows[:n_targets]
        self._grams[pair, _NEGATIVE] += signed[n_targets:].T @ rows[n_targets:]
        return True

    def _margin_changes(self, scores: Floats, is_positive: Flags, is_inside: Flags) -> Ints:
        """The rows that have entered or left the margin. `is_inside` is brought up to date."""
        n_targets = self._first_negative
        if kernels.library:
            changed = np.empty(len(scores), np.int64)
            count = kernels.library.margin_changes(scores, is_positive, n_targets, len(scores), is_inside, changed)
            return changed[:count]
        is_inside_now = np.concatenate([(scores[:n_targets] < 1) & is_positive, scores[n_targets:] > -1])
        changed = np.flatnonzero(is_inside_now != is_inside)
        is_inside[changed] ^= True
        return changed

    def _signed_rows(self, chosen: Ints, is_inside: Flags) -> tuple[Floats, Floats]:
        """Some rows as doubles, and again with a minus sign where they are outside the margin."""
        n_features = self._rows.shape[1]
        if kernels.library:
            rows, signed = np.empty((2, len(chosen), n_features))
            kernels.library.signed_rows(self._rows, n_features, chosen, len(chosen), is_inside, rows, signed)
            return rows, signed
        rows = self._rows.take(chosen, axis=0).astype(np.float64)
        return rows, rows * np.where(is_inside[chosen], 1.0, -1.0)[:, None]

    def _solve_ridge(self, pairs: NDArray[np.int64]) -> Floats:
        """Solve (I + Σ cᵢ xᵢ xᵢᵀ) w = Σ cᵢ yᵢ xᵢ over the rows inside the margin, for each of these pairs."""
        weighted = self._grams[pairs] * self._costs[pairs, :, None, None]
        left_side = weighted.sum(axis=1) + np.eye(self._rows.shape[1])
        # The feature of ones makes a Gram matrix's last column the sum of its rows.
        right_side = weighted[:, _POSITIVE, :, -1:] - weighted[:, _NEGATIVE, :, -1:]
        return np.linalg.solve(left_side, right_side)[..., 0]

    def _damped(self, pair: int, proposal: Floats, is_positive: Flags) -> Floats:
        """Halve the step until it lowers the objective."""
        weights = self.weights[pair]
        before = self._objective(pair, weights, is_positive)
        for _ in range(_MAX_HALVINGS):
            if self._objective(pair, proposal, is_positive) < before:
                return proposal
            proposal = (proposal + weights) / 2
        return np.asarray(weights)

    def _objective(self, pair: int, weights: Floats, is_positive: Flags) -> float:
        scores = self._score(weights).astype(np.float64)
        positive_slack = np.maximum(1 - scores[: self._first_negative][is_positive], 0)
        negative_slack = np.maximum(1 + scores[self._first_negative :], 0)
        losses = [positive_slack @ positive_slack, negative_slack @ negative_slack]
        return float(weights @ weights + self._costs[pair] @ losses) / 2
