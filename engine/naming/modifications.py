"""One spelling for a modification, whether a file gives its name, its accession, its mass shift or a residue's mass."""

from __future__ import annotations

import re
from functools import lru_cache

from percogrid.engine.chemistry.masses import HYDROGEN, RESIDUE_MASSES, WATER
from percogrid.engine.chemistry.unimod import unimod_masses

# Unimod's number, the mass, the usual sites (n and c are the termini), and the names in use.
_COMMON = (
    (1, 42.010565, "nK", "acetyl ac ace acetylation"),
    (2, -0.984016, "c", "amidated"),
    (4, 57.021464, "C", "carbamidomethyl cam cmm carbamidomethylation"),
    (5, 43.005814, "K", "carbamyl"),
    (7, 0.984016, "NQR", "deamidated deamidation de deam"),
    (21, 79.966331, "STYH", "phospho ph p phosphorylation"),
    (27, -18.010565, "nE", "glu->pyro-glu"),
    (28, -17.026549, "nQC", "gln->pyro-glu"),
    (34, 14.01565, "KR", "methyl"),
    (35, 15.994915, "MWPHC", "oxidation ox"),
    (36, 28.0313, "nKR", "dimethyl"),
    (39, 45.987721, "C", "methylthio"),
    (121, 114.042927, "K", "gg glygly"),
    (188, 6.020129, "KR", ""),
    (214, 144.102063, "nKY", "itraq4plex"),
    (259, 8.014199, "K", ""),
    (267, 10.008269, "R", ""),
    (385, -17.026549, "", "ammonia-loss"),
    (730, 304.20536, "", "itraq8plex"),
    (737, 229.162932, "nKS", "tmt6plex tmt10plex"),
    (2016, 304.207146, "nKS", "tmtpro"),
)
_BY_NAME = {name: mass for number, mass, _, names in _COMMON for name in (f"unimod:{number}", *names.split())}
_NAMES = {f"{mass:+.4f}": names.split()[0] for _, mass, _, names in reversed(_COMMON) if names}
_UNMODIFIED = RESIDUE_MASSES | {"n": HYDROGEN, "c": WATER - HYDROGEN}
_NUMBER = re.compile(r"[-+]?\d+(?:\.(\d*))?")
_SINGLE_PRECISION = 1e-4  # of a mass that went through a float


@lru_cache(maxsize=2**16)
def standard_labels(text: str, site: str) -> tuple[str, ...]:
    """What stands between ProForma's brackets: a signed mass shift, or the name if no mass is known for it.

    `site` is the residue, or `n` or `c` for a terminus. Tide lists several modifications with commas.
    """
    parts = [part.strip() for part in text.split(",")]
    if all(map(_NUMBER.fullmatch, parts)):
        shifts = [_shift(part, site) for part in parts]
        return tuple(_shown(shift) for shift in shifts if abs(shift) >= _SINGLE_PRECISION)
    # ProForma may give alternatives after a bar, and the label of an ambiguous site after a hash.
    names = [name.partition("#")[0].strip() for name in text.split("|")]
    for name in filter(None, names):
        name = re.sub(r"(?i)^obs:", "", name)
        if _NUMBER.fullmatch(name):
            return standard_labels(name, site)
        is_other_de = name == "de" and site not in "NQR"  # MaxQuant shortens Dehydrated to that too
        mass = None if is_other_de else _named_mass(name.lower())
        if mass is not None:
            return (_shown(mass),)
    return (names[0].replace("[", "(").replace("]", ")"),) if names[0] else ()


def label_mass(label: str) -> float:
    """The mass shift of a standard label, or 0 if it is a name."""
    return float(label) if _NUMBER.fullmatch(label) else 0.0


def _shown(mass: float) -> str:
    return f"{mass:+.4f}"


def _shift(number: str, site: str) -> float:
    """The common modification that a number is a rounding of, or else the number itself.

    An unsigned number may be the mass of the whole residue, as in `M[147]`.
    """
    value = float(number)
    decimals = len(number.partition(".")[2])
    shift = _common_shift(value, decimals, site, on_any_site=decimals >= 2)
    if shift is None and number[0] not in "+-" and site in _UNMODIFIED:
        shift = _common_shift(value - _UNMODIFIED[site], decimals, site, on_any_site=False)
    return value if shift is None else shift


def shift_of_whole(number: str, site: str) -> float:
    """The shift where a number is known to be the mass of the whole residue or terminus."""
    value = float(number) - _UNMODIFIED.get(site, 0)
    decimals = len(number.partition(".")[2])
    return _common_shift(value, decimals, site, on_any_site=decimals >= 2) or value


def _common_shift(value: float, decimals: int, site: str, on_any_site: bool) -> float | None:
    """The common modification that rounds to a value. With under two decimals, the site must be a usual one too."""
    reach = 0.5 * 10**-decimals + _SINGLE_PRECISION
    near = [
        (site not in sites, abs(mass - value), mass)
        for _, mass, sites, _ in _COMMON
        if abs(mass - value) <= reach and (site in sites or on_any_site)
    ]
    return min(near)[2] if near else None


def is_of_amines(shift: float) -> bool:
    """Whether a shift is that of a common modification of the N-terminus and of lysine, such as acetyl or TMT."""
    return any(abs(mass - shift) < 0.005 for _, mass, sites, _ in _COMMON if sites.startswith("nK"))


def _named_mass(name: str) -> float | None:
    """The mass shift of a named modification, if it is known.

    The name may be spelled `Oxidation (M)`, `U:Oxidation`, `Oxidation of M`, or as MetaMorpheus's `Common
    Variable:Oxidation on M`.
    """
    name = re.sub(r"^(?:u|unimod):(?=\d)", "unimod:", name)
    siteless = re.sub(r" \(.*\)$| (?:on|of) .*$|@.*$", "", name)
    spellings = [name, siteless, siteless.partition(":")[2]]
    known = [_BY_NAME[spelling] for spelling in spellings if spelling in _BY_NAME]
    if known:
        return known[0]
    if name.startswith("info:") or len(name) < 3:
        return None
    masses = unimod_masses()
    return next((masses[spelling] for spelling in spellings if spelling in masses), None)


def label_name(label: str) -> str:
    """The usual name of a common modification, and any other label as it is."""
    return _NAMES.get(label, label)
