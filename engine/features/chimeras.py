"""Which matches of a spectrum are different peptides, and not other readings of the same fragments."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Hashes, Ints, bounds_of, owners_of, text_bytes
from percogrid.engine.chemistry.masses import RESIDUE_MASSES
from percogrid.engine.hashing import combine

_MICRODALTONS = np.array([round(RESIDUE_MASSES.get(chr(code), 0) * 1e6) for code in range(256)], np.int64)
_MAX_SHARED = 0.25  # of a match's fragments; one changed residue leaves half of them


def distinct_matches(sequences: pa.ChunkedArray, spectra: Hashes, scores: Floats, ties: Hashes) -> Ints:
    """Each spectrum's best match, and the others that share few b and y ions with any better one.

    A wrong peptide that resembles the right one borrows its peaks, and is far more often a target than a decoy.
    Modifications are disregarded, so the forms of one sequence count as one. No label is seen.
    """
    ranks = np.empty(len(scores), np.int64)
    ranks[np.lexsort((ties, scores))] = np.arange(len(scores))
    data, starts, ends = text_bytes(sequences.fill_null(""))
    running = bounds_of(_MICRODALTONS[data[:-8]])
    rows = owners_of(ends - starts)
    # Fragments of one residue, and those that lack only one, say nothing: a shuffled decoy keeps its ends.
    cuts = np.flatnonzero((np.arange(len(rows)) >= starts[rows] + 2) & (np.arange(len(rows)) <= ends[rows] - 2))
    rows = rows[cuts]
    shared = np.zeros(len(scores))
    for masses in (running[cuts] - running[starts[rows]], running[ends[rows]] - running[cuts]):
        ions = Groups(combine(spectra[rows], (masses + 5000) // 10_000))
        if len(rows):
            shared += np.bincount(rows, ions.maximum(ranks[rows])[ions.of_rows()] > ranks[rows], len(scores))
    is_kept = shared < _MAX_SHARED * 2 * np.bincount(rows, minlength=len(scores))
    is_kept[Groups(spectra).best(ranks)] = True
    return np.flatnonzero(is_kept)
