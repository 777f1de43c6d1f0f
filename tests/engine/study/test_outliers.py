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


POOR = {"identified": 500}


def flagged(samples, changes):
    runs = [run | {"sample": sample} for run, sample in zip(replicates(len(samples)), samples, strict=True)]
    words = flag_runs([run | changes.get(at, {}) for at, run in enumerate(runs)])
    return {at: flags for at, flags in enumerate(words) if flags}


@pytest.mark.parametrize("blank", [{"condition": "Blank"}, {"source name": "blank_02"}, {"Sample type": "IgG control"}])
def test_a_blank_is_no_outlier_but_a_failed_sample_is(blank):
    samples = [blank, *[dict.fromkeys(blank, "liver")] * 9]
    assert flagged(samples, {0: POOR, 4: POOR}) == {4: ["low identification rate"]}


@pytest.mark.parametrize("plexes", [1, 2, 3])
def test_a_fraction_is_compared_with_the_same_fraction_of_other_samples(plexes):
    samples = [{"plex": f"S{p}", "comment[fraction identifier]": str(f)} for p in range(plexes) for f in range(12)]
    first_fractions = dict.fromkeys(range(0, len(samples), 12), POOR)
    assert flagged([{}] * len(samples), first_fractions).keys() == first_fractions.keys()
    found = flagged(samples, first_fractions | {5: POOR, 7: {"mass_error_ppm": 9}})
    assert found == {7: ["shifted mass error"]} | ({5: ["low identification rate"]} if plexes > 1 else {})


@pytest.mark.parametrize(("column", "expected"), [("tissue", set()), ("batch", {0, 1, 2})])
def test_runs_that_share_a_trait_may_differ_together_but_a_batch_may_not(column, expected):
    samples = [{column: "a" if at < 3 else "b"} for at in range(20)]
    assert flagged(samples, dict.fromkeys(range(3), POOR)).keys() == expected
    assert flagged(samples, {0: POOR, 1: POOR}).keys() == {0, 1}


def test_datasets_of_one_run_are_judged_beside_each_other_and_two_runs_not_at_all():
    poor = USUAL | {"name": "poor", "identified": 100}
    datasets = {run["name"]: [run] for run in [*replicates(3), poor]} | {"pair": [*replicates(1), poor]}
    assert {name: runs for name, runs in standing_out(datasets).items() if runs} == {
        "poor": {"poor": ["low identification rate"]}
    }
