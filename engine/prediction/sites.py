"""Many peptides as flat arrays of sites, read from their spelling without a loop over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats, Ints, bounds_of, owners_of, ranges, text_bytes
from percogrid.engine.chemistry.masses import RESIDUE_MASSES
from percogrid.engine.hashing import hash_spans
from percogrid.engine.naming.modifications import label_mass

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
        """From spellings such as `[+42.0106]-PEM[+15.9949]K`. An unknown name weighs nothing."""
        data, starts, stops = text_bytes(proforma)
        owners = owners_of(stops - starts)
        text = data[: len(owners)]

        # A bracket ends at the next closing one, or with its peptide.
        opens = np.flatnonzero(text == ord("["))
        closing = np.append(np.flatnonzero(text == ord("]")), len(text))
        closes = np.minimum(closing[np.searchsorted(closing, opens)], stops[owners[opens]] - 1)
        is_residue = (text >= ord("A")) & (text <= ord("Z"))
        is_residue[ranges(opens, closes - opens + 1)] = False
        residues = np.flatnonzero(is_residue)

        sizes = np.bincount(owners[residues], minlength=len(starts)) + 2
        bounds = bounds_of(sizes)
        letters = np.full(bounds[-1], C_TERMINUS, np.uint8)
        letters[bounds[:-1]] = N_TERMINUS
        letters[np.arange(len(residues)) + 2 * owners[residues] + 1] = text[residues]

        _, examples, kinds = np.unique(hash_spans(data, opens, closes + 1), return_index=True, return_inverse=True)
        names = (data[opens[at] + 1 : closes[at]].tobytes().decode(errors="replace") for at in examples)
        masses = np.array([label_mass(name) for name in names], np.float64).clip(-_HEAVIEST, _HEAVIEST)
        places = np.searchsorted(residues, opens) + 2 * owners[opens]
        places += (opens > starts[owners[opens]]) & (data[opens - 1] == ord("-"))
        return cls(sizes, letters, np.bincount(places, masses[kinds], len(letters)).astype(np.float64))

    @property
    def owners(self) -> Ints:
        return owners_of(self.sizes)

    @property
    def site_masses(self) -> Floats:
        return np.asarray(_MASSES[self.letters] + self.shifts)
