import numpy as np
import pytest

from percogrid.engine.study.outliers import flag_runs, standing_out

USUAL = {
    **{"spectra": 10_000, "identified": 4000, "psms": 4000, "peptides": 3000, "peptides_alone": 300},
    **{"mass_error_ppm": 0.5, "mass_spread_ppm": 2.0, "retention_error": 1.0, "missed_cleavage_share": 0.15},
}


def replicates(count):
    rng = np.random.default_rng(0)
    return [
        {name: value * rng.normal(1, 0.08) for name, value in USUAL.items()} | {"name": f"r{at}"} for at in range(count)
    ]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, []),
        ({"identified": 500}, ["low identification rate"]),
        ({"spectra": 2500, "identified": 1000}, ["few spectra"]),
        ({"mass_error_ppm": -6}, ["shifted mass error"]),
        ({"mass_spread_ppm": 7}, ["wide mass error"]),
        ({"retention_error": 5}, ["irregular retention"]),
        ({"missed_cleavage_share": 0.5}, ["many missed cleavages"]),
        ({"peptides_alone": 2700}, ["few peptides in common"]),
        ({"peptides": 3, "peptides_alone": 3}, []),
        ({"mass_spread_ppm": 0.1, "retention_error": None}, []),
        ({"mass_error_ppm": -6, "psms": 30}, []),
    ],
)
def test_of_500_runs_only_the_one_far_from_its_peers_is_flagged(change, words):
    assert flag_runs([*replicates(499), USUAL | change]) == [[]] * 499 + [words]


def test_datasets_of_one_run_are_judged_beside_each_other_and_two_runs_not_at_all():
    poor = USUAL | {"name": "poor", "identified": 100}
    datasets = {run["name"]: [run] for run in [*replicates(3), poor]} | {"pair": [*replicates(1), poor]}
    assert {name: own for name, own in standing_out(datasets).items() if own} == {
        "poor": {"poor": ["low identification rate"]}
    }
