"""Percolator's XML input. Like the tab-separated kind, it brings its own features."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.searches.pin import POSSIBLE_MASSES
from percogrid.engine.formats.searches.records import MAX_FEATURES, FileReport, Labels, Match, PsmBlock, build_block
from percogrid.engine.formats.text.faults import FaultLocator
from percogrid.engine.formats.text.xml import elements
from percogrid.engine.naming.columns import gives_label_away
from percogrid.engine.naming.peptides import parse_with_names

_BYTES_PER_MATCH = 2000


class PinXmlReader:
    labels: Labels = "given"
    is_quick = True

    def __init__(self, path: Path) -> None:
        self._place = FaultLocator(path, "Percolator XML input")
        self.findings: list[Finding] = []
        self.report = FileReport("Percolator input (XML)", lists_fixed_mods=False)
        with self._place.faults():
            described = [dict(item.attrib) for parent in self._first("featureDescriptions") for item in parent]
            self._names = [item["name"] for item in described]
            self.direction = {item["name"]: float(item["initialValue"]) for item in described if "initialValue" in item}
        usable = {name.casefold(): name for name in self._names if not gives_label_away(name)}
        self.report.left_out = dict.fromkeys(filter(gives_label_away, self._names), "gives the label away")
        self.features = sorted(usable.values(), key=str.casefold)
        if not 0 < len(self.features) <= MAX_FEATURES:
            raise InputError.at(
                path, f"describes {len(self.features)} usable features; 1 to {MAX_FEATURES:,} are needed"
            )

    def _first(self, name: str) -> Iterator[Any]:
        for element in elements(self._place.path, name):
            yield element
            return

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]:
        held: list[Match] = []
        with self._place.faults():
            for scan in elements(self._place.path, "fragSpectrumScan"):
                held += [self._match(scan, psm) for psm in scan.iterfind("{*}peptideSpectrumMatch")]
                if len(held) * _BYTES_PER_MATCH >= block_bytes:
                    yield self._block(held)
                    held = []
            if held:
                yield self._block(held)

    def _block(self, matches: list[Match]) -> PsmBlock:
        features = {name: np.array([match.scores[name] for match in matches]) for name in self.features}
        block = build_block(matches, self.features, features)
        return PsmBlock(block.psms, block.features)  # fixed modifications are unknown, as in any PIN

    def _match(self, scan: Any, psm: Any) -> Match:
        self._place.line = psm.sourceline
        given = psm.attrib
        values = [float(feature.text) for feature in psm.iterfind("{*}features/{*}feature")]
        if len(values) != len(self._names):
            raise ValueError(f"{len(values)} features where {len(self._names)} are described")
        sites = ["", *psm.findtext("{*}peptide/{*}peptideSequence").strip(), ""]
        for mod in psm.iterfind("{*}peptide/{*}modification"):
            unimod = mod.find("{*}uniMod")
            free = mod.find("{*}freeMod")
            name = f"UNIMOD:{unimod.get('accession')}" if unimod is not None else free.get("moniker")
            sites[int(mod.attrib["location"])] += f"[{mod.get('monoisotopicMassDelta', name)}]"
        sequence, mods, unknown_mass_mods = parse_with_names(
            "".join(sites[:-1]) + (f"-{sites[-1]}" if sites[-1] else "")
        )
        proteins = psm.findall("{*}occurence")
        return Match(
            psm_id=given["id"],
            scan=int(scan.attrib["scanNumber"]),
            charge=int(given.get("chargeState", 0)),
            measured_mass=_neutral(given.get("experimentalMass", "nan")),
            calculated_mass=_neutral(given.get("calculatedMass", "nan")),
            retention_time=float(given.get("observedTime", "nan")),
            sequence=sequence,
            mods=mods,
            unknown_mass_mods=unknown_mass_mods,
            before=proteins[0].get("flankN", "-") if proteins else "-",
            after=proteins[0].get("flankC", "-") if proteins else "-",
            proteins=[protein.attrib["proteinId"] for protein in proteins],
            is_decoy={"true": True, "1": True, "false": False, "0": False}[given["isDecoy"].lower()],
            scores=dict(zip(self._names, values, strict=True)),
        )


def _neutral(text: str) -> float:
    """The neutral mass for an M+H, or NaN for one that is impossible."""
    low, high = POSSIBLE_MASSES
    return float(text) - PROTON if low < float(text) < high else math.nan
