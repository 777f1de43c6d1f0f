"""Find a file whose precursor masses mean one thing in targets and another in decoys.

Two searches that were joined may give M and M+H, round differently, or have a mass in only one. The mass error then
gives the label away. The leak guard can miss that: a proton passes for an isotope peak, and in the few poor matches the
features that are derived from the error differ no more than some right targets would explain. The signed errors of all
matches show it plainly.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from percogrid.engine import sorting
from percogrid.engine.arrays import Groups, group_starts, to_numpy
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.keys import precursors, scan_keys
from percogrid.engine.loading.precursors import CORRECTED
from percogrid.engine.loading.rivals import AGREEING, mass_agreement
from percogrid.engine.loading.spectrum_columns import is_peptide_mass

_MIN_DECOYS = 30  # so many in a row, with no target between, have a chance of 1e-9
_MIN_SHARE = 0.02  # of the decoy peptides
_DECOYS_PER_TARGET = 20  # from which a range of errors counts as one that only decoys have
_SAME_MASS = 5e-7  # relative; finer than an instrument measures
_COARSE_STEP = 0.01  # Da; decoys rounded so doubled the wrong proteins of an entrapment search, and 0.001 added none
_CONTRAST = 4  # how many times more often masses must differ between the labels than within one


def masses_depend_on_label(sample: pa.Table) -> bool:
    """Whether the measured masses of a sample of whole scans tell decoys from targets."""
    is_decoy = to_numpy(sample["is_decoy"])
    is_mz = sample["precursor_mz"].null_count < len(sample)
    if is_mz or is_decoy.all() or not is_decoy.any() or not precursors(sample).any():
        return False
    return _have_errors_of_their_own(sample) or _are_rounded_differently(sample) or _differ_within_spectra(sample)


def _are_rounded_differently(sample: pa.Table) -> bool:
    """Whether most masses of one label are rounded to a step that an instrument resolves, but not the other's."""
    steps = precursors(sample) / _COARSE_STEP
    is_rounded = np.abs(steps - np.rint(steps)) < 1e-6
    is_decoy = to_numpy(sample["is_decoy"])
    targets, decoys = (is_rounded[(steps > 0) & (is_decoy == label)] for label in (False, True))
    return min(len(targets), len(decoys)) >= _MIN_DECOYS and bool(abs(targets.mean() - decoys.mean()) > 0.5)


def _have_errors_of_their_own(sample: pa.Table) -> bool:
    """Whether many decoys have mass errors that hardly a target has. Wrong targets have every error that decoys do."""
    errors = to_numpy(sample["precursor_mass"]) - to_numpy(sample["calculated_mass"])
    if not np.isfinite(errors).any():
        return False
    errors = np.where(np.isfinite(errors), errors, np.finfo(np.float64).max)
    # A peptide that recurs has the same error again, which is no more evidence.
    is_decoy = to_numpy(sample["is_decoy"])
    rows = Groups(combine(hash_text(sample["proforma"]), is_decoy)).best(to_numpy(sample["feature_key"]), errors)
    rows = rows[sorting.argsort(errors[rows])]
    decoys = int(is_decoy[rows].sum())
    ratio = max(1, decoys / (len(rows) - decoys))
    # The range with the greatest sum, where a decoy adds 1 and a target takes many away.
    weights = np.where(is_decoy[rows], 1, -_DECOYS_PER_TARGET * ratio)
    sums = np.append(0, np.add.reduceat(weights, group_starts(errors[rows])).cumsum())
    return bool((sums - np.minimum.accumulate(sums)).max() >= max(_MIN_DECOYS * ratio, _MIN_SHARE * decoys))


def _differ_within_spectra(sample: pa.Table) -> bool:
    """Whether the candidates for one spectrum have unequal masses where their labels differ, and seldom otherwise."""
    scans = scan_keys(sample)
    masses = precursors(sample)
    is_decoy = to_numpy(sample["is_decoy"])
    order = Groups(scans).shared_rows()
    order = order[masses[order] > 0]
    order = order[np.lexsort((is_decoy[order], masses[order], scans[order]))]
    pairs = np.stack([order[:-1], order[1:]])
    gaps = np.diff(masses[order])
    is_isotope = CORRECTED.links(scans[order], masses[order]) & (gaps > CORRECTED.daltons)
    is_unequal = (gaps > _SAME_MASS * masses[order[1:]]) & ~is_isotope
    is_one_scan = np.equal(*scans[pairs])
    is_across = is_one_scan & np.not_equal(*is_decoy[pairs])
    within_a_label = np.count_nonzero(is_unequal & is_one_scan & ~is_across)
    parted = pairs[:, is_unequal & is_across]
    if parted.shape[1] < max(_MIN_DECOYS + _CONTRAST * within_a_label, is_across.sum() / 2) or is_peptide_mass(sample):
        return False
    # A decoy search of other spectra has unequal masses too, but its peptides are no rivals of the targets.
    agreement = mass_agreement(sample, parted)
    return agreement is not None and agreement.share >= AGREEING
