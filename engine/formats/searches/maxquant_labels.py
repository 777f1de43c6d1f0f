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

_MIN_EVIDENCE = 3  # ions; fewer show no label
_IONS_USED = 6  # b and y ions count up to this length
_PRECURSOR_REACH = 0.1  # Da
_FRAGMENT_REACH = 0.5  # Da


class LabelEvidence(NamedTuple):
    """The mass that an ion has beyond its spelling. A precursor may have several readings."""

    excesses: Sequence[float]
    sites: Sites
    reach: float


def count_channels(columns: Sequence[str]) -> int:
    """The number of reporter ions, which MaxQuant lists several times over: as measured, corrected and counted."""
    numbers = (re.fullmatch(r"(?i)reporter intensity (?:corrected |count )?(\d+)", name) for name in columns)
    return len({found[1] for found in numbers if found})


def precursor_evidence(match: Match, precursors: Sequence[float]) -> LabelEvidence:
    """The evidence in the m/z of the spectra that the match's scan may mean. Each may be a higher isotope's."""
    gaps = [(mz - PROTON) * match.charge - match.calculated_mass for mz in precursors]
    sites = Sites.of(match.sequence, match.mods | match.fixed_mods)
    return LabelEvidence([gap - step * ISOTOPE for gap in gaps for step in range(3)], sites, _PRECURSOR_REACH)


def fragment_evidence(match: Match, ions: str, masses: str) -> Iterator[LabelEvidence]:
    """The evidence in the columns `Matches` and `Masses`. The first ions of each series are enough."""
    mods = summed(match.mods, match.fixed_mods)
    length = len(match.sequence)
    for ion, mz in zip(ions.split(";"), masses.split(";"), strict=False):
        found = re.fullmatch(r"([by])(\d+)", ion)
        if not found or int(found[2]) >= min(_IONS_USED, length):
            continue
        is_b_ion = found[1] == "b"
        size = int(found[2])
        start = 0 if is_b_ion else length - size
        residues = match.sequence[start : start + size]
        ion_mods: Mods = {at - start: shift for at, shift in mods.items() if start < at <= start + size}
        if not is_b_ion:
            ion_mods[0] = 0  # a y ion has no N-terminus for a label to take
        elif 0 in mods:
            ion_mods[0] = mods[0]
        unlabelled_mz = neutral_mass(residues, ion_mods) + PROTON - (WATER if is_b_ion else 0)
        excess = float(mz.replace(",", ".")) - unlabelled_mz
        yield LabelEvidence([excess], Sites.of(residues, ion_mods), _FRAGMENT_REACH)


def seen_label(evidence: Sequence[LabelEvidence], likeliest: Label | None) -> Label | None:
    """The label that explains most of the evidence, which may be `UNLABELLED`. None if there is no majority."""
    if len(evidence) < _MIN_EVIDENCE:
        return None
    labels = [LABELS[0], likeliest, *LABELS[1:]] if likeliest else list(LABELS)  # the order settles a tie
    shifts = np.array([label.shifts for label in labels])
    votes = np.zeros(len(labels))
    for excesses, sites, reach in evidence:
        votes += (np.abs(np.subtract.outer(shifts @ sites, excesses)) < reach).any(axis=1)
    return labels[int(votes.argmax())] if 2 * votes.max() > len(evidence) else None
