"""The peptides of a library: whether a match's peptide is fully known, and how it is spelled."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache

from percogrid.engine.chemistry.masses import ISOTOPE
from percogrid.engine.formats.spectra.precursors import MAX_MASS_GAP
from percogrid.engine.formats.writers.peptides import Row, peptide_of
from percogrid.engine.formats.writers.records import C_TERMINUS, N_TERMINUS, Modification, Peptide

_ISOTOPE_ERRORS = (0, 1, 2, 3, -1)
_MOSTLY = 0.8  # of its sites, which a fixed modification must be seen on


def has_weighed_mods(peptide: Peptide) -> bool:
    """Whether each modification has a mass that is exact: Unimod's, or one with at least two decimals."""
    return all(mod.mass is not None and (mod.term or round(mod.mass, 1) != mod.mass) for _, mod in peptide.mods)


def has_defined_fragments(peptide: Peptide) -> bool:
    """Whether each residue has a mass, and each modification a place."""
    return peptide.mass is not None and all(at is not None for at, _ in peptide.mods)


def fits(peptide: Peptide, precursor_mass: float) -> bool:
    return peptide.mass is not None and abs(peptide.mass - precursor_mass) < MAX_MASS_GAP


def completed(rows: Sequence[Row], peptides: Sequence[Peptide], precursor_masses: Sequence[float]) -> list[Peptide]:
    """The peptides with the fixed modifications that their precursors show, for an input without calculated masses.

    One precursor may fit a modification by chance, as in an open search. So a modification is added only if most of the
    sites that could have it show it.
    """
    proposed = [
        peptide if fits(peptide, mass) else _weighed_by_precursor(row, peptide, mass)
        for row, peptide, mass in zip(rows, peptides, precursor_masses, strict=True)
    ]
    sites = Counter(site for peptide in peptides for site in (N_TERMINUS, *peptide.sequence, C_TERMINUS))
    sites.subtract(mod.site for peptide in peptides for _, mod in peptide.mods)
    added = [
        [mod for at, mod in complete.mods if (at, mod) not in spelled.mods]
        for complete, spelled in zip(proposed, peptides, strict=True)
    ]
    counts = Counter(mod for mods in added for mod in mods)
    return [
        complete if all(counts[mod] >= _MOSTLY * sites[mod.site] for mod in mods) else spelled
        for complete, spelled, mods in zip(proposed, peptides, added, strict=True)
    ]


def _weighed_by_precursor(row: Row, spelled: Peptide, precursor_mass: float) -> Peptide:
    candidates = (peptide_of(row, precursor_mass - error * ISOTOPE) for error in _ISOTOPE_ERRORS)
    return next((peptide for peptide in candidates if peptide and fits(peptide, precursor_mass)), spelled)


def mods_by_site(peptide: Peptide) -> dict[int, Modification]:
    """One modification for each modified site. Readers keep only one, so several become their summed mass."""
    stacks = defaultdict(list)
    for at, mod in peptide.mods:
        stacks[at or 0].append(mod)
    merged = {}
    for at, (first, *others) in sorted(stacks.items()):
        mass = sum(mod.mass or 0 for mod in (first, *others))
        merged[at] = Modification(first.site, mass, None, f"{mass:+.4f}") if others else first
    return merged


@lru_cache(maxsize=2**16)
def modified_sequence(peptide: Peptide) -> str:
    """The spelling that both OpenMS and DIA-NN read, such as `(UniMod:1)AC(UniMod:4)W[+123.4567]K.(UniMod:2)`."""
    sites = ["", *peptide.sequence, ""]
    for at, mod in mods_by_site(peptide).items():
        label = f"(UniMod:{mod.term.accession.partition(':')[2]})" if mod.term else f"[{mod.mass:+.4f}]"
        sites[at] += f".{label}" if at > len(peptide.sequence) else label
    return "".join(sites)
