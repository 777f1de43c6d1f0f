"""The b and y ions that a spectrum shows of a peptide, as a library lists them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Floats, owners_of, ranges
from percogrid.engine.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from percogrid.engine.formats.writers.records import Peptide
from percogrid.engine.settings import parse_tolerance

FRAGMENT = np.dtype(
    [
        ("is_y", np.bool_),
        ("number", np.int16),
        ("charge", np.int8),
        ("has_loss", np.bool_),  # of phosphoric acid
        ("mz", np.float64),  # theoretical
        ("intensity", np.float32),
    ]
)
Fragments = NDArray[np.void]

LOSS = "H3PO4"
_LOSS_MASS = 97.976895
_PHOSPHO = "UNIMOD:21"
_HIGHEST_CHARGE = 3
_FULL_INTENSITY = 10_000  # of an entry's strongest fragment


class Spectrum(NamedTuple):
    """The peaks of one spectrum, in ascending m/z, and how near an ion must lie."""

    mz: Floats
    intensities: Floats
    tolerance: str  # such as "0.02Da" or "20ppm"


class Annotation(NamedTuple):
    fragments: Fragments  # in ascending m/z
    explained: float  # their share of the spectrum's intensity


def annotate(spectrum: Spectrum, peptide: Peptide, charge: int) -> Annotation:
    """Find a peptide's ions in a spectrum. Each modification must have a mass and a place.

    An ion takes the strongest peak within the tolerance. A peak that several ions take goes to the likeliest: one
    without a loss, then that of the lowest charge, and then the nearest.
    """
    width, in_ppm = parse_tolerance(spectrum.tolerance)
    ions = _ions(peptide, charge)
    reaches = width * ions["mz"] * 1e-6 if in_ppm else np.full(len(ions), width)
    starts = np.searchsorted(spectrum.mz, ions["mz"] - reaches)
    counts = np.searchsorted(spectrum.mz, ions["mz"] + reaches, side="right") - starts
    counts[_is_at_precursor(ions["mz"], reaches, peptide, charge)] = 0

    owners = owners_of(counts)
    peaks = ranges(starts, counts)
    by_strength = np.argsort(-spectrum.intensities[peaks], kind="stable")
    matched, strongest = np.unique(owners[by_strength], return_index=True)
    ions = ions[matched]
    peaks = peaks[by_strength][strongest]

    errors = np.abs(spectrum.mz[peaks] - ions["mz"]).round(5)
    by_likelihood = np.lexsort((errors, ions["charge"], ions["has_loss"]))
    peaks, likeliest = np.unique(peaks[by_likelihood], return_index=True)
    fragments = ions[by_likelihood][likeliest]
    if not len(fragments):
        return Annotation(fragments, explained=0)
    intensities = spectrum.intensities[peaks]
    fragments["intensity"] = _FULL_INTENSITY * intensities / intensities.max()
    explained = float(intensities.sum() / spectrum.intensities.sum())
    return Annotation(fragments[np.argsort(fragments["mz"])], explained)


def fragment_names(fragments: Fragments) -> list[str]:
    """Names such as `y7`, `b3^2` and `y9-H3PO4^2`."""
    names = []
    for is_y, number, charge, has_loss, _, _ in fragments.tolist():
        loss = f"-{LOSS}" if has_loss else ""
        power = f"^{charge}" if charge > 1 else ""
        names.append(f"{'y' if is_y else 'b'}{number}{loss}{power}")
    return names


def _ions(peptide: Peptide, precursor_charge: int) -> Fragments:
    """The ions to look for. Those that hardly ever form are left out, since they would only collect noise."""
    length = len(peptide.sequence)
    masses = np.array([RESIDUE_MASSES[residue] for residue in peptide.sequence])
    for at, mod in peptide.mods:
        masses[min(max(at or 0, 1), length) - 1] += mod.mass or 0
    is_labile = np.zeros(length, np.bool_)
    is_labile[_labile_residues(peptide)] = True

    ladder = np.zeros(2 * (length - 1), FRAGMENT)
    ladder["is_y"] = np.repeat([True, False], length - 1)
    ladder["number"] = np.tile(np.arange(1, length), 2)
    neutral = np.concatenate([np.cumsum(masses[:0:-1]) + WATER, np.cumsum(masses[:-1])])
    can_lose = np.concatenate([np.cumsum(is_labile[:0:-1]), np.cumsum(is_labile[:-1])]) > 0
    has_free_amine = not any(at == 0 for at, _ in peptide.mods)
    can_form = ladder["is_y"] | (ladder["number"] > 1) | (not has_free_amine)  # b1 needs an acylated N-terminus

    highest_charge = 1 if precursor_charge == 1 else min(max(precursor_charge - 1, 2), _HIGHEST_CHARGE)
    kinds = []
    for charge in range(1, highest_charge + 1):
        is_possible = can_form & (ladder["number"] >= 2 * charge - 1)
        for loss, is_kept in ((0, is_possible), (_LOSS_MASS, is_possible & can_lose)):
            ions = ladder[is_kept]
            ions["charge"] = charge
            ions["has_loss"] = loss > 0
            ions["mz"] = (neutral[is_kept] - loss) / charge + PROTON
            kinds.append(ions)
    return np.concatenate(kinds)


def _labile_residues(peptide: Peptide) -> list[int]:
    """The places, from 0, of the phosphorylated serines and threonines. Tyrosine keeps its phosphate."""
    phosphates = ((at, mod.site) for at, mod in peptide.mods if mod.term and mod.term.accession == _PHOSPHO)
    return [at - 1 for at, site in phosphates if at and site in ("S", "T")]


def _is_at_precursor(mz: Floats, reaches: Floats, peptide: Peptide, charge: int) -> Flags:
    """Which ions lie where the unbroken precursor does, whose peak would give them a false intensity."""
    losses = (0, _LOSS_MASS) if _labile_residues(peptide) else (0,)
    precursors = np.array([((peptide.mass or 0) - loss) / charge + PROTON for loss in losses])
    return np.asarray(np.abs(mz[:, None] - precursors).min(axis=1) <= reaches)
