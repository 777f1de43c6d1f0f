"""The tasks that find each run's confident matches, and learn fragment intensities from those of all runs."""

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
from percogrid.engine.naming.columns import charge_features, charges_of
from percogrid.engine.prediction.fixed_mods import FixedMods
from percogrid.engine.rescoring.sample import Sample, is_sampled, sample_share
from percogrid.engine.run_models.derived import COLUMNS, FeatureRecipe
from percogrid.engine.run_models.examples import Examples, file_keys
from percogrid.engine.run_models.similarity import MAX_MATCHES, Fragments, learn_intensities
from percogrid.nodes.store.files import load_arrays, read_arrow, save_arrays, write_arrow
from percogrid.nodes.store.parts import ParsedRun, Part
from percogrid.nodes.store.stages import Stage

_SAMPLE_SIZE, _SAMPLE_SIZE_FOR_SEVERAL_FILES = 100_000, 250_000
_KEYS = ["is_decoy", "scan_key", "spectrum_key", "match_key"]
_PSMS_FILE, _ROWS_FILE, _FACTORS_FILE = "examples.arrow", "rows.arrow", "factors.arrow"


class _Record(TypedDict):
    time: str | None
    has_peptides: bool


@dataclass(frozen=True)
class _Rows:
    known: Ints
    known_by_file: Ints
    poor_targets: Ints
    poor_decoys: Ints


@dataclass(frozen=True)
class _Factors:
    values: Floats


@dataclass(frozen=True)
class FoundExamples:
    """A run's examples in the store."""

    stage: Stage
    record: _Record

    def load(self) -> Examples:
        rows = load_arrays(_Rows, self.stage / _ROWS_FILE)
        return Examples(read_arrow(self.stage / _PSMS_FILE), **vars(rows), **self.record)


def read_observed(run: ParsedRun, part: Part, recipe: FeatureRecipe, more: Sequence[str] = ()) -> pa.Table:
    """The columns that features are derived from."""
    if recipe.is_first_release:  # which knew the charge from the features alone
        psms, flags = part.read([*COLUMNS, *more], names := charge_features(run.features))
        return psms.drop_columns("charge").append_column("charge", [charges_of(names, flags)])
    is_pin = run.contents["understanding"]["format"] == PIN_FORMAT  # whose `proforma` is `peptide`, parsed already
    columns = [name for name in COLUMNS if not (is_pin and name == "peptide")]
    return part.read([*columns, *more, *([IONS_COLUMN] if run.contents["has_ions"] else [])], [])[0]


def find_examples(stage: Stage, run: ParsedRun, recipe: FeatureRecipe) -> FoundExamples:
    """From a sample of the run."""

    def write(folder: Path) -> _Record:
        size = _SAMPLE_SIZE
        if run.contents["psms"] > size and not recipe.is_first_release and _has_several_files(run):
            size = _SAMPLE_SIZE_FOR_SEVERAL_FILES
        share = sample_share(run.contents["psms"], len(run.features), size)
        drawn = (_drawn(part, read_observed(run, part, recipe), share, recipe.settings.seed) for part in run.parts)
        pieces, tables = zip(*drawn, strict=True)
        sample, order = Sample.ordered(pieces)
        found = Examples.find(sample, pa.concat_tables(tables).take(order), recipe.settings)
        write_arrow(found.psms, folder / _PSMS_FILE)
        save_arrays(_Rows(found.known, found.known_by_file, found.poor_targets, found.poor_decoys), folder / _ROWS_FILE)
        return {"time": found.time, "has_peptides": found.has_peptides}

    return FoundExamples(stage, stage.build(write))


def _has_several_files(run: ParsedRun) -> bool:
    files = [np.unique(file_keys(part.read(["spectrum_file"], [])[0])) for part in run.parts]
    return len(np.unique(np.concatenate(files))) > 1


def _drawn(part: Part, psms: pa.Table, share: float, seed: int) -> tuple[Sample, pa.Table]:
    keys, features = part.read(_KEYS, part.features)
    if share < 1:
        rows = np.flatnonzero(is_sampled(to_numpy(keys["spectrum_key"]), share, seed))
        keys, features, psms = keys.take(rows), features.take(rows, axis=1), psms.take(rows)
    return Sample(features, *map(to_numpy, keys.columns)), psms


def fit_intensities(stage: Stage, runs: Sequence[tuple[FoundExamples, FixedMods]]) -> bool:
    """Each run gives at most an equal share of the matches. Returns whether there was enough to learn from."""

    def write(folder: Path) -> dict[str, bool]:
        pieces = []
        for found, fixed in runs:
            examples = found.load()
            # Rows are stored in the order of a hash, so the first are a random draw.
            psms = examples.psms.take(np.sort(examples.known)[: math.ceil(MAX_MATCHES / len(runs))])
            pieces.append((Fragments.of(psms, fixed), composition_keys(psms)))
        if (factors := learn_intensities(pieces)) is not None:
            save_arrays(_Factors(factors), folder / _FACTORS_FILE)
        return {"is_learned": factors is not None}

    return stage.build(write)["is_learned"]


def load_factors(stage: Stage) -> Floats:
    return load_arrays(_Factors, stage / _FACTORS_FILE).values
