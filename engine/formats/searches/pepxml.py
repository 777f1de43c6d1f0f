"""pepXML, from Comet, MSFragger, Tide and others."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import HYDROGEN, RESIDUE_MASSES, WATER, Mods
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.match_reader import MatchReader, numbers_in
from percogrid.engine.formats.searches.records import CROSS_LINKED, Match
from percogrid.engine.formats.searches.stated_xml import of_pepxml_summary
from percogrid.engine.formats.text.lines import first_bytes
from percogrid.engine.formats.text.xml import as_record, elements, listed, xml_stream
from percogrid.engine.naming.spectra import parse_spectrum_id
from percogrid.engine.summary import SearchSettings

_SAME_MASS = 0.02  # Da


class PepXmlReader(MatchReader):
    kind = "pepXML file"
    retention_unit = "seconds"

    def spectra(self) -> Iterator[list[Match]]:
        from pyteomics.pepxml import PepXML

        found = re.search(rb"<msms_run_summary\s[^>]*>", first_bytes(self.path))
        if found:
            run = dict(re.findall(r'(\w+)="([^"]*)"', found[0].decode()))
            name = re.split(r"[/\\]", run.get("base_name", ""))[-1]
            ending = run.get("raw_data", "").lstrip(".")
            self.report.spectrum_file = f"{name}.{ending}" if name and ending else None
        with xml_stream(self.path) as stream:
            reader = PepXML(stream, use_index=False, huge_tree=True)
            section = None
            is_wanted = True
            summaries: dict[object, dict[str, Any]] = {}  # the first of each section
            settings: dict[object, SearchSettings] = {}
            for element in elements(self.path, "search_summary", "spectrum_query", huge_tree=True):
                if element.tag.endswith("search_summary"):
                    settings.setdefault(element.getparent(), of_pepxml_summary(element))
                    summaries.setdefault(element.getparent(), as_record(reader, element))
                    continue
                if element.getparent() is not section:
                    section = element.getparent()
                    summary = summaries.get(section) or next(iter(summaries.values()), {})
                    file = _file_of(element.get("spectrum", "")) or section.get("base_name", "")
                    is_wanted = self.enters(summary.get("search_engine"), [file])
                    if is_wanted:
                        self._read_search(summary)
                        self.stated = settings.get(section, SearchSettings())
                if is_wanted:
                    query = as_record(reader, element)
                    self.place.record = f"spectrum {query.get('spectrum')!r}"
                    results = listed(query.get("search_result")) or [query]
                    hits = [hit for result in results for hit in listed(result.get("search_hit"))]
                    yield [self._match(query, hit, number) for number, hit in enumerate(hits, 1)]

    def _read_search(self, summary: dict[str, Any]) -> None:
        constraint = next(iter(listed(summary.get("enzymatic_search_constraint"))), summary)
        self.enzyme = Enzyme.named(str(constraint.get("enzyme", "")))
        self.report.mass_offsets += _mass_offsets(summary.get("parameter", {}))
        # For each residue or terminus: the mass with the modification, its difference, and whether it is fixed.
        self._declared: dict[str, list[tuple[float, float, bool]]] = {}
        for mod in listed(summary.get("aminoacid_modification")) + listed(summary.get("terminal_modification")):
            site = mod.get("aminoacid") or str(mod["terminus"]).lower()
            # One that is fixed only at an end of the peptide or the protein is listed where it occurs.
            end = mod.get("peptide_terminus") if "aminoacid" in mod else None
            is_limited = end or mod.get("protein_terminus") in (("n", "c") if "aminoacid" in mod else ("Y", True))
            is_fixed = mod.get("variable") in ("N", False) and not is_limited
            self._declared.setdefault(site, []).append((float(mod["mass"]), float(mod["massdiff"]), is_fixed))

    def _mods(self, sequence: str, given: list[dict[str, Any]]) -> tuple[Mods, Mods]:
        """The variable and the fixed modifications of a peptide."""
        sites = f"n{sequence}c"
        fixed = {}
        for at, site in enumerate(sites):
            for _, added, is_fixed in self._declared.get(site, ()):
                if is_fixed:
                    fixed[at] = added
        variable = {}
        for mod in given:
            at = int(mod["position"])
            plain = {"n": HYDROGEN, "c": WATER - HYDROGEN}.get(sites[at]) or RESIDUE_MASSES.get(sites[at], 0)
            added = float(mod["mass"]) - plain - fixed.get(at, 0)
            declared = [mass for _, mass, _ in self._declared.get(sites[at], ()) if abs(mass - added) < _SAME_MASS]
            if abs(added) > _SAME_MASS:
                variable[at] = next(iter(declared), added)
        return variable, fixed

    def _match(self, query: dict[str, Any], hit: dict[str, Any], number: int) -> Match:
        if hit.get("xlink_type", "na") != "na":
            raise InputError.at(self.path, CROSS_LINKED)
        mods, fixed = self._mods(hit["peptide"], listed(hit.get("modifications")))
        scores = numbers_in(hit.get("search_score", {}))
        first = hit["proteins"][0]
        if hit.get("tot_num_ions") and "num_matched_ions" in hit:
            scores["IonFraction"] = hit["num_matched_ions"] / hit["tot_num_ions"]
        if "num_matched_peptides" in hit:
            scores["candidates"] = float(hit["num_matched_peptides"])
        name = str(query["spectrum"])
        native_id = str(query.get("spectrumNativeID") or query.get("native_id") or "")
        named_scan, is_unique = parse_spectrum_id(native_id)
        return Match(
            psm_id=f"{name}_{number}",
            spectrum_file=_file_of(name),
            spectrum_id=native_id,
            scan=int(query.get("start_scan") or named_scan or query["index"]),
            is_scan_unique=is_unique or named_scan is None,
            charge=int(query["assumed_charge"]),
            measured_mass=float(query["precursor_neutral_mass"]),
            calculated_mass=float(hit["calc_neutral_pep_mass"]),
            retention_time=float(query.get("retention_time_sec", math.nan)),
            sequence=hit["peptide"],
            mods=mods,
            fixed_mods=fixed,
            before=first.get("peptide_prev_aa") or "-",
            after=first.get("peptide_next_aa") or "-",
            proteins=[str(protein["protein"]) for protein in hit["proteins"]],
            rank=int(hit["hit_rank"]),
            scores=scores,
        )


def _mass_offsets(parameters: dict[str, Any]) -> list[float]:
    """The precursor offsets that were searched.

    Comet parts them by spaces, and MSFragger by `/`. Its detailed ones have their sites and ions in brackets.
    """
    is_detailed = str(parameters.get("use_detailed_offsets")).lower() in ("1", "1.0", "true")
    text = str(parameters.get("mass_offsets_detailed" if is_detailed else "mass_offsets", ""))
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", re.sub(r"\([^)]*\)", "", text))]


def _file_of(spectrum: str) -> str:
    """The spectrum file in a name such as run.scan.scan.charge."""
    found = re.search(r"\.\d+\.\d+\.\d+$", spectrum)
    return spectrum[: found.start()] if found else ""
