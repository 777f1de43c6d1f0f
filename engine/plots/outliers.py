"""Find the runs that differ from their peers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from percogrid.engine.arrays import Floats

_MIN_PEERS = 3
_ROBUST_SIGMAS = 3.5  # Iglewicz and Hoaglin (1993)
_MIN_FACTOR = 1.5  # so that replicates which agree closely do not make a small gap look large


def flag_runs(spectra: Sequence[int], identified: Sequence[int]) -> list[str]:
    """For each run, what sets it apart; empty for most."""
    if len(spectra) < _MIN_PEERS:
        return [""] * len(spectra)
    sizes = np.array(spectra, np.float64)
    measures = {
        ("few spectra", "many spectra"): sizes,
        # Ten are added, because counts this small come and go by chance.
        ("low identification rate", "high identification rate"): np.array(identified) / sizes + 10 / np.median(sizes),
    }
    sides = {words: _sides(np.log(values)) for words, values in measures.items()}
    return [
        "; ".join(words[int(side[at] > 0)] for words, side in sides.items() if side[at]) for at in range(len(sizes))
    ]


def _sides(values: Floats) -> Floats:
    gaps = values - np.median(values)
    limit = max(_ROBUST_SIGMAS * 1.4826 * np.median(np.abs(gaps)), np.log(_MIN_FACTOR))
    return np.asarray(np.sign(gaps) * (np.abs(gaps) > limit))
