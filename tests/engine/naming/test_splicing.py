"""Whole columns that are cut, trimmed and tallied at once, against the same done row by row."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from percogrid.engine.naming import mark_tally
from percogrid.engine.naming.mark_tally import DecoyMarkTally, MarkCount
from percogrid.engine.naming.proteins import FIELD_END, split_fields
from percogrid.engine.naming.splicing import trimmed


def sliced(texts):
    return pa.array([" skipped ", *texts], pa.string())[1:]


@given(st.lists(st.text("ab é\u00a0\t", max_size=4), max_size=4))
def test_trimming(texts):
    assert trimmed(sliced(texts)).to_pylist() == [text.strip() for text in texts]


@given(st.lists(st.text(f"ab é;{FIELD_END}", max_size=6), max_size=5))
def test_splitting_fields(texts):
    rows = [text.replace(";", FIELD_END).split(FIELD_END) for text in texts]
    expected = [[field.strip() for field in row if field.strip()] for row in rows]
    assert split_fields(sliced(texts), ";").to_pylist() == expected


@pytest.mark.parametrize("rows_held", [0, 12, 1000])
def test_marks_are_counted_alike_however_often_lists_are_merged(monkeypatch, rows_held):
    monkeypatch.setattr(mark_tally, "_ROWS_HELD", rows_held)
    tally = DecoyMarkTally(None)
    for block in range(10):
        lists = [["A"], [f"rev_{block}"], ["rev_A", "B"], [], ["rev_B"]]
        tally.add(pa.array(lists), np.array([False, True, True, True, block < 7]))
    assert [mark.text for mark in tally.marks] == ["rev_"]
    expected = MarkCount(decoys_marked=27, targets_marked=3, mixed=10, decoy_names=12, target_names=1)
    assert tally.count(tally.marks) == expected
