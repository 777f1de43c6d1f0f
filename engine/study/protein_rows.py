"""Rows of the protein table as a reader sees them: with the figures of the reported method, and no other's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.study.remarks import is_by_fido

_OF_FIDO = ("probability", "rests_on_shared")


def pep_column(summary: Mapping[str, Any]) -> str:
    return "pep" if is_by_fido(summary) else "pep_picked"


def as_reported(groups: pa.Table, summary: Mapping[str, Any]) -> pa.Table:
    """The one PEP is then in `pep_column`. An older result's contaminants are marked here."""
    others = ["pep_picked"] if is_by_fido(summary) else ["pep", *_OF_FIDO]
    rows = groups.drop_columns([name for name in others if name in groups.column_names])
    if "is_contaminant" in rows.column_names:
        return rows
    return rows.append_column("is_contaminant", [is_contaminant(rows["proteins"])])
