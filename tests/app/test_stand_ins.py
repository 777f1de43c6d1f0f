"""`percogrid percolator`, `qvality` and `export`: other programs' files."""

import io
from pathlib import Path

import numpy as np
import psims
import pytest
from lxml import etree

import percogrid
from percogrid import Settings
from percogrid.cli import pout
from percogrid.engine.loading.sources import open_run
from support import data, percogrid_command, read_rows


def table_of(done):
    assert done.returncode == 0, done.stderr
    return [line.split("\t") for line in done.stdout.splitlines()]


def test_percolators_files_have_its_columns_and_our_numbers(study, tmp_path):
    flags = [
        "-Y",
        "-A",
        "--no-analytics",
        "-m",
        "m",
        "--decoy-results-psms",
        "M",
        "-l",
        "l",
        "-L",
        "L",
        "-X",
        "x",
        "-Z",
    ]
    header, *peptides = table_of(percogrid_command("percolator", *flags, study[0], cwd=tmp_path))
    assert header == read_rows(data("../reference/yeast.target.peptides.tsv"))[0] == read_rows(tmp_path / "M")[0]
    assert read_rows(tmp_path / "l")[0] == read_rows(data("../reference/yeast.target.fido.tsv"))[0]
    result = percogrid.run(study[0], tmp_path / "out", settings=Settings(preset="classic")).datasets["sim0001"]
    expected = result.peptides(1).to_pylist()
    assert [[row[0], row[4], *row[5:]] for row in peptides] == [
        [r["psm_id"], r["peptide"], *r["proteins"]] for r in expected
    ]
    assert [float(row[2]) for row in peptides] == pytest.approx([row["q_value"] for row in expected], rel=1e-5)
    assert all(row[0].startswith("decoy_") for row in read_rows(tmp_path / "L")[1:])

    ours, theirs = (etree.parse(path).getroot() for path in (tmp_path / "x", data("percolator-xml/pout.xml")))
    assert len(ours.findall(".//{*}psm")) == 1500
    for kind in ("psm", "peptide"):
        tags = [list(dict.fromkeys(child.tag for child in root.find(f".//{{*}}{kind}"))) for root in (ours, theirs)]
        assert tags[0] == tags[1]


def test_separate_searches_get_mix_max_and_standard_input_is_read(study):
    done = percogrid_command("percolator", "-U", "-", input=study[0].read_text())
    assert len(table_of(done)) == 1501 and "mix-max" in done.stderr
    header, *rows = study[0].read_text().splitlines(keepends=True)
    done = percogrid_command("percolator", "--stdinput-tab", input="".join([header, *rows[::4], *rows[3::4]]))
    assert "competition" in done.stderr


def test_written_weights_score_as_a_static_model(study, tmp_path):
    table_of(percogrid_command("percolator", "-w", "w", "-V", "-AbsPpm", "-F", 0.2, "-S", 3, study[0], cwd=tmp_path))
    names, _, raw = [row for row in read_rows(tmp_path / "w") if not row[0].startswith("#")][:3]
    header, *rows = read_rows(study[1])
    assert names == [*header[6:15], "m0"]
    expected = {row[0]: np.float64([*row[6:15], 1]) @ np.float64(raw) for row in rows}
    _, *psms = table_of(percogrid_command("percolator", "-W", "w", "--static", "-U", study[1], cwd=tmp_path))
    assert [float(row[1]) for row in psms] == pytest.approx([expected[row[0]] for row in psms], abs=2e-4)
    assert len(table_of(percogrid_command("percolator", "-W", "w", "-i", 1, study[1], cwd=tmp_path))) > 1000


@pytest.mark.parametrize(
    ("flags", "named"),
    [(["-u"], "--unitnorm"), (["--nested-xval-bins", 3], "--nested-xval-bins"), (["-V", "None"], "None")],
)
def test_a_flag_that_would_change_the_result_is_refused_by_name(study, flags, named):
    done = percogrid_command("percolator", *flags, study[0])
    assert (done.returncode, done.stdout) == (2, "") and named in done.stderr


def test_a_table_in_parts_comes_out_in_one_order(pooled, monkeypatch):
    monkeypatch.setattr(pout, "_ROWS_AT_ONCE", 500)
    scores = [row["score"] for row in pout.PercolatorOutput(pooled).best_first("psms")]
    assert scores == sorted(pooled.psms()["score"].to_pylist(), reverse=True)


@pytest.mark.parametrize(("method", "most"), [("spline", 0.011), ("klr", 0.01), ("isotonic", 0.01)])
def test_qvality_agrees_with_the_reference_and_with_its_own_q_values(method, most):
    done = percogrid_command("qvality", data("qvality/target.xcorr"), data("qvality/null.xcorr"), "--method", method)
    assert table_of(done)[0] == ["Score", "PEP", "q-value"]
    (scores, peps, q), reference = (
        np.loadtxt(io.StringIO(done.stdout), skiprows=1).T,
        np.loadtxt(data("../reference/qvality.tsv"), skiprows=1),
    )
    assert scores == pytest.approx(reference[:, 0])
    assert np.abs(peps - reference[:, 1]).mean() <= 0.02
    assert np.sqrt(np.mean((np.cumsum(peps) / np.arange(1, len(peps) + 1) - q)[q <= 0.1] ** 2)) <= most


def test_qvality_takes_p_values_and_reversed_scores():
    rng = np.random.default_rng(0)
    table = percogrid.qvality(np.concatenate([rng.random(14_000), rng.beta(0.1, 1, 6000)]))
    p_values = table["Score"].to_numpy()
    assert np.abs(table["PEP"].to_numpy() - 0.7 / (0.7 + 0.03 * p_values**-0.9)).mean() < 0.07
    targets, null = rng.normal(1, 1, 500), rng.standard_normal(500)
    assert percogrid.qvality(-targets, -null, reverse=True)["PEP"] == percogrid.qvality(targets, null)["PEP"]


@pytest.fixture(scope="module")
def bsa(tmp_path_factory):
    return percogrid.run(data("bsa/BSA1.pin"), tmp_path_factory.mktemp("bsa")).datasets["BSA1"]


def test_exported_mzidentml_is_valid_and_reads_back(bsa, tmp_path):
    [path] = percogrid.export(bsa, tmp_path / "result.mzid")
    schema = etree.XMLSchema(file=str(next(Path(psims.__file__).parent.rglob("mzIdentML1.2.0.xsd"))))
    schema.assertValid(etree.parse(path))
    reader, expected = open_run(path), bsa.psms().to_pylist()
    reader.__dict__["_scores"] = ["percolator:score"]  # which `run` would not use, since it comes from the labels
    matches = [match for block in reader.blocks(2**20) for match in block.matches]
    assert [(m.scan, m.proteins, m.is_decoy, m.scores["PSM-level q-value"]) for m in matches] == [
        (row["scan"], row["proteins"], row["is_decoy"], row["q_value"]) for row in expected
    ]
    assert [m.measured_mass + 1.007276 for m in matches] == pytest.approx([row["precursor_mass"] for row in expected])


def test_exported_mztab_and_tsv_hold_the_accepted_rows(bsa, tmp_path):
    assert percogrid_command("export", bsa.path, "-o", tmp_path / "r.mzTab", "--q", 0.2).returncode == 0
    rows = read_rows(tmp_path / "r.mzTab")
    for head, body, count in (("PSH", "PSM", len(bsa.psms(0.2))), ("PRH", "PRT", len(bsa.proteins(0.2)))):
        [header], own = ([row for row in rows if row[0] == kind] for kind in (head, body))
        assert all(len(row) == len(header) and all(row) for row in own)
        assert len({row[2 if body == "PSM" else 1] for row in own}) == count
    assert any("CHEMMOD:+57.0215" in field for row in rows for field in row)
    paths = percogrid.export(bsa, tmp_path / "tables", q=0.2)
    assert [len(read_rows(path)) - 1 for path in paths] == [len(getattr(bsa, level)(0.2)) for level in bsa.levels]
    assert percogrid_command("export", bsa.path, "-o", tmp_path / "r.mzTab").returncode == 2
