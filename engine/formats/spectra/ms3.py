"""Which MS2 scan each MS3 scan of a file was made from.

msconvert and ThermoRawFileParser list the fragments that were isolated first, each with a `spectrumRef` to the MS2
scan, and the peptide's precursor last, with none or with one to the survey scan. Early releases of msconvert wrote no
reference, or one to the latest MS2 scan, which is wrong where the instrument interleaves scans. Thermo's filter string,
such as `FTMS + p NSI sps d Full ms3 707.8472@cid35.00 463.3669@hcd45.00`, names the MS2 scan's precursor first.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

from percogrid.engine.arrays import Ints
from percogrid.engine.formats.spectra.files import Isolation, Spectrum
from percogrid.engine.naming.spectra import scan_number

ABSENT = -1  # the file does not hold the MS2 scan, or the scan is no MS3 scan
UNCLEAR = -2

_FIRST_PRECURSOR = re.compile(r"\bms\d+ (\d+\.\d+)")
_SAME_MZ = (0.0002, 0.006)  # a filter string has four decimals, or two
_LOOK_BACK = 500  # MS2 scans; many duty cycles
_MIN_ALTERNATING = 0.9  # share of MS3 scans with one MS2 scan since the last, for the order alone to be trusted


@dataclass(frozen=True, slots=True)
class ScanHeader:
    """What ties a scan to others, without its peaks."""

    level: int
    id: str
    scan: int | None
    filter_mz: float  # the peptide's precursor in the filter string; NaN if there is none
    isolated_mz: float
    isolations: tuple[Isolation, ...]
    is_ion_trap: bool
    is_sps: bool  # synchronous precursor selection, which serves to measure reporters

    @classmethod
    def of(cls, spectrum: Spectrum) -> ScanHeader:
        named = _FIRST_PRECURSOR.search(spectrum.filter_string)
        return cls(
            level=spectrum.level,
            id=spectrum.id,
            scan=spectrum.scan,
            filter_mz=float(named[1]) if named else math.nan,
            isolated_mz=sum(spectrum.window) / 2,
            # The first and the last say all: those between are further fragments of the same scan.
            isolations=spectrum.isolations[:1] + spectrum.isolations[1:][-1:],
            is_ion_trap=spectrum.filter_string.startswith("ITMS"),
            is_sps=" sps " in spectrum.filter_string,
        )


def parent_scans(headers: list[ScanHeader]) -> Ints:
    """The position of the MS2 scan that each scan was made from, or ABSENT, or UNCLEAR."""
    parents = np.full(len(headers), ABSENT)
    order = [at for at, header in enumerate(headers) if header.level in (2, 3)]
    if all(headers[at].scan is not None for at in order):
        order.sort(key=lambda at: headers[at].scan or 0)
    finder = _ParentFinder(headers, [at for at in order if headers[at].level == 2])
    earlier_ms2 = 0
    for at in order:
        if headers[at].level == 2:
            earlier_ms2 += 1
        else:
            parents[at] = finder.parent_of(headers[at], earlier_ms2)
    _settle_by_order(parents, headers, np.array(order, np.int64))
    return parents


class _ParentFinder:
    """Finds an MS2 scan by a reference to it, or by its precursor."""

    def __init__(self, headers: list[ScanHeader], ms2_scans: list[int]) -> None:
        self._headers = headers
        self._ms2_scans = ms2_scans
        self._by_id = {header.id: at for at, header in enumerate(headers)}
        self._by_scan = {header.scan: at for at, header in enumerate(headers) if header.scan is not None}
        self._precursors = np.array([(headers[at].filter_mz, headers[at].isolated_mz) for at in ms2_scans])

    def parent_of(self, header: ScanHeader, earlier_ms2: int) -> int:
        sources = [self._position(isolation.source_id) for isolation in header.isolations if isolation.source_id]
        for source in sources:
            if source != ABSENT and self._headers[source].level == 2:
                is_contradicted = abs(self._headers[source].filter_mz - header.filter_mz) > _SAME_MZ[-1]
                return self._latest_with([header.filter_mz], earlier_ms2) if is_contradicted else source
        if sources and sources[0] == ABSENT and header.isolations[0].source_id:
            return ABSENT
        if not math.isnan(header.filter_mz):
            return self._latest_with([header.filter_mz], earlier_ms2)
        return self._latest_with([isolation.mz for isolation in header.isolations], earlier_ms2, exact=True)

    def _position(self, source_id: str) -> int:
        if source_id in self._by_id:
            return self._by_id[source_id]
        scan = scan_number(source_id)
        return ABSENT if scan is None else self._by_scan.get(scan, ABSENT)

    def _latest_with(self, listed_mz: list[float], earlier_ms2: int, exact: bool = False) -> int:
        """The latest MS2 scan with one of these precursors. Be `exact` if fragments may be among them."""
        start = max(earlier_ms2 - _LOOK_BACK, 0)
        recent = self._precursors[start:earlier_ms2].reshape(-1, 2)
        for tolerance in _SAME_MZ[:1] if exact else _SAME_MZ:
            for mz in reversed(listed_mz):
                fitting = np.flatnonzero((np.abs(recent - mz) <= tolerance).any(axis=1))
                if len(fitting):
                    return self._ms2_scans[start + int(fitting[-1])]
        return UNCLEAR


def _settle_by_order(parents: Ints, headers: list[ScanHeader], order: Ints) -> None:
    """Where the file says nothing else and MS2 and MS3 scans take turns, give each MS3 scan the one before it."""
    places = np.flatnonzero([headers[at].level == 3 for at in order])
    ms3_scans = order[places]
    if not len(places) or np.mean(parents[ms3_scans] == UNCLEAR) < 0.5:
        return
    if any(not math.isnan(headers[at].filter_mz) for at in ms3_scans):
        return
    # So few precursors fit that they are fragments, which fit by chance.
    unreferenced = np.array([parents[at] == UNCLEAR or not _has_reference(headers[at]) for at in ms3_scans])
    ms2_between = np.diff(places, prepend=-1) - 1
    takes_turns = ms2_between.min() > 0 and np.mean(ms2_between == 1) >= _MIN_ALTERNATING
    parents[ms3_scans[unreferenced]] = order[places[unreferenced] - 1] if takes_turns else UNCLEAR


def _has_reference(header: ScanHeader) -> bool:
    return any(isolation.source_id for isolation in header.isolations)
