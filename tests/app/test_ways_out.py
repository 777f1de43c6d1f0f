"""An untrusted result and an incomplete one, through every command, export and Python name.

The lists come from the program itself, so a way out that is added later fails here until it is tried too.
`tests/scheduler/service/test_ways_out.py` does the same for the server's routes.
"""

import inspect
import json
import re
import shutil
import sys
import zipfile
from collections.abc import Iterator
from typing import get_args

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from isoforms import Isoforms, search, spelled
from made_up_spectra import write_spectra

import percogrid
from percogrid import Result, Settings, UnsoundResultError
from percogrid.cli import percogrid as command_line
from percogrid.nodes.store.abundance_matrices import QUANTITATIVE_TABLES
from percogrid.writing.export import ExportFormat
from support import case, data, read_rows, write_rows

KINDS = {"untrusted": ("NOT TRUSTED", 3), "incomplete": ("INCOMPLETE", 1)}
LISTS = ("psms", "peptides", "proteins", "genes", "sites")
TABLES = (*LISTS, "peptide_runs", "protein_runs", *QUANTITATIVE_TABLES)

COMMANDS_TRIED = {"run", "proteins", "check", "export", "percolator", "mascot"}
COMMANDS_OF_THE_SERVER = {"serve", "submit", "status", "retry", "cancel", "delete", "node", "token", "certificates"}
COMMANDS_WITHOUT_ACCEPTED_ROWS = {"simulate", "database", "convert", "inspect", "qvality", "clean", "backup"}
FUNCTIONS_TRIED = {"run", "infer_proteins", "check_error_rates", "export", "open_result"}
FUNCTIONS_WITHOUT_ACCEPTED_ROWS = {"plan", "simulate", "make_database", "convert", "inspect", "qvality"}


@pytest.fixture
def call(monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return lambda *arguments, **options: CliRunner().invoke(command_line, list(map(str, arguments)), **options)


@pytest.fixture(scope="module")
def searches(tmp_path_factory):
    """A real search, so that every export can be made: without most of its decoys, and beside a failed download."""
    folder = tmp_path_factory.mktemp("searches")
    header, *rows = read_rows(data("pin/msfragger_trailing_tabs.pin"))
    write_rows(
        folder / "untrusted" / "a.pin", [header, *(row for at, row in enumerate(rows) if row[1] == "1" or at % 4 == 0)]
    )
    write_rows(folder / "incomplete" / "a.pin", [header, *rows])
    (folder / "incomplete" / "b.pin").write_text("<html><body>502 Bad Gateway</body></html>")
    ions = {(row[header.index("Peptide")][2:-2], row[0].rpartition(".")[2][0]) for row in rows}
    write_rows(folder / "ions.tsv", [["run", "peptide", "charge", "intensity"], *(["a", *ion, "1000"] for ion in ions)])
    write_spectra(folder / "incomplete" / "a.pin", folder / "spectra.mgf")
    write_rows(folder / "samples.tsv", [["run", "condition"], ["a", "treated"], ["b", "control"]])
    return folder


@pytest.fixture(scope="module", params=KINDS)
def unsound(request, searches):
    """The result's folder, its label and its exit status."""
    job = percogrid.run(
        searches / request.param,
        searches / "out",
        tsv=True,
        quantify=searches / "ions.tsv",
        samples=searches / "samples.tsv",
    )
    label, status = KINDS[request.param]
    assert (job.ok, job.status) == (False, status)
    return searches / "out" / request.param, label, status


@pytest.fixture(scope="module", params=KINDS)
def with_every_table(request, tmp_path_factory):
    """The folder and the label of a simulated result that also has accepted genes and sites, with their abundances."""
    folder = tmp_path_factory.mktemp("every_table")
    truth = Isoforms(2, genes=350)
    run = truth.write_run(folder / "runs" / "a.pin", spectra=3000)
    if request.param == "untrusted":
        header, *rows = read_rows(run)
        write_rows(run, [header, *(row for at, row in enumerate(rows) if row[1] == "1" or at % 4 == 0)])
    else:
        run.with_name("b.pin").write_text("<html><body>502 Bad Gateway</body></html>")
    ions = [["a", spelled(peptide, [offset]), "2", "1000"] for peptide, offset in truth.true_offsets.items()]
    result = search(
        folder / "out",
        run.parent,
        fasta=truth.write_fasta(folder / "a.fasta", with_decoys=True),
        quantify=write_rows(folder / "ions.tsv", [["run", "peptide", "charge", "intensity"], *ions]),
    )
    return result.path, KINDS[request.param][0]


def test_no_command_or_function_is_left_untried():
    assert set(command_line.commands) == COMMANDS_TRIED | COMMANDS_OF_THE_SERVER | COMMANDS_WITHOUT_ACCEPTED_ROWS
    functions = {name for name in percogrid.__all__ if inspect.isfunction(getattr(percogrid, name))}
    assert functions == FUNCTIONS_TRIED | FUNCTIONS_WITHOUT_ACCEPTED_ROWS


def calls_for_accepted_rows():
    """Every public method of a result, with each table that it can name and a q-value if it takes one."""
    for name, method in inspect.getmembers(Result, inspect.isfunction):
        parameters = inspect.signature(method).parameters
        if not name.startswith("_"):
            for table in TABLES if "level" in parameters else [None]:
                takes_q = "q" in parameters and table in (None, *LISTS)
                yield name, ({"level": table} if table else {}) | ({"q": 0.01} if takes_q else {})


def marks_of(given):
    """The verdict on each piece of what a method gave."""
    pieces = list(given) if isinstance(given, Iterator) else [given]
    assert sum(map(len, pieces))
    return [
        piece["verdict"] if isinstance(piece, dict) else piece.schema.metadata[b"verdict"].decode() for piece in pieces
    ]


def test_every_method_of_a_result_needs_consent_and_marks_its_rows(with_every_table):
    folder, label = with_every_table
    result = percogrid.open_result(folder)
    assert not result.ok
    for name, arguments in calls_for_accepted_rows():
        if name in ("columns", "files"):  # which give names, and no rows
            continue
        with pytest.raises(UnsoundResultError, match=label):
            getattr(result, name)(**arguments)
        for given in (
            getattr(result, name)(**arguments, strict=False),
            getattr(percogrid.open_result(folder, strict=False), name)(**arguments),
        ):
            assert all(mark.startswith(label) for mark in marks_of(given)), name
    for name, _ in inspect.getmembers(Result, lambda member: isinstance(member, property)):
        assert not isinstance(getattr(result, name), pa.Table | Iterator)
    assert marks_of(result.peptides())[0].startswith(label)  # the whole table is open to diagnosis


def test_every_text_table_of_genes_and_sites_carries_the_verdict(with_every_table, tmp_path):
    folder, label = with_every_table
    paths = percogrid.export(folder, tmp_path / "tables", q=0.01, strict=False)
    paths += percogrid.export(folder, tmp_path / "matrices", format="matrices", strict=False)
    assert {path.stem for path in paths} >= {*TABLES, "gene_abundance_matrix", "site_abundance_matrix"}
    for path in paths:
        header, *rows = read_rows(path)
        assert {row[header.index("verdict")] for row in rows} == {label}, path.name


def text_in(path):
    if path.suffix == ".xlsx":
        with zipfile.ZipFile(path) as book:
            return "".join(book.read(name).decode() for name in book.namelist() if name.endswith(".xml"))
    return path.read_text("utf-8")


@pytest.mark.parametrize("format", get_args(ExportFormat))
def test_every_export_needs_consent_and_carries_the_verdict(unsound, format, call, tmp_path):
    folder, label, status = unsound
    endings = {
        "msstats": ".csv",
        "mzid": ".mzid",
        "mztab": ".mzTab",
        "pepxml": ".pep.xml",
        "flashlfq": ".tsv",
        "xlsx": ".xlsx",
        "library": ".tsv",
        "msp": ".msp",
        "sdrf": ".sdrf.tsv",
    }
    command = ["export", folder, "--format", format, "-o", tmp_path / f"export{endings.get(format, '')}"]
    if format in ("library", "msp"):
        command[2:2] = ["--spectra", folder.parent.parent / "spectra.mgf"]
    for more in ([], ["--all"], ["--q", 0.05]):
        refused = call(*command, *more)
        assert refused.exit_code in (status, 2) and not list(tmp_path.iterdir())
    assert (call(*command).exit_code, label in call(*command).stderr) == (status, True)
    with pytest.raises(UnsoundResultError):
        percogrid.export(folder, command[-1], format=format)
    assert call(*command, "--no-strict").exit_code == 0
    written = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert written and all(label in text_in(path) for path in written)


def test_the_text_tables_and_the_report_of_the_job_carry_the_verdict(unsound):
    folder, label, _ = unsound
    tables = list(folder.glob("*.tsv"))
    assert len(tables) == 14
    for path in tables:
        header, *rows = read_rows(path)
        assert {row[header.index("verdict")] for row in rows} == {label}
    assert re.search(
        rf"(?s)<title>{label}.*<details id=\"unsound-lists\">.*id=\"protein-list\"", text_in(folder / "report.html")
    )


@pytest.mark.parametrize("source", ["folder", "its table", "its text table", "an export", "a saved table"])
def test_proteins_inherits_from_a_result_however_it_is_given(unsound, source, call, tmp_path):
    folder, label, status = unsound
    given = {"folder": folder, "its table": folder / "psms.parquet", "its text table": folder / "peptides.tsv"}
    if source == "an export":
        [given[source]] = percogrid.export(folder, tmp_path / "psms.tsv", all=True, strict=False)
    if source == "a saved table":
        pq.write_table(percogrid.open_result(folder).peptides(), given.setdefault(source, tmp_path / "saved.parquet"))
    done = call("proteins", given[source], "-o", tmp_path / "out", "--grid", "quick", "--json")
    outcome = json.loads(done.stdout)
    assert (done.exit_code, outcome["status"], outcome["ok"]) == (status, status, False)
    made = percogrid.open_result(tmp_path / "out")
    assert (made.verdict.label, outcome["datasets"][0]["findings"]) == (label, made.findings)
    with pytest.raises(UnsoundResultError):
        made.proteins(0.01)
    assert (
        call(
            "proteins", given[source], "-o", tmp_path / "out", "--grid", "quick", "--no-strict", "--overwrite"
        ).exit_code
        == 0
    )


def test_check_fails_with_its_result(unsound, call, tmp_path):
    folder, label, status = unsound
    command = ["check", folder, "--entrapment", "no such protein", "-o", tmp_path]
    assert (call(*command).exit_code, call(*command, "--no-strict").exit_code) == (status, 0)
    assert label in text_in(tmp_path / "entrapment.html")
    assert not percogrid.check_error_rates(folder, entrapment="no such protein")["ok"]


def test_a_failed_check_marks_its_result_until_another_check_passes(runs, call, tmp_path):
    result = percogrid.run(runs[0], tmp_path / "out").datasets["sim0001"]
    report = result.report.read_bytes()
    assert "NOT TRUSTED" not in text_in(result.report)
    assert call("check", result.path, "--entrapment", "1").exit_code == 3  # which many present proteins have
    assert [finding["code"] for finding in percogrid.open_result(result.path).verdict.findings] == ["entrapment-failed"]
    assert call("export", result.path, "-o", tmp_path / "a.mzTab").exit_code == 3
    assert percogrid.run(runs[0], tmp_path / "out").status == 3
    assert "NOT TRUSTED" in text_in(result.report)
    assert call("check", result.path, "--entrapment", "no such protein", "--overwrite").exit_code == 0
    assert percogrid.open_result(result.path).ok
    assert result.report.read_bytes() == report


def test_a_failed_check_marks_the_text_tables_that_the_user_has_not_edited(runs, call, tmp_path):
    result = percogrid.run(runs[:2], tmp_path / "out", tsv=True).datasets["pooled"]
    written = {path: path.read_bytes() for path in result.path.glob("*.tsv")}
    for _ in range(2):  # the same check again needs no --overwrite
        assert call("check", result.path, "--entrapment", "1").exit_code == 3
    assert percogrid.run(runs[:2], tmp_path / "out", tsv=True).status == 3
    assert not (tmp_path / "out" / ".superseded").exists()
    assert {"psms.tsv", "protein_matrix.tsv"} <= {path.name for path in written}
    for path in written:
        header, *rows = read_rows(path)
        assert {row[header.index("verdict")] for row in rows} == {"NOT TRUSTED"}

    edited = result.path / "proteins.tsv"
    written[edited] = edited.read_bytes() + b"a note\n"
    edited.write_bytes(written[edited])
    assert call("check", result.path, "--entrapment", "no such protein", "--overwrite").exit_code == 0
    assert {path: path.read_bytes() for path in written} == written


def test_a_failed_check_outlasts_the_writing_of_text_tables(runs, call, tmp_path):
    result = percogrid.run(runs[0], tmp_path / "out").datasets["sim0001"]
    assert call("check", result.path, "--entrapment", "1").exit_code == 3
    assert call("run", runs[0], "-o", tmp_path / "out", "--tsv").exit_code == 3
    assert [finding["code"] for finding in percogrid.open_result(result.path).verdict.findings] == ["entrapment-failed"]
    assert "NOT TRUSTED" in text_in(result.report)
    assert "NOT TRUSTED" in (result.path / "psms.tsv").read_text("utf-8")


@pytest.mark.parametrize("flags", [[], ["--tsv"]])
def test_a_failed_check_outlasts_the_cached_work_but_not_a_change_of_the_input(runs, call, tmp_path, flags):
    job = ["run", runs[0], "-o", tmp_path / "out", *flags]
    assert call(*job).exit_code == 0
    assert call("check", tmp_path / "out" / "sim0001", "--entrapment", "1").exit_code == 3
    assert call("clean", tmp_path / "out").exit_code == 0
    assert call(*job).exit_code == 3
    runs[0].write_bytes(runs[1].read_bytes())
    assert call(*job).exit_code == 0


def test_a_copy_of_a_parquet_list_has_the_verdict(unsound, call, tmp_path):
    folder, label, _ = unsound
    copy = shutil.copy(folder / "peptides.parquet", tmp_path)
    assert pq.read_schema(copy).metadata[b"verdict"].startswith(label.encode())
    call("proteins", copy, "-o", tmp_path / "out", "--grid", "quick")
    assert label in percogrid.open_result(tmp_path / "out").verdict.label


def test_the_tables_of_the_stand_in_hand_their_mark_on(call, tmp_path):
    tables = [tmp_path / "targets.tsv", tmp_path / "decoys.tsv"]
    flags = ["--no-terminate", "-Y", "-r", tables[0], "-B", tables[1]]
    assert call("percolator", *flags, case("quarter_of_decoys.pin.gz")).exit_code == 0
    assert call("proteins", *tables, "-o", tmp_path / "out", "--grid", "quick").exit_code == 3


def test_an_export_does_not_replace_the_files_of_its_result(runs, call, tmp_path):
    folder = percogrid.run(runs[0], tmp_path / "out", tsv=True).datasets["sim0001"].path
    (folder / "proteins.tsv").write_text("edited")
    for output in (folder, folder / "proteins.tsv"):
        assert call("export", folder, "-o", output, "--q", 0.01, "--overwrite").exit_code == 2
    assert (folder / "proteins.tsv").read_text() == "edited"
    assert call("export", folder, "-o", folder / "mine.tsv").exit_code == 0


def test_an_export_links_only_the_peptides_that_pass_within_their_class(runs, tmp_path):
    result = percogrid.run(runs, tmp_path / "out", settings=Settings(fdr_groups="length")).datasets["pooled"]
    percogrid.export(result, tmp_path / "tables", format="tsv", q=0.01)
    listed = {}
    for name in ("peptides", "peptide_groups"):
        header, *rows = read_rows(tmp_path / "tables" / f"{name}.tsv")
        listed[name] = {row[header.index("proforma")] for row in rows}
    assert set(result.peptides(0.01)["proforma"].to_pylist()) - listed["peptides"]
    assert set() < listed["peptide_groups"] <= listed["peptides"]


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
@pytest.mark.parametrize("given", ["", "*.pin"])
def test_a_link_that_leads_nowhere_is_a_failed_run(runs, tmp_path, given):
    (runs[0].parent / "away.pin").symlink_to(tmp_path / "unmounted" / "away.pin")
    job = percogrid.run(runs[0].parent / given, tmp_path / "out", name="all", settings=Settings(proteins=None))
    assert job.status == 1
    assert [run["name"] for run in job.datasets["all"].summary["missing_runs"]] == ["away"]


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
def test_a_linked_subfolder_is_read_once(runs, tmp_path):
    study = tmp_path / "study"
    (study / "here").mkdir(parents=True)
    shutil.move(runs[0], study / "here")
    (study / "linked").symlink_to(runs[0].parent)
    (study / "here" / "above").symlink_to(tmp_path)
    (study / "here" / "circle").symlink_to(study)
    [dataset] = percogrid.plan(study, tmp_path / "out").datasets
    assert len(dataset.runs) == len(runs)


def test_one_untrusted_dataset_leaves_the_others_of_its_batch_alone(runs, call, tmp_path):
    done = call("run", case("quarter_of_decoys.pin.gz"), runs[0], "--each", "-o", tmp_path, "--json")
    outcome = json.loads(done.stdout)
    assert (done.exit_code, outcome["ok"]) == (3, False)
    assert {dataset["name"]: dataset["trusted"] for dataset in outcome["datasets"]} == {
        "quarter_of_decoys": False,
        "sim0001": True,
    }
    assert (tmp_path / "quarter_of_decoys" / "report.html").is_file()
    assert len(percogrid.open_result(tmp_path / "sim0001").peptides(0.01)) > 100
    assert percogrid.open_result(tmp_path / "sim0001").peptides().schema.metadata is None


def test_json_is_printed_also_if_the_job_cannot_start(call, tmp_path):
    done = call("run", tmp_path / "absent.pin", "-o", tmp_path / "out", "--json")
    outcome = json.loads(done.stdout)
    assert (done.exit_code, outcome["status"], outcome["datasets"]) == (2, 2, [])
    assert "absent.pin" in outcome["error"]


@pytest.mark.parametrize("flags", [[], ["-Y"], ["-y"], ["-I", "concatenated"], ["-A"], ["--preset", "sensitive"]])
def test_the_stand_in_fails_whatever_estimate_it_is_asked_for(flags, call, tmp_path):
    done = call("percolator", *flags, "-m", tmp_path / "psms.tsv", case("quarter_of_decoys.pin.gz"))
    assert (done.exit_code, done.stdout, list(tmp_path.iterdir())) == (3, "", [])
    assert "[decoy-imbalance]" in done.stderr


@pytest.mark.parametrize(
    ("flags", "variables"), [(["--no-terminate"], {}), (["--override"], {}), ([], {"PERCOGRID_STRICT": "0"})]
)
def test_with_consent_the_stand_in_marks_its_files(searches, study, flags, variables, call, tmp_path):
    outputs = ["-m", tmp_path / "psms.tsv", "-X", tmp_path / "pout.xml", "-Q", tmp_path / "a.pep.xml"]
    done = call("percolator", *flags, *outputs, searches / "untrusted" / "a.pin", env=variables)
    assert (done.exit_code, "NOT TRUSTED" in done.stderr) == (0, True)
    for name in ("psms.tsv.NOT-TRUSTED.txt", "pout.xml", "a.pep.xml"):
        assert "NOT TRUSTED" in text_in(tmp_path / name)
    assert call("percolator", *outputs, study[0]).exit_code == 0
    assert not list(tmp_path.glob("*NOT-TRUSTED*"))


def test_the_stand_in_for_mascot_percolator_fails_too(call, tmp_path):
    search = data("mascot/F015264.dat").read_bytes()
    targets, section, decoys = search.partition(b'name="decoy_peptides"')
    decoys = re.sub(rb"(?m)^(q\d*[1-8]_p\d+)=.*?(\r?)$", rb"\1=-1\2", decoys)
    (tmp_path / "cut.dat").write_bytes(targets + section + decoys)
    command = ["mascot", "-target", tmp_path / "cut.dat", "-out", tmp_path / "out"]
    assert (call(*command).exit_code, list(tmp_path.glob("out*"))) == (3, [])
    assert call(*command, "--no-strict").exit_code == 0
    assert all("NOT TRUSTED" in text_in(tmp_path / name) for name in ("out.log.txt", "out.tab.txt.NOT-TRUSTED.txt"))


def test_fail_on_makes_a_finding_a_failure(runs, call, tmp_path):
    (runs[0].parent / "old").mkdir()
    runs[1].rename(runs[0].parent / "old" / runs[1].name)
    command = ["run", runs[0].parent, "-o", tmp_path / "out", "--preset", "classic", "--no-proteins"]
    assert call(*command).exit_code == 0
    assert [(finding["code"], finding["severity"]) for finding in percogrid.open_result(tmp_path / "out").findings] == [
        ("skipped-subfolders", "warning")
    ]
    assert call(*command, "--fail-on", "skipped-subfolders", "--fail-on", "missing-values").exit_code == 3
    result = percogrid.open_result(tmp_path / "out")
    assert (result.trusted, result.summary["doubts"]) == (False, result.warnings)
    assert call(*command, "--fail-on", "skiped-subfolders").exit_code == 2


def test_proteins_keeps_the_decoy_ratio_of_its_result_and_checks_that_of_another_tools_tables(call, tmp_path):
    search = case("quarter_of_decoys.pin.gz")
    result = percogrid.run(search, tmp_path / "run", settings=Settings(decoy_ratio=0.25), strict=False)
    again = percogrid.infer_proteins(result.path / "quarter_of_decoys", tmp_path / "again")
    assert again.summary["settings"]["decoy_ratio"] == 0.25
    call("percolator", "-o", "-I", "concatenated", "-r", tmp_path / "t.tsv", "-B", tmp_path / "d.tsv", search)
    for mark in tmp_path.glob("*.NOT-TRUSTED.txt"):  # which another tool would not write
        mark.unlink()
    from_tables = percogrid.infer_proteins(tmp_path / "t.tsv", tmp_path / "tables", decoy=tmp_path / "d.tsv")
    assert [finding["code"] for finding in from_tables.verdict.findings] == ["decoy-imbalance"]
