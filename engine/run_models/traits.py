"""The derived features that follow from a match's peptide alone."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.features.composition import RESIDUES
from percogrid.engine.run_models.observations import Observations

# By their masses, in whole daltons.
_COMMON_MODS = {"Oxidation": [16], "Phospho": [80], "Deamidation": [1], "Acetyl": [42], "Pyro": [-17, -18]}


class PeptideTraits:
    """Counts that need no fitting. Few enough that a model cannot tell one peptide from another by them.

    Only the sensitive preset uses them, and only with the setting `peptide_features`. A model has each under its name
    with the prefix `run:`. Counts of each residue are left out on purpose; `docs/methods.md` says why.
    """

    names = ("BasicResidues", "EndsInK", "EndsInR", "lnLength", *_COMMON_MODS, "OtherMods")

    def features(self, seen: Observations) -> list[Floats]:
        """An array for each of `names`, in that order, with a value for each match."""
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
