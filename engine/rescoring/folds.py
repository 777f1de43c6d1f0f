"""Semi-supervised training of one cross-validation fold (Käll et al. 2007; Granholm et al. 2012).

Nobody knows which targets are right, but every decoy is wrong. So a fold is trained like this:

1. Start from one score, such as the best single feature.
2. Take the targets that this score accepts at the training FDR as positive examples, and all decoys as negative ones.
3. Fit a linear SVM to them. Its score accepts more targets, so go back to step 2 with it.
4. Put the final score on the common scale, so that the folds can be merged.

A fold's training set is the sample without that fold. It alone decides the best single feature, the positives, the
costs and the scale that are chosen here, so that the held-out labels stay a fair test. Two inputs come from the whole
sample: the standardisation, which uses no label, and which feature is the search engine's score (`main_score.py`).

A small search has too few examples to trust an SVM, so the sensitive preset then blends it with the search engine's
score. The number of examples alone decides the blend, never which of the two did better. *Evidence* here means
that number; see `_TrainingSet.evidence`. In the smallest searches step 4 waits until `Model.choose` joins the folds.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from percogrid.engine.arrays import Flags, Floats, Ints, distinct
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.common_scale import CommonScale
from percogrid.engine.rescoring.main_score import MainScore
from percogrid.engine.rescoring.rivals import Rivals
from percogrid.engine.rescoring.sample import FOLDS, Sample, Scaling, folds_of
from percogrid.engine.rescoring.svm import LinearSvms
from percogrid.engine.rescoring.threshold import accept_either_sign, count_accepted, is_accepted, steady_threshold
from percogrid.engine.settings import Settings

MIN_POSITIVES = 10  # with fewer positive examples, training stops and has failed

# Percolator's grid, which the classic preset searches: C+, and C− / C+ in units of the targets per decoy.
_POSITIVE_COSTS = (0.1, 1.0, 10.0)
_COST_RATIOS = (1.0, 3.0, 10.0)

# The sensitive preset fits the folds of three to eight splits. A search of costs gains it nothing, nor do more rounds.
_SENSITIVE_COST = 0.12
_SENSITIVE_ITERATIONS = 5
_FIRST_PASS_COST = 0.1  # saved models rely on it, through the features that their runs derive

# Amounts of evidence, in examples; see `_TrainingSet.evidence` and `_svm_share`.
_FULL_EVIDENCE = 500  # from here on the SVM is the whole score
_PRIOR_EVIDENCE = 200  # bends the SVM's share, so that it is a half at 110
_AMPLE_EVIDENCE = 150  # from here on the SVM can tell for itself what a derived feature is worth
_DECOYS_PER_PEPTIDE = 8  # a confident peptide teaches as much as so many decoys, most of which lie far below it

# With less than ample evidence, a derived feature must set so many peptides so clearly apart from the decoys.
_MIN_PEPTIDES_FOR_DERIVED = 30
_MIN_SIGMAS_FOR_DERIVED = 3

_SPECTRA_TO_SCALE_A_FOLD = 1200  # with fewer, a fold's threshold is too noisy to scale it by


@dataclass
class FoldFit:
    """One fold's SVM, and how its training went."""

    start: str  # the name of the score that training began with
    positives: list[int]  # their number at the start and after each iteration
    weights: list[float] = field(default_factory=list)  # the bias comes last; empty if training failed
    cpos: float | None = None
    cneg: float | None = None

    @property
    def is_trained(self) -> bool:
        return bool(self.weights) and self.positives[-1] >= MIN_POSITIVES


class _Start(NamedTuple):
    """The score that training begins with."""

    name: str
    weights: Floats


class _Trained(NamedTuple):
    """The last SVM of the iteration."""

    weights: Floats
    scores: Floats  # of the training set
    is_positive: Flags  # for each of its targets
    record: FoldFit  # still without weights


class _TrainingSet:
    """The matches that a fold learns from, targets before decoys."""

    def __init__(self, sample: Sample, scaling: Scaling, rows: Ints, settings: Settings) -> None:
        self.settings = settings
        self.is_decoy = sample.is_decoy[rows]
        self.n_targets = int(np.searchsorted(rows, sample.targets))
        self.n_decoys = len(rows) - self.n_targets
        self.max_decoys_per_target = settings.train_fdr * settings.decoy_ratio
        # Standardised features × matches. The last feature is all ones, so that its weight is the bias.
        self.features = np.empty((len(sample.features) + 1, len(rows)), np.float32)
        self.features[-1] = 1
        for feature, column in enumerate(sample.features):
            self.features[feature] = scaling.standardised(feature, column.take(rows))
        self._target_peptides = sample.fold_keys[rows[: self.n_targets]]
        self._rivals = None
        if settings.is_sensitive:
            self._rivals = Rivals(sample.spectra[rows], ties=sample.matches[rows])

    def score(self, weights: Floats) -> Floats:
        return weights.astype(np.float32) @ self.features

    def by_label(self, values: Floats) -> tuple[Floats, Floats]:
        """The values of the targets, and those of the decoys."""
        return values[: self.n_targets], values[self.n_targets :]

    def _competed(self, scores: Floats) -> tuple[Floats, Floats]:
        """The scores by label. In the sensitive preset a match that loses its spectrum scores minus infinity."""
        return self.by_label(self._rivals.winning_scores(scores) if self._rivals else scores)

    def positives(self, scores: Floats) -> Flags:
        """Which targets these scores accept at the training FDR."""
        return is_accepted(*self._competed(scores), self.max_decoys_per_target)

    def steady_threshold(self, scores: Floats) -> float:
        """The score at the training FDR, estimated so that no single decoy decides it."""
        targets, decoys = self._competed(scores)
        return steady_threshold(targets[np.isfinite(targets)], decoys[np.isfinite(decoys)], self.max_decoys_per_target)

    def count_peptides(self, is_positive: Flags) -> int:
        """The distinct peptides among the positives."""
        return len(distinct(self._target_peptides.compress(is_positive)))

    def evidence(self, is_positive: Flags, decoys_per_peptide: float = 1) -> float:
        """The effective number of examples, E = 1 / (1/(kP) + 1/D), which the scarcer kind decides.

        P is the number of confident peptides, D that of the decoys, and k is `decoys_per_peptide`.
        """
        peptides = decoys_per_peptide * self.count_peptides(is_positive)
        return peptides * self.n_decoys / (peptides + self.n_decoys)

    def has_full_evidence(self, weights: Floats) -> bool:
        """Whether this model finds enough examples for an SVM to stand alone."""
        is_positive = self.positives(self.score(weights))
        is_ample = self.evidence(is_positive) >= _AMPLE_EVIDENCE
        return is_ample and self.evidence(is_positive, _DECOYS_PER_PEPTIDE) >= _FULL_EVIDENCE


def train_fold(
    sample: Sample,
    scaling: Scaling,
    names: list[str],
    main: MainScore,
    direction: Floats | None,
    fold: int,
    settings: Settings,
) -> FoldFit:
    """Train on the matches outside `fold`, and give weights for the standardised features.

    `names` are those of the features, `main` is the search engine's score, and `direction` has the start weights
    that the file or the user gives. Folds are numbered through all splits: 0 to 2 make the first, 3 to 5 the second.
    The weights are on the common scale if `scales_each_fold`; otherwise `Model.choose` scales all folds together.
    """
    split, held_out = divmod(fold, FOLDS)
    rows = np.flatnonzero(folds_of(sample.fold_keys, settings.seed, split) != held_out)
    if np.searchsorted(rows, sample.targets) in (0, len(rows)):
        return FoldFit(start="nothing", positives=[0])
    training = _TrainingSet(sample, scaling, rows, settings)

    if not scales_each_fold(sample, settings):  # a small search: always the blend, which is scaled later
        return _train_blend(training, names, main, direction)
    if not settings.is_sensitive or training.has_full_evidence(main.weights(len(names))):
        return _train_svm(training, names, direction)

    # The engine's score finds too few examples. Blend, and see whether the blend finds enough.
    blend = _train_blend(training, names, main, direction)
    weights = np.array(blend.weights)
    if training.has_full_evidence(weights):
        # A weak engine only hid the evidence. Start afresh, with the features that the blend switched off.
        return _train_svm(_TrainingSet(sample, scaling, rows, settings), names, direction)
    scores = training.score(weights)
    return replace(blend, weights=_on_common_scale(training, weights, scores, training.steady_threshold(scores)))


def scales_each_fold(sample: Sample, settings: Settings) -> bool:
    """Whether each fold is put on the common scale by its own training set.

    In a small search the folds' thresholds are so noisy that the sensitive preset scales them only once joined.
    Models of single runs cannot wait: each would be scaled by its own held-out labels, and that luck adds up.
    """
    first_rows = sample.spectra[: 20 * _SPECTRA_TO_SCALE_A_FOLD]  # enough to tell, and quick to count
    is_large = len(distinct(first_rows)) >= _SPECTRA_TO_SCALE_A_FOLD
    return is_large or settings.model_per == "run" or not settings.is_sensitive


def first_pass(sample: Sample, settings: Settings, rounds: int) -> Floats:
    """Scores from a model that has seen all rows. They serve to find examples, never to estimate an error rate."""
    count = len(sample.is_decoy)
    if sample.targets in (0, count):
        return np.zeros(count)
    training = _TrainingSet(sample, Scaling.of(sample.features), np.arange(count), settings)
    start = _best_start(training, names=[""] * len(sample.features), direction=None)
    return _iterate(training, start, cpos=_FIRST_PASS_COST, rounds=rounds).scores


def _train_svm(training: _TrainingSet, names: list[str], direction: Floats | None) -> FoldFit:
    """Percolator's training: the SVM alone, with its worst positive example at 0."""
    trained = _iterate(training, _best_start(training, names, direction))
    if trained.record.positives[-1] < MIN_POSITIVES:
        return trained.record
    target_scores, _ = training.by_label(trained.scores)
    threshold = float(target_scores.compress(trained.is_positive).min())
    return replace(trained.record, weights=_on_common_scale(training, trained.weights, trained.scores, threshold))


def _best_start(training: _TrainingSet, names: list[str], direction: Floats | None) -> _Start:
    """The best single feature with either sign, or the default direction if that is as good or the user gave it."""
    limit = training.max_decoys_per_target
    features = training.features[:-1]
    accepted = np.array([accept_either_sign(*training.by_label(values), limit) for values in features])
    if direction is not None and direction.any():
        targets, decoys = training.by_label(direction.astype(np.float32) @ features)
        if training.settings.direction or count_accepted(targets, decoys, [limit])[0] >= accepted.max():
            return _Start("the default direction", np.append(direction, 0))
    feature, is_reversed = divmod(int(accepted.argmax()), 2)
    best = MainScore(feature, sign=-1 if is_reversed else 1)
    return _Start(best.name(names), best.weights(len(features)))


def _iterate(training: _TrainingSet, start: _Start, cpos: float | None = None, rounds: int | None = None) -> _Trained:
    """Choose positives and fit SVMs to them in turn, until the positives stay the same or the rounds are used up."""
    settings = training.settings
    rounds = rounds or settings.iterations
    if settings.is_sensitive:
        rounds = min(rounds, _SENSITIVE_ITERATIONS)
    weights = start.weights
    scores = training.score(weights)
    is_positive = training.positives(scores)
    record = FoldFit(start=start.name, positives=[int(np.count_nonzero(is_positive))])
    costs = _cost_pairs(training, is_positive, cpos=cpos or settings.cpos)
    svms = LinearSvms(training.features, training.n_targets, costs, weights)

    for _ in range(rounds):
        if record.positives[-1] < MIN_POSITIVES:
            break
        trained_on = is_positive
        svms.fit(trained_on)
        # Of the SVMs with different costs, keep the one that accepts the most targets.
        accepted = [training.positives(svm_scores) for svm_scores in svms.scores]
        best = int(np.argmax([np.count_nonzero(flags) for flags in accepted]))
        is_positive = accepted[best]
        scores = svms.scores[best].copy()
        weights = svms.weights[best].copy()
        record.positives.append(int(np.count_nonzero(is_positive)))
        record.cpos, record.cneg = costs[best].tolist()
        if np.array_equal(is_positive, trained_on):
            break
    return _Trained(weights, scores, is_positive, record)


def _cost_pairs(training: _TrainingSet, is_positive: Flags, cpos: float | None) -> Floats:
    """The costs to try, as rows of C+ and C−. A cost that is given is the only one of its kind."""
    cneg = training.settings.cneg
    if training.settings.is_sensitive:
        # A peptide that is matched again and again is no new evidence, so its repeats do not weaken the penalty.
        peptides = max(training.count_peptides(is_positive), 1)
        matches = max(int(is_positive.sum()), 1)
        cpos = cpos or _SENSITIVE_COST * peptides / matches
        return np.array([(cpos, cneg or cpos)])
    targets_per_decoy = training.n_targets / training.n_decoys
    pairs = []
    for positive in [cpos] if cpos else _POSITIVE_COSTS:
        negatives = [cneg] if cneg else [positive * ratio * targets_per_decoy for ratio in _COST_RATIOS]
        pairs += [(positive, negative) for negative in negatives]
    return np.array(pairs)


def _on_common_scale(training: _TrainingSet, weights: Floats, scores: Floats, threshold: float) -> list[float]:
    """The weights on the common scale, or none if they give every match the same score."""
    if not scores.std():
        return []
    return CommonScale.of(scores, training.is_decoy, threshold).weights(weights)


def _train_blend(training: _TrainingSet, names: list[str], main: MainScore, direction: Floats | None) -> FoldFit:
    """Training on thin evidence: a weighted mean of the SVM and the engine's score, not yet on the common scale.

    A fold that cannot train gets the engine's score alone. Derived features may be switched off in `training`.
    """
    engine = _Start(main.name(names), main.weights(len(names)))
    start = engine
    is_positive = training.positives(main.sign * training.features[main.feature])
    if training.settings.direction or is_positive.sum() < MIN_POSITIVES:
        start = _best_start(training, names, direction)
        is_positive = training.positives(training.score(start.weights))
    _switch_off_unproven_features(training, names, is_positive)

    trained = _iterate(training, start)
    share = 0.0
    if trained.record.positives[-1] >= MIN_POSITIVES:
        share = _svm_share(training.evidence(trained.is_positive, _DECOYS_PER_PEPTIDE))
    blend = share * _standardised(training, trained.weights) + (1 - share) * _standardised(training, engine.weights)
    return replace(trained.record, weights=blend.tolist())


def _svm_share(evidence: float) -> float:
    """The SVM's share of the blend, 1.4 E / (E + 200), which reaches 1 at full evidence."""
    return min(evidence / (evidence + _PRIOR_EVIDENCE) * (1 + _PRIOR_EVIDENCE / _FULL_EVIDENCE), 1)


def _standardised(training: _TrainingSet, weights: Floats) -> Floats:
    """Weights for scores of mean 0 and spread 1. No label enters, so folds agree better than by thresholds."""
    scores = training.score(weights)
    mean = float(scores.mean(dtype=np.float64))
    spread = float(scores.std(dtype=np.float64))
    return np.append(weights[:-1], weights[-1] - mean) / (spread or 1)


def _switch_off_unproven_features(training: _TrainingSet, names: list[str], is_positive: Flags) -> None:
    """Set to zero each derived feature whose mean among the positives is not clearly apart from the decoys' mean."""
    evidence = training.evidence(is_positive)
    if evidence >= _AMPLE_EVIDENCE:
        return
    has_enough = training.count_peptides(is_positive) >= _MIN_PEPTIDES_FOR_DERIVED
    for name, values in zip(names, training.features[:-1], strict=True):
        if not name.startswith(DERIVED_PREFIX):
            continue
        targets, decoys = training.by_label(values)
        positives = targets[is_positive]
        min_gap = _MIN_SIGMAS_FOR_DERIVED * np.append(positives, decoys).std() / np.sqrt(evidence or 1)
        is_proven = has_enough and abs(positives.mean() - decoys.mean()) > min_gap
        if not is_proven:
            values *= 0
