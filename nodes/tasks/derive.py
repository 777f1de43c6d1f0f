"""The task that adds the sensitive preset's features to one run."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import to_numpy
from percogrid.engine.features.derived import COLUMNS, RunFeatureModels
from percogrid.engine.naming.columns import charge_features, charges_of, feature_column
from percogrid.engine.rescoring.sample import Sample, is_sampled, sample_share
from percogrid.engine.settings import Settings
from percogrid.engine.summary import DerivedFeatures
from percogrid.nodes.store.files import write_arrow
from percogrid.nodes.store.parts import Derivation, ParsedRun, Part
from percogrid.nodes.store.stages import Stage

_SAMPLE_SIZE = 100_000
_KEYS = ["is_decoy", "scan_key", "spectrum_key", "match_key"]


def derive_features(stage: Stage, run: ParsedRun, settings: Settings) -> Derivation:
    """Fit the run's own models, and store their features beside each of its parts."""

    def write(folder: Path) -> Derivation:
        models = _fitted(run, settings)
        for part in run.parts:
            psms, charges = part.read([*COLUMNS, "scan_key"], names := charge_features(run.features))
            features, keys = models.features(psms.append_column("charge", [charges_of(names, charges)]))
            columns: dict[str, object] = {feature_column(name): values for name, values in features.items()}
            columns["fold_key"] = keys if models.has_peptides else psms["scan_key"]
            write_arrow(pa.table(columns), folder / part.derived_name)
        outcome = DerivedFeatures(used=models.used, unfair=models.unfair, peptides=models.peptides)
        return {"features": models.names, "outcome": outcome}

    return stage.build(write)


def _fitted(run: ParsedRun, settings: Settings) -> RunFeatureModels:
    share = sample_share(run.contents["psms"], len(run.features), _SAMPLE_SIZE)
    pieces, tables = zip(*(_drawn(part, share, settings.seed) for part in run.parts), strict=True)
    sample, order = Sample.ordered(pieces)
    psms = pa.concat_tables(tables).take(order)
    return RunFeatureModels(sample, psms.append_column("charge", [charges_of(run.features, sample.features)]), settings)


def _drawn(part: Part, share: float, seed: int) -> tuple[Sample, pa.Table]:
    table, features = part.read([*_KEYS, *COLUMNS], part.features)
    if share < 1:
        rows = np.flatnonzero(is_sampled(to_numpy(table["spectrum_key"]), share, seed))
        table, features = table.take(rows), features.take(rows, axis=1)
    return Sample(features, *(to_numpy(table[name]) for name in _KEYS)), table.select(COLUMNS)
