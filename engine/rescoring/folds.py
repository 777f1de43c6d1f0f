"""Semi-supervised training of one cross-validation fold (Käll et al. 2007; Granholm et al. 2012).

Everything here sees only the fold's training part: the start, the positives, the choice of costs
and the scale on which folds are merged. The held-out labels therefore stay a fair test.

The sensitive preset leans on the engine's own score as far as the evidence is thin. The number of examples alone
decides how far, never which of the two did better.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints, distinct
from percogrid.engine.confidence.competition import Competition
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.main_score import MainScore
from percogrid.engine.rescoring.sample import FOLDS, Sample, Scaling, folds_of
from percogrid.engine.rescoring.svm import LinearSvms
from percogrid.engine.rescoring.threshold import accept, accept_either_sign, steady_threshold
from percogrid.engine.settings import Settings

MIN_POSITIVES = 10
_POSITIVE_COSTS = (0.1, 1.0, 10.0)
_COST_RATIOS = (1.0, 3.0, 10.0)

# The sensitive preset fits three times as many folds. A search of costs gains it nothing, nor do more rounds.
_SENSITIVE_COST = 0.12
_FIRST_PASS_COST = 0.1  # saved models rely on it, through the features that their runs derive
_SENSITIVE_ITERATIONS = 5

# Evidence is counted in examples: 1 / (1 / confident peptides + 1 / decoys), so the scarcer kind decides.
_FULL_EVIDENCE = 500
_PRIOR_EVIDENCE = 200  # the SVM has all the weight from the first on, and half at 110
_DECOYS_PER_PEPTIDE = 8  # that teach it as much, since most decoys lie far from the threshold
_AMPLE_EVIDENCE = 150  # from which the SVM can tell for itself what a derived feature is worth
_SPECTRA_TO_SCALE_A_FOLD = 1200
_MIN_PEPTIDES_FOR_DERIVED = 30
_MIN_SIGMAS_FOR_DERIVED = 3


@dataclass
class FoldFit:
    """One fold's SVM, and how its training went."""

    start: str
    positives: list[int]  # at the start and after each iteration
    weights: list[float] = field(default_factory=list)  # the bias comes last; empty if training failed
    cpos: float | None = None
    cneg: float | None = None

    @property
    def is_trained(self) -> bool:
        return bool(self.weights) and self.positives[-1] >= MIN_POSITIVES


class _Trainer:
    def __init__(self, sample: Sample, scaling: Scaling, rows: Ints, settings: Settings) -> None:
        self._settings = settings
        self.split = int(np.searchsorted(rows, sample.targets))
        self._limit = settings.train_fdr * settings.decoy_ratio
        self.columns = np.ones((len(sample.features) + 1, len(rows)), np.float32)
        for at, column in enumerate(sample.features):
            self.columns[at] = scaling.standardised(at, column[rows])
        self._competition = (
            Competition(sample.spectra[rows], ties=sample.matches[rows]) if settings.is_sensitive else None
        )
        self._peptides = sample.fold_keys[rows[: self.split]]

    def _of_winners(self, scores: Floats) -> Floats:
        return self._competition.winning_scores(scores) if self._competition else scores

    def on_common_scale(self, weights: Floats) -> list[float]:
        scores = weights.astype(np.float32) @ self.columns
        targets, decoys = (own[np.isfinite(own)] for own in np.split(self._of_winners(scores), [self.split]))
        zero = steady_threshold(targets, decoys, self._limit)
        return _on_common_scale(weights, zero, scores, float(np.median(scores[self.split :])))

    def positives(self, scores: Floats) -> Flags:
        """The confident targets. In the sensitive preset only a spectrum's best match counts."""
        scores = self._of_winners(scores)
        count, threshold = accept(scores[: self.split], scores[self.split :], self._limit)
        return (scores[: self.split] > threshold) & (count > 0)

    def fit(self, start: Floats, fit: FoldFit) -> tuple[Floats, Floats, Flags]:
        """The weights, the scores and the positives. Progress is noted in `fit`."""
        weights = start
        scores = start.astype(np.float32) @ self.columns
        is_positive = self.positives(scores)
        trained_on = np.zeros(0, np.bool_)
        fit.positives.append(int(is_positive.sum()))
        costs = self._cost_pairs(is_positive)
        svms = LinearSvms(self.columns.T, self.split, costs, weights)
        most = _SENSITIVE_ITERATIONS if self._settings.is_sensitive else self._settings.iterations
        for _ in range(min(self._settings.iterations, most)):
            if fit.positives[-1] < MIN_POSITIVES or np.array_equal(is_positive, trained_on):
                break
            svms.fit(is_positive)
            trained_on = is_positive
            found = [self.positives(row) for row in svms.scores]
            best = int(np.argmax([np.count_nonzero(flags) for flags in found]))
            is_positive = found[best]
            scores = svms.scores[best].copy()
            weights = svms.weights[best].copy()
            fit.positives.append(int(is_positive.sum()))
            fit.cpos, fit.cneg = costs[best].tolist()
        return weights, scores, is_positive

    def best_start(self, names: list[str], direction: Floats | None) -> tuple[str, Floats]:
        """The best single feature with either sign, or the file's default direction if that is as good."""
        split = self.split
        features = self.columns[:-1]
        accepted = np.array([accept_either_sign(row[:split], row[split:], self._limit) for row in features])
        if direction is not None and direction.any():
            scores = direction.astype(np.float32) @ features
            if self._settings.direction or accept(scores[:split], scores[split:], self._limit)[0] >= accepted.max():
                return "the default direction", np.append(direction, 0)
        feature, is_reversed = divmod(int(accepted.argmax()), 2)
        weights = np.zeros(len(self.columns))
        weights[feature] = -1 if is_reversed else 1
        return f"{'-' if is_reversed else ''}{names[feature]}", weights

    def evidence(self, is_positive: Flags, per_peptide: float = 1) -> float:
        peptides = per_peptide * len(distinct(self._peptides[is_positive]))
        decoys = self.columns.shape[1] - self.split
        return peptides * decoys / (peptides + decoys)

    def has_full_evidence(self, weights: Floats) -> bool:
        is_positive = self.positives(weights.astype(np.float32) @ self.columns)
        is_ample = self.evidence(is_positive) >= _AMPLE_EVIDENCE
        return is_ample and self.evidence(is_positive, _DECOYS_PER_PEPTIDE) >= _FULL_EVIDENCE

    def leave_out_unproven(self, features: list[int], is_positive: Flags) -> None:
        """Of these features, only those stay that tell the confident peptides from the decoys beyond chance."""
        evidence = self.evidence(is_positive)
        if evidence >= _AMPLE_EVIDENCE:
            return
        has_enough = len(distinct(self._peptides[is_positive])) >= _MIN_PEPTIDES_FOR_DERIVED
        for values in (self.columns[at] for at in features):
            good = values[: self.split][is_positive]
            decoys = values[self.split :]
            least = _MIN_SIGMAS_FOR_DERIVED * np.append(good, decoys).std() / np.sqrt(evidence or 1)
            values *= has_enough and abs(good.mean() - decoys.mean()) > least

    def standardised(self, weights: Floats) -> Floats:
        """With scores of mean 0 and spread 1. No label enters, so folds agree better than by their thresholds."""
        scores = weights.astype(np.float32) @ self.columns
        mean = float(scores.mean(dtype=np.float64))
        spread = float(scores.std(dtype=np.float64))
        return np.append(weights[:-1], weights[-1] - mean) / (spread or 1)

    def _cost_pairs(self, is_positive: Flags) -> Floats:
        cpos = self._settings.cpos
        cneg = self._settings.cneg
        if self._settings.is_sensitive:
            # A peptide that is matched again and again is no new evidence, so its repeats do not weaken the penalty.
            positives = self._peptides[is_positive]
            cpos = cpos or _SENSITIVE_COST * max(len(distinct(positives)), 1) / max(len(positives), 1)
            return np.array([(cpos, cneg or cpos)])
        balance = self.split / (self.columns.shape[1] - self.split)
        return np.array(
            [
                (positive, negative)
                for positive in ([cpos] if cpos else _POSITIVE_COSTS)
                for negative in ([cneg] if cneg else [positive * ratio * balance for ratio in _COST_RATIOS])
            ]
        )


def train_fold(
    sample: Sample,
    scaling: Scaling,
    names: list[str],
    main: MainScore,
    direction: Floats | None,
    fold: int,
    settings: Settings,
) -> FoldFit:
    """Weights on standardised features, scaled so that the FDR threshold is 0 and the median decoy -1.

    Folds are numbered through all splits: 0 to 2 make the first, 3 to 5 the second.
    """
    rows = np.flatnonzero(folds_of(sample.fold_keys, settings.seed, fold // FOLDS) != fold % FOLDS)
    if sample.is_decoy[rows].all() or not sample.is_decoy[rows].any():
        return FoldFit("nothing", [0])
    trainer = _Trainer(sample, scaling, rows, settings)
    is_scaled = scales_each_fold(sample, settings)
    if settings.is_sensitive and not (is_scaled and trainer.has_full_evidence(main.weights(len(names)))):
        fit = _leaning_on(main, trainer, names, direction, settings)
        if not is_scaled:
            return fit
        if not trainer.has_full_evidence(np.array(fit.weights)):
            return replace(fit, weights=trainer.on_common_scale(np.array(fit.weights)))
        trainer = _Trainer(sample, scaling, rows, settings)  # a weak engine only hid the evidence
    start_name, start = trainer.best_start(names, direction)
    fit = FoldFit(start_name, [])
    weights, scores, is_positive = trainer.fit(start, fit)
    if fit.positives[-1] >= MIN_POSITIVES:
        zero = float(scores[: trainer.split][is_positive].min())
        fit.weights = _on_common_scale(weights, zero, scores, float(np.median(scores[trainer.split :])))
    return fit


def _leaning_on(
    main: MainScore, trainer: _Trainer, names: list[str], direction: Floats | None, settings: Settings
) -> FoldFit:
    """A fold that cannot train gets the engine's score alone."""
    own = main.weights(len(names))
    name = main.name(names)
    start = own
    is_positive = trainer.positives(main.sign * trainer.columns[main.feature])
    if settings.direction or is_positive.sum() < MIN_POSITIVES:
        name, start = trainer.best_start(names, direction)
        is_positive = trainer.positives(start.astype(np.float32) @ trainer.columns)
    trainer.leave_out_unproven([at for at, name in enumerate(names) if name.startswith(DERIVED_PREFIX)], is_positive)
    fit = FoldFit(name, [])
    weights, _, is_positive = trainer.fit(start, fit)
    evidence = trainer.evidence(is_positive, _DECOYS_PER_PEPTIDE) * (fit.positives[-1] >= MIN_POSITIVES)
    share = min(evidence / (evidence + _PRIOR_EVIDENCE) * (1 + _PRIOR_EVIDENCE / _FULL_EVIDENCE), 1)
    fit.weights = (share * trainer.standardised(weights) + (1 - share) * trainer.standardised(own)).tolist()
    return fit


def scales_each_fold(sample: Sample, settings: Settings) -> bool:
    """In a small search the folds' thresholds are so noisy that the sensitive preset scales them only once joined.

    Models of single runs cannot wait: each would be scaled by its own held-out labels, and that luck adds up.
    """
    is_large = len(distinct(sample.spectra[: 20 * _SPECTRA_TO_SCALE_A_FOLD])) >= _SPECTRA_TO_SCALE_A_FOLD
    return is_large or settings.model_per == "run" or not settings.is_sensitive


def first_pass(sample: Sample, settings: Settings) -> Floats:
    """Scores from a model that has seen all rows. Good for finding examples, and for no error rate."""
    if sample.targets in (0, len(sample.is_decoy)):
        return np.zeros(len(sample.is_decoy))
    settings = replace(settings, cpos=_FIRST_PASS_COST)
    trainer = _Trainer(sample, Scaling.of(sample.features), np.arange(len(sample.is_decoy)), settings)
    return trainer.fit(trainer.best_start([""] * len(sample.features), None)[1], FoldFit("", []))[1]


def _on_common_scale(weights: Floats, zero: float, scores: Floats, minus_one: float) -> list[float]:
    if zero <= minus_one:
        # So few decoys that half of them pass the threshold; any unit common to the folds will do.
        minus_one = zero - float(scores.std())
    shifted = np.append(weights[:-1], weights[-1] - zero)
    return list((shifted / (zero - minus_one)).tolist()) if zero > minus_one else []
