"""What the manual shows is what programs rely on: its names exist, and its examples run."""

import gzip
import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import closing
from dataclasses import fields
from pathlib import Path
from typing import is_typeddict

import click
import pytest
from fastapi.openapi.utils import get_openapi
from isoforms import Isoforms

import percogrid
from amounts import isobaric, label_free
from percogrid.cli import percogrid as command_line
from percogrid.engine import summary
from percogrid.engine.findings import CODES
from percogrid.scheduler.service.database import JobDatabase
from percogrid.scheduler.service.requests import JobRequest
from servers import app_routes
from spreadsheets import dict_rows
from support import ROOT, data, percogrid_command, read_rows, write_rows

PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# These need a server, a batch system or an installation, and the tests of those run the same commands.
NOT_RUN = re.compile(r"percogrid (serve|node|submit|backup|token)|--cluster|/srv/|pip |venv|python |~/|^export ")
PANDAS = Path(sys.prefix) / "pandas"  # which `make test` installs


def section(page, title):
    return re.search(rf"(?ms)^## {title}\n(.*?)(?=^## |\Z)", PAGES[page])[1]


def first_cells(text):
    return [line.split("|")[1] for line in text.splitlines() if line.startswith("| `")]


def all_commands(group=command_line):
    for command in group.commands.values():
        yield command
        yield from all_commands(command) if isinstance(command, click.Group) else ()


def test_every_code_of_a_finding_is_explained_once():
    assert sorted(cell.strip(" `") for cell in first_cells(PAGES["findings.md"].partition("## Failures")[2])) == sorted(
        CODES
    )


def test_the_reference_lists_the_commands():
    listed = re.findall(
        r"`(\w+)`", "".join(first_cells(section("reference.md", "Commands").partition("The program")[0]))
    )
    assert sorted(listed) == sorted(command_line.commands)


def test_every_flag_in_the_manual_exists():
    options = [option for command in (command_line, *all_commands()) for option in command.params]
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)} | {"--help"}
    of_percogrid = "".join(text for name, text in PAGES.items() if name not in ("benchmarks.md", "architecture.md"))
    assert set(re.findall(r"(?<![\w-])--[a-zA-Z][\w-]*", of_percogrid)) - flags == set()


def names_in(text):
    """The words that a text sets as code."""
    return {word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"\w+", code)}


def part_of_reference(title):
    return re.search(rf"(?ms)^### {title}\n(.*?)(?=^###? |\Z)", PAGES["reference.md"])[1]


def public_members(kind):
    return {name for name in (*dir(kind), *getattr(kind, "__annotations__", ())) if not name.startswith("_")}


def test_the_reference_lists_the_python_names():
    python = section("reference.md", "Python")
    listed = {name for cell in first_cells(python) for name in re.findall(r"`([\w.]+)`", cell)}
    assert {name.rpartition(".")[2] for name in listed if "." in name} == public_members(percogrid.Result)
    assert {name for name in listed if "." not in name} == set(percogrid.__all__)
    assert all(callable(getattr(percogrid, name)) for name in percogrid.__all__)
    for kind in (percogrid.Client, percogrid.JobResult, percogrid.Progress):
        assert public_members(kind) <= names_in(python), kind
    for kind in (percogrid.Settings, percogrid.ReadSettings, percogrid.ProteinSettings):
        [row] = [line for line in part_of_reference("Settings").splitlines() if line.startswith(f"| `{kind.__name__}`")]
        assert names_in(row.split("|")[2]) == {field.name for field in fields(kind)} - {"reading", "proteins"}


def test_the_reference_lists_every_route_with_its_parameters():
    http = section("reference.md", "HTTP").replace("…", "/api/jobs/{job}/datasets/{name}")
    described = get_openapi(title="percogrid", version="1", routes=app_routes())
    for path, methods in described["paths"].items():
        for method, route in methods.items():
            assert f"`{method.upper()} {path}`" in http
            for parameter in route.get("parameters", ()):
                assert parameter["name"] in names_in(http), path
                assert all(f"`{value}`" in http for value in parameter["schema"].get("enum", ())), path
    assert set(JobRequest.model_fields) <= names_in(http)


def test_the_reference_lists_every_stored_table_and_column(pooled, isoform_searches, tmp_path):
    parts = {"psms": "PSMs and peptides", "peptides": "PSMs and peptides"}
    parts |= {level: level.capitalize() for level in ("proteins", "genes", "sites")}
    quantified = label_free(tmp_path, samples=2).run(tmp_path / "out")
    for result in (pooled, isoform_searches[0][1], quantified):
        files = {name.partition("/")[0] for name in result.summary["files"] if not name.endswith(".tsv")}
        assert files <= set(re.findall(r"`([\w.]+)`", section("reference.md", "Stored formats")))
        for table in {name.removesuffix(".parquet") for name in files if name.endswith(".parquet")} - {"sequences"}:
            [row] = [line for line in part_of_reference("The tables").splitlines() if f"| `{table}.parquet`" in line]
            if table in parts:
                assert set(result.columns(table)) <= names_in(part_of_reference(parts[table])), table
            else:
                assert set(result.columns(table)) == names_in(row.split("|")[3]), table


def test_the_reference_lists_every_key_of_the_summary():
    text = part_of_reference("The summary")
    assert names_in("".join(first_cells(text.partition("####")[0]))) == set(summary.Summary.__annotations__)
    for record in filter(is_typeddict, vars(summary).values()):
        assert set(record.__annotations__) <= names_in(text), record


def test_the_reference_lists_the_tables_of_the_job_database(tmp_path):
    with closing(JobDatabase(tmp_path / "jobs.sqlite")) as database:
        tables = database.select("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'")
    listed = first_cells(part_of_reference("A workspace").partition("| Table of the database")[2])
    assert names_in("".join(listed)) == {table["name"] for table in tables}


def test_every_link_in_the_manual_leads_to_a_page_and_its_heading():
    broken = []
    for page in (ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append((page.name, name, anchor))
    assert broken == []


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_changelog_begins_with_this_version():
    assert re.search(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"))[1] == percogrid.__version__


def test_the_pages_of_genes_and_sites_name_real_columns(isoform_searches):
    _, result = isoform_searches[0]
    for level, title in (("genes", "The tables"), ("sites", "Get the table")):
        named = set(re.findall(r"`(\w+)`", "".join(first_cells(section(f"{level}.md", title)))))
        others = set(result.columns("proteins")) if level == "genes" else set()  # which the page refers to
        assert named <= set(result.columns(level)) <= named | others


def examples(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", PAGES[page])


def unpacked(source, target):
    target.write_bytes(gzip.decompress(data(source).read_bytes()))


@pytest.fixture(scope="module")
def files(study, tmp_path_factory):
    """A folder with the files that the examples name."""
    folder = tmp_path_factory.mktemp("files")
    for name in ("searches", "more", "spectra", "mascot/20260101"):
        (folder / name).mkdir(parents=True)
    for run, place in zip(study, ("searches", "searches", "more"), strict=False):
        shutil.copy(run, folder / place)
    samples = [["run", "condition", "patient"], ["sim0001", "a", "1"], ["sim0002", "b", "1"]]
    write_rows(folder / "samples.csv", samples, ",")
    write_rows(folder / "batch.csv", [["dataset", "target"], ["liver", "searches/*.pin"]], ",")
    for name in ("target.sqt", "decoy.sqt"):
        shutil.copy(data(f"sqt/{name}"), folder)
    shutil.copy(data("mzid/msgf_combined.mzid"), folder / "search.mzid")
    percogrid_command("percolator", "-Y", "-U", "-m", "target.psms", "-M", "decoy.psms", study[0], cwd=folder)

    unpacked("spectra/hcd_slices.pin.gz", folder / "search.pin")
    unpacked("spectra/hcd_slices.mgf.gz", folder / "spectra" / "search.mgf")
    percogrid.run(folder / "search.pin", folder / "results", name="liver")
    named = {name for row in read_rows(folder / "search.pin") for name in row if name.startswith("sp|")}
    (folder / "spiked.txt").write_text("\n".join(named))
    entries = gzip.decompress(data("fasta/human_target_decoy.fasta.gz").read_bytes()).decode().split("\n>")
    (folder / "human.fasta").write_text("".join(f">{entry}\n" for entry in entries if entry.split()[0] in named))

    integrated = data("mascot/F015264.dat").read_bytes()
    swapped = re.sub(
        rb'name="(decoy_)?(peptides|summary)"',
        lambda m: b'name="%s%s"' % (b"" if m[1] else b"decoy_", m[2]),
        integrated,
    )
    for names, content in ((("F001234", "F011026"), integrated), (("F001235", "F011027"), swapped)):
        (folder / f"{names[0]}.dat").write_bytes(content)
        (folder / "mascot" / "20260101" / f"{names[1]}.dat").write_bytes(content)
    return folder


def add_files_of_genes(folder):
    shutil.rmtree(folder / "searches")
    truth = Isoforms(1, genes=400)
    truth.write_run(folder / "searches" / "a.pin", spectra=3000)
    truth.write_fasta(folder / "uniprot.fasta", with_decoys=True)
    truth.write_gene_map(folder / "genes.tsv")


def add_files_of_sites(folder):
    for name in ("pin/phospho_rep1.pin.gz", "fasta/human_target_decoy.fasta.gz"):
        shutil.copy(data(name), folder)


def add_files_of_quantification(folder):
    shutil.rmtree(folder / "searches")
    isobaric(folder)


# The pages whose examples need another kind of search.
OWN_FILES = {
    "genes.md": add_files_of_genes,
    "sites.md": add_files_of_sites,
    "quantification.md": add_files_of_quantification,
}


@pytest.fixture
def run_in(files, tmp_path):
    """Runs a program beside a copy of those files, as a user would, and gives what it prints."""
    folder = shutil.copytree(files, tmp_path / "work")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PERCOGRID_MASCOT_DATA": str(folder / "mascot"),
    }

    def run(*command, **variables):
        done = subprocess.run(command, cwd=folder, env=environment | variables, capture_output=True, text=True)
        assert done.returncode == 0, (command, done.stderr)
        return done.stdout

    return run


def commands_of(page):
    lines = [line for block in examples(page, "sh") for line in block.splitlines()]
    return [line for line in lines if "percogrid" in line and not NOT_RUN.search(line)]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the examples are for a POSIX shell")
@pytest.mark.parametrize("page", list(filter(commands_of, PAGES)))
def test_the_examples_of_a_page_run(page, run_in, tmp_path):
    folder = tmp_path / "work"
    if page in OWN_FILES:
        OWN_FILES[page](folder)
    printed = [run_in("sh", "-c", command) for command in commands_of(page)]
    for code in examples(page, "python"):
        run_in(sys.executable, "-c", code)
    if page == "findings.md":
        outcome = json.loads(printed[0])
        assert (outcome["ok"], outcome["status"], outcome["datasets"][0]["trusted"]) == (True, 0, True)
    if page == "sites.md":
        shown = re.findall(r"(?m)^\| (\w+) \| (\w) \| ([\d,]+) \|", PAGES[page])
        sites = Counter((site["modification"], site["residue"]) for site in dict_rows(folder / "tables" / "sites.tsv"))
        expected = {(modification, residue): int(count.replace(",", "")) for modification, residue, count in shown}
        assert sites == pytest.approx(expected, rel=0.03, abs=40)  # one decoy moves a small class by dozens
    if page == "tutorial.md":
        [shown] = re.findall(r"(?m)^runs +[\d,]+ .*", PAGES[page])
        counts = [
            [int(count.replace(",", "")) for count in line.split()[1:]]
            for line in (shown, *re.findall(r"(?m)^runs .*", printed[1]))
        ]
        assert counts[0] == pytest.approx(counts[1], rel=0.02)


@pytest.mark.slow
def test_the_recipe_for_pandas_runs(run_in):
    if not PANDAS.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("`make test` installs pandas for this test")
    run_in(sys.executable, "-m", "percogrid", "run", "searches", "--samples", "samples.csv", "-o", "out")
    code, _ = examples("recipes.md", "python")
    check = "assert len(table) == len(proteins) > 100 and table[['a', 'b']].sum().min() > 100"
    run_in(sys.executable, "-c", code + check, PYTHONPATH=str(PANDAS))


def test_the_recipe_for_a_volcano_plot_finds_the_true_changes(tmp_path, monkeypatch):
    study = isobaric(tmp_path)
    study.run(tmp_path / "out", reference="pool")
    monkeypatch.chdir(tmp_path)
    _, code = examples("recipes.md", "python")
    names = {}
    exec(code.replace('"R", "S"', '"A", "B"'), names)
    truth = [study.truth[protein] for protein in names["points"]["protein"]]
    assert len(truth) > 100 and list(names["ratios"]) == pytest.approx(truth, abs=0.3)
    assert all(differs for differs, ratio in zip(names["differs"], truth, strict=True) if ratio)
    assert (tmp_path / "volcano.html").is_file()
