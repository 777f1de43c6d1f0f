"""Write mzIdentML 1.2, in two passes over the PSMs so that they need not fit in memory.

psims would do this too, but it first fetches vocabularies from the network, which a farm does not have.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from xml.sax.saxutils import quoteattr

from percogrid.engine.formats.writers.psi import Ion, Row, source_of
from percogrid.engine.version import VERSION

_PASSES_AT = 0.01
_VOCABULARY = "https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo"


def _tag(tag: str, closed: bool = False, **attributes: object) -> str:
    shown = {k: str(v).lower() if isinstance(v, bool) else str(v) for k, v in attributes.items() if v is not None}
    return f"<{tag}{''.join(f' {name}={quoteattr(value)}' for name, value in shown.items())}{'/' * closed}>"


def _term(number: int, name: str, value: object = None) -> str:
    return _tag("cvParam", True, cvRef="PSI-MS", accession=f"MS:{number}", name=name, value=value)


class _Index:
    """Numbers for the proteins, peptides and spectrum files, and the elements that declare them."""

    def __init__(self, psms: Iterable[Row]) -> None:
        self.proteins: dict[str, int] = {}
        self.peptides: dict[str, int] = {}
        self.sources: dict[tuple[str, str], int] = {}
        self.best: dict[str, tuple[str, int]] = {}  # for each protein, an evidence and a PSM that support it
        self.declared: list[str] = []
        self.evidence: dict[str, str] = {}
        for number, row in enumerate(psms, 1):
            self.sources.setdefault(source_of(row), len(self.sources) + 1)
            if row["peptide"] not in self.peptides:
                self._declare(row["peptide"], Ion.of(row))
            for name in row["proteins"] or ["unknown"]:
                self.proteins.setdefault(name, len(self.proteins) + 1)
                if (key := self.evidence_id(row, name)) not in self.evidence:
                    ion, refs = (
                        Ion.of(row),
                        {
                            "dBSequence_ref": f"P{self.proteins[name]}",
                            "peptide_ref": f"S{self.peptides[row['peptide']]}",
                        },
                    )
                    self.evidence[key] = _tag(
                        "PeptideEvidence", True, id=key, pre=ion.before, post=ion.after, isDecoy=row["is_decoy"], **refs
                    )
                self.best.setdefault(name, (key, number))

    def evidence_id(self, row: Row, protein: str) -> str:
        return f"E{self.peptides[row['peptide']]}_{self.proteins[protein]}{'d' * row['is_decoy']}"

    def _declare(self, peptide: str, ion: Ion) -> None:
        self.peptides[peptide] = len(self.peptides) + 1
        mods = "".join(
            f"{_tag('Modification', location=site, monoisotopicMassDelta=round(mass, 6))}"
            f"{_term(1001460, 'unknown modification')}</Modification>"
            for site, mass in ion.mods.items()
        )
        self.declared.append(
            f'<Peptide id="S{len(self.peptides)}"><PeptideSequence>{ion.sequence}</PeptideSequence>{mods}</Peptide>'
        )


def mzid_lines(name: str, psms: Callable[[], Iterable[Row]], groups: list[Row] | None) -> Iterator[str]:
    """`psms` is called for each pass. `groups` are the rows of the protein table, if there is one."""
    index = _Index(psms())
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield _tag("MzIdentML", xmlns="http://psidev.info/psi/pi/mzIdentML/1.2", id="percogrid", name=name, version="1.2.0")
    yield f"<cvList>{_tag('cv', True, id='PSI-MS', fullName='PSI-MS', uri=_VOCABULARY)}</cvList>"
    yield f"<AnalysisSoftwareList>{_tag('AnalysisSoftware', id='software', name='percogrid', version=VERSION)}"
    yield f"<SoftwareName>{_term(1000799, 'custom unreleased software tool', 'percogrid')}</SoftwareName>"
    yield "</AnalysisSoftware></AnalysisSoftwareList><SequenceCollection>"
    for accession, number in index.proteins.items():
        yield _tag("DBSequence", True, id=f"P{number}", accession=accession, searchDatabase_ref="database")
    yield from (*index.declared, *index.evidence.values(), "</SequenceCollection>")
    yield from _protocol(index, groups is not None)
    yield '<AnalysisData><SpectrumIdentificationList id="psms">'
    for number, row in enumerate(psms(), 1):
        yield from _result(index, number, row)
    yield "</SpectrumIdentificationList>"
    if groups is not None:
        yield from _proteins(
            index, [group for group in groups if any(name in index.best for name in group["proteins"])]
        )
    yield "</AnalysisData></DataCollection></MzIdentML>"


def _protocol(index: _Index, has_proteins: bool) -> Iterator[str]:
    yield '<AnalysisCollection><SpectrumIdentification id="rescoring" spectrumIdentificationProtocol_ref="protocol"'
    yield ' spectrumIdentificationList_ref="psms">'
    yield from (f'<InputSpectra spectraData_ref="F{number}"/>' for number in index.sources.values())
    yield '<SearchDatabaseRef searchDatabase_ref="database"/></SpectrumIdentification>'
    if has_proteins:
        yield '<ProteinDetection id="inference" proteinDetectionProtocol_ref="grouping"'
        yield ' proteinDetectionList_ref="proteins">'
        yield '<InputSpectrumIdentifications spectrumIdentificationList_ref="psms"/></ProteinDetection>'
    yield "</AnalysisCollection><AnalysisProtocolCollection>"
    yield '<SpectrumIdentificationProtocol id="protocol" analysisSoftware_ref="software">'
    yield f"<SearchType>{_term(1001083, 'ms-ms search')}</SearchType>"
    yield f"<Threshold>{_term(1002350, 'PSM-level global FDR', _PASSES_AT)}</Threshold>"
    yield "</SpectrumIdentificationProtocol>"
    if has_proteins:
        yield '<ProteinDetectionProtocol id="grouping" analysisSoftware_ref="software">'
        yield f"<Threshold>{_term(1002369, 'protein group-level global FDR', _PASSES_AT)}</Threshold>"
        yield "</ProteinDetectionProtocol>"
    yield '</AnalysisProtocolCollection><DataCollection><Inputs><SearchDatabase id="database" location="unknown">'
    yield f"<FileFormat>{_term(1001348, 'FASTA format')}</FileFormat>"
    yield '<DatabaseName><userParam name="unknown"/></DatabaseName></SearchDatabase>'
    for (run, file), number in index.sources.items():
        yield _tag("SpectraData", id=f"F{number}", name=run, location=(file or run).replace(" ", "%20"))
        yield f"<FileFormat>{_term(1000560, 'mass spectrometer file format')}</FileFormat>"
        yield f"<SpectrumIDFormat>{_term(1000776, 'scan number only nativeID format')}</SpectrumIDFormat></SpectraData>"
    yield "</Inputs>"


def _result(index: _Index, number: int, row: Row) -> Iterator[str]:
    ion, source = Ion.of(row), index.sources[source_of(row)]
    yield _tag(
        "SpectrumIdentificationResult", id=f"R{number}", spectrumID=f"scan={row['scan']}", spectraData_ref=f"F{source}"
    )
    yield _tag(
        "SpectrumIdentificationItem",
        id=f"I{number}",
        name=row["psm_id"],
        rank=1,
        chargeState=ion.charge or 0,
        experimentalMassToCharge=ion.measured_mz or 0,
        calculatedMassToCharge=ion.calculated_mz,
        peptide_ref=f"S{index.peptides[row['peptide']]}",
        passThreshold=row["q_value"] <= _PASSES_AT,
    )
    for name in row["proteins"] or ["unknown"]:
        yield f'<PeptideEvidenceRef peptideEvidence_ref="{index.evidence_id(row, name)}"/>'
    yield _term(1001492, "percolator:score", row["score"]) + _term(1001493, "percolator:PEP", row["pep"])
    yield (
        _term(1002354, "PSM-level q-value", row["q_value"])
        + "</SpectrumIdentificationItem></SpectrumIdentificationResult>"
    )


def _proteins(index: _Index, groups: list[Row]) -> Iterator[str]:
    yield '<ProteinDetectionList id="proteins">'
    for number, group in enumerate(groups, 1):
        passes = group["q_value"] <= _PASSES_AT
        yield f'<ProteinAmbiguityGroup id="G{number}">'
        for name in (name for name in group["proteins"] if name in index.best):
            protein, (evidence, psm) = index.proteins[name], index.best[name]
            yield _tag(
                "ProteinDetectionHypothesis",
                id=f"G{number}_{protein}",
                dBSequence_ref=f"P{protein}",
                passThreshold=passes,
            )
            yield f'<PeptideHypothesis peptideEvidence_ref="{evidence}">'
            yield f'<SpectrumIdentificationItemRef spectrumIdentificationItem_ref="I{psm}"/></PeptideHypothesis>'
            yield _term(1002401, "leading protein") + "</ProteinDetectionHypothesis>"
        yield _term(1002415, "protein group passes threshold", passes)
        yield _term(1002373, "protein group-level q-value", group["q_value"])
        yield _term(1002470, "protein group-level probability", group["probability"]) + "</ProteinAmbiguityGroup>"
    count = sum(group["q_value"] <= _PASSES_AT for group in groups)
    yield _term(1002404, "count of identified proteins", count) + "</ProteinDetectionList>"
