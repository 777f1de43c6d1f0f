"""Decide which rows of a run are one spectrum, and so compete.

Most formats say it. A PIN may not: its ScanNr can be a row number or be shared by many spectra, and its ExpMass can be
the peptide's own. So the columns of `spectrum_columns` are tried with the tests of `rivals`. Where no column passes
them, no rule is guessed.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Groups, Hashes, distinct, to_numpy
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.keys import calculated_masses, file_keys, precursors, scan_keys, spectrum_keys
from percogrid.engine.loading.precursors import (
    ANY_MASS,
    EXACT,
    WIDEST_WINDOW,
    Tolerance,
    for_measured_masses,
    for_peptide_masses,
    with_missing_filled,
)
from percogrid.engine.loading.rivals import (
    AGREEING,
    MAX_ROWS_OF_A_SPECTRUM,
    UNCLEAR,
    MassGaps,
    are_target_decoy_pairs,
    has_many_rivals,
    joins_repeats,
    joins_rivals,
    mass_agreement,
    masses_of_peptides,
    masses_recur,
    may_count_rows,
    neighbours_are_rivals,
    row_pairs,
    tells_apart,
)
from percogrid.engine.loading.row_numbers import hidden_rivals
from percogrid.engine.loading.spectrum_columns import (
    MASS,
    TIME,
    Keys,
    all_rows_name_a_spectrum,
    by_id,
    by_match,
    by_row,
    draw_by_keys,
    first_without_mass,
    ids_name_scans,
    is_peptide_mass,
    joined_keys,
    measured_columns,
    sample_by_keys,
    sample_of_rows,
    sampled_rows,
    some_rows,
    telling_columns,
)
from percogrid.engine.loading.spool import blanked

_MAX_PRECURSORS = 8  # of a scan, on average; with more, its number is shared by many spectra
_MAX_WEIGHED_APART = 4  # spectra of a scan, on average; with more, over 2% have the mass of another by chance
_MIN_WITH_RIVALS = 0.95  # of the rows; a candidate that a mass offset parts from its rivals would not have to compete
_KEPT_SPECTRA = 0.97  # the share of the spectra that must stay apart, for ExpMass to be done without
_FEW_SCANS = 3  # so few scan numbers in a spectrum file, with too many rows each, are placeholders

_SEPARATE_INPUTS = "Add the columns ExpMass and FileName, or give each spectrum file as its own input"
_ONE_SCAN_NUMBER = "Give the matches of each spectrum one ScanNr of their own, or add the column ExpMass"


class UnclearSpectra(Exception):
    """No column tells which rows are one spectrum. The message says what is missing."""


@dataclass(frozen=True)
class SpectrumRule:
    """Which rows of a file are one spectrum."""

    description: str  # completes "one spectrum is ..."
    keys: Keys  # one for each spectrum, whatever its precursors
    tolerance: Tolerance = EXACT  # rows whose precursor masses differ by more do not compete
    warning: str | None = None  # how the rule was chosen, if the file left it unclear
    masses: Callable[[pa.Table], Floats] = precursors  # to which the tolerance applies

    def spectra(self, psms: pa.Table, keys: Hashes) -> Hashes:
        """One key for each set of rivals among some whole scans, given their `keys`."""
        masses = self.masses(psms)
        if masses.any() and not masses.all():
            masses = with_missing_filled(keys, masses, masses_of_peptides(psms))
        return spectrum_keys(keys, self.tolerance.united(keys, masses))


BY_SCAN = SpectrumRule("the rows with one scan number or native id, and one precursor", scan_keys)
EACH_ROW = SpectrumRule(
    "each row by itself",
    by_row,
    warning="no column tells which rows are of one spectrum, so each row counts as its own.",
)
_BY_SCAN_ALONE = SpectrumRule("the rows with one scan number", scan_keys)


class _Trial(NamedTuple):
    """A rule, tried on a sample of the groups of rows that it makes."""

    rule: SpectrumRule
    sample: pa.Table
    keys: Hashes

    def joins_rivals(self) -> bool:
        # Rows with the very same SpecId need less evidence.
        return joins_rivals(self.sample, self.keys, min_share=UNCLEAR if self.rule.keys is by_id else AGREEING)


def choose_rule(
    tables: Iterable[pa.Table], lists_spectra: bool, features: Mapping[str, str]
) -> tuple[SpectrumRule, pa.Table]:
    """Choose the rule for a file, and give it with the sample of rows on which it was chosen.

    `tables` is read several times, and has the PSMs, `feature_key` and the columns that `features` gives by name. With
    `lists_spectra`, the format itself says which matches are of one spectrum. Raises UnclearSpectra.
    """
    sample, keys = sample_by_keys(tables, scan_keys)
    if not len(keys):  # too many rows have one scan number
        sample = sample_of_rows(tables)
        keys = scan_keys(sample)
    if lists_spectra:
        return _with_masses(BY_SCAN, sample, keys, are_measured=True), sample
    scans = len(distinct(keys))
    has_scans = all_rows_name_a_spectrum(tables)
    is_shared = scans < 0.99 * len(keys)
    is_placeholder = (
        scans <= _FEW_SCANS * len(distinct(file_keys(sample))) and len(keys) > MAX_ROWS_OF_A_SPECTRUM * scans
    )
    if has_scans and is_shared and not is_placeholder:
        return _within_scans(tables, sample, keys), sample
    is_numbered = has_scans and not is_shared
    if is_numbered and ids_name_scans(sample) and not may_count_rows(sample):
        is_measured = precursors(sample).any() and not is_peptide_mass(sample)
        if is_measured or not hidden_rivals(tables, features):
            return _with_masses(BY_SCAN, sample, keys), sample
    return _without_scans(tables, sample, features, is_numbered), sample


def _without_scans(
    tables: Iterable[pa.Table], sample: pa.Table, features: Mapping[str, str], is_numbered: bool
) -> SpectrumRule:
    """The rule for a file whose ScanNr is absent, is a placeholder, or differs in every row (`is_numbered`)."""
    measured = measured_columns(tables, sample)
    trials = list(_trials(tables, _other_rules(sample, measured)))
    fitting = [trial for trial in trials if trial.joins_rivals()]
    if not fitting and list(measured) == [MASS]:
        rule = _rule_without_scans(_by_measurements(measured))
        if masses_recur(sample) and has_many_rivals(*sample_by_keys(tables, rule.keys)):
            return rule
    if not fitting:
        fitting = [trial for trial in trials if joins_repeats(trial.sample, trial.keys)]
    if fitting:
        return _with_masses(fitting[0].rule, fitting[0].sample, fitting[0].keys)
    if is_numbered and not measured:
        neighbours = "neighbouring ones have peptides of the same mass"
        evidence = neighbours if neighbours_are_rivals(sample) else hidden_rivals(tables, features)
        if evidence:
            raise UnclearSpectra(
                f"ScanNr counts the rows, for {evidence}, and no other column tells which are of one spectrum. "
                f"{_ONE_SCAN_NUMBER}"
            )
    if is_numbered:
        return _with_masses(BY_SCAN, sample, scan_keys(sample))
    if measured:
        return _rule_without_scans(_by_measurements(measured))
    raise UnclearSpectra(f"no column tells which rows are of one spectrum, and so must compete. {_ONE_SCAN_NUMBER}")


def _trials(tables: Iterable[pa.Table], rules: Iterable[SpectrumRule]) -> Iterator[_Trial]:
    """A trial of each rule that joins any rows at all."""
    for rule in rules:
        rows, keys = draw_by_keys(tables, rule.keys)
        if len(distinct(keys)) < len(keys):
            yield _Trial(rule, sampled_rows(tables, rows), keys)


def _within_scans(tables: Iterable[pa.Table], sample: pa.Table, scans: Hashes) -> SpectrumRule:
    """The rule for a file whose rows share scan numbers, which may be those of several spectra.

    Each column that tells spectra apart is added to the scan number, unless it also parts the rivals for one.
    """
    has_masses = bool(precursors(sample).any())
    is_measured = has_masses and not is_peptide_mass(sample)
    peptides = hash_text(sample["proforma"])
    whole = mass_agreement(sample, row_pairs(scans, peptides))
    are_rivals = whole is None or (whole.share >= 0.9 and (has_masses or not MassGaps.of(sample, scans).has_strangers))
    if are_rivals or (not is_measured and are_target_decoy_pairs(sample, scans)):
        return _with_masses(BY_SCAN, sample, scans) if has_masses else _BY_SCAN_ALONE

    measured = measured_columns(tables, sample)
    used: dict[str, Keys] = {"scan number": scan_keys}
    for name, keys_of in telling_columns(sample, measured, is_measured).items():
        if tells_apart(sample, joined_keys(used)(sample), keys_of(sample)):
            used[name] = keys_of
    keys = joined_keys(used)(sample)
    masses = precursors(sample) if has_masses else np.zeros(len(sample))
    is_crowded = len(distinct(combine(keys, masses.view(np.uint64)))) > _MAX_PRECURSORS * len(distinct(keys))
    if is_measured and is_crowded and sample["precursor_mz"].null_count:
        if MASS not in measured:
            raise UnclearSpectra(
                f"many spectra share a ScanNr, and the row {first_without_mass(tables)} has no ExpMass to tell which "
                "it belongs to. Fill that column, or give each spectrum a ScanNr of its own"
            )
        return _reused_scans(used | {MASS: measured[MASS]})

    has_strangers, has_shifts = (False, False) if has_masses else MassGaps.of(sample, keys)
    if has_strangers and not has_shifts and _peptide_masses_tell(sample, keys):
        return _by_peptide_masses(used)
    if not is_measured and (is_crowded or not has_masses):
        within = mass_agreement(sample, row_pairs(keys, peptides))
        if has_strangers or (within and within.is_of_several_spectra(UNCLEAR)):
            raise UnclearSpectra(
                "rows with one ScanNr have peptides of very different mass, so they are of several spectra, and no "
                f"other column tells which. {_SEPARATE_INPUTS}"
            )
    if len(used) == 1:
        return _with_masses(BY_SCAN, sample, scans) if has_masses else _BY_SCAN_ALONE
    return _with_masses(_reused_scans(used), sample, keys) if has_masses else _reused_scans(used)


def _peptide_masses_tell(sample: pa.Table, keys: Hashes) -> bool:
    """Whether CalcMass parts the rows of a key into a few sets of rivals.

    Masses from the peptides' text will not do, since an implicit modification would part rivals.
    """
    masses = calculated_masses(sample)
    if not masses.all():
        return False
    sizes = Groups(spectrum_keys(keys, WIDEST_WINDOW.united(keys, masses))).sizes
    have_rivals = sizes[sizes > 1].sum() >= _MIN_WITH_RIVALS * len(keys)
    return bool(have_rivals and len(sizes) <= _MAX_WEIGHED_APART * len(distinct(keys)))


def _by_peptide_masses(columns: Mapping[str, Keys]) -> SpectrumRule:
    """The rule for a file whose spectra share these columns, and differ in the masses of their candidates."""
    rule = _reused_scans(columns, f", whose peptides weigh the same within {WIDEST_WINDOW.daltons:g} Da")
    return replace(rule, tolerance=WIDEST_WINDOW, masses=calculated_masses)


def _reused_scans(columns: Mapping[str, Keys], remark: str = "") -> SpectrumRule:
    """The rule for a file whose spectra share scan numbers, and differ in these columns."""
    description = f"the rows with one {' and '.join(columns)}{remark}"
    warning = f"several spectra share a scan number, so one spectrum is taken to be {description}."
    return SpectrumRule(description, joined_keys(columns), warning=warning)


def _with_masses(rule: SpectrumRule, sample: pa.Table, keys: Hashes, are_measured: bool = False) -> SpectrumRule:
    """The rule with the tolerance within which two precursor masses of a spectrum are the same."""
    masses = precursors(sample)
    if are_measured or not is_peptide_mass(sample):
        is_mz = sample["precursor_mz"].null_count < len(sample)
        tolerance = EXACT if is_mz else for_measured_masses(keys, masses)
        remark = "" if tolerance == EXACT else ", whose mass may differ by an isotope peak"
        return replace(rule, description=rule.description + remark, tolerance=tolerance)
    tolerance = for_peptide_masses(keys, masses)
    if len(distinct(keys)) == len(keys):
        return rule
    if tolerance == EXACT:
        rivals = "A scan's peptides differ widely in mass, so they count as different precursors and do not compete."
    elif tolerance == ANY_MASS:
        rivals = "All matches of a scan compete."
    else:
        isotopes = ", but for isotopes," if tolerance.isotopes else ""
        rivals = f"A scan's matches compete if their masses lie{isotopes} within {tolerance.daltons:g} Da."
    warning = " ".join(filter(None, [rule.warning, "ExpMass holds the peptide's mass, not the spectrum's.", rivals]))
    return replace(rule, tolerance=tolerance, warning=warning)


def _by_measurements(measured: Mapping[str, Keys]) -> SpectrumRule:
    return SpectrumRule(f"the rows with one {' and '.join(measured)}", joined_keys(measured))


def _rule_without_scans(rule: SpectrumRule) -> SpectrumRule:
    """The rule, with the warning that ScanNr was of no use."""
    note = f"ScanNr does not tell which rows are of one spectrum, so one spectrum is taken to be {rule.description}."
    return replace(rule, warning=note)


def merges_precursors(sample: pa.Table, rule: SpectrumRule, without_masses: SpectrumRule) -> bool:
    """Whether a rule that has no precursor masses joins many of the targets' spectra that they had told apart."""
    targets = sample.filter(~to_numpy(sample["is_decoy"]) & (precursors(sample) > 0))
    blank = blanked(targets, "precursor_mass")
    before = len(distinct(rule.spectra(targets, rule.keys(targets))))
    after = len(distinct(without_masses.spectra(blank, without_masses.keys(blank))))
    return after < _KEPT_SPECTRA * before


def _other_rules(sample: pa.Table, measured: Mapping[str, Keys]) -> list[SpectrumRule]:
    """The rules that need no scan number. The coarsest reading of the id comes first."""
    rules = []
    if any(re.search(r"[_.;:]", name) for name in some_rows(sample, 20)["psm_id"].to_pylist()):
        for count, part in ((2, "two parts"), (1, "part")):
            description = f"the rows whose SpecId is the same but for its last {part}"
            rules.append(SpectrumRule(description, partial(by_id, without_last=count)))
    rules.append(SpectrumRule("the rows with one SpecId", by_id))
    if TIME in measured:
        rules.append(_by_measurements(measured))
    rules.append(SpectrumRule("the rows that differ only in their protein", by_match))
    return [_rule_without_scans(rule) for rule in rules]
