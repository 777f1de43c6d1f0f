"""Genes, sites and the links of peptides, as they reach a user in Python, in text, in a workbook and on a terminal."""

import json
from collections import Counter
from dataclasses import replace

import pytest
from click.testing import CliRunner
from isoforms import QUICK, Isoforms, accepted, rows_of, search, spelled

import percogrid
from percogrid import InputError
from percogrid.cli import percogrid as command_line
from percogrid.cli.closing import print_counts
from percogrid.engine.study.lists import PLACEMENT_CAVEAT
from spreadsheets import dict_rows, records_of, sheets_of
from support import ROOT, write_rows

AWKWARD_GENES = ["MARCH1", "SEPT2", "=cmd", "2310009E13"]
LINKS = {"peptide_groups": "proteins", "peptide_genes": "genes", "peptide_sites": "sites"}
ABUNDANCES = {"protein_abundances": "proteins", "gene_abundances": "genes", "site_abundances": "sites"}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Two runs with isoforms and phosphates, their intensities, and a map in which some genes have awkward names."""
    folder = tmp_path_factory.mktemp("lists")
    truth = Isoforms(11, genes=450)
    ions = [["run", "peptide", "charge", "intensity"]]
    for run in "ab":
        truth.write_run(folder / "runs" / f"{run}.pin", spectra=3000)
        for peptide, offset in truth.true_offsets.items():
            for form in (peptide, spelled(peptide, [offset])):
                ions.append([run, form, "2", f"{truth.rng.uniform(1e4, 1e6):.0f}"])
    psms = Counter(truth.gene_of[line.split()[-1]] for line in _target_lines(folder / "runs" / "a.pin"))
    names = dict(zip([gene for gene, _ in psms.most_common(4)], AWKWARD_GENES, strict=True))
    truth.gene_of = {protein: names.get(gene, gene) for protein, gene in truth.gene_of.items()}
    return {
        "runs": folder / "runs",
        "fasta": truth.write_fasta(folder / "a.fasta", with_decoys=False, with_genes=False),
        "gene_map": truth.write_gene_map(folder / "genes.tsv"),
        "quantify": write_rows(folder / "ions.tsv", ions),
    }


def _target_lines(pin):
    return [line for line in pin.read_text().splitlines() if line.split()[1] == "1"]


@pytest.fixture(scope="module")
def result(inputs):
    return search(inputs["runs"].parent / "out", tsv=True, **inputs)


@pytest.fixture(scope="module")
def by_class(inputs):
    settings = replace(QUICK, fdr_groups="length")
    return search(inputs["runs"].parent / "classes", tsv=True, settings=settings, **inputs)


@pytest.fixture
def call(monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return lambda *arguments: CliRunner().invoke(command_line, list(map(str, arguments)))


def as_cell(value):
    return ";".join(map(str, value)) if isinstance(value, list) else value


def assert_same_text(cells, rows):
    """The text table has these rows, with every digit."""
    assert len(cells) == len(rows) > 0
    for written, row in zip(cells, rows, strict=True):
        assert list(written) == list(row)
        for name, value in row.items():
            if isinstance(value, float):
                assert float(written[name]) == value
            elif isinstance(value, bool):
                assert written[name] == str(value).lower()
            else:
                expected = "" if value is None else str(as_cell(value))
                assert written[name] == ("'=cmd" if expected == "=cmd" else expected)


@pytest.mark.parametrize("level", ["genes", "sites"])
def test_python_gives_the_stored_rows(result, level):
    method = getattr(result, level)
    assert method().to_pylist() == rows_of(result, level)
    for q in (0.01, 0.05):
        rows = accepted(result, level, q)
        assert method(q).to_pylist() == list(result.rows(level, q)) == rows
        assert len(rows) == result.summary[level]["accepted"][str(q)] > 100
    for table in (f"peptide_{level}", f"{level[:-1]}_abundances"):
        assert getattr(result, table)().to_pylist() == list(result.rows(table)) == rows_of(result, table) != []


@pytest.mark.parametrize(("level", "key"), [("genes", "group"), ("sites", "site")])
def test_a_matrix_has_the_stored_abundances(result, level, key):
    name = f"{level[:-1]}_abundance_matrix"
    matrix = getattr(result, name)().to_pylist()
    assert [row[key] for row in matrix] == [row[key] for row in accepted(result, level)]
    cells = {(row[key], sample): row[sample] for row in matrix for sample in "ab" if row[sample] is not None}
    stored = rows_of(result, f"{level[:-1]}_abundances")
    assert cells == {(row[key], row["sample"]): row["log2_abundance"] for row in stored}
    assert_same_text(dict_rows(result.path / f"{name}.tsv"), matrix)


@pytest.mark.parametrize("level", ["peptides", "psms"])
@pytest.mark.parametrize("q", [0, 0.01, 0.05])
def test_the_join_gives_each_match_every_accepted_group_of_its_peptide(result, level, q):
    groups = {name: group for group in accepted(result, "proteins", q) for name in group["proteins"]}
    proteins = {row["proforma"]: row["proteins"] for row in accepted(result, "peptides", q)}
    expected = Counter()
    for match in accepted(result, level, q):
        numbers = {groups[name]["group"] for name in proteins.get(match["proforma"], []) if name in groups}
        expected.update((match["run"], match["psm_id"], number) for number in numbers or [None])
    joined = getattr(result, f"{level}_with_groups")(q, ["run", "psm_id"]).to_pylist()
    assert Counter((row["run"], row["psm_id"], row["group"]) for row in joined) == expected
    linked = [row for row in joined if row["group"] is not None]
    for row in linked:
        group = groups[row["group_proteins"][0]]
        assert (row["group"], row["group_proteins"]) == (group["group"], group["proteins"])
        assert (row["gene"], row["protein_q_value"]) == (group["gene"], group["q_value"])
    razors = sorted((row["run"], row["psm_id"]) for row in linked if row["is_razor"])
    assert razors == sorted({(row["run"], row["psm_id"]) for row in linked})
    assert not q or len(razors) < len(linked) < len(joined)


def marks(links):
    return sorted((row["proforma"], row["group"], row["is_unique"], row["is_razor"]) for row in links)


def test_the_join_has_the_stored_marks(result):
    linked = [row for row in result.peptides_with_groups().to_pylist() if row["group"] is not None]
    assert marks(linked) == marks(rows_of(result, "peptide_groups"))


@pytest.mark.parametrize(("table", "level"), (LINKS | ABUNDANCES).items())
def test_links_and_abundances_in_text_name_their_items(result, table, level):
    key, *names = {
        "proteins": ["group", "proteins", "gene"],
        "genes": ["group", "genes"],
        "sites": ["site", "protein", "position", "residue", "modification", "terminus", "is_ambiguous"],
    }[level]
    items = {row[key]: {name: row[name] for name in names} for row in accepted(result, level)}
    assert_same_text(dict_rows(result.path / f"{table}.tsv"), [row | items[row[key]] for row in rows_of(result, table)])


def test_the_export_as_text_is_whole_or_cut_at_a_q_value(result, tmp_path):
    for path in percogrid.export(result, tmp_path / "whole"):
        assert path.read_bytes() == (result.path / path.name).read_bytes()
    percogrid.export(result, tmp_path / "cut", q=0.008)
    peptides = {row["proforma"] for row in accepted(result, "peptides", 0.008)}
    for level, key in (("genes", "group"), ("sites", "site")):
        assert_same_text(dict_rows(tmp_path / "whole" / f"{level}.tsv"), rows_of(result, level))
        rows = accepted(result, level, 0.008)
        assert_same_text(dict_rows(tmp_path / "cut" / f"{level}.tsv"), rows)
        items = {row[key] for row in rows}
        links = [row for row in rows_of(result, f"peptide_{level}") if row["proforma"] in peptides]
        abundances = f"{level[:-1]}_abundances"
        for table, stored in ((f"peptide_{level}", links), (abundances, rows_of(result, abundances))):
            written = [int(row[key]) for row in dict_rows(tmp_path / "cut" / f"{table}.tsv")]
            assert written == [row[key] for row in stored if row[key] in items] != []
    assert len(accepted(result, "sites", 0.008)) < len(accepted(result, "sites"))


def test_the_workbook_has_the_numbers_and_keeps_genes_as_text(result, tmp_path):
    [path] = percogrid.export(result, tmp_path / "a.xlsx")
    sheets = sheets_of(path)
    tables = {
        "genes": accepted(result, "genes"),
        "sites": accepted(result, "sites"),
        "gene_abundance_matrix": result.gene_abundance_matrix().to_pylist(),
        "site_abundance_matrix": result.site_abundance_matrix().to_pylist(),
    }
    for name, rows in tables.items():
        expected = [{column: None if value == [] else as_cell(value) for column, value in row.items()} for row in rows]
        assert records_of(sheets[name]) == expected
    assert set(AWKWARD_GENES) <= {row["genes"] for row in records_of(sheets["genes"])}
    assert {row["A"] for row in sheets["summary"] if PLACEMENT_CAVEAT in row.get("C", "")} == {
        "sites",
        "site_abundance_matrix",
    }


def test_proteins_writes_genes_as_text_and_counts_them(result, inputs, call, tmp_path):
    options = ["--gene-map", inputs["gene_map"], "--tsv", "--json", "-o", tmp_path / "out"]
    options += ["--alpha", 0.1, "--beta", 0.01, "--gamma", 0.5]
    done = call("proteins", result.path, *options)
    made = percogrid.open_result(tmp_path / "out")
    [dataset] = json.loads(done.stdout)["datasets"]
    assert (dataset["genes"]["accepted"]["0.01"], dataset["sites"]) == (len(accepted(made, "genes")), None)
    assert_same_text(dict_rows(made.path / "genes.tsv"), rows_of(made, "genes"))
    assert "MARCH1" in {row["genes"] for row in dict_rows(made.path / "peptide_genes.tsv")}
    assert "MARCH1" in {row["gene"] for row in dict_rows(made.path / "peptide_groups.tsv")}
    percogrid.export(made, tmp_path / "strict", q=0.008)
    linked = {int(row["group"]) for row in dict_rows(tmp_path / "strict" / "peptide_genes.tsv")}
    assert linked == {row["group"] for row in accepted(made, "genes", 0.008)}
    with pytest.raises(InputError, match="`percogrid run`"):
        made.sites()


def test_the_closing_lines_count_genes_and_sites(result, capsys):
    print_counts([result])
    lines = capsys.readouterr().out.splitlines()
    [counts] = [line.replace(",", "").split()[1:] for line in lines if line.startswith("x ")]
    levels = ("psms", "peptides", "proteins", "genes", "sites")
    assert list(map(int, counts)) == [len(accepted(result, level)) for level in levels]
    assert PLACEMENT_CAVEAT in lines


@pytest.mark.parametrize(
    ("method", "remedies"),
    [
        ("genes", ["--gene-map"]),
        ("peptide_genes", ["--gene-map"]),
        ("sites", ["--fasta"]),
        ("gene_abundances", ["--gene-map", "--quantify"]),
        ("site_abundance_matrix", ["--fasta", "--quantify"]),
    ],
)
def test_a_missing_table_says_how_to_get_it(pooled, method, remedies):
    with pytest.raises(InputError) as raised:
        getattr(pooled, method)()
    assert all(remedy in str(raised.value) for remedy in remedies)
    assert "release" not in str(raised.value)


def test_a_result_of_an_earlier_release_says_so_and_can_still_be_joined():
    [summary, *_] = sorted((ROOT / "tests/fixtures/release-3/workspace").rglob("summary.json"))
    old = percogrid.open_result(summary.parent, strict=False)
    for method in (old.genes, old.sites, old.peptide_groups):
        with pytest.raises(InputError, match="earlier release"):
            method()
    assert any(old.peptides_with_groups(0.2)["is_razor"].to_pylist())


def test_exports_and_abundances_go_by_class_and_python_by_the_whole_list(by_class, tmp_path):
    percogrid.export(by_class, tmp_path, q=0.01)
    for level in ("psms", "peptides"):
        kept = [row for row in accepted(by_class, level, 1) if row["group_q_value"] <= 0.01]
        assert kept != accepted(by_class, level)
        assert (
            getattr(by_class, level)(0.01).to_pylist() == list(by_class.rows(level, 0.01)) == accepted(by_class, level)
        )
        assert [row["psm_id"] for row in dict_rows(tmp_path / f"{level}.tsv")] == [row["psm_id"] for row in kept]
    quantified = set(by_class.peptide_abundances()["proforma"].to_pylist())
    assert len(quantified) > 100
    assert quantified <= {row["proforma"] for row in kept}
