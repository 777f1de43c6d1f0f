"""How files spell a peptide with its modifications."""

from __future__ import annotations

import re

from percogrid.engine.chemistry.masses import (
    Mods,
)

# Unimod's number, the mass, and the names in use.
_KNOWN = (
    (1, 42.010565, "acetyl ac"),
    (4, 57.021464, "carbamidomethyl cam"),
    (5, 43.005814, "carbamyl"),
    (7, 0.984016, "deamidated deamidation de"),
    (21, 79.966331, "phospho ph"),
    (27, -18.010565, "glu->pyro-glu"),
    (28, -17.026549, "gln->pyro-glu"),
    (34, 14.01565, "methyl"),
    (35, 15.994915, "oxidation ox"),
    (36, 28.0313, "dimethyl"),
    (39, 45.987721, "methylthio"),
    (121, 114.042927, "gg glygly"),
    (188, 6.020129, ""),
    (214, 144.102063, "itraq4plex"),
    (259, 8.014199, ""),
    (267, 10.008269, ""),
    (385, -17.026549, "ammonia-loss"),
    (730, 304.20536, "itraq8plex"),
    (737, 229.162932, "tmt6plex"),
    (2016, 304.207146, "tmtpro"),
)
_MASSES_BY_NAME = {name: mass for number, mass, names in _KNOWN for name in (f"unimod:{number}", *names.split())}
_TOKEN = re.compile(r"([A-Z])|[\[(]([^\])]*)[\])]")
_OUTER = re.compile(r"[\[(]((?:[^\[\]()]|\([^\[\]()]*\))*)[\])]")
_INNER = re.compile(r" ?\([^)]*\)")
_LOWER_CASE = re.compile(r"[\[(][^\])]*[\])]|^n(?=[\[(])|c(?=[\[(][^\])]*[\])]$)|(oxM|p[STY]|[a-z])")
_PREFIXED = {"oxM": "M[ox]", "pS": "S[ph]", "pT": "T[ph]", "pY": "Y[ph]"}
_FLANKED = re.compile(r"^.\.(.+)\..$")


def spell(sequence: str, mods: Mods, before: str = "-", after: str = "-") -> str:
    """As Percolator input has it: `K.n[42.0106]PEM[15.9949]K.A`."""
    sites = ["", *sequence, ""]
    for site, mass in mods.items():
        sites[site] = f"{sites[site] or ('c' if site else 'n')}[{mass:.4f}]"
    return f"{before}.{''.join(sites)}.{after}"


def without_flanks(peptide: str) -> str:
    return _FLANKED.sub(r"\1", peptide)


def bracketed(peptide: str) -> str:
    """Without flanks, and with each modification in one pair of brackets.

    Some tools nest them, as in `M(Oxidation (M))`, and some write a modified residue in lower case.
    """

    def upper(found: re.Match[str]) -> str:
        return _PREFIXED.get(found[1], f"{found[1].upper()}[{found[1]}]") if found[1] else found[0]

    body = without_flanks(peptide)
    if body == body.upper():
        return body
    return _LOWER_CASE.sub(upper, _OUTER.sub(lambda found: f"[{_INNER.sub('', found[1])}]", body))


def parse(peptide: str) -> tuple[str, Mods]:
    """The residues and modifications in any of the usual spellings. An unknown name weighs nothing."""
    body, residues = bracketed(peptide), []
    mods: Mods = {}
    for token in _TOKEN.finditer(body):
        if token[1]:
            residues.append(token[1])
            continue
        site = len(residues) + (bool(residues) and body[token.start() - 1] in "c-")
        mods[site] = mods.get(site, 0) + mod_mass(token[2])
    return "".join(residues), {min(site, len(residues) + 1): mass for site, mass in mods.items()}


def mod_mass(text: str) -> float:
    """The mass of what stands between a modification's brackets, or 0 if it is unknown."""
    if mass := _MASSES_BY_NAME.get(text.lower().partition(" ")[0]):
        return mass
    parts = text.split(",")
    return sum(map(float, parts)) if all(re.fullmatch(r"[-+]?\d+\.?\d*", part) for part in parts) else 0.0
