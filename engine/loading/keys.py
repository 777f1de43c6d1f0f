"""What makes two rows the same spectrum, the same peptide or the same match.

No key depends on the name of the input file or the order of its rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Hashes,
    contiguous,
    text_bytes,
    to_numpy,
)
from percogrid.engine.hashing import combine, hash_float_columns, hash_spans, hash_text
from percogrid.engine.naming.spectra import spectrum_file_names

FORM_BITS = 40  # the last of a peptide's key, which tell it from the others of its family

_MASS_STEPS_PER_DALTON = 10_000


def file_keys(psms: pa.Table) -> Hashes:
    """One key for each spectrum file."""
    given = contiguous(psms["spectrum_file"])
    if len(given) and pc.equal(given, given[0]).true_count == len(given):
        return np.full(len(given), _file_key(given[0].as_py()), np.uint64)
    files = given.dictionary_encode()
    return hash_text(spectrum_file_names(files.dictionary)).take(to_numpy(files.indices))


@lru_cache(maxsize=256)
def _file_key(name: str) -> int:
    return int(hash_text(spectrum_file_names(pa.array([name])))[0])


def scan_keys(psms: pa.Table) -> Hashes:
    """One key for each spectrum file and scan, or native id where the scan is not enough."""
    return combine(to_numpy(psms["scan"].fill_null(0)), file_keys(psms) + to_numpy(psms["id_key"]))


def precursors(psms: pa.Table) -> Floats:
    """What tells the precursors of one scan apart: the m/z where it is given, else the mass, else 0."""
    given = to_numpy(pc.coalesce(psms["precursor_mz"], psms["precursor_mass"]))
    return np.asarray(np.nan_to_num(given, nan=0, posinf=0, neginf=0).clip(-1e12, 1e12))


def calculated_masses(psms: pa.Table) -> Floats:
    """The peptide masses that the file gives, or else 0."""
    return np.asarray(np.nan_to_num(to_numpy(psms["calculated_mass"])))


def spectrum_keys(scans: Hashes, masses: Floats) -> Hashes:
    """One key for each scan and precursor. The matches that share one compete."""
    return combine(scans, np.rint(masses * _MASS_STEPS_PER_DALTON).astype(np.int64))


def spelling_keys(peptides: pa.Array | pa.ChunkedArray, is_decoy: Flags) -> Hashes:
    """One key for each label and peptide as the file spells it, without flanks. Saved models break ties by these."""
    data, starts, ends = text_bytes(peptides)
    dot = ord(".")
    flanked = (ends - starts >= 5) & (data[starts + 1] == dot) & (data[ends - 2] == dot)
    return combine(hash_spans(data, starts + 2 * flanked, ends - 2 * flanked), is_decoy)


def peptide_keys(proforma: Hashes, families: Hashes, is_decoy: Flags) -> Hashes:
    """One key for each modified sequence and label, from the hashes of `proforma` and the `family_keys`.

    The leading bits are those of the family, so that one range of keys holds all its forms and I/L twins.
    """
    of_form = np.uint64(2**FORM_BITS - 1)
    return families & ~of_form | combine(proforma, is_decoy) & of_form


def sequence_keys(sequences: pa.Array | pa.ChunkedArray) -> Hashes:
    """One key for each bare sequence. I and L are one, since engines settle such a tie differently."""
    data, starts, ends = text_bytes(sequences.fill_null("") if sequences.null_count else sequences)
    data += (data == ord("I")) * np.uint8(ord("L") - ord("I"))
    return hash_spans(data, starts, ends)


def family_keys(sequences: pa.Array | pa.ChunkedArray, proforma: pa.Array | pa.ChunkedArray) -> Hashes:
    """One key for the peptides that come from the same proteins: a sequence's modified forms, and its I/L twins.

    A peptide in no known notation has no sequence, and goes by its text.
    """
    return sequence_keys(pc.coalesce(sequences, proforma) if sequences.null_count else sequences)


def hash_features(psms: pa.Table, columns: Sequence[str]) -> Hashes:
    """One key for each row's values in these columns."""
    values = np.array([to_numpy(psms[name]) for name in columns], np.float32)
    return hash_float_columns(values.reshape(len(columns), len(psms)))
