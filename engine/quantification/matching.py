"""Give the accepted PSMs of one run their intensities, and account for those that get none."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Groups, Ints, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.quantification.ion_keys import UNKNOWN, AcceptedPeptides, KeyIndex
from percogrid.engine.quantification.label_free import ion_numbers, peptides_and_charges
from percogrid.engine.summary import Ledger

MIN_PURITY = 0.5  # the precursor's share of what was isolated

# Why a PSM has no intensity, or a row of a table is not used.
PEPTIDE_REJECTED = "peptide not accepted"
NOT_FOUND = "no intensity"
NO_REPORTERS = "no reporter ion"
SHARED_SPECTRUM = "spectrum of several peptides"
IMPURE = "interference"
NO_PSM = "no accepted match"

_ENOUGH_PSMS = 20  # fewer cannot show that intensities are of another run
_MIN_FOUND_BY_SCAN = 0.5
_MIN_FOUND_BY_ION = 0.1  # two searches of one run share far more of their peptides
_FEW_MISSING = 0.02  # of the scans
_LIKE_CHANCE = 0.6  # as a share of the scans that are missing by chance
_OTHER_SCANS = (-53, -37, -23, 23, 37, 53)  # steps that are a multiple of no usual cycle
_AGREEING_SIGMAS = 4
_SAME_PRECURSOR = 3  # m/z, which allows for protons and isotope peaks


@dataclass(frozen=True)
class RunIons:
    """The intensities of a run's ions, and what became of its accepted PSMs and of its table's rows."""

    ions: Ints  # as `ion_numbers` gives them, ascending
    intensities: Floats  # ions × channels, and 0 where missing; label-free ions have one column
    psms: Ledger
    rows: Ledger | None  # None if they come from spectra
    without_psm: int = 0  # ions that the table's program has matched between runs


def ledger_of(rows: int, reasons: Mapping[str, Flags]) -> tuple[Ledger, Flags]:
    """The ledger of some rows, and which are kept. A row is dropped for the first reason that applies to it."""
    is_kept = np.ones(rows, np.bool_)
    dropped = {}
    for reason, applies in reasons.items():
        count = int((is_kept & applies).sum())
        is_kept &= ~applies
        if count:
            dropped[reason] = count
    return {"read": rows, "kept": int(is_kept.sum()), "dropped": dropped}, is_kept


def added_up(keys: Ints, intensities: Floats) -> tuple[Ints, Floats]:
    """The distinct keys, ascending, and the sum of each one's rows."""
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return keys[order][starts], np.add.reduceat(intensities[order], starts)


def match_ions(psms: pa.Table, table: pa.Table, accepted: AcceptedPeptides) -> RunIons:
    """Take a table's ions of the accepted peptides. `psms` has `peptide`, which is its number, and `charge`."""
    peptides = accepted.of_ions(table)
    rows, is_used = ledger_of(len(table), {PEPTIDE_REJECTED: peptides == UNKNOWN})
    numbers = ion_numbers(peptides, to_numpy(table["charge"]))
    ions, intensities = added_up(numbers[is_used], to_numpy(table["intensity"])[is_used, None])

    # A charge of 0, on either side, stands for any.
    of_psms = to_numpy(psms["peptide"])
    psm_peptides = np.append(accepted.alike, UNKNOWN)[of_psms]
    psm_charges = to_numpy(psms["charge"].fill_null(0))
    ion_peptides, ion_charges = peptides_and_charges(ions)
    ion_peptides = accepted.alike[ion_peptides]
    is_found = np.isin(ion_numbers(psm_peptides, psm_charges), ion_numbers(ion_peptides, ion_charges))
    is_found |= np.isin(psm_peptides, ion_peptides[ion_charges == 0])
    is_found |= (psm_charges == 0) & np.isin(psm_peptides, ion_peptides)
    ledger, _ = ledger_of(len(psms), {PEPTIDE_REJECTED: of_psms == UNKNOWN, NOT_FOUND: ~is_found})
    _require_found(ledger, _MIN_FOUND_BY_ION, "peptide and charge")
    return RunIons(ions, intensities, ledger, rows, without_psm=int((~np.isin(ion_peptides, psm_peptides)).sum()))


def without_intensities(psms: pa.Table) -> RunIons:
    """The account of a blank that the table of intensities lacks."""
    is_rejected = to_numpy(psms["peptide"]) == UNKNOWN
    ledger, _ = ledger_of(len(psms), {PEPTIDE_REJECTED: is_rejected, NOT_FOUND: ~is_rejected})
    return RunIons(np.zeros(0, np.int64), np.zeros((0, 1)), ledger, rows=None, without_psm=0)


def _require_found(psms: Ledger, least_share: float, by: str) -> None:
    sought = psms["read"] - psms["dropped"].get(PEPTIDE_REJECTED, 0)
    found = sought - psms["dropped"].get(NOT_FOUND, 0)
    if sought >= _ENOUGH_PSMS and found < least_share * sought:
        raise InputError(
            f"has the {by} of only {found:,} of the {sought:,} accepted PSMs, so it seems to be of another run"
        )


def rows_by_spectrum(psms: pa.Table, table: pa.Table, also: str | None = None) -> Ints:
    """Each PSM's row in a table, or `UNKNOWN`: by its spectrum's id, or else by its scan; and by the column `also`."""
    found = np.full(len(psms), UNKNOWN)
    for column in ("spectrum_id", "scan"):
        if column not in table.column_names or table[column].null_count == len(table):
            continue
        keys = []
        for rows in (psms, table):
            key = to_numpy(rows[column].fill_null(0)) if column == "scan" else hash_text(rows[column].fill_null(""))
            keys.append(combine(key, hash_text(rows[also].fill_null(""))) if also else combine(key))
        found = np.where(to_numpy(psms[column].is_valid()), KeyIndex.of(keys[1]).find(keys[0]), UNKNOWN)
        if (found != UNKNOWN).any():
            break  # where ids serve, scan numbers may repeat
    return found


def values_at(table: pa.Table, columns: Sequence[str], rows: Ints) -> Floats:
    """Some columns of some rows, as rows × columns. They are NaN where missing, or where the row is `UNKNOWN`."""
    taken = table.select(list(columns)).take(pa.array(rows, mask=rows == UNKNOWN))
    return np.column_stack([to_numpy(column.cast(pa.float64())) for column in taken.columns])


def match_precursors(psms: pa.Table, table: pa.Table) -> RunIons:
    """Give each ion the highest precursor intensity of its PSMs, which is the nearest to the top of its peak."""
    places = rows_by_spectrum(psms, table, also="sequence")
    intensities = values_at(table, ["intensity"], places)[:, 0]
    peptides = to_numpy(psms["peptide"])
    ledger, is_kept = ledger_of(len(psms), {PEPTIDE_REJECTED: peptides == UNKNOWN, NOT_FOUND: ~(intensities > 0)})
    _require_found(ledger, _MIN_FOUND_BY_ION, "precursor intensity")
    numbers = ion_numbers(peptides, to_numpy(psms["charge"].fill_null(0)))[is_kept]
    ions = Groups(numbers)
    highest = ions.maximum(intensities[is_kept])
    return RunIons(numbers[ions.order[ions.starts]], highest[:, None], ledger, _used_rows(table, places[is_kept]))


def _used_rows(table: pa.Table, used: Ints) -> Ledger:
    is_unused = np.ones(len(table), np.bool_)
    is_unused[used] = False
    return ledger_of(len(table), {NO_PSM: is_unused})[0]


def match_reporters(
    psms: pa.Table, *, spectra: Ints, intensities: Floats, purity: Floats, table: pa.Table | None = None
) -> RunIons:
    """Add up the reporters of each ion's PSMs. The arrays have a row for each PSM, and `spectra` numbers its spectrum.

    The reporters of a spectrum with two accepted peptides are a mix of both, so they count for neither.
    """
    peptides = to_numpy(psms["peptide"])
    intensities = np.nan_to_num(intensities)
    by_spectrum = Groups(spectra)
    is_shared = by_spectrum.maximum(peptides) != -by_spectrum.maximum(-peptides)
    is_repeat = np.ones(len(psms), np.bool_)
    is_repeat[by_spectrum.best(-np.arange(len(psms)))] = False
    reasons = {
        PEPTIDE_REJECTED: peptides == UNKNOWN,
        NOT_FOUND: spectra == UNKNOWN,
        SHARED_SPECTRUM: is_shared[by_spectrum.of_rows()] | is_repeat,
        IMPURE: purity < MIN_PURITY,
        NO_REPORTERS: ~(intensities > 0).any(axis=1),
    }
    ledger, is_kept = ledger_of(len(psms), reasons)
    numbers = ion_numbers(peptides, to_numpy(psms["charge"].fill_null(0)))
    ions, sums = added_up(numbers[is_kept], intensities[is_kept])
    rows = None if table is None else _used_rows(table, spectra[is_kept])
    return RunIons(ions, sums, ledger, rows)


def check_scans(psms: pa.Table, table: pa.Table, places: Ints, intensities: Floats, precursors: Floats) -> None:
    """Refuse a table of reporters that is of another run. `places` are the PSMs' rows, which hold the other two.

    Another run has mostly the same scan numbers. It gives itself away by its precursors, if the table has them. If
    not, it lacks a PSM's scan about as often as any other, and the peptides of one protein do not agree in it.
    """
    is_found = places != UNKNOWN
    _require_found(ledger_of(len(psms), {NOT_FOUND: ~is_found})[0], _MIN_FOUND_BY_SCAN, "scan")
    if len(psms) < _ENOUGH_PSMS:
        return
    share = _share_of_like_precursors(psms, precursors)
    if share is not None and share < _MIN_FOUND_BY_SCAN:
        raise InputError(
            f"has the precursor of only {share:.0%} of the accepted PSMs, so it seems to be of another run"
        )
    if share is not None:
        return
    missing = 1 - is_found.mean()
    if missing <= _FEW_MISSING or table["scan"].null_count or psms["scan"].null_count:
        return
    other_scans = to_numpy(psms["scan"])[:, None] + _OTHER_SCANS
    by_chance = 1 - np.isin(other_scans, to_numpy(table["scan"])).mean()
    if missing > _LIKE_CHANCE * by_chance and not _proteins_agree(psms, intensities):
        raise InputError(
            f"lacks the scans of {missing:.0%} of the accepted PSMs, as it does {by_chance:.0%} of other scans, "
            "and the peptides of one protein do not agree in it. It seems to be of another run"
        )


def _share_of_like_precursors(psms: pa.Table, precursors: Floats) -> float | None:
    """The share of the PSMs whose mass fits these m/z values. None if either side does not tell."""
    masses = to_numpy(psms["precursor_mass"])
    charges = to_numpy(psms["charge"].cast(pa.float64()))
    lengths = to_numpy(pc.utf8_length(psms["sequence"]).cast(pa.float64()))
    is_known = np.isfinite(masses + charges + lengths + precursors)
    masses, charges, lengths, precursors = (values[is_known] for values in (masses, charges, lengths, precursors))
    # Some engines fill a PIN's column of masses with the m/z, and some with anything at all.
    if len(masses) < _ENOUGH_PSMS or not masses.std() * lengths.std() or np.corrcoef(masses, lengths)[0, 1] < 0.5:
        return None
    gaps = np.minimum(np.abs(precursors - masses / charges), np.abs(precursors - masses))
    return float(np.mean(gaps < _SAME_PRECURSOR))


def _proteins_agree(psms: pa.Table, intensities: Floats) -> bool:
    """Whether different peptides of one protein have like profiles across the channels, beyond chance."""
    rows = np.flatnonzero((intensities > 0).all(axis=1))
    if len(rows) < _ENOUGH_PSMS:
        return False
    profiles = np.log(intensities[rows])
    profiles -= profiles.mean(axis=1, keepdims=True)
    profiles -= np.median(profiles, axis=0)
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), 1e-9)
    profiles -= profiles.mean(axis=0)
    proteins = to_numpy(psms["protein_key"])[rows]
    sequences = hash_text(psms["sequence"].fill_null(""))[rows]
    order = np.lexsort((sequences, proteins))
    is_pair = (np.diff(proteins[order]) == 0) & (np.diff(sequences[order]) != 0)
    likeness = (profiles[order[:-1]] * profiles[order[1:]]).sum(axis=1)[is_pair]
    if len(likeness) < _ENOUGH_PSMS:
        return False
    return bool(likeness.mean() > _AGREEING_SIGMAS * likeness.std() / math.sqrt(len(likeness)))
