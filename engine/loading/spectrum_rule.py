"""Decide which rows of a run are one spectrum, and so compete.

Most formats say it. A PIN may not: its ScanNr can be a row number or be shared by several fractions, and its ExpMass
can be the peptide's own. The evidence is physical. The candidates of one spectrum have nearly the same mass, or the
same m/z at another charge, and those of different spectra do not.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Hashes, Ints, contiguous, distinct, to_numpy
from percogrid.engine.chemistry.masses import PROTON, RESIDUE_MASSES
from percogrid.engine.features.composition import RESIDUES, Composition
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.keys import file_keys, precursors, protein_keys, scan_keys
from percogrid.engine.loading.precursors import ANY_MASS, EXACT, Tolerance, for_measured_masses, for_peptide_masses
from percogrid.engine.naming.spectra import spectrum_file_names

Keys = Callable[[pa.Table], Hashes]

_SAMPLE_ROWS = 16_000
_SAMPLED = (
    *("psm_id", "spectrum_file", "scan", "id_key", "precursor_mass", "precursor_mz", "calculated_mass"),
    *("retention_time", "sequence", "proforma", "proteins", "is_decoy", "charge"),
)
_MIN_PAIRS = 5
_MAX_ROWS_PER_SCAN = 300  # on average; beyond that the number is a placeholder
_NEAR_MASS, _NEAR_RATIO, _CHARGE_RATIOS = 5.0, 0.004, np.array([2, 3 / 2, 4 / 3, 3])
# Of the pairs of rows. By chance a few percent agree; an open search or unspelled labels bring one spectrum's down.
_AGREEING, _UNCLEAR, _DISAGREEING = 0.5, 0.3, 0.12
_OPEN_SEARCH_CORRELATION = 0.7


@dataclass(frozen=True)
class SpectrumRule:
    description: str  # completes "one spectrum is ..."
    keys: Keys  # one for each spectrum, whatever its precursors
    tolerance: Tolerance = EXACT  # rows whose precursor masses differ by more do not compete
    warning: str | None = None  # how the rule was chosen, if the file left it unclear
    advice: str = ""


BY_SCAN = SpectrumRule("the rows with one scan number or native id, and one precursor", scan_keys)


def choose_rule(tables: Iterable[pa.Table], lists_spectra: bool) -> tuple[SpectrumRule, pa.Table]:
    """The rule, and a sample of rows. `tables` is read several times, and has the PSMs and `feature_key`."""
    sample, keys = _sample(tables, scan_keys)
    has_scans = 0 < len(keys) <= _MAX_ROWS_PER_SCAN * len(distinct(keys)) and _are_named(tables)
    sample = sample if len(sample) else _sample(tables, _by_row)[0]
    if not len(keys):
        keys = scan_keys(sample)
    is_shared = has_scans and len(distinct(keys)) < 0.99 * len(keys)
    if not (lists_spectra or is_shared or (has_scans and _ids_name_scans(sample))):
        tried = [(rule, *_sample(tables, rule.keys)) for rule in _other_rules(sample)]
        if holding := [own for own in tried if _joins_rivals(*own)] or [
            own for own in tried if _joins_repeats(*own[1:])
        ]:
            return _with_masses(*holding[0]), sample
        return BY_SCAN if has_scans else _EACH_ROW, sample
    if lists_spectra or precursors(sample).any():
        return _with_masses(BY_SCAN, sample, keys, lists_spectra), sample
    rule = SpectrumRule("the rows with one scan number", scan_keys)
    return _within_scans(rule, sample, keys) if is_shared else rule, sample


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
    held, bound = list[tuple[pa.Table, Hashes]](), 2**64 - 1
    for table in tables:
        held.append((table.select(_SAMPLED), keys_of(table)))
        while sum(int((keys <= bound).sum()) for _, keys in held) > _SAMPLE_ROWS and bound:
            bound //= 2
        held = [(rows.filter(keys <= bound), keys[keys <= bound]) for rows, keys in held]
        held = [(pa.concat_tables(rows for rows, _ in held), np.concatenate([keys for _, keys in held]))]
    return held[0][0].combine_chunks(), held[0][1]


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
    return sum(map(bool, _id_prefixes(some := _some(sample, 100)))) >= 0.9 * len(some)


def _is_peptide_mass(sample: pa.Table) -> bool:
    """A measured mass is never just the calculated one, nor just the same whenever a peptide recurs."""
    given, calculated = to_numpy(sample["precursor_mass"]), to_numpy(sample["calculated_mass"])
    if (known := (given > 0) & (calculated > 0)).sum() >= _MIN_PAIRS:
        gaps = np.abs(given - calculated)[known]
        return bool(np.mean((gaps < 2e-5) | (np.abs(gaps - PROTON) < 2e-5)) > 0.995)
    if not (given > 0).any():
        return False
    scans, peptides = to_numpy(sample["scan"].fill_null(0)), hash_text(sample["proforma"])
    recurring, rivals = _pairs(peptides, combine(scans)), _pairs(combine(scans), peptides)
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
    joined, rivals = len(keys) - len(distinct(keys)), _pairs(keys, hash_text(sample["proforma"])).shape[1]
    others = _pairs(keys, protein_keys(sample["proteins"])[0]).shape[1]
    return joined >= _MIN_PAIRS and 2 * others > joined > 10 * rivals


def _by_id(psms: pa.Table, without_last: int = 0) -> Hashes:
    ids = spectrum_file_names(contiguous(psms["psm_id"]))
    ids = pc.replace_substring_regex(ids, rf"([_.;:][^_.;:]*){{{without_last}}}$", "") if without_last else ids
    return combine(hash_text(ids), file_keys(psms))


def _bits(column: pa.ChunkedArray) -> Hashes:
    return (np.nan_to_num(to_numpy(column).astype(np.float64)) + 0.0).view(np.uint64)


def _by_mass_and_time(psms: pa.Table) -> Hashes:
    return combine(file_keys(psms), _bits(psms["precursor_mass"]), _bits(psms["retention_time"]))


def _by_match(psms: pa.Table) -> Hashes:
    return combine(file_keys(psms), to_numpy(psms["feature_key"]), hash_text(psms["proforma"]))


def _by_row(psms: pa.Table) -> Hashes:
    return combine(_by_match(psms), hash_text(psms["psm_id"]), scan_keys(psms))


_EACH_ROW = SpectrumRule(
    "each row by itself",
    _by_row,
    warning="no column tells which rows are of one spectrum, so each row counts as its own.",
    advice="If the search kept several matches of a spectrum, give them one ScanNr.",
)


def _other_rules(sample: pa.Table) -> list[SpectrumRule]:
    """For a file whose ScanNr is absent, or differs in every row. The coarsest comes first."""
    rules = []
    if any(re.search(r"[_.;:]", name) for name in _some(sample, 20)["psm_id"].to_pylist()):
        for count, part in ((2, "two parts"), (1, "part")):
            description = f"the rows whose SpecId is the same but for its last {part}"
            rules.append(SpectrumRule(description, partial(_by_id, without_last=count)))
    rules.append(SpectrumRule("the rows with one SpecId", _by_id))
    if not (sample["precursor_mass"].null_count or sample["retention_time"].null_count):
        rules.append(SpectrumRule("the rows with one precursor mass and retention time", _by_mass_and_time))
    rules.append(SpectrumRule("the rows that differ only in their protein", _by_match))
    note = "ScanNr does not tell which rows are of one spectrum, so one spectrum is taken to be {}."
    return [replace(rule, warning=note.format(rule.description)) for rule in rules]


def _by_scan_and_prefix(psms: pa.Table) -> Hashes:
    prefixes = pa.array([prefix or "" for prefix in _id_prefixes(psms)], pa.string())
    return combine(scan_keys(psms), hash_text(spectrum_file_names(prefixes)))


def _by_scan_and_time(psms: pa.Table) -> Hashes:
    return combine(scan_keys(psms), _bits(psms["retention_time"]))


def _by_scan_and_id(psms: pa.Table) -> Hashes:
    return combine(scan_keys(psms), _by_id(psms))


def _within_scans(rule: SpectrumRule, sample: pa.Table, scans: Hashes) -> SpectrumRule:
    """With no precursor mass to part them, the rows of one scan number may be of several spectrum files."""
    peptides = hash_text(sample["proforma"])
    whole = _agreement(sample, _pairs(scans, peptides))
    if whole is None or whole[0] >= 0.9:
        return rule
    finer = {"the same text before it in SpecId": _by_scan_and_prefix, "one retention time": _by_scan_and_time}
    for evidence, keys_of in finer.items():
        keys = keys_of(sample)
        across = _agreement(sample, _pairs(scans, keys)[:, np.not_equal(*peptides[_pairs(scans, keys)])])
        within = _agreement(sample, _pairs(keys, peptides))
        if across and _is_apart(across) and not (within and _is_apart(within)):
            warning = (
                "rows with one scan number have peptides of very different mass, as if several spectrum files had "
                f"been joined. Only those with {evidence} compete."
            )
            return SpectrumRule(f"the rows with one scan number and {evidence}", keys_of, ANY_MASS, warning)
    unclear = "it is unclear which rows are one spectrum: those with one scan number have peptides of different mass"
    advice = "Add the columns ExpMass and FileName, or give each spectrum file as its own input."
    if _is_apart(whole):
        by_id = _agreement(sample, _pairs(combine(scans, hash_text(sample["psm_id"])), peptides))
        if by_id and _is_apart(by_id):
            return SpectrumRule(
                "each match by itself", _by_scan_and_match, ANY_MASS, f"{unclear}. None competes.", advice
            )
        warning = f"{unclear}. Only those with one SpecId compete."
        return SpectrumRule("the rows with one scan number and SpecId", _by_scan_and_id, ANY_MASS, warning, advice)
    if whole[0] < _UNCLEAR and whole[1] < _OPEN_SEARCH_CORRELATION:
        return replace(
            rule, warning=f"{unclear}. They compete, so if they are different spectra, some are lost.", advice=advice
        )
    return rule


def _by_scan_and_match(psms: pa.Table) -> Hashes:
    return combine(scan_keys(psms), _by_match(psms))


def _is_apart(agreement: tuple[float, float]) -> bool:
    return agreement[0] < _DISAGREEING and agreement[1] < _OPEN_SEARCH_CORRELATION
