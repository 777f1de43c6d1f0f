"""Plain lists of numbers, as qvality takes them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.lines import read_lines
from percogrid.engine.formats.text.numbers import parse_numbers


def read_scores(path: Path, are_p_values: bool = False) -> Floats:
    """Numbers apart by white space. A heading above them and lines that begin with # are skipped."""
    lines = list[int]()
    words = list[str]()
    for number, line in read_lines(path):
        fields = [word.strip('"') for word in re.split(r"[\s;]+", line.strip(" \t,")) if word.strip('"')]
        is_heading = (
            not words and re.search(r"(?i)[a-df-z]", line) and not re.fullmatch(r"(?i)\W*(nan|inf\w*)\W*", line)
        )
        if fields and not is_heading and not fields[0].startswith("#"):
            words += fields
            lines += [number] * len(fields)
    if not words:
        raise InputError.at(path, "holds no number")
    values: Floats = to_numpy(
        parse_numbers({0: pa.array(words)}, lambda _, at, why: InputError.at(path, why, lines[at]))[0]
    )
    is_valid = (values >= 0) & (values <= 1) if are_p_values else np.isfinite(values)
    if not is_valid.all():
        at = int(is_valid.argmin())
        kind = "a p-value; give a second file, of null scores, if these are scores" if are_p_values else "a score"
        raise InputError.at(path, f"{words[at]!r} is not {kind}", lines[at])
    return values
