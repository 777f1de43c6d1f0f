"""Spectrum files: mzML, MGF and MS2."""

from __future__ import annotations

import base64
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from percogrid.engine.arrays import Floats
from percogrid.engine.errors import InputError
from percogrid.engine.formats.spectra.arrays import compression_among, decoded
from percogrid.engine.formats.text.faults import FaultLocator
from percogrid.engine.formats.text.lines import read_lines, starts_as_xml
from percogrid.engine.formats.text.xml import OfflineVocabulary, listed, root_element, xml_stream
from percogrid.engine.naming.spectra import scan_number

SPECTRA_SUFFIXES = (".mzml", ".mgf", ".ms2")
_USUAL_WINDOW = 3.2  # m/z, where the file does not give the isolation window
# The vocabulary's terms for what a detector of light records.
_OF_LIGHT = frozenset(
    {
        "electromagnetic radiation spectrum",
        "absorption spectrum",
        "emission spectrum",
        "PDA spectrum",
        "wavelength array",
    }
)


class Isolation(NamedTuple):
    """One entry in the list of precursors of an MS3 scan."""

    mz: float
    source_id: str  # the spectrum in which the ion was picked; empty if the file does not say


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """One spectrum, with its peaks and its precursor."""

    mz: Floats
    intensities: Floats
    level: int = 2  # 0 for a record that is no mass spectrum, and only keeps the positions of the others
    id: str = ""  # the native id, or an MGF's title
    scan: int | None = None
    time: float = math.nan  # seconds
    precursor_mz: float = math.nan
    charge: int = 0
    window: tuple[float, float] = (math.nan, math.nan)
    isolations: tuple[Isolation, ...] = ()  # only beyond MS2
    filter_string: str = ""  # Thermo's description of the scan
    is_profile: bool = False  # as the file declares


def read_spectra(path: Path) -> Iterator[Spectrum]:
    """The spectra of a file, in its order. The format is told from the content."""
    place = FaultLocator(path, "spectrum file")
    with place.faults():
        if starts_as_xml(path):
            if root_element(path) not in ("mzML", "indexedmzML"):
                raise InputError.at(path, "is not a spectrum file in mzML, MGF or MS2; convert it with msconvert")
            yield from _mzml(place)
            return
        for _, line in read_lines(path):
            if line.strip().upper() == "BEGIN IONS":
                yield from _mgf(place)
                return
            if re.match(r"S\s+\d", line):
                yield from _ms2(place)
                return
    raise InputError.at(path, "holds no spectrum in mzML, MGF or MS2; convert it with msconvert")


def _mzml(place: FaultLocator) -> Iterator[Spectrum]:
    from pyteomics.mzml import MzML

    class EveryCompression(MzML):  # type: ignore[misc]
        """pyteomics takes a compression that it does not know for none."""

        def _determine_compression(self, info: dict[str, Any]) -> str:
            name = compression_among({*info, *listed(info.get("name"))})
            for term in [term for term in info if term.endswith("compression")]:
                del info[term]  # what is left names the array
            return name

        def decode_data_array(self, source: str, compression_type: str, dtype: Any = None) -> Floats:
            return decoded(base64.b64decode(source), compression_type, dtype)

    with xml_stream(place.path) as stream:
        for item in EveryCompression(stream, use_index=False, huge_tree=True, cv=OfflineVocabulary()):
            place.record = f"spectrum {item.get('id')!r}"
            if _is_mass_spectrum(item):
                yield _from_mzml(item)
            else:
                yield Spectrum(mz=np.zeros(0), intensities=np.zeros(0), level=0)


def _is_mass_spectrum(item: dict[str, Any]) -> bool:
    """Whether a record has m/z values or an MS level. Some converters give both to a UV spectrum too."""
    terms = {*item, *listed(item.get("name"))}
    return _OF_LIGHT.isdisjoint(terms) and ("m/z array" in item or bool(item.get("ms level")))


def _from_mzml(item: dict[str, Any]) -> Spectrum:
    def first(parent: dict[str, Any], name: str) -> dict[str, Any]:
        return next(iter(listed(parent.get(f"{name}List", {}).get(name))), {})

    precursor = first(item, "precursor")
    ion = first(precursor, "selectedIon")
    isolation = precursor.get("isolationWindow", {})
    selected = float(ion.get("selected ion m/z", isolation.get("isolation window target m/z", math.nan)))
    centre = float(isolation.get("isolation window target m/z", selected))
    below, above = (
        float(isolation.get(f"isolation window {s} offset") or _USUAL_WINDOW / 2) for s in ("lower", "upper")
    )
    mz, intensities = (np.asarray(item.get(f"{name} array", ()), np.float64) for name in ("m/z", "intensity"))
    if len(mz) != len(intensities):
        raise ValueError("its m/z and intensity arrays differ in length")
    scan = first(item, "scan")
    start = scan.get("scan start time", math.nan)
    level = int(item.get("ms level", 2 if precursor else 1))
    return Spectrum(
        mz=mz,
        intensities=intensities,
        level=level,
        id=item["id"],
        scan=scan_number(item["id"]),
        time=float(start) * (60 if getattr(start, "unit_info", None) in ("minute", "UO:0000031") else 1),
        precursor_mz=selected,
        charge=int(ion.get("charge state", 0)),
        window=(centre - below, centre + above),
        isolations=tuple(_isolations(item)) if level > 2 else (),
        filter_string=str(scan.get("filter string") or item.get("filter string") or ""),
        is_profile="profile spectrum" in item or "profile spectrum" in listed(item.get("name")),
    )


def _isolations(item: dict[str, Any]) -> Iterator[Isolation]:
    for precursor in listed(item.get("precursorList", {}).get("precursor")):
        ion: dict[str, Any] = next(iter(listed(precursor.get("selectedIonList", {}).get("selectedIon"))), {})
        target = precursor.get("isolationWindow", {}).get("isolation window target m/z")
        mz = float(target or ion.get("selected ion m/z") or math.nan)
        yield Isolation(mz, str(precursor.get("spectrumRef", "")))


class _Text(io.TextIOBase):
    """Lines for pyteomics, from a file that may be compressed or in any encoding."""

    def __init__(self, place: FaultLocator) -> None:
        self._place = place
        self.seek(0)

    def seek(self, offset: int, whence: int = 0) -> int:
        self._lines = read_lines(self._place.path)
        return 0

    def tell(self) -> int:
        return 0

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        self._place.line, line = next(self._lines, (self._place.line or 0, None))
        return "" if line is None else f"{line}\n"


def _text_spectra(kind: Any, place: FaultLocator, **options: Any) -> Iterator[dict[str, Any]]:
    from pyteomics.auxiliary import PyteomicsError

    try:
        for item in kind(_Text(place), convert_arrays=1, read_charges=False, **options):
            if item is None:
                raise ValueError("the last spectrum has no end")
            yield item
    except PyteomicsError as error:
        raise ValueError("the line is neither a peak nor a known field") from error


def _mgf(place: FaultLocator) -> Iterator[Spectrum]:
    from pyteomics.mgf import MGF

    for item in _text_spectra(MGF, place):
        given = item["params"]
        charges = given.get("charge") or []
        yield Spectrum(
            mz=item["m/z array"],
            intensities=item["intensity array"] if len(item["intensity array"]) else np.ones(len(item["m/z array"])),
            id=str(given.get("title", "")).strip(),
            scan=scan_number(given.get("scans", "")) or scan_number(given.get("title", "")),
            time=given["rtinseconds"] if isinstance(given.get("rtinseconds"), float) else math.nan,
            charge=abs(int(charges[0])) if len(charges) == 1 else 0,
            precursor_mz=float(given.get("pepmass", [math.nan])[0]),
        )


def _ms2(place: FaultLocator) -> Iterator[Spectrum]:
    from pyteomics.ms2 import MS2

    for item in _text_spectra(MS2, place, read_resolutions=False):
        given = item["params"]
        mz = item["m/z array"]
        intensities = item["intensity array"]
        yield Spectrum(
            mz=mz,
            intensities=intensities,
            scan=int(given["scan"][0]),
            precursor_mz=float(given["precursor m/z"]),
            time=60 * float(given.get("RetTime") or given.get("RTime") or math.nan),
        )
