"""The conditions of a Mascot search: masses, modifications, enzyme and ion rules."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.ions import IonRules
from percogrid.engine.chemistry.masses import HYDROGEN, RESIDUE_MASSES, WATER, Mods
from percogrid.engine.naming.modifications import label_mass, standard_labels

_SERIES = {5: "a", 8: "b", 11: "c", 12: "x", 13: "y", 16: "z", 21: "z1", 25: "z2"}
_LOSSES = {first + step: (_SERIES[first], loss) for first in (5, 8, 13) for step, loss in ((1, "NH3"), (2, "H2O"))}
_INTERNAL = {17: "b", 18: "a"}
_ELEMENTS = {"Carbon": "C", "Hydrogen": "H", "Nitrogen": "N", "Oxygen": "O"}
_AVERAGE_GAP = 0.5  # Da, at most, between a site's average and monoisotopic mass
_DEFAULT_RULES = "1,2,5,6,8,9,13,14"
_TOLERANCE_UNITS = {"da": (1, False), "mmu": (1e-3, False), "ppm": (1, True), "%": (1e4, True)}


@dataclass
class _Modification:
    mass: float = 0.0
    losses: list[float] = field(default_factory=list)  # `_primary_nl` counts them from 1


class Search:
    """The conditions of a search, from the parts `parameters`, `masses` and `enzyme`."""

    def __init__(self, parameters: dict[str, str], masses: dict[str, str], enzyme: str, fragment_charge: int) -> None:
        self._masses = masses
        self._residues = {key: float(value) for key, value in masses.items() if re.fullmatch("[A-Z]", key)}
        self._elements = {symbol: float(masses[name]) for name, symbol in _ELEMENTS.items()}
        self._elements["e"] = float(masses.get("Electron", 0))
        self._variable: dict[str, _Modification] = {}
        self._fixed: dict[str, _Modification] = {}
        self._read_modifications()
        if not self._fixed:
            self._infer_fixed(parameters.get("MODS", ""))
        self.enzyme = _enzyme(enzyme, parameters.get("CLE", ""))
        self.rules = self._rules(parameters, fragment_charge)

    def _read_modifications(self) -> None:
        for key, value in self._masses.items():
            variable = re.fullmatch(r"delta(\d+)", key)
            fixed = re.fullmatch(r"FixedMod(\d+)", key)
            if variable:
                number = int(variable[1])
                losses = [self._masses.get(f"NeutralLoss{number}{kind}") for kind in ("", "_master", "_slave")]
                code = str(number) if number < 10 else chr(ord("A") + number - 10)
                masses = [float(mass) for text in losses if text for mass in text.split(",")]
                self._variable[code] = _Modification(float(value.split(",")[0]), masses)
            elif fixed:
                sites = self._masses.get(f"FixedModResidues{fixed[1]}", "")
                loss = float(self._masses.get(f"FixedModNeutralLoss{fixed[1]}", "0").split(",")[0])
                for site in [sites] if sites.endswith("_term") else sites:
                    self._fixed[site] = _Modification(float(value.split(",")[0]), [loss])

    def _infer_fixed(self, names: str) -> None:
        """Find the fixed modifications of old versions, which name them and count them into their sites' masses."""
        named = [label_mass(label) for name in names.split(",") for label in standard_labels(name, "")]
        for site, plain in (RESIDUE_MASSES | {"N_term": HYDROGEN, "C_term": WATER - HYDROGEN}).items():
            shift = float(self._masses.get(site, plain)) - plain
            if named and site not in "JOU" and abs(shift) > _AVERAGE_GAP:
                known = (mass for mass in named if abs(mass - shift) < _AVERAGE_GAP)
                self._fixed[site] = _Modification(next(known, shift))

    def _rules(self, parameters: dict[str, str], fragment_charge: int) -> IonRules:
        chosen = {int(rule) for rule in (parameters.get("RULES") or _DEFAULT_RULES).split(",") if rule.strip()}
        charges = {1: 0}  # for each fragment charge, the least precursor charge that gives it
        if 2 in chosen:
            charges[2] = 2
        elif 3 in chosen:
            charges[2] = 3
        charges |= {charge: charge for charge in range(3, fragment_charge + 1)}
        tolerance, in_ppm = fragment_tolerance(parameters)
        return IonRules(
            tolerance=tolerance,
            in_ppm=in_ppm,
            series=tuple(name for rule, name in _SERIES.items() if rule in chosen),
            losses=tuple(loss for rule, loss in _LOSSES.items() if rule in chosen),
            min_precursor_charge={charge: least for charge, least in charges.items() if charge <= fragment_charge},
            immonium=4 in chosen,
            internal=tuple(kind for rule, kind in _INTERNAL.items() if rule in chosen),
            elements=self._elements,
            residues=self._residues,
        )

    def modifications(self, sequence: str, codes: str, notes: dict[str, str]) -> tuple[Mods, Mods, Mods]:
        """The variable modifications; all that changes a site's listed mass; and the neutral losses."""
        sites = ["N_term", *sequence, "C_term"]
        variable: Mods = {}
        hydrogen = self._elements["H"]
        oxygen = self._elements["O"]
        changes = {0: float(self._masses["N_term"]) - hydrogen}
        changes[len(sequence) + 1] = float(self._masses["C_term"]) - oxygen - hydrogen
        losses: Mods = {}
        for at, (site, code) in enumerate(zip(sites, codes, strict=True)):
            mod = self._fixed.get(site)
            if code != "0":
                # A variable modification replaces a fixed one, whose mass is part of the site's.
                replaced = mod.mass if mod else 0.0
                if code == "X":
                    mass, loss = notes["et_mods"].split(",")[:2]
                    mod = _Modification(float(mass), [float(loss)])
                else:
                    mod = self._variable[code]
                variable[at] = mod.mass
                changes[at] = changes.get(at, 0) + mod.mass - replaced
            if mod and mod.losses:
                choice = int(notes.get("primary_nl", "")[at : at + 1] or "1", 36)
                losses[at] = mod.losses[min(max(choice, 1), len(mod.losses)) - 1]
        return variable, changes, losses

    def fixed_modifications(self, sequence: str, variable: Mods) -> Mods:
        sites = enumerate(["N_term", *sequence, "C_term"])
        return {at: self._fixed[site].mass for at, site in sites if site in self._fixed and at not in variable}


def fragment_tolerance(parameters: dict[str, str]) -> tuple[float, bool]:
    """The fragment tolerance, and whether it is in ppm."""
    factor, in_ppm = _TOLERANCE_UNITS[(parameters.get("ITOLU") or "Da").lower()]
    return float(parameters["ITOL"]) * factor, in_ppm


def _enzyme(section: str, name: str) -> Enzyme:
    residues = "".join(re.findall(r"(?m)^Cleavage(?:\[\d+\])?:([A-Z]+)", section))
    return Enzyme("".join(sorted(set(residues))), "Nterm" not in section) if residues else Enzyme.named(name)
