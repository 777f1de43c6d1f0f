"""Compare what each peptide weighs as it was read with the mass that its file gives.

A modification that was lost or misread shows here, whatever the cause. A PIN says neither whether its masses are M+H,
M or m/z, nor which modifications were fixed, so the reading that explains most peptides is found first.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, to_numpy
from percogrid.engine.chemistry.labels import LABELS, ON_CYSTEINE, UNLABELLED, USUAL_LABELS, Label
from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.searches.records import FileReport
from percogrid.engine.loading.fixed_mods import ShownMods
from percogrid.engine.naming.peptide_masses import PeptideMasses, has_unknown_mass

_SAME_MASS = 0.1  # Da, within which a calculated mass fits
_SAME_MEASURED_MASS = 4.5  # Da, within which a measured one does, isotope errors included
_AVERAGE_EXCESS = 6.4e-4  # of an average mass over the monoisotopic one, relative
_AVERAGE_SPREAD = 3e-4  # of the monoisotopic mass; they vary with the peptide's elements
_MANY_PEPTIDES = 0.01  # the share of the peptides that may be unexplained without a warning
_MIN_ROWS = 3  # fewer show nothing
_MIN_CHANNEL_SHARE = 0.05  # of the peptides, which a further label must explain
_MIN_FITTING_CYSTEINES = 1 / 3  # of the peptides that have one; others may be of another channel
_UNRELATED = 0.3  # a correlation between the file's masses and the peptides'


class ImplicitFixedMods(TypedDict):
    """The implicit fixed modifications: what a file's masses show, and its peptides' text does not."""

    unit: str
    on_cysteine: float
    label: str
    shown: ShownMods  # what of that is certain; the rest is the likeliest


@dataclass(frozen=True)
class MassReading:
    """How a file's masses come from its peptides."""

    is_measured: bool  # it has no calculated ones
    unit: str = "M+H"  # or "M" or "m/z"
    on_cysteine: float = 0.0
    label: Label = UNLABELLED
    is_average: bool = False
    error: float = 1e-3  # Da, within which most of its masses fit

    def neutral(self, psms: pa.Table) -> Floats:
        """The file's masses, neutral and monoisotopic. NaN where it has none."""
        given = to_numpy(psms["precursor_mass" if self.is_measured else "calculated_mass"])
        masses = np.where((given > 0) & (given < 1e9), given, np.nan)
        if self.unit != "M":
            masses -= PROTON
        if self.unit == "m/z":
            charges = to_numpy(psms["charge"])
            masses *= np.where(charges > 0, charges, np.nan)
        return masses / (1 + _AVERAGE_EXCESS) if self.is_average else masses

    def expected(self, peptides: PeptideMasses) -> Floats:
        """The neutral masses of the peptides, with the implicit fixed modifications."""
        return np.asarray(
            peptides.masses + self.on_cysteine * peptides.free_cysteines + peptides.sites @ self.label.shifts
        )

    def fits(self, given: Floats, peptides: PeptideMasses) -> Flags:
        """Which of the `given` neutral masses are those of their peptides."""
        reach = _SAME_MEASURED_MASS if self.is_measured else _SAME_MASS + _AVERAGE_SPREAD * given * self.is_average
        return np.asarray(np.abs(given - self.expected(peptides)) <= reach)


class MassCheck:
    """The check of one run's masses, on a sample of its rows."""

    def __init__(self, sample: pa.Table, report: FileReport) -> None:
        is_measured = not (report.calculates_masses and (to_numpy(sample["calculated_mass"]) > 0).any())
        self.reading = MassReading(is_measured, on_cysteine=0 if report.lists_fixed_mods else ON_CYSTEINE[0])
        untold = ShownMods(on_cysteine=None, label=None, peptides=0)
        self.implicit_fixed_mods = ImplicitFixedMods(
            unit="M+H", on_cysteine=self.reading.on_cysteine, label=UNLABELLED.name, shown=untold
        )
        self.findings: list[Finding] = []
        self.notes: list[str] = []
        is_known = to_numpy(sample["sequence"].is_valid()) & ~has_unknown_mass(sample["proforma"])
        rows = sample.select(["psm_id", "proforma", "charge", "precursor_mass", "calculated_mass"])
        self._rows = rows.filter(is_known & np.isfinite(self.reading.neutral(rows)))
        self._peptides = PeptideMasses.of(self._rows["proforma"])
        self._is_checked = np.isfinite(self._peptides.masses)
        if not self._is_checked.any():
            return
        self._choose_reading(report)
        given = self.reading.neutral(self._rows)
        gaps = given - self.reading.expected(self._peptides)
        fits = self.reading.fits(given, self._peptides)
        if 2 * fits.sum() > self._is_checked.sum():
            on_cysteine = self.reading.on_cysteine if self._peptides.free_cysteines.any() else 0.0
            self.implicit_fixed_mods = ImplicitFixedMods(
                unit=self.reading.unit,
                on_cysteine=on_cysteine,
                label=self.reading.label.name,
                shown=self._shown(given, fits),
            )
        elif not is_measured:  # so the fixed modifications of other runs would not explain them either
            weighed = int(self._is_checked.sum())
            self.implicit_fixed_mods["shown"] = ShownMods(on_cysteine=0.0, label=UNLABELLED.name, peptides=weighed)
        if fits.any():
            self.reading = replace(self.reading, error=float(np.sort(np.abs(gaps[fits]))[int(0.8 * fits.sum())]))
        if not (is_measured or report.lists_fixed_mods):
            fits = self._with_channels(given, fits)
        is_wrong = self._unexplained(self._is_checked & ~fits)
        if not is_wrong.any():
            self._note_fixed()
        elif report.is_simulated and not self._are_related(given):
            self.notes.append("The masses of a simulated run are not those of its peptides, and are not checked.")
        else:
            self._warn(is_wrong, given, gaps)

    def _choose_reading(self, report: FileReport) -> None:
        """Take the plainest of the readings that fit most peptides.

        The rarer labels are tried only while some peptides are unexplained.
        """
        units = ("M+H",) if report.lists_spectra and report.lists_fixed_mods else ("M+H", "M", "m/z")
        kinds = [(unit, False) for unit in units] + [(unit, True) for unit in units if not self.reading.is_measured]
        on_cysteine = (0.0, ON_CYSTEINE[0]) if report.lists_fixed_mods else ON_CYSTEINE
        labels = (UNLABELLED,) if report.lists_fixed_mods else LABELS
        best = 0.0
        enough = (1 - _MANY_PEPTIDES) * self._is_checked.sum()
        usual_labels = labels[: len(USUAL_LABELS)]
        rare_labels = labels[len(USUAL_LABELS) :]
        for tried in filter(None, (usual_labels, rare_labels)):
            for plain, counts in self._tried_readings(tried, on_cysteine, kinds):
                margin = _MANY_PEPTIDES * enough if best > 0 else 0  # by which a less plain reading must be better
                if counts.max() > best + margin:
                    best = counts.max()
                    self.reading = replace(plain, label=tried[int(counts.argmax())])
                if best >= enough and (not plain.is_measured or plain.unit != "M+H"):
                    return

    def _tried_readings(
        self, labels: Sequence[Label], on_cysteine: Sequence[float], kinds: Sequence[tuple[str, bool]]
    ) -> Iterator[tuple[MassReading, Floats]]:
        """Each reading without a label, from the plainest, with its merit under each label.

        Most peptides have no free cysteine, so they are weighed once for all shifts on it.
        """
        peptides = self._peptides
        label_masses = np.array([label.shifts for label in labels]) @ peptides.sites.T
        with_free = np.flatnonzero(peptides.free_cysteines)
        others = np.flatnonzero(peptides.free_cysteines == 0)
        labels_with_free = label_masses.take(with_free, axis=1)
        weighed: dict[tuple[str, bool], tuple[Floats, Floats]] = {}
        for shift in on_cysteine:
            expected = (peptides.masses + shift * peptides.free_cysteines)[with_free]
            for unit, is_average in kinds:
                plain = MassReading(self.reading.is_measured, unit=unit, on_cysteine=shift, is_average=is_average)
                if (unit, is_average) not in weighed:
                    given = plain.neutral(self._rows)
                    gaps = np.abs((given - peptides.masses)[others] - label_masses.take(others, axis=1))
                    weighed[unit, is_average] = given[with_free], self._merits(gaps, given[others], plain)
                given, of_others = weighed[unit, is_average]
                yield plain, of_others + self._merits(np.abs(given - expected - labels_with_free), given, plain)

    @staticmethod
    def _merits(gaps: Floats, given: Floats, reading: MassReading) -> Floats:
        """How many peptides fit under each label. `gaps` is labels × peptides."""
        if reading.is_measured:  # the close ones tell M from M+H
            return np.asarray((gaps <= _SAME_MEASURED_MASS).sum(axis=1) + 0.5 * (gaps <= _SAME_MASS).sum(axis=1))
        return np.asarray((gaps <= _SAME_MASS + _AVERAGE_SPREAD * given * reading.is_average).sum(axis=1))

    def _shown(self, given: Floats, fits: Flags) -> ShownMods:
        """What every peptide carries. A search of light and heavy peptides has no label that all of them do."""
        label = self.reading.label
        if label is not UNLABELLED and label.is_channel:
            others = (replace(self.reading, label=other) for other in LABELS if other.is_channel)
            most = max((other.fits(given, self._peptides) & ~fits).sum() for other in others)
            if most >= max(_MANY_PEPTIDES * self._is_checked.sum(), 1):
                label = UNLABELLED
        on_cysteine = self._shown_on_cysteine(given)
        return ShownMods(on_cysteine=on_cysteine, label=label.name, peptides=int(self._is_checked.sum()))

    def _shown_on_cysteine(self, given: Floats) -> float | None:
        """The shift that fits the peptides with a bare cysteine, which may be too few to have swayed the reading."""
        has_free = self._is_checked & (self._peptides.free_cysteines > 0)
        if not has_free.any():
            return 0.0 if to_numpy(pc.match_substring(self._rows["proforma"], "C[")).any() else None
        readings = [replace(self.reading, on_cysteine=shift) for shift in ON_CYSTEINE]
        gaps = np.abs([given - reading.expected(self._peptides) for reading in readings])
        merits = self._merits(gaps[:, has_free], given[has_free], self.reading)
        return ON_CYSTEINE[int(merits.argmax())] if merits.max() >= _MIN_FITTING_CYSTEINES * has_free.sum() else 0.0

    def _with_channels(self, given: Floats, fits: Flags) -> Flags:
        """Which peptides fit under any channel. A search of light and heavy peptides has each label on some."""
        unexplained = (self._is_checked & ~fits).sum()
        if not self.reading.label.is_channel or unexplained < _MIN_CHANNEL_SHARE * len(fits):
            return fits
        channels = [replace(self.reading, label=label) for label in LABELS if label.is_channel]
        channel_fits = np.array([channel.fits(given, self._peptides) for channel in channels])
        while True:
            gains = (channel_fits & ~fits).sum(axis=1)
            if gains.max() < max(_MIN_CHANNEL_SHARE * len(fits), _MIN_ROWS):
                return fits
            fits = fits | channel_fits[gains.argmax()]

    def _unexplained(self, is_off: Flags) -> Flags:
        """The rows that disagree, if they are many.

        A measured mass is off by right in an open search. So it takes most rows, or nearly all with one modification.
        """
        checked = int(self._is_checked.sum())
        peptides = self._peptides
        if not self.reading.is_measured:
            return is_off & bool(is_off.sum() >= max(_MANY_PEPTIDES * checked, min(_MIN_ROWS, 0.2 * checked)))
        if is_off.sum() > 0.9 * checked:
            return is_off
        for kind in range(len(peptides.labels)):
            has_mod = np.zeros(len(is_off), np.bool_)
            has_mod[peptides.label_rows[peptides.label_kinds == kind]] = True
            others = self._is_checked & ~has_mod
            are_nearly_all_off = (is_off & has_mod).sum() >= max(0.9 * has_mod.sum(), _MIN_ROWS)
            if are_nearly_all_off and is_off[others].sum() <= 0.2 * others.sum():
                return is_off & has_mod
        return np.zeros(len(is_off), np.bool_)

    def _are_related(self, given: Floats) -> bool:
        """Whether the file's masses follow the peptides' at all."""
        pairs = np.stack([given, self._peptides.masses])[:, self._is_checked & np.isfinite(given)]
        return bool(
            pairs.shape[1] > 2 and pairs.std(axis=1).all() and np.asarray(np.corrcoef(pairs))[0, 1] > _UNRELATED
        )

    def _note_fixed(self) -> None:
        found = []
        if self.reading.on_cysteine and self._peptides.free_cysteines.any():
            found.append(f"{self.reading.on_cysteine:+.4f} on C")
        if self.reading.label is not UNLABELLED:
            found.append(self.reading.label.name)
        if found:
            self.notes.append(f"The masses show fixed modifications that the peptides do not: {' and '.join(found)}.")

    def _warn(self, is_wrong: Flags, given: Floats, gaps: Floats) -> None:
        """Report the mismatch, with an example that has the most frequent gap."""
        rows = np.flatnonzero(is_wrong)
        _, kinds, counts = np.unique(np.rint(gaps[rows]), return_inverse=True, return_counts=True)
        row = int(rows[counts[kinds].argmax()])
        kind = "measured" if self.reading.is_measured else "calculated"
        unless = " Unless the search was an open one, a" if self.reading.is_measured else " A"
        message = (
            f"{len(rows):,} of {self._is_checked.sum():,} peptides that were checked do not have the {kind} mass that "
            f"the file gives. For example, {self._rows['proforma'][row]} of the match {self._rows['psm_id'][row]} "
            f"weighs {given[row] - gaps[row]:.4f}, and the file says {given[row]:.4f} ({gaps[row]:+.4f}).{unless} "
            "modification is missing or misread, so exports may have wrong masses."
        )
        self.findings.append(warning("mass-mismatch", message))
