"""How like the intensities that the dataset teaches a match's fragments are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Hashes, Ints, owners_of, text_bytes, to_numpy
from percogrid.engine.features.fragments import FULL_INTENSITY, IONS_COLUMN
from percogrid.engine.hashing import bucket_of, combine
from percogrid.engine.prediction.fixed_mods import FixedMods, complete_sites
from percogrid.engine.prediction.intensities import IONS_PER_BOND, Bonds, fit_factors, predict_intensities
from percogrid.engine.run_models.observations import Observations

MIN_MATCHES = 50
MAX_MATCHES = 12_000
_FOLDS = 5
_USUAL_CHARGE = 2
_NOISE = 0.05  # the root intensity that any ion may show by chance, as a share of the peptide's mean


def _folds_of(keys: Hashes) -> Ints:
    return bucket_of(combine(keys, 3), _FOLDS)


@dataclass(frozen=True)
class Fragments:
    """The bonds of some matches, and the root intensities that their spectra show, as ions × bonds."""

    bonds: Bonds
    seen: Floats
    has_spectrum: Flags

    @classmethod
    def of(cls, psms: pa.Table, fixed: FixedMods) -> Fragments:
        charges = to_numpy(psms["charge"]).astype(np.int64)
        bonds = Bonds.of(complete_sites(psms["proforma"], fixed), np.where(charges > 0, charges, _USUAL_CHARGE))
        sizes = to_numpy(pc.binary_length(psms[IONS_COLUMN]).fill_null(-1))
        has_spectrum = (sizes == IONS_PER_BOND * bonds.counts) & (sizes > 0)
        seen = np.zeros((bonds.counts.sum(), IONS_PER_BOND))
        stored = text_bytes(psms[IONS_COLUMN].filter(has_spectrum))[0][:-8]
        seen[np.repeat(has_spectrum, bonds.counts)] = stored.reshape(-1, IONS_PER_BOND) / FULL_INTENSITY
        return cls(bonds, seen.T, has_spectrum)


def learn_intensities(examples: list[tuple[Fragments, Hashes]]) -> Floats | None:
    """The factors as folds × ions × cells, from confident matches and their keys. None if there are too few."""
    if sum(int(found.has_spectrum.sum()) for found, _ in examples) < MIN_MATCHES:
        return None
    counts = np.concatenate([found.bonds.counts for found, _ in examples])
    cells = np.hstack([found.bonds.cells for found, _ in examples])
    seen = np.hstack([f.seen for f, _ in examples])
    folds = np.concatenate([np.where(found.has_spectrum, _folds_of(keys), -1) for found, keys in examples])
    factors = []
    for fold in range(_FOLDS):
        is_used = (folds != fold) & (folds >= 0)
        if not is_used.any():
            return None
        at = np.flatnonzero(np.repeat(is_used, counts))
        bonds = Bonds(counts[is_used], cells.take(at, axis=1), examples[0][0].bonds.bounds)
        factors.append(fit_factors(bonds, seen.take(at, axis=1)))
    return np.array(factors)


class Similarity:
    """Features that compare a match's fragments with the predicted ones. The spectral angle is 1 − 2 arccos(cos) / π.

    Each peptide is predicted by the fold that held no peptide of its residues.
    """

    names = ("SpectralAngle", "ExpectedIntensity", "ExpectedIons")

    def __init__(self, factors: Floats, fixed: FixedMods) -> None:
        self._factors = factors
        self._fixed = fixed

    def features(self, seen: Observations) -> list[Floats]:
        found = Fragments.of(seen.psms, self._fixed)
        counts = found.bonds.counts
        shown = found.seen
        expected = predict_intensities(found.bonds, self._factors, _folds_of(seen.keys))
        owners = owners_of(counts)

        def total(values: Floats) -> Floats:
            return np.bincount(owners, values[0] + values[1] + values[2] + values[3], len(counts)).astype(np.float64)

        cosines = total(expected * shown) / np.maximum(np.sqrt(total(expected**2) * total(shown**2)), 1e-30)
        # Above 0 for an ion that should be stronger than the peptide's average one.
        odds = np.log(expected / (total(expected)[owners] / (IONS_PER_BOND * counts[owners])) + _NOISE)
        features = [1 - np.arccos(cosines.clip(0, 1)) / (np.pi / 2), total(odds * shown), total(odds * (shown > 0))]
        return [np.where(found.has_spectrum, values, np.nan) for values in features]
