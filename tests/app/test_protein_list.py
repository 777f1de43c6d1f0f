"""The default protein list against known truth: standards, and a simulation of protein families."""

import re
import shutil
from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect

import percogrid
from percogrid import ProteinSettings, Settings
from support import data, write_rows, wrong_among

pytestmark = pytest.mark.slow

ONE_POINT = ProteinSettings(alpha=0.1, beta=0.01, gamma=0.5)  # the list owes nothing to Fido, so no grid is searched
POOLS = {"A": ("_poolA", "_poolB"), "B": ("_poolB",)}


def present_and_absent(result, sample):
    groups = result.proteins(0.01, strict=False)["proteins"].to_pylist()
    present = sum(any(name.endswith(POOLS[sample]) for name in names) for names in groups)
    return present, len(groups) - present


def iprg(sample, folder, **settings):
    tables = [data(f"proteins/iprg2016_{sample}.{kind}.psms") for kind in ("target", "decoy")]
    settings = Settings(**{"proteins": ONE_POINT, **settings})
    return percogrid.infer_proteins(tables, folder, fasta=data("proteins/iprg2016.fasta"), settings=settings)


@pytest.mark.parametrize(("sample", "least", "most"), [("A", 335, 3), ("B", 186, 4)])
def test_iprg2016_keeps_its_present_groups_and_few_absent_ones(tmp_path, sample, least, most):
    result = iprg(sample, tmp_path, proteins=ProteinSettings())
    present, absent = present_and_absent(result, sample)
    assert result.ok and present >= least and absent <= most


@pytest.mark.parametrize(("sample", "least", "most"), [("A", 325, 4), ("B", 186, 5)])
def test_so_does_the_search_by_sage(tmp_path, sample, least, most):
    runs = [data(f"iprg2016_sage/{sample}{number}.pin.gz") for number in (1, 2, 3)]
    job = percogrid.run(runs, tmp_path, fasta=data("proteins/iprg2016.fasta"), settings=Settings(proteins=ONE_POINT))
    present, absent = present_and_absent(job.datasets["pooled"], sample)
    assert job.ok and present >= least and absent <= most


@pytest.fixture(scope="module")
def yeast(tmp_path_factory):
    return percogrid.run(data("pin/yeast_entrapment.pin"), tmp_path_factory.mktemp("yeast")).datasets[
        "yeast_entrapment"
    ]


def test_yeast_keeps_its_groups(yeast):
    groups = yeast.proteins(0.01)
    assert len(groups) >= 505 and wrong_among(groups, "mimic") <= 0.01 * len(groups)


def test_no_pep_method_and_no_setting_of_fido_changes_the_list(tmp_path):
    variants = [{"pep_method": method} for method in ("spline", "klr", "isotonic", "ispline")]
    variants += [{"preset": "classic"}, {"proteins": ProteinSettings(grid="quick", grouping=False)}]
    lists = []
    for number, settings in enumerate(variants):
        groups = iprg("A", tmp_path / str(number), **settings).proteins(0.05)
        lists.append(sorted(zip(*groups.select(["proteins", "q_value", "pep"]).to_pydict().values(), strict=True)))
    assert all(other == lists[0] for other in lists)


def test_fidos_list_fails_where_many_groups_rest_on_shared_peptides(tmp_path):
    result = iprg("B", tmp_path, proteins=ProteinSettings(method="fido"))
    assert [finding["code"] for finding in result.verdict.findings] == ["shared-evidence"]
    present, absent = present_and_absent(result, "B")
    assert absent > 0.1 * (present + absent)


def test_without_decoys_the_list_follows_from_the_given_peps(yeast, tmp_path):
    pq.write_table(yeast.peptides(1), tmp_path / "targets.parquet")
    result = percogrid.infer_proteins(tmp_path / "targets.parquet", tmp_path / "out")
    groups = result.proteins(0.01, strict=False)
    assert len(groups) >= 490 and wrong_among(groups, "mimic") <= 0.01 * len(groups)
    assert [finding["code"] for finding in result.verdict.findings] == ["no-decoys"]
    assert "q_value_decoy_free" not in result.columns("proteins")


def test_unique_means_that_no_other_reported_group_has_the_peptide(pooled):
    groups = [row for row in pooled.rows("proteins") if not row["is_decoy"]]
    reported = {name: row["group"] for row in groups if row["explained_by"] is None for name in row["proteins"]}
    matched = {}
    for q, column in ((0.01, "n_accepted_unique_peptides"), (1, "n_candidate_unique_peptides")):
        matched[q] = [set(row["proteins"]) for row in pooled.rows("peptides", q)]
        owners = [{reported[name] for name in names if name in reported} for names in matched[q]]
        unique = Counter(group for of_peptide in owners if len(of_peptide) == 1 for group in of_peptide)
        assert {row["group"]: row[column] for row in groups if row[column]} == unique
    by_number = {row["group"]: row for row in groups}
    set_aside = [row for row in groups if row["explained_by"] is not None]
    assert len(set_aside) > 10
    for row in set_aside:
        explainer = by_number[row["explained_by"]]
        assert explainer["explained_by"] is None and row["q_value"] == 1
        assert any(names & set(row["proteins"]) and names & set(explainer["proteins"]) for names in matched[1])


def simulated_families(path, seed, decoy_ratio):
    """A table of scored peptides, and the proteins that are present.

    Relatives share half their peptides, and a present protein's relatives are mostly absent. Three in a hundred wrong
    peptides resemble a right one and score nearly as well, be they targets or decoys.
    """
    rng = np.random.default_rng(seed)
    families = [[f"P{family}_{member}" for member in range(rng.integers(1, 4))] for family in range(4000)]
    peptides = [[name] for family in families for name in family for _ in range(10)]
    peptides += [family for family in families for _ in range(10)]
    chances = {name: rng.beta(0.6, 3) for family in families for name in family if rng.random() < 0.2}
    is_right = [rng.random() < max(chances.get(name, 0) for name in names) for names in peptides]
    rows = [(names, rng.normal(4.5, 1.5)) for names, right in zip(peptides, is_right, strict=True) if right]
    for prefix, count in (("", 6000), *((f"rev_{copy or ''}", 6000) for copy in range(decoy_ratio))):
        for at in rng.choice(len(peptides), count, replace=False):
            if prefix or not is_right[at]:
                rows.append(([prefix + name for name in peptides[at]], rng.normal(2.5 * (rng.random() < 0.03), 1)))
    letters = str.maketrans("0123456789", "ACDEFGHMNP")
    lines = [
        [str(at), f"{score:.5f}", "0.5", "0.5", f"-.{at:06}K.-".translate(letters), *names]
        for at, (names, score) in enumerate(rows)
    ]
    header = ["PSMId", "score", "q-value", "posterior_error_prob", "peptide", "proteinIds"]
    return write_rows(path, [header, *lines]), set(chances)


@pytest.mark.parametrize("decoy_ratio", [1, 3])
def test_simulated_families_hold_their_error_rates_also_among_groups_with_one_peptide(tmp_path, decoy_ratio):
    groups = []
    for seed in range(6):
        table, present = simulated_families(tmp_path / "peptides.tsv", seed, decoy_ratio)
        settings = Settings(decoy_ratio=decoy_ratio, proteins=ONE_POINT)
        result = percogrid.infer_proteins(table, tmp_path / str(seed), settings=settings)
        groups += [row | {"is_absent": present.isdisjoint(row["proteins"])} for row in result.rows("proteins", 0.05)]
    for q in (0.01, 0.05):
        accepted = [row for row in groups if row["q_value"] <= q]
        single = [row for row in accepted if row["n_accepted_unique_peptides"] < 2]
        for listed in (accepted, single):
            absent = sum(row["is_absent"] for row in listed)
            assert len(listed) > 500 and absent <= q * len(listed) + 2 * np.sqrt(q * len(listed))
        assert np.mean([row["pep"] for row in single]) == pytest.approx(q, rel=0.5)


def test_a_search_for_a_protein_that_was_set_aside_leads_to_its_group(pooled, page, processes, tmp_path):
    accepted = {row["group"]: row["proteins"][0] for row in pooled.rows("proteins", 0.01)}
    aside = next(row for row in pooled.rows("proteins") if row["explained_by"] in accepted)
    name = aside["proteins"][0]
    explainer = accepted[aside["explained_by"]]
    page.goto(pooled.report.as_uri())
    page.get_by_label("Find a protein").fill(name)
    expect(page.locator("#protein-list tbody")).to_contain_text(re.compile(f"{explainer}.* explains {name}"))

    shutil.copytree(pooled.path, tmp_path / "workspace" / "results" / "1" / "pooled")
    http = processes.serve().http
    found = http.get("/api/jobs/1/datasets/pooled/tables/proteins", params={"search": name, "q": 0.01}).json()
    assert [row["group"] for row in found["rows"]] == [aside["explained_by"]]
    shown = http.get("/jobs/1/datasets/pooled/protein", params={"accession": name}).text
    assert explainer in re.search(r'id="explained">.*', shown)[0]
