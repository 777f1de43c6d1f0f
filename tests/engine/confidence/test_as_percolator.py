"""The I-spline's PEPs, and mix-max as Percolator counts it."""

import numpy as np
import pytest

from percogrid.engine.confidence.as_percolator import Estimator
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import ConfidenceTable
from support import data, read_rows


@pytest.mark.parametrize("by_score", [False, True])
def test_ispline_peps_are_those_of_a_known_mixture(by_score):
    rng = np.random.default_rng(0)
    count = 40_000
    scores = np.concatenate([rng.normal(3, 1, count), rng.standard_normal(2 * count)])
    is_decoy = np.arange(3 * count) >= 2 * count
    q, peps, _ = Estimator("ispline", by_score=by_score).estimate(scores, is_decoy)
    assert np.abs(peps - 1 / (1 + np.exp(3 * scores - 4.5))).mean() < 0.015
    assert (np.diff(peps[np.argsort(-scores)]) >= 0).all()
    assert peps[~is_decoy & (q <= 0.01)].mean() == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("method", ["competition", "mix-max"])
@pytest.mark.parametrize("scores", [[1, 1, 1, 1], [2, 1], [3, 3, 2, 1, 1, 1], [*range(30)]])
def test_ispline_peps_of_few_or_tied_scores_are_probabilities(scores, method):
    counts = ScoreCounts.of(np.float64(scores), np.arange(len(scores)) % 2 == 1)
    peps = ConfidenceTable.estimate(counts, method, 1, "ispline").peps
    assert ((peps > 0) & (peps <= 1)).all() and (np.diff(peps) >= 0).all()


def test_percolators_scores_get_its_q_values():
    targets, decoys = (read_rows(data(f"../reference/yeast.{kind}.peptides.tsv"))[1:] for kind in ("target", "decoy"))
    scores, expected = np.float64([row[1:3] for row in targets + decoys]).T
    q = Estimator("ispline").estimate(scores, np.arange(len(scores)) >= len(targets))[0]
    assert q == pytest.approx(expected, rel=0.005)  # its file rounds some scores into ties


@pytest.mark.parametrize("share_of_decoys", [1, 0.5])
def test_mix_max_is_the_sum_that_keich_gives(share_of_decoys):
    rng = np.random.default_rng(1)
    targets = np.concatenate([rng.normal(2.5, 1, 300), rng.standard_normal(300)])
    decoys = rng.standard_normal(int(600 * share_of_decoys))
    scores = np.concatenate([targets, decoys])
    q, _, pi0 = Estimator("ispline", mix_max=True).estimate(scores, np.arange(len(scores)) >= 600)
    outscored = np.clip([((targets <= z).sum() / (decoys <= z).sum() - pi0) / (1 - pi0) for z in decoys], 0, 1)
    false = [pi0 * ((decoys >= w).sum() + 1) + (1 - pi0) * outscored[decoys >= w].sum() for w in targets]
    fdr = np.array(false) / [(targets >= w).sum() for w in targets]
    assert 0.4 < pi0 < 0.65 and q[:600] == pytest.approx([min(fdr[targets <= w].min(), 1) for w in targets])
