"""Where the enzyme of a search cuts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Enzyme:
    """The residues at which an enzyme cuts, and on which side. The default is trypsin.

    Exceptions such as trypsin's before proline are left out: shuffled decoys would break them more often.
    """

    residues: str = "KR"
    cuts_after: bool = True

    @classmethod
    def named(cls, name: str) -> Enzyme:
        """The enzyme that an engine's name means, or else trypsin."""
        plain = "".join(filter(str.isalpha, name.lower()))
        return next((enzyme for start, enzyme in _ENZYMES.items() if plain.startswith(start)), cls())

    @classmethod
    def cutting(cls, bonds: Sequence[tuple[str, str]]) -> Enzyme:
        """The most specific enzyme that explains most of these peptide ends, or else trypsin."""
        known = sorted(
            {cls(), *_ENZYMES.values()}, key=lambda enzyme: (len(enzyme.residues), enzyme.residues, enzyme.cuts_after)
        )
        shares = [sum(enzyme.cuts(*bond) for bond in bonds) / max(len(bonds), 1) for enzyme in known]
        enough = max(0.95 * max(shares), 0.5)
        return next((enzyme for enzyme, share in zip(known, shares, strict=True) if share > enough), cls())

    def cuts(self, left: str, right: str) -> bool:
        """Whether it cuts between two residues. A protein's end, `-`, counts as cut."""
        return "-" in (left, right) or (left if self.cuts_after else right) in self.residues

    def missed(self, sequence: str) -> int:
        """The number of missed cleavages."""
        return sum(map((sequence[:-1] if self.cuts_after else sequence[1:]).count, self.residues))


_ENZYMES = {
    "lysc": Enzyme("K"),
    "lysn": Enzyme("K", cuts_after=False),
    "argc": Enzyme("R"),
    "aspn": Enzyme("D", cuts_after=False),
    "gluc": Enzyme("DE"),
    "glutamyl": Enzyme("DE"),
    "chymo": Enzyme("FWYL"),
    "cnbr": Enzyme("M"),
}
