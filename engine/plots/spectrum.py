"""A spectrum, with the b and y ions of a peptide marked in it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from percogrid.engine.chemistry.masses import PROTON, RESIDUE_MASSES, UNPLACED, WATER, Mods
from percogrid.engine.formats.spectra.files import Spectrum
from percogrid.engine.plots.figures import Figure
from percogrid.engine.settings import parse_tolerance

_MOST_PEAKS = 2000  # of the unexplained ones, the strongest are drawn


@dataclass(frozen=True)
class Annotated:
    figure: Figure
    bonds: list[set[str]]  # after each residue: the series that show a break there
    explained: float  # the share of the intensity


class _Ion(NamedTuple):
    name: str  # such as y7 or b3++
    series: str
    bond: int  # the residue after which the peptide breaks, from 0
    mz: float


def _ions(sequence: str, mods: Mods, precursor_charge: int) -> Iterator[_Ion]:
    """The b and y ions, from the lowest charge: up to one below the precursor's, but 2 for a precursor of 2."""
    if not sequence:
        return
    masses = np.array([RESIDUE_MASSES.get(residue, 0.0) for residue in sequence])
    for site, shift in mods.items():
        if site != UNPLACED:
            masses[min(max(site, 1), len(sequence)) - 1] += shift
    highest_charge = 1 if precursor_charge < 2 else max(precursor_charge - 1, 2)
    for charge in range(1, highest_charge + 1):
        signs = "+" * charge if charge > 1 else ""
        for bond, b_mass in enumerate(np.cumsum(masses)[:-1].tolist()):
            y_mass = masses.sum() - b_mass + WATER
            yield _Ion(f"y{len(sequence) - bond - 1}{signs}", "y", bond, y_mass / charge + PROTON)
            yield _Ion(f"b{bond + 1}{signs}", "b", bond, b_mass / charge + PROTON)


def annotate(spectrum: Spectrum, sequence: str, mods: Mods, charge: int, tolerance: str) -> Annotated:
    """Name the peaks. An ion takes the strongest within the tolerance, and a peak keeps its first name."""
    width, in_ppm = parse_tolerance(tolerance)
    usable = np.isfinite(spectrum.mz) & np.isfinite(spectrum.intensities) & (spectrum.intensities > 0)
    mz = spectrum.mz[usable].astype(np.float64)
    heights = spectrum.intensities[usable].astype(np.float64)
    names: dict[int, str] = {}
    bonds: list[set[str]] = [set() for _ in sequence]
    for ion in _ions(sequence, mods, charge):
        window = width * (ion.mz * 1e-6) if in_ppm else width
        near = np.flatnonzero(np.abs(mz - ion.mz) <= window)
        if len(near):
            strongest = int(near[heights[near].argmax()])
            names.setdefault(strongest, ion.name)
            bonds[ion.bond].add(ion.series)
    shown = sorted({*np.argsort(-heights)[:_MOST_PEAKS].tolist(), *names})
    one_per_cent = heights.max(initial=0) / 100
    peaks = [[round(mz[at], 4), round(heights[at] / one_per_cent, 2), names.get(at, "")] for at in shown]
    figure = {"kind": "spectrum", "title": "Spectrum", "x": "m/z", "y": "% of the strongest peak", "peaks": peaks}
    explained = float(heights[list(names)].sum() / (heights.sum() or 1))
    return Annotated(figure, bonds, explained)
