"""Groups of genes: their error rate, and where their names come from."""

from collections import defaultdict

import pyarrow as pa
import pytest
from isoforms import QUICK, Isoforms, accepted, rows_of, search, write_fasta

import percogrid
from percogrid.engine.formats.tables.fasta import Protein, read_fasta
from percogrid.engine.formats.tables.gene_map import read_gene_map
from percogrid.engine.proteins.genes import GeneSources, gene_names
from support import data, percogrid_command, read_rows, write_rows


@pytest.mark.parametrize("q", [0.01, 0.05])
def test_the_true_error_of_genes_holds(isoform_searches, q):
    listed = [(truth, row) for truth, result in isoform_searches for row in accepted(result, "genes", q)]
    wrong = sum(truth.present.isdisjoint(row["genes"]) for truth, row in listed)
    assert len(listed) > 2000
    assert 0 < wrong <= q * len(listed)


def test_isoforms_no_longer_split_the_evidence(isoform_searches):
    truth, result = isoform_searches[0]
    peptides = defaultdict(set)
    for row in accepted(result, "peptides"):
        peptides[truth.gene_of[row["proteins"][0]]].add(row["proforma"])
    genes = accepted(result, "genes")
    for row in genes:
        [gene] = row["genes"]
        assert {truth.gene_of[name] for name in row["proteins"]} == {gene}
        assert row["n_accepted_unique_peptides"] == row["n_accepted_peptides"] == len(peptides[gene])
    assert result.summary["genes"]["accepted"]["0.01"] == len(genes)
    links = {(link["group"], link["proforma"], link["is_unique"]) for link in rows_of(result, "peptide_genes")}
    assert links == {(row["group"], peptide, True) for row in genes for peptide in peptides[row["genes"][0]]}
    assert not all(link["is_unique"] for link in rows_of(result, "peptide_groups"))


def test_a_decoy_has_its_targets_gene_and_only_one_of_them_is_picked(isoform_searches):
    truth, result = isoform_searches[2]
    rows = rows_of(result, "genes")
    decoys = [row for row in rows if row["is_decoy"]]
    assert len(decoys) > 1000
    assert all(row["genes"] == [truth.gene_of[row["proteins"][0].removeprefix("decoy_")]] for row in decoys)
    picked = [row["genes"][0] for row in rows if row["q_value"] < 1]
    assert len(set(picked)) == len(picked)


def _run_of(result):
    return result.summary["runs"][0]["inputs"][0]["path"]


def test_a_map_gives_what_the_headers_give(isoform_searches, tmp_path):
    truth, of_headers = isoform_searches[0]
    rows = [["Gene", "Protein"], *([gene, name.removesuffix(".1")] for name, gene in truth.gene_of.items())]
    result = search(tmp_path / "out", _run_of(of_headers), gene_map=write_rows(tmp_path / "map.csv", rows, ","))
    assert rows_of(result, "genes") == rows_of(of_headers, "genes")
    assert all(row["gene"] == truth.gene_of[row["proteins"][0]] for row in accepted(result, "proteins"))


def test_the_command_for_proteins_infers_genes_and_links_the_peptides(isoform_searches, tmp_path):
    truth, rescored = isoform_searches[0]
    gene_map = truth.write_gene_map(tmp_path / "map.tsv")
    point = ["--alpha", "0.1", "--beta", "0.01", "--gamma", "0.5"]
    done = percogrid_command("proteins", rescored.path, "--gene-map", gene_map, "-o", tmp_path / "out", *point)
    assert done.returncode == 0
    result = percogrid.open_result(tmp_path / "out")
    ours, theirs = ({row["genes"][0] for row in accepted(found, "genes")} for found in (result, rescored))
    assert len(ours ^ theirs) < 0.01 * len(theirs)
    for links, table in (("peptide_groups", "proteins"), ("peptide_genes", "genes")):
        groups = {row["group"] for row in accepted(result, table) if row["n_accepted_peptides"]}
        assert {link["group"] for link in rows_of(result, links)} == groups


def test_a_map_of_only_the_proteins_that_were_found_does_not_hide_their_errors(isoform_searches, tmp_path):
    truth, whole = isoform_searches[0]
    found = [name for row in rows_of(whole, "peptides")[:6000] if not row["is_decoy"] for name in row["proteins"]]
    gene_map = write_rows(tmp_path / "map.tsv", [["protein", "gene"], *([name, truth.gene_of[name]] for name in found)])
    assert len({truth.gene_of[name] for name in found} - truth.present) > 200
    result = search(tmp_path / "out", _run_of(whole), gene_map=gene_map)
    genes = accepted(result, "genes")
    assert len(genes) > 600
    assert sum(truth.present.isdisjoint(row["genes"]) for row in genes) <= 0.01 * len(genes)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    truth = Isoforms(5, genes=400)
    return truth, truth.write_run(tmp_path_factory.mktemp("small") / "run.pin", spectra=3000)


def test_proteins_without_a_gene_are_counted_and_not_listed(small, tmp_path):
    truth, run = small
    kept = {name: gene for name, gene in truth.gene_of.items() if not gene.endswith(("0", "1"))}
    gene_map = write_rows(tmp_path / "map.tsv", [["protein", "gene"], *map(list, kept.items())])
    result = search(tmp_path / "out", run, gene_map=gene_map)
    seen = {name for row in accepted(result, "peptides") for name in row["proteins"]}
    assert result.summary["genes"]["proteins"] == len(seen)
    assert result.summary["genes"]["proteins_without_gene"] == len(seen - kept.keys()) > 0
    assert ("proteins-without-gene", "warning") in [(found["code"], found["severity"]) for found in result.findings]
    assert {gene for row in rows_of(result, "genes") for gene in row["genes"]} <= set(kept.values())

    # Another map is another result.
    again = search(tmp_path / "out", run, gene_map=truth.write_gene_map(gene_map))
    assert again.summary["genes"]["proteins_without_gene"] == 0


def test_a_map_of_other_accessions_is_refused(small, tmp_path):
    gene_map = write_rows(tmp_path / "map.tsv", [["protein", "gene"], ["P04637", "TP53"]])
    with pytest.raises(percogrid.InputError, match=r"map\.tsv.*NP_"):
        search(tmp_path / "out", small[1], gene_map=gene_map)


@pytest.mark.parametrize("gene", ["1-Mar", "02-Sep", "Sep-02", "2021-03-01", "01/03/2021", "2.31E+13", "1. Mär"])
def test_a_gene_that_a_spreadsheet_has_mangled_is_refused(tmp_path, gene):
    gene_map = write_rows(tmp_path / "map.tsv", [["protein", "gene"], ["A", "TP53"], ["B", gene]])
    with pytest.raises(percogrid.InputError, match="line 3"):
        read_gene_map(gene_map, [])


@pytest.mark.parametrize(
    "names", [("RefSeq peptide ID", "HGNC symbol"), ("UniProtKB/Swiss-Prot ID", "Gene name"), ("UNIPROT", "SYMBOL")]
)
def test_a_map_may_have_the_headers_of_biomart_or_bioconductor(tmp_path, names):
    gene_map = write_rows(tmp_path / "map.tsv", [["Gene ID", *names], ["7157", "A", "TP53"]])
    assert read_gene_map(gene_map, []).to_pylist() == [{"accession": "A", "gene": "TP53"}]


def test_a_map_may_give_a_protein_several_genes_or_none(tmp_path):
    cells = {"A": "H4C1; H4C2", "B": "PIP1;2", "C": "NA", "D": "", "E": "nan", "F": "14-3-3epsilon", "G": "unc-13"}
    gene_map = write_rows(tmp_path / "map.tsv", [["protein", "gene"], *map(list, cells.items())])
    assert [tuple(row.values()) for row in read_gene_map(gene_map, []).to_pylist()] == [
        ("A", "H4C1"),
        ("A", "H4C2"),
        *((name, cells[name]) for name in "BEFG"),
    ]


@pytest.mark.parametrize(
    ("header", "gene"),
    [
        ("sp|P04637-2|P53_HUMAN Isoform 2 of Cellular tumor antigen p53 OS=Homo sapiens OX=9606 GN=TP53", "TP53"),
        ("sp|Q06611|PIP12_ARATH Aquaporin OS=Arabidopsis thaliana OX=3702 GN=PIP1;2 PE=1 SV=1", "PIP1;2"),
        ("tr|A0A0|A0A0_X Unknown OS=Bacillus OX=1386 GN=orf 12 PE=4 SV=1", "orf 12"),
        ("ENSP00000269305.4 pep chromosome:GRCh38:17 gene:ENSG00000141510.19 gene_symbol:TP53 description:p53", "TP53"),
        ("ENSP00000493376.2 pep chromosome:GRCh38:1 gene:ENSG00000284733.2 transcript:ENST1.1", "ENSG00000284733"),
        ("ENSP00000493376.2|ENST00000641515.2|ENSG00000186092.7|OTTHUMG1.4|OTTHUMT1.4|OR4F5-201|OR4F5|326", "OR4F5"),
        ("ENST00000335137.3|ENSG00000186092.4|OTTHUMG00000001094.1|-|OR4F5-001|OR4F5|305", "OR4F5"),
        ("NP_000537.3 cellular tumor antigen p53 isoform a [Homo sapiens]", None),
    ],
)
def test_the_gene_of_a_header(header, gene):
    assert Protein(header.split()[0], header, "M").gene == gene


def test_an_accession_finds_its_gene_in_its_usual_spellings_and_no_other():
    known = {"P04637": "TP53", "NP_000537.2": "TP53", "ENSP00000269305": "TP53", "contig.1": "X", "P04637-9": "OTHER"}
    sources = GeneSources(pa.table({"accession": list(known), "gene": list(known.values())}), fasta=None)
    expected = {
        "sp|P04637|P53_HUMAN": ["TP53"],
        "sp|P04637-9|P53_HUMAN": ["OTHER"],
        "P04637|P53_HUMAN": ["TP53"],
        "gi|120407068|ref|NP_000537.3|": ["TP53"],
        "ENSP00000269305.4|ENST00000269305.9|ENSG00000141510.19": ["TP53"],
        "contig.2": [],
        "entrapment|P04637|P53_HUMAN": [],
        "entrapment_1_sp|P04637|P53_HUMAN": [],
    }
    assert gene_names(sources.keys_of(pa.array(list(expected)))).to_pylist() == list(expected.values())


def test_genes_of_one_name_in_two_species_stay_apart():
    organisms = ["Homo sapiens", "Bos taurus", "Homo sapiens", None]
    fasta = pa.table({"accession": list("ABCD"), "gene": ["ALB", "ALB", "TP53", "TP53"], "organism": organisms})
    human, bovine, canonical, variant = GeneSources(None, fasta).keys_of(pa.array(list("ABCD"))).to_pylist()
    assert human != bovine
    assert canonical == variant


def test_a_contaminant_does_not_take_the_gene_of_a_database_that_names_no_organism():
    fasta = pa.table({"accession": list("ABC"), "gene": ["ALB", "ALB", "TP53"], "organism": [None, "Bos taurus", None]})
    human, bovine, _ = GeneSources(None, fasta).keys_of(pa.array(list("ABC"))).to_pylist()
    assert human != bovine


def test_the_error_of_genes_holds_in_an_entrapment_search(tmp_path):
    run = data("pin/yeast_entrapment.pin")
    names = {name.removeprefix("decoy_") for row in read_rows(run)[2:] for name in row if "|" in name}
    # The nine entrapment copies of a protein are the isoforms of one gene.
    rows = [[name, name.rpartition("_")[0]] for name in sorted(names)]
    settings = percogrid.Settings(entrapment="mimic", entrapment_ratio=9, proteins=QUICK.proteins)
    gene_map = write_rows(tmp_path / "map.tsv", [["protein", "gene"], *rows])
    result = search(tmp_path / "out", run, gene_map=gene_map, settings=settings)
    tested = result.summary["entrapment"]["levels"]["genes"]
    assert tested["known_wrong"] > 1000
    for q in (0.01, 0.05):
        genes = accepted(result, "genes", q)
        wrong = sum(all(name.startswith("mimic") for name in row["genes"]) for row in genes)
        assert (tested["at"][str(q)]["accepted"], tested["at"][str(q)]["wrong"]) == (len(genes), wrong)
        assert len(genes) > 400
        assert wrong * (1 + 1 / 9) <= 1.5 * q * len(genes)


def test_entrapment_sequences_get_genes_of_their_own(tmp_path):
    source = write_fasta(tmp_path / "a.fasta", {"sp|P1|A_HUMAN A OS=Homo sapiens GN=TP53 PE=1": "MADEFGHKLLNQWER"})
    percogrid.make_database(source, tmp_path / "b.fasta", percogrid.Database(entrapment=1, decoys="none"))
    assert [protein.gene for protein in read_fasta(tmp_path / "b.fasta", [])] == ["TP53", "entrapment_1_TP53"]
