import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from percogrid.scheduler.service.web.browse import Browser, Query, _RowGroup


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
    monkeypatch.setattr(_RowGroup, "read", lambda self, *a: touched.add((self.path, self.number)) or read(self, *a))
    Browser(table[0], Query()).page(0, 10)
    assert 0 < len(touched) <= 5  # of 32
