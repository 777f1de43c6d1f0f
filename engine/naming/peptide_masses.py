"""What a column of peptides in ProForma weighs, without a loop over its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, text_bytes
from percogrid.engine.chemistry.masses import RESIDUE_MASSES, WATER
from percogrid.engine.naming.modifications import label_mass
from percogrid.engine.naming.peptide_scan import scan_brackets

_RESIDUES = np.zeros(256)
_RESIDUES[[ord(residue) for residue in RESIDUE_MASSES]] = list(RESIDUE_MASSES.values())


@dataclass(frozen=True)
class PeptideMasses:
    """The masses of many peptides, and the sites that a fixed modification or a label could take."""

    masses: Floats  # neutral; NaN with a residue such as X. A modification that has only a name weighs nothing
    free_cysteines: Ints
    sites: Ints  # peptides × the counts of `Sites`
    labels: list[str]  # the distinct modifications
    label_rows: Ints  # for each modification that occurs, its peptide and which of `labels` it is
    label_kinds: Ints

    @classmethod
    def of(cls, proforma: pa.Array | pa.ChunkedArray) -> PeptideMasses:
        scan = scan_brackets(proforma)
        labels, _, kinds = scan.labels()
        count = len(scan.bounds) - 1
        residues = _RESIDUES.take(scan.residues)

        def total(flags: Flags) -> Ints:
            return np.diff(bounds_of(flags)[scan.bounds])

        masses = np.diff(np.append(0, np.cumsum(residues))[scan.bounds]) + WATER
        masses += np.bincount(scan.rows, np.array([label_mass(label) for label in labels])[kinds], count)
        masses[total(residues == 0) > 0] = np.nan
        is_first = scan.places == scan.bounds[scan.rows]
        is_free = np.ones(len(residues), np.bool_)
        is_lysine = scan.residues == ord("K")
        is_free[scan.places[~is_first] - 1] = False
        has_free_end = np.bincount(scan.rows[is_first & (scan.data[scan.ends] != ord("?"))], minlength=count) == 0
        sites = [has_free_end, total(is_lysine & is_free), total(is_lysine), total(scan.residues == ord("R"))]
        return cls(
            masses=masses,
            free_cysteines=total(is_free & (scan.residues == ord("C"))),
            sites=np.stack(sites, 1),
            labels=labels,
            label_rows=scan.rows,
            label_kinds=kinds,
        )


def has_unknown_mass(proforma: pa.Array | pa.ChunkedArray) -> Flags:
    """Which peptides have a modification that is a name, and no mass."""
    data, starts, ends = text_bytes(proforma)
    opens = np.flatnonzero(data == ord("["))
    is_signed = (data[opens + 1] == ord("+")) | (data[opens + 1] == ord("-"))
    flags = np.zeros(len(starts), np.bool_)
    flags[np.searchsorted(ends, opens[~is_signed], side="right")] = True
    return flags
