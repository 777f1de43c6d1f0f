"""The fragments that msms.txt lists for each match, in the columns `Matches`, `Intensities` and `Mass deviations`.

Each column is a list with semicolons. An ion is named as in `y5`, `b3-H2O`, `y12(2+)` or `y7*`, which has lost a
modification. ETD adds c and z ions, with marks for their hydrogen atoms: `cm5`, `cp5`, `z°10` and `z'10`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Ints, list_lengths, owners_of, to_numpy

IONS = "ions"
INTENSITIES = "ion intensities"
ERRORS = "ion errors"
PPM_ERRORS = "ion errors in ppm"
FRAGMENT_ROLES = {
    IONS: ("matches",),
    INTENSITIES: ("intensities",),
    ERRORS: ("massdeviations[da]", "massdeviations"),
    PPM_ERRORS: ("massdeviations[ppm]",),
}

# The degree sign may arrive in any encoding, so a z ion's mark is whatever stands before its number.
_ION = re.compile(r"(?P<series>[by]|c[mp]?|z[^\w\s]*|zÂ°)(?P<size>\d{1,4})(?P<rest>[-*(].*)?")
_CHARGE = re.compile(r"\((\d{1,2})\+\)")


@dataclass(frozen=True)
class ListedFragments:
    """The listed ions of some matches. All arrays but `is_readable` have an entry for each ion."""

    is_readable: Flags  # for each match; one whose lists do not fit each other has no ions here
    owners: Ints  # the match
    sizes: Ints  # in residues; 0 for what is no b, c, y or z ion
    is_c_terminal: Flags
    charges: Ints
    has_loss: Flags  # of water or ammonia
    intensities: Floats
    errors: dict[str, Floats]  # by role, for the columns that the file has


def parse_fragments(roles: Sequence[str], rows: Sequence[Sequence[str]]) -> ListedFragments:
    """The ions of some matches. Each row has one text for each of the roles."""
    lists = {role: _split([row[at] for row in rows]) for at, role in enumerate(roles)}
    names = lists.pop(IONS)
    counts = list_lengths(names)
    numbers = {role: _numbers(texts.flatten()) for role, texts in lists.items()}
    numbers[INTENSITIES] = np.where(numbers[INTENSITIES] >= 0, numbers[INTENSITIES], np.nan)
    is_readable = np.ones(len(rows), np.bool_)
    for role, texts in lists.items():
        lengths = list_lengths(texts)
        is_readable &= lengths == counts
        is_readable[owners_of(lengths)[~np.isfinite(numbers[role])]] = False
    numbers = {role: numbers[role][np.repeat(is_readable, list_lengths(texts))] for role, texts in lists.items()}
    encoded = names.filter(is_readable).flatten().dictionary_encode()
    kinds = np.array([_ion(name) for name in encoded.dictionary.to_pylist()], np.int64).reshape(-1, 4)
    sizes, is_c_terminal, charges, has_loss = kinds[to_numpy(encoded.indices)].T
    return ListedFragments(
        is_readable=is_readable,
        owners=owners_of(counts * is_readable),
        sizes=sizes,
        is_c_terminal=is_c_terminal > 0,
        charges=charges,
        has_loss=has_loss > 0,
        intensities=numbers.pop(INTENSITIES),
        errors=numbers,
    )


def _split(texts: list[str]) -> pa.Array:
    lists = pc.split_pattern(pa.array([text or None for text in texts], pa.string()), ";")
    return lists.fill_null(pa.scalar([], lists.type))


def _numbers(texts: pa.Array) -> Floats:
    """The texts as numbers, with a decimal point or comma; NaN for what is none."""
    texts = pc.replace_substring(texts, ",", ".")
    try:
        return to_numpy(texts.cast(pa.float64()))
    except pa.ArrowInvalid:
        return np.array([_number(text) for text in texts.to_pylist()])


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _ion(name: str) -> tuple[int, bool, int, bool]:
    """An ion's size, whether it is C-terminal, its charge, and whether it has lost water or ammonia.

    An ion that has lost a modification, such as a phosphate, counts as the ion itself, for which it often stands in.
    """
    found = _ION.fullmatch(name.strip())
    if not found:
        return 0, False, 1, False
    rest = found["rest"] or ""
    charge = _CHARGE.search(rest)
    return int(found["size"]), found["series"][0] in "yz", int(charge[1]) if charge else 1, "-" in rest
