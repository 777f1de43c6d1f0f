"""The spectrum files that a search result names. Each is a run, even where one table holds them all."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Hashes, Ints, contiguous, to_numpy
from percogrid.engine.naming.spectra import spectrum_file_names

# Some tools name a file for each spectrum. Those are no runs.
_FEW_FILES = 100  # so many are always believed
_MIN_ROWS_PER_FILE = 10  # on average, where there are more


@dataclass(frozen=True)
class SpectrumFiles:
    """The spectrum files of one input."""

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
        if len(spellings) > max(_FEW_FILES, rows.total() / _MIN_ROWS_PER_FILE):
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
        scans: Hashes = to_numpy(psms["scan_key"])
        bits = (len(self.given) - 1).bit_length()
        if not bits:
            return scans
        return self.numbers(psms).astype(np.uint64) << np.uint64(64 - bits) | scans >> np.uint64(bits)


def by_spectrum_file(tables: Sequence[pa.Table]) -> Iterator[pa.Table]:
    """The rows of each spectrum file, for an input that fits in memory."""
    if tables:
        psms = pa.concat_tables(tables)
        numbers = SpectrumFiles.of(tables).numbers(psms)
        yield from (psms.filter(numbers == number) for number in np.unique(numbers))
