"""How files name a spectrum: the native ids of the PSI-MS vocabulary, MGF titles, and the ids of PSMs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Hashes, to_numpy
from percogrid.engine.hashing import hash_text


class NativeIdFormat(NamedTuple):
    accession: str
    name: str
    counter: str | None  # the field that rises as the run goes on


# By their fields. Where several terms have the same fields, this is the general one.
_FORMATS = {
    "controllerType controllerNumber scan": NativeIdFormat("MS:1000768", "Thermo nativeID format", "scan"),
    "function process scan": NativeIdFormat("MS:1000769", "Waters nativeID format", "scan"),
    "sample period cycle experiment": NativeIdFormat("MS:1000770", "WIFF nativeID format", "cycle"),
    "index": NativeIdFormat("MS:1000774", "multiple peak list nativeID format", "index"),
    "file": NativeIdFormat("MS:1000775", "single peak list nativeID format", None),
    "scan": NativeIdFormat("MS:1000776", "scan number only nativeID format", "scan"),
    "spectrum": NativeIdFormat("MS:1000777", "spectrum identifier nativeID format", "spectrum"),
    "declaration collection scan": NativeIdFormat("MS:1000823", "Bruker U2 nativeID format", "scan"),
    "source start end": NativeIdFormat("MS:1000929", "Shimadzu Biotech nativeID format", "start"),
    "jobRun spotLabel spectrum": NativeIdFormat("MS:1001480", "SCIEX TOF/TOF nativeID format", "spectrum"),
    "scanId": NativeIdFormat("MS:1001508", "Agilent MassHunter nativeID format", "scanId"),
    "databasekey": NativeIdFormat("MS:1001532", "spectrum from database string nativeID format", None),
    "query": NativeIdFormat("MS:1001528", "Mascot query number", None),
    "frame scan frameType": NativeIdFormat("MS:1002532", "UIMF nativeID format", "frame"),
    "frame scan": NativeIdFormat("MS:1002818", "Bruker TDF nativeID format", "frame"),
    "frame": NativeIdFormat("MS:1003283", "Bruker TSF nativeID format", "frame"),
}
_NATIVE = re.compile(r"\w+=\S+(?: \w+=\S+)*")
_PLAIN = re.compile(r"(?:(?:controllerType=0 controllerNumber=1 )?scan=)?(\d{1,15})(?:\.0|-\d+)?")
_QUOTED_NATIVE = re.compile(r'NativeID:\s*"([^"]+)"')
_LOCUS = re.compile(r"Locus:\s*\d+\.\d+\.\d+\.(\d{1,15})\.\d+")  # sample, period, cycle and experiment, from Sciex
_TITLES = (
    re.compile(r"\bscan(?:s|Id|[ _]?number|[ _]?nr)?\s*[=: ]\s*(\d{1,15})\b", re.IGNORECASE),
    re.compile(r"\.(\d{1,15})\.\d+\.\d*(?:\.dta|\s|$)", re.IGNORECASE),
)
# A PSM's id as FragPipe writes it, run.scan.scan.charge_rank, and as Comet, Crux and MS-GF+ do, run_scan_charge_rank.
_PSM_IDS = (r"\.(?P<scan>\d{1,15})\.\d+\.(?P<charge>\d\d?)(?:_\d+)?$", r"_(?P<scan>\d{1,15})_(?P<charge>\d\d?)_-?\d+$")


class SpectrumName(NamedTuple):
    scan: int | None  # or whatever else counts up through the run
    is_unique: bool  # the number alone tells the spectrum; otherwise it takes the whole id


def native_id_format(text: str) -> NativeIdFormat | None:
    """The vocabulary's term for an id, or None for a title or a plain number."""
    return _FORMATS.get(" ".join(_fields(text)))


def _fields(text: str) -> dict[str, str]:
    return dict(field.split("=", 1) for field in text.split()) if _NATIVE.fullmatch(text) else {}


@lru_cache(maxsize=1024)
def parse_spectrum_id(given: str) -> SpectrumName:
    """The scan number in a native id, a title or a number."""
    text = given.strip()
    found = _PLAIN.fullmatch(text)
    if found:
        return SpectrumName(int(found[1]), True)
    found = _QUOTED_NATIVE.search(text)
    if found:  # a title by msconvert
        return parse_spectrum_id(found[1])
    fields = _fields(text)
    if fields:
        known = native_id_format(text)
        counter = known.counter if known else next((key for key in ("frame", "scan") if key in fields), None)
        number = fields.get(counter or "", "")
        scan = int(number) if number.isdecimal() and len(number) < 16 else None
        # The plain Thermo id was met above, so another of that form is of a second detector.
        indices = [value for value in fields.values() if "." not in value]  # a time or a mass only describes
        return SpectrumName(scan, scan is not None and len(indices) == 1)
    found = _LOCUS.search(text)
    if found:
        return SpectrumName(int(found[1]), False)
    for pattern in _TITLES:
        found = pattern.search(text[:1000])
        if found:
            return SpectrumName(int(found[1]), True)
    return SpectrumName(None, False)


def scan_number(text: object) -> int | None:
    """The number that a native id or a title gives its spectrum, if any."""
    return parse_spectrum_id(str(text)).scan


def parse_spectrum_ids(ids: pa.Array) -> tuple[pa.Array, Hashes]:
    """Each id's scan number or null, and a key that is 0 where the number tells the spectrum or there is no id."""
    encoded = ids.fill_null("").dictionary_encode()
    names = [parse_spectrum_id(text) for text in encoded.dictionary.to_pylist()]
    is_unique = np.array([name.is_unique for name in names], np.bool_)
    needs_key = ~is_unique & to_numpy(pc.not_equal(encoded.dictionary, ""))
    keys = np.where(needs_key, hash_text(encoded.dictionary), np.uint64(0))
    return pa.array([name.scan for name in names], pa.int64()).take(encoded.indices), keys[to_numpy(encoded.indices)]


def psm_id_form(examples: Sequence[str]) -> str | None:
    """The pattern of a scan and a charge that all these PSM ids end in, if any."""
    ends = [text[-48:] for text in examples]
    return next((form for form in _PSM_IDS if ends and all(map(re.compile(form).search, ends))), None)


def numbers_in_psm_ids(ids: pa.Array, form: str) -> tuple[pa.Array, pa.Array]:
    """The scan and the charge in each id, or null."""
    ends = pc.binary_slice(ids.cast(pa.binary()), -24, 2**30)  # searching whole ids takes several times longer
    scans, charges = (column.cast(pa.string()) for column in pc.extract_regex(ends, form).flatten())
    return scans.cast(pa.int64()), charges.cast(pa.int16())


def spectrum_file_names(given: pa.Array) -> pa.Array:
    """The names without `target` and `decoy`. Crux names its *result* file, and both mean the same spectra."""
    return pc.replace_substring_regex(given, "(?i)target|decoy", "")
