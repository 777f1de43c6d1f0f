"""Match spectra again against their peptides: features 10 to 17 of Brosch et al. (2009).

All matches of a block are handled at once, a series of ions at a time. An ion takes the nearest peak
within the tolerance, and a peak counts once however many ions take it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Floats, Ints, bounds_of, owners_of
from percogrid.engine.chemistry.ions import Candidate, IonRules
from percogrid.engine.chemistry.masses import UNPLACED
from percogrid.engine.formats.spectra.peaks import PeakFinder, Peaks
from percogrid.engine.prediction.intensities import IONS_PER_BOND

IONS_COLUMN = "ions"  # for each bond, the root intensities of its ions, a byte for each
FULL_INTENSITY = 255  # of a spectrum's strongest peak

# The atoms that each neutral fragment has besides its residues.
_SERIES = {
    "a": {"C": -1, "O": -1},
    "b": {},
    "c": {"N": 1, "H": 3},
    "x": {"C": 1, "O": 2},
    "y": {"H": 2, "O": 1},
    "z": {"N": -1, "H": -1, "O": 1},
    "z1": {"N": -1, "O": 1},
    "z2": {"N": -1, "H": 1, "O": 1},
}
_LOSSES = {"NH3": ({"N": 1, "H": 3}, b"RKNQ"), "H2O": ({"H": 2, "O": 1}, b"STED")}
_LONGEST_INTERNAL = 12  # residues; internal fragments are shorter
_HEAVIEST_INTERNAL = 700  # m/z


@dataclass(frozen=True)
class _Ions:
    """The ions of one kind, of all matches. `owners` says which match each is of."""

    owners: Ints
    mz: Floats
    is_expected: Flags
    is_ladder: bool  # neighbours are consecutive ions


def match_fragments(
    candidates: Sequence[Candidate], peaks: Peaks, rules: IonRules
) -> tuple[dict[str, Floats], pa.Array]:
    """The features, and each match's entry in IONS_COLUMN. `peaks` are those that `Peaks.strongest` has kept."""
    count = len(candidates)
    finder = PeakFinder(peaks)
    spectra = np.array([candidate.spectrum for candidate in candidates], np.int64)
    totals = np.bincount(owners_of(peaks.counts), peaks.intensities, len(peaks.counts))[spectra].astype(np.float64)
    stride = len(peaks.mz) + 1

    def intensity_of(pairs: Ints) -> Floats:
        pairs = np.sort(pairs)
        owners, matched = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], stride)
        return np.bincount(owners, peaks.intensities[matched], count).astype(np.float64)

    bonds = np.array([max(len(candidate.sequence) - 1, 0) for candidate in candidates], np.int64)
    shown = np.zeros((bonds.sum(), IONS_PER_BOND))
    columns = _main_ions(rules)
    features: dict[str, Floats] = {}
    all_pairs: list[Ints] = [np.zeros(0, np.int64)]
    all_errors: list[Floats] = [np.zeros(0)]
    for name, kinds in _ion_groups(candidates, rules):
        pairs = []
        expected = np.zeros(count)
        longest = np.zeros(count)
        for ions in kinds:
            nearest, errors = finder.nearest(spectra[ions.owners], ions.mz)
            found = ions.is_expected & (np.abs(errors) < rules.tolerance * (ions.mz * 1e-6 if rules.in_ppm else 1))
            pairs.append(ions.owners[found] * stride + nearest[found])
            all_errors.append(errors[found])
            if name in columns:
                shown[found, columns[name]] = peaks.intensities[nearest[found]]
            expected += np.bincount(ions.owners[ions.is_expected], minlength=count)
            longest = np.maximum(longest, longest_run(ions.owners, found, count))
        all_pairs += pairs
        joined = np.concatenate(pairs)
        features[f"Matched_{name}"] = np.bincount(joined // stride, minlength=count) / np.maximum(expected, 1)
        features[f"Intensity_{name}"] = intensity_of(joined) / np.maximum(totals, 1e-30)
        if kinds[0].is_ladder:
            features[f"Longest_{name}"] = longest

    joined = np.concatenate(all_pairs)
    errors = np.concatenate(all_errors)
    matched = intensity_of(joined)
    features |= {"lnTotalIntensity": np.log1p(totals), "lnMatchedIntensity": np.log1p(matched)}
    features["MatchedIntensityShare"] = matched / np.maximum(totals, 1e-30)
    # Without a matched ion, the spread is that of errors at random, at 500 m/z.
    at_random = rules.tolerance * (500e-6 if rules.in_ppm else 1)
    ppm = errors / np.maximum(peaks.mz[joined % stride] - errors, 1) * 1e6
    for unit, values, spread in (("", errors, at_random), ("Ppm", ppm, at_random / 500e-6)):
        low, middle, high = quartiles(joined // stride, values, count)
        features[f"FragmentErrorMedian{unit}"] = np.nan_to_num(middle)
        features[f"FragmentErrorIqr{unit}"] = np.nan_to_num(high - low, nan=spread)
    strongest = np.full(len(peaks.counts), 1e-30)
    np.maximum.at(strongest, owners_of(peaks.counts), peaks.intensities)
    return features, as_ion_bytes(shown / np.repeat(strongest[spectra], bonds)[:, None], bonds)


def _main_ions(rules: IonRules) -> dict[str, int]:
    """The place of each among a bond's ions. Where a search looks for no b or y ions, others stand in."""
    orders = (("b", "c", "a"), ("y", "z1", "z", "z2", "x"))
    ends = [next((series for series in order if series in rules.series), order[0]) for order in orders]
    return {series + "+" * charge: 2 * (charge - 1) + at for at, series in enumerate(ends) for charge in (1, 2)}


def as_ion_bytes(shares: Floats, bonds: Ints) -> pa.Array:
    """The values of IONS_COLUMN, from each ion's intensity as a share of its spectrum's strongest peak."""
    values = np.ceil(FULL_INTENSITY * np.sqrt(shares)).astype(np.uint8)
    bounds = bounds_of(IONS_PER_BOND * bonds)
    return pa.Array.from_buffers(
        pa.binary(), len(bonds), [None, *map(pa.py_buffer, (bounds.astype(np.int32), values.ravel()))]
    )


def _ion_groups(candidates: Sequence[Candidate], rules: IonRules) -> Iterator[tuple[str, list[_Ions]]]:
    """The ions that share their features: each series at each charge, and its ions that lost water or ammonia."""
    lengths = np.array([len(candidate.sequence) for candidate in candidates], np.int64)
    letters = np.frombuffer("".join(c.sequence for c in candidates).encode("ascii", "replace"), np.uint8)
    masses = _residue_masses(candidates, letters, rules)
    bounds = bounds_of(lengths)
    residue_owners = owners_of(lengths)
    proton = rules.elements["H"] - rules.elements["e"]
    cuts = np.delete(np.arange(len(letters)), bounds[:-1][lengths > 0])  # each is the residue after a bond
    owners = residue_owners[cuts]
    precursors = np.array([candidate.charge for candidate in candidates], np.int64)[owners]

    def summed(values: Floats | Flags, series: str) -> Floats:
        # In whole micro-units, so that a sum does not depend on the peptides before it in the block.
        running = bounds_of(np.rint(values * 1e6).astype(np.int64))
        if series in "abc":
            return np.asarray((running[cuts] - running[bounds[owners]]) / 1e6)
        return np.asarray((running[bounds[owners + 1]] - running[cuts]) / 1e6)

    for series in rules.series:
        neutral = summed(masses, series) + rules.mass(_SERIES[series])
        lost = []
        for charge, least in rules.min_precursor_charge.items():
            is_expected = precursors >= least
            yield series + "+" * charge, [_Ions(owners, neutral / charge + proton, is_expected, True)]
            for atoms, residues in (_LOSSES[loss] for base, loss in rules.losses if base == series and charge <= 2):
                can_lose = summed(np.isin(letters, list(residues)), series) > 0
                lost.append(
                    _Ions(owners, (neutral - rules.mass(atoms)) / charge + proton, is_expected & can_lose, True)
                )
        if lost:
            yield f"{series}_losses", lost
    if rules.immonium:
        mz = masses + rules.mass(_SERIES["a"]) + proton
        yield "immonium", [_Ions(residue_owners, mz, np.ones(len(mz), np.bool_), False)]
    if rules.internal:
        running = bounds_of(np.rint(masses * 1e6).astype(np.int64))
        internal = []
        for length in range(2, _LONGEST_INTERNAL):
            starts = cuts[cuts + length < bounds[owners + 1]]
            for kind in rules.internal:
                mz = (running[starts + length] - running[starts]) / 1e6 + rules.mass(_SERIES[kind]) + proton
                internal.append(_Ions(residue_owners[starts], mz, mz < _HEAVIEST_INTERNAL, False))
        yield "internal", internal


def _residue_masses(candidates: Sequence[Candidate], letters: Ints, rules: IonRules) -> Floats:
    table = np.array([rules.residues.get(chr(code), 0.0) for code in range(128)])
    masses: Floats = table[letters]
    start = 0
    for candidate in candidates:
        for site, mass in candidate.mods.items() if candidate.sequence else ():
            if site != UNPLACED:  # engines match such a peptide by its plain fragments
                masses[start + min(max(site, 1), len(candidate.sequence)) - 1] += mass
        start += len(candidate.sequence)
    return np.nan_to_num(masses).clip(-1e6, 1e6)


def longest_run(owners: Ints, found: Flags, count: int) -> Floats:
    """Each match's longest run of consecutive ions that were found."""
    at = np.flatnonzero(found)
    starts = np.flatnonzero(np.diff(at + owners[at], prepend=-2) != 1)
    longest = np.zeros(count)
    np.maximum.at(longest, owners[at[starts]], np.diff(starts, append=len(at)))
    return longest


def quartiles(owners: Ints, values: Floats, count: int) -> list[Floats]:
    """Each owner's three quartiles, interpolated as NumPy does; NaN for one that has no value."""
    sizes = np.bincount(owners, minlength=count)
    ordered = np.append(values[np.lexsort((values, owners))], [np.nan] * 2)
    starts = bounds_of(sizes)[:-1]
    found = []
    for share in (0.25, 0.5, 0.75):
        position = share * (sizes - 1)
        below, above = (
            np.where(sizes > 0, starts + side(position), -1).astype(np.int64) for side in (np.floor, np.ceil)
        )
        found.append(ordered[below] + (ordered[above] - ordered[below]) * (position % 1))
    return found
