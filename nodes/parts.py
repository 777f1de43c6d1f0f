"""A parsed run in the store: Parquet parts of bounded size, each holding whole spectra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import to_numpy
from percogrid.nodes.files import read_parquet
from percogrid.nodes.store import Facts, Stage


def feature_column(name: str) -> str:
    return f"feature:{name.casefold()}"


def part_name(number: int) -> str:
    return f"part-{number:05}.parquet"


@dataclass(frozen=True)
class Part:
    path: Path
    features: tuple[str, ...]
    salt: int  # tells this run's spectra from those of other runs

    def read(self, columns: Sequence[str], features: Sequence[str]) -> tuple[pa.Table, NDArray[np.float32]]:
        """Some columns, and features × rows. A feature that the run lacks is 0."""
        stored = {feature_column(name) for name in self.features}
        wanted = [feature_column(name) for name in features]
        table = read_parquet(self.path, [*columns, *(name for name in wanted if name in stored)])
        matrix = np.zeros((len(wanted), len(table)), np.float32)
        for values, name in zip(matrix, wanted, strict=True):
            if name in stored:
                values[:] = to_numpy(table[name])
        return table.select(columns), matrix


@dataclass(frozen=True)
class ParsedRun:
    name: str
    stage: Stage
    facts: Facts
    inputs: list[Facts]  # path, size and hash of each file
    copy: int = 0  # how many runs before it in its dataset hold the very same PSMs

    @property
    def features(self) -> list[str]:
        return list(self.facts["features"])

    @property
    def identity(self) -> tuple[str, int]:
        return self.stage.key, self.copy

    @property
    def parts(self) -> list[Part]:
        salt = (self.facts["fingerprint"] + self.copy) % 2**64
        return [Part(self.stage / part_name(at), tuple(self.features), salt) for at in range(self.facts["parts"])]
