"""The guard against features that tell wrong targets from decoys."""

import pytest

import percogrid
from leaks import PLANTS, entrapment_error, planted_in_yeast
from percogrid import Settings
from support import data, percogrid_command, read_rows

pytestmark = pytest.mark.slow

FAST = {"proteins": None, "splits": 1}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    job = percogrid.run(data("pin/yeast_entrapment.pin"), tmp_path_factory.mktemp("clean"), settings=Settings(**FAST))
    return job.datasets["yeast_entrapment"]


@pytest.mark.parametrize("name", PLANTS)
def test_a_planted_leak_leaves_the_error_rate_true(tmp_path, clean, name):
    path = planted_in_yeast(tmp_path / "yeast.pin", name)
    result = percogrid.run(path, tmp_path / "out", settings=Settings(**FAST)).datasets["yeast"]
    assert result.trusted
    assert entrapment_error(result) <= 0.015
    assert len(result.psms(0.01)) > 0.93 * len(clean.psms(0.01))
    assert all(leak["feature"].startswith("planted") for leak in result.summary["runs"][0]["leaks"])


@pytest.mark.parametrize("preset", ["classic", "sensitive"])
@pytest.mark.parametrize("name", ["shift 3", "difference_of_two 5"])
def test_a_leak_is_named_and_would_ruin_the_result_without_the_guard(tmp_path, preset, name):
    path = planted_in_yeast(tmp_path / "yeast.pin", name, seed=1, competed=True)

    def rescored(folder, **settings):
        job = percogrid.run(path, tmp_path / folder, settings=Settings(preset=preset, **settings, **FAST), strict=False)
        return job.datasets["yeast"]

    guarded = rescored("guarded")
    assert "leaking-feature" in [finding["code"] for finding in guarded.findings]
    assert guarded.summary["runs"][0]["leaks"][0]["feature"].startswith("planted")
    assert "planted" not in guarded.summary["weights"]
    # Without any leak this search has about 1.5%, which rests on twenty matches. The leak must add nothing to that.
    planted = tuple(column for column in read_rows(path)[0] if column.startswith("planted"))
    without_leak = rescored("without", ignore_features=planted)
    assert guarded.trusted and entrapment_error(guarded) <= max(0.015, entrapment_error(without_leak))
    if name == "shift 3":
        bare = rescored("bare", leak_guard=False)
        assert entrapment_error(bare) > 0.2
        assert bare.trusted is False


def test_a_feature_can_be_left_out_by_hand(tmp_path, clean):
    path = planted_in_yeast(tmp_path / "yeast.pin", "shift 3")
    flags = ["--no-leak-guard", "--no-proteins", "--splits", 1, "-q"]
    assert percogrid_command("run", path, "-o", tmp_path / "a", "--ignore-feature", "PLANTED", *flags).returncode == 0
    result = percogrid.open_result(tmp_path / "a")
    assert result.summary["counts"] == clean.summary["counts"]
    assert result.summary["runs"][0]["left_out"] == {"planted": "--ignore-feature"}
    done = percogrid_command("run", path, "-o", tmp_path / "b", "--ignore-feature", "plnated")
    assert (done.returncode, "no run has a feature 'plnated'" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    "pattern",
    ["pin/*", "bsa/*.pin", "spectra/*.pin.gz", "mascot/F01*", "sqt/combined.sqt", "tandem/combined*", "mzid/*comb*"],
)
def test_the_guard_is_silent_on_clean_files(pattern):
    files = percogrid.inspect(data(".") / pattern)
    assert {name for file in files for name, why in file["left_out"].items() if "wrong targets" in why} == set()
