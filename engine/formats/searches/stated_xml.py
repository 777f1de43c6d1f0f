"""The settings of a search in mzIdentML, pepXML and idXML, from lxml's elements."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from percogrid.engine.formats.searches.stated import (
    SPECIFICITIES,
    enzyme_of_rule,
    modification,
    named_modification,
    number_in,
    of_parameters,
    stated,
    terminus_of,
    text_in,
    tolerance,
    within,
)
from percogrid.engine.summary import SearchedModification, SearchSettings, Specificity, Tolerance

_TRUE = ("true", "1")
_SITE_RULE = re.compile(r"\(?\(\?<=\[?([A-Z]+)\]?\)\s*(?:\(\?!\[?([A-Z]+)\]?\))?\)?")
_OPENMS_SPECIFICITIES: dict[str, Specificity] = {"full": "full", "semi": "semi", "none": "none"}


def _values(element: Any, path: str) -> dict[str, str]:
    """The `value` of each element at a path, by its `name`."""
    return {item.get("name", ""): item.get("value", "").strip() for item in element.iterfind(path)}


def of_mzid_software(software: Any) -> SearchSettings:
    names = [software.get("name"), *_values(software, "{*}SoftwareName/*")]
    return stated(engine=next(filter(None, names), None), engine_version=software.get("version"))


def of_mzid_protocol(protocol: Any) -> SearchSettings:
    enzymes = protocol.findall("{*}Enzymes/{*}Enzyme")
    first = enzymes[0].attrib if enzymes else {}
    termini = _values(protocol, "{*}AdditionalSearchParams/*").get("NumTolerableTermini", "")  # MS-GF+ has it
    specificity = SPECIFICITIES.get(termini)
    if specificity is None and "semiSpecific" in first:
        specificity = "semi" if first["semiSpecific"] in _TRUE else "full"
    return stated(
        enzymes=map(_mzid_enzyme, enzymes),
        missed_cleavages=first.get("missedCleavages"),
        specificity=specificity,
        precursor_tolerance=_mzid_tolerance(protocol.find("{*}ParentTolerance")),
        fragment_tolerance=_mzid_tolerance(protocol.find("{*}FragmentTolerance")),
        modifications=map(_mzid_modification, protocol.iterfind("{*}ModificationParams/{*}SearchModification")),
    )


def _mzid_enzyme(enzyme: Any) -> str | None:
    pattern = (enzyme.findtext("{*}SiteRegexp") or "").strip()
    rule = _SITE_RULE.fullmatch(pattern)
    by_rule = enzyme_of_rule(rule[1], rule[2] or "", cuts_after=True) if rule else pattern
    return next(filter(None, [*_values(enzyme, "{*}EnzymeName/*"), enzyme.get("name"), by_rule]), None)


def _mzid_tolerance(element: Any) -> Tolerance | None:
    params = {} if element is None else {param.get("accession"): param for param in element}
    plus = params.get("MS:1001412")
    minus = params.get("MS:1001413")
    if plus is None or minus is None:
        return None
    above, below = (number_in(param.get("value", "").partition(" ")[0]) for param in (plus, minus))
    if above is None or below is None:
        return None
    if above < 0 < below:  # Comet puts the signed lower end in the place of the upper one
        return tolerance(-above, below, plus.get("unitName"))
    return tolerance(abs(below), abs(above), plus.get("unitName"))


def _mzid_modification(mod: Any) -> SearchedModification | None:
    rule = re.search(r"(protein )?([NC])-term", " ".join(_values(mod, "{*}SpecificityRules/*")))
    terms = _values(mod, "{*}cvParam")
    return modification(
        mod.get("massDelta"),
        mod.get("residues", ""),
        is_fixed=mod.get("fixedMod") in _TRUE,
        terminus=terminus_of(rule[2], bool(rule[1])) if rule else None,
        name=terms.get("unknown modification", next(iter(terms), None)),
    )


def of_pepxml_summary(summary: Any) -> SearchSettings:
    """The settings in a `search_summary`. The sample's enzyme, which stands before it, serves if it names none."""
    engine = summary.get("search_engine", "")
    version = summary.get("search_engine_version", "")
    if version.startswith("MSFragger"):  # which calls itself X! Tandem, as the schema has no name for it
        engine = "MSFragger"
        version = version.removeprefix(engine).lstrip("- ")
    found = summary.find("{*}enzymatic_search_constraint")
    constraint = {} if found is None else found.attrib
    of_sample = [enzyme.get("name") for enzyme in summary.getparent().iterfind("{*}sample_enzyme")]
    parameters = of_parameters(engine, _values(summary, "{*}parameter"))
    enzyme = text_in(constraint.get("enzyme"))
    return parameters | stated(
        engine=engine,
        engine_version=version,
        enzymes=parameters.get("enzymes") or ([enzyme] if enzyme else of_sample if constraint else []),
        missed_cleavages=constraint.get("max_num_internal_cleavages"),
        specificity=SPECIFICITIES.get(constraint.get("min_number_termini", "")),
        modifications=_pepxml_modifications(summary),
        databases=[database.get("local_path") for database in summary.iterfind("{*}search_database")],
    )


def _pepxml_modifications(summary: Any) -> Iterator[SearchedModification | None]:
    for mod in summary.iterchildren("{*}aminoacid_modification", "{*}terminal_modification"):
        of_protein = mod.get("protein_terminus", "")
        if "aminoacid" in mod.attrib:
            terminus = terminus_of(of_protein, True) if of_protein.islower() else None
            terminus = terminus or terminus_of(mod.get("peptide_terminus", ""), False)
        else:  # here N means no, and n the N-terminus
            terminus = terminus_of(mod.get("terminus", ""), of_protein in ("Y", "n", "c"))
        is_fixed = mod.get("variable") == "N"
        yield modification(mod.get("massdiff"), mod.get("aminoacid", ""), is_fixed=is_fixed, terminus=terminus)


def of_idxml_parameters(parameters: Any) -> SearchSettings:
    """The settings in `SearchParameters`. Old files do not give their tolerances' units."""

    def stated_tolerance(name: str) -> Tolerance | None:
        is_ppm = parameters.get(f"{name}_ppm")
        return within(parameters.get(name), is_ppm and ("ppm" if is_ppm in _TRUE else "Da"))

    enzyme = text_in(parameters.get("enzyme"))
    mods = parameters.iterchildren("FixedModification", "VariableModification")
    return stated(
        enzymes=[enzyme],
        missed_cleavages=parameters.get("missed_cleavages") if enzyme else None,
        specificity=_OPENMS_SPECIFICITIES.get(_values(parameters, "UserParam").get("EnzymeTermSpecificity", "")),
        precursor_tolerance=stated_tolerance("precursor_peak_tolerance"),
        fragment_tolerance=stated_tolerance("peak_mass_tolerance"),
        modifications=(named_modification(mod.get("name", ""), mod.tag == "FixedModification") for mod in mods),
        databases=[parameters.get("db")],
    )
