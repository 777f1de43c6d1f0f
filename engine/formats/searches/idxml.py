"""OpenMS's idXML, from any engine that it has an adapter for."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import Mods, neutral_mass
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.match_reader import MatchReader, peptide_of
from percogrid.engine.formats.searches.openms_fields import file_name, main_score_of, scores_in, spectrum_fields
from percogrid.engine.formats.searches.records import CROSS_LINKED, Labels, Match
from percogrid.engine.formats.searches.stated import stated
from percogrid.engine.formats.searches.stated_xml import of_idxml_parameters
from percogrid.engine.formats.text.xml import elements
from percogrid.engine.naming.labels import is_decoy_label
from percogrid.engine.naming.modifications import shift_of_whole
from percogrid.engine.summary import SearchSettings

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
        settings: dict[str | None, SearchSettings] = {}
        for element in elements(self.path, "SearchParameters", "ProteinIdentification", "PeptideIdentification"):
            self.place.line = element.sourceline
            if element.tag == "SearchParameters":
                names = " ".join(mod.get("name", "") for mod in element.iterfind("FixedModification"))
                self.enzyme = Enzyme.named(element.get("enzyme", ""))
                self._fixed_residues = "".join(re.findall(r" \(([A-Z]+)\)", names))
                parameters[element.get("id")] = self.enzyme, self._fixed_residues
                settings[element.get("id")] = of_idxml_parameters(element)
            elif element.tag == "ProteinIdentification":
                self._start_run(element)
            elif element.getparent() is not section:  # a run of protein inference has no matches, and is no search
                section = element.getparent()
                is_wanted = self.enters(section.get("search_engine"), self._named_files)
                used = parameters.get(section.get("search_parameters_ref"))
                engine = stated(
                    engine=section.get("search_engine"), engine_version=section.get("search_engine_version")
                )
                self.stated = engine | settings.get(section.get("search_parameters_ref"), SearchSettings())
                if is_wanted and used:
                    self.enzyme, self._fixed_residues = used
            if element.tag == "PeptideIdentification" and is_wanted:
                self.direction = self.direction or main_score_of(
                    element.get("score_type"), element.get("higher_score_better")
                )
                hits = enumerate(element.iterfind("PeptideHit"), 1)
                yield [self._match(element, hit, rank) for rank, hit in hits]

    def _start_run(self, proteins: Any) -> None:
        """Note a run's proteins and spectrum files. A merged file has several runs, or one run with several files."""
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
        sequence, mods, unknown_mass_mods = peptide_of(with_shifts(hit.attrib["sequence"]))
        fixed: Mods = {
            at: mods.pop(at)
            for at in list(mods)
            if 0 < at <= len(sequence) and sequence[at - 1] in self._fixed_residues and mods[at]
        }
        native_id = spectrum.get("spectrum_reference") or shared.get("spectrum_reference")
        file = self._files[int(shared.get("id_merge_index", 0))] if self._files else ""
        return Match(
            **spectrum_fields(
                file=file_name(shared.get("file_origin", file)),
                native_id=native_id,
                charge=int(hit.attrib["charge"]),
                mz=float(spectrum.get("MZ", "nan")),
                time=float(spectrum.get("RT", "nan")),
                rank=rank,
            ),
            calculated_mass=math.nan if unknown_mass_mods else neutral_mass(sequence, mods | fixed),
            sequence=sequence,
            mods=mods,
            fixed_mods=fixed,
            unknown_mass_mods=unknown_mass_mods,
            before=hit.get("aa_before", "-")[:1].replace("[", "-"),
            after=hit.get("aa_after", "-")[:1].replace("]", "-"),
            proteins=[self._accessions[reference] for reference in hit.get("protein_refs", "").split()],
            is_decoy=bool(is_decoy_label("target_decoy", given.get("target_decoy", "target"))),
            is_labelled="target_decoy" in given,
            scores=scores_in({spectrum.get("score_type") or "score": hit.attrib["score"], **given}),
        )


def with_shifts(sequence: str) -> str:
    """A sequence with signed mass shifts. To OpenMS, a mass without a sign is that of the whole residue or terminus."""

    def signed(found: re.Match[str]) -> str:
        site = found[1] if found[1].isupper() else "c" if found.start() else "n"
        return f"{found[1]}[{shift_of_whole(found[2], site):+.4f}]"

    return _WHOLE_MASS.sub(signed, sequence) if "[" in sequence else sequence


def _parameters(element: Any) -> dict[str, str]:
    return {item.attrib["name"]: item.get("value", "") for item in element.iterfind("UserParam")}
