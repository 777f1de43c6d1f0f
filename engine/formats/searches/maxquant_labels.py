"""The labels that MaxQuant leaves out of both a peptide's sequence and its mass, as it does with TMT and iTRAQ.

The precursors of the searched spectra show them, and so do the fragment masses that msms.txt lists.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from percogrid.engine.chemistry.labels import ITRAQ4, ITRAQ8, LABELS, TMT, TMT2, TMTPRO, Label, Sites, summed
from percogrid.engine.chemistry.masses import ISOTOPE, PROTON, WATER, Mods, neutral_mass
from percogrid.engine.formats.searches.records import Match

BY_CHANNELS = {2: TMT2, 4: ITRAQ4, 6: TMT, 8: ITRAQ8, 10: TMT, 11: TMT, 16: TMTPRO, 18: TMTPRO, 35: TMTPRO}

_MIN_SIGHTINGS = 3
_IONS_USED = 6
_PRECURSOR_REACH = 0.1
_FRAGMENT_REACH = 0.5  # Da


class Sighting(NamedTuple):
    """By how much an ion is heavier than its spelling says. A precursor may have several readings."""

    excesses: Sequence[float]
    sites: Sites
    reach: float


def count_channels(columns: Sequence[str]) -> int:
    """Of the reporter ions, which MaxQuant lists several times over: as measured, corrected and counted."""
    numbers = (re.fullmatch(r"(?i)reporter intensity (?:corrected |count )?(\d+)", name) for name in columns)
    return len({found[1] for found in numbers if found})


def precursor_sighting(match: Match, precursors: Sequence[float]) -> Sighting:
    """`precursors` are the m/z of the spectra that the match's scan may mean. Each may be a higher isotope's."""
    gaps = [(mz - PROTON) * match.charge - match.calculated_mass for mz in precursors]
    sites = Sites.of(match.sequence, match.mods | match.fixed_mods)
    return Sighting([gap - step * ISOTOPE for gap in gaps for step in range(3)], sites, _PRECURSOR_REACH)


def fragment_sightings(match: Match, ions: str, masses: str) -> Iterator[Sighting]:
    """From the columns `Matches` and `Masses`. The first ions of each series are enough."""
    mods = summed(match.mods, match.fixed_mods)
    length = len(match.sequence)
    for ion, mz in zip(ions.split(";"), masses.split(";"), strict=False):
        found = re.fullmatch(r"([by])(\d+)", ion)
        if found and (size := int(found[2])) < min(_IONS_USED, length):
            start = 0 if found[1] == "b" else length - size
            residues = match.sequence[start : start + size]
            own: Mods = {at - start: shift for at, shift in mods.items() if start < at <= start + size}
            own |= {0: mods[0]} if 0 in mods and not start else {0: 0} if start else {}  # a y ion has no N-terminus
            plain = neutral_mass(residues, own) + PROTON - WATER * (found[1] == "b")
            yield Sighting([float(mz.replace(",", ".")) - plain], Sites.of(residues, own), _FRAGMENT_REACH)


def seen_label(sightings: Sequence[Sighting], likeliest: Label | None) -> Label | None:
    """The label that explains most sightings, which may be `UNLABELLED`. None if there is no majority."""
    if len(sightings) < _MIN_SIGHTINGS:
        return None
    labels = [LABELS[0], *[likeliest] * bool(likeliest), *LABELS[1:]]  # which settles a tie
    shifts = np.array([label.shifts for label in labels if label])
    votes = np.zeros(len(labels))
    for excesses, sites, reach in sightings:
        votes += (np.abs(np.subtract.outer(shifts @ sites, excesses)) < reach).any(axis=1)
    return labels[int(votes.argmax())] if 2 * votes.max() > len(sightings) else None
