"""Write mzTab 1.0, as a summary of identifications."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

import pyarrow as pa

from percogrid.engine.formats.writers.markup import spooled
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
from percogrid.engine.formats.writers.searches import declared_modifications
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.files import path_parts
from percogrid.engine.naming.search_terms import (
    known_engine,
    modification_in_words,
    settings_in_words,
)
from percogrid.engine.version import VERSION

_SOFTWARE = f"[MS, MS:1000799, custom unreleased software tool, percogrid {VERSION}]"
_PROTEIN_COLUMNS = (
    "accession",
    "description",
    "taxid",
    "species",
    "database",
    "database_version",
    "search_engine",
    "best_search_engine_score[1]",
    "best_search_engine_score[2]",
    "best_search_engine_score[3]",
    "ambiguity_members",
    "modifications",
    "protein_coverage",
    "opt_global_cv_PRIDE:0000303_decoy_hit",
)
_PSM_COLUMNS = (
    "sequence",
    "PSM_ID",
    "accession",
    "unique",
    "database",
    "database_version",
    "search_engine",
    "search_engine_score[1]",
    "search_engine_score[2]",
    "search_engine_score[3]",
    "modifications",
    "retention_time",
    "charge",
    "exp_mass_to_charge",
    "calc_mass_to_charge",
    "spectra_ref",
    "pre",
    "post",
    "start",
    "end",
    "opt_global_cv_MS:1002217_decoy_peptide",
    "opt_global_psm_id",
    "opt_global_cv_MS:1003169_proforma_peptidoform_sequence",
)
_GROUP_Q_COLUMN = "opt_global_group_q_value"  # only with `--fdr-groups`
_NONE_SEARCHED = {
    "fixed": Term("MS:1002453", "No fixed modifications searched"),
    "variable": Term("MS:1002454", "No variable modifications searched"),
}


def _line(*fields: object) -> str:
    return "\t".join("null" if field in (None, "") else re.sub(r"[\t\r\n]", " ", str(field)) for field in fields)


def _row(prefix: str, columns: Sequence[str], cells: Mapping[str, object]) -> str:
    """A row of a section. A column without a cell is null."""
    return _line(prefix, *map(cells.get, columns))


def _param(term: Term) -> str:
    name = f'"{term.name}"' if "," in term.name else term.name
    return f"[{term.accession.partition(':')[0]}, {term.accession}, {name}, ]"


def _mod_term(mod: Modification) -> Term:
    """Unimod's term, or else a CHEMMOD. A modification without a mass is spelled only in the ProForma column."""
    return mod.term or Term(f"CHEMMOD:{mod.mass:+.4f}", "unknown modification")


def holds_id(spectrum_id: str | None) -> bool:
    """Whether a reference to a spectrum can hold this id. A colon and a bar part the pieces of one."""
    return spectrum_id is not None and not re.search("[:|]", spectrum_id)


def _user_param(name: str, value: object = "") -> str:
    """A parameter that no vocabulary has. Its text cannot hold a square bracket, and a comma only in quotes."""
    texts = (str(text).translate(str.maketrans('[]"|', "()'/")) for text in (name, value))
    return "[, , {}, {}]".format(*(f'"{text}"' if "," in text else text for text in texts))


class _Search:
    """One search, with what the rows say of it."""

    def __init__(self, study: Study, search: Search) -> None:
        self.settings = study.settings_of(search)
        self.runs: dict[int, None] = {}
        self.peptides: dict[str, Peptide] = {}
        locations = [study.database.location] if study.database.location else self.settings.get("databases", [])
        self.database = path_parts(locations[0])[-1] if len(locations) == 1 else None
        self.engine = None
        if "engine" in self.settings:
            known = known_engine(self.settings["engine"])
            version = re.sub(r"[\[\],|]", " ", self.settings.get("engine_version", ""))
            self.engine = (
                f"[MS, {known[0]}, {known[1]}, {version}]" if known else _user_param(self.settings["engine"], version)
            )
        self.engines = "|".join(filter(None, (_SOFTWARE, self.engine)))

    def lines(self) -> Iterator[str]:
        """The settings as text, which is all that mzTab has for them."""
        settings = self.settings
        values = {"runs": ", ".join(f"ms_run[{run}]" for run in self.runs), **settings_in_words(settings)}
        for kind, is_fixed in (("fixed", True), ("variable", False)):
            mods = (mod for mod in settings.get("modifications", ()) if mod["is_fixed"] == is_fixed)
            values[f"{kind} modifications"] = ", ".join(map(modification_in_words, mods))
        return (f"{name} = {value}" for name, value in values.items() if value not in (None, ""))


class _Psms:
    """The PSM section, and what the sections before it must say of it."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._count = 0
        self.searches: dict[Search, _Search] = {}
        self.files: dict[SpectrumFile, int] = {}
        self.places: dict[str, set[Place]] = defaultdict(set)  # of the accepted peptides, by protein
        self.columns: Sequence[str] = _PSM_COLUMNS

    def lines(self) -> Iterator[str]:
        for file, psms in self._study.batches:
            run = self.files.setdefault(file, len(self.files) + 1)
            for psm in psms:
                yield from self._rows(psm, run)

    def _rows(self, psm: Identification, run: int) -> Iterator[str]:
        self._count += 1
        if psm.search not in self.searches:
            self.searches[psm.search] = _Search(self._study, psm.search)
        search = self.searches[psm.search]
        search.runs[run] = None
        peptide = search.peptides.setdefault(psm.peptide.proforma, psm.peptide)
        weighed = [(at, mod) for at, mod in peptide.mods if mod.mass is not None]
        mods = ",".join(f"{'null' if at is None else at}-{_mod_term(mod).accession}" for at, mod in weighed)
        spectrum = psm.spectrum_id if holds_id(psm.spectrum_id) else psm.numbered_id
        cells: dict[str, object] = {
            "sequence": peptide.sequence,
            "PSM_ID": self._count,
            "unique": int(psm.is_unique) if psm.proteins else None,
            "database": search.database,
            "search_engine": search.engines,
            "search_engine_score[1]": psm.q_value,
            "search_engine_score[2]": psm.pep,
            "search_engine_score[3]": psm.score,
            "modifications": mods,
            "retention_time": psm.seconds and round(psm.seconds, 3),
            "charge": psm.charge,
            "exp_mass_to_charge": psm.mz(psm.measured_mass),
            "calc_mass_to_charge": psm.mz(psm.calculated_mass),
            "spectra_ref": spectrum and f"ms_run[{run}]:{spectrum}",
            "opt_global_cv_MS:1002217_decoy_peptide": int(psm.is_decoy),
            "opt_global_psm_id": psm.psm_id,
            "opt_global_cv_MS:1003169_proforma_peptidoform_sequence": peptide.proforma,
            _GROUP_Q_COLUMN: psm.group_q_value,
        }
        if psm.group_q_value is not None:
            self.columns = (*_PSM_COLUMNS, _GROUP_Q_COLUMN)
        for name in psm.proteins or [""]:
            place = self._study.database.place(psm, name) if name else Place(None, None, None, None)
            if place.start and psm.is_accepted:
                self.places[name].add(place)
            cells.update(accession=name, pre=place.before, post=place.after, start=place.start, end=place.end)
            yield _row("PSM", self.columns, cells)


def mztab_lines(study: Study) -> Iterator[str]:
    psms = _Psms(study)
    with spooled(psms.lines()) as psm_lines:
        yield from (_line("MTD", key, value) for key, value in _metadata(study, psms))
        yield from (_line("COM", line) for line in study.verdict.lines)
        if study.groups:
            yield ""
            yield _line("PRH", *_PROTEIN_COLUMNS)
        members = pa.array([group["proteins"] for group in study.groups], pa.list_(pa.string()))
        for group, is_marked in zip(study.groups, is_contaminant(members, study.decoy_marks), strict=True):
            yield _protein_row(study, psms, group, is_marked)
        yield ""
        yield _line("PSH", *psms.columns)
        yield from psm_lines


def _protein_row(study: Study, psms: _Psms, group: Mapping[str, Any], is_foreign: bool) -> str:
    first, *others = group["proteins"]
    description = study.database.description(first)
    if "coverage" in group:  # the result was made with a FASTA
        coverage = group["coverage"]
        description = description or group["description"]
    else:
        coverage = study.database.coverage(first, psms.places.get(first, ()))
    species = study.species_by_protein.get(first)
    if species is None and len(study.species) == 1 and not is_foreign:
        species = study.species[0]
    databases = {search.database for search in psms.searches.values()}
    cells = {
        "accession": first,
        "taxid": species and species.taxon,
        "species": species and species.name,
        "description": description,
        "database": databases.pop() if len(databases) == 1 else None,
        "search_engine": _SOFTWARE,
        "best_search_engine_score[1]": group["q_value"],
        "best_search_engine_score[2]": group["probability"],
        "best_search_engine_score[3]": group["pep"],
        "ambiguity_members": ",".join(others),
        "protein_coverage": coverage,
        "opt_global_cv_PRIDE:0000303_decoy_hit": int(group["is_decoy"]),
    }
    return _row("PRT", _PROTEIN_COLUMNS, cells)


def _metadata(study: Study, psms: _Psms) -> Iterator[tuple[str, str]]:
    subject = study.name if study.verdict.is_sound else f"{study.verdict.label}: {study.name}"
    yield from {
        "mzTab-version": "1.0.0",
        "mzTab-mode": "Summary",
        "mzTab-type": "Identification",
        "description": f"{subject}, rescored by percogrid",
        "software[1]": _SOFTWARE,
        **dict(_engines(psms)),
        "protein_search_engine_score[1]": "[MS, MS:1002373, protein group-level q-value, ]",
        "protein_search_engine_score[2]": "[MS, MS:1002376, protein group-level probability, ]",
        "protein_search_engine_score[3]": "[MS, MS:1001493, percolator:PEP, ]",
        "psm_search_engine_score[1]": "[MS, MS:1002354, PSM-level q-value, ]",
        "psm_search_engine_score[2]": "[MS, MS:1001493, percolator:PEP, ]",
        "psm_search_engine_score[3]": "[MS, MS:1001492, percolator:score, ]",
    }.items()
    yield from _modifications(psms)
    for file, number in psms.files.items():
        if file.format and file.id_format:  # neither may stand without the other
            yield f"ms_run[{number}]-format", _param(file.format)
            yield f"ms_run[{number}]-id_format", _param(file.id_format)
        path = quote(file.unpacked.replace("\\", "/"), safe="/:%")
        yield f"ms_run[{number}]-location", path if re.match(r"\w\w+:/", path) else f"file:///{path.lstrip('/')}"
    for number, species in enumerate(study.species, 1):
        term = _param(Term(f"NCBITaxon:{species.taxon}", re.sub(r'[\[\]"]', "", species.name)))
        yield f"sample[1]-species[{number}]", term if species.taxon else _user_param(species.name)


def _engines(psms: _Psms) -> Iterator[tuple[str, str]]:
    """An entry of software for each search that is known, with its settings and the runs that they hold for."""
    known = [search for search in psms.searches.values() if search.settings]
    for number, search in enumerate(known, 2):
        yield f"software[{number}]", search.engine or _user_param("search engine")
        for at, line in enumerate(search.lines(), 1):
            yield f"software[{number}]-setting[{at}]", line


def _modifications(psms: _Psms) -> Iterator[tuple[str, str]]:
    """The modifications of all searches, since mzTab has one list."""
    of_searches = (
        declared_modifications(search.settings, search.peptides.values()) for search in psms.searches.values()
    )
    searched = dict.fromkeys(declared for of_search in of_searches for declared in of_search)
    for kind, none in _NONE_SEARCHED.items():
        of_kind = [declared for declared in searched if declared.is_fixed == (kind == "fixed")]
        if not of_kind:
            yield f"{kind}_mod[1]", _param(none)
        for number, (mod, terminus, _) in enumerate(of_kind, 1):
            yield f"{kind}_mod[{number}]", _param(_mod_term(mod))
            if mod.site:
                yield f"{kind}_mod[{number}]-site", mod.site
            if terminus:
                yield (
                    f"{kind}_mod[{number}]-position",
                    terminus if terminus.startswith("Protein") else f"Any {terminus}",
                )
