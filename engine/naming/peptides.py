"""A peptide in any engine's notation, as bare residues and modifications, and as ProForma."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

from percogrid.engine.chemistry.masses import UNPLACED, Mods
from percogrid.engine.naming.modifications import label_mass, standard_labels

UnknownMassMods = tuple[tuple[int, str], ...]  # the site and the name of each modification whose mass is not known

FLANK = r"(?:[A-Z]*|[-_*@?\[\]nc]|\[[A-Z-]+\])"
_BOTH_FLANKS = re.compile(rf"{FLANK}\.(.+)\.{FLANK}")
_LONE_FLANK = re.compile(r"^(?:\[[A-Z-]+\])?\.|\.(?:\[[A-Z-]+\])?$")
_SINGLE_FLANKS = re.compile(r"^.\.(.+)\..$")
_CHARGE = re.compile(r"(?:/\+?(\d+)(?:\[[^\]]*\])?|(?<=_)\.(\d)|(?<=[A-Z\])_])_?([1-9]))$")
_LISTED_MODS = re.compile(r"([A-Z]+)#((?:[^;]+:\d+;?)+)")  # PEPMK#Oxidation:4
_GLOBAL_MOD = re.compile(r"<\[([^>]*)\]@([A-Z,]+)>")
_END_GROUPS = re.compile(r"(?:NH2|H|([\w ]+?))-(.+)-(?:COOH|OH)")
_RANGE = re.compile(r"\(\??([A-Z]+)\)(?=\[)")
_TOKEN = re.compile(
    r"(?P<residue>[A-Z])"
    r"|(?P<group>\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\((?:[^()]|\([^()]*\))*\)|<[^<>]*>|\{[^{}]*\})(?P<unplaced>\?)?"
    r"|(?P<shift>[-+]\d+(?:\.\d+)?)"
    r"|(?P<terminus>(?:^n|(?<=\?)n|c|[-.])(?=[\[(])|-(?=[A-Z]))"
    r"|(?P<prefixed>oxM|p[STY])"
    r"|(?P<lower>[a-z])"
    r"|(?P<symbol>[*#@^~$%!&])"
)
_SYMBOL_NAMES = {"#": "hash"}  # which has a meaning of its own in ProForma
_CROSS_LINK = re.compile(r"#XL|XLMOD:|^[^\[(]*[A-Z]{3}.*?(?:(?<=[A-Z\])])(?:_|--|//)|\(\d+\)-)[A-Z][A-Z\[(]")


@dataclass(frozen=True)
class Peptidoform:
    """A sequence with its modifications."""

    sequence: str
    mods: tuple[tuple[int, str], ...]  # site and standard label, in order; sites are numbered as in `Mods`
    charge: int | None = None  # if the notation held one; it is no part of the peptide

    @property
    def proforma(self) -> str:
        sites = ["", *self.sequence, ""]
        unplaced = ""
        for site, label in self.mods:
            if site == UNPLACED:
                unplaced += f"[{label}]"
            else:
                sites[site] += f"[{label}]"
        first, *residues, last = sites
        return "".join([unplaced and f"{unplaced}?", first and f"{first}-", *residues, last and f"-{last}"])


@lru_cache(maxsize=2**14)
def parse_peptide(text: str) -> Peptidoform | None:
    """Parse a peptide in any notation. None for what is no single peptide, such as a number or a cross-link."""
    body = text.strip()
    flanked = _BOTH_FLANKS.fullmatch(body)
    body = flanked[1] if flanked else _LONE_FLANK.sub("", body)
    if "#XL" in body or "XLMOD:" in body:
        return None
    charge = None
    given: list[tuple[int, str]] = []
    listed = _LISTED_MODS.fullmatch(body)
    charged = _CHARGE.search(body)
    if listed:
        body = listed[1]
        entries = (entry.rpartition(":") for entry in listed[2].split(";") if entry)
        given = [(min(int(site), len(body) + 1), name) for name, _, site in entries]
    elif charged:
        body = body[: charged.start()]
        charge = int(charged[charged.lastindex or 0])
    everywhere = _GLOBAL_MOD.findall(body)
    body = _GLOBAL_MOD.sub("", body).strip("_")
    ends = _END_GROUPS.fullmatch(body)
    if ends:
        body = ends[2]
        given = [(0, ends[1])] if ends[1] else []
    sequence = _read_tokens(_RANGE.sub(r"\1", body.upper() if body.isalpha() and body.islower() else body), given)
    if not sequence:
        return None
    given += [(at, name) for name, on in everywhere for at, residue in enumerate(sequence, 1) if residue in on]
    sites = f"n{sequence}c"
    mods = [(at, label) for at, name in given for label in standard_labels(name, "" if at == UNPLACED else sites[at])]
    return Peptidoform(sequence, tuple(sorted(mods)), charge)


def _read_tokens(body: str, given: list[tuple[int, str]]) -> str:
    """The residues, or nothing if the text holds anything unknown. Modifications are added to `given`."""
    residues = ""
    at = 0
    is_at_end = False
    while at < len(body):
        token = _TOKEN.match(body, at)
        if token is None:
            return ""
        at = token.end()
        text = token[0]
        kind = token.lastgroup
        if kind == "terminus":
            is_at_end = bool(residues)
        elif kind in ("residue", "prefixed", "lower"):
            if is_at_end:
                return ""
            residues += text[-1].upper()
            if kind != "residue":
                given.append((len(residues), text[:-1] or f"INFO:{text}"))
        elif kind == "unplaced" or (text[0] == "{" and not residues):
            if kind == "unplaced" and not residues:  # the question mark is also that of the groups before it
                given[:] = [(UNPLACED if site == 0 else site, name) for site, name in given]
            given.append((UNPLACED, token["group"][1:-1]))
        else:
            if kind == "group":
                name = text[1:-1]
            elif kind == "shift":
                name = text
            else:
                name = f"INFO:{_SYMBOL_NAMES.get(text, text)}"
            given.append((len(residues) + is_at_end, name))
    return residues


def is_cross_link(text: str) -> bool:
    """Whether a text that is no single peptide is two, as pLink, Kojak, Oktoberfest or ProForma join them."""
    return bool(_CROSS_LINK.search(without_flanks(text)))


def parse(peptide: str) -> tuple[str, Mods]:
    """The residues, and the mass shift at each modified site. A modification of unknown mass weighs nothing."""
    return parse_with_names(peptide)[:2]


def parse_with_names(peptide: str) -> tuple[str, Mods, UnknownMassMods]:
    """The residues, the mass shift at each modified site, and the modifications of unknown mass."""
    parsed = parse_peptide(peptide) or Peptidoform("", ())
    if not parsed.mods:
        return parsed.sequence, {}, ()
    mods: Mods = {}
    unknown_mass_mods: UnknownMassMods = ()
    for site, label in parsed.mods:
        mass = label_mass(label)
        mods[site] = mods.get(site, 0) + mass
        if not mass:
            unknown_mass_mods += ((site, label),)
    return parsed.sequence, mods, unknown_mass_mods


def spell(
    sequence: str,
    mods: Mods,
    before: str = "-",
    after: str = "-",
    fixed: Mods | None = None,
    unknown_mass_mods: UnknownMassMods = (),
) -> str:
    """A peptide as Percolator input has it: `K.n[42.0106]PEM[15.9949]K[gl].A`."""
    if not (mods or fixed):
        return f"{before}.{sequence}.{after}"
    labels = [
        (site, f"{mass:.4f}") for site, mass in [*(fixed or {}).items(), *mods.items()] if mass or not unknown_mass_mods
    ]
    sites = ["", *sequence, ""]
    unplaced = ""
    for site, label in [*labels, *unknown_mass_mods]:
        if site == UNPLACED:
            unplaced += f"[{label}]"
        else:
            sites[site] = f"{sites[site] or ('c' if site else 'n')}[{label}]"
    return f"{before}.{unplaced and f'{unplaced}?'}{''.join(sites)}.{after}"


def without_flanks(peptide: str) -> str:
    """A peptide without its flanks, `PEPTIDE` for `K.PEPTIDE.R`, and with its modifications spelled as they were."""
    return _SINGLE_FLANKS.sub(r"\1", peptide)
