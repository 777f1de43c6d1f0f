"""How far a difference lies beyond chance, in standard deviations."""

from __future__ import annotations

import math

import numpy as np

from percogrid.engine.arrays import Floats


def sigmas_among(sigmas: float, tries: float) -> float:
    """The bar that the best of n tries passes no more often than one try passes `sigmas`: √(σ² + 2 ln n)."""
    return math.sqrt(sigmas**2 + 2 * math.log(tries))


def sigmas_between(first: Floats, second: Floats, first_count: Floats | int, second_count: Floats | int) -> Floats:
    """The likelihood-ratio test of two shares, as a normal deviate. It holds for small counts too.

    z = √(2 (n₁ KL(p₁, p) + n₂ KL(p₂, p))), where p is the pooled share and KL the Kullback-Leibler divergence.
    """
    pooled = ((first * first_count + second * second_count) / (first_count + second_count)).clip(1e-12, 1 - 1e-12)

    def divergence(shares: Floats) -> Floats:
        inside = shares.clip(1e-12, 1 - 1e-12)
        return np.asarray(inside * np.log(inside / pooled) + (1 - inside) * np.log((1 - inside) / (1 - pooled)))

    return np.asarray(np.sqrt(np.maximum(2 * (first_count * divergence(first) + second_count * divergence(second)), 0)))
