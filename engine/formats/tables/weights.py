"""Percolator's file of weights."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.lines import read_lines
from percogrid.engine.rescoring.folds import FoldFit
from percogrid.engine.rescoring.model import Model
from percogrid.engine.rescoring.sample import FOLDS, Scaling
from percogrid.engine.rescoring.single import SingleScore

_WIDEST = 1e6


def read_weights(path: Path) -> tuple[dict[str, float], dict[str, float], float]:
    """The first fold's weights of the standardised features and of the raw ones, and the raw bias."""
    lines = [(number, line.split()) for number, line in read_lines(path) if line.strip() and not line.startswith("#")][
        :3
    ]
    if len(lines) < 3:
        raise InputError.at(
            path, "is cut off: expected feature names, standardised weights and raw weights, a line each"
        )
    names, rows = lines[0][1], []
    for number, fields in lines[1:]:
        try:
            rows.append([float(field) for field in fields])
        except ValueError as error:
            raise InputError.at(path, f"a weight is not a number ({error})", number) from error
        if len(fields) != len(names) or len(names) < 2 or not all(map(math.isfinite, rows[-1])):
            raise InputError.at(path, f"expected {len(names)} finite weights, the last being the bias", number)
    standardised, raw = (dict(zip(names[:-1], row, strict=False)) for row in rows)
    return standardised, raw, rows[1][-1]


def static_model(path: Path) -> Model:
    """The raw weights as a model that scores every PSM alike."""
    standardised, raw, bias = read_weights(path)
    names = sorted(raw, key=str.casefold)
    strongest = max(names, key=lambda name: abs(standardised[name]))
    ones, ends = np.ones(len(names)), np.array([-_WIDEST, _WIDEST])
    single = SingleScore(names.index(strongest), -1 if raw[strongest] < 0 else 1, ends, ends)
    folds = [FoldFit(path.name, [], [*(raw[name] for name in names), bias])] * FOLDS
    return Model(names, 1, 0, Scaling(0 * ones, ones, -_WIDEST * ones, _WIDEST * ones), folds, single, "classic", None)
