"""The settings that a search result states. Each function here gives None for what is not stated, or makes no sense.

Nothing is inferred, and no fault in the settings stops a job, since they bear on no error rate.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, cast

from percogrid.engine.naming.modifications import label_mass, standard_labels
from percogrid.engine.naming.search_terms import UNSPECIFIC, enzyme_cutting, known_engine, known_enzyme
from percogrid.engine.summary import SearchedModification, SearchSettings, Specificity, Terminus, Tolerance

SPECIFICITIES: dict[str, Specificity] = {"2": "full", "1": "semi", "0": "none"}  # by the ends that the enzyme must cut

_PLACEHOLDERS = ("", "na", "n/a", "(null)", "null", "?", "-", "unknown", "unknown_enzyme", "default")
_UNITS = {
    **dict.fromkeys(("da", "dalton", "daltons", "amu", "mass"), (1.0, "Da")),
    **dict.fromkeys(("ppm", "parts per million"), (1.0, "ppm")),
    **dict.fromkeys(("%", "percent"), (1e4, "ppm")),
    "mmu": (1e-3, "Da"),
}
_NAMED_SITES = re.compile(r"(.+) \(\s*(?:(protein )?([NC])-term)?\s*((?-i:[A-Z]*))\)", re.IGNORECASE)
_CRUX_DIGESTION: dict[str, Specificity] = {"full": "full", "partial": "semi", "non-specific": "none"}


def text_in(value: object) -> str | None:
    text = " ".join(str(value or "").split())
    return None if text.lower() in _PLACEHOLDERS else text


def number_in(value: object) -> float | None:
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def stated(
    *,
    engine: object = None,
    engine_version: object = None,
    enzymes: Iterable[object] = (),
    missed_cleavages: object = None,
    specificity: Specificity | None = None,
    precursor_tolerance: Tolerance | None = None,
    fragment_tolerance: Tolerance | None = None,
    modifications: Iterable[SearchedModification | None] = (),
    databases: Iterable[object] = (),
) -> SearchSettings:
    """A record of those settings that are given. Known engines and enzymes get the names of PSI's vocabulary."""
    name = text_in(engine)
    known = known_engine(name or "")
    enzyme_names = list(dict.fromkeys(map(_enzyme_name, filter(None, map(text_in, enzymes)))))
    is_unspecific = enzyme_names == [UNSPECIFIC]
    missed = number_in(missed_cleavages)
    mods = {str(mod): mod for mod in modifications if mod}
    settings: dict[str, Any] = {
        "engine": known[1] if known else name,
        "engine_version": text_in(engine_version),
        "enzymes": enzyme_names or None,
        "missed_cleavages": None if missed is None or missed < 0 or is_unspecific else int(missed),
        "specificity": "none" if is_unspecific else specificity,
        "precursor_tolerance": precursor_tolerance,
        "fragment_tolerance": fragment_tolerance,
        "modifications": list(mods.values()) or None,
        "databases": list(dict.fromkeys(filter(None, map(text_in, databases)))) or None,
    }
    return cast(SearchSettings, {key: value for key, value in settings.items() if value is not None})


def _enzyme_name(name: str) -> str:
    known = known_enzyme(name)
    return known.name if known else name


def enzyme_of_rule(cuts: str, unless: str, cuts_after: bool) -> str:
    """The name of the enzyme that cuts so, or else the rule in words."""
    known = enzyme_cutting(cuts, unless, cuts_after)
    side, other_side = ("after", "before") if cuts_after else ("before", "after")
    return known.name if known else f"cleavage {side} {cuts}" + (f" but not {other_side} {unless}" if unless else "")


def tolerance(minus: object, plus: object, unit: object) -> Tolerance | None:
    """A window around a mass. Without its unit it means nothing, and one of no width stands for none."""
    below = number_in(minus)
    above = number_in(plus)
    factor, name = _UNITS.get(str(unit).strip().lower(), (0.0, ""))
    if below is None or above is None or not factor or below + above <= 0:
        return None
    return Tolerance(
        minus=round(below * factor, 9) + 0, plus=round(above * factor, 9), unit="ppm" if name == "ppm" else "Da"
    )


def within(reach: object, unit: object) -> Tolerance | None:
    return tolerance(reach, reach, unit)


def between(lower: object, upper: object, unit: object) -> Tolerance | None:
    """A window by its signed ends, such as -20 and 20."""
    start = number_in(lower)
    return None if start is None else tolerance(0 - start, upper, unit)


def half_bin(width: object) -> Tolerance | None:
    """The tolerance of an engine that bins its fragments. Comet's own mzIdentML has half the width, too."""
    number = number_in(width)
    return within(number / 2, "Da") if number else None


def terminus_of(end: str, is_of_protein: bool) -> Terminus | None:
    """The terminus for `n` or `c`, in any letter case."""
    if end.lower() == "n":
        return "Protein N-term" if is_of_protein else "N-term"
    if end.lower() == "c":
        return "Protein C-term" if is_of_protein else "C-term"
    return None


def modification(
    mass: object, residues: str, *, is_fixed: bool, terminus: Terminus | None = None, name: object = None
) -> SearchedModification | None:
    shift = number_in(mass)
    if not (shift or text_in(name)):
        return None
    return SearchedModification(
        name=text_in(name),
        mass=round(shift, 6) if shift else None,
        residues="".join(re.findall("[A-WYZ]", residues)),  # X stands for any
        terminus=terminus,
        is_fixed=is_fixed,
    )


def named_modification(title: str, is_fixed: bool, mass: object = None) -> SearchedModification | None:
    """A modification as Unimod, Mascot and OpenMS name it: `Phospho (ST)`, or `Acetyl (Protein N-term)`."""
    found = _NAMED_SITES.fullmatch(title.strip())
    name, protein, end, residues = found.groups("") if found else (title, "", "", "")
    shift = number_in(mass) or sum(map(label_mass, standard_labels(name, "")))
    return modification(shift, residues, is_fixed=is_fixed, terminus=terminus_of(end, bool(protein)), name=name)


def of_crux_enzyme(text: str) -> SearchSettings:
    """The enzyme and the specificity in a text such as `trypsin/p-full-digest`."""
    found = re.fullmatch(r"(.+?)-(full|partial|non-specific)-digest", text)
    return stated(enzymes=[found[1]], specificity=_CRUX_DIGESTION[found[2]]) if found else stated(enzymes=[text])


def of_parameters(engine: str, given: Mapping[str, str]) -> SearchSettings:
    """The settings among an engine's own parameters. Crux lists Comet's too, so the engine decides which count."""
    plain = engine.lower()
    if "comet" in plain:
        return _of_comet(given)
    if "crux" in plain or "tide" in plain:
        return stated(
            precursor_tolerance=within(given.get("precursor-window"), given.get("precursor-window-type")),
            fragment_tolerance=half_bin(given.get("mz-bin-width")),
        )
    if "fragger" in plain:
        return _of_msfragger(given)
    if "mascot" in plain:
        return stated(
            enzymes=[given.get("CLE")],
            missed_cleavages=given.get("PFA"),
            precursor_tolerance=within(given.get("TOL"), given.get("TOLU")),
            fragment_tolerance=within(given.get("ITOL"), given.get("ITOLU")),
        )
    return _of_tandem(given) if "tandem" in plain else {}


def _of_comet(given: Mapping[str, str]) -> SearchSettings:
    unit = {"0": "Da", "1": "mmu", "2": "ppm"}.get(given.get("peptide_mass_units", ""))
    if unit != "ppm" and given.get("precursor_tolerance_type") == "1":  # of the m/z, which is no one mass
        unit = None
    reach = given.get("peptide_mass_tolerance")
    upper = given.get("peptide_mass_tolerance_upper", reach)
    termini = given.get("num_enzyme_termini", "")
    return stated(
        missed_cleavages=given.get("allowed_missed_cleavage"),
        specificity="semi" if termini in ("8", "9") else SPECIFICITIES.get(termini),
        precursor_tolerance=between(given.get("peptide_mass_tolerance_lower"), upper, unit) or within(reach, unit),
        fragment_tolerance=half_bin(given.get("fragment_bin_tol")),
    )


def _of_msfragger(given: Mapping[str, str]) -> SearchSettings:
    units = {"0": "Da", "1": "ppm"}
    names = ("search_enzyme_name", "search_enzyme_name_1", "search_enzyme_name_2")
    lower = given.get("precursor_mass_lower")
    upper = given.get("precursor_mass_upper")
    fragment_unit = units.get(given.get("fragment_mass_units", ""))
    return stated(
        enzymes=map(given.get, names),
        precursor_tolerance=between(lower, upper, units.get(given.get("precursor_mass_units", ""))),
        fragment_tolerance=within(given.get("fragment_mass_tolerance"), fragment_unit),
    )


def _of_tandem(given: Mapping[str, str]) -> SearchSettings:
    parent = "spectrum, parent monoisotopic mass error"
    fragment = "spectrum, fragment monoisotopic mass error"
    semi: dict[str, Specificity] = {"yes": "semi", "no": "full"}
    return stated(
        enzymes=map(_tandem_enzyme, given.get("protein, cleavage site", "").split(",")),
        missed_cleavages=given.get("scoring, maximum missed cleavage sites"),
        specificity=semi.get(given.get("protein, cleavage semi", "")),
        precursor_tolerance=tolerance(*(given.get(f"{parent} {part}") for part in ("minus", "plus", "units"))),
        fragment_tolerance=within(given.get(fragment), given.get(f"{fragment} units")),
    )


def _tandem_enzyme(rule: str) -> str:
    """The enzyme of a rule such as `[RK]|{P}`. Square brackets hold residues that must be there, and X is any."""
    after = re.fullmatch(r"\[([A-WYZ]+)\]\|(?:\{([A-Z]*)\}|\[X\])", rule.strip())
    before = re.fullmatch(r"(?:\{([A-Z]*)\}|\[X\])\|\[([A-WYZ]+)\]", rule.strip())
    if after:
        return enzyme_of_rule(after[1], after[2] or "", cuts_after=True)
    if before:
        return enzyme_of_rule(before[2], before[1] or "", cuts_after=False)
    return UNSPECIFIC if rule.strip() == "[X]|[X]" else rule
