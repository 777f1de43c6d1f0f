"""Write pepXML. One minus the PEP stands where Skyline, Philosopher and iProphet look for PeptideProphet's result.

Skyline and Philosopher take a query's probability from its last hit, so each hit has a query of its own.
"""

from __future__ import annotations

from collections import Counter, defaultdict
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
from percogrid.engine.formats.writers.searches import Declared, stated_modifications
from percogrid.engine.naming.search_terms import (
    UNSPECIFIC,
    KnownEnzyme,
    known_enzyme,
    settings_in_words,
)
from percogrid.engine.summary import SearchSettings
from percogrid.engine.verdict import VERDICT_COLUMN
from percogrid.engine.version import VERSION

_UNMODIFIED = RESIDUE_MASSES | {N_TERMINUS: HYDROGEN, C_TERMINUS: WATER - HYDROGEN}
_MOSTLY = 0.8  # of the peptides end in K or R, if the enzyme is taken as trypsin
_TRYPSIN = Enzyme()
# As the schema spells them. It has no name for MSFragger, which calls itself so and tells its name in the version.
_ENGINES = {"Mascot": "MASCOT", "X!Tandem": "X! Tandem", "MSFragger": "X! Tandem"}
_TERMINI = {"full": 2, "semi": 1, "none": 0}
_TPP_ENZYMES = {"Trypsin": "trypsin", UNSPECIFIC: "nonspecific"}
_UNKNOWN_TO_OPENMS = ("LysargiNase",)
_INFERRED = "inferred from the ends of the peptides"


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
    named = Counter[str]()
    for file, psms in study.batches:
        files.append(file)
        has_ids |= any(map(_native_id, psms))  # once Skyline has seen one, it demands one of every query
        yield start("msms_run_summary", base_name=file.base, raw_data_type="raw", raw_data=file.ending)
        by_search = defaultdict(list)
        for psm in psms:
            by_search[psm.search].append(psm)
        numbers = {search: number for number, search in enumerate(by_search, 1)}
        enzyme, element_of_enzyme = _sample_enzyme(list(map(study.settings_of, by_search)), psms)
        yield element_of_enzyme
        for search, of_search in by_search.items():
            yield _summary_start(study.settings_of(search), file, numbers[search], named)
            yield from _search_summary(study, study.settings_of(search), of_search)
        yield element("analysis_timestamp", analysis="peptideprophet", time=now, id=1)
        for psm in sorted(psms, key=lambda psm: psm.scan or 0):
            count += 1
            native_id = (_native_id(psm) or psm.numbered_id or psm.spectrum_id) if has_ids else None
            yield _query(file, psm, count, native_id) + start(
                "search_result", search_id=numbers[psm.search] if len(numbers) > 1 else None
            )
            yield _hit(study, psm, is_tryptic=enzyme in ("Trypsin", "Trypsin/P"))
            yield "</search_result></spectrum_query>"
        yield "</msms_run_summary>"


def _native_id(psm: Identification) -> str | None:
    """The spectrum's native id. A bare number is none: a reader that looked it up would find no spectrum."""
    return psm.spectrum_id if psm.is_id_given and not (psm.spectrum_id or "").isdecimal() else None


def _enzyme_of(settings: SearchSettings) -> KnownEnzyme | None:
    """A search's first enzyme, if readers know it. OpenMS refuses any other, so that one is only a parameter."""
    known = known_enzyme(settings["enzymes"][0]) if "enzymes" in settings else None
    return known if known and known.name not in _UNKNOWN_TO_OPENMS else None


def _sample_enzyme(searches: list[SearchSettings], psms: list[Identification]) -> tuple[str, str]:
    """The enzyme's name and element. OpenMS reads no file without one, so where none is known the peptides tell."""
    known = next(filter(None, map(_enzyme_of, searches)), None)
    if known is None:
        tryptic = sum(psm.peptide.sequence[-1] in "KR" for psm in psms)
        name = "Trypsin" if tryptic >= _MOSTLY * len(psms) else UNSPECIFIC
        return name, element("sample_enzyme", name=_TPP_ENZYMES[name], description=_INFERRED)
    name = known.name
    rule = ""
    if known.cuts:
        rule = element(
            "specificity", cut=known.cuts, no_cut=known.unless or None, sense="C" if known.cuts_after else "N"
        )
    return name, element("sample_enzyme", rule, name=_TPP_ENZYMES.get(name, name))


def _summary_start(settings: SearchSettings, file: SpectrumFile, number: int, named: Counter[str]) -> str:
    """The opening tag of a search. No two may have one base name, whose uses `named` counts."""
    name = settings.get("engine", "unknown")
    engine = _ENGINES.get(name, name)
    version = settings.get("engine_version")
    named[file.base] += 1
    return start(
        "search_summary",
        base_name=file.base if named[file.base] == 1 else f"{file.base}_{named[file.base]}",
        search_engine=engine,
        search_engine_version="-".join(filter(None, (name, version))) if name == "MSFragger" else version,
        precursor_mass_type="monoisotopic",
        fragment_mass_type="monoisotopic",
        search_id=number,
    )


def _search_summary(study: Study, settings: SearchSettings, psms: list[Identification]) -> Iterator[str]:
    database = study.database.location or next(iter(settings.get("databases", ())), None)
    if database:
        yield element("search_database", local_path=database, type="AA")
    enzyme = _enzyme_of(settings)
    if enzyme and "missed_cleavages" in settings and "specificity" in settings:
        yield element(
            "enzymatic_search_constraint",
            enzyme=_TPP_ENZYMES.get(enzyme.name, enzyme.name),
            max_num_internal_cleavages=settings["missed_cleavages"],
            min_number_termini=_TERMINI[settings["specificity"]],
        )
    peptides = {psm.peptide for psm in psms}
    yield from _declared_modifications(settings, peptides)
    for name, value in settings_in_words(settings).items():  # pepXML has no sure place for them
        yield element("parameter", name=name.replace(" ", "_"), value=value)
    offsets = sorted({_offset(peptide) for peptide in peptides} - {0})
    if offsets:
        yield element("parameter", name="mass_offsets", value=" ".join(f"{mass:.4f}" for mass in (0, *offsets)))
    prefixes = [mark.text for mark in study.decoy_marks if mark.place == "prefix"]
    if prefixes:
        yield element("parameter", name="decoy_prefix", value=prefixes[0])
    if not study.verdict.is_sound:
        yield element("parameter", name=VERDICT_COLUMN, value=study.verdict.headline)
    yield "</search_summary>"


def _declared_modifications(settings: SearchSettings, peptides: set[Peptide]) -> Iterator[str]:
    """Each modification as the hits place it, since readers look it up here; and those that only the input lists."""
    stated = list(dict.fromkeys(stated_modifications(settings)))
    searched = searched_modifications(peptides)
    for mod in searched:
        covering = [known.is_everywhere for known in stated if known.covers(mod)]
        searched[mod] = any(covering) if covering else searched[mod]
    # Philosopher finds a site's modification among these by its mass, so several on one site are declared as one.
    for peptide in peptides:
        for mods in _by_site(peptide).values():
            if len(mods) > 1:
                searched[Modification(site=mods[0].site, mass=_total_mass(mods), term=None, label="")] = False
    declared = {mod: Declared.of_found(mod, is_fixed) for mod, is_fixed in searched.items()}
    for known in stated:
        found = declared.get(known.mod)
        if found is None or found.is_fixed == known.is_fixed:
            declared[known.mod] = known
    for mod in sorted(declared, key=lambda mod: (len(mod.site), mod.site, mod.mass or 0)):
        if mod.mass is None or mod.site not in _UNMODIFIED:
            continue
        attributes = {
            "massdiff": f"{mod.mass:.6f}",
            "mass": f"{_UNMODIFIED[mod.site] + mod.mass:.6f}",
            "variable": "N" if declared[mod].is_fixed else "Y",
            "description": mod.term.name if mod.term else None,
        }
        terminus = declared[mod].terminus or ""
        is_of_protein = terminus.startswith("Protein")
        end = terminus.removeprefix("Protein ")[:1].lower() or None
        if len(mod.site) == 1:
            limit = {"protein_terminus" if is_of_protein else "peptide_terminus": end}
            yield element("aminoacid_modification", aminoacid=mod.site, **attributes, **limit)
        else:
            yield element(
                "terminal_modification", terminus=end, **attributes, protein_terminus="Y" if is_of_protein else "N"
            )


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
