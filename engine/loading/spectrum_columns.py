"""The columns of a PIN that may tell its spectra apart: a key from each, and what each really holds."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine import kernels
from percogrid.engine.arrays import Hashes, Ints, contiguous, text_bytes, to_numpy
from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.hashing import combine, hash_spans, hash_text
from percogrid.engine.loading.keys import file_keys, precursors, scan_keys
from percogrid.engine.loading.rivals import MIN_PAIRS, row_pairs
from percogrid.engine.naming.spectra import spectrum_file_names

Keys = Callable[[pa.Table], Hashes]
MASS = "precursor mass"
TIME = "retention time"
_SAMPLE_ROWS = 16_000  # the most rows on which a rule is chosen
_SAMPLED = (
    *("psm_id", "spectrum_file", "scan", "id_key", "precursor_mass", "precursor_mz", "calculated_mass"),
    *("retention_time", "sequence", "proforma", "proteins", "is_decoy", "charge", "feature_key"),
)


def sample_by_keys(tables: Iterable[pa.Table], keys_of: Keys) -> tuple[pa.Table, Hashes]:
    """A sample of whole groups of rows, and their keys.

    It holds all rows of the keys under a bound, which is halved until they are few. So neither the order of the rows
    nor the size of blocks changes it.
    """
    rows, keys = draw_by_keys(tables, keys_of)
    return sampled_rows(tables, rows), keys


def draw_by_keys(tables: Iterable[pa.Table], keys_of: Keys) -> tuple[Ints, Hashes]:
    """The numbers of the rows that `sample_by_keys` takes, counted through all tables, and their keys."""
    rows = np.zeros(0, np.int64)
    keys = np.zeros(0, np.uint64)
    bound = 2**64 - 1
    start = 0
    for table in tables:
        rows = np.concatenate([rows, np.arange(start, start + len(table))])
        keys = np.concatenate([keys, keys_of(table)])
        start += len(table)
        while bound and np.count_nonzero(keys <= bound) > _SAMPLE_ROWS:
            bound //= 2
        kept = np.flatnonzero(keys <= bound)
        rows = rows[kept]
        keys = keys[kept]
    return rows, keys


def sampled_rows(tables: Iterable[pa.Table], rows: Ints) -> pa.Table:
    """The rows that `draw_by_keys` chose."""
    pieces = []
    start = 0
    for table in tables:
        first, last = np.searchsorted(rows, [start, start + len(table)])
        columns = table.select(_SAMPLED)
        pieces.append(columns if last - first == len(table) else columns.take(rows[first:last] - start))
        start += len(table)
    return pa.concat_tables(pieces).combine_chunks()


def sample_of_rows(tables: Iterable[pa.Table]) -> pa.Table:
    """Some rows, drawn without regard to their spectra."""
    return sample_by_keys(tables, by_row)[0]


def some_rows(sample: pa.Table, count: int) -> pa.Table:
    """A sample of `count` rows, which does not depend on their order."""
    return sample.take(np.argsort(hash_text(sample["psm_id"]))[:count])


def by_id(psms: pa.Table, without_last: int = 0) -> Hashes:
    """A key for each SpecId, without so many of its last parts."""
    if kernels.library:
        data, starts, ends = text_bytes(psms["psm_id"])
        new_ends = np.empty_like(ends)
        kernels.library.shorten_ids(data, starts, ends, len(starts), without_last, new_ends)
        return combine(hash_spans(data, starts, new_ends), file_keys(psms))
    ids = spectrum_file_names(contiguous(psms["psm_id"]))
    ids = pc.replace_substring_regex(ids, rf"([_.;:][^_.;:]*){{{without_last}}}$", "") if without_last else ids
    return combine(hash_text(ids), file_keys(psms))


def _by_value(psms: pa.Table, column: str) -> Hashes:
    return (np.nan_to_num(to_numpy(psms[column]).astype(np.float64)) + 0.0).view(np.uint64)


def _by_prefix(psms: pa.Table) -> Hashes:
    """A key for the text before the scan number in each SpecId."""
    prefixes = pa.array([prefix or "" for prefix in _id_prefixes(psms)], pa.string())
    return hash_text(spectrum_file_names(prefixes))


def by_match(psms: pa.Table) -> Hashes:
    """A key for each peptide with its features, whatever its id and proteins."""
    return combine(file_keys(psms), to_numpy(psms["feature_key"]), hash_text(psms["proforma"]))


def by_row(psms: pa.Table) -> Hashes:
    return combine(by_match(psms), hash_text(psms["psm_id"]), scan_keys(psms))


def joined_keys(columns: Mapping[str, Keys]) -> Keys:
    """One key for the rows of a spectrum file that agree in all these columns."""
    functions = list(columns.values())
    return lambda psms: combine(file_keys(psms), *(keys_of(psms) for keys_of in functions))


def all_rows_name_a_spectrum(tables: Iterable[pa.Table]) -> bool:
    """Whether every row has a scan number or a native id."""
    return not any(
        table["scan"].null_count and (to_numpy(table["scan"].is_null()) & (to_numpy(table["id_key"]) == 0)).any()
        for table in tables
    )


def _id_prefixes(psms: pa.Table) -> list[str | None]:
    """What stands in each id before its scan number, or None if the id does not hold that number."""
    prefixes = []
    for name, scan in zip(psms["psm_id"].to_pylist(), psms["scan"].to_pylist(), strict=True):
        found = (number for number in re.finditer(r"\d{1,15}", name) if int(number[0]) == scan)
        prefixes.append(next((name[: number.start()] for number in found), None))
    return prefixes


def ids_name_scans(sample: pa.Table) -> bool:
    """Whether nearly all ids hold their row's scan number."""
    some = some_rows(sample, 100)
    return sum(map(bool, _id_prefixes(some))) >= 0.9 * len(some)


def is_peptide_mass(sample: pa.Table) -> bool:
    """Whether ExpMass holds the peptide's mass in place of the spectrum's.

    A measured mass is never just the calculated one, nor just the same whenever a peptide recurs.
    """
    given = to_numpy(sample["precursor_mass"])
    calculated = to_numpy(sample["calculated_mass"])
    known = (given > 0) & (calculated > 0)
    if known.sum() >= MIN_PAIRS:
        gaps = np.abs(given - calculated)[known]
        return bool(np.mean((gaps < 2e-5) | (np.abs(gaps - PROTON) < 2e-5)) > 0.995)
    if not (given > 0).any():
        return False
    scans = to_numpy(sample["scan"].fill_null(0))
    peptides = hash_text(sample["proforma"])
    recurring = row_pairs(peptides, combine(scans))
    rivals = row_pairs(combine(scans), peptides)
    if min(len(recurring[0]), len(rivals[0])) < MIN_PAIRS:
        return False
    return bool(np.mean(np.equal(*given[recurring])) > 0.98 and np.mean(np.equal(*given[rivals])) < 0.5)


def measured_columns(tables: Iterable[pa.Table], sample: pa.Table) -> dict[str, Keys]:
    """The precursor mass and the retention time, where every row has one that was measured."""
    columns: dict[str, Keys] = {}
    if not is_peptide_mass(sample) and first_without_mass(tables) is None and _varies(sample["precursor_mass"]):
        columns[MASS] = partial(_by_value, column="precursor_mass")
    if _varies(sample["retention_time"]) and not any(table["retention_time"].null_count for table in tables):
        times = to_numpy(sample["retention_time"])
        recurring = row_pairs(hash_text(sample["proforma"]), to_numpy(sample["feature_key"]))
        is_predicted = recurring.shape[1] >= MIN_PAIRS and np.mean(np.equal(*times[recurring])) > 0.98
        if not is_predicted:
            columns[TIME] = partial(_by_value, column="retention_time")
    return columns


def _varies(column: pa.ChunkedArray) -> bool:
    return bool(pc.count_distinct(column).as_py() >= min(len(column), 2))


def first_without_mass(tables: Iterable[pa.Table]) -> str | None:
    """The id of the first row that has no precursor mass."""
    for table in tables:
        rows = np.flatnonzero(precursors(table) == 0)
        if len(rows):
            return str(table["psm_id"][int(rows[0])].as_py())
    return None


def telling_columns(sample: pa.Table, measured: Mapping[str, Keys], has_masses: bool) -> dict[str, Keys]:
    """What may differ between the spectra of one scan number. Measured masses leave little to the weaker columns."""
    columns: dict[str, Keys] = {TIME: measured[TIME]} if TIME in measured else {}
    if has_masses:
        return columns
    if ids_name_scans(sample):
        columns["text before that number in SpecId"] = _by_prefix
    return columns | {
        "SpecId without its last two parts": partial(by_id, without_last=2),
        "SpecId without its last part": partial(by_id, without_last=1),
        "SpecId": by_id,
        "charge": partial(_by_value, column="charge"),
    }
