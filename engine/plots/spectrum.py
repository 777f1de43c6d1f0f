"""A spectrum, with the b and y ions of a peptide marked in it."""

from __future__ import annotations

from dataclasses import dataclass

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


def annotate(spectrum: Spectrum, sequence: str, mods: Mods, charge: int, tolerance: str) -> Annotated:
    """An ion takes the strongest peak within the tolerance. A peak keeps its first name, of the lowest charge."""
    width, in_ppm = parse_tolerance(tolerance)
    usable = np.isfinite(spectrum.mz) & np.isfinite(spectrum.intensities) & (spectrum.intensities > 0)
    mz = spectrum.mz[usable].astype(np.float64)
    heights = spectrum.intensities[usable].astype(np.float64)
    masses = np.array([RESIDUE_MASSES.get(residue, 0.0) for residue in sequence])
    for site, shift in mods.items() if sequence else ():
        if site != UNPLACED:
            masses[min(max(site, 1), len(sequence)) - 1] += shift
    names: dict[int, str] = {}
    bonds: list[set[str]] = [set() for _ in sequence]
    for own_charge in range(1, 2 if charge < 2 else max(charge, 3)):
        for bond, left in enumerate(np.cumsum(masses)[:-1].tolist()):
            for series, mass, size in (
                ("y", masses.sum() - left + WATER, len(sequence) - bond - 1),
                ("b", left, bond + 1),
            ):
                expected = mass / own_charge + PROTON
                near = np.flatnonzero(np.abs(mz - expected) <= width * (expected * 1e-6 if in_ppm else 1))
                if len(near):
                    names.setdefault(
                        int(near[heights[near].argmax()]), f"{series}{size}{'+' * own_charge * (own_charge > 1)}"
                    )
                    bonds[bond].add(series)
    shown = sorted({*np.argsort(-heights)[:_MOST_PEAKS].tolist(), *names})
    top = heights.max(initial=0) / 100
    peaks = [[round(mz[at], 4), round(heights[at] / top, 2), names.get(at, "")] for at in shown]
    figure = {"kind": "spectrum", "title": "Spectrum", "x": "m/z", "y": "% of the strongest peak", "peaks": peaks}
    return Annotated(figure, bonds, float(heights[list(names)].sum() / (heights.sum() or 1)))
