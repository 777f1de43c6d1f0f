"""The derived features that follow from a match's peptide alone."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.features.composition import RESIDUES
from percogrid.engine.run_models.observations import Observations

# By their masses, in whole daltons.
_COMMON_MODS = {"Oxidation": [16], "Phospho": [80], "Deamidation": [1], "Acetyl": [42], "Pyro": [-17, -18]}


class PeptideTraits:
    """Counts that need no fitting. Few enough that a model cannot tell one peptide from another by them."""

    names = ("BasicResidues", "EndsInK", "EndsInR", "lnLength", *_COMMON_MODS, "OtherMods")

    def features(self, seen: Observations) -> list[Floats]:
        peptides = seen.composition
        lysine, arginine = map(RESIDUES.index, "KR")
        common = [peptides.mod_counts(np.array(masses)).sum(axis=1) for masses in _COMMON_MODS.values()]
        others = np.bincount(peptides.mod_rows, minlength=len(seen.keys)) - sum(common)
        return [
            peptides.counts[:, lysine] + peptides.counts[:, arginine],
            *((peptides.ends[:, -1] == residue) * 1.0 for residue in (lysine, arginine)),
            np.log(peptides.lengths),
            *(np.minimum(counts, 3.0) for counts in (*common, others)),
        ]
