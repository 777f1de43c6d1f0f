"""OpenMS's idXML, from any engine that it has an adapter for."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import PROTON, Mods, neutral_mass
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.match_reader import BOOLEANS, MatchReader, peptide_of
from percogrid.engine.formats.searches.records import CROSS_LINKED, Labels, Match
from percogrid.engine.formats.text.xml import elements
from percogrid.engine.naming.labels import is_decoy_label
from percogrid.engine.naming.modifications import shift_of_whole
from percogrid.engine.naming.spectra import parse_spectrum_id

_NOT_SCORES = {"id_merge_index", "map_index", "scan_index", "spectrum_index", "start", "end", "ScanNr", "rank"}
# OpenMS stores some engines' scores under their accessions. Their names say which enter as logarithms.
_SCORE_NAMES = {
    **{"MS:1002252": "xcorr", "MS:1002257": "expect", "MS:1002256": "sprank", "MS:1001330": "E-Value"},
    **{"MS:1002049": "RawScore", "MS:1002052": "SpecEValue", "MS:1002053": "EValue"},
    **{"MS:1002054": "QValue", "MS:1002055": "PepQValue"},
}
_WHOLE_MASS = re.compile(r"(^[.n]?|[A-Z.c)\]])\[(\d+(?:\.\d*)?)\]")


class IdXmlReader(MatchReader):
    kind = "idXML file"
    retention_unit = "seconds"
    labels: Labels = "doubtful"
    calculates_masses = False

    def spectra(self) -> Iterator[list[Match]]:
        self._accessions: dict[str, str] = {}
        self._files: list[str] = []
        self._fixed_residues = ""
        self._runs = 0
        section = None
        is_wanted = True
        self._named_files: list[str] = []
        parameters: dict[str | None, tuple[Enzyme, str]] = {}
        for element in elements(self.path, "SearchParameters", "ProteinIdentification", "PeptideIdentification"):
            self.place.line = element.sourceline
            if element.tag == "SearchParameters":
                names = " ".join(mod.get("name", "") for mod in element.iterfind("FixedModification"))
                own = Enzyme.named(element.get("enzyme", "")), "".join(re.findall(r" \(([A-Z]+)\)", names))
                self.enzyme, self._fixed_residues = parameters[element.get("id")] = own
            elif element.tag == "ProteinIdentification":
                self._start_run(element)
            elif element.getparent() is not section:  # a run of protein inference has no matches, and is no search
                section = element.getparent()
                is_wanted = self.enters(section.get("search_engine"), self._named_files)
                if is_wanted and (used := parameters.get(section.get("search_parameters_ref"))):
                    self.enzyme, self._fixed_residues = used
            if element.tag == "PeptideIdentification" and is_wanted:
                self.direction = self.direction or main_score_of(
                    element.get("score_type"), element.get("higher_score_better")
                )
                hits = enumerate(element.iterfind("PeptideHit"), 1)
                yield [self._match(element, hit, rank) for rank, hit in hits]

    def _start_run(self, proteins: Any) -> None:
        """A merged file has several runs, or one run with several spectrum files."""
        self._runs += 1
        self._accessions |= {hit.attrib["id"]: hit.get("accession", "") for hit in proteins.iter("ProteinHit")}
        paths = _parameters(proteins).get("spectra_data", "").strip("[]").split(",")
        self._files = self._named_files = [file_name(path.strip()) for path in paths]
        if self._files == [""] and self._runs > 1:
            self._files = [f"run {self._runs}"]

    def _match(self, spectrum: Any, hit: Any, rank: int) -> Match:
        given = _parameters(hit)
        shared = _parameters(spectrum)
        if "xl_type" in given:
            raise InputError.at(self.path, CROSS_LINKED)
        sequence, mods, unweighed = peptide_of(with_shifts(hit.attrib["sequence"]))
        fixed: Mods = {
            at: mods.pop(at)
            for at in list(mods)
            if 0 < at <= len(sequence) and sequence[at - 1] in self._fixed_residues and mods[at]
        }
        charge, mz, time = int(hit.attrib["charge"]), *(float(spectrum.get(name, "nan")) for name in ("MZ", "RT"))
        native_id = spectrum.get("spectrum_reference") or shared.get("spectrum_reference")
        file = self._files[int(shared.get("id_merge_index", 0))] if self._files else ""
        return Match(
            **spectrum_fields(file_name(shared.get("file_origin", file)), native_id, charge, mz, time, rank),
            calculated_mass=math.nan if unweighed else neutral_mass(sequence, mods | fixed),
            sequence=sequence,
            mods=mods,
            fixed_mods=fixed,
            unweighed=unweighed,
            before=hit.get("aa_before", "-")[:1].replace("[", "-"),
            after=hit.get("aa_after", "-")[:1].replace("]", "-"),
            proteins=[self._accessions[reference] for reference in hit.get("protein_refs", "").split()],
            is_decoy=bool(is_decoy_label("target_decoy", given.get("target_decoy", "target"))),
            is_labelled="target_decoy" in given,
            scores=scores_in({spectrum.get("score_type") or "score": hit.attrib["score"], **given}),
        )


def file_name(path: str) -> str:
    return re.split(r"[/\\]", path)[-1]


def spectrum_fields(file: str, native_id: str | None, charge: int, mz: float, time: float, rank: int) -> dict[str, Any]:
    """Those of a `Match` that OpenMS's spectrum gives. Very old files name one only by its m/z and its time."""
    (scan, is_unique) = parse_spectrum_id(native_id or "")
    name = native_id or f"{mz}@{time}"
    return {
        "psm_id": "_".join(filter(None, [file, str(scan if is_unique else name), str(charge), str(rank)])),
        "spectrum_file": file,
        "spectrum_id": name,
        "scan": scan,
        "is_scan_unique": is_unique,
        "charge": charge,
        "measured_mass": (mz - PROTON) * abs(charge),
        "precursor_mz": mz,
        "retention_time": time,
        "rank": rank,
    }


def with_shifts(sequence: str) -> str:
    """In OpenMS's notation a mass without a sign is that of the whole residue or terminus."""

    def signed(found: re.Match[str]) -> str:
        site = found[1] if found[1].isupper() else "c" if found.start() else "n"
        return f"{found[1]}[{shift_of_whole(found[2], site):+.4f}]"

    return _WHOLE_MASS.sub(signed, sequence) if "[" in sequence else sequence


def _parameters(element: Any) -> dict[str, str]:
    return {item.attrib["name"]: item.get("value", "") for item in element.iterfind("UserParam")}


def main_score_of(name: str | None, is_higher_better: object) -> dict[str, float]:
    sign = {"true": 1.0, "1": 1.0, "false": -1.0, "0": -1.0}.get(str(is_higher_better).lower())
    return dict.fromkeys(scores_in({name: 0}), sign) if name and sign else {}


def scores_in(given: dict[str, Any]) -> dict[str, float]:
    """Adapters store some numbers as text, so the declared type is no guide."""
    scores = {}
    for name, text in given.items():
        try:
            value = float(BOOLEANS.get(str(text).lower(), text))
        except ValueError:
            continue
        if name not in _NOT_SCORES and not math.isnan(value):
            scores[_SCORE_NAMES.get(name, name)] = value
    return scores
