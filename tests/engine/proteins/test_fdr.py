"""The estimates of protein FDR besides Fido's own."""

import gzip
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import hypergeom

import percogrid
from percogrid import ProteinSettings
from percogrid.engine.naming.decoys import DecoyMark, as_targets, unmarked
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.estimates import decoy_free, mayu
from percogrid.engine.proteins.estimates.picked import pick
from percogrid.engine.proteins.graph import build_graph
from support import data, write_rows

MARK = [DecoyMark("rev_", "prefix")]


def graph_of(peptides):
    lists = [names.split() for names, _ in peptides]
    is_decoy = np.array([names[0].startswith("rev_") for names in lists])
    return build_graph(evidence.collect(pa.array(lists), is_decoy, np.array([pep for _, pep in peptides]), MARK))


@given(st.integers(1, 300), st.floats(0, 1), st.floats(0, 1))
def test_mayu_equals_the_direct_hypergeometric_sum(entries, found, share):
    targets = int(entries * found)
    decoys = int(targets * share)
    false = np.arange(decoys + 1)
    chances = hypergeom.pmf(false, entries, entries - (targets - false), decoys)
    expected = (false * chances).sum() / chances.sum()
    assert mayu.expected_false(entries, np.array([targets]), np.array([decoys])) == pytest.approx([expected])


def test_picked_groups_need_a_unique_peptide_and_must_beat_their_decoy():
    peptides = [("A B", 1e-6), ("A", 1e-4), ("B", 0.9)]  # B has only a wrong unique peptide
    peptides += [("C D", 1e-5), ("C", 0.8), ("D", 0.7)]  # wrong peptides do not split C from D
    peptides += [("E", 0.005), ("rev_E", 0.001), ("rev_A", 0.3)]
    graph, accessions = graph_of(peptides)
    names = [group[0] for group in accessions.to_pylist()]
    picked = pick(graph, as_targets(accessions, graph.is_decoy, MARK), 1)
    q = dict(zip(names, picked.q_values, strict=True))
    assert {name for name in names if np.isnan(q[name])} == {"B", "E", "rev_A"}
    assert picked.leaders[names.index("D")] == names.index("C")
    once = dict(zip(names, picked.counted_once(np.array([name == "D" for name in names]) * 1.0), strict=True))
    assert np.isnan(once["C"]) and once["D"] == q["D"]
    assert [q["A"], q["C"], q["rev_E"]] == [0.5, 0.5, 1]


@pytest.mark.parametrize("seed", range(4))
def test_random_graphs_keep_every_degree_and_join_no_pair_twice(seed):
    rng = np.random.default_rng(seed)
    peptides = [
        (" ".join({f"P{n}" for n in rng.integers(40, size=rng.integers(1, 5))}), rng.random() / 2) for _ in range(150)
    ]
    graph, _ = graph_of(peptides)
    model = decoy_free.Permutations.of(graph, rng.random(len(graph.members)))
    assert sorted(Counter(model.shared_peptides.tolist()).values()) == sorted(
        n for p, _ in peptides if (n := len(p.split())) > 1
    )
    assert np.bincount(model.edge_groups, model.edge_values) == pytest.approx(model.scores, abs=1e-6)
    for _ in range(50):
        groups = model.random_graph(rng)
        assert sorted(groups) == sorted(model.edge_groups) and (groups != model.edge_groups).any()
        assert len(set(zip(model.shared_peptides, groups, strict=False))) == len(model.shared_peptides)


def test_permutation_p_values_are_those_of_the_exact_distribution():
    chances = np.array([0.2, 0.4, 0.6, 0.8, 1])
    graph, _ = graph_of([(f"P{at}", 1 - chance) for at, chance in enumerate(chances)])
    beaten = decoy_free.Permutations.of(graph, chances).times_beaten(4000, (1,))
    assert beaten / 4000 == pytest.approx([0.8, 0.6, 0.4, 0.2, 0], abs=0.03)


def test_scores_of_another_tool_come_as_a_table_or_as_protxml(tmp_path):
    rows = [(f"PEP{'A' * at}K", f"P{at}", str(0.1 + at / 50)) for at in range(40)]
    scores = write_rows(tmp_path / "scores.csv", [("protein", "score"), *(row[1:] for row in rows)], ",")
    groups = "".join(
        f'<protein_group group_number="1"><protein protein_name="{name}" probability="{chance}">'
        f'<peptide peptide_sequence="{peptide}" initial_probability="{chance}"/></protein></protein_group>'
        for peptide, name, chance in rows
    )
    (tmp_path / "a.prot.xml").write_text(f"<protein_summary>{groups}</protein_summary>")
    settings = ProteinSettings(permutations=500)
    first = percogrid.infer_proteins(
        write_rows(tmp_path / "t.tsv", rows), tmp_path / "a", protein_scores=scores, settings=settings
    )
    assert (
        percogrid.infer_proteins(tmp_path / "a.prot.xml", tmp_path / "b", settings=settings).proteins()
        == first.proteins()
    )
    assert {row["proteins"][0]: row["decoy_free_score"] for row in first.proteins().to_pylist()} == {
        r[1]: float(r[2]) for r in rows
    }


@pytest.mark.parametrize(
    ("sample", "pools", "least", "most"), [("A", ("_poolA", "_poolB"), 345, 17), ("B", "_poolB", 180, 9)]
)
def test_the_default_list_is_honest_on_iprg2016(tmp_path, sample, pools, least, most):
    tables = [data(f"proteins/iprg2016_{sample}.{kind}.psms") for kind in ("target", "decoy")]
    groups = percogrid.infer_proteins(tables, tmp_path).proteins(0.01)["proteins"].to_pylist()
    present = sum(any(name.endswith(pools) for name in group) for group in groups)
    assert present >= least and len(groups) - present <= most


def test_a_fasta_as_people_have_it_gives_mayu_and_a_wrong_one_a_warning(tmp_path):
    tables = [data(f"proteins/iprg2016_B.{kind}.psms") for kind in ("target", "decoy")]
    clean = data("proteins/iprg2016.fasta")
    lines = [line if line.startswith(">") else line.lower() + "*" for line in clean.read_text().splitlines()]
    decoys = [line.replace(">", ">REV__") for line in lines]
    (tmp_path / "messy.fa.gz").write_bytes(gzip.compress("\r\n".join(lines + lines[:2] + decoys).encode()))
    first, second, wrong = (
        percogrid.infer_proteins(tables, tmp_path / str(at), fasta=fasta)
        for at, fasta in enumerate([clean, tmp_path / "messy.fa.gz", data("bsa/targets.fasta.gz")])
    )
    assert first.proteins()["q_value_mayu"] == second.proteins()["q_value_mayu"]
    assert (
        first.proteins()["q_value_mayu"].to_numpy() <= first.proteins()["q_value_empirical"].to_numpy()
    ).mean() > 0.95
    assert "repeated-accessions" in [finding["code"] for finding in second.findings]
    assert "q_value_mayu" not in wrong.columns("proteins")
    assert "fasta-mismatch" in [finding["code"] for finding in wrong.findings]


def test_fidos_options_shape_the_search(pooled, tmp_path):
    def grid(**options):
        settings = ProteinSettings(alpha=(0.01, 0.1), beta=0.01, gamma=(0.3, 0.5, 0.7), **options)
        return percogrid.infer_proteins(pooled.path, tmp_path, settings=settings, overwrite=True).summary["fido"][
            "grid"
        ]

    usual = grid()
    assert len(usual) == 6
    assert [point["objective"] for point in grid(roc_weight=1)] == [point["roc"] for point in usual]
    for options in ({"roc_decoys": 0}, {"mse_threshold": 0.1}, {"search_above": 0.2}, {"least_probability": 0.5}):
        assert grid(**options) != usual, options


_PIECES = st.lists(st.sampled_from(["rev_", "decoy_", "DECOY_", "_", "|", "sp", "P1", "é", "_rev"]), max_size=5)
_MARKS = [
    *MARK,
    DecoyMark("DECOY_", "prefix", spared=("DECOY_P1",)),
    DecoyMark("_rev", "suffix"),
    DecoyMark("|rev_", "infix"),
    DecoyMark("DECOY", "pattern"),
]


@given(
    st.lists(st.tuples(st.lists(_PIECES.map("".join), max_size=3), st.booleans()), max_size=6),
    st.lists(st.sampled_from(_MARKS), max_size=3),
)
def test_lists_lose_their_marks_as_single_accessions_do(rows, marks):
    lists = pa.array([names for names, _ in rows], pa.list_(pa.string()))
    found = as_targets(lists, np.array([is_decoy for _, is_decoy in rows], bool), marks)
    expected = [[unmarked(name, marks) if is_decoy else name for name in names] for names, is_decoy in rows]
    assert found.to_pylist() == expected


@given(
    st.lists(st.tuples(st.sets(st.sampled_from("ABCDEFG"), min_size=1), st.booleans(), st.integers(1, 5)), min_size=1)
)
def test_a_group_loses_only_to_a_better_winner_with_a_twin(groups):
    prefixes = {False: "", True: "rev_"}
    peptides = [(f"{prefixes[is_decoy]}P{at:03}", pep / 1000) for at, (_, is_decoy, pep) in enumerate(groups)]
    graph, accessions = graph_of(peptides)
    nodes = [groups[int(name[-3:])] for [name] in accessions.to_pylist()]
    winners = []
    for at in sorted(range(len(nodes)), key=lambda at: (nodes[at][2], not nodes[at][1])):
        if not any(nodes[other][1] != nodes[at][1] and nodes[other][0] & nodes[at][0] for other in winners):
            winners.append(at)
    picked = pick(graph, pa.array([sorted(twins) for twins, _, _ in nodes]), 1)
    assert np.flatnonzero(~np.isnan(picked.q_values)).tolist() == sorted(winners)
