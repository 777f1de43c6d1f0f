"""Find a result's peptides by the ions of another program's table.

Two programs spell one peptide differently. One writes the fixed alkylation of cysteine and the other leaves it out, one
puts an N-terminal modification on the first residue, and they settle I and L as they like. So a peptide has two keys:
an exact one, and a loose one that ignores those things. A table may also leave out a label that every peptide has.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Hashes, Ints, group_starts, strings_of
from percogrid.engine.chemistry.labels import LABELS, ON_CYSTEINE
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.naming.modifications import label_mass
from percogrid.engine.naming.peptide_scan import scan_brackets
from percogrid.engine.study.fixed_modifications import spelled_by_one

UNKNOWN = -1  # in place of a peptide's number
_ALKYLATIONS = [round(mass) for mass in ON_CYSTEINE if mass]
_FIXED_SITES = {f"C[{mass:+.4f}]" for mass in ON_CYSTEINE} | {
    site.format(mass)
    for label in LABELS
    for site, mass in zip(("[{:+.4f}]-", "K[{:+.4f}]", "K[{:+.4f}]", "R[{:+.4f}]"), label.shifts, strict=True)
}
_PEPTIDES_EXAMINED = 5000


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
    bare_exact: KeyIndex  # as the first two, but without the fixed modifications; empty if there are none
    bare_loose: KeyIndex

    @classmethod
    def of(cls, proforma: pa.Array) -> AcceptedPeptides:
        keys = loose_keys(proforma)
        loose = KeyIndex.of(keys)
        bare = _without_fixed(proforma)
        return cls(
            exact=KeyIndex.of(hash_text(proforma)),
            loose=loose,
            alike=loose.find(keys),
            bare_exact=KeyIndex.of(hash_text(bare)),
            bare_loose=KeyIndex.of(loose_keys(bare)),
        )

    def of_ions(self, exact_keys: Hashes, loose_keys: Hashes) -> Ints:
        """The peptide of each ion in one run, or `UNKNOWN`.

        A table spells the fixed modifications of all its ions or of none, so the spelling that finds more is taken.
        """
        spellings = []
        for exact, loose in ((self.exact, self.loose), (self.bare_exact, self.bare_loose)):
            exactly = exact.find(exact_keys)
            found = _found(exactly, loose.find(loose_keys))
            spellings.append(((found != UNKNOWN).sum(), (exactly != UNKNOWN).sum(), found))
        return max(spellings, key=lambda spelling: spelling[:2])[2]


def _found(exactly: Ints, loosely: Ints) -> Ints:
    """A loose key counts only for a peptide that no ion spells exactly. Otherwise that ion is of another form."""
    loosely[np.isin(loosely, exactly)] = UNKNOWN
    return np.where(exactly == UNKNOWN, loosely, exactly)


def _without_fixed(proforma: pa.Array) -> pa.Array:
    """The peptides without the labels and alkylations that nearly every such site has, or none if there are none."""
    everywhere = spelled_by_one(proforma[:_PEPTIDES_EXAMINED].to_pylist(), [])
    fixed = {site: plain for site, plain in everywhere.items() if site in _FIXED_SITES}
    for site, plain in fixed.items():
        proforma = pc.replace_substring(proforma, site, plain)
    return proforma if fixed else proforma[:0]
