"""Let the precursor mass decide among a spectrum's forms of one sequence.

A deamidated peptide weighs 19 mDa less than the ¹³C peak of the plain one, and has nearly the same fragments. Scores
hardly tell them apart, and training cannot learn to, since both forms are targets.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, text_bytes, to_numpy
from percogrid.engine.hashing import combine
from percogrid.engine.run_models.observations import MassModel, Observations

_DEAMIDATION = 0.984016
_DEAMIDATED = r"[NQR]\[\+0\.98"

# Differences in surprise. An instrument that cannot tell two forms apart stays below them.
_TWICE_AS_LIKELY = 0.28
_FIVE_TIMES_AS_LIKELY = 0.64


def is_outweighed(spectra: Hashes, sequences: Hashes, is_decoy: Flags, mass_surprises: Floats) -> Flags:
    """Whether another match of the same spectrum, sequence and label fits the precursor mass clearly better."""
    forms = Groups(combine(spectra, sequences, is_decoy))
    best = -forms.maximum(np.nan_to_num(-mass_surprises, nan=-np.inf))
    return np.asarray(mass_surprises > best[forms.of_rows()] + _TWICE_AS_LIKELY)


def is_isotope_peak(seen: Observations, model: MassModel) -> Flags:
    """Whether a match with one deamidation fewer would fit far better, though the engine may not have listed it."""
    # The pattern is slow, and most searches allow no deamidation.
    if b"[+0.98" not in text_bytes(seen.psms["proforma"])[0].tobytes():
        return np.zeros(len(seen.keys), np.bool_)
    flags: Flags = to_numpy(pc.match_substring_regex(seen.psms["proforma"], _DEAMIDATED))
    as_plain = model.features(replace(seen, mass_errors=seen.mass_errors + _DEAMIDATION))[0]
    return flags & (model.features(seen)[0] > as_plain + _FIVE_TIMES_AS_LIKELY)
