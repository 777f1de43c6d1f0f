"""Find the runs that are searches of the same spectra, from a small sketch of each.

A sketch holds the least hashes of a run's spectra (scan and mass) and of its matches (scan and peptide). Two runs of
the same spectra share most of one kind or the other. One engine gives the same match the same scores, though, so runs
with the same features but other values in them are of different spectra after all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Hashes, Ints, distinct, owners_of, to_numpy
from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.hashing import combine, hash_text

_SIZE, _VALUED = 512, 256  # hashes of each kind, and matches whose features are kept
_MIN_SHARED = 8
_SAME_SPECTRA, _SAME_MATCHES, _SAME_VALUES = 0.5, 0.25, 0.25  # shares


@dataclass(frozen=True)
class Sketch:
    spectra: Hashes
    matches: Hashes
    features: Floats  # features × the first matches

    @classmethod
    def of(cls, psms: pa.Table, features: Sequence[str]) -> Sketch:
        scans, masses = to_numpy(psms["scan"].fill_null(0)), np.nan_to_num(to_numpy(psms["precursor_mass"]))
        is_known = (masses > 0) & (masses < 1e9)
        # Much the same for a neutral mass as for a protonated one, and for two decimals as for six.
        coarse, fine = masses[is_known] // 25, masses[is_known] % PROTON // 0.1
        spectra = _least(combine(scans[is_known], coarse.astype(np.int64), fine.astype(np.int64)))
        keys = combine(scans, hash_text(psms["sequence"].fill_null("")))
        matches = _least(keys)
        rows = np.flatnonzero(keys <= matches[:_VALUED][-1])
        rows = rows[np.lexsort((to_numpy(psms["match_key"])[rows], keys[rows]))]
        rows = rows[np.unique(keys[rows], return_index=True)[1]]
        return cls(spectra, matches, np.array([to_numpy(psms[name])[rows] for name in features]))

    def joined(self, other: Sketch) -> Sketch:
        valued = np.concatenate([self.matches[:_VALUED], other.matches[:_VALUED]])
        features = np.hstack([self.features, other.features])[:, np.unique(valued, return_index=True)[1][:_VALUED]]
        spectra, matches = (
            _least(np.concatenate(p)) for p in ((self.spectra, other.spectra), (self.matches, other.matches))
        )
        return Sketch(spectra, matches, features)

    def value_hashes(self) -> tuple[Hashes, int]:
        """Of each match's measured features to four digits, and how many of those features there are."""
        rows = [at for at, values in enumerate(self.features) if 2 * len(np.unique(values)) > len(values)]
        mantissas, exponents = np.frexp(np.nan_to_num(self.features[rows].astype(np.float64), posinf=0, neginf=0))
        digits = np.rint(mantissas * 2**12).astype(np.int64) * 4096 + exponents
        matches = np.tile(self.matches[:_VALUED], len(rows))
        return np.unique(combine(matches, np.repeat(np.array(rows, np.int64), digits.shape[1]), digits.ravel())), len(
            rows
        )


def _least(keys: Hashes) -> Hashes:
    """The least distinct keys. Few rows of a large run can hold one, so the others are not sorted."""
    few = distinct(keys[keys <= np.uint64(min(16 * _SIZE * 2**64 // max(len(keys), 1), 2**64 - 1))])
    return (few if len(few) >= _SIZE else distinct(keys))[:_SIZE]


def same_spectra(sketches: Sequence[Sketch], feature_sets: Sequence[Sequence[str]]) -> list[tuple[int, int]]:
    """The pairs of runs, by their positions, that hold the same spectra."""
    spectra, matches = ([getattr(sketch, kind) for sketch in sketches] for kind in ("spectra", "matches"))
    pairs = np.union1d(_overlapping(spectra, _SAME_SPECTRA), _overlapping(matches, _SAME_MATCHES))
    if not len(pairs):
        return []
    first, second = np.divmod(pairs, len(sketches))
    kinds = np.unique(["\t".join(names).casefold() for names in feature_sets], return_inverse=True)[1]
    values, widths = zip(*(sketch.value_hashes() for sketch in sketches), strict=True)
    shared_matches = _shared([own[:_VALUED] for own in matches])[first, second]
    expected = shared_matches * np.minimum(np.take(widths, first), np.take(widths, second))
    differ = (shared_matches >= _MIN_SHARED) & (_shared(values)[first, second] < _SAME_VALUES * expected)
    is_same = ~(differ & (kinds[first] == kinds[second]))
    return list(zip(first[is_same].tolist(), second[is_same].tolist(), strict=True))


def _shared(sets: Sequence[Hashes]) -> Any:
    """A sparse matrix of how many hashes each pair of sets shares."""
    from scipy.sparse import csr_array

    hashes, columns = np.unique(np.concatenate(sets), return_inverse=True)
    rows = owners_of(np.array([len(own) for own in sets]))
    members = csr_array((np.ones(len(rows), np.int32), (rows, columns)), (len(sets), max(len(hashes), 1)))
    return members @ members.T


def _overlapping(sets: Sequence[Hashes], share: float) -> Ints:
    """The pairs that share so much of the smaller run, each as one number."""
    ordered = np.sort(np.concatenate(sets))
    if np.count_nonzero(ordered[1:] == ordered[:-1]) < _MIN_SHARED:  # as a rule, which spares loading SciPy
        return np.zeros(0, np.int64)
    shared = _shared(sets).tocoo()
    first, second = shared.row.astype(np.int64), shared.col.astype(np.int64)
    # Two sketches can be compared only up to the lower of their bounds.
    bounds = np.array([float(own[-1]) if len(own) == _SIZE else 2.0**64 for own in sets])
    densities = np.array([len(own) for own in sets]) / bounds
    comparable = np.minimum(densities[first], densities[second]) * np.minimum(bounds[first], bounds[second])
    is_found = (first < second) & (shared.data >= np.maximum(share * comparable, _MIN_SHARED))
    return np.asarray((first * len(sets) + second)[is_found])
