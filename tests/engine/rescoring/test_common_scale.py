"""The scale on which the threshold is 0 and the median decoy is −1."""

import numpy as np
import pytest

from percogrid.engine.rescoring.common_scale import CommonScale

FEATURE = np.array([9.0, 6.0, 4.0, 2.0, 1.0])
IS_DECOY = np.array([False, False, True, True, True])


def test_scores_and_weights_put_the_threshold_at_0_and_the_median_decoy_at_minus_1():
    scores = 3 * FEATURE + 5
    scale = CommonScale.of(scores, IS_DECOY, threshold=scores[1])
    weight, bias = scale.weights(np.array([3.0, 5.0]))
    assert scale.scores(scores).tolist() == [0.75, 0, -0.5, -1, -1.25]
    assert weight * FEATURE + bias == pytest.approx(scale.scores(scores))


@pytest.mark.parametrize("is_decoy", [IS_DECOY, np.zeros(5, np.bool_)])
def test_without_a_median_decoy_below_the_threshold_the_unit_is_the_spread(is_decoy):
    assert CommonScale.of(FEATURE, is_decoy, threshold=1.5).unit == FEATURE.std()
    assert CommonScale.of(np.ones(5), is_decoy, threshold=1).unit == 1
