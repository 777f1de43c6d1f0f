"""X!Tandem's XML."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from percogrid.engine.chemistry.masses import PROTON, RESIDUE_MASSES, Mods
from percogrid.engine.findings import failure
from percogrid.engine.formats.searches.match_reader import MatchReader, numbers_in
from percogrid.engine.formats.searches.records import Match
from percogrid.engine.formats.searches.stated import (
    modification,
    named_modification,
    of_parameters,
    stated,
    terminus_of,
)
from percogrid.engine.formats.text.encoding import read_utf8
from percogrid.engine.formats.text.xml import listed, xml_stream
from percogrid.engine.naming.modifications import is_of_amines
from percogrid.engine.naming.peptides import spell
from percogrid.engine.naming.spectra import parse_spectrum_id
from percogrid.engine.summary import SearchedModification, SearchSettings

_SCORES = re.compile(r"hyperscore|nextscore|expect|[abcxyz]_score")
_ACETYL = 42.010565
_SAME_MASS = 0.02  # Da
_PARAMETER = re.compile(rb'label="(refine|(?:spectrum|protein|residue|scoring|process|list path), [^"]*)">([^<]*)<')


class TandemReader(MatchReader):
    kind = "X!Tandem file"
    engine = "X!Tandem"
    retention_unit = "seconds"
    has_score_gaps = True

    def spectra(self) -> Iterator[list[Match]]:
        from pyteomics.tandem import TandemXML

        class EveryDomain(TandemXML):  # type: ignore[misc]
            _structures_to_flatten = frozenset[str]()  # as it is, pyteomics keeps only a protein's last match

        with xml_stream(self.path) as stream:
            reader = EveryDomain(stream, huge_tree=True)
            reader.schema_info = {**reader.schema_info, "lists": {*reader.schema_info["lists"], "domain"}}
            for group in reader:
                self.place.record = f"spectrum {group.get('id')}"
                # A peptide is listed again under each of its proteins.
                matches: dict[str, Match] = {}
                for protein in listed(group.get("protein")):
                    for domain in protein["peptide"]["domain"]:
                        match = _match(group, domain, len(matches) + 1)
                        matches.setdefault(spell(match.sequence, match.mods), match).proteins.append(_name(protein))
                yield list(matches.values())
        parameters = _parameters(self.path)
        self.report.spectrum_file = re.split(r"[/\\]", parameters.get("spectrum, path", ""))[-1] or None
        self.report.settings = {"": _settings(parameters)}
        if parameters.get("refine") == "yes":
            message = (
                "the search used refinement, whose second pass sees mostly target proteins. Decoys then undercount "
                "the errors, and q-values may be TOO LOW."
            )
            self.findings.append(failure("refined-search", message, 'Search with "refine" set to no.'))


def _parameters(path: Path) -> dict[str, str]:
    """The search's parameters, which come after its matches. pyteomics does not read them."""
    found: dict[str, str] = {}
    before = b""
    for chunk in read_utf8(path, 2**20, errors="replace"):
        found |= {
            name.decode(): html.unescape(value.decode()).strip() for name, value in _PARAMETER.findall(before + chunk)
        }
        before = chunk[-2000:]
    return found


def _settings(parameters: dict[str, str]) -> SearchSettings:
    sources = [path for name, path in parameters.items() if re.fullmatch(r"list path, sequence source #\d+", name)]
    return of_parameters("X!Tandem", parameters) | stated(
        engine="X!Tandem",
        engine_version=re.sub(r"(?i)^x! ?tandem\s*", "", parameters.get("process, version", "")),
        modifications=_searched_modifications(parameters),
        databases=sources,
    )


def _searched_modifications(parameters: dict[str, str]) -> Iterator[SearchedModification | None]:
    """The modifications of the first pass, listed as `57.02@C,229.16@[`. A square bracket is a terminus."""
    for name, is_fixed in (("residue, modification mass", True), ("residue, potential modification mass", False)):
        for entry in parameters.get(name, "").split(","):
            mass, _, site = entry.strip().partition("@")
            terminus = terminus_of({"[": "n", "]": "c"}.get(site[-1:], ""), is_of_protein=False)
            yield modification(mass.partition(":")[0], site, is_fixed=is_fixed, terminus=terminus)
    for end in "NC":
        mass = parameters.get(f"protein, {end}-terminal residue modification mass", "")
        yield modification(mass, "", is_fixed=True, terminus=terminus_of(end, is_of_protein=True))
    if parameters.get("protein, quick acetyl") == "yes":
        yield named_modification("Acetyl (Protein N-term)", is_fixed=False)
    if parameters.get("protein, quick pyrolidone") == "yes":
        yield named_modification("Gln->pyro-Glu (N-term Q)", is_fixed=False)
        yield named_modification("Glu->pyro-Glu (N-term E)", is_fixed=False)


def _name(protein: dict[str, Any]) -> str:
    """A protein's whole header. The label may be cut short, and X!Tandem marks its decoys at the description's end."""
    return str(protein.get("note") or protein["label"])


def _match(group: dict[str, Any], domain: dict[str, Any], number: int) -> Match:
    residues = list(domain["seq"])
    mods: Mods = {}
    for mod in listed(domain.get("aa")):
        site = int(mod["at"]) - int(domain["start"]) + 1
        shift = float(mod["modified"])
        if mod.get("pm") in RESIDUE_MASSES and mod.get("type") in RESIDUE_MASSES:  # a point mutation
            residues[site - 1] = mod["pm"]
            shift -= RESIDUE_MASSES[mod["pm"]] - RESIDUE_MASSES[mod["type"]]
            if abs(shift) < _SAME_MASS:
                continue
        # The format has no place for the N-terminus but the first residue. A lysine there has its own amine too.
        if site == 1 and 0 not in mods and is_of_amines(shift):
            starts_protein = int(domain["start"]) <= 3 and abs(shift - _ACETYL) < 0.005
            site = int(residues[0] == "K" and 1 not in mods and not starts_protein)
        mods[site] = mods.get(site, 0) + shift
    # The file does not say which modifications are fixed, but this one nearly always is.
    fixed = {
        site: mods.pop(site)
        for site in list(mods)
        if site and residues[site - 1] == "C" and abs(mods[site] - 57.02) < 0.01
    }
    values = numbers_in(domain)
    scores = {name: value for name, value in values.items() if _SCORES.fullmatch(name)}
    scores |= {f"{name}_share": value / len(residues) for name, value in values.items() if name.endswith("_ions")}
    scores["ScoreGap"] = scores["hyperscore"] - scores.get("nextscore", 0)
    title = group.get("support", {}).get("fragment ion mass spectrum", {}).get("note", "")
    scan, is_unique = parse_spectrum_id(str(title))
    time = re.search(r"\d+\.?\d*", str(group.get("rt") or ""))
    return Match(
        psm_id=f"{group['id']}_{group['z']}_{number}",
        spectrum_id=str(title).strip(),
        scan=scan or int(group["id"]),
        is_scan_unique=is_unique or not scan,
        charge=int(group["z"]),
        measured_mass=float(group["mh"]) - PROTON,
        calculated_mass=float(domain["mh"]) - PROTON,
        retention_time=float(time[0]) if time else math.nan,
        sequence="".join(residues),
        mods=mods,
        fixed_mods=fixed,
        before=str(domain.get("pre", "-"))[-1:].replace("[", "-"),
        after=str(domain.get("post", "-"))[:1].replace("]", "-"),
        proteins=[],
        scores=scores,
    )
