"""What a FASTA adds to peptides and proteins, and the counts of accepted peptides, against naive versions."""

import re

import numpy as np
import pytest

import percogrid
from percogrid import ProteinSettings
from percogrid.engine.formats.tables.fasta import Protein
from percogrid.engine.proteins import sequences
from support import data, naive_q_values, write_rows

HEADER = ("PSMId", "score", "q-value", "posterior_error_prob", "peptide", "proteinIds")


def table_of(path, peptides):
    """Each of `peptides` is a sequence, its proteins and its PEP."""
    rows = [
        (f"p{at}", str(-np.log(pep)), "0", str(pep), f"-.{text}.-", *names)
        for at, (text, names, pep) in enumerate(peptides)
    ]
    return write_rows(path, [HEADER, *rows])


def random_study(seed):
    """Proteins put together from one pool of peptides, a few of them respelled, and the peptides that were found."""
    rng = np.random.default_rng(seed)
    pool = ["".join(rng.choice(list("ADEFGILSTV"), rng.integers(4, 12))) + "K" for _ in range(900)]
    pool += [text.replace("I", "L") for text in pool[:150]]
    proteins = {f"sp|P{at}|X{at}": "".join(rng.choice(pool, rng.integers(1, 8))) for at in range(300)}
    peptides = []
    for text in sorted(set(pool)):
        names = [name for name, sequence in proteins.items() if f"K{text}" in f"K{sequence}"]
        if names:
            peptides.append((text, names, 10 ** -rng.uniform(0, 6)))
            if rng.random() < 0.2:
                peptides.append((text[-2::-1] + "R", [f"rev_{name}" for name in names], 10 ** -rng.uniform(0, 1.2)))
    return proteins, peptides


@pytest.mark.parametrize(
    ("seed", "method", "is_short"), [(0, "picked", False), (1, "fido", False), (2, "picked", True)]
)
def test_counts_coverage_and_isobaric_proteins_equal_a_naive_count(tmp_path, monkeypatch, seed, method, is_short):
    monkeypatch.setattr(sequences, "_CHUNK", 501)
    proteins, peptides = random_study(seed)
    (tmp_path / "db.fa").write_text(
        "".join(f">{n} Kinase {n} OS=Homo GN=G{n[3:-1]}\n{s}\n" for n, s in proteins.items())
    )
    if is_short:
        peptides = [(text, [re.sub(r"sp\|(\w+)\|.*", r"\1", n) for n in names], pep) for text, names, pep in peptides]
        proteins = {name.split("|")[1]: sequence for name, sequence in proteins.items()}
    settings = ProteinSettings(method=method, grid="quick")
    table = table_of(tmp_path / "t.tsv", peptides)
    rows = (
        percogrid.infer_proteins(table, tmp_path / "o", fasta=tmp_path / "db.fa", settings=settings)
        .proteins()
        .to_pylist()
    )

    q = naive_q_values([-pep for *_, pep in peptides], [names[0].startswith("rev_") for _, names, _ in peptides])
    plain = {name: sequence.replace("I", "L") for name, sequence in proteins.items()}
    accepted = {
        text.replace("I", "L"): {
            name for name, sequence in plain.items() if "K" * (len(text) < 9) + text.replace("I", "L") in f"K{sequence}"
        }
        for (text, names, _), value in zip(peptides, q, strict=True)
        if value <= 0.01 and not names[0].startswith("rev_")
    }
    assert sum(accepted.get(text.replace("I", "L"), set(names)) != set(names) for text, names, _ in peptides) > 10
    targets = [row for row in rows if not row["is_decoy"]]
    reported = [set(row["proteins"]) for row in targets if row["explained_by"] is None]
    for row in targets:
        members = set(row["proteins"])
        first = row["proteins"][0]
        matching = [names for names in accepted.values() if names & members]
        assert row["n_accepted_peptides"] == len(matching)
        unique = sum(not any(names & other for other in reported if other != members) for names in matching)
        assert row["n_accepted_unique_peptides"] == (unique if members in reported else 0)
        covered = {
            found.start() + at
            for text in (text.replace("I", "L") for text, names in accepted.items() if first in names)
            for found in re.finditer(f"(?={text})", plain[first])
            for at in range(len(text))
        }
        assert row["coverage"] == pytest.approx(len(covered) / len(plain[first]))
        assert row["description"].startswith("Kinase sp|") and row["gene"].startswith("GP")
    assert all(row["gene"] is None and row["coverage"] is None for row in rows if row["is_decoy"])


@pytest.mark.parametrize(
    ("header", "description", "gene"),
    [
        ("sp|P02768|ALBU_HUMAN Albumin OS=Homo sapiens OX=9606 GN=ALB PE=1 SV=2", "Albumin", "ALB"),
        (
            "ENSP01.1 pep gene:ENSG01 gene_symbol:TP53 description:tumor protein p53 [Source:HGNC]",
            "tumor protein p53",
            "TP53",
        ),
        ("lcl|NC_1 [gene=thrA] [protein=aspartokinase I] [location=1..9]", "aspartokinase I", "thrA"),
        ("ENSP01.2|ENST01.2|ENSG01.7|OTTHUMG01|OTTHUMT01|OR4F5-201|OR4F5|326", None, "OR4F5"),
        ("NP_000468.1 albumin preproprotein [Homo sapiens]", "albumin preproprotein [Homo sapiens]", None),
        ("P1", None, None),
    ],
)
def test_descriptions_and_genes_of_the_usual_databases(header, description, gene):
    protein = Protein(header.split()[0], header, "")
    assert (protein.description, protein.gene) == (description, gene)


def test_a_family_whose_peptides_are_all_shared_is_one_group(tmp_path):
    peptides = [(f"PEP{'A' * at}K", [f"P{at}"], 1e-5) for at in range(150)] + [("WRONGK", ["rev_Q"], 0.9)]
    peptides += [("HAAK", ["H1", "H2"], 1e-6), ("HCCK", ["H2", "H3"], 1e-6), ("HDDK", ["H1", "H3"], 1e-6)]
    peptides += [("HEEK", ["H1"], 0.95), ("HFFK", ["H1", "P1"], 1e-6)]
    peptides += [("BAAK", ["B", "P2"], 1e-6), ("BCCK", ["B", "P3"], 1e-6)]  # others explain all that B has
    rows = (
        percogrid.infer_proteins(table_of(tmp_path / "t.tsv", peptides), tmp_path / "o", strict=False)
        .proteins(0.01)
        .to_pylist()
    )
    [family] = [row for row in rows if not row["proteins"][0].startswith("P")]
    assert family["proteins"] == ["H1", "H2", "H3"]
    assert (family["n_accepted_peptides"], family["n_accepted_unique_peptides"]) == (4, 3)


@pytest.mark.parametrize("method", ["picked", "fido"])
def test_the_fdr_is_estimated_after_the_filter_on_peptides(tmp_path, method):
    peptides = [(f"{'A' * at}{end}", [f"P{at}"], 1e-3 / at) for at in range(1, 121) for end in "KR"]
    peptides += [(f"{'C' * at}K", [f"S{at}"], 1e-7) for at in range(1, 60)]
    peptides += [("DK", ["rev_X"], 1e-8), ("EK", ["rev_Y"], 0.9)]
    settings = ProteinSettings(method=method, min_peptides=2, alpha=0.1, beta=0.01, gamma=0.5)
    result = percogrid.infer_proteins(table_of(tmp_path / "t.tsv", peptides), tmp_path / "o", settings=settings)
    found = result.proteins(0.05, strict=False)
    assert sorted(found["proteins"].to_pylist()) == sorted([f"P{at}"] for at in range(1, 121))
    assert set(found["q_value_picked"].to_pylist()) == {1 / 120} and set(found["q_value_empirical"].to_pylist()) == {0}


def test_one_peptide_does_not_tell_a_protein_from_its_subset_where_two_are_asked_for(tmp_path):
    peptides = [(f"{'A' * at}{end}", [f"P{at}"], 1e-4) for at in range(1, 121) for end in "KR"] + [
        ("EK", ["rev_Y"], 0.9)
    ]
    peptides += [("CK", ["B", "C"], 1e-5), ("CR", ["B", "C"], 1e-5), ("DK", ["B"], 1e-5)]
    for count, expected in ((1, ["B"]), (2, ["B", "C"])):
        table = table_of(tmp_path / "t.tsv", peptides)
        settings = ProteinSettings(min_peptides=count)
        rows = (
            percogrid.infer_proteins(table, tmp_path / str(count), settings=settings, strict=False)
            .proteins(0.01)
            .to_pylist()
        )
        assert [row["proteins"] for row in rows if "B" in row["proteins"]] == [expected]
        assert min(row["n_accepted_unique_peptides"] for row in rows) == 2  # C takes none from B


def test_the_peps_of_the_picked_list_add_up_to_its_false_groups(pooled):
    table = pooled.proteins(1)
    q, peps = (table[name].to_numpy() for name in ("q_value_picked", "pep_picked"))
    assert (np.isnan(q) == np.isnan(peps)).all()
    is_single = table["n_accepted_unique_peptides"].to_numpy() < 2  # the class whose errors end the list
    for threshold in (0.05, 0.1):
        assert peps[(q <= threshold) & is_single].mean() == pytest.approx(q[q <= threshold].max(), rel=0.4)
        assert peps[q <= threshold].mean() <= threshold


@pytest.mark.parametrize(
    ("sample", "pools", "min_peptides", "least", "most"),
    [
        ("A", ("_poolA", "_poolB"), 0, 335, 3),
        ("B", "_poolB", 0, 186, 4),
        ("A", ("_poolA", "_poolB"), 2, 300, 3),
        ("B", "_poolB", 2, 180, 1),
    ],
)
def test_iprg2016_with_its_fasta(tmp_path, sample, pools, min_peptides, least, most):
    tables = [data(f"proteins/iprg2016_{sample}.{kind}.psms") for kind in ("target", "decoy")]
    settings = ProteinSettings(min_peptides=min_peptides)
    result = percogrid.infer_proteins(tables, tmp_path, fasta=data("proteins/iprg2016.fasta"), settings=settings)
    groups = result.proteins(0.01)["proteins"].to_pylist()
    present = sum(any(name.endswith(pools) for name in group) for group in groups)
    assert present >= least and len(groups) - present <= most
    warned = [finding["code"] for finding in result.findings if finding["severity"] != "note"]
    assert not any(code.startswith(("fido-", "shared-evidence", "protein-estimates")) for code in warned)
    borrowing = sum(result.proteins(0.01)["rests_on_shared"].to_pylist())
    notes = [finding["message"] for finding in result.findings if finding["code"] == "shared-evidence"]
    counted = [re.findall(r"\d+", message)[:2] for message in notes]
    assert counted == ([[str(borrowing), str(len(groups))]] if borrowing > 0.02 * len(groups) else [])
