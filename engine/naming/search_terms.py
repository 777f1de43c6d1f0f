"""The enzymes and search engines that PSI's vocabulary knows, and a search's settings in words."""

from __future__ import annotations

import re
from typing import NamedTuple

from percogrid.engine.summary import SearchedModification, SearchSettings, Tolerance

UNSPECIFIC = "unspecific cleavage"
NO_CLEAVAGE = "no cleavage"


class KnownEnzyme(NamedTuple):
    name: str  # in the PSI-MS vocabulary, as is the next
    accession: str
    cuts: str = ""  # the residues, in alphabetical order; empty where engines differ in them
    unless: str = ""  # the residue on the other side that stops it
    cuts_after: bool = True
    aliases: str = ""


_ENZYMES = (
    KnownEnzyme("Trypsin", "MS:1001251", "KR", "P"),
    KnownEnzyme("Trypsin/P", "MS:1001313", "KR", aliases="stricttrypsin"),
    KnownEnzyme("Lys-C", "MS:1001309", "K", "P"),
    KnownEnzyme("Lys-C/P", "MS:1001310", "K"),
    KnownEnzyme("Lys-N", "MS:1003093", "K", cuts_after=False),
    KnownEnzyme("Arg-C", "MS:1001303", "R", "P"),
    KnownEnzyme("Asp-N", "MS:1001304", "D", cuts_after=False),
    KnownEnzyme("LysargiNase", "MS:1002708", "KR", cuts_after=False),
    KnownEnzyme("Chymotrypsin", "MS:1001306", "FLWY", "P"),
    KnownEnzyme("CNBr", "MS:1001307", "M", aliases="cyanogenbromide"),
    KnownEnzyme("PepsinA", "MS:1001311", aliases="pepsin"),
    KnownEnzyme("glutamyl endopeptidase", "MS:1001917", aliases="gluc"),
    KnownEnzyme("TrypChymo", "MS:1001312"),
    KnownEnzyme("V8-DE", "MS:1001314"),
    KnownEnzyme("V8-E", "MS:1001315"),
    KnownEnzyme("Asp-N_ambic", "MS:1001305"),
    KnownEnzyme("Formic_acid", "MS:1001308"),
    KnownEnzyme("leukocyte elastase", "MS:1001915"),
    KnownEnzyme("proline endopeptidase", "MS:1001916"),
    KnownEnzyme(UNSPECIFIC, "MS:1001956", aliases="none noenzyme nonspecific unspecific cuteverywhere"),
    KnownEnzyme(NO_CLEAVAGE, "MS:1001955", aliases="nocut"),
)
_ENGINES = {
    "Mascot": "MS:1001207",
    "SEQUEST": "MS:1001208",
    "OMSSA": "MS:1001475",
    "X!Tandem": "MS:1001476",
    "MaxQuant": "MS:1001583",
    "MyriMatch": "MS:1001585",
    "MS-GF+": "MS:1002048",
    "Comet": "MS:1002251",
    "Amanda": "MS:1002336",
    "Andromeda": "MS:1002337",
    "Tide": "MS:1002575",
    "Morpheus": "MS:1002661",
    "MetaMorpheus": "MS:1002826",
    "MSFragger": "MS:1003014",
    "Sage": "MS:1004007",
}


def _plain(name: str) -> str:
    return re.sub(r"[^a-z\d]", "", name.lower().replace("+", "plus"))


_ENZYME_BY_NAME = {name: enzyme for enzyme in _ENZYMES for name in (_plain(enzyme.name), *enzyme.aliases.split())}
_ENGINE_BY_NAME = {_plain(name): (accession, name) for name, accession in _ENGINES.items()}


def known_enzyme(name: str) -> KnownEnzyme | None:
    """The enzyme that has this name, in any letter case and punctuation."""
    return _ENZYME_BY_NAME.get(_plain(name))


def enzyme_cutting(cuts: str, unless: str, cuts_after: bool) -> KnownEnzyme | None:
    rule = ("".join(sorted(set(cuts))), unless, cuts_after)
    return next((known for known in _ENZYMES if cuts and (known.cuts, known.unless, known.cuts_after) == rule), None)


def known_engine(name: str) -> tuple[str, str] | None:
    """An engine's accession and name."""
    return _ENGINE_BY_NAME.get(_plain(name))


def tolerance_in_words(tolerance: Tolerance) -> str:
    if tolerance["minus"] == tolerance["plus"]:
        return f"{tolerance['plus']:g} {tolerance['unit']}"
    return f"{-tolerance['minus'] + 0:+g} to {tolerance['plus']:+g} {tolerance['unit']}"


def modification_in_words(mod: SearchedModification) -> str:
    """Such as `Oxidation (M)`, or `-17.0265 (N-term Q)` where the input gives no name."""
    sites = " ".join(filter(None, (mod["terminus"], mod["residues"])))
    name = mod["name"] or f"{mod['mass']:+.4f}"
    return f"{name} ({sites})" if sites else name


def settings_in_words(settings: SearchSettings) -> dict[str, object]:
    """The digestion, the database and the tolerances by name, for a format that has only text for them."""
    values: dict[str, object] = {
        "enzyme": " and ".join(settings.get("enzymes", ())),
        "missed cleavages": settings.get("missed_cleavages"),
        "specificity": settings.get("specificity"),
        "searched database": ", ".join(settings.get("databases", ())),
    }
    if "precursor_tolerance" in settings:
        values["precursor tolerance"] = tolerance_in_words(settings["precursor_tolerance"])
    if "fragment_tolerance" in settings:
        values["fragment tolerance"] = tolerance_in_words(settings["fragment_tolerance"])
    return {name: value for name, value in values.items() if value not in (None, "")}
