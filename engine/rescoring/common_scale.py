"""The scale on which the scores of different models can be merged (Granholm et al. 2012)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Flags, Floats


@dataclass(frozen=True)
class CommonScale:
    """The linear map that takes a model's threshold at the training FDR (1%) to 0, and its median decoy to −1.

    scaled = (score − threshold) / (threshold − median decoy)
    """

    zero: float
    unit: float

    @classmethod
    def of(cls, scores: Floats, is_decoy: Flags, threshold: float) -> CommonScale:
        """The scale of these scores, which are those of all matches, whether they won their spectrum or not."""
        median_decoy = float(np.median(scores[is_decoy])) if is_decoy.any() else threshold
        if threshold > median_decoy:
            return cls(zero=threshold, unit=threshold - median_decoy)
        # So few decoys that half of them pass the threshold. Any unit that the models share will do.
        return cls(zero=threshold, unit=float(scores.std()) or 1.0)

    def scores(self, raw: Floats) -> Floats:
        """The scores on this scale."""
        return (raw - self.zero) / self.unit

    def weights(self, raw: Floats) -> list[float]:
        """The weights, bias last, of the linear model that gives its scores on this scale."""
        shifted = np.append(raw[:-1], raw[-1] - self.zero)
        return list((shifted / self.unit).tolist())
