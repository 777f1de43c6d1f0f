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

from percogrid.engine.arrays import Flags, Floats, Hashes, Ints, group_starts, strings_of, to_numpy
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
_OF_A_FORM = ("shift", "slack", "alkylation")


def ion_keys(proforma: pa.Array | pa.ChunkedArray) -> pa.Table:
    """What each peptide is found by: `exact_key`, `loose_key`, and what tells apart the forms of one loose key.

    In a loose key, a modification counts by its residue and its nearest dalton, and an alkylation not at all. `shift`
    is the mass of those modifications, `slack` what their rounding leaves open, and `alkylation` the daltons of that.
    """
    scan = scan_brackets(proforma)
    residues = np.where(scan.residues == ord("I"), np.uint8(ord("L")), scan.residues)
    keys = hash_text(strings_of(residues, scan.bounds))
    sums = np.zeros((len(_OF_A_FORM), len(keys)), np.float32)
    if len(residues):
        labels, hashes, kinds = scan.labels()
        masses = np.array([label_mass(label) for label in labels], np.float64)
        daltons = np.rint(masses).astype(np.int64)
        identities = np.where(daltons != 0, daltons.astype(np.uint64), hashes)  # a name without a mass is itself
        firsts = scan.bounds[scan.rows]
        places = np.maximum(scan.places - 1, firsts)
        is_alkylation = (residues.take(places, mode="clip") == ord("C")) & np.isin(daltons, _ALKYLATIONS)[kinds]
        is_other = ~is_alkylation
        np.add.at(keys, scan.rows[is_other], combine(places - firsts, identities[kinds])[is_other])
        slacks = np.array([_last_digit(mass) for mass in masses], np.float64)
        terms = (masses[kinds] * is_other, slacks[kinds] * is_other, daltons[kinds] * is_alkylation)
        sums[:] = [np.bincount(scan.rows, values, len(keys)) for values in terms]
    return pa.table({"exact_key": hash_text(proforma), "loose_key": keys, **dict(zip(_OF_A_FORM, sums, strict=True))})


def _last_digit(mass: float) -> float:
    """What the last digit of a mass is worth. Programs agree on no more than three decimals."""
    return float(10.0 ** -next((places for places in range(3) if round(mass, places) == mass), 3))


def _forms(keys: pa.Table) -> Floats:
    return np.array([to_numpy(keys[name]) for name in _OF_A_FORM])


def _are_one_form(first: Floats, second: Floats) -> Flags:
    """Acetyl and trimethyl have the same nearest dalton, as do phospho and sulfo. And alkylations may differ."""
    shifts, slacks, alkylations = np.stack([first, second], axis=1)
    is_same_alkylation = (alkylations[0] == alkylations[1]) | (alkylations == 0).any(axis=0)
    return np.asarray(is_same_alkylation & (np.abs(shifts[0] - shifts[1]) <= slacks.sum(axis=0)))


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
class Spelling:
    """The accepted peptides in one spelling."""

    exact: KeyIndex
    loose: KeyIndex  # of several with one key, it has the best
    forms: Floats  # shift, slack and alkylation × peptides

    @classmethod
    def of(cls, keys: pa.Table) -> Spelling:
        return cls(KeyIndex.of(to_numpy(keys["exact_key"])), KeyIndex.of(to_numpy(keys["loose_key"])), _forms(keys))

    def find(self, ions: pa.Table) -> tuple[Ints, Flags]:
        """The peptide of each ion, or `UNKNOWN`, and whether the ion spells it exactly.

        A loose key counts only for a peptide that no ion spells exactly. Otherwise that ion is of another form.
        """
        found = self.exact.find(to_numpy(ions["exact_key"]))
        is_exact = found != UNKNOWN
        loosely = self.loose.find(to_numpy(ions["loose_key"]))
        rows = np.flatnonzero(~is_exact & (loosely != UNKNOWN) & ~np.isin(loosely, found))
        rows = rows[_are_one_form(_forms(ions)[:, rows], self.forms[:, loosely[rows]])]
        found[rows] = loosely[rows]
        return found, is_exact


@dataclass(frozen=True)
class AcceptedPeptides:
    """The accepted peptides, numbered from the best."""

    whole: Spelling
    bare: Spelling  # without the fixed modifications; empty if there are none
    alike: Ints  # for each peptide, the number that its loose key gives

    @classmethod
    def of(cls, proforma: pa.Array) -> AcceptedPeptides:
        keys = ion_keys(proforma)
        whole = Spelling.of(keys)
        bare = Spelling.of(ion_keys(_without_fixed(proforma)))
        return cls(whole, bare, alike=whole.loose.find(to_numpy(keys["loose_key"])))

    def numbers_of(self, proforma: pa.Array | pa.ChunkedArray) -> Ints:
        """The number of each peptide that is spelled as the result does, or `UNKNOWN`."""
        return self.whole.exact.find(hash_text(proforma))

    def of_ions(self, ions: pa.Table) -> Ints:
        """The peptide of each ion in one run, or `UNKNOWN`. The table has the columns of `ion_keys`.

        A table spells the fixed modifications of all its ions or of none, so the spelling that finds more is taken.
        """
        trials = [spelling.find(ions) for spelling in (self.whole, self.bare)]
        return max(trials, key=lambda trial: ((trial[0] != UNKNOWN).sum(), trial[1].sum()))[0]


def _without_fixed(proforma: pa.Array) -> pa.Array:
    """The peptides without the labels and alkylations that nearly every such site has, or none if there are none."""
    everywhere = spelled_by_one(proforma[:_PEPTIDES_EXAMINED].to_pylist(), [])
    fixed = {site: plain for site, plain in everywhere.items() if site in _FIXED_SITES}
    for site, plain in fixed.items():
        proforma = pc.replace_substring(proforma, site, plain)
    return proforma if fixed else proforma[:0]
