"""Numbers as engines and spreadsheets spell them. The slow path, for what Arrow's parser rejects."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.errors import InputError

MISSING = ("", "-", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "#num!", "#div/0!", "#value!")
MISSING_AS_WRITTEN = sorted({*MISSING, *(word.upper() for word in MISSING), "NaN", "None"})

NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)$"
_WORDS = {"true": "1", "false": "0", "∞": "inf", "-∞": "-inf"}

# A function that makes the error about a value, given its column, its row and the cause.
Blame = Callable[[int, int, str], InputError]


def parse_numbers(columns: Mapping[int, pa.Array], blame: Blame) -> dict[int, pa.Array]:
    """The columns as doubles, null where missing. All of them share one decimal mark."""
    texts = {at: _tidy(column) for at, column in columns.items()}
    decimal = "," if _uses_decimal_comma(texts, blame) else "."
    thousands = "." if decimal == "," else ","
    grouped = rf"^[-+]?[1-9]\d{{0,2}}(\{thousands}\d{{3}})+(\{decimal}\d*)?$"
    numbers = {}
    for at, text in texts.items():
        is_grouped = pc.match_substring_regex(text, grouped)
        text = pc.if_else(is_grouped, pc.replace_substring(text, thousands, ""), text)
        text = pc.replace_substring(text, ",", ".") if decimal == "," else text
        row = pc.index(pc.match_substring_regex(text, NUMBER), False).as_py()
        if row >= 0:
            raise blame(at, row, f"{columns[at][row].as_py()[:40]!r} is not a number")
        numbers[at] = text.cast(pa.float64())
    return numbers


def _tidy(column: pa.Array) -> pa.Array:
    text = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(column)), "−", "-")
    text = pc.replace_substring_regex(text, "(\\d)[ \u00a0\u202f'](\\d{3})", r"\1\2")
    for word, number in _WORDS.items():
        text = pc.if_else(pc.equal(text, word), number, text)
    return pc.if_else(pc.is_in(text, pa.array(MISSING)), pa.scalar(None, pa.string()), text)


def _first_match(texts: Mapping[int, pa.Array], pattern: str) -> tuple[int, int] | None:
    for at, text in texts.items():
        row = pc.index(pc.match_substring_regex(text, pattern), True).as_py()
        if row >= 0:
            return at, row
    return None


def _uses_decimal_comma(texts: Mapping[int, pa.Array], blame: Blame) -> bool:
    """Decide from the values in which a mark cannot be grouping thousands."""
    any_comma = _first_match(texts, r"^[-+\d.]*,[\d.,e+-]+$")
    if any_comma is None:
        return False
    comma, point = (
        _first_match(texts, rf"^[-+]?(0?{mark}\d+|\d{{4,}}{mark}\d+|[\d.,]+{mark}(\d{{1,2}}|\d{{4,}}))(e.*)?$")
        for mark in (",", r"\.")
    )
    if (comma is None) != (point is None):
        return comma is not None
    at, row = comma or any_comma
    value = texts[at][row].as_py()
    raise blame(at, row, f"cannot tell what the comma in {value!r} means; save all numbers with a decimal point")
