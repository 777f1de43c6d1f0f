"""Samples: from SDRF, a plain table or a manifest to the summary and the charts."""

import re
import shutil

import pytest
from playwright.sync_api import expect

import percogrid
from percogrid import Settings, UsageError
from percogrid.engine.findings import text_of
from percogrid.engine.formats.tables.samples import read_samples
from percogrid.engine.study.samples import Samples, with_samples
from support import case, write_rows

QUICK = Settings(preset="classic", proteins=None)
CONDITIONS = [
    ["run", "condition", "donor"],
    *([f"sim000{n}.raw", "BABA"[n - 1], f"d{14 - 2 * n}"] for n in range(1, 5)),
]


def described(tmp_path, text, *paths):
    """The samples and warnings of runs with these names and files."""
    (tmp_path / "s.tsv").write_bytes(text if isinstance(text, bytes) else text.encode())
    problems, runs = [], [path.split("=") if "=" in path else (path, f"/d/{path}.pin") for path in paths]
    table = read_samples(tmp_path / "s.tsv", problems)
    if problems:
        raise UsageError("\n".join(problems))
    alike = {"spectrum_file": None, "spectra": 9, "counts": {"psms": {"0.05": 1}}}
    records = [{"name": name, "inputs": [{"path": path}], **alike} for name, path in runs]
    summary, findings = with_samples({"dataset": "d", "runs": records, "missing_runs": []}, Samples(table))
    return [run["sample"] for run in summary["runs"]], " ".join(map(text_of, findings))


def test_sdrf_of_a_multiplexed_run_gives_each_value_once(tmp_path):
    header = "source name\tcomment[label]\tcomment[modification parameters]\tcomment[modification parameters]"
    rows = [f"s{n}\tTMT{125 + n}\tNT=TMT6plex\tNT=Oxidation\tF{f}.RAW" for f in (1, 2) for n in (10, 2)]
    samples, warnings = described(tmp_path, "\n".join([f"{header}\tcomment[data file]", *rows]), "f1", "f2")
    expected = {"source name": "s2; s10", "comment[label]": "TMT127; TMT135"}
    assert samples == [expected | {"comment[modification parameters]": "NT=Oxidation; NT=TMT6plex"}] * 2
    assert warnings == ""


@pytest.mark.parametrize(
    "content",
    [
        b"run,note\nHeLa_0.5ug,a b\n",
        b'\xef\xbb\xbfOur study;\r\n\r\nRun;note;;\r\n"C:\\raw\\HeLa_0.5ug.raw";"a\r\nb";;\r\n;;;\r\n',
        "note\tRaw file\n# x\n a b \thela_0.5ug.d.zip".encode("utf-16"),
        b"run,note\nHeLa_0.5ug.wiff.scan,a b\nHeLa_0.5ug.wiff.scan,a b\n",
    ],
)
def test_a_table_however_it_is_saved_and_a_run_however_it_is_spelled(tmp_path, content):
    assert described(tmp_path, content, "HeLa_0.5ug.comet") == ([{"note": "a b"}], "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("run,x\na,1\na,2\n", r"line 3, column 'x': line 2 says otherwise"),
        ("sample,x\na,1\n", "expected SDRF"),
        ("run,x,X\na,1,2\n", "two columns of this name"),
        ("run,x\n,1\n", "line 2, column 'run': no run is named"),
        ("run,x\na,1,2\n", "line 2: 3 fields"),
        ('run,x\na,"1\nb,2\n', "line 2: a quote is opened"),
        ("run,x\n", "empty but for its header"),
        ("run\na\n", "no column besides"),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(tmp_path, text, cause):
    with pytest.raises(UsageError, match=cause):
        described(tmp_path, text, "a")


def test_what_does_not_fit_is_said_and_never_guessed(tmp_path):
    runs = ("a_x=/d/a/x.pin", "b_x=/d/b/x.pin", "s1", "s10", "twice")
    samples, warnings = described(tmp_path, "run,n\nx.raw,1\ns1,2\ns,3\ntwice.raw,4\ntwice.mzML,5\n", *runs)
    assert samples == [{}, {}, {"n": "2"}, {}, {}]
    for words in ("x.raw (a_x, b_x)", "twice (lines 5, 6)", "no row for 1 of the 5 runs: s10.", "in the result: s."):
        assert words in warnings
    assert described(tmp_path, "run,n\nb/x.raw,1\na_x,2\n", *runs[:2]) == ([{"n": "2"}, {"n": "1"}], "")


def test_values_that_look_alike_are_one_or_else_are_named(tmp_path):
    rows = "a,Müller 1\nb,Mu\u0308ller\u00a01\nc,MÜLLER 1\n"
    assert described(tmp_path, f"comment[data file],n\n{rows}", *"abc") == ([{"n": "Müller 1"}] * 3, "")
    samples, warnings = described(tmp_path, f"run,n\n{rows}", *"abc")
    assert [own["n"] for own in samples] == ["Müller 1", "Müller 1", "MÜLLER 1"]
    assert warnings.endswith("count as different: “MÜLLER 1” and “Müller 1” in n.")


def test_other_samples_or_text_tables_renew_the_result_without_analysing_again(study, tmp_path, built):
    output, table = tmp_path / "out", write_rows(tmp_path / "samples.csv", CONDITIONS[:-1], ",")
    job = {"settings": QUICK, "samples": table}
    first = percogrid.run(study, output, **job).datasets["pooled"]
    assert first.warnings[-1] == "samples.csv has no row for 1 of the 4 runs: sim0004."
    write_rows(table, CONDITIONS, ",")
    assert built(percogrid.run, study, output, tsv=True, **job) == {"checksums": 1}
    renewed = percogrid.open_result(output)
    assert renewed.summary["runs"][3]["sample"] == {"condition": "A", "donor": "d6"}
    assert renewed.summary == percogrid.run(study, tmp_path / "new", tsv=True, **job).datasets["pooled"].summary
    assert built(percogrid.run, study, output, **job) == {}
    shutil.rmtree(output / ".percogrid")
    percogrid.run(study, output, **job)
    assert (renewed.path / "psms.tsv").exists() and len(list((output / ".superseded").iterdir())) == 1


def test_a_manifests_further_columns_count_and_a_misspelt_one_is_named(runs, tmp_path):
    rows = [["dataset", "target", "spectrum", "species"], *(["A", str(run), "x.mzML", run.stem] for run in runs[:2])]
    table = write_rows(tmp_path / "s.tsv", [["run", "species"], ["sim0001", "rat"], ["sim0002", "sim0002"]])
    job = {"manifest": write_rows(tmp_path / "m.tsv", rows), "samples": table, "settings": QUICK}
    first, second = percogrid.run(output=tmp_path / "out", each=True, **job).datasets.values()
    assert first.summary["runs"][0]["sample"] == {"spectrum": "x.mzML", "species": "rat"}
    [misspelt] = [text_of(finding) for finding in second.findings if finding["code"] == "misnamed-column"]
    assert "“spectrum”" in misspelt and "“spectra”" in misspelt
    assert "conflicting-samples" in [finding["code"] for finding in first.findings]


def test_one_table_serves_several_datasets(runs, tmp_path):
    (tmp_path / "b").mkdir()
    twin = shutil.copy(runs[1], tmp_path / "b" / "sim0001.pin")
    manifest = write_rows(tmp_path / "m.tsv", [["dataset", "target"], ["A", str(runs[0])], ["B", str(twin)]])

    def run(*rows):
        job = {"manifest": manifest, "samples": write_rows(tmp_path / "s.tsv", rows), "settings": QUICK}
        results = percogrid.run(output=tmp_path / "out", **job).datasets.values()
        return [(own.summary["runs"][0]["sample"].get("n"), len(own.findings)) for own in results]

    assert run(["run", "n"], ["sim0001", "1"]) == [(None, 2)] * 2
    rows = [["run", "n", "dataset"], ["sim0001", "1", "A"], ["sim0001", "2", "B"], ["gone", "3", "B"]]
    assert run(*rows) == [("1", 1), ("2", 1)]
    [unused] = percogrid.open_result(tmp_path / "out" / "A").findings
    assert (unused["code"], "gone" in unused["message"]) == ("unused-sample-rows", True)
    assert run(rows[0], rows[2]) == [(None, 1), ("2", 0)]
    write_rows(manifest, [["dataset", "target"], ["A", str(runs[0])], ["B", str(runs[2])]])
    shutil.rmtree(tmp_path / "out")
    assert run(rows[0], rows[2]) == [(None, 2), (None, 2)]  # each lacks a row, and the row lacks a run


def test_the_runs_of_one_table_get_their_rows_and_a_blank_stands_out_no_more(tmp_path):
    rows = [["run", "type"], *([f"sample{n}.raw", "blank" if n == 8 else "tissue"] for n in range(1, 9))]
    for samples, is_odd in ((None, True), (write_rows(tmp_path / "s.tsv", rows), False)):
        job = percogrid.run(case("eight_files.sage.tsv.gz"), tmp_path / "out", samples=samples, settings=QUICK)
        [result] = job.datasets.values()
        assert bool(result.summary["runs"][7]["outlier"]) == is_odd
    assert [run["sample"]["type"] for run in result.summary["runs"]] == [kind for _, kind in rows[1:]]


def test_charts_are_coloured_and_ordered_by_any_column(page, study, tmp_path):
    table = write_rows(tmp_path / "s.tsv", CONDITIONS)
    result = percogrid.run(study, tmp_path, samples=table, settings=QUICK).datasets["pooled"]
    peptides = [run["counts"]["peptides"]["0.01"] for run in result.summary["runs"]]
    bars = """() => {
        const chart = document.querySelector(".byRun");
        const plot = [...Bokeh.index].find((view) => view.model.renderers && chart.contains(view.el)).model;
        const { top, colour } = plot.renderers[0].data_source.data;
        return [[...top], new Set(colour).size];
    }"""
    page.goto(result.report.as_uri())
    for column, legend, order in (("condition", "A B", [1, 3, 0, 2]), ("donor", "d6 d8 d10 d12", [3, 2, 1, 0])):
        page.get_by_label("Colour and order by").select_option(column)
        expect(page.locator("#run-legend span")).to_have_text(legend.split())
        expect(page.locator(".pairs")).to_have_class(re.compile("drawn"), timeout=60_000)
        assert page.evaluate(bars) == [[peptides[at] for at in order], len(legend.split())]
    expect(page.locator("#runs tbody tr").first).to_contain_text("d12")


def test_a_row_for_a_run_inside_another_datasets_table_is_not_left_over(runs, tmp_path):
    rows = [["run", "n"], ["sim0001", "0"], *([f"sample{n}.raw", str(n)] for n in range(1, 9))]
    samples = write_rows(tmp_path / "s.tsv", rows)
    inputs = [runs[0], case("eight_files.sage.tsv.gz")]
    job = percogrid.run(inputs, tmp_path / "out", each=True, samples=samples, settings=QUICK)
    assert [one for result in job.datasets.values() for one in result.findings if "sample-rows" in one["code"]] == []
