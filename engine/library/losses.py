"""The account of the accepted precursors that a library cannot hold."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning

PrecursorKey = tuple[str, int]  # the modified sequence and the charge, which is 0 if unknown

_A_TENTH = 0.1


class Lack(NamedTuple):
    """Why a PSM gives no entry."""

    what: str  # goes on from "3 of 90 accepted precursors"
    remedy: str
    tolerated: float  # the share of the precursors that may be lost so, with a warning


NO_FILE = Lack(
    "are only from runs without spectra",
    "Give --spectra the mzML, MGF or MS2 file that was searched, or a folder with a file named after each run",
    tolerated=0,
)
NO_SPECTRUM = Lack(
    "have no spectrum with their precursor in the run's file",
    "Give --spectra the files that were searched, with all their spectra",
    tolerated=_A_TENTH,
)
UNKNOWN_MASS = Lack(
    "have a peptide that cannot be read, or a modification whose exact mass is unknown",
    "Rescore a search result that gives each modification's mass or its Unimod name",
    tolerated=0,
)
UNDEFINED_FRAGMENTS = Lack(
    "have an ambiguous residue, or a modification without a place",
    "Their fragments cannot be calculated",
    tolerated=_A_TENTH,
)
OTHER_MASS = Lack(
    "do not weigh what their peptide does, as if a modification were left unspelled",
    "Rescore a search result that spells out all modifications",
    tolerated=_A_TENTH,
)
NO_FRAGMENTS = Lack("show no b or y ion", "Check that the spectra are those that were searched", tolerated=_A_TENTH)
NO_TIME = Lack(
    "have no retention time that could be aligned",
    "Give --spectra files that have times, or write .msp, which needs none",
    tolerated=_A_TENTH,
)
SECOND_MATCH = Lack(
    "are only further matches of spectra that another peptide fits better",
    "Their intensities would be those of a mixture",
    tolerated=1,
)


class Losses:
    """The precursors that some PSM failed to give an entry. One is lost only if no other PSM gives it one."""

    def __init__(self) -> None:
        self._first: dict[PrecursorKey, tuple[Lack, str]] = {}

    def note(self, precursor: PrecursorKey, lack: Lack, run: str) -> None:
        """Note why a PSM gave no entry. If a precursor has several lacks, the least tolerated counts."""
        if precursor not in self._first or lack.tolerated < self._first[precursor][0].tolerated:
            self._first[precursor] = (lack, run)

    def overrule(self, precursor: PrecursorKey, lack: Lack, run: str) -> None:
        """Note the lack of a precursor that had a spectrum, so that what its other PSMs lacked does not matter."""
        self._first[precursor] = (lack, run)

    def findings(self, written: Collection[PrecursorKey], source: str) -> Iterator[Finding]:
        """A warning for each kind of loss. Raises InputError if one is not tolerated, or if nothing is left."""
        sequences = {sequence for sequence, _ in written}
        lost = defaultdict(list)
        for (sequence, charge), (lack, run) in self._first.items():
            is_written = (sequence, charge) in written if charge else sequence in sequences
            if not is_written:
                lost[lack].append(f"{sequence} in run {run!r}")
        total = len(written) + sum(map(len, lost.values()))
        told = {
            lack: f"{len(cases):,} of {total:,} accepted precursors {lack.what}, such as {cases[0]}"
            for lack, cases in lost.items()
        }
        refused = [lack for lack, cases in lost.items() if len(cases) > lack.tolerated * total or not written]
        if refused:
            causes = ". ".join(f"{told[lack]}. {lack.remedy}" for lack in refused)
            raise InputError.at(source, f"cannot be written as a spectral library: {causes}")
        for lack, text in told.items():
            yield warning("rows-left-out", f"{text}. They are left out.", f"{lack.remedy}.")
