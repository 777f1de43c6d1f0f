"""The matches in the `peptides` part of a Mascot file, and the thresholds in its `summary`."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from percogrid.engine.formats.searches.mascot.sections import SectionText
from percogrid.engine.formats.text.faults import FaultLocator

HIT_KEY = re.compile(r"q(\d+)_p(\d+)(?:_(\w+))?")
SCORE_FIELD = 7
_SEQUENCE_FIELD = 4
_SUMMARY = re.compile(r"^(qexp|qmatch|qplughole)(\d+)=(.*)$", re.MULTILINE)
_SIGNIFICANCE = 0.05


@dataclass(slots=True)
class Hit:
    """One peptide for a query. It is kept as text until its spectrum comes, at the end of the file."""

    rank: int
    line: int
    text: str
    score: float
    lead: float  # over the next other peptide
    notes: dict[str, str] = field(default_factory=dict)


class Hits:
    """The hits that are kept: each query's first, and those less than `rank_delta` behind it."""

    def __init__(self, place: FaultLocator, rank_delta: float | None) -> None:
        self._place = place
        self._rank_delta = rank_delta or 0
        self.by_query: dict[int, list[Hit]] = {}
        self.lower_ranks = 0  # hits that are left out
        self._open: list[tuple[Hit, str]] = []  # hits whose lead is not known yet

    def add(self, piece: SectionText) -> None:
        for line, key, value in piece.pairs():
            self._place.line = line
            found = None if value == "-1" else HIT_KEY.fullmatch(key)
            if not found:
                continue
            query = int(found[1])
            rank = int(found[2])
            if found[3] is None:
                self._add_hit(query, rank, value)
            elif rank <= len(self.by_query.get(query, ())):
                self.by_query[query][rank - 1].notes[found[3]] = value

    def _add_hit(self, query: int, rank: int, text: str) -> None:
        kept = self.by_query.setdefault(query, [])
        self.lower_ranks += 1
        if not kept:
            self._open = []
        elif not self._open and rank > len(kept) + 1:
            return
        fields = text.split(",", SCORE_FIELD + 1)
        score = float(fields[SCORE_FIELD])
        peptide = fields[_SEQUENCE_FIELD].replace("I", "L")
        for hit, other in self._open:
            hit.lead = hit.lead if other == peptide else hit.score - score
        self._open = [(hit, other) for hit, other in self._open if other == peptide]
        if not kept or (rank == len(kept) + 1 and kept[0].score - score < self._rank_delta):
            kept.append(Hit(rank, self._place.line or 0, text, score, score))
            self._open.append((kept[-1], peptide))
            self.lower_ranks -= 1


class QuerySummary:
    """Each query's precursor and thresholds, from the part `summary`."""

    def __init__(self) -> None:
        self._values: dict[str, dict[int, float]] = {"qexp": {}, "qmatch": {}, "qplughole": {}}

    def add(self, piece: SectionText) -> None:
        for name, query, value in _SUMMARY.findall(piece.text):
            self._values[name][int(query)] = float(value.partition(",")[0])

    def __bool__(self) -> bool:
        return bool(self._values["qmatch"])

    def precursor_mz(self, query: int) -> float:
        return self._values["qexp"][query]

    def thresholds(self, query: int) -> tuple[float, float]:
        """The identity and homology thresholds. Where the second is missing or higher, Mascot uses the first."""
        identity = 10 * math.log10(max(self._values["qmatch"].get(query, 1), 1) / (20 * _SIGNIFICANCE))
        homology = self._values["qplughole"].get(query, 0)
        return identity, homology if 0 < homology < identity else identity


def proteins_of(hit: Hit) -> Iterator[str]:
    listing = hit.text.partition(";")[2]
    return (name.strip() for name in re.findall(r'"([^"]+)":', listing))


def sequence_of(hit: Hit) -> str:
    """A hit's sequence, with the real residues in place of the ambiguous X, B and Z."""
    residues = list(hit.text.split(",")[_SEQUENCE_FIELD].strip())
    changes = hit.notes["subst"].split(",") if "subst" in hit.notes else []
    for position, residue in zip(changes[::3], changes[2::3], strict=True):
        residues[int(position) - 1] = residue
    return "".join(residues)
