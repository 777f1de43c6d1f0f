"""Find a result's peptides by the ions of another program's table.

Two programs spell one peptide differently. One writes the fixed alkylation of cysteine and the other leaves it out, one
puts an N-terminal modification on the first residue, and they settle I and L as they like. So a peptide has two keys:
an exact one, and a loose one that ignores those things.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Hashes, Ints, group_starts, strings_of
from percogrid.engine.chemistry.labels import ON_CYSTEINE
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.naming.modifications import label_mass
from percogrid.engine.naming.peptide_scan import scan_brackets

UNKNOWN = -1  # in place of a peptide's number
_ALKYLATIONS = [round(mass) for mass in ON_CYSTEINE if mass]


def loose_keys(proforma: pa.Array | pa.ChunkedArray) -> Hashes:
    """A key for each sequence with its modifications, which count by their residue and their nearest dalton."""
    scan = scan_brackets(proforma)
    residues = np.where(scan.residues == ord("I"), np.uint8(ord("L")), scan.residues)
    keys = hash_text(strings_of(residues, scan.bounds))
    if not len(residues):
        return keys
    labels, hashes, kinds = scan.labels()
    daltons = np.array([round(label_mass(label)) for label in labels], np.int64)
    identities = np.where(daltons != 0, daltons.astype(np.uint64), hashes)  # a name without a mass stands for itself
    firsts = scan.bounds[scan.rows]
    places = np.maximum(scan.places - 1, firsts)
    is_alkylation = (residues.take(places, mode="clip") == ord("C")) & np.isin(daltons, _ALKYLATIONS)[kinds]
    np.add.at(keys, scan.rows[~is_alkylation], combine(places - firsts, identities[kinds])[~is_alkylation])
    return keys


@dataclass(frozen=True)
class KeyIndex:
    """Numbers by their keys."""

    keys: Hashes  # ascending
    numbers: Ints

    @classmethod
    def of(cls, keys: Hashes) -> KeyIndex:
        """Each key gets the number of its first row."""
        order = np.argsort(keys, kind="stable")
        firsts = order[group_starts(keys[order])]
        return cls(keys[firsts], firsts)

    def find(self, keys: Hashes) -> Ints:
        """The number of each key, or `UNKNOWN`."""
        if not len(self.keys):
            return np.full(len(keys), UNKNOWN)
        places = self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.numbers[places], UNKNOWN)


@dataclass(frozen=True)
class AcceptedPeptides:
    """The accepted peptides, numbered from the best."""

    exact: KeyIndex
    loose: KeyIndex  # of several with one key, it has the best
    alike: Ints  # for each peptide, the number that `loose` gives it

    @classmethod
    def of(cls, proforma: pa.Array) -> AcceptedPeptides:
        keys = loose_keys(proforma)
        loose = KeyIndex.of(keys)
        return cls(KeyIndex.of(hash_text(proforma)), loose, loose.find(keys))

    def of_ions(self, exact_keys: Hashes, loose_keys: Hashes) -> Ints:
        """The peptide of each ion in one run, or `UNKNOWN`.

        A loose key counts only for a peptide that no ion spells exactly. Otherwise that ion is of another form.
        """
        exactly = self.exact.find(exact_keys)
        loosely = self.loose.find(loose_keys)
        loosely[np.isin(loosely, exactly)] = UNKNOWN
        return np.where(exactly == UNKNOWN, loosely, exactly)
