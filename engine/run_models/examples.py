"""A first pass over a sample of a run finds the matches that its models learn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, distinct, to_numpy
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.confidence.poor_matches import highest_poor_score
from percogrid.engine.features.composition import composition_keys
from percogrid.engine.rescoring.folds import first_pass
from percogrid.engine.rescoring.sample import Sample, is_sampled
from percogrid.engine.rescoring.threshold import accept
from percogrid.engine.settings import Settings

_ENOUGH_PEPTIDES = 100  # with fewer at 1%, those at 5% are taken
_WORTH_A_TRY = 1.6  # times the PSMs of the first try
_SUFFICIENT = 0.75  # of the most peptides that are taken
_ROUNDS_OF_A_TRY = 2  # of training; a run that has examples to spare needs no more
_TIMES = ("retention_time", "scan")
_ROWS_CHECKED = 4000
_MIN_WITH_TIME = 0.9  # of the rows
_MAX_TIME_GAP = 0.15  # between the distributions of poor targets and decoys, beyond chance
_CHANCE_GAP = 2.5  # times √(1/targets + 1/decoys), as in the test of Kolmogorov and Smirnov
_MAX_SCORE_CORRELATION = 0.7  # of ranks; a column that follows the score more closely is no time


@dataclass(frozen=True)
class ExampleSearch:
    """How much work goes into finding examples.

    Chosen on a study of 48 runs and on four large searches, which find as many peptides as with 6,000 examples from all
    PSMs. Taking the best single feature in place of the SVM lost up to 2%.
    """

    most_peptides: int = 2000
    first_try: int | None = 10_000  # PSMs; of a far larger sample, only so many are searched if they suffice


@dataclass(frozen=True)
class Candidates:
    """Some matches of a run: what the first pass is trained on, and the columns that features are derived from."""

    sample: Sample
    psms: pa.Table

    @classmethod
    def ordered(cls, pieces: Sequence[Candidates]) -> Candidates:
        """The pieces as one, in an order that does not depend on theirs."""
        sample, order = Sample.ordered([piece.sample for piece in pieces])
        return cls(sample, pa.concat_tables(piece.psms for piece in pieces).take(order))

    def drawn(self, share: float, seed: int) -> Candidates:
        """The matches of this share of the run's spectra."""
        if share >= 1:
            return self
        rows = np.flatnonzero(is_sampled(self.sample.spectra, share, seed))
        columns = {name: values.take(rows, axis=-1) for name, values in vars(self.sample).items()}
        return Candidates(Sample(**columns), self.psms.take(rows))


@dataclass(frozen=True)
class Examples:
    """A run's confident peptides."""

    psms: pa.Table  # one match for each, in the order of the sample
    known: Ints  # those rows in the order of their keys
    time: str | None  # the column that stands for it
    has_peptides: bool

    @classmethod
    def find(cls, pieces: Sequence[Candidates], share: float, settings: Settings, search: ExampleSearch) -> Examples:
        """Find the best match of each confident peptide. The pieces hold this share of the run's spectra."""
        count = sum(len(piece.psms) for piece in pieces)
        if search.first_try and count >= _WORTH_A_TRY * search.first_try:
            few = Candidates.ordered([piece.drawn(share * search.first_try / count, settings.seed) for piece in pieces])
            # Few rows cannot show that a doubtful column is no time. So they leave any doubt to the whole sample.
            found = cls._among(few, settings, search, chance=0, rounds=_ROUNDS_OF_A_TRY)
            best_time = next((name for name in _TIMES if np.isfinite(to_numpy(few.psms[name])).any()), None)
            if found.time == best_time and len(found.known) >= _SUFFICIENT * search.most_peptides:
                return found
        return cls._among(Candidates.ordered(pieces), settings, search, chance=_CHANCE_GAP, rounds=settings.iterations)

    @classmethod
    def _among(
        cls, candidates: Candidates, settings: Settings, search: ExampleSearch, chance: float, rounds: int
    ) -> Examples:
        sample = candidates.sample
        psms = candidates.psms
        scores = first_pass(sample, settings, rounds)
        keys = composition_keys(psms)
        time = next((name for name in _TIMES if _is_time(to_numpy(psms[name]), sample, scores, chance)), None)
        known = _confident(sample, scores, keys, settings)[: search.most_peptides]
        known = known[np.isfinite(to_numpy(psms[time])[known])] if time else known
        # Some pipelines give every row one dummy peptide. Folds by peptide would then be one fold.
        has_peptides = len(distinct(keys[:_ROWS_CHECKED])) >= min(20, len(keys) // 4)
        kept = np.sort(known)
        return cls(psms.take(kept), np.searchsorted(kept, known), time, has_peptides)


def _confident(sample: Sample, scores: Floats, keys: Hashes, settings: Settings) -> Ints:
    """The best match of each confident peptide, in the order of their keys. It is a target that wins its spectrum."""
    winners = Competition(sample.spectra, ties=sample.matches).winners(scores)
    labels = sample.is_decoy[winners]
    best = winners[Groups(keys[winners] + labels).best(scores[winners], sample.matches[winners])]
    targets = best[~sample.is_decoy[best]]
    decoys = best[sample.is_decoy[best]]
    for fdr in (0.01, 0.05):
        count, threshold = accept(scores[targets], scores[decoys], fdr * settings.decoy_ratio, extra=1)
        if count >= _ENOUGH_PEPTIDES:
            break
    return targets[(scores[targets] > threshold) & (count > 0)]


def _is_time(values: Floats, sample: Sample, scores: Floats, chance: float) -> bool:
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
        if np.abs(shares[0] - shares[1]).max() > _MAX_TIME_GAP + chance * np.sqrt(1 / len(targets) + 1 / len(decoys)):
            return False
    rows = np.flatnonzero(is_known & ~sample.is_decoy)[:_ROWS_CHECKED]
    ranks = [np.argsort(np.argsort(column[rows])) for column in (values, scores)]
    return len(rows) < 20 or bool(abs(np.asarray(np.corrcoef(ranks))[0, 1]) < _MAX_SCORE_CORRELATION)
