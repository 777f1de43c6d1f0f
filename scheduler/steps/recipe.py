"""What a job asks of each of its datasets."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from percogrid.engine.calibration.entrapment import GroundTruth
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.nodes.store.results import has_text_tables


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings and the other inputs that all datasets of a job have in common."""

    settings: Settings
    truth: GroundTruth | None = None  # for the entrapment check
    gene_map: Path | None = None
    tsv: bool = False
    saved_model: Model | None = None
    search_models: dict[str, Model] = field(default_factory=dict)  # saved models, by the name of their search

    def writes_tsv(self, result: Path) -> bool:
        """Whether the result in this folder gets text tables. One that has them keeps them."""
        return self.tsv or has_text_tables(result)
