"""Rows of the protein table as a reader sees them: with the figures of the reported method, and no other's."""

from __future__ import annotations

import pyarrow as pa

from percogrid.engine.study.wording import is_by_fido
from percogrid.engine.summary import Summary

_OTHER_PEPS = ("pep_fido", "pep_picked")
_OF_FIDO = ("probability", "rests_on_shared")


def as_reported(groups: pa.Table, summary: Summary) -> pa.Table:
    """The rows without the columns of the methods that the result does not report."""
    others = _OTHER_PEPS if is_by_fido(summary) else _OTHER_PEPS + _OF_FIDO
    return groups.drop_columns([name for name in others if name in groups.column_names])
