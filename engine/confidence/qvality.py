"""q-values and PEPs for plain lists: of target and null scores, or of p-values."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.logistic import BINS
from percogrid.engine.confidence.qvalues import q_values
from percogrid.engine.confidence.table import ConfidenceTable
from percogrid.engine.settings import FdrMethod, PepMethod


def score_table(
    targets: Floats,
    null: Floats | None,
    method: PepMethod,
    fdr: FdrMethod,
    reverse: bool,
    with_null: bool,
    bins: int = BINS,
) -> tuple[pa.Table, float | None]:
    """A row for each target from the best, and π0 (Käll, Storey and Noble 2008).

    With `reverse`, low scores are good. With `with_null`, the null scores get rows too. Without null scores the
    targets are p-values. Their null is uniform, and their FDR is π0 · p · (all targets) / (targets up to p).
    """
    uniform = (np.arange(len(targets)) + 0.5) / len(targets)
    given = np.concatenate([targets, uniform if null is None else null])
    if null is None:
        inside = given.clip(1e-300, 1 - 1e-9)
        scores = np.log((1 - inside) / inside)
    else:
        scores = -given if reverse else given
    is_null = np.arange(len(given)) >= len(targets)
    table = ConfidenceTable.estimate(ScoreCounts.of(scores, is_null), fdr, decoy_ratio=1, pep_method=method, bins=bins)
    rows = np.flatnonzero(~is_null | (with_null and null is not None))
    rows = rows[np.argsort(-scores[rows], kind="stable")]
    q, peps = table.look_up(scores[rows])
    if null is None:  # p-values need no counting, which could resolve nothing below one over their number
        false_above = (table.pi0 or 1) * given[rows] * len(rows)
        q = q_values(false_above, np.arange(1, len(rows) + 1))
    return pa.table({"Score": given[rows], "PEP": peps, "q-value": q}), table.pi0
