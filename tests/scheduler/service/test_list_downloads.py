"""Genes and sites on a server: what `submit --wait` says of them, and their downloads."""

import html
import json
import re
from contextlib import closing

import pytest
from isoforms import Isoforms, spelled

import percogrid
from percogrid.engine.study.lists import PLACEMENT_CAVEAT
from servers import Processes
from support import write_rows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def submitted(tmp_path_factory):
    """A server, what `submit --wait` has printed, and the result."""
    root = tmp_path_factory.mktemp("lists") / "data"
    truth = Isoforms(3, genes=350)
    truth.write_run(root / "a.pin", spectra=3000)
    truth.write_fasta(root / "a.fasta", with_decoys=True)
    ions = [["a", spelled(peptide, [offset]), "2", "1000"] for peptide, offset in truth.true_offsets.items()]
    write_rows(root / "ions.tsv", [["run", "peptide", "charge", "intensity"], *ions])
    options = ["--fasta", "a.fasta", "--quantify", "ions.tsv", "--preset", "classic", "--grid", "quick"]
    with closing(Processes(root.parent)) as processes:
        server = processes.serve("--data-root", root, "--workers", 1)
        done = server.command("submit", "a.pin", *options, "--wait")
        yield server, done.stdout, percogrid.open_result(server.client.status(1)["output"])


def test_waiting_for_a_job_ends_with_its_genes_and_sites(submitted):
    server, printed, result = submitted
    expected = {
        level: len(getattr(result, level)(0.01)) for level in ("psms", "peptides", "proteins", "genes", "sites")
    }
    [counts] = [line.replace(",", "").split()[1:] for line in printed.splitlines() if line.startswith("a ")]
    assert list(map(int, counts)) == list(expected.values()) and all(expected.values())
    assert PLACEMENT_CAVEAT in printed
    [dataset] = json.loads(server.command("status", 1, "--wait", "--json").stdout)["datasets"]
    assert [dataset[level]["accepted"]["0.01"] for level in ("genes", "sites")] == [
        expected["genes"],
        expected["sites"],
    ]


def test_the_downloads_of_genes_and_sites_are_those_of_the_command(submitted, tmp_path):
    server, _, result = submitted
    page = server.http.get("/jobs/1/datasets/a", headers={"accept": "text/html"}).raise_for_status().text
    downloads = html.unescape(page.partition('id="downloads"')[2].partition("</dl>")[0])
    assert PLACEMENT_CAVEAT in downloads
    links = re.findall(r'href="([^"]*/(?:peptide_)?(?:gene|site)[^"]*)"', downloads)
    given = {link.partition("/datasets/a/")[2]: server.http.get(link).raise_for_status() for link in links}
    percogrid.export(result, tmp_path, q=0.01)
    percogrid.export(result, tmp_path, format="matrices")
    for noun in ("gene", "site"):
        matrix = f"{noun}_abundance_matrix"
        assert given[f"exports/{matrix}/file"].content == (tmp_path / f"{matrix}.tsv").read_bytes()
        for table, query in ((f"{noun}s", "?q=0.01"), (f"peptide_{noun}s", ""), (f"{noun}_abundances", "")):
            [link] = [link for link in given if link.startswith(f"tables/{table}/tsv{query}")][:1]
            assert given[link].text.count("\n") == (tmp_path / f"{table}.tsv").read_text().count("\n")
