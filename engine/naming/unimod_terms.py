"""The Unimod entry that a mass shift at a site stands for."""

from __future__ import annotations

import html
from collections import defaultdict
from functools import cache, lru_cache
from typing import NamedTuple

from percogrid.engine.chemistry.unimod import unimod_rows

_AT_N_TERMINUS = ("3", "5")
_AT_C_TERMINUS = ("4", "6")  # Unimod's positions, of any peptide and of a protein
_SUBSTITUTION = "15"
_FINEST = 3e-4  # Da; engines take element masses from different tables
_USUAL_ISOMERS = ("Lactylation", "Deamidated:18O(1)")  # more often searched for than the older entries of their mass


class UnimodTerm(NamedTuple):
    number: int
    name: str
    mass: float


class _Specificity(NamedTuple):
    term: UnimodTerm
    average_mass: float
    position: str
    rarity: int  # 0 for those that Unimod lists by default, 1 for the others, 2 for substitutions
    origin: str  # Unimod's classification, such as Post-translational


@cache
def _specificities_by_site() -> dict[str, list[_Specificity]]:
    entries = {row["record_id"]: row for row in unimod_rows("modifications")}
    origins = {row["record_id"]: row["classification"] for row in unimod_rows("classifications")}
    uses = defaultdict(list)
    for row in unimod_rows("specificity"):
        entry = entries.get(row["mod_key"])
        if entry:
            name = html.unescape(entry.get("ex_code_name") or entry["code_name"])
            term = UnimodTerm(int(entry["record_id"]), name, float(entry["mono_mass"]))
            rarity = 2 if row["classifications_key"] == _SUBSTITUTION else int(row["hidden"])
            origin = origins[row["classifications_key"]]
            use = _Specificity(term, float(entry["avge_mass"]), row["position_key"], rarity, origin)
            uses[row["one_letter"]].append(use)
    return uses


@lru_cache(maxsize=2**14)
def unimod_term(shift: float, residue: str, is_first: bool, is_last: bool, reach: float = 0) -> UnimodTerm | None:
    """The entry for a mass shift at a site. None if none fits, or if several of different mass fit equally well.

    Without a `reach`, the shift counts to as many decimals as it has. Engines put a modification of the terminus on
    the residue there, and the other way round, so at an end of the peptide both are looked at.
    """
    fitting = _fitting(shift, residue, is_first, is_last, reach)
    least = min((use.rarity for use in fitting), default=0)
    terms = [use.term for use in sorted(fitting, key=_preference) if use.rarity == least]
    return terms[0] if terms and all(abs(term.mass - terms[0].mass) < 1e-5 for term in terms) else None


def _preference(use: _Specificity) -> tuple[bool, bool, int]:
    """Of isomers, the one that cells make comes first, and then the oldest."""
    return use.term.name not in _USUAL_ISOMERS, use.origin != "Post-translational", use.term.number


@lru_cache(maxsize=2**14)
def is_only_terminal(shift: float, residue: str, is_first: bool) -> bool:
    """Whether Unimod has a shift at that end of a peptide and not elsewhere, or as pyro-Glu for just that residue."""
    inside = _fitting(shift, residue, False, False)
    at_end = _fitting(shift, residue, is_first, not is_first)
    if any(not use.rarity and use not in inside and use in _specificities_by_site()[residue] for use in at_end):
        return True
    return not any(use.rarity < 2 for use in inside) and any(use.rarity < 2 for use in at_end)


def origins_of(term: UnimodTerm, site: str) -> set[str]:
    """How Unimod classifies a modification on a residue, or on `N-term` or `C-term`."""
    return {use.origin for use in _specificities_by_site().get(site, ()) if use.term == term}


def _fitting(shift: float, residue: str, is_first: bool, is_last: bool, reach: float = 0) -> list[_Specificity]:
    decimals = next((places for places in range(4) if round(shift, places) == shift), 4)
    reach = reach or min(max(10**-decimals, _FINEST), 0.5)
    sites = [residue]
    if is_first:
        sites.append("N-term")
    if is_last:
        sites.append("C-term")
    possible = [
        use
        for site in sites
        for use in _specificities_by_site().get(site, ())
        if (is_first or use.position not in _AT_N_TERMINUS) and (is_last or use.position not in _AT_C_TERMINUS)
    ]
    fitting = [use for use in possible if abs(use.term.mass - shift) <= reach]
    return fitting or [use for use in possible if abs(use.average_mass - shift) <= reach and not use.rarity]
