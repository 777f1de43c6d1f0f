"""What the two PSI formats say of a PSM, worked out from a result row."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from percogrid.engine.chemistry.masses import PROTON, Mods, neutral_mass, with_fixed_mods
from percogrid.engine.naming.peptides import parse, without_flanks

Row = dict[str, Any]


@dataclass(frozen=True)
class Ion:
    """A peptide at a charge, with its flanks and both m/z values where the input gave them."""

    sequence: str
    mods: Mods
    before: str
    after: str
    charge: int | None
    measured_mz: float | None
    calculated_mz: float | None

    @classmethod
    def of(cls, row: Row) -> Ion:
        """Fixed modifications are given where they explain the calculated mass."""
        peptide, calculated, charge = row["peptide"], row["calculated_mass"] or math.nan, row["charge"]
        sequence, mods = parse(peptide)
        complete = with_fixed_mods(sequence, mods, calculated)
        gap = calculated - neutral_mass(sequence, complete)
        is_neutral = abs(gap) < 0.1  # Percolator input holds M+H as a rule, but not always
        mods = complete if is_neutral or abs(gap - PROTON) < 0.1 else mods
        flanks = (peptide[0], peptide[-1]) if without_flanks(peptide) != peptide else ("-", "-")
        measured_mz, calculated_mz = (
            (mass - PROTON * (not is_neutral)) / charge + PROTON if charge and mass and math.isfinite(mass) else None
            for mass in (row["precursor_mass"], calculated)
        )
        before, after = (flank if flank.isascii() and flank.isupper() else "-" for flank in flanks)
        kept = {site: mods[site] for site in sorted(mods) if mods[site]}
        return cls(sequence or "X", kept, before, after, charge, measured_mz, calculated_mz)


def source_of(row: Row) -> tuple[str, str]:
    """The run and the spectrum file in it."""
    return row["run"], row["spectrum_file"]
