"""The guard on cells of text that a spreadsheet would run as a formula: an apostrophe in front.

A spreadsheet takes a cell for a formula if it begins with `=`, `+`, `-` or `@`, also after blanks, and in East Asian
locales with their wide forms. Some cells begin so and still cannot be run, and those stay as they are.
"""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

FORMULA_START = r"[\pZ\pC]*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}]"

_SIGNS_ALONE = r"[+\-]+"
_NUMBER = r"[+\-](?:\d+\.?\d*|\.\d+)(?:[eE][+\-]?\d+)?"
# No formula can go on from `-.` but with a digit. A call of another program would also need `!` or a quote.
_FLANKED_PEPTIDE = r"""-+\.[^\d!"'=][^!"'=]*\.[A-Za-z*_\-]+"""
_HARMLESS = f"^(?:{_SIGNS_ALONE}|{_NUMBER}|{_FLANKED_PEPTIDE})$"


def guarded(cells: pa.Array) -> pa.Array:
    """The cells, with an apostrophe before each that would be run."""
    return pc.if_else(_is_formula(cells), pc.binary_join_element_wise("'", cells, ""), cells)


def unguarded(cells: pa.Array) -> pa.Array:
    """The cells as they were before `guarded`."""
    has_apostrophe = pc.starts_with(cells, "'")
    if not has_apostrophe.true_count:
        return cells
    rest = pc.utf8_slice_codeunits(cells, 1)
    return pc.if_else(pc.and_(has_apostrophe, _is_formula(rest)), rest, cells)


def _is_formula(cells: pa.Array) -> pa.Array:
    return pc.and_not(pc.match_substring_regex(cells, f"^{FORMULA_START}"), pc.match_substring_regex(cells, _HARMLESS))
