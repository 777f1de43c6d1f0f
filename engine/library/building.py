"""Build a library from the accepted PSMs of one run after another.

Of a run, only its peptides' times are kept, and the fragments of the precursors for which it has the best spectrum so
far. So memory follows the size of the library, and no file is read twice.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.chemistry.ions import Candidate
from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, note, warning
from percogrid.engine.formats.spectra.precursors import Precursor, Sought
from percogrid.engine.formats.writers.mass_columns import MassColumns, is_explained
from percogrid.engine.formats.writers.peptides import Row, peptide_of
from percogrid.engine.formats.writers.records import Peptide
from percogrid.engine.library import losses
from percogrid.engine.library.alignment import Alignment, RunTimes, align, medians_by_key
from percogrid.engine.library.fragments import Fragments, Spectrum, annotate
from percogrid.engine.library.losses import Lack, Losses, PrecursorKey
from percogrid.engine.library.peptides import (
    completed,
    fits,
    has_defined_fragments,
    has_weighed_mods,
    modified_sequence,
    mods_by_site,
)
from percogrid.engine.library.proteins import Naming, ProteinNames
from percogrid.engine.library.spectra import LinkedSpectra, Source, link_spectra
from percogrid.engine.prediction.network import predict_coordinates
from percogrid.engine.prediction.sites import Sites
from percogrid.engine.prediction.tokens import tokenise

_ENOUGH_FRAGMENTS = 6  # as many as OpenSWATH and DIA-NN score a precursor by
_MATCHES_CHECKED = range(10, 51)  # of a file: at least and at most
_SHIFT = 7.0035  # Da; moved by this, peaks meet ions only by chance
_ABOVE_CHANCE = 1.5
_SCALE = 100


@dataclass(slots=True, kw_only=True)
class Entry:
    """One precursor of a library."""

    peptide: Peptide
    modified_sequence: str
    charge: int
    naming: Naming
    fragments: Fragments
    run: str  # this and the next two are of the PSM whose spectrum it has
    psm_id: str
    score: float
    time: float = math.nan  # from 0 to 100

    @property
    def mz(self) -> float:
        return (self.peptide.mass or 0) / self.charge + PROTON

    @property
    def merit(self) -> tuple[int, float]:
        return min(len(self.fragments), _ENOUGH_FRAGMENTS), self.score


@dataclass(slots=True)
class _Match:
    """An accepted PSM, with what is learned of it."""

    row: Row
    peptide: Peptide
    calculated_mass: float | None
    sought: Sought
    precursor: Precursor | None = None

    @property
    def charge(self) -> int:
        return self.precursor.charge_for(self.sought) if self.precursor else self.sought.charge or 0

    @property
    def precursor_mass(self) -> float:
        return (self.precursor.mz - PROTON) * self.charge if self.precursor else math.nan

    @property
    def key(self) -> PrecursorKey:
        return modified_sequence(self.peptide), self.charge


class LibraryBuilder:
    """The best entry of each precursor so far, and the times of the runs."""

    def __init__(self, names: ProteinNames, scratch: Path) -> None:
        self._names = names
        self._scratch = scratch
        self._entries: dict[PrecursorKey, Entry] = {}
        self._losses = Losses()
        self._numbers: dict[str, int] = {}  # of the peptides that have a time, by their modified sequence
        self._proformas: list[str] = []
        self._times: list[RunTimes] = []
        self._timed_runs: list[str] = []
        self._without_protein: set[str] = set()

    def add(self, run: str, source: Source | None, rows: Sequence[Row]) -> None:
        """Take the accepted PSMs that one file has the spectra of, from the best.

        Each row has the further keys `peptide_proteins` and `is_second_match`. A PSM without an accepted protein gives
        no entry, but helps to align its run.
        """
        matches = list(self._matches(run, rows))
        spectra = None
        if source and matches:
            psm_ids = [match.row["psm_id"] for match in matches]
            spectra = link_spectra(source, psm_ids, [match.sought for match in matches], self._scratch)
            for match, precursor in zip(matches, spectra.precursors, strict=True):
                match.precursor = precursor
            _complete_peptides([match for match in matches if match.precursor and match.calculated_mass is None])
        usable = []
        for match in matches:
            lack = _lack_of(match) if spectra else losses.NO_FILE
            if lack:
                self._lose(match.row, match.key, lack, run)
            else:
                usable.append(match)
        if source and spectra and usable:
            self._take_best(run, source, spectra, usable)
            self._note_times(run, usable)

    def finish(self, source: str, needs_times: bool) -> tuple[list[Entry], list[Finding]]:
        """The entries, by sequence and charge, and what the user should know. `source` is what an error names."""
        alignment = align(self._times, len(self._numbers), self._hydrophobicities)
        self._set_times(alignment.times)
        findings = list(self._alignment_findings(alignment))
        untimed = [key for key, entry in self._entries.items() if math.isnan(entry.time)]
        if needs_times:
            for key in untimed:
                self._losses.overrule(key, losses.NO_TIME, self._entries.pop(key).run)
        elif untimed:
            share = f"{len(untimed):,} of {len(self._entries):,} precursors"
            findings.append(warning("empty-fields", f"{share} {losses.NO_TIME.what}, and are written without one."))
        findings += self._losses.findings(self._entries.keys(), source)
        entries = sorted(self._entries.values(), key=lambda e: (e.peptide.sequence, e.modified_sequence, e.charge))
        findings += _unnamed_modifications(entries)
        if self._without_protein:
            count = f"{len(self._without_protein):,} accepted peptides"
            findings.append(note("no-accepted-protein", f"{count} are in no accepted protein group, and are left out."))
        return entries, findings

    def _matches(self, run: str, rows: Sequence[Row]) -> Iterator[_Match]:
        """The PSMs that may give an entry, if they have a spectrum."""
        masses = MassColumns.of(rows)
        for row in rows:
            calculated = masses.calculated(row)
            peptide = peptide_of(row, calculated)
            charge = row["charge"] or 0
            if peptide is None or not has_weighed_mods(peptide):
                self._lose(row, (row["proforma"], charge), losses.UNKNOWN_MASS, run)
            elif not has_defined_fragments(peptide):
                self._lose(row, (row["proforma"], charge), losses.UNDEFINED_FRAGMENTS, run)
            elif row["is_second_match"]:
                self._lose(row, (modified_sequence(peptide), charge), losses.SECOND_MATCH, run)
            else:
                mass = masses.measured(row) or calculated or _rough_mass(row, peptide)
                yield _Match(row, peptide, calculated, Sought(row["spectrum_id"], row["scan"], mass, charge or None))

    def _naming(self, row: Row) -> Naming | None:
        """Protein inference went by the peptide's proteins, which may be more than the engine gave for one PSM."""
        naming = self._names.of([*row["proteins"], *row["peptide_proteins"]])
        if naming is None:
            self._without_protein.add(row["proforma"])
        return naming

    def _lose(self, row: Row, key: PrecursorKey, lack: Lack, run: str) -> None:
        if self._naming(row):
            self._losses.note(key, lack, run)

    def _take_best(self, run: str, source: Source, spectra: LinkedSpectra, matches: list[_Match]) -> None:
        """Let each match replace its precursor's entry, if it shows more of six fragments or else scores higher."""
        positions = [match.precursor.position for match in matches if match.precursor]
        tolerance = spectra.tolerance(list(map(_candidate, matches, positions)))

        def spectrum_at(position: int) -> Spectrum:
            peaks = spectra.peaks.peaks(np.array([position]))
            return Spectrum(peaks.mz, peaks.intensities, tolerance)

        _check_fragments(source.path, matches, [spectrum_at(at) for at in positions[: _MATCHES_CHECKED[-1]]])
        for match, position in zip(matches, positions, strict=True):
            key = match.key
            best = self._entries.get(key)
            if best and best.merit >= (_ENOUGH_FRAGMENTS, match.row["score"]):
                continue
            naming = self._naming(match.row)
            if naming is None:
                continue
            entry = Entry(
                peptide=match.peptide,
                modified_sequence=key[0],
                charge=match.charge,
                naming=naming,
                fragments=annotate(spectrum_at(position), match.peptide, match.charge).fragments,
                run=run,
                psm_id=match.row["psm_id"],
                score=match.row["score"],
            )
            if not len(entry.fragments):
                self._losses.note(key, losses.NO_FRAGMENTS, run)
            elif best is None or entry.merit > best.merit:
                self._entries[key] = entry

    def _note_times(self, run: str, matches: list[_Match]) -> None:
        """Keep each peptide's median time: by the file's clock or by the input's, whose units may differ."""
        of_file = np.array([match.precursor.seconds for match in matches if match.precursor])
        of_input = np.array([match.row["retention_time"] for match in matches], np.float64)
        times = max(of_file, of_input, key=lambda times: (_varies(times), np.sum(times >= 0)))
        times[~(times >= 0)] = np.nan
        for match in matches:
            if self._numbers.setdefault(match.key[0], len(self._numbers)) == len(self._proformas):
                self._proformas.append(match.peptide.proforma)
        peptides, owners = np.unique([self._numbers[match.key[0]] for match in matches], return_inverse=True)
        medians = medians_by_key(owners, times, len(peptides))
        is_timed = np.isfinite(medians)
        self._times.append(RunTimes(peptides[is_timed].astype(np.int32), medians[is_timed].astype(np.float32)))
        self._timed_runs.append(run)

    def _hydrophobicities(self) -> Floats:
        tokens = tokenise(Sites.of(pa.array(self._proformas, pa.string())))
        return predict_coordinates(tokens)[:, 0].astype(np.float64)

    def _set_times(self, aligned: Floats) -> None:
        times = aligned[[self._numbers[sequence] for sequence, _ in self._entries]]
        known = times[np.isfinite(times)]
        if len(known):
            times = _SCALE * (times - known.min()) / (np.ptp(known) or 1)
        for entry, time in zip(self._entries.values(), times.tolist(), strict=True):
            entry.time = time

    def _alignment_findings(self, alignment: Alignment) -> Iterator[Finding]:
        runs = list(zip(self._timed_runs, alignment.ways, strict=True))
        unaligned = [run for run, way in runs if way is None]
        predicted = [run for run, way in runs if way == "prediction"]
        if unaligned and len(unaligned) < len(runs):
            cause = "They are missing, or too few peptides tie them to the other runs, or they follow another order."
            yield warning("unaligned-runs", f"The retention times of {_listed(unaligned)} are not used. {cause}")
        if predicted:
            message = f"For lack of shared peptides, {_listed(predicted)} had to be aligned by predicted retention."
            yield warning("runs-aligned-by-prediction", f"{message} That is less exact.")


def _rough_mass(row: Row, peptide: Peptide) -> float | None:
    """A match's mass, where no reading of the input's fits its peptides.

    A label that the input leaves out makes every precursor heavier. An m/z is lighter, and an index is a whole number.
    """
    given: float = row["precursor_mass"] or 0
    return given if given > (peptide.mass or 0) and given % 1 else peptide.mass


def _complete_peptides(matches: list[_Match]) -> None:
    rows = [match.row for match in matches]
    peptides = completed(rows, [match.peptide for match in matches], [match.precursor_mass for match in matches])
    for match, peptide in zip(matches, peptides, strict=True):
        match.peptide = peptide


def _lack_of(match: _Match) -> Lack | None:
    if match.precursor is None or match.charge < 1:
        return losses.NO_SPECTRUM
    if not (is_explained(match.peptide, match.calculated_mass) and fits(match.peptide, match.precursor_mass)):
        return losses.OTHER_MASS
    return None


def _candidate(match: _Match, position: int) -> Candidate:
    shifts = {at: mod.mass or 0 for at, mod in mods_by_site(match.peptide).items()}
    return Candidate(match.peptide.sequence, shifts, match.charge, position)


def _check_fragments(path: Path, best_first: list[_Match], spectra: list[Spectrum]) -> None:
    """Refuse a file whose precursors fit, but in which the best matches explain hardly more than they do by chance."""
    if len(spectra) not in _MATCHES_CHECKED:
        return
    explained = []
    by_chance = []
    for match, spectrum in zip(best_first, spectra, strict=False):
        explained.append(annotate(spectrum, match.peptide, match.charge).explained)
        by_chance.append(annotate(spectrum._replace(mz=spectrum.mz + _SHIFT), match.peptide, match.charge).explained)
    if median(explained) <= _ABOVE_CHANCE * median(by_chance):
        cause = (
            "its spectra do not show the b and y ions of the best matches. Give the spectrum file that was searched. "
            "Spectra of other ions, as from ETD, give no library"
        )
        raise InputError.at(path, cause)


def _varies(times: Floats) -> bool:
    return len(np.unique(times[times >= 0])) > 1


def _listed(runs: list[str]) -> str:
    return ", ".join(runs[:3]) + (f" and {len(runs) - 3} more" if len(runs) > 3 else "")


def _unnamed_modifications(entries: list[Entry]) -> Iterator[Finding]:
    unnamed = [entry.modified_sequence for entry in entries if "[" in entry.modified_sequence]
    if unnamed:
        message = f"{len(unnamed):,} precursors have a site that no single Unimod entry fits, such as {unnamed[0]}."
        advice = "It is written as a mass shift, which the program that reads the library may have to be told of."
        yield warning("unknown-modification", message, advice)
