"""Genes, sites and the roles of peptides on the pages and in the API, against the stored tables."""

import copy
import html
import io
import json
import re
import shutil
from contextlib import closing
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from isoforms import QUICK, Isoforms, spelled
from playwright.sync_api import expect

import percogrid
from percogrid.engine.naming.peptides import parse
from servers import Processes
from support import read_rows, write_rows

pytestmark = pytest.mark.slow

HOSTILE = "</title></script><img/src=x/onerror=window.ran=1>'{{7*7}}&%#"


def add_rivals(path):
    """Give the phosphopeptides of every fifth length a second match with the phosphate elsewhere, scored alike."""
    header, *rows = read_rows(path)
    for row in list(rows):
        before, mark, _ = row[5][2:].partition("[")
        sequence = re.sub(r"\[.*\]", "", row[5][2:-2])
        if mark and len(sequence) % 5 == 0:
            other = next(sequence.index(on) for on in "STY" if on != before[-1])
            score = f"{float(row[3]) - 0.01:.4f}"
            rows.append([f"{row[0]}b", *row[1:3], score, row[4], f"K.{spelled(sequence, [other])}.A", *row[6:]])
    write_rows(path, [header, *sorted(rows, key=lambda row: int(row[2]))])


class Served:
    """One dataset of the server, with its stored tables."""

    def __init__(self, server, job):
        self.http = server.http
        self.folder = Path(percogrid.open_result(job["output"]).path)
        self.address = f"/jobs/{job['id']}/datasets/study"
        self.place = f"{job['id']}/study"

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    def rows(self, table):
        return pq.read_table(self.folder / f"{table}.parquet").to_pylist()

    def targets(self, table, q=1):
        return [row for row in self.rows(table) if not row["is_decoy"] and row["q_value"] <= q]

    def page(self, path="", **query):
        return self.http.get(self.address + path, params=query).raise_for_status().text

    def found(self, level, key, **query):
        """A column of all the rows that match."""
        answer = self.http.get(f"/api{self.address}/tables/{level}/parquet", params=query).raise_for_status()
        return pq.read_table(io.BytesIO(answer.content))[key].to_pylist()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A quantified job with a FASTA, one of a single run, and one with nothing but a gene map."""
    root = tmp_path_factory.mktemp("sites") / "data"
    truth = Isoforms(6, genes=600)
    ions = [["run", "peptide", "charge", "intensity"]]
    for number, run in enumerate("ab"):
        add_rivals(truth.write_run(root / "runs" / f"{run}.pin", spectra=3500))
        for at, (peptide, offset) in enumerate(truth.true_offsets.items()):
            ions += [[run, spelled(peptide, on), "2", str(1000 + at + 500 * number)] for on in ([], [offset])]
    write_rows(root / "ions.tsv", ions)
    truth.write_fasta(root / "a.fasta", with_decoys=False, with_genes=False)
    genes = [[protein, gene + HOSTILE] for protein, gene in truth.gene_of.items() if not gene.endswith("9")]
    write_rows(root / "genes.tsv", [["protein", "gene"], *genes])
    with closing(Processes(root.parent)) as processes:
        served = processes.serve("--data-root", root, "--workers", 1)
        shared = {"name": "study", "gene_map": "genes.tsv", "settings": QUICK}
        served.study = Served(served, served.finished("runs", fasta="a.fasta", quantify="ions.tsv", **shared))
        served.single = Served(served, served.finished("runs/a.pin", fasta="a.fasta", **shared))
        served.mapped = Served(served, served.finished("runs/b.pin", **shared))
        served.truth = truth
        served.root = root
        yield served


def cells(page, table):
    """The text of a table's cells, by row."""
    body = re.search(rf'(?s)<table id="{table}">.*?<tbody>(.*?)</tbody>', page)[1]
    rows = [re.findall(r"(?s)<td.*?>(.*?)</td>", row) for row in re.findall(r"(?s)<tr>(.*?)</tr>", body)]
    return [[" ".join(html.unescape(re.sub("<.*?>", "", cell)).split()) for cell in row] for row in rows]


def role(link):
    return {(True, True): "unique", (False, True): "razor", (False, False): "shared"}[
        link["is_unique"], link["is_razor"]
    ]


def test_the_report_and_the_first_page_count_genes_and_each_class_of_sites(server):
    study = server.study
    expected = []
    for residue in "STY":
        strict, loose = ([row for row in study.targets("sites", q) if row["residue"] == residue] for q in (0.01, 0.05))
        counts = len(strict), sum(row["is_ambiguous"] for row in strict), len(loose)
        expected.append(["Phospho", residue, *map(str, counts)])
    assert expected[0][3] != "0" and expected[2][2] == "0" != expected[2][4]
    without_gene = study.summary["genes"]["proteins_without_gene"]
    for page in (study.page(), (study.folder / "report.html").read_text()):
        assert sorted(row[:5] for row in cells(page, "site-classes")) == expected
        numbers = re.search(r'(?s)id="gene-counts">(.*?)</p>', page)[1].split()
        assert {str(len(study.targets("genes", 0.01))), str(without_gene)} <= set(numbers) and without_gene
        assert 'id="small-classes"' in page and 'class="placement"' in page
    overview = server.http.get(study.address.replace("datasets/study", "overview")).text
    head, first = re.findall(r"(?s)<tr.*?</tr>", overview.partition('id="overview"')[2])[:2]
    assert head.count("<th") == first.count("<td") == 10


def test_sites_are_found_by_each_of_their_names(server):
    study = server.study
    sites = study.targets("sites")
    site = next(
        row for row in sites if len(row["proteins"]) > 1 and not server.truth.gene_of[row["protein"]].endswith("9")
    )
    other = next(name for name in site["proteins"] if name != site["protein"])
    place = f"{site['residue']}{site['position']}"
    searches = {
        "phospho": lambda row: True,
        "Phospho Y": lambda row: row["residue"] == "Y",
        "t phospho": lambda row: row["residue"] == "T",
        site["window"].lower(): lambda row: row["window"] == site["window"],
        other: lambda row: other in row["proteins"],
        f"{other} {place}": lambda row: row is site,
        "' OR 1=1 --": lambda row: False,
    }
    for search, is_meant in searches.items():
        expected = [row["site"] for row in sites if is_meant(row)]
        assert sorted(study.found("sites", "site", search=search)) == expected, search
    gene = server.truth.gene_of[site["protein"]]
    of_gene = study.found("sites", "protein", search=gene + HOSTILE)
    assert {server.truth.gene_of[name] for name in of_gene} == {gene}


def test_genes_are_found_by_name_and_accession_also_without_a_fasta(server):
    for dataset in (server.study, server.mapped):
        row = dataset.targets("genes")[0]
        for search in (row["genes"][0].lower(), row["proteins"][0]):
            assert dataset.found("genes", "group", search=search) == [row["group"]]
        for level in ("proteins", "peptides", "psms"):
            found = dataset.found(level, "proteins", search=row["genes"][0])
            assert found and all(set(names) <= set(row["proteins"]) for names in found)
            assert cells(dataset.page(f"/{level}", search=row["genes"][0]), "rows")
        assert f"gene?group={row['group']}" in dataset.page("/protein", accession=row["proteins"][0])
        assert cells(dataset.page("/gene", group=row["group"]), "rows")
    assert server.http.get(f"{server.mapped.address}/sites").status_code == 404


@pytest.mark.parametrize("fasta", [None, "a.fasta"])
def test_each_protein_of_a_group_has_its_own_gene_and_is_found_by_it(server, fasta):
    genes = {protein: f"own-{at}-gene" for at, protein in enumerate(server.truth.gene_of)}
    gene_map = write_rows(server.root / "own.tsv", [["protein", "gene"], *map(list, genes.items())])
    dataset = Served(
        server, server.finished("runs/a.pin", name="study", gene_map=gene_map, fasta=fasta, settings=QUICK)
    )
    group = next(row for row in dataset.targets("proteins", 0.01) if len(row["proteins"]) > 1)

    def gene_shown(path, **query):
        return re.findall(r"own-\d+-gene", re.search('<h2 class="subject">(.*)</h2>', dataset.page(path, **query))[1])

    for protein in group["proteins"]:
        assert gene_shown("/protein", accession=protein) == [genes[protein]]
        assert group["group"] in dataset.found("proteins", "group", search=genes[protein])
        for level in ("peptides", "psms"):
            assert any(protein in names for names in dataset.found(level, "proteins", search=genes[protein]))
    for site in dataset.targets("sites")[:5] if fasta else ():
        assert gene_shown("/site", site=site["site"]) == [genes[site["protein"]]]


def test_a_gene_map_that_has_changed_gives_no_protein_a_gene(server):
    proteins = list(server.truth.gene_of)
    rows = [["protein", "gene"], *([protein, f"then{at}"] for at, protein in enumerate(proteins))]
    gene_map = write_rows(server.root / "changing.tsv", rows)
    dataset = Served(server, server.finished("runs/a.pin", name="study", gene_map=gene_map, settings=QUICK))
    gene_map.write_text(gene_map.read_text().replace("then", "anew"))
    for row in dataset.targets("genes")[:20]:
        protein = row["proteins"][-1]
        heading = re.search('<h2 class="subject">(.*)</h2>', dataset.page("/protein", accession=protein))[1]
        assert heading == (protein if len(row["genes"]) > 1 else f"then{proteins.index(protein)} · {protein}")


@pytest.mark.parametrize(
    ("level", "key", "sort"), [("genes", "group", "n_accepted_peptides"), ("sites", "site", "position")]
)
def test_a_download_has_the_rows_of_the_pages_in_their_order(server, level, key, sort):
    study = server.study
    query = {"q": 0.05, "sort": sort, "descending": True}
    expected = [row[key] for row in sorted(study.targets(level, 0.05), key=lambda row: -row[sort])]
    answer = server.http.get(f"/api{study.address}/tables/{level}", params=query | {"offset": 25}).json()
    assert ([row[key] for row in answer["rows"]], answer["total"]) == (expected[25:75], len(expected))
    assert re.findall(rf'\?{key}=(\d+)"', study.page(f"/{level}", **query)) == list(map(str, expected[:25]))
    text = server.http.get(f"/api{study.address}/tables/{level}/tsv", params=query).text
    header, *rows = (line.split("\t") for line in text.splitlines())
    assert [int(row[header.index(key)]) for row in rows] == expected
    assert len(study.found(level, key, decoys=True)) == len(study.rows(level))


def test_the_filters_by_run_and_by_another_dataset(server):
    study = server.study
    names = {
        "genes": ("group", lambda row: set(row["genes"])),
        "sites": ("site", lambda row: set(zip(row["proteins"], row["positions"], strict=True))),
    }
    for level, (key, names_of) in names.items():
        theirs = set().union(*map(names_of, server.single.targets(level, 0.01)))
        ours = study.targets(level, 0.01)
        shared = {row[key] for row in ours if names_of(row) & theirs}
        assert 0 < len(shared) < len(ours)
        assert set(study.found(level, key, q=0.01, shared_with=server.single.place)) == shared
        assert (
            set(study.found(level, key, q=0.01, absent_from=server.single.place)) == {row[key] for row in ours} - shared
        )
    in_run = {row["proforma"] for row in study.targets("psms", 0.01) if row["run"] == "a"}
    carried = {link["site"] for link in study.rows("peptide_sites") if link["proforma"] in in_run}
    assert set(study.found("sites", "site", q=0.01, run="a")) == carried


def test_the_pages_of_peptides_proteins_and_genes_have_the_stored_roles(server):
    study = server.study
    links = study.rows("peptide_groups")
    proteins = {row["group"]: row["proteins"][0] for row in study.rows("proteins")}
    shared = next(link for link in links if not link["is_razor"])
    shown = cells(study.page("/peptide", proforma=shared["proforma"]), "groups")
    assert {row[0].split()[0].rstrip(","): row[1] for row in shown if row[1]} == {
        proteins[link["group"]]: role(link) for link in links if link["proforma"] == shared["proforma"]
    }
    gene = study.targets("genes")[0]["group"]
    for page, table, group in [
        (study.page("/protein", accession=proteins[shared["group"]]), "peptide_groups", shared["group"]),
        (study.page("/gene", group=gene), "peptide_genes", gene),
    ]:
        roles = {link["proforma"]: role(link) for link in study.rows(table) if link["group"] == group}
        as_written = {row["peptide"]: row["proforma"] for row in study.targets("peptides")}
        assert {as_written[row[0]]: row[1] for row in cells(page, "rows")} == roles


def test_decoys_and_rejected_rows_have_pages_and_unknown_numbers_have_none(server):
    study = server.study
    for level, path, key in (("sites", "/site", "site"), ("genes", "/gene", "group")):
        decoy = next(row for row in study.rows(level) if row["is_decoy"])
        for row in (decoy, study.targets(level)[-1]):
            assert cells(study.page(path, **{key: row[key]}), "rows")
        assert cells(study.page(f"/{level}", q=1, decoys=True, sort="is_decoy", descending=True), "rows")
        assert server.http.get(study.address + path, params={key: 10**12}).status_code == 404
    assert server.http.get(f"/api{study.address}/tables/genes", params={"site": 0}).status_code == 400


def test_another_project_gets_no_gene_and_no_site(server):
    stranger = server.http_with(server.client.add_token("ann", "admin", projects="acme"))
    address = server.study.address
    group = server.study.rows("genes")[0]["group"]
    paths = [f"{address}/{page}" for page in ("genes", "sites", f"gene?group={group}", "site?site=0")]
    paths += [
        f"/api{address}/tables/{table}/parquet" for table in ("genes", "sites", "peptide_sites", "gene_abundances")
    ]
    for path in paths:
        assert (server.http.get(path).status_code, stranger.get(path).status_code) == (200, 404), path


def test_from_a_search_to_a_site_on_the_sequence_and_to_its_gene(server, page):
    study = server.study
    truth = server.truth
    kept = {row["accession"] for row in study.rows("sequences")}
    sites = study.targets("sites")

    def places_in(accession):
        return {
            at: row
            for row in sites
            for name, at in zip(row["proteins"], row["positions"], strict=True)
            if name == accession
        }

    # An ambiguous site, in a protein under which it is not listed and which also has a site that is not accepted.
    site, accession, position = next(
        (row, name, at)
        for row in study.targets("sites", 0.01)
        for name, at in zip(row["proteins"], row["positions"], strict=True)
        if row["is_ambiguous"] and at != row["position"] and name in kept and not truth.gene_of[name].endswith("9")
        if any(other["q_value"] > 0.01 for other in places_in(name).values())
    )
    gene = truth.gene_of[accession] + HOSTILE

    def has_abundances(table, key, number):
        expect(page.locator(".chart:not(.drawn)")).to_have_count(0, timeout=60_000)
        stored = {row["sample"]: f"{row['log2_abundance']:.2f}" for row in study.rows(table) if row[key] == number}
        shown = {row[0]: row[1] for row in cells(page.content(), "by-sample") if row[1] != "missing"}
        assert shown == stored and page.evaluate("window.ran") is None

    server.log_in(page, study.address)
    page.locator("#site-classes a").first.click()
    expect(page.locator(".placement")).to_be_visible()
    page.get_by_label("Search").fill(f"{gene} {site['residue']}{position}")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#rows .gene")).to_have_text(gene)
    page.locator("#rows .position a").click()
    expect(page.locator("#ambiguous")).to_contain_text(str(site["other_positions"][0]))
    assert {parse(row["proforma"])[0] for row in study.rows("peptide_sites") if row["site"] == site["site"]} == {
        re.sub(r"\[.*\]", "", text[2:-2]) for text in page.locator("#rows .peptide").all_inner_texts()
    }
    has_abundances("site_abundances", "site", site["site"])

    page.locator("#places").get_by_role("link", name=accession).click()
    expect(page.locator(".residues .site:target")).to_have_text(site["residue"])
    assert page.locator(".residues").text_content() == "".join(truth.isoforms[accession])
    marks = page.locator(".residues .site").evaluate_all(
        """marks => marks.map(mark => {
            const before = new Range()
            before.setStart(mark.closest(".residues"), 0)
            before.setEndAfter(mark)
            const isDashed = getComputedStyle(mark).outlineStyle == "dashed"
            return [before.toString().length, isDashed, getComputedStyle(mark, "::after").content == '"?"']
        })"""
    )
    expected = [[at, row["q_value"] > 0.01, row["is_ambiguous"]] for at, row in sorted(places_in(accession).items())]
    assert marks == expected
    expect(page.locator("#site-list tbody tr")).to_have_count(len(expected))

    page.locator("#genes a").click()
    expect(page.locator("h2.subject")).to_have_text(gene)
    expect(page.locator("#proteins")).to_contain_text(accession)
    [group] = [row["group"] for row in study.targets("genes") if row["genes"] == [gene]]
    has_abundances("gene_abundances", "group", group)
    page.get_by_role("link", name="Gene groups").click()
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("window.ran") is None and page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_report_of_proteins_alone_counts_its_genes(server, tmp_path):
    peptides = server.mapped.folder / "peptides.parquet"
    result = percogrid.infer_proteins(peptides, tmp_path / "out", gene_map=server.root / "genes.tsv", settings=QUICK)
    report = (result.path / "report.html").read_text()
    assert str(len(result.genes(0.05))) in re.search(r'(?s)id="gene-counts">(.*?)</p>', report)[1].split()
    assert 'id="site-classes"' not in report


def test_a_result_of_an_earlier_release_has_its_pages_as_before(server):
    single = server.single
    earlier = copy.copy(single)
    earlier.folder = shutil.copytree(single.folder, single.folder.with_name("earlier"))
    earlier.address = single.address.replace("study", "earlier")
    summary = {key: value for key, value in single.summary.items() if key not in ("genes", "sites")}
    for table in ("genes", "sites", "peptide_groups", "peptide_genes", "peptide_sites"):
        (earlier.folder / f"{table}.parquet").unlink()
        summary["files"].remove(f"{table}.parquet")
    (earlier.folder / "summary.json").write_text(json.dumps(summary))
    peptide = single.targets("peptides")[0]
    asked = {"": {}, "/protein": {"accession": peptide["proteins"][0]}, "/peptide": {"proforma": peptide["proforma"]}}
    new_parts = re.compile(r'/(gene|site)s?["?]|class="(role|placement)"')
    for path, query in asked.items():
        assert new_parts.search(single.page(path, **query)) and not new_parts.search(earlier.page(path, **query))
    for path in ("/genes", "/sites", "/gene?group=0", "/site?site=0"):
        assert server.http.get(earlier.address + path).status_code == 404
