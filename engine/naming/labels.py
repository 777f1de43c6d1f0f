"""The columns in which tables say which rows are decoys."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, to_numpy
from percogrid.engine.naming.columns import plain_name

_YES_IS_TARGET = ("label", "istarget", "target", "target/decoy", "targetdecoy", "decoy/contaminant/target")
_YES_IS_DECOY = ("isdecoy", "decoy", "reverse", "isreverse", "decoyhit")
LABEL_COLUMNS = (_YES_IS_TARGET[0], _YES_IS_DECOY[0], *_YES_IS_TARGET[1:], *_YES_IS_DECOY[1:])  # the likeliest first

_YES = ("1", "true", "t", "yes", "y", "+")
_NO = ("0", "-1", "false", "f", "no", "n", "-")
_NAMED = {"target": False, "target+decoy": False, "c": False, "decoy": True, "d": True}


def is_decoy_label(column: str, value: object) -> bool | None:
    """What a value in a label column says, or None if it is no label."""
    word = str(value).strip().casefold().replace("−", "-")
    word = word.removeprefix("+").split(".")[0].split(",")[0] if word.rstrip("0")[-1:] in (".", ",") else word
    word = "1" if word == "+1" else word
    if word in _NAMED:
        return _NAMED[word]
    if plain_name(column) in _YES_IS_DECOY:
        # -1 is a decoy wherever it occurs, and would leave open what 1 means here.
        if word in _YES:
            return True
        return False if word in (*_NO, "") and word != "-1" else None
    if word in _YES:
        return False
    return True if word in _NO and word != "-" else None


def decoy_flags(column: str, values: pa.Array) -> tuple[Flags, Flags]:
    """Which rows are decoys, and which values are labels at all."""
    encoded = values.cast(pa.string()).fill_null("").dictionary_encode()
    meanings = [is_decoy_label(column, word) for word in encoded.dictionary.to_pylist()]
    rows = to_numpy(encoded.indices)
    is_decoy = np.array([meaning is True for meaning in meanings], np.bool_)
    return is_decoy[rows], np.array([meaning is not None for meaning in meanings], np.bool_)[rows]
