"""Many peptides as flat arrays of sites, read from their spelling without a loop over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats, Ints, bounds_of, owners_of, to_numpy
from percogrid.engine.chemistry.masses import RESIDUE_MASSES
from percogrid.engine.naming.modifications import label_mass
from percogrid.engine.naming.peptide_scan import scan_brackets

N_TERMINUS, C_TERMINUS = b"nc"
_MASSES = np.array([RESIDUE_MASSES.get(chr(code), 0.0) for code in range(256)])
_HEAVIEST = 1e6


@dataclass(frozen=True)
class Sites:
    """Each peptide's N-terminus, residues and C-terminus, one peptide after the other."""

    sizes: Ints  # per peptide: its residues and two
    letters: NDArray[np.uint8]
    shifts: Floats  # what modifications add to each site's mass

    @classmethod
    def of(cls, proforma: pa.Array | pa.ChunkedArray) -> Sites:
        """Read spellings such as `[+42.0106]-PEM[+15.9949]K`. An unknown name weighs nothing."""
        scan = scan_brackets(proforma)
        bounds = scan.bounds + 2 * np.arange(len(scan.bounds))
        letters = np.full(bounds[-1], C_TERMINUS, np.uint8)
        is_residue = np.ones(bounds[-1], np.bool_)
        letters[bounds[:-1]] = N_TERMINUS
        is_residue[bounds[:-1]] = False
        is_residue[bounds[1:] - 1] = False
        letters[is_residue] = scan.residues

        names, _, kinds = scan.labels()
        masses = np.array([label_mass(name) for name in names], np.float64).clip(-_HEAVIEST, _HEAVIEST)
        is_first = scan.starts == bounds_of(to_numpy(pc.binary_length(proforma)))[scan.rows]
        places = scan.places + 2 * scan.rows + (~is_first & (scan.data[scan.starts - 1] == ord("-")))
        return cls(
            np.diff(bounds), letters, np.bincount(places, masses[kinds], len(letters)).astype(np.float64, copy=False)
        )

    @property
    def owners(self) -> Ints:
        return owners_of(self.sizes)

    @property
    def site_masses(self) -> Floats:
        return np.asarray(_MASSES[self.letters] + self.shifts)
