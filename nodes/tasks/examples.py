"""Find a run's confident matches, and learn fragment intensities from those of all runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Ints, to_numpy
from percogrid.engine.features.composition import composition_keys
from percogrid.engine.features.fragments import IONS_COLUMN
from percogrid.engine.formats.searches.pin import PIN_FORMAT
from percogrid.engine.prediction.fixed_mods import FixedMods
from percogrid.engine.rescoring.sample import Sample, is_sampled, sample_share
from percogrid.engine.run_models.derived import FeatureRecipe
from percogrid.engine.run_models.examples import Examples
from percogrid.engine.run_models.similarity import MAX_MATCHES, Fragments, learn_intensities
from percogrid.nodes.store.files import load_arrays, read_arrow, save_arrays, write_arrow
from percogrid.nodes.store.parts import ParsedRun, Part, side_by_side
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.predict import fixed_mods, list_peptides

PEPTIDES_FILE = "peptides.arrow"
_SAMPLE_SIZE = 100_000
_KEYS = ["is_decoy", "scan_key", "spectrum_key", "match_key"]
_PSMS_FILE = "examples.arrow"
_ROWS_FILE = "rows.arrow"
_FACTORS_FILE = "factors.arrow"


class _Record(TypedDict):
    time: str | None
    has_peptides: bool
    fixed_mods: FixedMods
    listed_bytes: int


@dataclass(frozen=True)
class _Rows:
    known: Ints


@dataclass(frozen=True)
class _Factors:
    values: Floats


@dataclass(frozen=True)
class StoredExamples:
    stage: Stage
    record: _Record

    @property
    def fixed_mods(self) -> FixedMods:
        return self.record["fixed_mods"]

    def load(self) -> Examples:
        psms = read_arrow(self.stage / _PSMS_FILE)
        rows = load_arrays(_Rows, self.stage / _ROWS_FILE)
        return Examples(psms, **vars(rows), time=self.record["time"], has_peptides=self.record["has_peptides"])


def read_observed(run: ParsedRun, part: Part, recipe: FeatureRecipe) -> pa.Table:
    """The columns that features are derived from."""
    psms = recipe.observed(part.read, run.features, run.contents["understanding"]["format"] == PIN_FORMAT)
    return side_by_side(psms, part.read([IONS_COLUMN])[0]) if run.contents["has_ions"] else psms


def find_examples(run: ParsedRun, recipe: FeatureRecipe) -> Examples:
    """From a sample of the run."""
    share = sample_share(run.contents["psms"], len(run.features), _SAMPLE_SIZE)
    drawn = (_drawn(part, read_observed(run, part, recipe), share, recipe.settings.seed) for part in run.parts)
    pieces, tables = zip(*drawn, strict=True)
    sample, order = Sample.ordered(pieces)
    return Examples.find(sample, pa.concat_tables(tables).take(order), recipe.settings)


def store_examples(stage: Stage, run: ParsedRun, recipe: FeatureRecipe, address: int | None) -> StoredExamples:
    """For the steps of the whole dataset. With an `address`, the run's peptides are listed for DeepLC too."""

    def write(folder: Path) -> _Record:
        found = find_examples(run, recipe)
        fixed = fixed_mods(run.parts)
        write_arrow(found.psms, folder / _PSMS_FILE)
        save_arrays(_Rows(found.known), folder / _ROWS_FILE)
        size = 0 if address is None else list_peptides(run.parts, fixed, address, folder / PEPTIDES_FILE)
        return {"time": found.time, "has_peptides": found.has_peptides, "fixed_mods": fixed, "listed_bytes": size}

    return StoredExamples(stage, stage.build(write))


def _drawn(part: Part, psms: pa.Table, share: float, seed: int) -> tuple[Sample, pa.Table]:
    keys, features = part.read(_KEYS, part.features)
    if share < 1:
        rows = np.flatnonzero(is_sampled(to_numpy(keys["spectrum_key"]), share, seed))
        keys = keys.take(rows)
        features = features.take(rows, axis=1)
        psms = psms.take(rows)
    return Sample(features, *map(to_numpy, keys.columns)), psms


def fit_intensities(stage: Stage, runs: Sequence[StoredExamples]) -> bool:
    """Each run gives at most an equal share of the matches. Returns whether there was enough to learn from."""

    def write(folder: Path) -> dict[str, bool]:
        pieces = []
        for found in runs:
            examples = found.load()
            # Rows are stored in the order of a hash, so the first are a random draw.
            psms = examples.psms.take(np.sort(examples.known)[: math.ceil(MAX_MATCHES / len(runs))])
            pieces.append((Fragments.of(psms, found.fixed_mods), composition_keys(psms)))
        factors = learn_intensities(pieces)
        if factors is not None:
            save_arrays(_Factors(factors), folder / _FACTORS_FILE)
        return {"is_learned": factors is not None}

    return stage.build(write)["is_learned"]


def load_factors(stage: Stage) -> Floats:
    return load_arrays(_Factors, stage / _FACTORS_FILE).values
