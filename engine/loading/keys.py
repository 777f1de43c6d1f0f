"""What makes two rows the same spectrum, the same peptide or the same match.

No key depends on the name of the input file or the order of its rows.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Hashes, contiguous, list_lengths, owners_of, text_bytes, to_numpy
from percogrid.engine.hashing import combine, hash_spans, hash_text
from percogrid.engine.naming.spectra import spectrum_file_names

_MASS_STEPS_PER_DALTON = 10_000


def scan_keys(psms: pa.Table) -> Hashes:
    """One key per spectrum file and scan. Folds keep these together."""
    files = contiguous(psms["spectrum_file"]).dictionary_encode()
    return combine(to_numpy(psms["scan"]), hash_text(spectrum_file_names(files.dictionary))[to_numpy(files.indices)])


def spectrum_keys(psms: pa.Table, scans: Hashes) -> Hashes:
    """One key per scan and precursor. The matches that share one compete."""
    masses = np.nan_to_num(
        to_numpy(pc.coalesce(psms["precursor_mz"], psms["precursor_mass"])), nan=0, posinf=0, neginf=0
    )
    return combine(scans, np.rint(masses.clip(-1e12, 1e12) * _MASS_STEPS_PER_DALTON).astype(np.int64))


def peptide_keys(peptides: pa.Array | pa.ChunkedArray, is_decoy: Flags) -> Hashes:
    """One key per modified sequence and label. The flanks of `K.PEPTIDE.R` do not count."""
    data, starts, ends = text_bytes(peptides)
    dot = ord(".")
    flanked = (ends - starts >= 5) & (data[starts + 1] == dot) & (data[ends - 2] == dot)
    return combine(hash_spans(data, starts + 2 * flanked, ends - 2 * flanked), is_decoy)


def protein_keys(proteins: pa.Array | pa.ChunkedArray) -> tuple[Hashes, Hashes]:
    """For each list of proteins, a key of the whole set and one of a single member that stands for it."""
    hashes, owners = hash_text(contiguous(proteins).flatten()), owners_of(list_lengths(proteins))
    sets, leaders = np.zeros((2, len(proteins)), np.uint64)
    np.add.at(sets, owners, hashes)
    np.maximum.at(leaders, owners, hashes)
    return sets, leaders
