"""What peptides are made of, read from their spelling without a loop over them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Hashes, Ints, owners_of, text_bytes
from percogrid.engine.hashing import combine
from percogrid.engine.naming.modifications import label_mass
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.naming.peptide_scan import scan_brackets

RESIDUES = "ACDEFGHIKLMNPQRSTVWY"
_OTHER = len(RESIDUES)
_NUMBERS = np.full(256, _OTHER, np.int64)
_NUMBERS[list(RESIDUES.encode())] = np.arange(len(RESIDUES))
_KEY_WEIGHTS = np.append(combine(np.array(list(RESIDUES.replace("I", "L").encode()))), np.uint64(0))
_UNKNOWN_MASS = 10**6  # a modification that has a symbol or an unknown name gets a number from here on


@dataclass(frozen=True)
class Composition:
    """The residues and modifications of many peptides, as counts."""

    counts: Floats  # peptides × residues, in the order of `RESIDUES`
    ends: Ints  # peptides × the first, second, last but one and last residue
    mod_rows: Ints
    mod_masses: Ints  # rounded

    @classmethod
    def of(cls, peptides: pa.Array | pa.ChunkedArray) -> Composition:
        """The compositions of peptides in any notation."""
        return cls._of_proforma(parse_peptides(peptides).proforma)

    @classmethod
    def of_rows(cls, psms: pa.Table) -> Composition:
        """The compositions of the column `peptide`, which lacks fixed modifications.

        That column may be left out where `proforma` lacks them too.
        """
        return cls.of(psms["peptide"]) if "peptide" in psms.column_names else cls._of_proforma(psms["proforma"])

    @classmethod
    def _of_proforma(cls, proforma: pa.Array | pa.ChunkedArray) -> Composition:
        scan = scan_brackets(proforma)
        lengths = np.diff(scan.bounds)
        kinds = _OTHER + 1
        # Both tables are built with the peptides as columns, since NumPy is slow along short rows.
        cells = (_NUMBERS * len(lengths)).take(scan.residues)
        cells += owners_of(lengths)
        counts = np.bincount(cells, minlength=kinds * len(lengths)).reshape(kinds, len(lengths))
        places = np.stack([scan.bounds[:-1], scan.bounds[:-1] + 1, scan.bounds[1:] - 2, scan.bounds[1:] - 1])
        ends = np.where(
            lengths >= 2, _NUMBERS.take(np.append(scan.residues, np.uint8(0)).take(places, mode="clip")), _OTHER
        )
        names, hashes, named = scan.labels()
        masses = [
            round(min(max(label_mass(name), -_UNKNOWN_MASS), _UNKNOWN_MASS)) or _UNKNOWN_MASS + int(key) % 1000
            for name, key in zip(names, hashes, strict=True)
        ]
        return cls(counts[:_OTHER].astype(np.float64).T, ends.T, scan.rows, np.array(masses, np.int64)[named])

    @cached_property
    def lengths(self) -> Floats:
        return np.asarray(np.maximum(self.counts.sum(axis=1), 1))

    def keys(self) -> Hashes:
        """A key that is equal for the same residues: a peptide, its modified forms, and a decoy shuffled from it."""
        return combine(np.einsum("i,ij->j", _KEY_WEIGHTS[:_OTHER], self.counts.T.astype(np.int64).view(np.uint64)))

    def mod_counts(self, masses: Ints) -> Floats:
        """Peptides × the given kinds of modification."""
        columns = [
            np.bincount(self.mod_rows.compress(self.mod_masses == mass), minlength=len(self.counts)) for mass in masses
        ]
        return np.array(columns, np.float64).reshape(len(masses), len(self.counts)).T

    def common_mods(self, most: int) -> Ints:
        """The rounded masses of the `most` frequent modifications."""
        masses, counts = np.unique(self.mod_masses, return_counts=True)
        return masses[np.argsort(-counts, kind="stable")[:most]]


def composition_keys(psms: pa.Table) -> Hashes:
    """The `keys` of each row's composition, in a fraction of the time where every row has its bare sequence."""
    if psms["sequence"].null_count:
        return Composition.of_rows(psms).keys()
    data, starts, stops = text_bytes(psms["sequence"])
    # The spare bytes after the last sequence weigh nothing.
    sums = np.add.reduceat(_KEY_WEIGHTS[_NUMBERS].take(data), starts)
    return combine(sums * (stops > starts))
