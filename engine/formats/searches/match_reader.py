"""The base of the readers whose formats list matches and scores, and no ready features."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import Mods
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.searches.records import CROSS_LINKED, MAX_FEATURES, FileReport, Labels, Match, no_matches
from percogrid.engine.formats.text.faults import FaultLocator
from percogrid.engine.naming.columns import gives_label_away
from percogrid.engine.naming.peptides import UnknownMassMods, is_cross_link, parse_with_names
from percogrid.engine.naming.protein_names import FieldKind
from percogrid.engine.summary import SearchSettings

_SPECTRA_SEEN_FIRST = 1000  # the scores that occur in these become the features
_BYTES_PER_MATCH = 1000
BOOLEANS = {"true": 1.0, "false": 0.0}  # as XML has them
_NUMBERS = (int, float)  # `int | float` would be built anew for each value


def numbers_in(values: Mapping[str, Any]) -> dict[str, float]:
    """The entries whose values are numbers or booleans, which are a match's scores."""
    numbers = {}
    for name, value in values.items():
        if isinstance(value, _NUMBERS):
            numbers[str(name)] = float(value)
        elif isinstance(value, str) and value.lower() in BOOLEANS:
            numbers[str(name)] = BOOLEANS[value.lower()]
    return numbers


def peptide_of(text: str) -> tuple[str, Mods, UnknownMassMods]:
    """The residues and modifications. Raises ValueError for what is no single peptide."""
    parsed = parse_with_names(text)
    if not parsed[0]:
        raise ValueError(f"it {CROSS_LINKED}" if is_cross_link(text) else f"{text[:60]!r} is not a peptide")
    return parsed


class MatchReader(ABC):
    """The base of a format's reader. A subclass gives `spectra`, and this hands them on in batches."""

    kind: str  # for messages
    engine: str | None = None  # where the format has only one
    retention_unit: str | None = None
    labels: Labels = "none"
    is_quick = False
    has_score_gaps = False  # the engine gives them, so matches need not come grouped by spectrum
    lists_fixed_mods = True
    calculates_masses = True
    protein_fields: FieldKind = "header"
    precursors_of: Callable[[int], list[float]] | None = None  # the m/z that a scan may mean, if spectra are given
    only_search: int | None = None  # of a file that holds several
    fragment_roles: tuple[str, ...] = ()  # what the file lists of each match's ions; known once `scores` is

    def __init__(self, path: Path) -> None:
        self.path = path
        self.place = FaultLocator(path, self.kind)
        self.enzyme = Enzyme()
        self.report = FileReport(self.kind.removesuffix(" file"), self.engine, self.retention_unit)
        self.report.lists_fixed_mods = self.lists_fixed_mods
        self.report.calculates_masses = self.calculates_masses
        self.report.protein_fields = self.protein_fields
        self.findings: list[Finding] = []
        self.direction: dict[str, float] = {}  # the main score that the file names: 1 if high is good, or else -1
        self.declared_scores: set[str] = set()  # by a header; features even if the first rows lack them
        self._searched: list[tuple[str, set[str]]] = []  # each search's engine and spectrum files
        self.stated = SearchSettings()  # of the section that is being read
        self._spectra = map(self._noting_settings, filter(None, self.spectra()))

    def _noting_settings(self, matches: list[Match]) -> list[Match]:
        self.report.settings.setdefault(matches[0].spectrum_file, self.stated)
        return matches

    @abstractmethod
    def spectra(self) -> Iterator[list[Match]]:
        """Each spectrum's matches."""

    def enters(self, engine: str | None, files: Iterable[str]) -> bool:
        """Whether the section that begins is to be read. Another engine, or a file over again, is another search."""
        name = engine or ""
        named = set(filter(None, files))
        continued = (
            at for at, (known, searched) in enumerate(self._searched) if known == name and searched.isdisjoint(named)
        )
        number = next(continued, None)
        if number is None:
            number = len(self._searched)
            self._searched.append((name, set()))
            self.report.searches.append(name)
        self._searched[number][1].update(named)
        is_wanted = self.only_search in (None, number)
        if is_wanted:
            self.report.engine = engine
        return is_wanted

    @cached_property
    def _first(self) -> list[list[Match]]:
        with self.place.faults():
            return list(islice(self._spectra, _SPECTRA_SEEN_FIRST))

    @cached_property
    def scores(self) -> list[str]:
        """The names of the scores that may become features."""
        if not self._first:
            raise no_matches(self.path)
        seen = {name for matches in self._first for match in matches for name in match.scores} | self.declared_scores
        leaks = sorted(filter(gives_label_away, seen))
        if leaks:
            unused = f"scores that give the label away are not used as features: {', '.join(leaks)}."
            self.findings.append(warning("unused-features", unused))
        self.report.left_out |= dict.fromkeys(leaks, "gives the label away")
        names = sorted(seen - set(leaks))
        if leaks and not names:
            cause = (
                f"its only scores are those of an earlier rescoring ({', '.join(leaks)}); give the engine's own file"
            )
            raise InputError.at(self.path, cause)
        if not 0 < len(names) <= MAX_FEATURES:
            raise InputError.at(
                self.path, f"its matches have {len(names)} usable scores; 1 to {MAX_FEATURES:,} are needed"
            )
        return names

    def first_values(self, score: str) -> list[float]:
        """One score's values in the first spectra."""
        return [match.scores[score] for matches in self._first for match in matches if score in match.scores]

    def batches(self, block_bytes: int) -> Iterator[list[list[Match]]]:
        """Spectra whose matches fill about `block_bytes`. Each spectrum's are in rank order."""
        held = []
        count = 0
        seen = set[str]()
        with self.place.faults():
            for matches in chain(self._first, self._spectra):
                held.append(sorted(matches, key=lambda match: match.rank))
                count += len(matches)
                seen.update(*(match.scores for match in matches))
                if count * _BYTES_PER_MATCH >= block_bytes:
                    yield held
                    held = []
                    count = 0
            if held:
                yield held
        late = sorted(name for name in seen - set(self.scores) if not gives_label_away(name))
        if late:
            unused = f"scores that its first {_SPECTRA_SEEN_FIRST:,} spectra lack are not used: {', '.join(late)}."
            self.findings.append(warning("unused-features", unused))
