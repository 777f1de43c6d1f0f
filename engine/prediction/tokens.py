"""The alphabet of the predictors: a token for each terminus and residue, plain or with a modification that they know.

The shipped weights are indexed by these tokens, so a change here means training them again.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import bounds_of, kinds_of
from percogrid.engine.prediction.fixed_mods import FixedMods, complete_sites
from percogrid.engine.prediction.sites import Sites

LONGEST = 60  # residues; a longer peptide loses its middle
_ROWS_AT_ONCE = 8192
_TOLERANCE = 0.45  # Da; some engines round a shift to a whole number


@dataclass(frozen=True)
class Modification:
    name: str
    sites: str  # `n` is the N-terminus
    formula: str
    masses: tuple[float, ...]  # heavy forms elute with the light one


MODIFICATIONS = (
    Modification("Carbamidomethyl", "C", "C2H3N1O1", (57.0215,)),
    Modification("Methylthio", "C", "C1H2S1", (45.9877,)),
    Modification("Propionamide", "C", "C3H5N1O1", (71.0371,)),
    Modification("Nethylmaleimide", "C", "C6H7N1O2", (125.0477,)),
    Modification("TMT", "nK", "C12H20N2O2", (229.1629, 224.1525, 225.1558)),
    Modification("TMTpro", "nK", "C15H25N3O3", (304.2071, 295.1896)),
    Modification("iTRAQ", "nK", "C7H12N2O1", (144.1021, 140.0950)),
    Modification("Dimethyl", "nKR", "C2H4", (28.0313, 32.0564, 34.0631, 36.0757)),
    Modification("Oxidation", "MPW", "O1", (15.9949,)),
    Modification("Phospho", "STY", "H1O3P1", (79.9663,)),
    Modification("Deamidated", "NQR", "H-1N-1O1", (0.9840,)),
    Modification("Acetyl", "nK", "C2H2O1", (42.0106,)),
    Modification("Carbamyl", "nK", "C1H1N1O1", (43.0058,)),
    Modification("Gln->pyro-Glu", "Q", "H-3N-1", (-17.0265,)),
    Modification("Glu->pyro-Glu", "E", "H-2O-1", (-18.0106,)),
    Modification("GG", "K", "C4H6N2O2", (114.0429,)),
    Modification("Methyl", "KR", "C1H2", (14.0157,)),
    Modification("Trimethyl", "K", "C3H6", (42.0470,)),
    Modification("Formyl", "K", "C1O1", (27.9949,)),
    Modification("Propionyl", "K", "C3H4O1", (56.0262,)),
    Modification("Crotonyl", "K", "C4H4O1", (68.0262,)),
    Modification("Butyryl", "K", "C4H6O1", (70.0419,)),
    Modification("Malonyl", "K", "C3H2O3", (86.0004,)),
    Modification("Succinyl", "K", "C4H4O3", (100.0160,)),
    Modification("Biotin", "K", "C10H14N2O2S1", (226.0776,)),
    Modification("Nitro", "Y", "H-1N1O2", (44.9851,)),
)
_PLAIN = "ncACDEFGHIKLMNPQRSTVWY"
TOKENS: tuple[tuple[str, Modification | None], ...] = (
    *((letter, None) for letter in _PLAIN),
    *((letter, modification) for modification in MODIFICATIONS for letter in modification.sites),
)

_STAND_INS = {"U": "C", "O": "K", "J": "L", "B": "D", "Z": "E"}  # any other letter is taken for alanine
_PLAIN_TOKENS = np.full(256, _PLAIN.index("A"), np.uint8)
_PLAIN_TOKENS[list(f"{_PLAIN}{''.join(_STAND_INS)}".encode())] = [*map(_PLAIN.index, [*_PLAIN, *_STAND_INS.values()])]
_KNOWN = [(ord(letter), mass, at) for at, (letter, mod) in enumerate(TOKENS) if mod for mass in mod.masses]
_KNOWN_LETTERS, _KNOWN_MASSES, _KNOWN_TOKENS = map(np.array, zip(*_KNOWN, strict=True))


def tokens_of(proforma: pa.Array | pa.ChunkedArray, fixed: FixedMods) -> pa.Array:
    """The tokens of these peptides, in a search with these fixed modifications."""
    starts = range(0, max(len(proforma), 1), _ROWS_AT_ONCE)
    return pa.concat_arrays([tokenise(complete_sites(proforma[at : at + _ROWS_AT_ONCE], fixed)) for at in starts])


def tokenise(sites: Sites) -> pa.Array:
    """Each peptide as bytes, a token for each site. A modification that has no token is left out."""
    shifts = sites.shifts.copy()
    bounds = bounds_of(sites.sizes)
    n_termini = bounds[:-1]
    rings = n_termini[shifts[n_termini] < 0]  # pyro-Glu, written on the terminus
    shifts[rings + 1] += shifts[rings]
    shifts[rings] = 0

    tokens = _PLAIN_TOKENS.take(sites.letters)
    modified = np.flatnonzero(shifts != 0)
    forms = np.rint(shifts[modified] * 1e4).astype(np.int64) * 256 + sites.letters[modified]
    examples, kinds = kinds_of(forms)
    steps, letters = np.divmod(forms[examples], 256)
    gaps = np.where(letters[:, None] == _KNOWN_LETTERS, np.abs(steps[:, None] / 1e4 - _KNOWN_MASSES), np.inf)
    chosen = np.where(gaps.min(axis=1) < _TOLERANCE, _KNOWN_TOKENS[gaps.argmin(axis=1)], _PLAIN_TOKENS[letters])
    tokens[modified] = chosen[kinds]

    if (sites.sizes > LONGEST + 2).any():
        owners = sites.owners
        places = np.arange(len(tokens))
        tokens = tokens[np.minimum(places - bounds[owners], bounds[owners + 1] - 1 - places) <= LONGEST // 2]
        bounds = bounds_of(np.minimum(sites.sizes, LONGEST + 2))
    buffers = [None, pa.py_buffer(bounds.astype(np.int32)), pa.py_buffer(tokens)]
    return pa.Array.from_buffers(pa.binary(), len(sites.sizes), buffers)
