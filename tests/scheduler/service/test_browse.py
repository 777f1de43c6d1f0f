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
from percogrid.scheduler.service.web.tables.browse import Browser, Query, _RowGroup
from percogrid.scheduler.service.web.tables.datasets import ServedDataset
from percogrid.scheduler.service.workspace import Workspace
from percogrid.scheduler.steps import publish
from support import read_rows, write_rows


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    rng, folder, rows = np.random.default_rng(0), tmp_path_factory.mktemp("parts"), []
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
    assert Browser(paths, query).page(offset, 10) == (rows[offset : offset + 10], len(rows) > offset + 10)


def test_the_first_page_reads_few_row_groups(table, monkeypatch):
    read, touched = _RowGroup.read, set()
    monkeypatch.setattr(
        _RowGroup, "read", lambda self, *a: touched.add((self.file().path, self.number)) or read(self, *a)
    )
    Browser(table[0], Query()).page(0, 10)
    assert 0 < len(touched) <= 5  # of 32


@pytest.fixture(scope="module")
def indexed(study, tmp_path_factory):
    """Two runs with modified peptides, in many parts and row groups: job 1 has a search index, and job 2 has none."""
    folder, sequences = tmp_path_factory.mktemp("indexed"), {}
    for path, mass in zip(study, ("[15.99]", "[Oxidation]"), strict=False):
        header, *rows = read_rows(path)
        for row in rows:
            peptide, *proteins = row[(at := header.index("Peptide")) :]
            row[at] = peptide.replace("M", f"M{mass}", 1 if path == study[0] else int("W" in peptide))
            for name in proteins:
                sequences.setdefault(name, set()).add(peptide[2:-2])
        write_rows(folder / "runs" / path.name, [header, *rows])
    entries = (
        f">{name} Kinase {name[-2:]} GN=G{name[-3:]}\n{''.join(sorted(own))}\n" for name, own in sequences.items()
    )
    (folder / "db.fasta").write_text("".join(entries))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(publish, "INDEXED_FROM", 0)
        patch.setattr(files, "_ROW_GROUP", 300)
        patch.setattr(Budget, "within", lambda *_: Budget(2**18))
        result = percogrid.run(folder / "runs", folder / "results" / "1", fasta=folder / "db.fasta").datasets["runs"]
    shutil.copytree(result.path, folder / "results" / "2" / "runs", ignore=shutil.ignore_patterns("search-index"))
    assert len(result.files("peptides")) > 1 and len(list(result.path.glob("search-index/psms-*"))) > 2
    return result, [ServedDataset(Mock(workspace=Workspace(folder, [])), job, "runs") for job in (1, 2)]


@pytest.fixture(scope="module")
def stored(indexed):
    return {table: list(indexed[0].rows(table)) for table in ("psms", "peptides", "proteins", "sequences")}


@settings(max_examples=120)
@given(data=st.data(), level=st.sampled_from(["psms", "peptides"]), offset=st.sampled_from([0, 0, 30]))
@pytest.mark.slow
def test_a_search_finds_what_reading_every_row_finds(indexed, stored, data, level, offset):
    datasets = indexed[1]
    rows, matches = stored[level], stored["psms"]
    example = rows[data.draw(st.integers(0, len(rows) - 1))]
    texts = [example[name] for name in ("sequence", "peptide", "proforma", "psm_id", "run")]
    text = data.draw(
        st.sampled_from([*texts, *example["proteins"], f"g{example['proteins'][0][-3:]}", "kinase 1", "é"])
    )
    start, width = data.draw(st.integers(0, 5)), data.draw(st.sampled_from([0, 1, 2, 3, 6, 7, 9, 99]))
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

    def has_text(*names):
        return any(query.search.lower() in (name or "").lower() for name in names)

    named = {
        name for row in stored["proteins"] if has_text(row["gene"], row["description"]) for name in row["proteins"]
    }
    named |= {row["accession"] for row in stored["sequences"] if has_text(row["gene"], row["description"])}
    held = {row["proforma"] for row in matches if passes(row) and row["run"] == query.run}
    expected = [
        row
        for row in sorted(
            filter(passes, rows), key=lambda row: row[query.sort or "score"], reverse=query.descending or not query.sort
        )
        if has_text(*row["proteins"], *(row[name] for name in ("sequence", "peptide", "proforma", "psm_id", "run")))
        or not named.isdisjoint(row["proteins"])
        if not query.run or (row["run"] == query.run if level == "psms" else row["proforma"] in held)
        if query.peptide in ("", row["proforma"])
    ]
    for dataset in datasets:
        browser = dataset.browser(level, query)
        assert browser.page(offset, 20) == (expected[offset : offset + 20], len(expected) > offset + 20)
        assert sum(map(len, browser.filtered(["score"]))) == len(expected)


def test_with_an_index_a_search_that_finds_nothing_reads_no_rows(indexed, monkeypatch):
    monkeypatch.setattr(_RowGroup, "read", lambda *_: pytest.fail("a row group was read"))
    for text in ("WWHHMMCCK", "sp|P02769|ALBU_BOVIN", "Q9Y6K9"):
        assert indexed[1][0].page("psms", Query(search=text), 0, 25)["rows"] == []


def test_the_coverage_on_a_protein_page_is_that_of_the_table(indexed):
    result, datasets = indexed
    for group in result.proteins(0.01).to_pylist()[::15]:
        for dataset in datasets:
            shown = details.sequence_view(dataset, group["proteins"][0], 0.01)["coverage"]
            marked = sum(len(letters) for block in shown.blocks for is_covered, letters in block if is_covered)
            assert marked / shown.length == shown.share == pytest.approx(group["coverage"])
