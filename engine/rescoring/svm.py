"""A linear SVM with L2 penalty, squared hinge loss and a cost per class.

It minimises  ½ |w|² + ½ Σ cᵢ · max(0, 1 − yᵢ w·xᵢ)²  by the finite Newton method of Keerthi and
DeCoste (2005). On the rows inside the margin that is ridge regression, so a step is one small
linear solve. Two things make it fast here: all cost pairs share each pass over the data, and a
Gram matrix is only updated by the rows that enter or leave the margin, from one fit to the next too.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from percogrid.engine import kernels
from percogrid.engine.arrays import Flags, Floats, Ints

_FULL_STEPS = 12  # full Newton steps nearly always converge in a few; after these, steps are damped
_MAX_STEPS = 100
_TOLERANCE = 1e-4  # on the weights of standardised features


class LinearSvms:
    """One SVM per cost pair, fitted again and again as the set of positives changes."""

    def __init__(self, rows: NDArray[np.float32], first_negative: int, costs: Floats, start: Floats) -> None:
        """`rows` has targets before decoys and ends in a column of ones; `costs` has a row per pair."""
        self._rows = np.ascontiguousarray(rows)
        self._columns = rows.T
        self._first_negative = first_negative
        self._costs = costs
        pairs = len(costs)
        width = rows.shape[1]
        self._inside = np.zeros((pairs, len(rows)), np.bool_)
        self._grams = np.zeros((pairs, 2, width, width))
        self.weights: Floats = np.tile(start, (pairs, 1)).astype(np.float64)
        self.scores = self._score(self.weights)

    def fit(self, is_positive: Flags) -> None:
        """Train on the flagged targets and on all decoys, starting from the last solution."""
        moving = np.arange(len(self._costs))
        if not self._inside.any() and (self.weights == self.weights[0]).all():  # all pairs start from the same rows
            self._update_gram(0, is_positive)
            self._inside[1:], self._grams[1:] = self._inside[0], self._grams[0]
        for step in range(_MAX_STEPS):
            changed = [self._update_gram(pair, is_positive) for pair in moving.tolist()]
            if 0 < step <= _FULL_STEPS:
                moving = moving[changed]  # a full step that keeps its rows has reached the optimum
            if len(moving) == 0:
                return
            old = self.weights[moving]
            new = self._solve(moving)
            if step >= _FULL_STEPS:
                new = np.array(
                    [self._damped(pair, w, is_positive) for pair, w in zip(moving.tolist(), new, strict=True)]
                )
            self.weights[moving], self.scores[moving] = new, self._score(new)
            moving = moving[np.abs(new - old).max(axis=1) > _TOLERANCE]

    def _score(self, weights: Floats) -> NDArray[np.float32]:
        # One pair is a product with a vector, which BLAS rounds by the layout. Saved models rely on that of rows.
        return weights.astype(np.float32) @ (self._columns if len(weights) > 1 else self._rows.T)

    def _update_gram(self, pair: int, is_positive: Flags) -> bool:
        changed = self._margin_changes(self.scores[pair], is_positive, self._inside[pair])
        if len(changed) == 0:
            return False
        rows, signed = self._signed_rows(changed, self._inside[pair])
        cut = changed.searchsorted(self._first_negative)
        self._grams[pair, 0] += signed[:cut].T @ rows[:cut]
        self._grams[pair, 1] += signed[cut:].T @ rows[cut:]
        return True

    def _margin_changes(self, scores: Floats, is_positive: Flags, inside: Flags) -> Ints:
        """The rows that have entered or left the margin. `inside` is brought up to date."""
        split = self._first_negative
        if kernels.library:
            changed = np.empty(len(scores), np.int64)
            return changed[: kernels.library.margin_changes(scores, is_positive, split, len(scores), inside, changed)]
        changed = np.flatnonzero(np.concatenate([(scores[:split] < 1) & is_positive, scores[split:] > -1]) != inside)
        inside[changed] ^= True
        return changed

    def _signed_rows(self, chosen: Ints, inside: Flags) -> tuple[Floats, Floats]:
        """Some rows as doubles, and again with a minus sign where they are outside the margin."""
        if kernels.library:
            rows, signed = np.empty((2, len(chosen), self._rows.shape[1]))
            kernels.library.signed_rows(self._rows, self._rows.shape[1], chosen, len(chosen), inside, rows, signed)
            return rows, signed
        rows = self._rows.take(chosen, axis=0).astype(np.float64)
        return rows, rows * np.where(inside[chosen], 1.0, -1.0)[:, None]

    def _solve(self, pairs: NDArray[np.int64]) -> Floats:
        weighted = self._grams[pairs] * self._costs[pairs, :, None, None]
        # The column of ones makes the Gram matrix's last column the sum of the rows.
        pull = weighted[:, 0, :, -1:] - weighted[:, 1, :, -1:]
        return np.linalg.solve(weighted.sum(axis=1) + np.eye(self._rows.shape[1]), pull)[..., 0]

    def _damped(self, pair: int, proposal: Floats, is_positive: Flags) -> Floats:
        """Halve the step until it lowers the objective."""
        weights = self.weights[pair]
        before = self._objective(pair, self.weights[pair], is_positive)
        for _ in range(30):
            if self._objective(pair, proposal, is_positive) < before:
                return proposal
            proposal = (proposal + weights) / 2
        return np.asarray(weights)

    def _objective(self, pair: int, weights: Floats, is_positive: Flags) -> float:
        scores = self._score(weights).astype(np.float64)
        positive = np.maximum(1 - scores[: self._first_negative][is_positive], 0)
        negative = np.maximum(1 + scores[self._first_negative :], 0)
        return float(weights @ weights + self._costs[pair] @ [positive @ positive, negative @ negative]) / 2
