"""Decide which rows of a run are one spectrum, and so compete.

Most formats say it. A PIN may not: its ScanNr can be a row number or be shared by many spectra, and its ExpMass can be
the peptide's own. The evidence is physical. The candidates of one spectrum have nearly the same mass, or the same m/z
at another charge, and those of different spectra do not. Where no column fits that evidence, no rule is guessed.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints, contiguous, distinct, to_numpy
from percogrid.engine.chemistry.masses import PROTON, RESIDUE_MASSES
from percogrid.engine.features.composition import RESIDUES, Composition
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.keys import file_keys, precursors, scan_keys, sequence_keys
from percogrid.engine.loading.precursors import ANY_MASS, EXACT, Tolerance, for_measured_masses, for_peptide_masses
from percogrid.engine.naming.protein_lists import protein_keys
from percogrid.engine.naming.spectra import spectrum_file_names

Keys = Callable[[pa.Table], Hashes]

_SAMPLE_ROWS = 16_000
_SAMPLED = (
    *("psm_id", "spectrum_file", "scan", "id_key", "precursor_mass", "precursor_mz", "calculated_mass"),
    *("retention_time", "sequence", "proforma", "proteins", "is_decoy", "charge", "feature_key"),
)
_MIN_PAIRS = 5
_MAX_PRECURSORS = 8  # of a scan, on average; with more, its number is shared by many spectra
_FEW_SCANS = 3
_ROWS_OF_A_SPECTRUM = 50  # so few numbers, with more rows each, are placeholders
_NEAR_MASS = 5.0
_NEAR_RATIO = 0.004
_CHARGE_RATIOS = np.array([2, 3 / 2, 4 / 3, 3])
# Of the pairs of rows. By chance a few percent agree; an open search or unspelled labels bring one spectrum's down.
_AGREEING = 0.5
_UNCLEAR = 0.3
_DISAGREEING = 0.12
_OPEN_SEARCH_CORRELATION = 0.7
_SEARCH_WINDOWS = (0.02, 3.0)  # Da
_ELSEWHERE = 14.007  # Da; peptides are as common at this distance, but are no candidates of the same precursor
_PARTED_ROWS = 0.03
_SIGMAS = 3
_TOO_DENSE = 0.5  # of the rows; if more have a peptide of like mass by chance, rivals cannot be seen
_MANY_RIVALS = 0.3  # of the rows; two ranks give half, and the steps in which an instrument measures far fewer
_SORTED = 0.9  # a correlation

_SEPARATE_INPUTS = "Add the columns ExpMass and FileName, or give each spectrum file as its own input"
_ONE_SCAN_NUMBER = "Give the matches of each spectrum one ScanNr of their own, or add the column ExpMass"


class UnclearSpectra(Exception):
    """No column tells which rows are one spectrum. The message says what is missing."""


@dataclass(frozen=True)
class SpectrumRule:
    description: str  # completes "one spectrum is ..."
    keys: Keys  # one for each spectrum, whatever its precursors
    tolerance: Tolerance = EXACT  # rows whose precursor masses differ by more do not compete
    warning: str | None = None  # how the rule was chosen, if the file left it unclear


BY_SCAN = SpectrumRule("the rows with one scan number or native id, and one precursor", scan_keys)
_BY_SCAN_ALONE = SpectrumRule("the rows with one scan number", scan_keys)
_MASS = "precursor mass"
_TIME = "retention time"


def choose_rule(tables: Iterable[pa.Table], lists_spectra: bool) -> tuple[SpectrumRule, pa.Table]:
    """The rule, and a sample of rows. `tables` is read several times, and has the PSMs and `feature_key`."""
    sample, keys = _sample(tables, scan_keys)
    if not len(keys):  # too many rows have one scan number
        sample = sample_of_rows(tables)
        keys = scan_keys(sample)
    if lists_spectra:
        return _with_masses(BY_SCAN, sample, keys, are_measured=True), sample
    scans = len(distinct(keys))
    has_scans = _are_named(tables)
    is_shared = scans < 0.99 * len(keys)
    is_placeholder = scans <= _FEW_SCANS * len(distinct(file_keys(sample))) and len(keys) > _ROWS_OF_A_SPECTRUM * scans
    if has_scans and is_shared and not is_placeholder:
        return _within_scans(tables, sample, keys), sample
    if has_scans and not is_shared and _ids_name_scans(sample) and not _may_count_rows(sample):
        return _with_masses(BY_SCAN, sample, keys), sample
    return _without_scans(tables, sample, is_numbered=has_scans and not is_shared), sample


def _without_scans(tables: Iterable[pa.Table], sample: pa.Table, is_numbered: bool) -> SpectrumRule:
    """The rule for a file whose ScanNr is absent, is a placeholder, or differs in every row (`is_numbered`)."""
    measured = _measured_columns(tables, sample)
    tried = [(rule, *_sample(tables, rule.keys)) for rule in _other_rules(sample, measured)]
    holding = [trial for trial in tried if _joins_rivals(*trial)]
    if not holding and list(measured) == [_MASS]:
        rule = _rule_without_scans(_by_measurements(measured))
        if _masses_recur(sample) and _has_many_rivals(*_sample(tables, rule.keys)):
            return rule
    holding = holding or [trial for trial in tried if _joins_repeats(*trial[1:])]
    if holding:
        return _with_masses(*holding[0])
    if is_numbered and not measured and _neighbours_are_rivals(sample):
        raise UnclearSpectra(
            "ScanNr counts the rows, for neighbouring ones have peptides of the same mass, and no other column tells "
            f"which are of one spectrum. {_ONE_SCAN_NUMBER}"
        )
    if is_numbered:
        return _with_masses(BY_SCAN, sample, scan_keys(sample))
    if measured:
        return _rule_without_scans(_by_measurements(measured))
    raise UnclearSpectra(f"no column tells which rows are of one spectrum, and so must compete. {_ONE_SCAN_NUMBER}")


def _within_scans(tables: Iterable[pa.Table], sample: pa.Table, scans: Hashes) -> SpectrumRule:
    """The rule for a file whose rows share scan numbers, which may be those of several spectra.

    Each column that tells spectra apart is added to the scan number, unless it also parts the rivals for one.
    """
    has_masses = bool(precursors(sample).any())
    is_measured = has_masses and not _is_peptide_mass(sample)
    peptides = hash_text(sample["proforma"])
    whole = _agreement(sample, _pairs(scans, peptides))
    if whole is None or whole[0] >= 0.9 or (not is_measured and _are_pairs(sample, scans)):
        return _with_masses(BY_SCAN, sample, scans) if has_masses else _BY_SCAN_ALONE

    measured = _measured_columns(tables, sample)
    used: dict[str, Keys] = {"scan number": scan_keys}
    for name, keys_of in _telling_columns(sample, measured, is_measured).items():
        if _tells_apart(sample, _joined(used)(sample), keys_of(sample)):
            used[name] = keys_of
    keys = _joined(used)(sample)
    masses = precursors(sample) if has_masses else np.zeros(len(sample))
    is_crowded = len(distinct(combine(keys, masses.view(np.uint64)))) > _MAX_PRECURSORS * len(distinct(keys))
    if is_measured and is_crowded and sample["precursor_mz"].null_count:
        if _MASS not in measured:
            raise UnclearSpectra(
                f"many spectra share a ScanNr, and the row {_without_mass(tables)} has no ExpMass to tell which it "
                "belongs to. Fill that column, or give each spectrum a ScanNr of its own"
            )
        return _reused_scans(used | {_MASS: measured[_MASS]})

    if not is_measured and (is_crowded or not has_masses):
        within = _agreement(sample, _pairs(keys, peptides))
        if within and within[0] < _UNCLEAR and within[1] < _OPEN_SEARCH_CORRELATION:
            raise UnclearSpectra(
                "rows with one ScanNr have peptides of very different mass, so they are of several spectra, and no "
                f"other column tells which. {_SEPARATE_INPUTS}"
            )
    if len(used) == 1:
        return _with_masses(BY_SCAN, sample, scans) if has_masses else _BY_SCAN_ALONE
    return _with_masses(_reused_scans(used), sample, keys) if has_masses else _reused_scans(used)


def _reused_scans(columns: Mapping[str, Keys]) -> SpectrumRule:
    description = f"the rows with one {' and '.join(columns)}"
    warning = f"several spectra share a scan number, so one spectrum is taken to be {description}."
    return SpectrumRule(description, _joined(columns), warning=warning)


def _with_masses(rule: SpectrumRule, sample: pa.Table, keys: Hashes, are_measured: bool = False) -> SpectrumRule:
    masses = precursors(sample)
    if are_measured or not _is_peptide_mass(sample):
        is_mz = sample["precursor_mz"].null_count < len(sample)
        tolerance = EXACT if is_mz else for_measured_masses(keys, masses)
        remark = ", whose mass may differ by an isotope peak" * (tolerance != EXACT)
        return replace(rule, description=rule.description + remark, tolerance=tolerance)
    tolerance = for_peptide_masses(keys, masses)
    if len(distinct(keys)) == len(keys):
        return rule
    if tolerance == EXACT:
        rivals = "A scan's peptides differ widely in mass, so they count as different precursors and do not compete."
    elif tolerance == ANY_MASS:
        rivals = "All matches of a scan compete."
    else:
        isotopes = ", but for isotopes," * bool(tolerance.isotopes)
        rivals = f"A scan's matches compete if their masses lie{isotopes} within {tolerance.daltons:g} Da."
    warning = " ".join(filter(None, [rule.warning, "ExpMass holds the peptide's mass, not the spectrum's.", rivals]))
    return replace(rule, tolerance=tolerance, warning=warning)


def _sample(tables: Iterable[pa.Table], keys_of: Keys) -> tuple[pa.Table, Hashes]:
    """All rows of the keys under a bound, which is halved until they are few. So order and blocks change nothing."""
    held = list[tuple[pa.Table, Hashes]]()
    bound = 2**64 - 1
    for table in tables:
        held.append((table.select(_SAMPLED), keys_of(table)))
        while sum(int((keys <= bound).sum()) for _, keys in held) > _SAMPLE_ROWS and bound:
            bound //= 2
        held = [(rows.filter(keys <= bound), keys[keys <= bound]) for rows, keys in held]
        held = [(pa.concat_tables(rows for rows, _ in held), np.concatenate([keys for _, keys in held]))]
    return held[0][0].combine_chunks(), held[0][1]


def sample_of_rows(tables: Iterable[pa.Table]) -> pa.Table:
    """Some rows, drawn without regard to their spectra."""
    return _sample(tables, _by_row)[0]


def _are_named(tables: Iterable[pa.Table]) -> bool:
    return not any(
        table["scan"].null_count and (to_numpy(table["scan"].is_null()) & (to_numpy(table["id_key"]) == 0)).any()
        for table in tables
    )


def _some(sample: pa.Table, count: int) -> pa.Table:
    return sample.take(np.argsort(hash_text(sample["psm_id"]))[:count])


def _id_prefixes(psms: pa.Table) -> list[str | None]:
    """What stands in each id before its scan number, or None if the id does not hold that number."""
    prefixes = []
    for name, scan in zip(psms["psm_id"].to_pylist(), psms["scan"].to_pylist(), strict=True):
        found = (number for number in re.finditer(r"\d{1,15}", name) if int(number[0]) == scan)
        prefixes.append(next((name[: number.start()] for number in found), None))
    return prefixes


def _ids_name_scans(sample: pa.Table) -> bool:
    some = _some(sample, 100)
    return sum(map(bool, _id_prefixes(some))) >= 0.9 * len(some)


def _is_peptide_mass(sample: pa.Table) -> bool:
    """A measured mass is never just the calculated one, nor just the same whenever a peptide recurs."""
    given = to_numpy(sample["precursor_mass"])
    calculated = to_numpy(sample["calculated_mass"])
    known = (given > 0) & (calculated > 0)
    if known.sum() >= _MIN_PAIRS:
        gaps = np.abs(given - calculated)[known]
        return bool(np.mean((gaps < 2e-5) | (np.abs(gaps - PROTON) < 2e-5)) > 0.995)
    if not (given > 0).any():
        return False
    scans = to_numpy(sample["scan"].fill_null(0))
    peptides = hash_text(sample["proforma"])
    recurring = _pairs(peptides, combine(scans))
    rivals = _pairs(combine(scans), peptides)
    if min(len(recurring[0]), len(rivals[0])) < _MIN_PAIRS:
        return False
    return bool(np.mean(np.equal(*given[recurring])) > 0.98 and np.mean(np.equal(*given[rivals])) < 0.5)


def _pairs(keys: Hashes, differing: Hashes) -> Ints:
    """Two rows of numbers: pairs of rows that share a key and differ in another hash."""
    order = np.lexsort((combine(differing, keys), keys))
    pairs = np.stack([order[:-1], order[1:]])
    return pairs[:, np.equal(*keys[pairs]) & np.not_equal(*differing[pairs])]


def masses_of_peptides(sample: pa.Table) -> Floats:
    """Fixed modifications that a PIN does not spell are missing from one that is computed."""
    calculated = to_numpy(sample["calculated_mass"])
    if (calculated > 0).all():
        return calculated
    peptides = Composition.of(sample["proforma"])
    known = np.where(np.abs(peptides.mod_masses) < 10_000, peptides.mod_masses, 0)
    masses = peptides.counts @ [RESIDUE_MASSES[residue] for residue in RESIDUES]
    masses += np.bincount(peptides.mod_rows, known, len(masses))
    return np.where(peptides.counts.sum(axis=1) >= 4, masses, np.nan)


def _agreement(sample: pa.Table, pairs: Ints) -> tuple[float, float] | None:
    """The share of the pairs that could be of one precursor, and the correlation of their masses."""
    masses = masses_of_peptides(sample)[pairs]
    masses = masses[:, (masses > 0).all(axis=0)]
    if masses.shape[1] < _MIN_PAIRS or not masses.std(axis=1).all():
        return None
    light, heavy = np.sort(masses, axis=0)
    is_near: Flags = heavy - light < _NEAR_MASS
    is_near |= (np.abs((heavy / light)[:, None] / _CHARGE_RATIOS - 1) < _NEAR_RATIO).any(axis=1)
    return float(is_near.mean()), float(np.asarray(np.corrcoef(masses))[0, 1])


def _joins_rivals(rule: SpectrumRule, sample: pa.Table, keys: Hashes) -> bool:
    """Whether a rule groups different peptides that could be of one precursor."""
    pairs = _pairs(keys, hash_text(sample["proforma"]))
    found = _agreement(sample, pairs) if pairs.shape[1] >= 0.01 * len(keys) else None
    return found is not None and found[0] >= (_UNCLEAR if rule.keys is _by_id else _AGREEING)


def _joins_repeats(sample: pa.Table, keys: Hashes) -> bool:
    """Whether keys group the rows that one match has for its proteins, and little else."""
    joined = len(keys) - len(distinct(keys))
    rivals = _pairs(keys, hash_text(sample["proforma"])).shape[1]
    others = _pairs(keys, protein_keys(sample["proteins"])[0]).shape[1]
    return joined >= _MIN_PAIRS and 2 * others > joined > 10 * rivals


def _by_id(psms: pa.Table, without_last: int = 0) -> Hashes:
    ids = spectrum_file_names(contiguous(psms["psm_id"]))
    ids = pc.replace_substring_regex(ids, rf"([_.;:][^_.;:]*){{{without_last}}}$", "") if without_last else ids
    return combine(hash_text(ids), file_keys(psms))


def _by_value(psms: pa.Table, column: str) -> Hashes:
    return (np.nan_to_num(to_numpy(psms[column]).astype(np.float64)) + 0.0).view(np.uint64)


def _by_prefix(psms: pa.Table) -> Hashes:
    prefixes = pa.array([prefix or "" for prefix in _id_prefixes(psms)], pa.string())
    return hash_text(spectrum_file_names(prefixes))


def _by_match(psms: pa.Table) -> Hashes:
    return combine(file_keys(psms), to_numpy(psms["feature_key"]), hash_text(psms["proforma"]))


def _by_row(psms: pa.Table) -> Hashes:
    return combine(_by_match(psms), hash_text(psms["psm_id"]), scan_keys(psms))


def _joined(columns: Mapping[str, Keys]) -> Keys:
    """One key for the rows of a spectrum file that agree in all these columns."""
    functions = list(columns.values())
    return lambda psms: combine(file_keys(psms), *(keys_of(psms) for keys_of in functions))


EACH_ROW = SpectrumRule(
    "each row by itself",
    _by_row,
    warning="no column tells which rows are of one spectrum, so each row counts as its own.",
)


def _measured_columns(tables: Iterable[pa.Table], sample: pa.Table) -> dict[str, Keys]:
    """The precursor mass and the retention time, where every row has one that was measured."""
    columns: dict[str, Keys] = {}
    if not _is_peptide_mass(sample) and _without_mass(tables) is None and _varies(sample["precursor_mass"]):
        columns[_MASS] = partial(_by_value, column="precursor_mass")
    if _varies(sample["retention_time"]) and not any(table["retention_time"].null_count for table in tables):
        times = to_numpy(sample["retention_time"])
        recurring = _pairs(hash_text(sample["proforma"]), to_numpy(sample["feature_key"]))
        is_predicted = recurring.shape[1] >= _MIN_PAIRS and np.mean(np.equal(*times[recurring])) > 0.98
        if not is_predicted:
            columns[_TIME] = partial(_by_value, column="retention_time")
    return columns


def _varies(column: pa.ChunkedArray) -> bool:
    return bool(pc.count_distinct(column).as_py() >= min(len(column), 2))


def _without_mass(tables: Iterable[pa.Table]) -> str | None:
    """The id of the first row that has no precursor mass."""
    for table in tables:
        rows = np.flatnonzero(precursors(table) == 0)
        if len(rows):
            return str(table["psm_id"][int(rows[0])].as_py())
    return None


def _by_measurements(measured: Mapping[str, Keys]) -> SpectrumRule:
    return SpectrumRule(f"the rows with one {' and '.join(measured)}", _joined(measured))


def _rule_without_scans(rule: SpectrumRule) -> SpectrumRule:
    note = f"ScanNr does not tell which rows are of one spectrum, so one spectrum is taken to be {rule.description}."
    return replace(rule, warning=note)


def _other_rules(sample: pa.Table, measured: Mapping[str, Keys]) -> list[SpectrumRule]:
    """The rules that need no scan number. The coarsest reading of the id comes first."""
    rules = []
    if any(re.search(r"[_.;:]", name) for name in _some(sample, 20)["psm_id"].to_pylist()):
        for count, part in ((2, "two parts"), (1, "part")):
            description = f"the rows whose SpecId is the same but for its last {part}"
            rules.append(SpectrumRule(description, partial(_by_id, without_last=count)))
    rules.append(SpectrumRule("the rows with one SpecId", _by_id))
    if _TIME in measured:
        rules.append(_by_measurements(measured))
    rules.append(SpectrumRule("the rows that differ only in their protein", _by_match))
    return [_rule_without_scans(rule) for rule in rules]


def _may_count_rows(sample: pa.Table) -> bool:
    """Whether rows look like rivals, though each has a scan number of its own."""
    return _masses_recur(sample) if precursors(sample).any() else _neighbours_are_rivals(sample)


def _masses_recur(sample: pa.Table) -> bool:
    """Whether rows share a precursor mass more often than rounding explains, which puts more of them one step apart."""
    gaps = np.diff(np.sort(precursors(sample)))
    step = gaps[gaps > 0].min(initial=np.inf)
    return bool(np.sum(gaps == 0) > np.sum((gaps > 0) & (gaps < 1.5 * step)))


def _has_many_rivals(sample: pa.Table, keys: Hashes) -> bool:
    return bool(_pairs(keys, hash_text(sample["proforma"])).shape[1] >= _MANY_RIVALS * len(keys))


def _neighbours_are_rivals(sample: pa.Table) -> bool:
    """Whether rows with successive scan numbers have peptides of one mass, in a file that is not sorted by mass."""
    scans = to_numpy(sample["scan"].fill_null(0))
    order = np.argsort(scans)
    pairs = np.stack([order[:-1], order[1:]])
    is_next = (np.diff(scans[order]) == 1) & np.not_equal(*hash_text(sample["proforma"])[pairs])
    near = _agreement(sample, pairs[:, is_next])
    far = _agreement(sample, np.stack([order[:-_ROWS_OF_A_SPECTRUM], order[_ROWS_OF_A_SPECTRUM:]]))
    return bool(near and far and near[0] >= _UNCLEAR and far[0] < _DISAGREEING and far[1] < _SORTED)


def _are_pairs(sample: pa.Table, scans: Hashes) -> bool:
    """Whether nearly every shared scan number has one target and one decoy, as only one spectrum would."""
    groups = Groups(scans)
    decoys = np.bincount(groups.of_rows(), to_numpy(sample["is_decoy"]))
    is_shared = groups.sizes > 1
    return bool(np.mean(((groups.sizes == 2) & (decoys == 1))[is_shared]) >= 0.9)


def _telling_columns(sample: pa.Table, measured: Mapping[str, Keys], has_masses: bool) -> dict[str, Keys]:
    """What may differ between the spectra of one scan number. Measured masses leave little to the weaker columns."""
    columns: dict[str, Keys] = {_TIME: measured[_TIME]} if _TIME in measured else {}
    if has_masses:
        return columns
    if _ids_name_scans(sample):
        columns["text before that number in SpecId"] = _by_prefix
    return columns | {
        "SpecId without its last two parts": partial(_by_id, without_last=2),
        "SpecId without its last part": partial(_by_id, without_last=1),
        "SpecId": _by_id,
        "charge": partial(_by_value, column="charge"),
    }


def _tells_apart(sample: pa.Table, keys: Hashes, column: Hashes) -> bool:
    """Whether a column parts rows of one key that are of different spectra, and no rivals for one."""
    pairs = _pairs(keys, column)
    across = _agreement(sample, pairs[:, np.not_equal(*hash_text(sample["proforma"])[pairs])])
    if not (across and across[0] < _DISAGREEING and across[1] < _OPEN_SEARCH_CORRELATION):
        return False
    return not _parts_rivals(sample, keys, combine(keys, column))


def _parts_rivals(sample: pa.Table, keys: Hashes, finer: Hashes) -> bool:
    """Whether the finer keys leave rows without the peptides of like mass that the others had given them.

    Among many spectra some have a like mass by chance. That is measured a little further along the mass axis.
    """
    masses = masses_of_peptides(sample)
    sequences = sequence_keys(sample["sequence"])

    def with_neighbour(groups: Hashes, window: float, shift: float) -> Flags:
        rows = np.flatnonzero(masses > 0)
        # All groups on one axis, each far from the next.
        places = Groups(groups).of_rows() * 1e6 + masses
        rows = rows[np.argsort(places[rows])]
        near = np.searchsorted(places[rows], places + shift)[:, None] + np.arange(-3, 3)
        near = rows[near.clip(0, len(rows) - 1)]
        is_near = np.abs(places[near] - (places + shift)[:, None]) <= window
        return np.asarray((is_near & (sequences[near] != sequences[:, None])).any(axis=1))

    for window in _SEARCH_WINDOWS:
        is_alone = ~with_neighbour(finer, window, 0)
        parted = with_neighbour(keys, window, 0) & is_alone
        by_chance = with_neighbour(keys, window, _ELSEWHERE) & is_alone
        excess = int(parted.sum()) - int(by_chance.sum())
        if excess > _PARTED_ROWS * len(sample) + _SIGMAS * math.sqrt(parted.sum() + by_chance.sum()):
            return True
        if window == min(_SEARCH_WINDOWS) and by_chance.mean() > _TOO_DENSE:
            return True
    return False
