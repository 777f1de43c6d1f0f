"""A linear SVM with L2 penalty, squared hinge loss and a cost per class.

It finds the weights w that minimise

    ½ |w|² + ½ Σ cᵢ · max(0, 1 − yᵢ w·xᵢ)²

where xᵢ are the features of row i, yᵢ is +1 for a positive example and −1 for a decoy, and cᵢ is its class's cost.

The method is the finite Newton method of Keerthi and DeCoste (2005). Only the rows *inside the margin*, those with
yᵢ w·xᵢ < 1, add to the loss. If they were known, the problem would be ridge regression:

    (I + Σ cᵢ xᵢ xᵢᵀ) w = Σ cᵢ yᵢ xᵢ

So each step solves that for the rows that are inside now, and scores all rows again, until the same rows stay inside.

Three things make it fast here. All cost pairs share each pass over the data. The sum Σ xᵢ xᵢᵀ, a class's *Gram
matrix*, is only updated by the rows that enter or leave the margin, from one fit to the next too. And the first fit
starts from the solution for a few of the rows, so that most rows never enter the margin at all. The problem has one
minimum, so where a fit starts does not change where it ends.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, Ints

_FULL_STEPS = 12  # full Newton steps nearly always converge in a few; after these, steps are damped
_MAX_STEPS = 100
_MAX_HALVINGS = 30  # of a damped step
_TOLERANCE = 1e-4  # on the weights of standardised features
_POSITIVE, _NEGATIVE = range(2)  # the classes, as they are ordered in a pair of costs or of Gram matrices
_ROWS_AT_ONCE = 4096  # that are added to a Gram matrix; bounds the memory

# The rough fit that the first one starts from. These were quickest on phospho_rep1 and on the study.
_ROUGH_STEP = 8  # it takes one row in so many
_ROUGH_EXAMPLES = 10  # that it needs of each class, for each feature
_ROUGH_COST = 0.1  # C+; with a higher one it overfits, and is a worse start than none
_ROUGH_TOLERANCE = 0.1


class LinearSvms:
    """One SVM per pair of costs, fitted again and again as the set of positives changes.

    `features` is features × matches, with the targets first and the decoys from `first_negative` on. Its last feature
    is all ones. `costs` has a row of C+ and C− for each SVM, and `start` the weights that all begin with. After a fit,
    `weights` is pairs × features, and `scores` is pairs × matches.
    """

    def __init__(self, features: NDArray[np.float32], first_negative: int, costs: Floats, start: Floats) -> None:
        self._features = features
        self._first_negative = first_negative
        self._costs = costs
        n_pairs = len(costs)
        n_features, n_rows = features.shape
        self._is_fitted = False
        self._is_inside = np.zeros((n_pairs, n_rows), np.bool_)
        self._grams = np.zeros((n_pairs, 2, n_features, n_features))  # of each class's rows inside the margin
        self.weights: Floats = np.tile(start, (n_pairs, 1)).astype(np.float64)
        self.scores = np.empty((n_pairs, n_rows), np.float32)

    def fit(self, is_positive: Flags, tolerance: float = _TOLERANCE) -> None:
        """Train on the flagged targets and on all decoys, starting from the last solution."""
        if not self._is_fitted:
            self._move_to(self._rough_weights(is_positive))
            self._is_fitted = True

        is_unsettled = np.ones(len(self._costs), np.bool_)
        for step in range(_MAX_STEPS):
            has_changed = self._update_grams(is_positive)
            if 0 < step <= _FULL_STEPS:
                is_unsettled &= has_changed  # a full step that keeps its rows has reached the optimum
            pairs = np.flatnonzero(is_unsettled)
            if len(pairs) == 0:
                return
            weights = self.weights.copy()
            weights[pairs] = self._solve_ridge(pairs)
            if step >= _FULL_STEPS:
                for pair in pairs.tolist():
                    weights[pair] = self._damped(pair, weights[pair], is_positive)
            is_unsettled = np.abs(weights - self.weights).max(axis=1) > tolerance
            self._move_to(weights)
            if not is_unsettled.any():
                return

    def _rough_weights(self, is_positive: Flags) -> Floats:
        """Weights near the solution, from one SVM on a few of the rows; or the start, if those are too few."""
        n_features, n_rows = self._features.shape
        is_kept_positive = is_positive[::_ROUGH_STEP]
        examples = min(int(np.count_nonzero(is_kept_positive)), (n_rows - self._first_negative) // _ROUGH_STEP)
        if examples < _ROUGH_EXAMPLES * n_features:
            return self.weights
        ratio = np.median(self._costs[:, _NEGATIVE] / self._costs[:, _POSITIVE])
        rough = LinearSvms(
            np.ascontiguousarray(self._features[:, ::_ROUGH_STEP]),
            first_negative=len(is_kept_positive),
            costs=np.array([[1, ratio]]) * _ROUGH_COST,
            start=self.weights[0],
        )
        rough.fit(is_kept_positive, _ROUGH_TOLERANCE)
        return np.tile(rough.weights, (len(self._costs), 1))

    def _move_to(self, weights: Floats) -> None:
        self.weights = weights
        np.matmul(weights.astype(np.float32), self._features, out=self.scores)

    def _update_grams(self, is_positive: Flags) -> Flags:
        """Add the rows that have entered the margin, take out those that have left, and say which pairs had any."""
        n_targets = self._first_negative
        was_inside = self._is_inside
        is_inside = np.empty_like(was_inside)
        np.less(self.scores[:, :n_targets], 1, out=is_inside[:, :n_targets])
        np.greater(self.scores[:, n_targets:], -1, out=is_inside[:, n_targets:])
        is_inside[:, :n_targets] &= is_positive
        self._is_inside = is_inside

        has_changed = np.zeros(len(is_inside), np.bool_)
        last_moves = None
        for pair, has_moved in enumerate(is_inside != was_inside):
            moved = has_moved.nonzero()[0]
            if len(moved) == 0:
                continue
            has_entered = is_inside[pair].take(moved)
            moves = moved.tobytes(), has_entered.tobytes()
            if moves != last_moves:  # when a fit begins, the same rows move in most pairs
                change = self._grams_of(moved[has_entered]) - self._grams_of(moved[~has_entered])
                last_moves = moves
            self._grams[pair] += change
            has_changed[pair] = True
        return has_changed

    def _grams_of(self, rows: Ints) -> Floats:
        """Σ xᵢ xᵢᵀ over some ascending rows, for each class. BLAS computes only half of such a symmetric product."""
        grams = np.zeros(self._grams.shape[1:])
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            values = self._features.take(some, axis=1).astype(np.float64)
            first_decoy = some.searchsorted(self._first_negative)
            targets = values[:, :first_decoy]
            decoys = values[:, first_decoy:]
            grams[_POSITIVE] += targets @ targets.T
            grams[_NEGATIVE] += decoys @ decoys.T
        return grams

    def _solve_ridge(self, pairs: Ints) -> Floats:
        """Solve (I + Σ cᵢ xᵢ xᵢᵀ) w = Σ cᵢ yᵢ xᵢ over the rows inside the margin, for each of these pairs."""
        width = len(self._features)
        costs = self._costs[:, None, :]
        left_side = (costs @ self._grams.reshape(-1, 2, width * width))[pairs, 0]
        left_side[:, :: width + 1] += 1  # the diagonal
        # The feature of ones makes a Gram matrix's last column the sum of its rows.
        right_side = (costs * [1, -1] @ self._grams[..., -1])[pairs, 0]
        return np.linalg.solve(left_side.reshape(-1, width, width), right_side[..., None])[..., 0]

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
        scores = (weights.astype(np.float32) @ self._features).astype(np.float64)
        positive_slack = np.maximum(1 - scores[: self._first_negative][is_positive], 0)
        negative_slack = np.maximum(1 + scores[self._first_negative :], 0)
        losses = [positive_slack @ positive_slack, negative_slack @ negative_slack]
        return float(weights @ weights + self._costs[pair] @ losses) / 2
