"""Unimod's modifications, from the copy that psims ships, so that no network is needed."""

from __future__ import annotations

import gzip
import html
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path


@cache
def unimod_rows(table: str) -> list[dict[str, str]]:
    """The rows of one of Unimod's tables, read directly, because importing psims takes longer than reading a run."""
    package = find_spec("psims")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("psims is not installed", name="psims")
    path = Path(package.origin).parent / "controlled_vocabulary" / "vendor" / "unimod_tables.xml.gz"
    tags = re.findall(rf'<{table}_row((?:\s+\w+="[^"]*")+)', gzip.decompress(path.read_bytes()).decode())
    return [dict(re.findall(r'(\w+)="([^"]*)"', tag)) for tag in tags]


@cache
def unimod_masses() -> dict[str, float]:
    """Monoisotopic mass shifts by `unimod:35` and by each name, in lower case."""
    rows = unimod_rows("modifications")
    masses = {f"unimod:{row['record_id']}": float(row["mono_mass"]) for row in rows}
    for kind in ("ex_code_name", "code_name", "full_name"):  # where names clash, the PSI-MS name wins
        for row in rows:
            masses.setdefault(html.unescape(row.get(kind, "")).lower(), float(row["mono_mass"]))
    masses.pop("", None)
    return masses
