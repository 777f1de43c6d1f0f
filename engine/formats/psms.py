"""What every reader of search results gives, whatever the format."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

MAX_FEATURES = 2000

PSM_SCHEMA = pa.schema(
    [
        ("psm_id", pa.string()),
        ("spectrum_file", pa.string()),  # empty where the format does not say
        ("scan", pa.int64()),
        ("precursor_mass", pa.float64()),
        ("retention_time", pa.float32()),
        ("peptide", pa.string()),
        ("proteins", pa.list_(pa.string())),
        ("is_decoy", pa.bool_()),
    ]
)


@dataclass(frozen=True)
class PsmBlock:
    psms: pa.Table  # in PSM_SCHEMA
    features: NDArray[np.float32]  # features × rows, NaN where missing


class Reader(Protocol):
    """A search result whose header has been read."""

    features: list[str]  # sorted without regard to case, so that column order changes nothing
    direction: dict[str, float]  # the file's own starting weights; complete after `blocks`
    warnings: list[str]  # complete after `blocks`

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]: ...
