"""Write pepXML. One minus the PEP stands where Skyline, Philosopher and iProphet look for PeptideProphet's result.

Skyline and Philosopher take a query's probability from its last hit, so each hit has a query of its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from datetime import datetime

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import HYDROGEN, RESIDUE_MASSES, WATER
from percogrid.engine.formats.writers.markup import element, spooled, start
from percogrid.engine.formats.writers.records import (
    C_TERMINUS,
    N_TERMINUS,
    Identification,
    Modification,
    Peptide,
    SpectrumFile,
    Study,
    searched_modifications,
)
from percogrid.engine.verdict import VERDICT_COLUMN
from percogrid.engine.version import VERSION

_UNMODIFIED = RESIDUE_MASSES | {N_TERMINUS: HYDROGEN, C_TERMINUS: WATER - HYDROGEN}
_MOSTLY = 0.8  # of the peptides end in K or R, if the enzyme is taken as trypsin
_TRYPSIN = Enzyme()
_ENGINES = {"Mascot": "MASCOT", "X!Tandem": "X! Tandem"}  # as the schema spells them


def pepxml_lines(study: Study, name: str) -> Iterator[str]:
    """The lines of a pepXML file that is called `name`."""
    now = datetime.now().isoformat(timespec="seconds")
    files = list[SpectrumFile]()
    with spooled(_runs(study, now, files)) as runs:
        yield '<?xml version="1.0" encoding="UTF-8"?>'
        yield start(
            "msms_pipeline_analysis", xmlns="http://regis-web.systemsbiology.net/pepXML", date=now, summary_xml=name
        )
        # Without this summary, Skyline goes by the search engine's name and ignores the probabilities.
        inputs = (element("inputfile", name=file.location) for file in files)
        version = f"percogrid {VERSION}"
        verdict = " ".join(study.verdict.lines) or None
        summary = element(
            "peptideprophet_summary", *inputs, version=version, author="percogrid", min_prob=0, options=verdict
        )
        yield element("analysis_summary", summary, analysis="peptideprophet", time=now, version=version)
        yield from runs
    yield "</msms_pipeline_analysis>"


def _runs(study: Study, now: str, files: list[SpectrumFile]) -> Iterator[str]:
    """A run summary for each spectrum file, which is added to `files`."""
    count = 0
    has_ids = False
    for file, psms in study.batches:
        files.append(file)
        has_ids |= any(map(_native_id, psms))  # once Skyline has seen one, it demands one of every query
        yield start("msms_run_summary", base_name=file.base, raw_data_type="raw", raw_data=file.ending)
        enzyme = _enzyme(psms)
        yield element("sample_enzyme", name=enzyme)
        yield from _search_summary(study, file, psms)
        yield element("analysis_timestamp", analysis="peptideprophet", time=now, id=1)
        for psm in sorted(psms, key=lambda psm: psm.scan or 0):
            count += 1
            native_id = (_native_id(psm) or psm.numbered_id or psm.spectrum_id) if has_ids else None
            yield _query(file, psm, count, native_id) + "<search_result>"
            yield _hit(study, psm, is_tryptic=enzyme == "trypsin")
            yield "</search_result></spectrum_query>"
        yield "</msms_run_summary>"


def _native_id(psm: Identification) -> str | None:
    """The spectrum's native id. A bare number is none: a reader that looked it up would find no spectrum."""
    return psm.spectrum_id if psm.is_id_given and not (psm.spectrum_id or "").isdecimal() else None


def _enzyme(psms: list[Identification]) -> str:
    """The enzyme, without which OpenMS reads no file. A result does not hold it, so the peptides must tell."""
    tryptic = sum(psm.peptide.sequence[-1] in "KR" for psm in psms)
    return "trypsin" if tryptic >= _MOSTLY * len(psms) else "nonspecific"


def _search_summary(study: Study, file: SpectrumFile, psms: list[Identification]) -> Iterator[str]:
    engine = _ENGINES.get(file.engine or "", file.engine or "unknown")
    yield start(
        "search_summary",
        base_name=file.base,
        search_engine=engine,
        precursor_mass_type="monoisotopic",
        fragment_mass_type="monoisotopic",
        search_id=1,
    )
    if study.database.location:
        yield element("search_database", local_path=study.database.location, type="AA")
    peptides = {psm.peptide for psm in psms}
    yield from _declared_modifications(peptides)
    offsets = sorted({_offset(peptide) for peptide in peptides} - {0})
    if offsets:
        yield element("parameter", name="mass_offsets", value=" ".join(f"{mass:.4f}" for mass in (0, *offsets)))
    prefixes = [mark.text for mark in study.decoy_marks if mark.place == "prefix"]
    if prefixes:
        yield element("parameter", name="decoy_prefix", value=prefixes[0])
    if not study.verdict.is_sound:
        yield element("parameter", name=VERDICT_COLUMN, value=study.verdict.headline)
    yield "</search_summary>"


def _declared_modifications(peptides: set[Peptide]) -> Iterator[str]:
    searched = searched_modifications(peptides)
    # Philosopher finds a site's modification among these by its mass, so several on one site are declared as one.
    for peptide in peptides:
        for mods in _by_site(peptide).values():
            if len(mods) > 1:
                searched[Modification(site=mods[0].site, mass=_total_mass(mods), term=None, label="")] = False
    for mod in sorted(searched, key=lambda mod: (len(mod.site), mod.site, mod.mass or 0)):
        if mod.mass is None or mod.site not in _UNMODIFIED:
            continue
        attributes = {
            "massdiff": f"{mod.mass:.6f}",
            "mass": f"{_UNMODIFIED[mod.site] + mod.mass:.6f}",
            "variable": "N" if searched[mod] else "Y",
            "description": mod.term.name if mod.term else None,
        }
        if len(mod.site) == 1:
            yield element("aminoacid_modification", aminoacid=mod.site, **attributes)
        else:
            yield element("terminal_modification", terminus=mod.site[0].lower(), **attributes, protein_terminus="N")


def _total_mass(mods: Iterable[Modification]) -> float:
    return sum(mod.mass or 0 for mod in mods)


def _query(file: SpectrumFile, psm: Identification, index: int, native_id: str | None) -> str:
    is_numbered = psm.scan is not None and psm.charge
    return start(
        "spectrum_query",
        spectrum=f"{file.stem}.{psm.scan:05}.{psm.scan:05}.{psm.charge}" if is_numbered else psm.psm_id,
        spectrumNativeID=native_id,
        start_scan=psm.scan,
        end_scan=psm.scan,
        precursor_neutral_mass=psm.measured_mass and f"{psm.measured_mass:.6f}",
        assumed_charge=psm.charge,
        index=index,
        retention_time_sec=psm.seconds and round(psm.seconds, 3),
    )


def _hit(study: Study, psm: Identification, is_tryptic: bool) -> str:
    place = study.database.place(psm, psm.proteins[0]) if psm.proteins else None
    scores = {"percolator_score": psm.score, "percolator_qvalue": psm.q_value, "percolator_PEP": psm.pep}
    if psm.group_q_value is not None:
        scores["group_q_value"] = psm.group_q_value
    measured = psm.measured_mass
    calculated = psm.calculated_mass and psm.calculated_mass - _offset(psm.peptide)
    sequence = psm.peptide.sequence
    tryptic_ends = None
    if is_tryptic and place and place.before and place.after:
        tryptic_ends = sum([_TRYPSIN.cuts(place.before, sequence[0]), _TRYPSIN.cuts(sequence[-1], place.after)])
    probability = element("peptideprophet_result", probability=1 - psm.pep)
    return element(
        "search_hit",
        *(element("alternative_protein", protein=name) for name in psm.proteins[1:]),
        _modification_info(psm.peptide),
        *(element("search_score", name=name, value=value) for name, value in scores.items()),
        element("analysis_result", probability, analysis="peptideprophet"),
        hit_rank=1,
        peptide=psm.peptide.sequence,
        peptide_prev_aa=place and place.before,
        peptide_next_aa=place and place.after,
        protein=psm.proteins[0] if psm.proteins else "",
        num_tot_proteins=len(psm.proteins),
        num_tol_term=tryptic_ends,
        num_missed_cleavages=_TRYPSIN.missed(sequence) if is_tryptic else None,
        calc_neutral_pep_mass=calculated and f"{calculated:.6f}",
        massdiff=f"{measured - calculated:.6f}" if measured and calculated else None,
    )


def _offset(peptide: Peptide) -> float:
    """The mass that has no site. pepXML leaves it out of the peptide's mass, so that it shows in `massdiff`."""
    return _total_mass(mod for at, mod in peptide.mods if at is None)


def has_known_masses(peptide: Peptide) -> bool:
    """Whether pepXML can hold a peptide. It tells a modification only by the mass of its site, or as an offset."""
    return all(mod.mass is not None and (at is None or mod.site in _UNMODIFIED) for at, mod in peptide.mods)


def _by_site(peptide: Peptide) -> dict[int, list[Modification]]:
    found: dict[int, list[Modification]] = {}
    for at, mod in peptide.mods:
        if at is not None and mod.mass is not None and mod.site in _UNMODIFIED:
            found.setdefault(at, []).append(mod)
    return found


def _modification_info(peptide: Peptide) -> str:
    masses = {at: _UNMODIFIED[mods[0].site] + _total_mass(mods) for at, mods in _by_site(peptide).items()}
    if not masses:
        return ""
    # As the TPP spells it, `n[43]PEM[147]K`. It is Philosopher's only source of the modified sequence.
    c_terminus = len(peptide.sequence) + 1
    sites = ["n" if 0 in masses else "", *peptide.sequence, "c" if c_terminus in masses else ""]
    spelled = "".join(f"{site}[{masses[at]:.0f}]" if at in masses else site for at, site in enumerate(sites))
    shown = {at: f"{mass:.6f}" for at, mass in masses.items()}
    ends = {"mod_nterm_mass": shown.pop(0, None), "mod_cterm_mass": shown.pop(c_terminus, None)}
    residues = (element("mod_aminoacid_mass", position=at, mass=mass) for at, mass in shown.items())
    return element("modification_info", *residues, **ends, modified_peptide=spelled)
