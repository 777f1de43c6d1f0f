"""The fixed modifications of a run, which Percolator input does not spell out."""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.chemistry.labels import LABELS, with_fixed_mods
from percogrid.engine.naming.peptides import parse
from percogrid.engine.prediction.sites import Sites

FixedMods = dict[str, float]  # by residue, or `n` for the N-terminus

VOTERS = 200


def named_fixed_mods(on_cysteine: float, label_name: str) -> FixedMods:
    """The fixed modifications of a search with this mass on each cysteine, and with the label of this name."""
    label = next(known for known in LABELS if known.name == label_name)
    n_terminus, amine, lysine, arginine = label.shifts
    shifts = {"C": on_cysteine, "K": amine + lysine, "R": arginine, "n": n_terminus}
    return {letter: shift for letter, shift in shifts.items() if shift}


def infer_fixed_mods(proforma: pa.Array | pa.ChunkedArray, masses: Floats) -> FixedMods:
    """The fixed modifications that explain the masses of most of these peptides."""
    votes: dict[str, Counter[float]] = defaultdict(Counter)
    for text, mass in zip(proforma.to_pylist(), masses.tolist(), strict=True):
        sequence, mods = parse(text)
        complete = with_fixed_mods(sequence, mods, mass)
        for site, letter in enumerate(f"n{sequence}"):
            if letter in "nCKR" and site not in mods:
                votes[letter][complete.get(site, 0)] += 1
    chosen = {letter: votes[letter].most_common(1)[0][0] for letter in sorted(votes)}
    return {letter: shift for letter, shift in chosen.items() if shift}


def complete_sites(proforma: pa.Array | pa.ChunkedArray, fixed: FixedMods) -> Sites:
    """The peptides' sites with the fixed modifications, except where a site is modified already."""
    sites = Sites.of(proforma)
    for letter, shift in fixed.items():
        places = np.flatnonzero(sites.letters == ord(letter))
        sites.shifts[places[sites.shifts[places] == 0]] = shift
    return sites
