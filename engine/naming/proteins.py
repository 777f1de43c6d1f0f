"""How files name the proteins of a match."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from percogrid.engine.arrays import list_lengths, lists_of, owners_of, to_numpy


def accession(text: object) -> str:
    """Some engines give the whole FASTA header."""
    return str(text).split()[0]


def split_accessions(joined: pa.Array) -> pa.Array:
    """Lists of trimmed, non-empty accessions from `;`-joined text."""
    lists = pc.split_pattern(joined, ";")
    names = pc.utf8_trim_whitespace(lists.flatten())
    lengths = list_lengths(lists)
    is_named = to_numpy(pc.binary_length(names)) > 0
    if not is_named.all():
        owners = owners_of(lengths)
        lengths, names = np.bincount(owners[is_named], minlength=len(lists)), names.filter(is_named)
    return lists_of(lengths, names)
