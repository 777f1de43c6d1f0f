"""mzIdentML 1.1 and 1.2, from MS-GF+, Mascot, Comet and others."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import unquote

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import PROTON, UNPLACED, Mods
from percogrid.engine.errors import InputError
from percogrid.engine.findings import warning
from percogrid.engine.formats.searches.match_reader import MatchReader, numbers_in
from percogrid.engine.formats.searches.msgf import msgf_features
from percogrid.engine.formats.searches.records import CROSS_LINKED, Labels, Match
from percogrid.engine.formats.searches.stated import stated
from percogrid.engine.formats.searches.stated_xml import of_mzid_protocol, of_mzid_software
from percogrid.engine.formats.text.xml import OfflineVocabulary, as_record, elements, listed, xml_stream
from percogrid.engine.naming.modifications import label_mass, standard_labels
from percogrid.engine.naming.peptides import UnknownMassMods
from percogrid.engine.naming.spectra import parse_spectrum_id
from percogrid.engine.summary import SearchSettings

_NOT_SCORES = {
    "rank",
    "chargeState",
    "experimentalMassToCharge",
    "calculatedMassToCharge",
    "calculatedPI",
    "passThreshold",
}
_TIMES = ("scan start time", "retention time", "retention time(s)")
_UNITS = {"second": "seconds", "minute": "minutes"}
_SAME_MASS = 0.01  # Da
_MOD_ATTRIBUTES = ("location", "residues", "monoisotopicMassDelta", "avgMassDelta")
_OPTIONS = {"use_index": False, "retrieve_refs": False, "huge_tree": True}
_RESULT = "SpectrumIdentificationResult"
_REFERRING = {
    "SpectrumIdentification": ("spectrumIdentificationList_ref", "spectrumIdentificationProtocol_ref"),
    "SpectrumIdentificationProtocol": ("id", "analysisSoftware_ref"),
}
_OF_SETTINGS = ("AnalysisSoftware", "SearchDatabase", *_REFERRING)
_BULKY = ("DBSequence", "Peptide", "PeptideEvidence", "ProteinAmbiguityGroup")  # asked for only to be freed

# MS-GF+ leaves out its extra features where no ion matched. Such a match is poor, not average.
_WITHOUT_IONS = {
    **dict.fromkeys(("ExplainedIonCurrentRatio", "NTermIonCurrentRatio", "CTermIonCurrentRatio"), 0.0),
    "NumMatchedMainIons": 0.0,
}


class _Peptide(NamedTuple):
    sequence: str
    variable: Mods
    fixed: Mods
    unknown_mass_mods: UnknownMassMods


class _Evidence(NamedTuple):
    protein: str
    before: str
    after: str
    is_decoy: bool
    peptide: str


def _evidence(given: dict[str, Any], accessions: dict[str, str]) -> _Evidence:
    """One PeptideEvidence. Comet 2020 spells its attributes in another letter case, and names no peptide there."""
    attributes = {name.lower(): value for name, value in given.items()}
    protein = accessions[attributes["dbsequence_ref"]]
    is_decoy = str(attributes.get("isdecoy")).lower() in ("true", "1")
    return _Evidence(
        protein, attributes.get("pre", "-"), attributes.get("post", "-"), is_decoy, attributes.get("peptide_ref", "")
    )


class _Protocols:
    """The settings of each list of results. It names them by way of its analysis, and that by its protocol."""

    def __init__(self) -> None:
        self._by_id: dict[tuple[str, str], SearchSettings] = {}
        self._databases: dict[str, str] = {}
        self._analyses: dict[str, tuple[str, list[str]]] = {}  # the protocol and the databases, by list

    def add(self, tag: str, element: Any) -> None:
        key = element.get("id", "")
        if tag == "AnalysisSoftware":
            self._by_id["software", key] = of_mzid_software(element)
        elif tag == "SearchDatabase":
            self._databases[key] = unquote(element.get("location", ""))
        elif tag == "SpectrumIdentificationProtocol":
            software = self._by_id.get(("software", element.get("analysisSoftware_ref")), SearchSettings())
            self._by_id["protocol", key] = software | of_mzid_protocol(element)
        else:
            databases = [link.get("searchDatabase_ref") for link in element.iterfind("{*}SearchDatabaseRef")]
            protocol = element.get("spectrumIdentificationProtocol_ref")
            self._analyses[element.get("spectrumIdentificationList_ref")] = protocol, databases

    def of_list(self, key: str) -> SearchSettings:
        if len(self._analyses) == 1:  # Comet 2020 refers to its one list by another id
            [key] = self._analyses
        protocol, databases = self._analyses.get(key, ("", []))
        settings = self._by_id.get(("protocol", protocol), SearchSettings())
        return settings | stated(databases=map(self._databases.get, databases))


class MzidReader(MatchReader):
    kind = "mzIdentML file"
    labels: Labels = "doubtful"

    def _each(self, element: str) -> Iterator[dict[str, Any]]:
        from pyteomics.mzid import MzIdentML

        with xml_stream(self.path) as stream:
            for item in MzIdentML(stream, cv=OfflineVocabulary(), **_OPTIONS).iterfind(element):
                self.place.record = f"{element} {item.get('id', '')!r}"
                yield item

    def spectra(self) -> Iterator[list[Match]]:
        self._read_protocol(next(self._each("SpectrumIdentificationProtocol"), {}))
        self._files = {
            data["id"]: re.split(r"[/\\]", data.get("location", ""))[-1]
            for data in listed(next(self._each("Inputs"), {}).get("SpectraData"))
        }
        self._only_file: str = next(iter(self._files.values())) if len(self._files) == 1 else ""
        names = {protein["id"]: str(protein["accession"]) for protein in self._each("DBSequence")}
        self._peptides = {peptide["id"]: self._peptide(peptide) for peptide in self._each("Peptide")}
        self._add_unlisted_fixed()
        self._evidence = {e["id"]: _evidence(e, names) for e in self._each("PeptideEvidence")}
        self._has_extras = False
        unplaced = 0
        for number, result in enumerate(self._results(), 1):
            items = [(item, self._evidence_of(item)) for item in listed(result.get("SpectrumIdentificationItem"))]
            unplaced += sum(not evidence for _, evidence in items)
            yield [self._match(result, item, evidence, number) for item, evidence in items if evidence]
        if unplaced:
            message = f"{unplaced:,} matches have no protein, and so no label. They are left out."
            self.findings.append(warning("dropped-rows", message))
            self.report.dropped["no protein, and so no label"] += unplaced

    def _results(self) -> Iterator[dict[str, Any]]:
        """The results of the search that is to be read. A list of results names its engine by way of its protocol."""
        from pyteomics.mzid import MzIdentML

        engines: dict[str, str] = {}
        references: dict[str, str] = {}
        protocols = _Protocols()
        with xml_stream(self.path) as stream:
            reader = MzIdentML(stream, cv=OfflineVocabulary(), **_OPTIONS)
            section = None
            is_wanted = True
            for element in elements(self.path, _RESULT, *_OF_SETTINGS, *_BULKY, huge_tree=True):
                tag = element.tag.rpartition("}")[2]
                if tag in _OF_SETTINGS:
                    protocols.add(tag, element)
                if tag == "AnalysisSoftware":
                    engines[element.get("id", "")] = as_record(reader, element).get("name") or element.get("id")
                elif tag in _REFERRING:
                    references[element.get(_REFERRING[tag][0])] = element.get(_REFERRING[tag][1])
                elif tag == _RESULT and element.getparent() is not section:
                    section = element.getparent()
                    software = references.get(references.get(section.get("id"), ""), "")
                    engine = engines.get(software) or next(iter(engines.values()), None)
                    is_wanted = self.enters(engine, [self._files.get(element.get("spectraData_ref"), "")])
                    self.stated = protocols.of_list(section.get("id"))
                if tag == _RESULT and is_wanted:
                    self.place.record = f"{tag} {element.get('id', '')!r}"
                    yield as_record(reader, element)

    def _evidence_of(self, item: dict[str, Any]) -> list[_Evidence]:
        """The proteins of an item. From version 1.2 on, it may name only its peptide."""
        links = listed(item.get("PeptideEvidenceRef"))
        if links:
            return [self._evidence[link["peptideEvidence_ref"]] for link in links]
        return self._evidence_by_peptide.get(item.get("peptide_ref", ""), [])

    @cached_property
    def _evidence_by_peptide(self) -> dict[str, list[_Evidence]]:
        found: dict[str, list[_Evidence]] = {}
        for evidence in self._evidence.values():
            found.setdefault(evidence.peptide, []).append(evidence)
        return found

    def _read_protocol(self, protocol: dict[str, Any]) -> None:
        enzymes = listed(protocol.get("Enzymes", {}).get("Enzyme"))
        self.enzyme = Enzyme.named(" ".join(enzymes[0].get("EnzymeName", ())) if enzymes else "")
        declared = listed(protocol.get("ModificationParams", {}).get("SearchModification"))
        fixed = [mod for mod in declared if mod.get("fixedMod")]
        self._fixed = [(float(mod["massDelta"]), "".join(mod["residues"])) for mod in fixed]
        self._fixed_ends = [str(mod.get("SpecificityRules", "")) for mod in fixed]

    def _unlisted_fixed(self, sequence: str) -> Mods:
        """The fixed modifications that the protocol implies, since Comet does not list them on each peptide.

        One of a protein's end cannot be told here.
        """
        fixed: Mods = {}
        for (mass, on), end in zip(self._fixed, self._fixed_ends, strict=True):
            if not end:
                fixed |= {at: mass for at, residue in enumerate(sequence, 1) if residue in on}
            elif "protein" not in end and on == ".":
                fixed[0 if "N-term" in end else len(sequence) + 1] = mass
        return fixed

    def _peptide(self, peptide: dict[str, Any]) -> _Peptide:
        residues = list(peptide["PeptideSequence"])
        for change in listed(peptide.get("SubstitutionModification")):
            residues[int(change["location"]) - 1] = change["replacementResidue"]
        sites = f".{''.join(residues)}."
        fixed = Mods()
        variable = Mods()
        unknown_mass_mods = list[tuple[int, str]]()
        for mod in listed(peptide.get("Modification")):
            at = int(mod.get("location", UNPLACED))
            mass = float(mod.get("monoisotopicMassDelta", mod.get("avgMassDelta", 0)))
            if not mass and "monoisotopicMassDelta" not in mod:
                for label in standard_labels(_name_of(mod), sites[at]):
                    mass += label_mass(label)
                    if not label_mass(label):
                        unknown_mass_mods.append((at, label))
            if at != UNPLACED and any(abs(mass - known) < _SAME_MASS and sites[at] in on for known, on in self._fixed):
                fixed[at] = mass
            else:
                variable[at] = variable.get(at, 0) + mass
        return _Peptide(sites[1:-1], variable, fixed, tuple(unknown_mass_mods))

    def _add_unlisted_fixed(self) -> None:
        """Add the fixed modifications that the peptides do not list.

        An engine that does list one leaves it out only where a variable one has replaced it.
        """
        listed_masses = {round(mass, 2) for peptide in self._peptides.values() for mass in peptide.fixed.values()}
        for sequence, variable, fixed, _ in self._peptides.values():
            for at, mass in self._unlisted_fixed(sequence).items():
                if not (at in variable and round(mass, 2) in listed_masses):
                    fixed.setdefault(at, mass)

    def _match(self, result: dict[str, Any], item: dict[str, Any], evidence: list[_Evidence], number: int) -> Match:
        if any("spectrum identification item" in name and "link" in name for name in item):
            raise InputError.at(self.path, CROSS_LINKED)
        sequence, mods, fixed, unknown_mass_mods = self._peptides[item.get("peptide_ref") or evidence[0].peptide]
        scores = {
            name: value for name, value in numbers_in(item).items() if name not in _NOT_SCORES and name not in _TIMES
        }
        if "MS-GF:RawScore" in scores:
            self._has_extras |= "ExplainedIonCurrentRatio" in scores
            scores = (_WITHOUT_IONS if self._has_extras else {}) | scores | msgf_features(scores)
        names = [
            parse_spectrum_id(str(result.get(name, ""))) for name in ("scan number(s)", "spectrumID", "spectrum title")
        ]
        time = next((value for name, value in result.items() if name in _TIMES and isinstance(value, float)), math.nan)
        self.report.retention_unit = _UNITS.get(getattr(time, "unit_info", ""), self.report.retention_unit)
        charge = int(item["chargeState"])
        return Match(
            psm_id=str(item["id"]),
            spectrum_file=self._files.get(result.get("spectraData_ref", ""), self._only_file),
            spectrum_id=str(result["spectrumID"]),
            scan=next((name.scan for name in names if name.scan is not None), number),
            is_scan_unique=names[1].is_unique,
            charge=charge,
            measured_mass=(float(item["experimentalMassToCharge"]) - PROTON) * abs(charge),
            calculated_mass=(float(item.get("calculatedMassToCharge", math.nan)) - PROTON) * abs(charge),
            retention_time=float(time),
            sequence=sequence,
            mods=mods,
            fixed_mods=fixed,
            unknown_mass_mods=unknown_mass_mods,
            before=evidence[0].before,
            after=evidence[0].after,
            proteins=[entry.protein for entry in evidence],
            is_decoy=all(entry.is_decoy for entry in evidence),
            rank=int(item.get("rank", 1)),
            scores=scores,
        )


def _name_of(mod: dict[str, Any]) -> str:
    """A modification's name. pyteomics gives a term without a value as `name`, and one with a value as a key."""
    named = [
        mod.get("unknown modification"),
        *listed(mod.get("name")),
        *(key for key in mod if key not in _MOD_ATTRIBUTES),
    ]
    return str(next(filter(None, named), "unknown modification"))
