"""What every reader of search results gives, whatever the format."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats
from percogrid.engine.chemistry.masses import PROTON, Mods
from percogrid.engine.naming.peptides import spell

MAX_FEATURES = 2000

# Whether a format says which matches are decoys. Unless labels are given, the accessions decide.
Labels = Literal["given", "doubtful", "none"]

PSM_SCHEMA = pa.schema(
    [
        ("psm_id", pa.string()),
        ("spectrum_file", pa.string()),  # empty where the format does not say
        ("scan", pa.int64()),
        ("precursor_mass", pa.float64()),
        ("precursor_mz", pa.float64()),  # given where the matches of one spectrum may differ in charge
        ("calculated_mass", pa.float64()),
        ("retention_time", pa.float32()),
        ("peptide", pa.string()),
        ("proteins", pa.list_(pa.string())),
        ("is_decoy", pa.bool_()),
    ]
)


@dataclass(slots=True, kw_only=True)
class Match:
    """One peptide for one spectrum, with the engine's scores by name."""

    psm_id: str
    scan: int
    charge: int
    measured_mass: float  # neutral, as is the next
    calculated_mass: float
    sequence: str
    proteins: list[str]
    scores: dict[str, float]
    mods: Mods = field(default_factory=dict)  # variable ones
    fixed_mods: Mods = field(default_factory=dict)
    before: str = "-"
    after: str = "-"
    rank: int = 1
    is_decoy: bool = False
    spectrum_file: str = ""
    retention_time: float = math.nan
    precursor_mz: float = math.nan


@dataclass(frozen=True)
class PsmBlock:
    """Some PSMs and their features."""

    psms: pa.Table  # in PSM_SCHEMA
    features: NDArray[np.float32]  # features × rows, NaN where missing
    matches: Sequence[Match] | None = None  # where the format tells every modification


class Reader(Protocol):
    """A search result with features, be they the file's own or computed from its matches. It is read once."""

    is_quick: bool  # `features` is known from the top of the file
    direction: dict[str, float]  # the file's own starting weights; complete after `blocks`
    warnings: list[str]  # complete after `blocks`

    @property
    def labels(self) -> Labels:
        """Final after `blocks`."""

    @property
    def features(self) -> list[str]:
        """Sorted without regard to case, so that column order changes nothing."""

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]: ...


def build_block(matches: Sequence[Match], names: Sequence[str], features: Mapping[str, Floats]) -> PsmBlock:
    """Matches as a table, with the named features in that order."""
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
