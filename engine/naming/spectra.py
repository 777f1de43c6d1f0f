"""How files name a spectrum."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc


def scan_number(text: object) -> int | None:
    """The scan that a native id or a title names."""
    patterns = (
        r"\bscan(?:s|Id|number)?\s*[=: ]\s*(\d+)",
        r"\.(\d+)\.\d+\.\d*(?:\.dta|\s|$)",
        r"^(?:\w+=)?(\d+)(?:\.0|-\d+)?$",
    )
    found = (re.search(pattern, str(text).strip(), re.IGNORECASE) for pattern in patterns)
    return next((int(match[1]) for match in found if match), None)


def spectrum_file_names(given: pa.Array) -> pa.Array:
    """Crux gives the name of its target or decoy *result* file; both mean the same spectra."""
    return pc.replace_substring_regex(given, "(?i)target|decoy", "")
