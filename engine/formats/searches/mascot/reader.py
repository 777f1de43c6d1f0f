"""Mascot's matches, with the peaks of their spectra."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import to_numpy
from percogrid.engine.chemistry.ions import Candidate
from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.confidence.baselines import OVER_HOMOLOGY, OVER_IDENTITY
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.searches.mascot.hits import Hit, Hits, QuerySummary, proteins_of, sequence_of
from percogrid.engine.formats.searches.mascot.search import Search
from percogrid.engine.formats.searches.mascot.sections import SectionText, read_pieces
from percogrid.engine.formats.searches.mascot.stated import of_mascot
from percogrid.engine.formats.searches.records import CROSS_LINKED, FileReport, Labels, Match
from percogrid.engine.formats.spectra.peaks import Peaks
from percogrid.engine.formats.text.faults import FaultLocator
from percogrid.engine.naming.decoys import ADDED_PREFIX
from percogrid.engine.naming.spectra import parse_spectrum_id, scan_number
from percogrid.engine.settings import ReadSettings

SCORES = ("IonsScore", "DeltaScore", OVER_IDENTITY, OVER_HOMOLOGY, "ScoreGapToBest")
_HEAD_SECTIONS = ("parameters", "masses", "header", "enzyme")
_HIT_LINE = re.compile(r"^q\d+_p\d+=(?!-1\s*$)", re.MULTILINE)
_HIGHEST_CHARGE = 100
_BYTES_PER_MATCH = 2000


@dataclass
class Batch:
    """Matches that wait for their features, with the peak lists of their spectra."""

    matches: list[Match] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    peak_lists: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    size: int = 0


class _Spectrum(NamedTuple):
    title: str
    scan: int
    is_scan_unique: bool
    time: float


class MascotReader:
    labels: Labels = "none"  # until a decoy part turns up

    def __init__(self, path: Path, settings: ReadSettings, is_paired: bool = False) -> None:
        """Read the search's conditions. A file of a pair gives only its main search, even if it holds decoys too."""
        self._path = path
        self._settings = settings
        self.place = FaultLocator(path, "Mascot file")
        self._kinds = ("",) if is_paired else ("", "decoy_")
        self.findings: list[Finding] = []
        self.report = FileReport("Mascot .dat", "Mascot", "seconds", protein_fields="name")
        with self.place.faults():
            self.search = self._read_search()

    def _read_search(self) -> Search:
        head = dict.fromkeys(_HEAD_SECTIONS, "")
        for piece in read_pieces(self._path):
            if piece.section in head:
                head[piece.section] += piece.text
                self.place.record = f"the part {piece.section!r}"
            elif head["masses"] and piece.section.startswith(("summary", "peptides", "query")):
                break
        parameters, masses, header = (SectionText(name, 0, head[name]).values() for name in _HEAD_SECTIONS[:3])
        if parameters.get("SEARCH", "MIS").upper() == "PMF":
            cause = "is a peptide mass fingerprint, which cannot be rescored; give an MS/MS ion search"
            raise InputError.at(self._path, cause)
        if parameters.get("CROSSLINKING", "None").lower() not in ("", "none"):
            raise InputError.at(self._path, CROSS_LINKED)
        self.report.spectrum_file = re.split(r"[/\\]", parameters.get("FILE", ""))[-1] or None
        self.report.settings = {"": of_mascot(parameters, masses, header, head["enzyme"])}
        return Search(parameters, masses, head["enzyme"], self._settings.fragment_charge)

    def batches(self, block_bytes: int) -> Iterator[Batch]:
        """The matches in the order of their queries, about `block_bytes` at a time."""
        self._hits = {kind: Hits(self.place, self._settings.rank_delta) for kind in self._kinds}
        self._summaries: dict[str, QuerySummary] = defaultdict(QuerySummary)
        self.place.record = None
        batch = Batch()
        sparse = 0
        total = 0
        with self.place.faults():
            for section, pieces in groupby(read_pieces(self._path), lambda piece: piece.section):
                query = re.fullmatch(r"query(\d+)", section)
                if not query:
                    self._read_part(section, pieces)
                    continue
                first = next(pieces)
                whole = SectionText(section, first.first_line, "".join(piece.text for piece in chain([first], pieces)))
                added = self._add_query(batch, int(query[1]), whole)
                if added is None:
                    sparse += 1
                else:
                    total += added
                if batch.size >= block_bytes:
                    yield batch
                    batch = Batch()
            if batch.matches:
                yield batch
        self._check_end(sparse, total)

    def _read_part(self, section: str, pieces: Iterator[SectionText]) -> None:
        kind = section.removesuffix("peptides").removesuffix("summary")
        if section == "et_peptides":
            left_out = "the error-tolerant second pass is left out, because no decoy search mirrors it."
            self.findings.append(warning("dropped-rows", left_out))
        if section.endswith("peptides") and kind not in self._kinds:
            reason = "error-tolerant pass" if kind == "et_" else "integrated decoy of a paired search"
            self.report.dropped[reason] += sum(len(_HIT_LINE.findall(piece.text)) for piece in pieces)
        for piece in pieces if kind in self._kinds else ():
            self.place.line = piece.first_line
            (self._hits if section.endswith("peptides") else self._summaries)[kind].add(piece)
        if section == "decoy_peptides" and kind in self._kinds:
            self.labels = "given"

    def _check_end(self, sparse: int, total: int) -> None:
        lost = sorted(query for hits in self._hits.values() for query in hits.by_query)
        if lost:
            raise InputError.at(self._path, f"the spectrum of query {lost[0]} is missing; export the file again, whole")
        self.report.dropped["lower rank"] += sum(hits.lower_ranks for hits in self._hits.values())
        few = f"{sparse:,} spectra with fewer than {self._settings.min_peaks} peaks are left out"
        advice = "--min-peaks 0 (in `percogrid mascot`, -nofilter) keeps them"
        if total == 0:
            raise InputError.at(
                self._path, "holds no matches" + (f". {few}; {advice}" if sparse else ": Mascot found no peptide")
            )
        if sparse:
            self.findings.append(warning("dropped-rows", f"{few}.", f"{advice}."))

    def _add_query(self, batch: Batch, query: int, piece: SectionText) -> int | None:
        """Add a query's matches to the batch, and count them. None if it has some, but too few peaks."""
        hits = {kind: self._hits[kind].by_query.pop(query, []) for kind in self._kinds}
        if not any(hits.values()):
            return 0
        values = piece.values()
        peaks = peak_list(values)
        if peaks and peaks.count(",") + 1 < self._settings.min_peaks:  # some files were stripped of all peaks
            self.report.dropped["too few peaks"] += sum(map(len, hits.values()))
            return None
        title = unquote(values.get("title", ""))
        named = parse_spectrum_id(title)
        numbered = scan_number(values.get("scans", ""))
        times = re.findall(r"\d+\.?\d*", values.get("rtinseconds", ""))[:2]
        time = float(np.mean(np.array(times, float))) if times else math.nan
        spectrum = _Spectrum(title, numbered or named.scan or query, named.is_unique or not named.scan, time)
        for kind, found in hits.items():
            for hit in found:
                self._add_match(batch, query=query, kind=kind, hit=hit, best=found[0].score, spectrum=spectrum)
        batch.peak_lists.append(peaks)
        batch.lines.append(piece.first_line)
        batch.size += len(peaks) + _BYTES_PER_MATCH * sum(map(len, hits.values()))
        return sum(map(len, hits.values()))

    def _add_match(self, batch: Batch, query: int, kind: str, hit: Hit, best: float, spectrum: _Spectrum) -> None:
        self.place.line = hit.line
        fields = hit.text.partition(";")[0].split(",")
        sequence = sequence_of(hit)
        variable, changes, losses = self.search.modifications(sequence, fields[6].strip(), hit.notes)
        # A query may have been searched at several charges. Only the match's own mass tells which it has.
        mass = float(fields[1]) + float(fields[2])
        mz = self._summaries[""].precursor_mz(query)
        charge = min(max(round(mass / (mz - PROTON)), 1), _HIGHEST_CHARGE)
        identity, homology = (self._summaries[kind] or self._summaries[""]).thresholds(query)
        before, _, after = hit.notes.get("terms", "-,-").split(":")[0].partition(",")
        scores = (hit.score, hit.lead, hit.score - identity, hit.score - homology, best - hit.score)
        match = Match(
            psm_id=f"query:{query};rank:{hit.rank}",
            spectrum_id=spectrum.title,
            scan=spectrum.scan,
            is_scan_unique=spectrum.is_scan_unique,
            charge=charge,
            measured_mass=mass,
            precursor_mz=mz,
            calculated_mass=float(fields[1]),
            retention_time=spectrum.time,
            sequence=sequence,
            mods=variable,
            fixed_mods=self.search.fixed_modifications(sequence, variable),
            before=before,
            after=after,
            proteins=[(ADDED_PREFIX if kind else "") + name for name in proteins_of(hit)],
            is_decoy=bool(kind),
            rank=hit.rank,
            scores={**dict(zip(SCORES, scores, strict=True)), "missed": max(float(fields[0]), 0)},
        )
        batch.matches.append(match)
        sites = {site: changes.get(site, 0) - losses.get(site, 0) for site in changes.keys() | losses.keys()}
        batch.candidates.append(Candidate(sequence, sites, charge, len(batch.peak_lists)))

    def peaks(self, batch: Batch) -> Peaks:
        """The peaks of a batch's spectra, which are parsed only if they are asked for."""
        try:
            return parse_peaks(batch.peak_lists)
        except (ValueError, IndexError):
            for line, text in zip(batch.lines, batch.peak_lists, strict=True):
                self.place.line = line
                parse_peaks([text])  # to find the one at fault
            raise


def peak_list(query: dict[str, str]) -> str:
    """A query's peaks as one text. Each of its lists may begin with the name of an ion series."""
    lists = (re.sub(r"^[a-z]+-", "", query.get(f"Ions{number}", "")).strip(",") for number in (1, 2, 3))
    return ",".join(filter(None, lists))


def parse_peaks(lists: list[str]) -> Peaks:
    """The peaks of several queries. A peak is `mz:intensity`, `mz:intensity:charge` or just `mz`."""
    counts = np.array([text.count(",") + bool(text) for text in lists], np.int64)
    peaks = pc.split_pattern(pc.split_pattern(pa.array(filter(None, lists), pa.string()), ",").flatten(), ":")
    starts = to_numpy(peaks.offsets)
    values = peaks.flatten()
    has_intensity = np.diff(starts) > 1
    mz, intensities = (
        to_numpy(values.take(at).cast(pa.float64())) for at in (starts[:-1], starts[:-1] + has_intensity)
    )
    return Peaks(counts, mz, np.where(has_intensity, intensities, 1.0))
