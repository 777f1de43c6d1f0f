"""Error rates for the protein groups that rest on fewer than two accepted unique peptides.

Nearly all wrong groups are of this class, where they hide behind the many sure groups of the list. The class therefore
gets q-values of its own, and a group must pass both in the whole list and in its class.
"""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats, Ints

SURE_FROM = 2  # accepted unique peptides


def clustering(accepted_peptides: int, unique_peptides: Ints) -> float:
    """k, the accepted target peptides for each target group that has exactly one.

    Right peptides cluster in proteins, so only one in k of them stands alone. A wrong peptide nearly always does.
    """
    return max(accepted_peptides / max(int((unique_peptides == 1).sum()), 1), 1.0)


def lone_peps(peps: Floats, k: float) -> Floats:
    """The chance that a peptide of PEP p is wrong, given that it stands alone: kp / (kp + 1 − p), by Bayes' rule."""
    return k * peps / (k * peps + 1 - peps)


def running_mean(peps: Floats, counted: Floats) -> Floats:
    """The q-value of a list cut at each PEP: the mean of the `counted` PEPs that are as low or lower."""
    ordered = np.sort(counted)
    above = np.searchsorted(ordered, peps, side="right")
    sums = np.concatenate([[0], np.cumsum(ordered)])
    return np.where(above > 0, sums[above] / np.maximum(above, 1), peps)
