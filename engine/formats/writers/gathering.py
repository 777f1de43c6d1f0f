"""The rows of a result as the records of an export, with an account of what they lack."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.findings import Code, Finding, about, warning
from percogrid.engine.formats.spectra.folder import SpectrumFolder
from percogrid.engine.formats.writers.mass_columns import MassColumns, is_explained
from percogrid.engine.formats.writers.needs import PEPTIDE, TIME, Demands, Need
from percogrid.engine.formats.writers.peptides import Row, peptide_of
from percogrid.engine.formats.writers.pout import flanks_of
from percogrid.engine.formats.writers.records import Batch, Database, Identification, SpectrumFile, search_of
from percogrid.engine.formats.writers.spectrum_links import (
    is_spectrum_file,
    is_unreadable_by_archives,
    link_by_input,
    link_by_spectra,
    named_file,
    stem_and_suffix,
)
from percogrid.engine.naming.decoys import DecoyMark, unmarked
from percogrid.engine.naming.files import plain_name

TimeUnit = Literal["seconds", "minutes"]

_SECONDS = {"seconds": 1, "minutes": 60}
_LONGEST_RUN_MINUTES = 600  # times without a unit that go beyond this are taken as seconds
_MOST_LEFT_OUT = 0.1  # of all PSMs
_UNEXPLAINED = "some peptides do not weigh what the input says, as if it left a modification unspelled."


class _Remark(NamedTuple):
    """A warning that many runs may share."""

    code: Code
    message: str
    advice: str = ""


@dataclass
class Gatherer:
    """Turns rows of PSMs into `Identification`s for one format, and counts what they lack."""

    demands: Demands
    source: str  # what errors name
    runs: Mapping[str, Mapping[str, Any]]  # each a `RunRecord`, or those of its keys that an export needs
    database: Database = field(default_factory=Database)
    spectra: Path | None = None
    time_unit: TimeUnit | None = None
    marks: Sequence[DecoyMark] = ()
    _total: int = 0
    _accepted: int = 0
    _lacking: Counter[Need] = field(default_factory=Counter)
    _accepted_lacking: Counter[Need] = field(default_factory=Counter)
    _remarks: dict[_Remark, set[str]] = field(default_factory=lambda: defaultdict(set))  # the runs that each is about

    def batches(self, by_run: Iterable[tuple[str, list[Row]]]) -> Iterator[Batch]:
        """The PSMs that can be written, by spectrum file.

        Each run's rows must come from the best, and have the further keys `is_accepted` and `named_proteins`.
        Raises InputError, at the end, if an accepted PSM cannot be written, or many others.
        """
        for run, rows in by_run:
            files = defaultdict(list)
            for row in rows:
                files[named_file(row["spectrum_file"], row["psm_id"])].append(row)
            file_of_run = self.runs[run]["spectrum_file"] or ""
            for named, rows_of_file in files.items():
                is_file_of_run = file_of_run and named in ("", stem_and_suffix(file_of_run)[0])
                location = file_of_run if is_file_of_run else named
                file, psms = self._batch(run, location, rows_of_file)
                kept = [psm for psm in psms if self._is_whole(psm)]
                if kept:
                    yield file, kept
        if self.demands.may_lose_accepted:
            return
        self._refuse_beyond(0, self._accepted_lacking, f"{self._accepted:,} accepted")
        self._refuse_beyond(_MOST_LEFT_OUT * self._total, self._lacking, f"{self._total:,}")

    def findings(self) -> Iterator[Finding]:
        """What the PSMs lacked, once the batches have been gone through."""
        for need, count in self._lacking.items():
            lack = f"{count:,} of {self._total:,} PSMs lack {need.what}"
            advice = f"{need.remedy}."
            if need in self.demands.wants:
                yield warning("empty-fields", f"{lack}, so that place is empty.", advice)
            else:
                accepted = self._accepted_lacking[need]
                yield warning("rows-left-out", f"{lack}, and are left out; {accepted:,} of those are accepted.", advice)
        for remark, runs in self._remarks.items():
            names = sorted(runs)
            subject = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
            yield about(subject, warning(*remark), names[0] if len(names) == 1 else None)

    def _refuse_beyond(self, most: float, lacking: Counter[Need], total: str) -> None:
        unmet = [need for need in (PEPTIDE, *self.demands.needs) if lacking[need]]
        if sum(lacking[need] for need in unmet) > most:
            demand = f"which {self.demands.format} demands"
            causes = (f"{lacking[need]:,} of {total} PSMs lack {need.what}, {demand}: {need.remedy}" for need in unmet)
            raise InputError.at(self.source, "; ".join(causes))

    def _note_lack(self, need: Need, is_accepted: bool) -> None:
        self._lacking[need] += 1
        self._accepted_lacking[need] += is_accepted

    def _is_whole(self, psm: Identification) -> bool:
        """Whether a PSM has all that the format needs. What it lacks is counted."""
        unmet = [need for need in self.demands.needs if not need.is_met(psm)]
        for need in unmet or [need for need in self.demands.wants if not need.is_met(psm)]:
            self._note_lack(need, psm.is_accepted)
        return not unmet

    def _batch(self, run: str, location: str, rows: list[Row]) -> Batch:
        masses = MassColumns.of(rows)
        path = self._spectrum_file(run, location)
        seconds = self._seconds_per_unit(run, rows, may_guess=TIME in self.demands.needs and not path)
        identifications = (self._identification(run, row, masses, seconds) for row in rows)
        psms = [psm for psm in identifications if psm]
        self._total += len(rows)
        self._accepted += sum(row["is_accepted"] for row in rows)
        self._check_accessions(run, psms)
        if path and psms:
            file = link_by_spectra(psms, path)
            if not all(psm.spectrum_id for psm in psms):
                message = f"{path.name} lacks some of its spectra, or has other precursors for them."
                self._remarks[_Remark("missing-spectra", message)].add(run)
        else:
            file = link_by_input(psms, location or run)
        if self.demands.is_for_archives:
            self._check_for_archives(run, file, psms, has_spectra=path is not None)
        return file, psms

    def _check_accessions(self, run: str, psms: list[Identification]) -> None:
        sign = self.demands.protein_separator
        if sign and any(sign in name for psm in psms for name in psm.proteins):
            message = f"some accessions hold a {sign!r}, at which {self.demands.format} parts proteins."
            self._remarks[_Remark("split-accessions", message)].add(run)

    @cached_property
    def _spectrum_folder(self) -> SpectrumFolder | None:
        if not (self.spectra and self.spectra.is_dir()):
            return None
        return SpectrumFolder(filter(Path.is_file, self.spectra.iterdir()))

    def _spectrum_file(self, run: str, location: str) -> Path | None:
        """The spectra that are given, or else those that the run was rescored with, if they are still there."""
        if self._spectrum_folder:
            found = self._spectrum_folder.file_of(location or run, run)
            if found:
                return found
            named = plain_name(location or run)
            raise UsageError(f"{self.spectra}: holds no mzML, MGF or MS2 file named {named}, for run {run!r}")
        if self.spectra:
            return self.spectra
        used = [(Path(file["path"]), file["bytes"]) for file in self.runs[run]["inputs"]]
        return next((path for path, size in used if is_spectrum_file(path) and path.stat().st_size == size), None)

    def _seconds_per_unit(self, run: str, rows: list[Row], may_guess: bool) -> int | None:
        unit = self.runs[run]["retention_unit"] or self.time_unit
        given = (row["retention_time"] for row in rows)
        times = [time for time in given if time is not None and math.isfinite(time)]
        if not unit and may_guess and times and min(times) >= 0 and max(times) > 1:
            unit = "seconds" if max(times) > _LONGEST_RUN_MINUTES else "minutes"
            remark = f"the input does not give the unit of its times, and by their size they are taken as {unit}."
            advice = "If they are not, give --time-unit or --spectra."
            self._remarks[_Remark("guessed-time-unit", remark, advice)].add(run)
        return _SECONDS[unit] if unit else None

    def _identification(self, run: str, row: Row, masses: MassColumns, seconds: int | None) -> Identification | None:
        calculated = masses.calculated(row)
        time = row["retention_time"]
        peptide = peptide_of(row, calculated)
        if peptide is None:
            self._note_lack(PEPTIDE, row["is_accepted"])
            return None
        if is_explained(peptide, calculated):
            calculated = peptide.mass or calculated
        else:
            self._remarks[_Remark("mass-mismatch", _UNEXPLAINED)].add(run)
        flanks = flanks_of(row["peptide"])
        are_residues = flanks != ("-", "-") and all(flank == "-" or "A" <= flank <= "Z" for flank in flanks)
        has_flanks = are_residues and row["named_proteins"][:1] == row["proteins"][:1]
        return Identification(
            psm_id=row["psm_id"],
            scan=row["scan"],
            is_decoy=row["is_decoy"],
            is_accepted=row["is_accepted"],
            score=row["score"],
            q_value=row["q_value"],
            pep=row["pep"],
            search=search_of(self.runs[run], row.get("search")),
            group_q_value=row.get("group_q_value"),  # only with --fdr-groups
            proteins=row["named_proteins"],
            is_unique=len({*row["proteins"], *row["named_proteins"]}) == 1,
            spectrum_id=row["spectrum_id"],
            is_id_given=bool(row["spectrum_id"]),
            peptide=peptide,
            flanks=flanks if has_flanks else None,
            charge=row["charge"] or None,
            measured_mass=masses.measured(row),
            calculated_mass=calculated,
            seconds=time * seconds if seconds and time is not None and 0 <= time < math.inf else None,
        )

    def _check_for_archives(self, run: str, file: SpectrumFile, psms: list[Identification], has_spectra: bool) -> None:
        """Note what an archive would miss.

        PRIDE opens the spectrum file and looks up each id, and PSI's validator wants each peptide's place.
        """
        gaps = {
            "the spectrum file's name and format": not file.format,
            "the spectra's native ids": not (file.id_format and all(psm.is_id_given for psm in psms)),
        }
        lacking = " or ".join(what for what, is_lacking in gaps.items() if is_lacking and not has_spectra)
        if lacking:
            remark = f"the input does not give {lacking}, which an archive needs."
            self._remarks[_Remark("unfit-for-archive", remark, "Give --spectra.")].add(run)
        if is_unreadable_by_archives(file.location):
            remark = (
                f"the input names a {file.ending} file, and an archive reads spectra only from mzML or a peak list."
            )
            self._remarks[_Remark("unfit-for-archive", remark, "Convert it, and give that with --spectra.")].add(run)
        if not self.database.location:
            remark = "the input does not give the database or the peptides' places in it, which an archive needs."
            self._remarks[_Remark("unfit-for-archive", remark, "Give --fasta.")].add(run)
            return
        examples = {(psm.peptide.sequence, name): psm for psm in psms for name in psm.proteins}
        unplaced = [(name, psm) for (_, name), psm in examples.items() if not self.database.place(psm, name).start]
        for is_decoy in sorted({psm.is_decoy or unmarked(name, self.marks) != name for name, psm in unplaced}):
            remedy = "Give one with the decoys." if is_decoy else "Is it the one that was searched?"
            remark = f"the FASTA lacks some {'decoy' if is_decoy else 'target'} peptides, which have no start and end."
            self._remarks[_Remark("unfit-for-archive", remark, remedy)].add(run)
