"""What OpenMS's idXML and idparquet have in common: how they name spectra and scores."""

from __future__ import annotations

import math
import re
from typing import Any

from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.formats.searches.match_reader import BOOLEANS
from percogrid.engine.naming.spectra import parse_spectrum_id

_NOT_SCORES = {"id_merge_index", "map_index", "scan_index", "spectrum_index", "start", "end", "ScanNr", "rank"}
# OpenMS stores some engines' scores under their accessions. Their names say which enter as logarithms.
_SCORE_NAMES = {
    **{"MS:1002252": "xcorr", "MS:1002257": "expect", "MS:1002256": "sprank", "MS:1001330": "E-Value"},
    **{"MS:1002049": "RawScore", "MS:1002052": "SpecEValue", "MS:1002053": "EValue"},
    **{"MS:1002054": "QValue", "MS:1002055": "PepQValue"},
}


def file_name(path: str) -> str:
    return re.split(r"[/\\]", path)[-1]


def spectrum_fields(
    *, file: str, native_id: str | None, charge: int, mz: float, time: float, rank: int
) -> dict[str, Any]:
    """The fields of a `Match` that OpenMS's spectrum gives. Very old files name one only by its m/z and time."""
    scan, is_unique = parse_spectrum_id(native_id or "")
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


def main_score_of(name: str | None, is_higher_better: object) -> dict[str, float]:
    """The main score's name, with 1 if high is good and else -1. Empty if the file does not say."""
    sign = {"true": 1.0, "1": 1.0, "false": -1.0, "0": -1.0}.get(str(is_higher_better).lower())
    return dict.fromkeys(scores_in({name: 0}), sign) if name and sign else {}


def scores_in(given: dict[str, Any]) -> dict[str, float]:
    """The entries that are scores. Adapters store some numbers as text, so the declared type is no guide."""
    scores = {}
    for name, text in given.items():
        try:
            value = float(BOOLEANS.get(str(text).lower(), text))
        except ValueError:
            continue
        if name not in _NOT_SCORES and not math.isnan(value):
            scores[_SCORE_NAMES.get(name, name)] = value
    return scores
