"""A first pass over a sample of a run finds the matches that its models learn from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, distinct, to_numpy
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.confidence.poor_matches import highest_poor_score
from percogrid.engine.features.composition import composition_keys
from percogrid.engine.rescoring.folds import first_pass
from percogrid.engine.rescoring.sample import Sample
from percogrid.engine.rescoring.threshold import accept
from percogrid.engine.settings import Settings

_ENOUGH_PEPTIDES = 100  # with fewer at 1%, those at 5% are taken
_MOST_PEPTIDES = 6000
_ROWS_CHECKED = 4000
_MIN_WITH_TIME = 0.9  # of the rows
_MAX_TIME_GAP = 0.15  # between the distributions of poor targets and decoys, beyond chance
_MAX_SCORE_CORRELATION = 0.7  # of ranks; a column that follows the score more closely is no time


@dataclass(frozen=True)
class Examples:
    """A run's confident peptides."""

    psms: pa.Table  # one match for each, in the order of the sample
    known: Ints  # those rows in the order of their keys
    time: str | None  # the column that stands for it
    has_peptides: bool

    @classmethod
    def find(cls, sample: Sample, psms: pa.Table, settings: Settings) -> Examples:
        """Find the best match of each confident peptide. `psms` are the rows of `sample`."""
        scores = first_pass(sample, settings)
        keys = composition_keys(psms)
        time = next(
            (name for name in ("retention_time", "scan") if _is_time(to_numpy(psms[name]), sample, scores)), None
        )
        good = _confident(sample, scores, keys, settings)
        known = good[Groups(keys[good]).best(scores[good], sample.matches[good])][:_MOST_PEPTIDES]
        known = known[np.isfinite(to_numpy(psms[time])[known])] if time else known
        # Some pipelines give every row one dummy peptide. Folds by peptide would then be one fold.
        has_peptides = len(distinct(keys[:_ROWS_CHECKED])) >= min(20, len(keys) // 4)
        kept = np.sort(known)
        return cls(psms.take(kept), np.searchsorted(kept, known), time, has_peptides)


def _confident(sample: Sample, scores: Floats, keys: Hashes, settings: Settings) -> Ints:
    """The targets that win their spectrum, with a score at which peptides are confident."""
    winners = Competition(sample.spectra, ties=sample.matches).winners(scores)
    labels = sample.is_decoy[winners]
    best = winners[Groups(keys[winners] + labels).best(scores[winners], sample.matches[winners])]
    targets = best[~sample.is_decoy[best]]
    decoys = best[sample.is_decoy[best]]
    for fdr in (0.01, 0.05):
        count, threshold = accept(scores[targets], scores[decoys], fdr * settings.decoy_ratio, extra=1)
        if count >= _ENOUGH_PEPTIDES:
            break
    return winners[~labels & (scores[winners] > threshold) & (count > 0)]


def _is_time(values: Floats, sample: Sample, scores: Floats) -> bool:
    """Whether a column can stand for time. A row number cannot, if the rows were sorted by label or by score."""
    is_known = np.isfinite(values)
    if is_known.mean() < _MIN_WITH_TIME or np.nanmin(values) == np.nanmax(values):
        return False
    # A failed injection within a larger table may have no decoy.
    poor_up_to = highest_poor_score(scores[sample.is_decoy]) if sample.is_decoy.any() else -np.inf
    is_poor = is_known & (scores <= poor_up_to)
    targets, decoys = (np.sort(values[is_poor & (sample.is_decoy == label)]) for label in (False, True))
    if min(len(targets), len(decoys)) >= 20:
        edges = np.quantile(decoys, np.linspace(0, 1, 21))
        shares = [ordered.searchsorted(edges, "right") / len(ordered) for ordered in (targets, decoys)]
        if np.abs(shares[0] - shares[1]).max() > _MAX_TIME_GAP + 2.5 * np.sqrt(1 / len(targets) + 1 / len(decoys)):
            return False
    rows = np.flatnonzero(is_known & ~sample.is_decoy)[:_ROWS_CHECKED]
    ranks = [np.argsort(np.argsort(column[rows])) for column in (values, scores)]
    return len(rows) < 20 or bool(abs(np.asarray(np.corrcoef(ranks))[0, 1]) < _MAX_SCORE_CORRELATION)
