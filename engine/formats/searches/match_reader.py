"""The base of the readers whose formats list matches and scores, and no ready features."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.errors import InputError
from percogrid.engine.features import scores as naming
from percogrid.engine.features.common import Enzyme, Match, common_features, score_gaps, terminus_features
from percogrid.engine.formats.searches.records import MAX_FEATURES, PSM_SCHEMA, Labels, PsmBlock
from percogrid.engine.naming.peptides import PROTON, spell

_SPECTRA_SEEN_FIRST = 1000  # the scores that occur in these become the features
_BYTES_PER_MATCH = 1000
_GAP, _GAP_TO_BEST = "ScoreGap", "ScoreGapToBest"


def scan_number(text: object) -> int | None:
    """The scan that a native id or a title names."""
    patterns = (
        r"\bscan(?:s|Id|number)?\s*[=: ]\s*(\d+)",
        r"\.(\d+)\.\d+\.\d*(?:\.dta|\s|$)",
        r"^(?:\w+=)?(\d+)(?:\.0|-\d+)?$",
    )
    found = (re.search(pattern, str(text).strip(), re.IGNORECASE) for pattern in patterns)
    return next((int(match[1]) for match in found if match), None)


def accession(text: object) -> str:
    """Some engines give the whole FASTA header."""
    return str(text).split()[0]


def numbers_in(values: Mapping[str, Any]) -> dict[str, float]:
    return {str(k): float(v) for k, v in values.items() if isinstance(v, int | float) and not isinstance(v, bool)}


class FaultLocator:
    """Keeps the place that a reader has reached, to say where a file is not as its format demands."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self._kind = path, kind
        self.line: int | None = None
        self.record: str | None = None

    @contextmanager
    def faults(self) -> Iterator[None]:
        try:
            yield
        except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            cause = "a field is missing" if isinstance(error, IndexError) else cause[:200]
            where = f"at or after {self.record}, " if self.record else ""
            raise InputError.at(
                self.path, f"{where}the {self._kind} is damaged or cut off: {cause}", self.line
            ) from error


def build_block(matches: Sequence[Match], names: Sequence[str], features: Mapping[str, Floats]) -> PsmBlock:
    columns = [
        [m.psm_id for m in matches],
        [m.spectrum_file for m in matches],
        [m.scan for m in matches],
        [m.measured_mass + PROTON for m in matches],
        [m.precursor_mz for m in matches],
        [m.calculated_mass + PROTON for m in matches],
        [m.retention_time for m in matches],
        [spell(m.sequence, m.mods, m.before[-1:] or "-", m.after[:1] or "-") for m in matches],
        [list(dict.fromkeys(m.proteins)) for m in matches],
        [m.is_decoy for m in matches],
    ]
    arrays = [pa.array(values, field.type, from_pandas=True) for values, field in zip(columns, PSM_SCHEMA, strict=True)]
    with np.errstate(over="ignore"):  # beyond single precision counts as infinite
        matrix = np.array([features[name] for name in names], np.float32)
    return PsmBlock(pa.table(arrays, schema=PSM_SCHEMA), matrix, matches)


class MatchReader(ABC):
    """A format says how to find each spectrum's matches, and this makes features of them."""

    kind: str  # for messages
    labels: Labels = "none"
    is_quick = False
    has_score_gaps = False  # the engine gives them, so matches need not come grouped by spectrum

    def __init__(self, path: Path) -> None:
        self.path, self.place = path, FaultLocator(path, self.kind)
        self.enzyme = Enzyme()
        self.warnings: list[str] = []
        self.direction: dict[str, float] = {}
        self.declared_scores: set[str] = set()  # by a header; features even if the first rows lack them
        self._all_scores: set[str] = set()
        self._spectra = filter(None, self.spectra())

    @abstractmethod
    def spectra(self) -> Iterator[list[Match]]:
        """Each spectrum's matches."""

    @cached_property
    def _first(self) -> list[list[Match]]:
        with self.place.faults():
            return list(islice(self._spectra, _SPECTRA_SEEN_FIRST))

    @cached_property
    def _scores(self) -> list[str]:
        if not self._first:
            raise InputError.at(self.path, "the file is empty but for its header: it holds no matches")
        seen = {name for matches in self._first for match in matches for name in match.scores} | self.declared_scores
        if leaks := sorted(filter(naming.gives_label_away, seen)):
            self.warnings.append(f"scores that give the label away are not used as features: {', '.join(leaks)}.")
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

    @cached_property
    def features(self) -> list[str]:
        return sorted({name.casefold(): name for name in self._features([])}.values(), key=str.casefold)

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]:
        names, held, count = self.features, [], 0
        with self.place.faults():
            for matches in chain(self._first, self._spectra):
                held.append(sorted(matches, key=lambda match: match.rank))
                count += len(matches)
                if count * _BYTES_PER_MATCH >= block_bytes:
                    yield build_block(list(chain(*held)), names, self._features(held))
                    held, count = [], 0
            if held:
                yield build_block(list(chain(*held)), names, self._features(held))
        if late := sorted(name for name in self._all_scores - set(self._scores) if not naming.gives_label_away(name)):
            self.warnings.append(
                f"scores that its first {_SPECTRA_SEEN_FIRST:,} spectra lack are not used: {', '.join(late)}."
            )

    def _features(self, spectra: list[list[Match]]) -> dict[str, Floats]:
        matches = list(chain(*spectra))
        self._all_scores.update(*(match.scores for match in matches))
        own = {
            score: naming.feature_values(score, np.array([m.scores.get(score, math.nan) for m in matches]))
            for score in self._scores
        }
        features = {naming.feature_name(score): values for score, values in own.items()}
        features |= common_features(matches, self.enzyme) | terminus_features(matches, self.enzyme)
        features["lnRank"] = np.log([max(match.rank, 1) for match in matches])
        if not self.has_score_gaps and (main := naming.main_score(self._scores)):
            values, gaps, behind = iter(own[main].tolist()), [], []
            for group in spectra:
                scores = list(islice(values, len(group)))
                gaps += score_gaps([match.sequence for match in group], scores)
                behind += [scores[0] - score for score in scores]
            features |= {_GAP: np.array(gaps), _GAP_TO_BEST: np.array(behind)}
        return features
