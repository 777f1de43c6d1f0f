"""The spectrum files that a search result names. Each is a run, even where one table holds them all."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Hashes, Ints, contiguous, to_numpy
from percogrid.engine.naming.spectra import spectrum_file_names

_ENDINGS = re.compile(
    r"(\.(mzml|mzxml|mzmlb|mgf|ms2|raw|wiff2?|d|dia|apl|pkl|pin|txt|tsv|gz|bz2|xz|zip|zst|tar))+$", re.IGNORECASE
)
# Some tools name a file for each spectrum. Those are no runs.
_ANY_NUMBER, _LEAST_ROWS = 100, 10


@dataclass(frozen=True)
class SpectrumFiles:
    known: pa.Array  # as `spectrum_file_names` gives them, in order; empty where the input is one run
    given: list[str]  # each as the input spells it

    @classmethod
    def of(cls, tables: Iterable[pa.Table]) -> SpectrumFiles:
        rows = Counter[str]()
        for table in tables:
            names, counts = pc.value_counts(table["spectrum_file"]).flatten()
            rows.update(dict(zip(names.to_pylist(), counts.to_pylist(), strict=True)))
        spellings = defaultdict(list)
        for name, known in zip(rows, spectrum_file_names(pa.array(rows, pa.string())).to_pylist(), strict=True):
            spellings[known].append(name)
        if len(spellings) > max(_ANY_NUMBER, rows.total() / _LEAST_ROWS):
            return cls(pa.array([], pa.string()), [""])
        ordered = sorted(spellings)
        given = [max(spellings[known]) for known in ordered]  # of a target's and a decoy's spelling, the target's
        return cls(pa.array(ordered if len(ordered) > 1 else [], pa.string()), given)

    def numbers(self, psms: pa.Table) -> Ints:
        """Each row's file."""
        if not len(self.known):
            return np.zeros(len(psms), np.int64)
        files = contiguous(psms["spectrum_file"]).dictionary_encode()
        return to_numpy(pc.index_in(spectrum_file_names(files.dictionary), self.known)).take(to_numpy(files.indices))

    def keys(self, psms: pa.Table) -> Hashes:
        """Each row's `scan_key` behind its file's number, so that a range of keys holds whole scans of few files."""
        scans, bits = to_numpy(psms["scan_key"]), (len(self.given) - 1).bit_length()
        return (
            self.numbers(psms).astype(np.uint64) << np.uint64(64 - bits) | scans >> np.uint64(bits) if bits else scans
        )


def by_spectrum_file(tables: Sequence[pa.Table]) -> Iterator[pa.Table]:
    """The rows of each, for an input that fits in memory."""
    if tables:
        psms = pa.concat_tables(tables)
        numbers = SpectrumFiles.of(tables).numbers(psms)
        yield from (psms.filter(numbers == number) for number in np.unique(numbers))


def plain_name(spectrum_file: str) -> str:
    """Without folder and ending. Only known endings go, since MaxQuant's names have none and may hold a dot."""
    return _ENDINGS.sub("", re.split(r"[/\\]", spectrum_file.rstrip("/\\"))[-1])


def find_file(spectrum_file: str, choices: Iterable[Path]) -> Path | None:
    """The one of that name, whatever its ending and letter case. An mzML has more than the others."""
    name = plain_name(spectrum_file)
    found = sorted(path for path in choices if plain_name(path.name).casefold() == name.casefold())
    return max(found, key=lambda path: (plain_name(path.name) == name, ".mzml" in path.name.lower()), default=None)
