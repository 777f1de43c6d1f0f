"""Write pepXML. One minus the PEP stands where tools such as iProphet and Skyline look for PeptideProphet's result."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime

from percogrid.engine.chemistry.masses import HYDROGEN, RESIDUE_MASSES, WATER
from percogrid.engine.formats.writers.markup import element, start
from percogrid.engine.formats.writers.records import (
    C_TERMINUS,
    N_TERMINUS,
    Identification,
    Peptide,
    SpectrumFile,
    Study,
    searched_modifications,
)
from percogrid.engine.version import VERSION

_UNMODIFIED = RESIDUE_MASSES | {N_TERMINUS: HYDROGEN, C_TERMINUS: WATER - HYDROGEN}
_MOSTLY = 0.8
_ENGINES = {"Mascot": "MASCOT", "X!Tandem": "X! Tandem"}  # as the schema spells them


def pepxml_lines(study: Study, name: str) -> Iterator[str]:
    """`name` is the file's own."""
    now, count = datetime.now().isoformat(timespec="seconds"), 0
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield start(
        "msms_pipeline_analysis", xmlns="http://regis-web.systemsbiology.net/pepXML", date=now, summary_xml=name
    )
    yield element("analysis_summary", analysis="peptideprophet", time=now, version=f"percogrid {VERSION}")
    for file, psms in study.batches:
        folder, stem, suffix = file.location.rpartition(file.stem)
        base = folder + stem
        yield start("msms_run_summary", base_name=base, raw_data_type="raw", raw_data=suffix)
        yield element("sample_enzyme", name=_enzyme(psms))
        yield from _search_summary(study, file, base, psms)
        yield element("analysis_timestamp", analysis="peptideprophet", time=now, id=1)
        queries = defaultdict(list)
        for psm in sorted(psms, key=lambda psm: psm.scan or 0):
            queries[psm.spectrum_id or psm.psm_id, psm.charge].append(psm)
        for hits in queries.values():
            count += 1
            yield _query(file, hits[0], count) + "<search_result>"
            yield from (_hit(study, psm, rank) for rank, psm in enumerate(hits, 1))
            yield "</search_result></spectrum_query>"
        yield "</msms_run_summary>"
    yield "</msms_pipeline_analysis>"


def _enzyme(psms: list[Identification]) -> str:
    """OpenMS reads no file that names none. A result does not hold the search's, so the peptides must tell."""
    tryptic = sum(psm.peptide.sequence[-1] in "KR" for psm in psms)
    return "trypsin" if tryptic >= _MOSTLY * len(psms) else "nonspecific"


def _search_summary(study: Study, file: SpectrumFile, base: str, psms: list[Identification]) -> Iterator[str]:
    engine = _ENGINES.get(file.engine or "", file.engine or "unknown")
    kinds = dict.fromkeys(("precursor_mass_type", "fragment_mass_type"), "monoisotopic")
    yield start("search_summary", base_name=base, search_engine=engine, **kinds, search_id=1)
    if study.database.location:
        yield element("search_database", local_path=study.database.location, type="AA")
    searched = searched_modifications({psm.peptide for psm in psms})
    for mod, is_fixed in sorted(
        searched.items(), key=lambda entry: (len(entry[0].site), entry[0].site, entry[0].label)
    ):
        if mod.mass is not None and mod.site in _UNMODIFIED:
            said = {"massdiff": f"{mod.mass:.6f}", "mass": f"{_UNMODIFIED[mod.site] + mod.mass:.6f}"}
            said |= {"variable": "N" if is_fixed else "Y"} | ({"description": mod.term.name} if mod.term else {})
            if len(mod.site) == 1:
                yield element("aminoacid_modification", aminoacid=mod.site, **said)
            else:
                yield element("terminal_modification", terminus=mod.site[0].lower(), **said, protein_terminus="N")
    for mark in [mark for mark in study.decoy_marks if mark.place == "prefix"][:1]:
        yield element("parameter", name="decoy_prefix", value=mark.text)
    yield "</search_summary>"


def _query(file: SpectrumFile, psm: Identification, index: int) -> str:
    is_numbered = psm.scan is not None and psm.charge
    return start(
        "spectrum_query",
        spectrum=f"{file.stem}.{psm.scan:05}.{psm.scan:05}.{psm.charge}" if is_numbered else psm.psm_id,
        spectrumNativeID=psm.spectrum_id if psm.is_id_given else None,
        start_scan=psm.scan,
        end_scan=psm.scan,
        precursor_neutral_mass=psm.measured_mass and f"{psm.measured_mass:.6f}",
        assumed_charge=psm.charge,
        index=index,
        retention_time_sec=psm.seconds and round(psm.seconds, 3),
    )


def _hit(study: Study, psm: Identification, rank: int) -> str:
    place = study.database.place(psm, psm.proteins[0]) if psm.proteins else None
    scores = {"percolator_score": psm.score, "percolator_qvalue": psm.q_value, "percolator_PEP": psm.pep}
    measured, calculated = psm.measured_mass, psm.calculated_mass
    return element(
        "search_hit",
        *(element("alternative_protein", protein=name) for name in psm.proteins[1:]),
        _modification_info(psm.peptide),
        *(element("search_score", name=name, value=value) for name, value in scores.items()),
        element(
            "analysis_result", element("peptideprophet_result", probability=1 - psm.pep), analysis="peptideprophet"
        ),
        hit_rank=rank,
        peptide=psm.peptide.sequence,
        peptide_prev_aa=place and place.before,
        peptide_next_aa=place and place.after,
        protein=psm.proteins[0] if psm.proteins else "",
        num_tot_proteins=len(psm.proteins),
        calc_neutral_pep_mass=calculated and f"{calculated:.6f}",
        massdiff=f"{measured - calculated:.6f}" if measured and calculated else None,
    )


def has_placed_masses(peptide: Peptide) -> bool:
    """pepXML tells a modification only by the mass of its site."""
    return all(mod.mass is not None and mod.site in _UNMODIFIED for _, mod in peptide.mods)


def _modification_info(peptide: Peptide) -> str:
    masses: dict[int | None, float] = {}
    for at, mod in peptide.mods:
        if mod.mass is not None and mod.site in _UNMODIFIED:
            masses[at] = masses.get(at, _UNMODIFIED[mod.site]) + mod.mass
    if not masses:
        return ""
    shown = {at: f"{mass:.6f}" for at, mass in masses.items()}
    ends = {"mod_nterm_mass": shown.pop(0, None), "mod_cterm_mass": shown.pop(len(peptide.sequence) + 1, None)}
    residues = (element("mod_aminoacid_mass", position=at, mass=mass) for at, mass in shown.items())
    return element("modification_info", *residues, **ends)
