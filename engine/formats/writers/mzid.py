"""Write mzIdentML 1.2, by PSI's schema and its rules for vocabulary terms.

psims would do this too, but it first fetches vocabularies from the network, which a farm does not have.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

from percogrid.engine.formats.tables.fasta import Species
from percogrid.engine.formats.writers.markup import element, spooled_by_key, start
from percogrid.engine.formats.writers.records import (
    Identification,
    Modification,
    Peptide,
    Place,
    Search,
    SpectrumFile,
    Study,
    Term,
)
from percogrid.engine.formats.writers.searches import Declared, declared_modifications
from percogrid.engine.naming.decoys import unmarked
from percogrid.engine.naming.files import path_parts
from percogrid.engine.naming.search_terms import known_engine, known_enzyme
from percogrid.engine.summary import SearchSettings, Tolerance
from percogrid.engine.verdict import VERDICT_COLUMN
from percogrid.engine.version import VERSION

_VOCABULARIES = (
    ("PSI-MS", "PSI-MS", "https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo"),
    ("UNIMOD", "UNIMOD", "http://www.unimod.org/obo/unimod.obo"),
    (
        "UO",
        "UNIT-ONTOLOGY",
        "https://raw.githubusercontent.com/bio-ontology-research-group/unit-ontology/master/unit.obo",
    ),
)
_SECONDS = {"unitCvRef": "UO", "unitAccession": "UO:0000010", "unitName": "second"}
_ANY_FORMAT = Term("MS:1000560", "mass spectrometer file format")
_NO_ID_FORMAT = Term("MS:1000824", "no nativeID format")
_TERMINI = {
    "N-term": (1001189, "peptide N-term"),
    "C-term": (1001190, "peptide C-term"),
    "Protein N-term": (1002057, "protein N-term"),
    "Protein C-term": (1002058, "protein C-term"),
}
_UNITS = {
    "ppm": {"unitCvRef": "UO", "unitAccession": "UO:0000169", "unitName": "parts per million"},
    "Da": {"unitCvRef": "UO", "unitAccession": "UO:0000221", "unitName": "dalton"},
}


def _param(term: Term, value: object = None, **unit: str) -> str:
    vocabulary = "UNIMOD" if term.accession.startswith("UNIMOD") else "PSI-MS"
    return element("cvParam", cvRef=vocabulary, accession=term.accession, name=term.name, value=value, **unit)


def _ms(number: int, name: str, value: object = None, **unit: str) -> str:
    """A term of the PSI-MS vocabulary."""
    return _param(Term(f"MS:{number}", name), value, **unit)


def _user(name: str, value: object) -> str:
    """A value that the vocabulary has no term for. Nothing is written for None."""
    return "" if value is None else element("userParam", name=name, value=value)


def _mod_param(mod: Modification) -> str:
    return _param(mod.term) if mod.term else _ms(1001460, "unknown modification", mod.label)


@dataclass
class _Evidence:
    """A peptide in a protein, with the numbers of the PSMs that show it."""

    id: str
    peptide: int
    place: Place
    is_decoy: bool
    items: list[int] = field(default_factory=list)
    passes: bool = False  # any of them is accepted


@dataclass
class _Analysis:
    """One search. It has a protocol and a list of results of its own, whose ids end in `suffix`."""

    settings: SearchSettings
    suffix: str
    databases: list[str]  # their ids
    files: dict[int, None] = field(default_factory=dict)
    peptides: dict[str, Peptide] = field(default_factory=dict)


class _Index:
    """Numbers for the files, peptides and proteins that the PSMs refer to. It fills as they are written."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._items = 0
        self._results = 0
        self.files: dict[SpectrumFile, int] = {}
        self.peptides: dict[str, tuple[int, Peptide]] = {}
        self.evidence: dict[str, dict[tuple[int, bool], _Evidence]] = defaultdict(dict)  # by protein
        self._evidence_count = 0
        self.analyses: dict[Search, _Analysis] = {}
        self.databases: dict[str, str] = {}  # the id of each location
        self.database_of: dict[str, str] = {}  # by protein

    def results(self) -> Iterator[tuple[Search, Iterator[str]]]:
        """The lines of each search of each file."""
        for file, psms in self._study.batches:
            number = self.files.setdefault(file, len(self.files) + 1)
            by_search = defaultdict(list)
            for psm in psms:
                by_search[psm.search].append(psm)
            for search, of_search in by_search.items():
                analysis = self.analysis(search)
                analysis.files[number] = None
                analysis.peptides.update((psm.peptide.proforma, psm.peptide) for psm in of_search)
                yield search, self._lines(of_search, number)

    def analysis(self, search: Search) -> _Analysis:
        if search not in self.analyses:
            settings = self._study.settings_of(search)
            given = self._study.database.location
            locations = [given] if given else settings.get("databases", ["unknown"])
            for location in locations:
                self.databases.setdefault(location, f"database{_suffix(len(self.databases))}")
            databases = [self.databases[location] for location in locations]
            self.analyses[search] = _Analysis(settings, _suffix(len(self.analyses)), databases)
        return self.analyses[search]

    def _lines(self, psms: list[Identification], file: int) -> Iterator[str]:
        spectra = defaultdict(list)
        for psm in psms:
            spectra[psm.spectrum_id].append(psm)
        for spectrum, matches in spectra.items():
            self._results += 1
            yield start(
                "SpectrumIdentificationResult", id=f"R{self._results}", spectrumID=spectrum, spectraData_ref=f"F{file}"
            )
            yield from (self._item(psm, rank) for rank, psm in enumerate(matches, 1))
            title = matches[0].title
            if title:
                yield _ms(1000796, "spectrum title", title)
            seconds = matches[0].seconds
            if seconds is not None:
                yield _ms(1000016, "scan start time", round(seconds, 3), **_SECONDS)
            yield "</SpectrumIdentificationResult>"

    def _item(self, psm: Identification, rank: int) -> str:
        self._items += 1
        peptide, _ = self.peptides.setdefault(psm.peptide.proforma, (len(self.peptides) + 1, psm.peptide))
        content = []
        for protein in psm.proteins:
            evidence = self._evidence(psm, peptide, protein)
            evidence.items.append(self._items)
            evidence.passes |= psm.is_accepted
            content.append(element("PeptideEvidenceRef", peptideEvidence_ref=evidence.id))
        content += [
            _ms(1001492, "percolator:score", psm.score),
            _ms(1001493, "percolator:PEP", psm.pep),
            _ms(1002354, "PSM-level q-value", psm.q_value),
            _user("group_q_value", psm.group_q_value),
        ]
        return element(
            "SpectrumIdentificationItem",
            *content,
            id=f"I{self._items}",
            name=psm.psm_id,
            rank=rank,
            chargeState=psm.charge,
            experimentalMassToCharge=psm.mz(psm.measured_mass),
            calculatedMassToCharge=psm.mz(psm.calculated_mass),
            peptide_ref=f"S{peptide}",
            passThreshold=psm.is_accepted,
        )

    def _evidence(self, psm: Identification, peptide: int, protein: str) -> _Evidence:
        known = self.evidence[protein]
        if (peptide, psm.is_decoy) not in known:
            self._evidence_count += 1
            self.database_of.setdefault(protein, self.analyses[psm.search].databases[0])
            is_decoy = psm.is_decoy or unmarked(protein, self._study.decoy_marks) != protein
            place = self._study.database.place(psm, protein)
            known[peptide, psm.is_decoy] = _Evidence(f"E{self._evidence_count}", peptide, place, is_decoy)
        return known[peptide, psm.is_decoy]


def _suffix(earlier: int) -> str:
    """The end of an id, after so many others of its kind."""
    return str(earlier + 1) if earlier else ""


def mzid_lines(study: Study) -> Iterator[str]:
    index = _Index(study)
    with spooled_by_key(index.results()) as results_of:
        numbers = {name: number for number, name in enumerate(index.evidence, 1)}
        groups = [group for group in study.groups if any(name in numbers for name in group["proteins"])]
        yield '<?xml version="1.0" encoding="UTF-8"?>'
        yield start(
            "MzIdentML",
            xmlns="http://psidev.info/psi/pi/mzIdentML/1.2",
            id="percogrid",
            name=study.name,
            version="1.2.0",
        )
        yield element("cvList", *(element("cv", id=key, fullName=name, uri=uri) for key, name, uri in _VOCABULARIES))
        yield element("AnalysisSoftwareList", _software(), *map(_engine, index.analyses.values()))
        if study.species:
            samples = (
                element("Sample", _taxonomy(species), id=f"sample{at}") for at, species in enumerate(study.species, 1)
            )
            yield element("AnalysisSampleCollection", *samples)
        yield "<SequenceCollection>"
        yield from _sequences(study, index, numbers)
        yield "</SequenceCollection>"
        yield from _analyses(study, index, has_proteins=bool(groups))
        yield "<DataCollection>"
        yield from _inputs(index)
        yield "<AnalysisData>"
        for search, analysis in index.analyses.items():
            yield start("SpectrumIdentificationList", id=f"psms{analysis.suffix}")
            yield from results_of(search)
            yield "</SpectrumIdentificationList>"
    if groups:
        yield '<ProteinDetectionList id="proteins">'
        for number, group in enumerate(groups, 1):
            yield from _group(study, index, numbers, number, group)
        passing = sum(group["is_accepted"] for group in groups)
        yield _ms(1002404, "count of identified proteins", passing) + "</ProteinDetectionList>"
    yield "</AnalysisData></DataCollection></MzIdentML>"


def _software() -> str:
    """The program. PSI's rules want a term for it, and the vocabulary has none nearer than that of its method."""
    remark = "percogrid is an independent implementation of the Percolator method, and has no term of its own."
    name = element("SoftwareName", _ms(1001490, "Percolator", "percogrid"))
    return element(
        "AnalysisSoftware", name, element("Customizations", remark), id="software", name="percogrid", version=VERSION
    )


def _engine(analysis: _Analysis) -> str:
    name = analysis.settings.get("engine")
    if not name:
        return ""
    known = known_engine(name)
    term = _param(Term(*known)) if known else _ms(1000799, "custom unreleased software tool", name)
    version = analysis.settings.get("engine_version")
    return element(
        "AnalysisSoftware", element("SoftwareName", term), id=f"engine{analysis.suffix}", name=name, version=version
    )


def _taxonomy(species: Species) -> str:
    number = _ms(1001467, "taxonomy: NCBI TaxID", species.taxon) if species.taxon else ""
    return _ms(1001469, "taxonomy: scientific name", species.name) + number


def _sequences(study: Study, index: _Index, numbers: dict[str, int]) -> Iterator[str]:
    for name, number in numbers.items():
        protein = study.database.proteins.get(name)
        description = study.database.description(name)
        content = [element("Seq", protein.sequence)] if protein else []
        content += [_ms(1001088, "protein description", description)] if description else []
        content += [_taxonomy(study.species_by_protein[name])] if name in study.species_by_protein else []
        length = len(protein.sequence) if protein else None
        yield element(
            "DBSequence",
            *content,
            id=f"P{number}",
            accession=name,
            length=length,
            searchDatabase_ref=index.database_of[name],
        )
    for number, peptide in index.peptides.values():
        mods = (
            element(
                "Modification", _mod_param(mod), location=at, residues=_residue(mod), monoisotopicMassDelta=mod.mass
            )
            for at, mod in peptide.mods
        )
        yield element("Peptide", element("PeptideSequence", peptide.sequence), *mods, id=f"S{number}")
    for name, of_protein in index.evidence.items():
        for evidence in of_protein.values():
            yield element(
                "PeptideEvidence",
                id=evidence.id,
                dBSequence_ref=f"P{numbers[name]}",
                peptide_ref=f"S{evidence.peptide}",
                start=evidence.place.start,
                end=evidence.place.end,
                pre=evidence.place.before,
                post=evidence.place.after,
                isDecoy=evidence.is_decoy,
            )


def _residue(mod: Modification) -> str | None:
    return mod.site if len(mod.site) == 1 else None


def _analyses(study: Study, index: _Index, has_proteins: bool) -> Iterator[str]:
    yield "<AnalysisCollection>"
    for analysis in index.analyses.values():
        yield element(
            "SpectrumIdentification",
            *(element("InputSpectra", spectraData_ref=f"F{number}") for number in analysis.files),
            *(element("SearchDatabaseRef", searchDatabase_ref=key) for key in analysis.databases),
            id=f"rescoring{analysis.suffix}",
            spectrumIdentificationProtocol_ref=f"protocol{analysis.suffix}",
            spectrumIdentificationList_ref=f"psms{analysis.suffix}",
        )
    if has_proteins:
        lists = (f"psms{analysis.suffix}" for analysis in index.analyses.values())
        yield element(
            "ProteinDetection",
            *(element("InputSpectrumIdentifications", spectrumIdentificationList_ref=key) for key in lists),
            id="inference",
            proteinDetectionProtocol_ref="grouping",
            proteinDetectionList_ref="proteins",
        )
    yield "</AnalysisCollection><AnalysisProtocolCollection>"
    for analysis in index.analyses.values():
        yield from _protocol(study, analysis)
    if has_proteins:
        threshold = element("Threshold", _ms(1002369, "protein group-level global FDR", study.threshold))
        yield element("ProteinDetectionProtocol", threshold, id="grouping", analysisSoftware_ref="software")
    yield "</AnalysisProtocolCollection>"


def _protocol(study: Study, analysis: _Analysis) -> Iterator[str]:
    """The settings of a search, under its engine if that is known, and the threshold after rescoring."""
    settings = analysis.settings
    software = f"engine{analysis.suffix}" if "engine" in settings else "software"
    yield start("SpectrumIdentificationProtocol", id=f"protocol{analysis.suffix}", analysisSoftware_ref=software)
    yield element("SearchType", _ms(1001083, "ms-ms search"))
    remarks = [_user(VERDICT_COLUMN, line) for line in study.verdict.lines]
    remarks.append(_user("rescored by", f"percogrid {VERSION}"))
    if study.database.location:  # which then takes the place of the input's
        remarks += [_user("searched database", location) for location in settings.get("databases", ())]
    if settings.get("specificity") == "none":
        remarks.append(_user("NumTolerableTermini", 0))  # as MS-GF+ has it; an enzyme can only be semi-specific
    yield element("AdditionalSearchParams", _ms(1002495, "no special processing"), *remarks)
    declared = declared_modifications(settings, analysis.peptides.values())
    if declared:
        yield element("ModificationParams", *map(_searched, declared))
    if "enzymes" in settings:
        yield element("Enzymes", *_enzymes(analysis))
    if "fragment_tolerance" in settings:
        yield element("FragmentTolerance", _tolerance(settings["fragment_tolerance"]))
    if "precursor_tolerance" in settings:
        yield element("ParentTolerance", _tolerance(settings["precursor_tolerance"]))
    of_peptides = _user("peptide-level global FDR", study.threshold)
    yield element("Threshold", _ms(1002350, "PSM-level global FDR", study.threshold), of_peptides)
    yield "</SpectrumIdentificationProtocol>"


def _enzymes(analysis: _Analysis) -> Iterator[str]:
    settings = analysis.settings
    for number, name in enumerate(settings["enzymes"], 1):
        known = known_enzyme(name)
        yield element(
            "Enzyme",
            element("EnzymeName", _param(Term(known.accession, known.name))) if known else "",
            id=f"enzyme{analysis.suffix}_{number}",
            name=name,
            missedCleavages=settings.get("missed_cleavages"),
            semiSpecific={"full": False, "semi": True}.get(settings.get("specificity", "")),
        )


def _tolerance(tolerance: Tolerance) -> str:
    unit = _UNITS[tolerance["unit"]]
    plus = _ms(1001412, "search tolerance plus value", tolerance["plus"], **unit)
    return plus + _ms(1001413, "search tolerance minus value", tolerance["minus"], **unit)


def _searched(declared: Declared) -> str:
    number, name = _TERMINI.get(declared.terminus or "", (0, ""))
    rules = element("SpecificityRules", _ms(number, f"modification specificity {name}")) if number else ""
    return element(
        "SearchModification",
        rules,
        _mod_param(declared.mod),
        fixedMod=declared.is_fixed,
        massDelta=declared.mod.mass,
        residues=declared.residue or ".",
    )


def _as_uri(location: str) -> str:
    return quote(location.replace("\\", "/"), safe="/:%")


def _inputs(index: _Index) -> Iterator[str]:
    yield "<Inputs>"
    for location, key in index.databases.items():
        yield start("SearchDatabase", id=key, location=_as_uri(location))
        yield element("FileFormat", _ms(1001348, "FASTA format"))
        yield element("DatabaseName", element("userParam", name=path_parts(location)[-1])) + "</SearchDatabase>"
    for file, number in index.files.items():
        yield start("SpectraData", id=f"F{number}", name=file.stem, location=_as_uri(file.unpacked))
        yield element("FileFormat", _param(file.format or _ANY_FORMAT))
        yield element("SpectrumIDFormat", _param(file.id_format or _NO_ID_FORMAT)) + "</SpectraData>"
    yield "</Inputs>"


def _group(
    study: Study, index: _Index, numbers: dict[str, int], number: int, group: Mapping[str, Any]
) -> Iterator[str]:
    passes = group["is_accepted"]
    yield start("ProteinAmbiguityGroup", id=f"G{number}")
    members = [name for name in group["proteins"] if name in numbers]
    shares = _coverage(study, index, group, members)
    for at, name in enumerate(members):
        yield start(
            "ProteinDetectionHypothesis", id=f"G{number}_{at}", dBSequence_ref=f"P{numbers[name]}", passThreshold=passes
        )
        for evidence in index.evidence[name].values():
            yield element("PeptideHypothesis", *_item_refs(evidence.items), peptideEvidence_ref=evidence.id)
        representative = _ms(1002403, "group representative") if at == 0 else ""
        yield _ms(1002401, "leading protein") + representative
        share = shares.get(name)
        if share is not None:
            yield _ms(1001093, "sequence coverage", 100 * share)
        yield "</ProteinDetectionHypothesis>"
    yield _ms(1002415, "protein group passes threshold", passes)
    yield _ms(1002373, "protein group-level q-value", group["q_value"])
    yield _ms(1002376, "protein group-level probability", group["probability"])
    yield _user("protein group-level PEP", group["pep"]) + "</ProteinAmbiguityGroup>"


def _coverage(study: Study, index: _Index, group: Mapping[str, Any], members: Sequence[str]) -> dict[str, float | None]:
    """The coverage by protein. A result that was made with a FASTA has it for the first member that is in there."""
    if "coverage" in group:
        first = next((name for name in members if name in study.database.proteins), members[0])
        return {first: group["coverage"]}
    shares = {}
    for name in members:
        places = [evidence.place for evidence in index.evidence[name].values() if evidence.passes]
        shares[name] = study.database.coverage(name, places)
    return shares


def _item_refs(items: Sequence[int]) -> Iterator[str]:
    return (f'<SpectrumIdentificationItemRef spectrumIdentificationItem_ref="I{item}"/>' for item in items)
