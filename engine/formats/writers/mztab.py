"""Write mzTab 1.0, as a summary of identifications."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from percogrid.engine.formats.writers.markup import spooled
from percogrid.engine.formats.writers.records import (
    Identification,
    Modification,
    Peptide,
    Place,
    SpectrumFile,
    Study,
    Term,
    searched_modifications,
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


class _Psms:
    """The PSM section, and what the sections before it must say of it."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._count = 0
        self.database = study.database.location and study.database.location.rpartition("/")[2]
        self.files: dict[SpectrumFile, int] = {}
        self.peptides: dict[str, Peptide] = {}
        self.places: dict[str, set[Place]] = defaultdict(set)  # of the accepted peptides, by protein
        self.columns: Sequence[str] = _PSM_COLUMNS

    def lines(self) -> Iterator[str]:
        for file, psms in self._study.batches:
            run = self.files.setdefault(file, len(self.files) + 1)
            for psm in psms:
                yield from self._rows(psm, run)

    def _rows(self, psm: Identification, run: int) -> Iterator[str]:
        self._count += 1
        peptide = self.peptides.setdefault(psm.peptide.proforma, psm.peptide)
        weighed = [(at, mod) for at, mod in peptide.mods if mod.mass is not None]
        mods = ",".join(f"{'null' if at is None else at}-{_mod_term(mod).accession}" for at, mod in weighed)
        spectrum = psm.spectrum_id if holds_id(psm.spectrum_id) else psm.numbered_id
        cells: dict[str, object] = {
            "sequence": peptide.sequence,
            "PSM_ID": self._count,
            "unique": int(psm.is_unique) if psm.proteins else None,
            "database": self.database,
            "search_engine": _SOFTWARE,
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
        for group in study.groups:
            yield _protein_row(study, psms, group)
        yield ""
        yield _line("PSH", *psms.columns)
        yield from psm_lines


def _protein_row(study: Study, psms: _Psms, group: Mapping[str, Any]) -> str:
    first, *others = group["proteins"]
    description = study.database.description(first)
    if "coverage" in group:  # the result was made with a FASTA
        coverage = group["coverage"]
        description = description or group["description"]
    else:
        coverage = study.database.coverage(first, psms.places.get(first, ()))
    cells = {
        "accession": first,
        "description": description,
        "database": psms.database,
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
        "protein_search_engine_score[1]": "[MS, MS:1002373, protein group-level q-value, ]",
        "protein_search_engine_score[2]": "[MS, MS:1002376, protein group-level probability, ]",
        "protein_search_engine_score[3]": "[MS, MS:1001493, percolator:PEP, ]",
        "psm_search_engine_score[1]": "[MS, MS:1002354, PSM-level q-value, ]",
        "psm_search_engine_score[2]": "[MS, MS:1001493, percolator:PEP, ]",
        "psm_search_engine_score[3]": "[MS, MS:1001492, percolator:score, ]",
    }.items()
    searched = searched_modifications(psms.peptides.values())
    for kind, none in _NONE_SEARCHED.items():
        mods = [mod for mod, is_fixed in searched.items() if is_fixed == (kind == "fixed") and mod.mass is not None]
        if not mods:
            yield f"{kind}_mod[1]", _param(none)
        for number, mod in enumerate(mods, 1):
            yield f"{kind}_mod[{number}]", _param(_mod_term(mod))
            if mod.site:
                yield f"{kind}_mod[{number}]-site", mod.site
    for file, number in psms.files.items():
        if file.format and file.id_format:  # neither may stand without the other
            yield f"ms_run[{number}]-format", _param(file.format)
            yield f"ms_run[{number}]-id_format", _param(file.id_format)
        path = quote(file.location.replace("\\", "/"), safe="/:%")
        yield f"ms_run[{number}]-location", path if re.match(r"\w\w+:/", path) else f"file:///{path.lstrip('/')}"
