"""Modified sites: their error rates, their places, and what must not be counted twice."""

import gzip
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from isoforms import HEADER, Isoforms, accepted, rows_of, search, spelled, write_fasta
from pyteomics import fasta

import percogrid
from percogrid.engine.naming.peptides import parse_peptide
from percogrid.engine.sites.placements import placements_of
from percogrid.nodes.store.budget import Budget
from support import data, naive_q_values, read_rows, write_rows


@pytest.mark.parametrize("q", [0.01, 0.05])
def test_the_true_error_of_sites_holds_on_each_residue(isoform_searches, q):
    listed = Counter()
    wrong = Counter()
    for truth, result in isoform_searches:
        for site in accepted(result, "sites", q):
            listed[site["residue"]] += 1
            wrong[site["residue"]] += not truth.is_true_site(site["protein"], site["position"])
    for residue in "STY":
        expected = q * listed[residue]
        assert listed[residue] > 400
        assert wrong[residue] <= expected + 2 * np.sqrt(2 * expected)  # both the decoys and the errors are counts


def test_the_peptides_threshold_alone_would_not_do_for_tyrosine(isoform_searches):
    wrong = []
    for truth, result in isoform_searches:
        for row in accepted(result, "peptides", 0.05):
            if "Y[" in row["proforma"]:
                wrong.append(truth.true_offsets.get(row["sequence"]) != row["sequence"].index("Y"))
    assert np.mean(wrong) > 0.1


def test_q_values_are_those_of_each_class_and_of_the_best_match(isoform_searches):
    _, result = isoform_searches[0]
    peptides = {(row["proforma"], row["is_decoy"]): row for row in rows_of(result, "peptides")}
    for residue in "STY":
        sites = [site for site in rows_of(result, "sites") if site["residue"] == residue]
        best = [peptides[site["proforma"], site["is_decoy"]] for site in sites]
        assert [site["score"] for site in sites] == [row["score"] for row in best]
        in_class = naive_q_values([row["score"] for row in best], [row["is_decoy"] for row in best])
        expected = np.maximum(in_class, [row["q_value"] for row in best])
        assert [site["q_value"] for site in sites] == pytest.approx(expected)


def test_a_site_of_several_isoforms_is_one_row_with_all_its_places(isoform_searches):
    truth, result = isoform_searches[0]
    sites = accepted(result, "sites")
    assert len({site["proforma"] for site in sites}) == len(sites)
    psms = Counter(row["proforma"] for row in accepted(result, "psms"))
    groups = {name: row for row in rows_of(result, "proteins") for name in row["proteins"]}
    for site in sites:
        assert site["proteins"] == truth.parents[parse_peptide(site["proforma"]).sequence]
        assert (site["protein"], site["position"]) in zip(site["proteins"], site["positions"], strict=True)
        for protein, position in zip(site["proteins"], site["positions"], strict=True):
            assert "".join(truth.isoforms[protein])[position - 1] == site["residue"]
        padded = f"_______{''.join(truth.isoforms[site['protein']])}_______"
        assert site["window"] == padded[site["position"] - 1 :][:15]
        assert site["n_psms"] == psms[site["proforma"]]
        group = groups[site["protein"]]
        assert site["group"] == (group["group"] if group["explained_by"] is None else group["explained_by"])
    assert sum(len(site["proteins"]) > 1 for site in sites) > 500
    links = rows_of(result, "peptide_sites")
    assert sorted((link["site"], link["proforma"]) for link in links) == [(s["site"], s["proforma"]) for s in sites]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    truth = Isoforms(5, genes=300)
    return truth, truth.write_run(folder / "run.pin", spectra=2500)


def test_neither_the_fastas_decoys_nor_the_memory_change_the_targets(small, tmp_path, monkeypatch):
    truth, run = small
    whole = search(tmp_path / "a", run, fasta=truth.write_fasta(tmp_path / "a.fasta", with_decoys=True))
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(2**16))
    in_parts = search(tmp_path / "b", run, fasta=truth.write_fasta(tmp_path / "b.fasta", with_decoys=False))
    assert (in_parts.path / "peptides.parquet").is_dir()
    assert len(accepted(whole, "sites")) > 100
    targets = [[{**site, "site": 0} for site in accepted(result, "sites", 1)] for result in (whole, in_parts)]
    assert targets[0] == targets[1]
    assert accepted(whole, "genes", 1) == accepted(in_parts, "genes", 1)
    assert {site["position"] is None for site in rows_of(in_parts, "sites") if site["is_decoy"]} == {True}


PROTEINS = {
    "TIED": "MAAGSEDSLTAKWWDE",
    "CLEAR": "GGFSADSWLKAA",
    "SETTLED": "KVVSNDSFEHRLL",
    "DOUBLE": "KLSASDSEWNK",
    "LEFT": "KAEGHSDFLKVVEEWR",
    "RIGHT": "RNNKAEGHSDFLKWWEDAR",
    "ENDS": "MKDEFAAQLMNK",
}


def _match(peptide, offsets, score, *proteins):
    return spelled(peptide, offsets), score, proteins


SPECTRA = [
    # Two spectra that cannot tell two serines apart, and each prefers another.
    [
        _match("MAAGSEDSLTAK", [4], 7.0, "TIED"),
        _match("MAAGSEDSLTAK", [7], 6.9, "TIED"),
        _match("MAAGSEDSLTAK", [9], 2, "TIED"),
    ],
    [_match("MAAGSEDSLTAK", [7], 6.5, "TIED"), _match("MAAGSEDSLTAK", [4], 6.4, "TIED")],
    [_match("GGFSADSWLK", [3], 7, "CLEAR"), _match("GGFSADSWLK", [6], 4, "CLEAR")],
    [_match("GGFSADSWLK", [6], 7, "CLEAR"), _match("GGFSADSWLK", [3], 4, "CLEAR")],
    # One spectrum settles what another leaves open.
    [_match("VVSNDSFEHR", [2], 6, "SETTLED"), _match("VVSNDSFEHR", [5], 3, "SETTLED")],
    [_match("VVSNDSFEHR", [5], 7, "SETTLED"), _match("VVSNDSFEHR", [2], 6.95, "SETTLED")],
    # One phosphate is sure, and the other is not.
    [_match("LSASDSEWNK", [1, 3], 7, "DOUBLE"), _match("LSASDSEWNK", [1, 5], 6.9, "DOUBLE")],
    # A shared peptide, and a longer one that only the second protein has.
    [_match("AEGHSDFLK", [4], 7, "LEFT", "RIGHT")],
    [_match("AEGHSDFLKWWEDAR", [4], 6, "RIGHT")],
    [_match("VVEEWR", [], 7, "LEFT")],
    [("n[42.0106]KDEFAAQLM[15.9949]NK", 7, ["ENDS"])],
    [_match("NOTSHEREK", [3], 7, "ABSENT")],
]


def _with_spectra(run, path, spectra):
    rows = read_rows(run)
    for scan, matches in enumerate(spectra, 100_000):
        for rank, (peptide, score, proteins) in enumerate(matches):
            rows.append([f"s{scan}_{rank}", "1", str(scan), str(score), "0", f"K.{peptide}.A", *proteins])
    return write_rows(path, rows)


def _database(truth, path):
    return write_fasta(path, PROTEINS | {name: "".join(peptides) for name, peptides in truth.isoforms.items()})


@pytest.fixture(scope="module")
def made_up(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("made_up")
    truth, run = small
    run = _with_spectra(run, folder / "run.pin", SPECTRA)
    return search(folder / "out", run, fasta=_database(truth, folder / "a.fasta"))


def _sites_of(result, protein, *columns):
    sites = [site for site in rows_of(result, "sites") if protein in site["proteins"]]
    return sorted(tuple(site[name] for name in ("position", *columns)) for site in sites)


@pytest.mark.parametrize(
    ("protein", "expected"),
    [
        ("TIED", [(5, True, [8], 2)]),
        ("CLEAR", [(4, False, [], 1), (7, False, [], 1)]),
        ("SETTLED", [(4, False, [], 2)]),
        ("DOUBLE", [(3, False, [], 1), (5, True, [7], 1)]),
    ],
)
def test_placements_that_are_not_told_apart_are_one_site(made_up, protein, expected):
    assert _sites_of(made_up, protein, "is_ambiguous", "other_positions", "n_psms") == expected


def test_a_shared_peptide_joins_the_site_that_a_longer_one_shows(made_up):
    assert _sites_of(made_up, "RIGHT", "protein", "n_psms") == [(9, "RIGHT", 2)]


def test_a_terminus_is_a_class_of_its_own(made_up):
    expected = [(2, "K", "Acetyl", "N-term"), (10, "M", "Oxidation", None)]
    assert _sites_of(made_up, "ENDS", "residue", "modification", "terminus") == expected
    assert {"Acetyl N-term", "Oxidation M"} < {
        f"{c['modification']} {c['residue']}" for c in made_up.summary["sites"]["classes"]
    }


def test_a_peptide_that_the_fasta_lacks_is_named(made_up):
    assert "sites-not-in-fasta" in [finding["code"] for finding in made_up.findings]
    assert not [site for site in rows_of(made_up, "sites") if site["protein"] == "ABSENT"]


def test_two_engines_that_disagree_make_a_site_ambiguous(small, tmp_path):
    truth, run = small
    first = _with_spectra(run, tmp_path / "a" / "run.pin", [[_match("GGFSADSWLK", [3], 7, "CLEAR")]])
    second = _with_spectra(run, tmp_path / "b" / "run.pin", [[_match("GGFSADSWLK", [6], 6, "CLEAR")]])
    rows = read_rows(second)
    rows[0] = [*HEADER[:3], "hyperscore", "other", *HEADER[5:]]
    noise = np.random.default_rng(1).normal(0, 0.3, len(rows))
    write_rows(
        second, [rows[0], *([*r[:3], f"{float(r[3]) + e:.4f}", *r[4:]] for r, e in zip(rows[1:], noise, strict=False))]
    )
    result = search(tmp_path / "out", [first, second], fasta=_database(truth, tmp_path / "a.fasta"))
    assert len(result.summary["searches"]) == 2
    assert _sites_of(result, "CLEAR", "is_ambiguous", "other_positions") == [(4, True, [7])]


def test_fixed_modifications_labels_and_unplaced_ones_are_no_sites():
    peptides = [
        "[+229.1629]-AC[+57.0215]M[+15.9949]K[+229.1629]",
        "[+229.1629]-C[+57.0215]S[+79.9663]K[+229.1629]",
        "[+79.9663]?[+229.1629]-ASC[+57.0215]R[+10.0083]",
        "Q[-17.0265]ER-[-0.9840]",
        "AW[+123.4567]W[odd]WR",
    ]
    found = placements_of(pa.array(peptides))
    found = found.where(found.is_variable)
    assert list(zip(found.matches, found.slots // 3, found.slots % 3, found.names.to_pylist(), strict=True)) == [
        (0, 2, 1, "Oxidation"),
        (1, 1, 1, "Phospho"),
        (3, 0, 0, "Gln->pyro-Glu"),
        (3, 2, 2, "Amidated"),
        (4, 1, 1, "+123.4567"),
        (4, 2, 1, "odd"),
    ]


def test_a_search_without_variable_modifications_has_no_sites(study, tmp_path):
    result = search(tmp_path / "out", study[0], fasta=write_fasta(tmp_path / "a.fasta", PROTEINS))
    assert "sites" not in result.summary
    assert not (result.path / "sites.parquet").exists()


@pytest.fixture(scope="module")
def human():
    with gzip.open(data("fasta/human_target_decoy.fasta.gz"), "rt") as file:
        return dict(fasta.FASTA(file))


def test_the_phosphosites_of_a_real_search_are_on_their_residues(human, tmp_path):
    database = data("fasta/human_target_decoy.fasta.gz")
    result = search(tmp_path, data("pin/phospho_rep1.pin.gz"), fasta=database, settings=percogrid.Settings())
    sites = [site for site in accepted(result, "sites") if site["modification"] == "Phospho"]
    assert len({(site["protein"], site["position"]) for site in sites}) == len(sites) >= 9000
    assert {site["protein"] for site in sites} <= {row["accession"] for row in rows_of(result, "sequences")}
    for site in sites:
        form = parse_peptide(site["proforma"])
        sequence = human[site["protein"]]
        assert sequence[site["position"] - 1] == site["residue"] in "STY"
        starts = [site["position"] - at for at, label in form.mods if label == "+79.9663"]
        assert any(sequence.replace("I", "L").startswith(form.sequence.replace("I", "L"), at) for at in starts)


def test_genes_and_sites_get_the_abundances_of_their_own_peptides(tmp_path):
    truth = Isoforms(6, genes=500)
    rng = np.random.default_rng(1)
    # A gene changes as a whole, and a site by itself.
    of_genes = {gene: rng.choice([0, 0, 0, 1.5]) for gene in sorted(truth.present)}
    of_sites = {peptide: rng.choice([0, 0, 0, -2]) for peptide in truth.true}
    rows = [["run", "peptide", "charge", "intensity"]]
    for is_second, name in enumerate("ab"):
        truth.write_run(tmp_path / "runs" / f"{name}.pin", spectra=4000)
        for peptide, offset in truth.true_offsets.items():
            change = is_second * of_genes[truth.gene_of[truth.parents[peptide][0]]]
            rows.append([name, peptide, "2", str(2 ** (20 + change))])
            rows.append(
                [name, spelled(peptide, [offset]), "2", str(2 ** (12 + change + is_second * of_sites[peptide]))]
            )
    database = truth.write_fasta(tmp_path / "a.fasta", with_decoys=False)
    result = search(
        tmp_path / "out", tmp_path / "runs", fasta=database, quantify=write_rows(tmp_path / "ions.tsv", rows)
    )

    def ratios(table, key):
        values = {(row[key], row["sample"]): row["log2_abundance"] for row in rows_of(result, table)}
        return {item: value - values[item, "a"] for (item, sample), value in values.items() if sample == "b"}

    sites = {site["site"]: parse_peptide(site["proforma"]).sequence for site in accepted(result, "sites")}
    measured = ratios("site_abundances", "site")
    assert len(measured) > 0.98 * len(sites) > 300
    for site, ratio in measured.items():
        gene = truth.gene_of[truth.parents[sites[site]][0]]
        assert ratio == pytest.approx(of_genes[gene] + of_sites[sites[site]], abs=0.01)
    genes = {row["group"]: row["genes"][0] for row in accepted(result, "genes")}
    errors = [ratio - of_genes[genes[group]] for group, ratio in ratios("gene_abundances", "group").items()]
    assert len(errors) > 100
    assert np.median(np.abs(errors)) < 0.1


def test_a_list_without_an_accepted_row_has_no_abundances(tmp_path):
    truth = Isoforms(7, genes=40)
    run = truth.write_run(tmp_path / "a.pin", spectra=700)
    rows = [["run", "peptide", "charge", "intensity"]]
    for peptide, offset in truth.true_offsets.items():
        rows += [["a", peptide, "2", "1000"], ["a", spelled(peptide, [offset]), "2", "1000"]]
    database = truth.write_fasta(tmp_path / "a.fasta", with_decoys=True)
    result = search(tmp_path / "out", run, fasta=database, quantify=write_rows(tmp_path / "ions.tsv", rows))
    assert result.summary["sites"]["accepted"]["0.01"] == 0
    assert rows_of(result, "peptide_abundances")
    assert rows_of(result, "site_abundances") == []


@pytest.mark.parametrize(
    ("site", "name"),
    [
        ("K[+100.0160]", "Succinyl"),
        ("K[+56.0262]", "Propionyl"),
        ("K[+70.0419]", "Butyryl"),
        ("K[+72.0211]", "Lactylation"),
        ("N[+2.9883]", "Deamidated:18O(1)"),
        ("K[+122.0571]", "GG"),  # on a heavy lysine
        ("K[+8.0142]", None),
        ("K[+229.1629]", None),
    ],
)
def test_a_modification_is_a_site_under_its_usual_name_and_a_label_is_none(site, name):
    found = placements_of(pa.array([f"AA{site}AR", "AANKR"]))
    assert found.names.filter(found.is_variable).to_pylist() == ([name] if name else [])
