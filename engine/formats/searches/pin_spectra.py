"""What a PIN's `ScanNr` and `SpecId` say of each row's spectrum. Either may be absent or hold a native id."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import Hashes, to_numpy
from percogrid.engine.formats.text.header import Header
from percogrid.engine.formats.text.numbers import parse_numbers
from percogrid.engine.formats.text.rows import Rows
from percogrid.engine.naming.spectra import native_id_format, numbers_in_psm_ids, parse_spectrum_ids, psm_id_form

_NUMBER_LIKE = r"^[-+−]?[\d.,' \x{a0}\x{202f}]*([eE][-+]?\d+)?$"


class NamedSpectra(NamedTuple):
    """The spectrum of each row of a block."""

    ids: pa.Array
    scans: pa.Array
    keys: Hashes
    charges: NDArray[np.int16]  # 0 where the id does not tell


class SpectrumColumns:
    """The reader of a PIN's ScanNr and SpecId.

    The form of the ids is told from the top of the file, so that it does not depend on the size of blocks.
    """

    def __init__(self, header: Header, aside: str, as_given: bool) -> None:
        self._has_scans = "ScanNr" in header.columns
        at = header.columns.get("SpecId")
        rows = [
            row for row in header.sample if len(row) >= len(header.names) and aside.casefold() not in row[0].casefold()
        ]
        ids = [] if at is None else [row[at] for row in rows]
        # psm_utils puts the native id there, and numbers the rows in ScanNr.
        self._has_native_ids = bool(ids) and all(map(native_id_format, ids)) and not (as_given and self._has_scans)
        self._id_form = psm_id_form(ids)

    def read(self, rows: Rows, needs_charges: bool) -> NamedSpectra:
        count = len(rows.lines)
        ids = pa.nulls(count, pa.string())
        scans = pa.nulls(count, pa.int64())
        keys = np.zeros(count, np.uint64)
        charges = np.zeros(count, np.int16)
        if self._has_native_ids:
            ids = rows["SpecId"]
            scans, keys = parse_spectrum_ids(rows["SpecId"])
        elif self._has_scans:
            ids, scans, keys = _scan_column(rows)
        if self._id_form and (needs_charges or not self._has_scans):
            named_scans, named_charges = numbers_in_psm_ids(rows["SpecId"], self._id_form)
            scans = scans if self._has_scans else named_scans
            # An id of another make can fit the pattern by chance, but will not name the row's scan too.
            charges = to_numpy(pc.if_else(pc.equal(named_scans, scans), named_charges, 0).fill_null(0)).astype(np.int16)
        return NamedSpectra(ids, scans, keys, charges)


def _scan_column(rows: Rows) -> tuple[pa.Array, pa.Array, Hashes]:
    """The ids, scans and keys in ScanNr.

    It holds numbers as a rule, but Sage passes on a native id or a title in which it finds no `scan=`.
    """
    texts = rows["ScanNr"]
    at = rows.header.columns["ScanNr"]
    try:
        return pa.nulls(len(texts), pa.string()), texts.cast(pa.int64()), np.zeros(len(texts), np.uint64)
    except pa.ArrowInvalid:
        is_number = pc.match_substring_regex(texts, _NUMBER_LIKE)
        nothing = pa.scalar(None, pa.string())
    numbers = pc.replace_substring_regex(pc.if_else(is_number, texts, "0"), r"^([1-9]\d{0,2})[.,](\d{3})$", r"\1\2")
    values = to_numpy(parse_numbers({at: numbers}, rows.error)[at])
    rows.require("ScanNr", (np.abs(values) < 2**53) & (values == np.floor(values)), "is not a whole number")
    ids = pc.if_else(is_number, nothing, texts)
    scans, keys = parse_spectrum_ids(ids)
    return ids, pc.if_else(is_number, pa.array(values.astype(np.int64)), scans), keys
