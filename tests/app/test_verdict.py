"""The verdict, the ledger, stray files, and what `inspect` and the messages say."""

import json
import random

import numpy as np
import pytest

import percogrid
from percogrid import InputError, Settings
from percogrid.engine.confidence.checks import check_decoy_count
from percogrid.engine.confidence.counts import ScoreCounts
from support import data, percogrid_command, read_rows, slices, write_rows

QUICK = Settings(preset="classic", cpos=1, cneg=1, proteins=None)


def winners(rows):
    """As a concatenated search would give them."""
    header, *body = rows
    return [header, *{row[2]: row for row in sorted(body, key=lambda row: float(row[header.index("Xcorr")]))}.values()]


def test_a_clean_run_is_trusted_and_its_rows_add_up(single):
    assert (single.trusted, single.summary["doubts"]) == (True, [])
    assert single.summary["runs"][0]["rows"] == {"read": 3000, "kept": 1500, "dropped": {"lost competition": 1500}}
    assert "3,000 read = 1,500 kept + 1,500 lost competition" in single.report.read_text("utf-8")


@pytest.mark.parametrize("kept", ["a third of the decoys", "the best matches"])
@pytest.mark.slow
def test_filtered_input_is_not_trusted_and_says_so_first(rows, tmp_path, kept):
    header, *body = winners(rows)
    if kept == "the best matches":
        body = [row for row in body if float(row[header.index("Xcorr")]) > 2.5]
    else:
        body = [row for at, row in enumerate(body) if row[1] == "1" or at % 3 == 0]
    path = write_rows(tmp_path / "run.pin", [header, *body])
    done = percogrid_command("run", path, "-o", tmp_path / "out", "-q")
    assert (done.returncode, done.stderr.split(":")[0]) == (3, "NOT TRUSTED")
    result = percogrid.open_result(tmp_path / "out")
    assert result.trusted is False
    page = result.report.read_text()
    assert page.index("cannot be relied on") < page.index("PSMs read from")
    assert not percogrid.run(path, tmp_path / "out").ok
    assert percogrid.run(path, tmp_path / "out", strict=False).ok


@pytest.mark.slow
def test_strict_sets_the_exit_status(study, rows, tmp_path):
    few = write_rows(tmp_path / "few.pin", [row for at, row in enumerate(rows) if row[1] != "-1" or at % 200 == 0])
    assert percogrid_command("run", few, "-o", tmp_path / "a").returncode == 3
    assert percogrid_command("run", few, "-o", tmp_path / "a", "--no-strict").returncode == 0
    assert percogrid_command("run", study[0], "-o", tmp_path / "b", "--strict").returncode == 0
    table = write_rows(tmp_path / "t.tsv", [[f"PEPT{'A' * at}K", f"P{at}", "0.99"] for at in range(30)])
    assert percogrid_command("proteins", table, "-o", tmp_path / "c").returncode == 3


def test_a_mascot_ledger_counts_every_hit_in_the_file(tmp_path):
    path = data("mascot/F015264.dat")
    lines = [line.partition("=") for line in path.read_text("latin-1").splitlines()]
    hits = sum(
        key[0] == "q" and key.count("_") == 1 and "_p" in key and value != "-1" for key, _, value in lines if key
    )
    rows = percogrid.run(path, tmp_path, settings=QUICK).datasets["F015264"].summary["runs"][0]["rows"]
    assert rows["read"] == hits == rows["kept"] + sum(rows["dropped"].values())


def test_a_file_joined_to_itself_is_counted_once(rows, tmp_path):
    result = percogrid.run(write_rows(tmp_path / "run.pin", rows + rows[1:]), tmp_path / "out", settings=QUICK)
    ledger = result.datasets["run"].summary["runs"][0]["rows"]
    assert ledger == {"read": 6000, "kept": 1500, "dropped": {"lost competition": 1500, "repeat of a match": 3000}}


def test_a_copy_and_a_part_of_a_run_are_counted_once(runs, rows, tmp_path):
    write_rows(runs[0].with_name("copy.pin"), rows)
    write_rows(runs[0].with_name("part.pin"), rows[:1001])
    summary = percogrid.run(runs[0].parent, tmp_path / "out", settings=QUICK).datasets["runs"].summary
    assert (len(summary["runs"]), summary["complete"]) == (4, True)
    assert ["same spectra" in file["reason"] for file in summary["skipped_inputs"]] == [True, True]


STRAYS = {
    "notes.dat": b"Ran out of solvent B on Tuesday.\n",
    "calibration.dat": random.Random(0).randbytes(5000),
    "scored.pin": b"PSMId\tscore\tq-value\tposterior_error_prob\tpeptide\tproteinIds\na\t1\t0\t0\tK.AK.A\tP1\n",
    "settings.t.xml": b"<settings><enzyme/></settings>",
}


@pytest.mark.parametrize("each", [False, True])
def test_a_stray_file_that_a_glob_matches_is_noted_and_fails_nothing(runs, tmp_path, each):
    for name, content in STRAYS.items():
        runs[0].with_name(f"{name}.bak").write_bytes(content)
    job = percogrid.run(runs[0].parent / "*", tmp_path / "out", settings=QUICK, each=each)
    assert job.ok
    assert sum(len(result.summary["runs"]) for result in job.datasets.values()) == 4
    for result in job.datasets.values():
        assert [finding["code"] for finding in result.findings] == ["skipped-input"] * len(STRAYS)
        assert all(name in " ".join(result.warnings) for name in STRAYS)


@pytest.mark.parametrize("each", [False, True])
def test_a_file_with_a_search_results_ending_that_holds_something_else_is_a_failed_run(runs, tmp_path, each):
    impostors = STRAYS | {"liver.mzid": b"<!DOCTYPE html><html><body>403 Forbidden</body></html>"}
    for name, content in impostors.items():
        runs[0].with_name(name).write_bytes(content)
    job = percogrid.run(runs[0].parent, tmp_path / "out", settings=QUICK, each=each)
    assert job.status == 1
    assert {run for _, run in job.failed_runs} == {name.split(".")[0] for name in impostors}
    assert [result.complete for result in job.datasets.values()] == ([True] * 4 if each else [False])


def test_a_stray_file_that_is_named_and_a_damaged_one_in_a_folder_are_errors(runs, rows, tmp_path):
    (notes := tmp_path / "notes.dat").write_bytes(STRAYS["notes.dat"])
    runs[1].write_bytes(bytes(4096))
    write_rows(runs[2], rows[1:])
    job = percogrid.run([runs[0].parent, notes], tmp_path / "out", settings=QUICK)
    assert sorted(run for _, run in job.failed_runs) == ["notes", "sim0002", "sim0003"]
    assert "lost its header" in job.failed_runs["pooled", "sim0003"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name\tsize\tprotein\na\t1\tb\n", "the format is unknown"),
        ("PSMId\tLabel\tscore\tq-value\tposterior_error_prob\tpeptide\tproteinIds\n", "`percogrid proteins`"),
        ("File.Name\tPrecursor.Id\tStripped.Sequence\tQ.Value\n", "DIA-NN"),
        ("Sequence\tLeading razor protein\tScore\n", "give msms.txt"),
        ("MTD\tmzTab-version\t1.0.0\n", "is mzTab"),
        ("SQLite format 3\0\x10", ".msr or .msf"),
        ('<mzIdentML version="1.0.0"/>', "mzIdentML 1.0"),
        ("<!DOCTYPE html><html><body>Not found</body></html>", "is a web page"),
        (
            "SpecId\tLabel\tScanNr\tx\tPeptide\tProteins\na\t1\t1\t2\t-.PEPKR(4)--AKDER(2).-\tP\n",
            "line 2: holds cross-linked",
        ),
    ],
)
def test_a_message_names_what_the_file_is(tmp_path, content, message):
    (path := tmp_path / "input").write_text(content)
    with pytest.raises(InputError, match=message):
        percogrid.run(path, tmp_path / "out")


def test_a_name_saved_by_windows_is_read_as_typed(rows, tmp_path):
    text = "".join("\t".join(row) + "é\n" for row in rows[1:])
    for encoding in ("utf-8", "cp1252"):
        (path := tmp_path / f"{encoding}.pin").write_text("\t".join(rows[0]) + "\n" + text, encoding)
        assert all(row["proteins"][-1].endswith("é") for row in percogrid.inspect(path)[0]["rows"])


def test_a_quoted_separator_stays_in_its_field(rows, tmp_path):
    quoted = [[f'"{row[0]}\tx"', *row[1:16], '"' + "\t".join(row[16:]) + '"'] for row in rows[1:]]
    [file] = percogrid.inspect(write_rows(tmp_path / "run.pin", [rows[0], *quoted]), rows=3000)
    assert {row["psm_id"]: row["proteins"] for row in file["rows"]} == {f"{row[0]} x": row[16:] for row in rows[1:]}


def test_spectra_that_share_a_scan_number_are_told_apart_by_their_ids(tmp_path):
    rows = read_rows(data("pin/msfragger_trailing_tabs.pin"))
    joined = [[*row[:2], str(at % 1000), *row[5:]] if at else [*row[:3], *row[5:]] for at, row in enumerate(rows)]
    [file] = percogrid.inspect(
        write_rows(tmp_path / "run.pin", [[str(at), *row[1:]] if at else row for at, row in enumerate(joined)])
    )
    assert file["spectra"] == len(rows) - 1
    assert [finding["code"] for finding in file["findings"]] == ["unclear-spectra"]


def test_masses_corrected_for_each_match_still_compete(rows, tmp_path):
    shifted = [[*row[:3], f"{float(row[3]) - 1.00335 * (at % 3):.5f}", *row[4:]] for at, row in enumerate(rows[1:])]
    assert percogrid.inspect(write_rows(tmp_path / "run.pin", [rows[0], *shifted]))[0]["spectra"] == 1500


def test_inspect_shows_how_a_file_is_understood_and_writes_nothing(runs, rows):
    write_rows(runs[0], [[*row[:6], "q-value" if not at else "0", *row[6:]] for at, row in enumerate(rows)])
    done = percogrid_command("inspect", runs[0], cwd=runs[0].parent)
    for text in (
        "Percolator input",
        "1,500 targets and 1,500 decoys",
        "prefix 'decoy_'",
        "q-value (gives the label away)",
    ):
        assert text in done.stdout
    assert rows[1][15][2:-2] in done.stdout
    assert sorted(runs[0].parent.iterdir()) == runs
    assert json.loads(percogrid_command("inspect", runs[0], "--json").stdout) == percogrid.inspect(runs[0])


@pytest.mark.parametrize(
    ("targets", "decoys", "severities"),
    [(50, 2, ["warning"]), (120, 15, ["warning"]), (300, 3, ["failure"]), (1000, 20, ["failure"]), (1000, 150, [])],
)
def test_few_decoys_fail_a_search_only_if_chance_cannot_explain_them(targets, decoys, severities):
    is_decoy = np.arange(targets + decoys) < decoys
    found = check_decoy_count(ScoreCounts.of(np.arange(len(is_decoy), dtype=float), is_decoy), 1)
    assert [finding["severity"] for finding in found] == severities


@pytest.mark.parametrize("run", ["pin/phospho_rep1.pin.gz", "pin/msfragger_trailing_tabs.pin", "study/W_S1_01.pin.gz"])
def test_a_search_that_is_only_small_is_no_failure(tmp_path, run):
    small = list(slices(data(run), tmp_path, [50, 50, 50, 80, 120, 200]))
    assert percogrid.run(small, tmp_path / "out", each=True).ok


def test_the_runs_of_one_protein_are_no_failure(tmp_path):
    assert percogrid.run(data("bsa"), tmp_path / "pooled").ok
    assert percogrid.run(data("bsa"), tmp_path / "each", each=True).ok


def test_a_finding_that_only_some_runs_have_names_each(runs, tmp_path):
    for path in runs[:2]:
        path.write_text(path.read_text().rstrip("\n"))
    findings = percogrid.run(runs, tmp_path / "out", settings=QUICK).datasets["pooled"].findings
    assert [(one["code"], one["run"]) for one in findings] == [("unterminated-file", path.stem) for path in runs[:2]]
    assert all(list(one) == ["code", "severity", "run", "message", "advice"] for one in findings)
    [shared] = percogrid.run(runs[:2], tmp_path / "both", settings=QUICK).datasets["pooled"].findings
    assert (shared["run"], shared["message"].partition(":")[0]) == (None, "sim0001.pin, sim0002.pin")


def test_the_columns_of_the_protein_table_mean_what_they_say(pooled):
    proteins = pooled.proteins().to_pydict()
    assert proteins["pep"] == [1 if pep is None else pep for pep in proteins["pep_picked"]] != proteins["pep_fido"]
    assert proteins["pep_fido"] == pytest.approx([1 - probability for probability in proteins["probability"]], abs=1e-9)
    assert "n_peptides" not in proteins
    accepted = pooled.peptides(0.05)["proforma"].to_pylist()
    for run in pooled.summary["runs"]:
        of_run = {row["proforma"] for row in pooled.rows("psms", 0.05) if row["run"] == run["name"]}
        at_one_percent = pooled.peptide_runs()["run"].to_pylist().count(run["name"])
        assert run["counts"]["peptides"] == {"0.01": at_one_percent, "0.05": len(of_run.intersection(accepted))}
