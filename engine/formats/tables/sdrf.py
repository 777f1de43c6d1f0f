"""The values of SDRF-Proteomics, which are plain text or such as `NT=Trypsin; AC=MS:1001251`."""

from __future__ import annotations

import re

_PART = re.compile(r"\s*([A-Za-z]{2})\s*=(.*)")


def parts_of(value: str) -> dict[str, str]:
    """The texts by their keys in upper case, or nothing for a plain value."""
    parts = {}
    for piece in filter(str.strip, value.split(";")):
        found = _PART.fullmatch(piece)
        if found is None:
            return {}
        parts[found[1].upper()] = found[2].strip()
    return parts


def meaning_of(value: str) -> frozenset[tuple[str, str]]:
    """What all spellings of a value share. Letter case, the order of keys and a name's accession make no difference."""
    parts = parts_of(value) or {"NT": value}
    if "NT" in parts:
        parts.pop("AC", None)
    return frozenset((key, text.casefold()) for key, text in parts.items())
