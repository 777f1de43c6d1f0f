"""SQT, from SEQUEST, Crux and Comet."""

from __future__ import annotations

import re
from collections.abc import Iterator

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import PROTON, RESIDUE_MASSES
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.match_reader import MatchReader, peptide_of
from percogrid.engine.formats.searches.records import Match
from percogrid.engine.formats.searches.stated import modification, of_crux_enzyme, of_parameters, stated
from percogrid.engine.formats.text.lines import read_lines
from percogrid.engine.summary import SearchSettings

_ROUNDED_CARBAMIDOMETHYL = 57.15  # Crux gives the average mass, though it searched the monoisotopic one


class SqtReader(MatchReader):
    kind = "SQT file"
    lists_fixed_mods = False  # only where its header has them

    def spectra(self) -> Iterator[list[Match]]:
        self._symbols: dict[str, float] = {}
        self._fixed: dict[str, float] = {}
        headers: list[str] = []
        matches: list[Match] = []
        spectrum: list[str] = []
        for number, line in read_lines(self.path):
            self.place.line = number
            fields = [field.strip() for field in line.split("\t" if "\t" in line else None)] or [""]
            if fields[0] == "L":
                matches[-1].proteins.append(fields[1])
            elif fields[0] == "M":
                matches.append(self._match(spectrum, fields, len(matches) + 1))
            elif fields[0] == "S":
                yield matches
                matches = []
                spectrum = fields
                float(spectrum[6])  # so that a bad mass is reported at this line, and not at its first match
            elif fields[0] == "H":
                headers.append(" ".join(fields[1:]))
                self._header(headers[-1])
            elif any(fields) and not line.startswith("#"):
                raise InputError.at(self.path, "an SQT line begins with H, S, M or L", self.place.line)
        if matches and not matches[-1].proteins:
            raise InputError.at(self.path, "the file is cut off: its last match has no protein", self.place.line)
        yield matches
        self.report.settings = {"": self._settings(headers)}

    def _settings(self, headers: list[str]) -> SearchSettings:
        """What the H lines state. Only Comet gives its tolerances' units."""
        text = "\n".join(headers)
        values = dict(re.findall(r"(?m)^(\S+) +(.*)", text))
        of_comet = dict(re.findall(r"(?m)^CometParams +(\w+) = *(\S*)", text))
        version = re.search(r"CometVersion (.*)", text)
        fixed = [modification(mass, residue, is_fixed=True) for residue, mass in self._fixed.items()]
        listed = re.findall(r"(?m)^DiffMod +([A-Z]+)\W=([-+]?[\d.]+)", text)
        variable = [modification(mass, residues, is_fixed=False) for residues, mass in listed]
        general = stated(
            engine=values.get("SQTGenerator"),
            engine_version=version[1] if version else None,
            modifications=fixed + variable,
            databases=[values.get("Database")],
        )
        enzyme = of_crux_enzyme(values.get("EnzymeName") or values.get("EnzymeSpec", ""))
        return general | of_parameters("Comet", of_comet) | enzyme

    def _header(self, text: str) -> None:
        """Take the modifications, the engine and the enzyme from an H line."""
        variable = re.match(r"DiffMod\s+\w*(\S)=([-+]?[\d.]+)", text)
        fixed = re.match(r"StaticMod\s+([A-Z])=([\d.]+)", text)
        engine = re.match(r"SQTGenerator\s+(.+)", text)
        enzyme = re.match(r"Enzyme(?:Name|Spec)\s+(\S+)", text)
        if variable:
            self._symbols[variable[1]] = float(variable[2])
        elif fixed and fixed[1] in RESIDUE_MASSES:
            added = float(fixed[2]) - RESIDUE_MASSES[fixed[1]]
            self._fixed[fixed[1]] = 57.021464 if abs(added - _ROUNDED_CARBAMIDOMETHYL) < 0.15 else added
        elif engine:
            self.report.engine = engine[1]
        elif enzyme:
            self.enzyme = Enzyme.named(enzyme[1])

    def _match(self, spectrum: list[str], fields: list[str], position: int) -> Match:
        peptide = fields[9]
        is_flanked = len(peptide) > 4 and peptide[1] == peptide[-2] == "."
        body = peptide[2:-2] if is_flanked else peptide
        sequence, mods, unknown_mass_mods = peptide_of(re.sub(r"\[[^\]]*\]|[^A-Z]", self._spelled_out, body))
        return Match(
            psm_id=f"{spectrum[1]}_{spectrum[3]}_{position}",
            scan=int(spectrum[1]),
            charge=int(spectrum[3]),
            measured_mass=float(spectrum[6]) - PROTON,
            calculated_mass=float(fields[3]) - PROTON,
            sequence=sequence,
            mods=mods,
            unknown_mass_mods=unknown_mass_mods,
            fixed_mods={site: self._fixed[r] for site, r in enumerate(sequence, 1) if r in self._fixed},
            before=peptide[0] if is_flanked else "-",
            after=peptide[-1] if is_flanked else "-",
            proteins=[],
            rank=int(fields[1]),
            scores={
                "Xcorr": float(fields[5]),
                "deltaCn": float(fields[4]),
                # Comet writes its E-value, in this notation, where SEQUEST has Sp.
                "expect" if "E" in fields[6] else "Sp": float(fields[6]),
                "SpRank": float(fields[2]),
                "IonFraction": float(fields[7]) / max(float(fields[8]), 1),
                "candidates": float(spectrum[9]) if len(spectrum) > 9 else 0,
            },
        )

    def _spelled_out(self, token: re.Match[str]) -> str:
        return f"[{self._symbols[token[0]]}]" if token[0] in self._symbols else token[0]
