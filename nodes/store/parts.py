"""A parsed run in the store: Parquet parts of bounded size, each holding whole spectra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import to_numpy
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.summary import DecoyMarkRecord, DerivedFeatures, InputFile, Leak, Understanding
from percogrid.nodes.store.files import read_parquet
from percogrid.nodes.store.stages import Stage

SKETCH_FILE = "sketch.arrow"


def part_name(number: int) -> str:
    return f"part-{number:05}.parquet"


@dataclass(frozen=True)
class Part:
    """One file of a parsed run, with all that a task needs to read it."""

    path: Path
    features: tuple[str, ...]
    salt: int  # tells this run's spectra from those of other runs
    derived: Stage | None = None  # holds more features, and folds by peptide

    def read(self, columns: Sequence[str], features: Sequence[str]) -> tuple[pa.Table, NDArray[np.float32]]:
        """Some columns, and features × rows. A feature that the run lacks is 0.

        The column `fold_key` is that of the peptide if the run has derived features, else that of the scan.
        """
        wanted, found = [feature_column(name) for name in features], {}
        if self.derived:
            table = read_parquet(self.derived / self.path.name, [*columns, *wanted])
            found = dict(zip(table.column_names, table.columns, strict=True))
        own = set(wanted).intersection(map(feature_column, self.features))
        sources = {
            name: "scan_key" if name == "fold_key" else name for name in [*columns, *sorted(own)] if name not in found
        }
        table = read_parquet(self.path, list(dict.fromkeys(sources.values())))
        found |= {name: table[source] for name, source in sources.items()}
        matrix = np.zeros((len(wanted), len(table)), np.float32)
        for values, name in zip(matrix, wanted, strict=True):
            if name in found:
                values[:] = to_numpy(found[name])
        return pa.table({name: found[name] for name in columns}), matrix


class RunContents(TypedDict):
    """What reading a run found."""

    parts: int
    psms: int
    decoys: int
    spectra: int
    spectra_with_several: int  # matches
    spectra_with_both: int  # a target and a decoy
    spectra_in_step: int  # with a whole number of decoys for each target
    fingerprint: int  # of all matches, whatever their order
    is_pair: bool
    has_ions: bool  # the intensities of each match's fragments are stored
    features: list[str]
    direction: dict[str, float]
    decoy_mark: DecoyMarkRecord | None
    fragment_tolerance: str | None
    understanding: Understanding
    dropped: dict[str, int]  # rows that are not among `psms`, by reason
    warnings: list[tuple[int, str]]  # with the number of the file that each is about
    doubts: list[tuple[int, str]]


class Derivation(TypedDict):
    """What the sensitive preset added to a run."""

    features: list[str]  # all that are stored; those that are switched off are missing values
    outcome: DerivedFeatures


@dataclass(frozen=True)
class ParsedRun:
    """A run in the store, under the name that it has in one dataset."""

    name: str
    stage: Stage
    contents: RunContents
    inputs: list[InputFile]
    copy: int = 0  # how many runs before it in its dataset hold the very same PSMs
    derived: Stage | None = None
    derivation: Derivation | None = None
    ignored: tuple[str, ...] = ()  # features that the user left out
    leaks: tuple[Leak, ...] = ()

    @property
    def features(self) -> list[str]:
        """Those that a model may use."""
        unused = {name.casefold() for name in (*self.ignored, *(leak["feature"] for leak in self.leaks))}
        names = [*self.contents["features"], *(self.derivation["features"] if self.derivation else ())]
        return [name for name in names if name.casefold() not in unused]

    @property
    def identity(self) -> tuple[str, int]:
        return (self.derived or self.stage).key, self.copy

    @property
    def parts(self) -> list[Part]:
        salt = (self.contents["fingerprint"] + self.copy) % 2**64
        return [
            Part(self.stage / part_name(at), tuple(self.features), salt, self.derived)
            for at in range(self.contents["parts"])
        ]
