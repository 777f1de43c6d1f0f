"""What every reader of search results gives, whatever the format."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.features.common import Match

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


@dataclass(frozen=True)
class PsmBlock:
    psms: pa.Table  # in PSM_SCHEMA
    features: NDArray[np.float32]  # features × rows, NaN where missing
    matches: Sequence[Match] | None = None  # where the format tells every modification


class Reader(Protocol):
    """A search result, to be read once."""

    labels: Labels
    is_quick: bool  # `features` is known from the top of the file
    direction: dict[str, float]  # the file's own starting weights; complete after `blocks`
    warnings: list[str]  # complete after `blocks`

    @property
    def features(self) -> list[str]:
        """Sorted without regard to case, so that column order changes nothing."""

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]: ...
