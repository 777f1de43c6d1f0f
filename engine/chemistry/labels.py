"""The fixed modifications and labels that engines leave out of a peptide's spelling, and which of them a mass shows."""

from __future__ import annotations

from bisect import bisect_left
from functools import lru_cache
from itertools import product
from math import isfinite
from typing import NamedTuple

from percogrid.engine.chemistry.masses import PROTON, Mods, neutral_mass

ON_CYSTEINE = (57.021464, 0.0, 58.005479, 45.987721, 71.037114, 125.047679)  # the likeliest first, as below


class Sites(NamedTuple):
    """How many sites a peptide has for a label. A reagent needs a free amine, and heavy isotopes do not."""

    free_n_terminus: int
    free_lysines: int
    lysines: int
    arginines: int

    @classmethod
    def of(cls, sequence: str, mods: Mods) -> Sites:
        lysines = sequence.count("K")
        taken = sum(0 < at <= len(sequence) and sequence[at - 1] == "K" for at in mods)
        return cls(0 not in mods, lysines - taken, lysines, sequence.count("R"))


class Label(NamedTuple):
    """An isotopic or chemical label, by the mass that it adds at each kind of site."""

    name: str
    shifts: tuple[float, float, float, float]  # on each kind of `Sites`
    is_channel: bool = False  # a search may hold it beside others of its kind, and beside unlabelled peptides

    def mass(self, sites: Sites) -> float:
        return sum(shift * count for shift, count in zip(self.shifts, sites, strict=True))

    def on(self, sequence: str, mods: Mods) -> Mods:
        """The mass that the label adds at each site of a peptide."""
        n_terminus, amine, lysine, arginine = self.shifts
        added = {0: n_terminus} if n_terminus and 0 not in mods else {}
        for at, residue in enumerate(sequence, 1) if self is not UNLABELLED else ():
            shift = 0.0
            if residue == "K":
                shift = lysine if at in mods else lysine + amine
            elif residue == "R":
                shift = arginine
            if shift:
                added[at] = shift
        return added


def _on_amines(name: str, shift: float, is_channel: bool = False) -> Label:
    return Label(name, (shift, shift, 0, 0), is_channel)


UNLABELLED = Label("no label", (0, 0, 0, 0), is_channel=True)
TMT = _on_amines("TMT", 229.162932)
TMTPRO = _on_amines("TMTpro", 304.207146)
TMT2 = _on_amines("TMT2plex", 225.155833)
ITRAQ4 = _on_amines("iTRAQ4plex", 144.102063)
ITRAQ8 = _on_amines("iTRAQ8plex", 304.20536)
USUAL_LABELS = (
    UNLABELLED,
    TMT,
    TMTPRO,
    ITRAQ4,
    _on_amines("dimethyl", 28.0313, True),
    _on_amines("TMTzero", 224.152478),
)

_HEAVY_LYSINE = {0: 0, 4: 4.025107, 6: 6.020129, 8: 8.014199}
_HEAVY_ARGININE = {0: 0, 6: 6.020129, 10: 10.008269}
_SILAC = ((8, 10), (4, 6), (6, 6), (6, 10), (8, 6), (8, 0), (6, 0), (4, 0), (0, 10), (0, 6))
_BLOCKING = {"acetyl": 42.010565, "heavy acetyl": 45.029395, "propionyl": 56.026215}
LABELS = (
    *USUAL_LABELS,
    *(ITRAQ8, TMT2),
    *(Label(f"SILAC K+{k} R+{r}", (0, 0, _HEAVY_LYSINE[k], _HEAVY_ARGININE[r]), True) for k, r in _SILAC),
    *(_on_amines(f"dimethyl +{shift:.0f}", shift, True) for shift in (32.056407, 34.063117, 36.07567)),
    *(_on_amines(f"mTRAQ +{shift:.0f}", shift, True) for shift in (140.094963, 148.109162)),
    *(Label(f"{name} on K", (0, shift, 0, 0)) for name, shift in {**_BLOCKING, "dimethyl": 28.0313}.items()),
    *(_on_amines(name, shift) for name, shift in _BLOCKING.items()),
)

_ROUGHLY = 0.1  # Da, within which a usual label fits
_CLOSELY = 0.012  # Da, within which one of the many others does


def fixed_on(sequence: str, mods: Mods, on_cysteine: float, label: Label) -> Mods:
    """The mass that a modification of cysteine and a label add at each site of a peptide."""
    has_any = on_cysteine and "C" in sequence
    free = (at for at, residue in enumerate(sequence if has_any else "", 1) if residue == "C" and at not in mods)
    return dict.fromkeys(free, on_cysteine) | label.on(sequence, mods)


def explaining(sequence: str, mods: Mods, mass: float, may_be_protonated: bool = False) -> tuple[float, Label] | None:
    """The modification of cysteine and the label that give a peptide this calculated mass, if any do."""
    missing = mass - neutral_mass(sequence, mods)
    if not isfinite(missing):
        return None
    cysteines = sequence.count("C") - sum(0 < at <= len(sequence) and sequence[at - 1] == "C" for at in mods)
    offsets = (0, PROTON) if may_be_protonated else (0,)
    if any(abs(missing - offset - ON_CYSTEINE[0] * cysteines) < _ROUGHLY for offset in offsets):
        return ON_CYSTEINE[0], UNLABELLED
    totals, choices = _choices(cysteines, Sites.of(sequence, mods))
    fitting = []
    for offset in offsets:
        start = bisect_left(totals, missing - offset - _ROUGHLY)
        stop = bisect_left(totals, missing - offset + _ROUGHLY)
        for at in range(start, stop):
            is_usual = choices[at][0] < len(USUAL_LABELS)
            if is_usual or abs(totals[at] + offset - missing) < _CLOSELY:
                fitting.append(choices[at])
    if not fitting:
        return None
    label, on_cysteine = min(fitting)
    return ON_CYSTEINE[on_cysteine], LABELS[label]


@lru_cache(maxsize=1024)
def _choices(cysteines: int, sites: Sites) -> tuple[list[float], list[tuple[int, int]]]:
    """Each label with each modification of cysteine, by their positions in the lists, in the order of what they add."""
    pairs = product(enumerate(label.mass(sites) for label in LABELS), enumerate(ON_CYSTEINE))
    ordered = sorted((mass + shift * cysteines, (first, second)) for (first, mass), (second, shift) in pairs)
    return [total for total, _ in ordered], [choice for _, choice in ordered]


def summed(first: Mods, second: Mods) -> Mods:
    """Two sets of modifications as one."""
    return first | {at: first.get(at, 0) + shift for at, shift in second.items()}


def with_fixed_mods(sequence: str, mods: Mods, calculated_mass: float) -> Mods:
    """Add the common fixed modifications that explain a calculated mass, be that neutral or protonated.

    Percolator input does not spell them out. If none fit, cysteines are taken to be carbamidomethylated.
    """
    found = explaining(sequence, mods, calculated_mass, may_be_protonated=True) or (ON_CYSTEINE[0], UNLABELLED)
    return summed(mods, fixed_on(sequence, mods, *found))
