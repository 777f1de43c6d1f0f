"""`percogrid percolator` and `percogrid-percolator`: Percolator's command line, files and log."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from lxml import etree

import callers
import percogrid
from percogrid import Settings
from percogrid.cli import percogrid as command_line
from percogrid.cli.percolator.flags import FOLLOWED, NOTED
from support import ROOT, data, naive_q_values, read_rows, write_rows

EXECUTABLE = Path(sysconfig.get_path("scripts"), f"percogrid-percolator{sysconfig.get_config_var('EXE')}")

# From the help of Percolator 3.08 and 3.06.5.
SHORT_FLAGS = "X Q e Z p n t F i N x J j k K w W V v o u R O S r B m M U y Y I s f l L P z c g RT h A a b G q d T C E H"
LONG_FLAGS = """stdinput-tab static no-analytics num-threads nested-xval-bins spectral-counting-fdr train-best-positive
train-fdr-initial parameter-file reset-algorithm composition-match irls-pep ip-pep pava-pep html"""


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Runs the command in this process and in `tmp_path`. What it prints is in `rows` and `stderr`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*arguments, status=0, **options):
        done = CliRunner().invoke(command_line, ["percolator", *map(str, arguments)], **options)
        assert status in (None, done.exit_code), done.stderr
        done.returncode = done.exit_code
        done.rows = [line.split("\t") for line in done.stdout.splitlines()]
        return done

    return run


@pytest.fixture
def link(tmp_path_factory):
    path = tmp_path_factory.mktemp("bin") / f"percolator{EXECUTABLE.suffix}"
    shutil.copy(EXECUTABLE, path) if sys.platform == "win32" else path.symlink_to(EXECUTABLE)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("name", callers.CASES)
def test_a_pipelines_command_line_gives_what_percolator_gives(name, link, call, tmp_path):
    case = callers.CASES[name]
    recorded = json.loads(callers.RECORDED.read_text())[name]
    # The benchmark compares means over seeds where a single one is too noisy; here that one must only be near.
    tolerance = callers.TOLERANCE if case.seeds == 1 else 0.12
    run = (
        callers.by_program(link)
        if name in ("FragPipe", "OpenMS, version")
        else lambda flags, _: call(*flags, status=None)
    )
    assert callers.differences(callers.shape_of(case, run, tmp_path, data), recorded, tolerance=tolerance) == []


def test_every_flag_of_percolator_is_known_and_documented():
    known = {flag for parameter in command_line.commands["percolator"].params for flag in parameter.opts}
    assert {*(f"-{flag}" for flag in SHORT_FLAGS.split()), *(f"--{flag}" for flag in LONG_FLAGS.split())} <= known
    page = (ROOT / "docs" / "percolator.md").read_text()
    assert [flag for flags, *_ in (*FOLLOWED, *NOTED) for flag in flags.split() if f"`{flag}`" not in page] == []


def test_the_version_line_is_found_on_either_stream_and_names_percogrid(link):
    apart = subprocess.run([link, "-h"], capture_output=True, text=True, check=True)
    merged = subprocess.run([link, "--help"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True)
    for text in (apart.stdout, apart.stderr, merged.stdout):
        assert re.match("Percolator version (.+),.* percogrid ", text)[1] == "3.08.0"
    assert merged.stdout.count("Percolator version") == 1 and "--results-psms" in merged.stdout


@pytest.mark.slow
def test_the_files_have_percolators_columns_and_our_numbers(study, call, tmp_path):
    header, *peptides = call("-Y", "-A", "-m", "m", "-M", "M", "-l", "l", "-L", "L", "-X", "x", "-Z", study[0]).rows
    assert header == read_rows(data("../reference/yeast.target.peptides.tsv"))[0] == read_rows("M")[0]
    assert read_rows("l")[0] == read_rows(data("../reference/yeast.target.fido.tsv"))[0]
    result = percogrid.run(study[0], tmp_path / "out", settings=Settings(preset="classic")).datasets["sim0001"]
    expected = {row["peptide"][2:-2]: row["q_value"] for row in result.peptides(1).to_pylist()}
    assert {row[4][2:-2]: float(row[2]) for row in peptides} == pytest.approx(expected, rel=1e-5)
    assert all(row[0].startswith("decoy_") for row in read_rows("L")[1:])

    ours, theirs = (etree.parse(path).getroot() for path in ("x", data("percolator-xml/pout.xml")))
    assert len(ours.findall(".//{*}psm")) == 1500 and ours.nsmap == theirs.nsmap
    for kind in ("psm", "peptide"):
        tags = [list(dict.fromkeys(child.tag for child in root.find(f".//{{*}}{kind}"))) for root in (ours, theirs)]
        assert tags[0] == tags[1]


@pytest.mark.slow
def test_the_kind_of_search_decides_the_estimate_and_only_y_drops_rows(study, rows, call):
    done = call("-U", "-", input=study[0].read_text())
    assert len(done.rows) == 1501 and "Selecting pi_0=0." in done.stderr
    concatenated = "".join("\t".join(row) + "\n" for row in [rows[0], *rows[1::4], *rows[4::4]])
    assert "pi_0" not in call("--stdinput-tab", input=concatenated).stderr
    assert "Selecting pi_0=" in call("-y", "-", input=concatenated).stderr

    targets = call("-U", "-I", "concatenated", "-M", "decoys", study[0]).rows[1:]
    listed = [*targets, *read_rows("decoys")[1:]]
    expected = naive_q_values([float(row[1]) for row in listed], [at >= len(targets) for at in range(len(listed))])
    assert len(listed) == 3000 and [float(row[2]) for row in listed] == pytest.approx(expected, rel=1e-5)


def test_competition_goes_by_scan_and_mass_alone(rows, call, tmp_path):
    """MS2Rescore numbers its rows so that none is dropped, and fails if one is."""
    for number, row in enumerate(rows[1:]):
        row[0] = f"scan={number // 2}"
        row[2] = str(number)
    assert (
        len(call("-Y", "-U", "-M", "decoys", write_rows(tmp_path / "a.pin", rows)).rows + read_rows("decoys")) == 3002
    )


@pytest.mark.slow
def test_columns_are_known_by_position_whatever_their_names(study, rows, call, tmp_path):
    header = rows[0]
    header[:2] = ["name", "TD"]
    header[7] = header[6]
    header[15] = "sequence"
    renamed = call("-Y", "-w", "w", write_rows(tmp_path / "a.pin", rows)).rows
    usual = call("-Y", study[0]).rows
    assert read_rows("w")[3][:2] == ["Xcorr", "Xcorr_8"]
    assert [row[4:] for row in renamed[:50]] == [row[4:] for row in usual[:50]]


@pytest.mark.slow
def test_targets_and_decoys_may_come_in_separate_files_beside_an_empty_one(study, rows, call, tmp_path):
    parts = {"t.pin": rows[1::2], "d.pin": rows[2::2], "none.pin": []}
    split = call("-Y", *(write_rows(tmp_path / name, [rows[0], *part]) for name, part in parts.items()))
    assert split.rows == call("-Y", study[0]).rows


@pytest.mark.parametrize("label", ["1", "-1"])
def test_a_run_of_one_label_is_listed_but_nothing_in_it_is_accepted(rows, call, tmp_path, label):
    path = write_rows(tmp_path / "blank.pin", [row for row in rows if row[1] in (label, "Label")])
    assert "blank.pin: has no " in call(path, status=2).stderr
    done = call("-o", "-v", 0, "-U", "-M", "decoys", "-f", "auto", "-l", "l", "-X", "x", "-Q", "q", "-w", "w", path)
    listed = [*done.rows[1:], *read_rows("decoys")[1:]]
    assert len(listed) == 1500 and {(row[2], row[3]) for row in [*listed, *read_rows("l")[1:]]} == {("1", "1")}
    assert "Warning: " in done.stderr and etree.parse("x").findtext(".//{*}psms_qlevel") == "0"


@pytest.mark.slow
def test_written_weights_score_as_a_static_model(study, call):
    call("-w", "w", "-V", "-AbsPpm", "-F", 0.2, "-S", 3, study[0])
    names, standardised, raw = [row for row in read_rows("w") if not row[0].startswith("#")][:3]
    header, *rows = read_rows(study[1])
    assert names == [*header[6:15], "m0"]
    expected = {row[0]: np.float64([*row[6:15], 1]) @ np.float64(raw) for row in rows}
    _, *psms = call("-W", "w", "--static", "-U", study[1]).rows
    assert [float(row[1]) for row in psms] == pytest.approx([expected[row[0]] for row in psms], abs=2e-4)
    assert len(call("-W", "w", "-i", 1, study[1]).rows) > 1000

    # Older files have no names, and then only the position counts.
    assert call("-W", write_rows(Path("bare"), [standardised, raw]), "--static", "-U", study[1]).rows[1:] == psms
    short = call("-W", write_rows(Path("short"), [standardised[1:], raw[1:]]), study[1], status=2)
    assert "short: has 9 weights a line; expected 9 features and the bias" in short.stderr


@pytest.mark.slow
@pytest.mark.parametrize("content", [None, [["", "m0"], ["1"], ["1"]]])
def test_weights_that_are_missing_or_from_a_blank_run_are_done_without(study, call, tmp_path, content):
    path = write_rows(tmp_path / "w", content) if content else tmp_path / "w"
    done = call("-W", path, "--static", "--override", study[0])
    assert "trained without it" in done.stderr and done.rows == call(study[0]).rows


@pytest.mark.slow
def test_override_keeps_a_model_that_one_feature_beats(study, call):
    """With no round of training, the model is the weak feature that it starts from."""
    flags = ["-U", "-Y", "-V", "DeltaCn", "-F", 0.2, "-i", 0, study[0]]
    counts = [sum(float(row[2]) <= 0.05 for row in call(*flags, *more).rows[1:]) for more in ([], ["-O"])]
    assert counts[0] > counts[1] > 0


@pytest.mark.slow
def test_the_environment_selects_the_preset_and_the_weights_stay_those_of_the_input(study, call):
    classic = call("-Y", "-w", "classic", study[0]).rows
    sensitive = call("-Y", "-w", "sensitive", study[0], env={"PERCOGRID_PRESET": "sensitive"}).rows
    assert classic != sensitive
    assert read_rows("sensitive") == read_rows("classic")


@pytest.mark.slow
def test_a_feature_that_gives_the_label_away_is_left_out_with_a_weight_of_0(rows, call, tmp_path):
    offsets = np.random.default_rng(0).random(len(rows))
    for row, offset in zip(rows, offsets, strict=True):
        row.insert(7, "Offset" if row is rows[0] else str(offset + (row[1] == "1")))
    flags = ["-Y", "-U", "-v", 0, "-w", "w", write_rows(tmp_path / "a.pin", rows)]
    assert "Offset" in call(*flags).stderr
    assert [row[1] for row in read_rows("w")[3:6]] == ["Offset", "0", "0"]
    call(*flags, env={"PERCOGRID_LEAK_GUARD": "0"}, status=3)
    call(*flags, env={"PERCOGRID_LEAK_GUARD": "0", "PERCOGRID_STRICT": "0"})
    assert float(read_rows("w")[4][1]) > 0


@pytest.mark.slow
def test_a_parameter_file_overrides_the_command_line(study, call):
    Path("flags").write_text("# a comment\n-m from#file  -U # -M never\n--seed=4\n")
    assert call("--parameter-file", "flags", "-m", "typed", study[0]).rows == []
    assert sorted(path.name for path in Path().iterdir()) == ["flags", "from#file"]
    assert read_rows("from#file") == call("-U", "-S=4", study[0]).rows


def test_any_separator_parts_proteins_and_is_written_back(rows, call, tmp_path):
    joined = [rows[0], *([*row[:16], "::".join(row[16:])] for row in rows[1:])]
    peptides = call("-K", "::", "-f", "auto", "-l", "l", write_rows(tmp_path / "a.pin", joined)).rows[1:]
    assert {tuple(row[4:]) for row in peptides} <= {tuple(row[15:]) for row in joined}
    assert any("::" in row[5] for row in peptides) and not any("::" in row[0] for row in read_rows("l"))


@pytest.mark.slow
def test_a_fasta_groups_duplicates_and_fragments_and_a_decoy_competes_with_its_target(rows, call, tmp_path):
    shared = "AAAAAAK"
    unique = "CCCCCCR"
    part = unique + "DDDDDDK"
    sequences = {"whole": shared + part, "part": part, "copy,2": shared + part, "other": shared + "EEEEEEK"}
    Path("db.fasta").write_text("".join(f">{name} text\n{sequence}\n" for name, sequence in sequences.items()))
    matches = [
        ("1", shared, "whole", "copy,2", "other"),  # shared by two groups, so it counts for neither
        ("1", unique, "whole", "part", "copy,2"),
        ("-1", "FFFFFFK", "decoy_other"),
        ("1", "EEEEEEK", "other"),
        ("-1", "GGGGGGK", "decoy_whole"),
    ]
    header = ["SpecId", "Label", "ScanNr", "score", "Peptide", "Proteins"]
    lines = [
        [f"m{at}", label, str(at), str(-at), f"K.{text}.A", *names] for at, (label, text, *names) in enumerate(matches)
    ]
    given = [
        "--static",
        "-W",
        write_rows(tmp_path / "w", [["1", "0"]] * 2),
        write_rows(tmp_path / "a.pin", [header, *lines]),
    ]

    def listed(*flags):
        call(*given, "-l", "l", "-L", "L", *flags)
        return [(row[0], row[-1]) for name in "lL" for row in read_rows(name)[1:]]

    assert listed("-f", "db.fasta") == [("copy,2", f"{unique} "), ("decoy_other", "FFFFFFK ")]
    assert listed("-f", "db.fasta", "-g")[0] == ("copy;2,whole", f"{unique} ")
    assert listed("-f", "db.fasta", "-g", "-c")[0] == ("copy;2,part,whole", f"{unique} ")
    assert listed("-f", "auto") == [("decoy_other", "FFFFFFK "), ("decoy_whole", "GGGGGGK ")]


def test_pepxml_holds_the_matches_that_pass_with_their_probabilities(study, call):
    listed = call("-Y", "-U", "-M", "decoys", "-Q", "out.pep.xml", study[0]).rows[1:] + read_rows("decoys")[1:]
    hits = etree.parse("out.pep.xml").findall(".//{*}search_hit")
    found = sorted(
        (hit.get("peptide"), float(hit.find(".//{*}peptideprophet_result").get("probability"))) for hit in hits
    )
    expected = sorted((re.sub("[^A-Z]", "", row[4][2:-2]), 1 - float(row[3])) for row in listed if float(row[2]) < 0.01)
    assert len(found) > 100 and [pair[0] for pair in found] == [pair[0] for pair in expected]
    assert [pair[1] for pair in found] == pytest.approx([pair[1] for pair in expected], abs=1e-5)


@pytest.mark.slow
def test_a_flag_that_is_not_followed_gets_a_note_and_changes_nothing(study, call):
    flags = [part for flags, kind, *_ in NOTED for part in [flags.split()[-1], *["3"] * bool(kind)]]
    done = call(*flags, "-l", "proteins", study[0])
    assert done.stderr.count("Note: ") == len(NOTED) + 1 and not any(Path().iterdir())
    assert done.rows == call(study[0]).rows


def test_targets_that_score_below_the_decoys_get_a_finding(rows, call, tmp_path):
    """Each decoy takes the features of the better match of its spectrum."""
    for target, decoy in zip(rows[1::2], rows[2::2], strict=True):
        if float(target[6]) > float(decoy[6]):
            target[6:15], decoy[6:15] = decoy[6:15], target[6:15]
    weights = write_rows(tmp_path / "w", [["Xcorr", "m0"], ["1", "0"], ["1", "0"]])
    done = call("-o", "-I", "concatenated", "--static", "-W", weights, write_rows(tmp_path / "a.pin", rows))
    assert "[nothing-found]" in done.stderr


def test_a_file_of_two_engines_is_refused_by_their_names(call):
    done = call("-Y", data("../cases/two_engines.idXML.gz"), status=2)
    assert done.stdout == "" and "Comet, MS-GF+" in done.stderr


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["-V", "None"], "no feature None"),
        (["-y", "-Y"], "either -Y"),
        (["-f", "nowhere.fasta"], "nowhere.fasta: does not exist"),
        (["--parameter-file", "nowhere"], "nowhere: cannot be opened"),
    ],
)
def test_what_percolator_refuses_is_refused_by_name(study, call, flags, named):
    done = call(*flags, study[0], status=2)
    assert done.stdout == "" and named in done.stderr
