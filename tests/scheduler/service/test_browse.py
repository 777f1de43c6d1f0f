import shutil
from unittest.mock import Mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import percogrid
from percogrid.nodes.store import files
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.service.web.result import details
from percogrid.scheduler.service.web.tables import selection
from percogrid.scheduler.service.web.tables.browse import Browser, Query
from percogrid.scheduler.service.web.tables.conditions import any_of, has_text, names_protein_with
from percogrid.scheduler.service.web.tables.datasets import ServedDataset
from percogrid.scheduler.service.workspace import Workspace
from support import read_rows, write_rows


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    rng = np.random.default_rng(0)
    folder = tmp_path_factory.mktemp("parts") / "it's [1]"
    rows = []
    folder.mkdir()
    (folder.with_name("it's 1")).mkdir()  # which the name would match as a glob
    pq.write_table(pa.table({"score": [2.0]}), folder.with_name("it's 1") / "0.parquet")
    for part in range(4):
        scores = np.sort(rng.random(200).round(2))[::-1]
        columns = {"score": scores, "q_value": 1 - scores, "is_decoy": rng.random(200) < 0.3}
        columns |= {"peptide": [f"PEP{n}" for n in rng.integers(50, size=200)], "proteins": [["A", f"B{part}"]] * 200}
        pq.write_table(pa.table(columns), folder / f"{part}.parquet", row_group_size=25)
        rows += pa.table(columns).to_pylist()
    return sorted(folder.iterdir()), rows


@given(
    st.builds(
        Query,
        q=st.sampled_from([0, 0.1, 1]),
        decoys=st.booleans(),
        search=st.sampled_from(["", "pep1", "b2", "none"]),
        sort=st.sampled_from([None, "score", "q_value", "peptide", "proteins"]),
        descending=st.booleans(),
    ),
    st.sampled_from([0, 7, 190, 900]),
)
def test_a_page_equals_sorting_the_whole_table(table, query, offset):
    paths, rows = table
    rows = [row for row in rows if row["q_value"] <= query.q and (query.decoys or not row["is_decoy"])]
    rows = [row for row in rows if any(query.search in text.lower() for text in [row["peptide"], *row["proteins"]])]
    rows.sort(key=lambda row: row[query.sort or "score"], reverse=query.descending or not query.sort)
    sought = any_of([has_text("peptide", query.search), names_protein_with(query.search)])
    browser = Browser(paths, paths[0].parent.parent / "scratch", query, [sought] if query.search else [])
    assert browser.page(offset, 10) == (rows[offset : offset + 10], len(rows))
    assert [row for piece in browser.in_order() for row in piece.to_pylist()] == rows


@pytest.fixture(scope="module")
def searched(study, tmp_path_factory):
    """Two runs with modified peptides, in many parts and row groups: job 2 also has the index of release 0.1.0."""
    folder = tmp_path_factory.mktemp("searched")
    sequences = {}
    for path, mass in zip(study, ("[15.99]", "[Oxidation]"), strict=False):
        header, *rows = read_rows(path)
        for row in rows:
            at = header.index("Peptide")
            peptide, *proteins = row[at:]
            row[at] = peptide.replace("M", f"M{mass}", 1 if path == study[0] else int("W" in peptide))
            for name in proteins:
                sequences.setdefault(name, set()).add(peptide[2:-2])
        write_rows(folder / "runs" / path.name, [header, *rows])
    entries = (
        f">{name} Kinase {name[-2:]} GN=G{name[-3:]}\n{''.join(sorted(peptides))}\n"
        for name, peptides in sequences.items()
    )
    (folder / "db.fasta").write_text("".join(entries))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "_ROW_GROUP", 300)
        patch.setattr(Budget, "within", lambda *_: Budget(2**18))
        result = percogrid.run(folder / "runs", folder / "results" / "1", fasta=folder / "db.fasta").datasets["runs"]
    shutil.copytree(result.path, folder / "results" / "2" / "runs")
    (folder / "results" / "2" / "runs" / "search-index").mkdir()
    assert len(result.files("peptides")) > 1 and len(result.files("psms")) > 2
    return result, [ServedDataset(Mock(workspace=Workspace(folder, [])), job, "runs") for job in (1, 2)]


@pytest.fixture(scope="module")
def stored(searched):
    return {table: list(searched[0].rows(table)) for table in ("psms", "peptides", "proteins", "sequences")}


@settings(max_examples=120)
@given(data=st.data(), level=st.sampled_from(["psms", "peptides"]), offset=st.sampled_from([0, 0, 30]))
@pytest.mark.slow
def test_a_search_finds_what_reading_every_row_finds(searched, stored, data, level, offset):
    datasets = searched[1]
    rows = stored[level]
    matches = stored["psms"]
    example = rows[data.draw(st.integers(0, len(rows) - 1))]
    texts = [example[name] for name in ("sequence", "peptide", "proforma", "psm_id", "run")]
    text = data.draw(
        st.sampled_from([*texts, *example["proteins"], f"g{example['proteins'][0][-3:]}", "kinase 1", "é"])
    )
    start = data.draw(st.integers(0, 5))
    width = data.draw(st.sampled_from([0, 1, 2, 3, 6, 7, 9, 99]))
    query = Query(
        search=data.draw(st.sampled_from([text, text[start : start + width], text.lower(), f"{text}W"])),
        q=data.draw(st.sampled_from([0.01, 0.2, 1])),
        decoys=data.draw(st.booleans()),
        sort=data.draw(st.sampled_from([None, None, "score", "q_value", "pep"])),
        descending=data.draw(st.booleans()),
        run=data.draw(st.sampled_from(["", "", "sim0002"])),
        peptide=data.draw(st.sampled_from(["", "", "", example["proforma"]])),
    )

    def passes(row):
        return row["q_value"] <= query.q and (query.decoys or not row["is_decoy"])

    def holds_text(*names):
        return any(query.search.lower() in (name or "").lower() for name in names)

    named = {
        name for row in stored["proteins"] if holds_text(row["gene"], row["description"]) for name in row["proteins"]
    }
    named |= {row["accession"] for row in stored["sequences"] if holds_text(row["gene"], row["description"])}
    held = {row["proforma"] for row in matches if passes(row) and row["run"] == query.run}
    expected = [
        row
        for row in sorted(
            filter(passes, rows), key=lambda row: row[query.sort or "score"], reverse=query.descending or not query.sort
        )
        if holds_text(*row["proteins"], *(row[name] for name in ("sequence", "peptide", "proforma", "psm_id", "run")))
        or not named.isdisjoint(row["proteins"])
        if not query.run or (row["run"] == query.run if level == "psms" else row["proforma"] in held)
        if query.peptide in ("", row["proforma"])
    ]
    gene = query.search.lower()
    exact = {name for row in stored["proteins"] if (row["gene"] or "?").lower() == gene for name in row["proteins"]}
    exact |= {row["accession"] for row in stored["sequences"] if row["gene"].lower() == gene}
    if not query.sort:
        expected.sort(key=lambda row: exact.isdisjoint(row["proteins"]))
    browser = data.draw(st.sampled_from(datasets)).browser(level, query)
    assert browser.page(offset, 20) == (expected[offset : offset + 20], len(expected))
    assert [name for rows in browser.in_order() for name in rows["psm_id"].to_pylist()] == [
        row["psm_id"] for row in expected
    ]


@pytest.mark.parametrize("level", ["psms", "peptides"])
def test_a_large_table_gives_the_rows_of_a_small_one(searched, stored, monkeypatch, level):
    best = next(row for row in stored["peptides"] if "[15.99]" in row["peptide"])
    accession = best["proteins"][0]
    texts = [best[name] for name in ("psm_id", "peptide", "proforma", "sequence")]
    texts += ["Oxidation", "pe", "sim0002", "WWHHMMCCK", "Kinase 1", "kinase", f"G{accession[-3:]}", "é"]
    texts += [accession, accession.lower(), accession[:-1], accession[:-2].lower(), "SIM"]

    def found():
        browsers = (searched[1][0].browser(level, Query(search=text, decoys=True)) for text in texts)
        return [[name for rows in browser.in_order() for name in rows["psm_id"].to_pylist()] for browser in browsers]

    expected = found()
    assert sum(map(bool, expected)) == len(texts) - 2
    monkeypatch.setattr(selection, "LARGE_TABLE", 0)
    assert dict(zip(texts, found(), strict=True)) == dict(zip(texts, expected, strict=True))


def test_the_coverage_on_a_protein_page_is_that_of_the_table(searched):
    result, datasets = searched
    for group in result.proteins(0.01).to_pylist()[::15]:
        for dataset in datasets:
            shown = details.sequence_view(dataset, group["proteins"][0], 0.01)["coverage"]
            marked = sum(len(letters) for block in shown.blocks for is_covered, letters, _ in block if is_covered)
            assert marked / shown.length == shown.share == pytest.approx(group["coverage"])
