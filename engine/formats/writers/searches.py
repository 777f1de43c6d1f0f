"""The modifications that an export declares for a search: those that its input states, and any others that occur."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from percogrid.engine.formats.writers.records import (
    C_TERMINUS,
    N_TERMINUS,
    Modification,
    Peptide,
    Term,
    searched_modifications,
)
from percogrid.engine.naming.unimod_terms import unimod_term
from percogrid.engine.summary import SearchSettings, Terminus

_SAME_MASS = 0.01  # Da
_TERMINI: dict[str, Terminus] = {N_TERMINUS: "N-term", C_TERMINUS: "C-term"}


class Declared(NamedTuple):
    """A modification that was searched on one kind of site."""

    mod: Modification  # its site is the residue, or else the terminus
    terminus: Terminus | None
    is_fixed: bool

    @classmethod
    def of_found(cls, mod: Modification, is_fixed: bool) -> Declared:
        return cls(mod, _TERMINI.get(mod.site), is_fixed)

    @property
    def residue(self) -> str:
        return self.mod.site if len(self.mod.site) == 1 else ""

    @property
    def is_everywhere(self) -> bool:
        """Whether every peptide has it on every site of its kind."""
        return self.is_fixed and self.terminus in (None, self.mod.site)

    def covers(self, found: Modification) -> bool:
        """Whether a peptide's modification is this one."""
        is_same_term = found.term is not None and found.term == self.mod.term
        is_same_mass = abs((found.mass or 0) - (self.mod.mass or 0)) < _SAME_MASS
        sites = (self.mod.site, (self.terminus or self.mod.site).removeprefix("Protein "))
        return (is_same_term or is_same_mass) and found.site in sites


def stated_modifications(settings: SearchSettings) -> Iterator[Declared]:
    """The input's own list, with an entry for each residue. The formats cannot declare one that has no mass."""
    for stated in settings.get("modifications", ()):
        mass = stated["mass"]
        if mass is None:
            continue
        end = (stated["terminus"] or "").removeprefix("Protein ")
        for residue in stated["residues"] or [""]:
            found = unimod_term(mass, residue, end == N_TERMINUS, end == C_TERMINUS)
            if found:
                term = Term(f"UNIMOD:{found.number}", found.name)
                mod = Modification(residue or end, found.mass, term, f"{found.mass:+.4f}")
            else:
                mod = Modification(residue or end, mass, None, stated["name"] or f"{mass:+.4f}")
            yield Declared(mod, stated["terminus"], stated["is_fixed"])


def declared_modifications(settings: SearchSettings, peptides: Iterable[Peptide]) -> list[Declared]:
    stated = list(dict.fromkeys(stated_modifications(settings)))
    others = [
        Declared.of_found(mod, is_fixed)
        for mod, is_fixed in searched_modifications(peptides).items()
        if mod.mass is not None and not any(known.covers(mod) for known in stated)
    ]
    return stated + others
