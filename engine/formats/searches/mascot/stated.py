"""The settings that a Mascot file states."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from percogrid.engine.formats.searches.stated import named_modification, of_parameters, stated
from percogrid.engine.summary import SearchedModification, SearchSettings, Specificity


def of_mascot(
    parameters: Mapping[str, str], masses: Mapping[str, str], header: Mapping[str, str], enzyme: str
) -> SearchSettings:
    """The settings, from the parts of these names. Only the last is text."""
    specificity: Specificity | None = None
    if re.search(r"(?m)^Cleavage", enzyme):
        specificity = "semi" if re.search(r"(?m)^SemiSpecific:\s*1", enzyme) else "full"
    files = [path for key, path in header.items() if re.fullmatch(r"fastafile\d*", key) and path]
    names = [name for key, name in parameters.items() if re.fullmatch(r"DB\d*", key)]
    return stated(
        engine="Mascot",
        engine_version=header.get("version"),
        specificity=specificity,
        modifications=_modifications(parameters, masses),
        databases=files or names,
    ) | of_parameters("Mascot", parameters)


def _modifications(parameters: Mapping[str, str], masses: Mapping[str, str]) -> Iterator[SearchedModification | None]:
    """The modifications in `masses`, a quantitation's labels among them. Old versions only name the fixed ones."""
    for key, value in masses.items():
        if re.fullmatch(r"(FixedMod|delta)\d+", key):
            mass, _, title = value.partition(",")
            yield named_modification(title, key.startswith("Fixed"), mass)
    if "FixedMod1" not in masses:
        yield from (named_modification(title, True) for title in parameters.get("MODS", "").split(",") if title)
