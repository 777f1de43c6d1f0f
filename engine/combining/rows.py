"""The rows of several searches of one spectrum file, as if one search had written them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, Groups, Hashes, to_numpy
from percogrid.engine.chemistry.masses import PROTON

NAMED_BY = ["spectrum_file", "scan", "spectrum_id", "retention_time"]

_TIME_UNITS = np.array([1, 60, 1 / 60])


def as_protonated(rows: pa.Table, name: str, unit: str) -> pa.Array:
    """A column of masses as M+H. Engines fill a PIN's with that, with M or with m/z."""
    masses = to_numpy(rows[name])
    if unit == "m/z":
        charges = to_numpy(rows["charge"])
        masses = (masses - PROTON) * np.where(charges > 0, charges, np.nan)
    return pa.array(masses + (0.0 if unit == "M+H" else PROTON), from_pandas=True)


def spectrum_names(searches: Sequence[tuple[Hashes, pa.Table]], wanted: Hashes) -> dict[str, pa.Array]:
    """The file, scan, id and time of some spectra: each from the first search that tells it.

    A search comes as the keys of its matches' spectra, and their columns `NAMED_BY`.
    """
    found = []
    for keys, table in searches:
        rows = Groups(keys).best(np.nan_to_num(to_numpy(table["retention_time"])))
        found.append(table.select(NAMED_BY).take(rows).take(pc.index_in(wanted, pa.array(keys[rows]))))
    times = to_numpy(found[0]["retention_time"])
    for other in (to_numpy(table["retention_time"]) for table in found[1:]):
        times = np.where(np.isnan(times), other * _time_unit(other, times), times)
    files = [pc.if_else(pc.equal(table["spectrum_file"], ""), None, table["spectrum_file"]) for table in found]
    distinct_files = (pc.unique(column.drop_null()) for column in files)
    only = next((names[0] for names in distinct_files if len(names) == 1), None)
    return {
        **{name: pc.coalesce(*(table[name] for table in found)) for name in ("scan", "spectrum_id")},
        "spectrum_file": pa.repeat(only, len(wanted)) if only else pc.coalesce(*files).fill_null(""),
        "retention_time": pa.array(times.astype(np.float32), from_pandas=True),
    }


def _time_unit(times: Floats, known: Floats) -> float:
    """The factor that takes these times to the unit of the known ones."""
    is_shared = (times > 0) & (known > 0)
    if not is_shared.any():
        return 1.0
    return float(_TIME_UNITS[np.abs(np.log(np.median(known[is_shared] / times[is_shared]) / _TIME_UNITS)).argmin()])
