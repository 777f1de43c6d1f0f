import re

import numpy as np
import pyarrow as pa
import pytest
from playwright.sync_api import expect
from scipy.stats import ks_2samp

import percogrid
from percogrid import Database, InputError, Settings
from percogrid.engine.calibration.entrapment import GroundTruth, calibration_test, check_level, verdict
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.loading.sources import open_run
from support import data, percogrid_command

MIMIC = GroundTruth("mimic", 9)


def test_the_statistic_is_scipys():
    rng = np.random.default_rng(0)
    wrong = rng.normal(0.05, 1, 3000)
    decoys = rng.standard_normal(4000)
    found = calibration_test(ScoreCounts.of(np.concatenate([wrong, decoys]), np.arange(7000) >= 3000))
    expected = ks_2samp(wrong, decoys)
    assert (found["ks_statistic"], found["ks_p_value"]) == pytest.approx(
        (expected.statistic, expected.pvalue), rel=0.05
    )


def test_yeast_passes_during_the_run_and_afterwards(tmp_path, page):
    settings = Settings(entrapment="mimic", entrapment_ratio=9)
    [result] = percogrid.run(data("pin/yeast_entrapment.pin"), tmp_path, settings=settings).datasets.values()
    check = result.summary["entrapment"]
    assert check["holds"] and all(check["levels"][level]["calibration"]["passed"] for level in ("psms", "peptides"))
    hits = [all("mimic" in name for name in names) for names in result.psms(0.05)["proteins"].to_pylist()]
    assert check["levels"]["psms"]["at"]["0.05"]["error"] == pytest.approx(np.mean(hits) * 10 / 9, abs=1e-6)
    done = percogrid_command("check", tmp_path, "--entrapment", "mimic", "--entrapment-ratio", 9)
    assert done.returncode == 0 and check["verdict"] in done.stdout
    page.goto((result.path / "entrapment.html").as_uri())
    expect(page.locator("[data-figure].drawn")).to_have_count(11, timeout=30_000)
    assert percogrid.check_error_rates(result, entrapment="typo")["holds"] is None


def test_a_model_that_scores_its_own_training_rows_fails():
    [block] = open_run(data("pin/yeast_entrapment.pin")).blocks(2**30)
    x = block.features.T.astype(float)
    is_decoy = block.psms["is_decoy"].to_numpy()
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-9)
    design = np.hstack([x, np.cos(x @ np.random.default_rng(0).standard_normal((x.shape[1], 600)))])
    is_held_out = np.arange(len(x)) // 2 % 2 == 0
    scores = design @ np.linalg.lstsq(design[~is_held_out], 0.5 - is_decoy[~is_held_out])[0]
    table = pa.table(
        {"proteins": block.psms["proteins"], "is_decoy": is_decoy, "score": scores, "q_value": np.ones(len(x))}
    )
    assert check_level([table.filter(~is_held_out)], MIMIC)["calibration"]["direction"] == "liberal"
    assert check_level([table.filter(is_held_out)], MIMIC)["calibration"]["passed"]


def test_a_list_of_present_proteins_shows_plain_fido_too_kind(tmp_path):
    names = re.findall(r">(\S+_poolB)", data("proteins/iprg2016.fasta").read_text())
    (tmp_path / "present.txt").write_text("\n".join(names))
    tables = [data(f"proteins/iprg2016_B.{kind}.psms") for kind in ("target", "decoy")]
    settings = percogrid.ProteinSettings(method="fido")
    result = percogrid.infer_proteins(tables, tmp_path / "out", present=tmp_path / "present.txt", settings=settings)
    assert result.summary["entrapment"]["holds"] is False
    assert result.findings[0]["code"] == "entrapment-failed"


def listed(wrong, copies=1, accepted=1000):
    """Peptides at q = 0.01, of which some are entrapment, and each is matched so many times."""
    names = [["mimic" if at < wrong else "real"] for at in range(accepted)] * copies
    peptides = [f"P{at}" for at in range(accepted)] * copies
    columns = {"is_decoy": np.zeros(len(names), bool), "q_value": np.full(len(names), 0.01)}
    return check_level([pa.table({"proteins": names, "proforma": peptides, **columns})], MIMIC)


def test_the_verdict_allows_for_the_noise_of_the_decoys_and_for_repeats():
    rng = np.random.default_rng(0)
    is_trapped = rng.random((100_000, 80)) < 0.9 / 1.9  # of the wrong matches that are entrapment or decoys
    before_tenth_decoy = (is_trapped & (np.cumsum(~is_trapped, axis=1) < 10)).sum(axis=1)
    for wrong in (9, 17, 24):
        expected = np.mean(before_tenth_decoy >= wrong)
        assert listed(wrong)["at"]["0.01"]["p_value"] == pytest.approx(expected, rel=0.15)
        assert listed(wrong, copies=20)["at"]["0.01"]["p_value"] == pytest.approx(expected, rel=0.15)
    holds = [verdict({"psms": listed(wrong, 20)}, {"psms": "PSMs"}, MIMIC)[0] for wrong in (17, 30)]
    assert holds == [True, False]


def test_with_entrapment_the_decoys_are_made_alike_and_are_as_many(tmp_path):
    rng = np.random.default_rng(0)
    proteins = ("".join(rng.choice(list("ACDEFGHILMNQSTVWYKKR"), 300)) for _ in range(100))
    (tmp_path / "in.fasta").write_text("".join(f">P{at}\n{sequence}\n" for at, sequence in enumerate(proteins)))
    percogrid.make_database(tmp_path / "in.fasta", tmp_path / "out", Database(entrapment=9))
    targets = set()
    decoys = set()
    for name, sequence in re.findall(r">(\S+).*\n([^>]+)", (tmp_path / "out").read_text()):
        peptides = re.findall(".*?[KR]", sequence.replace("\n", "").replace("I", "L"))
        (decoys if name.startswith("decoy_") else targets).update(peptide for peptide in peptides if len(peptide) >= 6)
    assert {"".join(sorted(peptide)) + peptide[-1] for peptide in decoys} == {
        "".join(sorted(peptide)) + peptide[-1] for peptide in targets
    }
    for length in (6, 7, 12):
        counts = [sum(len(peptide) == length for peptide in of_label) for of_label in (targets, decoys - targets)]
        assert counts[1] == pytest.approx(counts[0], rel=0.04)
    assert (Database().decoys, Database(entrapment=1).decoys) == ("reverse", "shuffle")


def test_entrapment_conserves_masses_and_shared_peptides(tmp_path):
    shared = "SAMPLEDWITHCAREK"
    unique = ["MNQSTVWYAGR", "GFEDCHILMNK"]
    (tmp_path / "in.fasta").write_text(f">A first\n{unique[0]}{shared}\n>B\n{shared}{unique[1]}\n")
    wanted = Database(entrapment=2, decoys="reverse")
    for name in ("out", "again"):
        assert percogrid.make_database(tmp_path / "in.fasta", tmp_path / name, wanted)["decoys"] == 6
    text = (tmp_path / "out").read_text()
    assert text == (tmp_path / "again").read_text()
    entries = dict(re.findall(r">(\S+).*\n(\w+)", text))
    for copy in ("entrapment_1_", "entrapment_2_"):
        first, second = (re.findall(".*?[KR]", entries[copy + name]) for name in "AB")
        assert first[1:] == second[:-1] != re.findall(".*?[KR]", shared)
        assert [sorted(piece) for piece in first] == [sorted(piece) for piece in re.findall(".*?[KR]", entries["A"])]
    assert entries["entrapment_1_A"] != entries["entrapment_2_A"] == entries["decoy_entrapment_2_A"][::-1]
    with pytest.raises(InputError, match="holds decoys already"):
        percogrid.make_database(tmp_path / "out", tmp_path / "twice")
