"""The features of Mascot Percolator (Brosch et al. 2009)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats
from percogrid.engine.features.common import common_features
from percogrid.engine.features.fragments import IONS_COLUMN, match_fragments
from percogrid.engine.formats.searches.mascot.reader import SCORES, Batch, MascotReader
from percogrid.engine.formats.searches.records import Labels, PsmBlock, build_block
from percogrid.engine.settings import ReadSettings


class MascotFeatures:
    """A `Reader` that adds the basic features, and those from matching each spectrum again."""

    is_quick = True

    def __init__(self, source: MascotReader, settings: ReadSettings) -> None:
        self._source = source
        self._settings = settings
        self.findings = source.findings
        self.report = source.report
        self.direction: dict[str, float] = {}
        with source.place.faults():
            self.features = sorted(self._features(Batch())[0], key=str.casefold)

    @property
    def labels(self) -> Labels:
        return self._source.labels

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]:
        with self._source.place.faults():
            for batch in self._source.batches(block_bytes):
                features, ions = self._features(batch)
                block = build_block(batch.matches, self.features, features)
                yield replace(block, psms=block.psms.append_column(IONS_COLUMN, ions))

    def _features(self, batch: Batch) -> tuple[dict[str, Floats], pa.Array]:
        search = self._source.search
        features = {name: np.array([match.scores[name] for match in batch.matches]) for name in SCORES}
        features |= common_features(batch.matches, search.enzyme, self._settings.charge_flags)
        features["MissedCleavages"] = np.array([match.scores["missed"] for match in batch.matches])
        if not self._settings.fragment_features:
            return features, pa.nulls(len(batch.matches), pa.binary())
        matched, ions = match_fragments(batch.candidates, self._source.peaks(batch).strongest(), search.rules)
        return features | matched, ions
