"""Percolator's file of weights."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.lines import read_lines


class FoldWeights(NamedTuple):
    """The three lines of one fold. The last of each is the bias."""

    names: list[str]  # empty if the file has none
    standardised: list[float]
    raw: list[float]


def read_first_fold(path: Path) -> FoldWeights:
    names: list[str] = []
    rows: list[list[float]] = []
    for number, line in read_lines(path):
        if not line.strip() or line.startswith("#"):
            continue
        try:
            rows.append([float(field) for field in line.split()])
        except ValueError as error:
            if names or rows:
                raise InputError.at(path, f"a weight is not a number ({error})", number) from error
            names = line.strip().split("\t" if "\t" in line.strip() else None)
            continue
        if len(rows[-1]) != len(names or rows[0]) or not all(map(math.isfinite, rows[-1])):
            raise InputError.at(
                path, f"expected {len(names or rows[0])} finite weights, the last being the bias", number
            )
        if len(rows) == 2:
            return FoldWeights(names, *rows)
    raise InputError.at(path, "is cut off: expected feature names, standardised weights and raw weights, a line each")
