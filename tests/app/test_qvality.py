"""`percogrid qvality`."""

import io

import numpy as np
import pytest

import percogrid
from support import data, percogrid_command


@pytest.mark.parametrize(("method", "most"), [("spline", 0.011), ("klr", 0.01), ("isotonic", 0.01), ("ispline", 0.01)])
def test_qvality_agrees_with_the_reference_and_with_its_own_q_values(method, most):
    done = percogrid_command("qvality", data("qvality/target.xcorr"), data("qvality/null.xcorr"), "--method", method)
    assert done.stdout.split()[:3] == ["Score", "PEP", "q-value"]
    (scores, peps, q) = np.loadtxt(io.StringIO(done.stdout), skiprows=1).T
    reference = np.loadtxt(data("../reference/qvality.tsv"), skiprows=1)
    assert scores == pytest.approx(reference[:, 0])
    assert np.abs(peps - reference[:, 1]).mean() <= 0.02
    assert np.sqrt(np.mean((np.cumsum(peps) / np.arange(1, len(peps) + 1) - q)[q <= 0.1] ** 2)) <= most


def test_qvality_takes_p_values_and_reversed_scores():
    rng = np.random.default_rng(0)
    table = percogrid.qvality(np.concatenate([rng.random(14_000), rng.beta(0.1, 1, 6000)]))
    p_values = table["Score"].to_numpy()
    assert np.abs(table["PEP"].to_numpy() - 0.7 / (0.7 + 0.03 * p_values**-0.9)).mean() < 0.07
    targets = rng.normal(1, 1, 500)
    null = rng.standard_normal(500)
    assert percogrid.qvality(-targets, -null, reverse=True)["PEP"] == percogrid.qvality(targets, null)["PEP"]
