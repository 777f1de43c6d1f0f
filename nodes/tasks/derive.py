"""Derive the sensitive preset's features of a run: find its confident matches, fit its models, and apply them.

Fragment intensities are learned from all runs. Retention is predicted by the built-in network on the spot, or by DeepLC
once for all runs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Groups, Ints, contiguous, to_numpy
from percogrid.engine.features.composition import composition_keys
from percogrid.engine.features.fragments import IONS_COLUMN
from percogrid.engine.formats.searches.pin import PIN_FORMAT
from percogrid.engine.hashing import hash_text
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.prediction import deeplc
from percogrid.engine.prediction.cache import PredictionCache, stored_precision
from percogrid.engine.prediction.fixed_mods import VOTERS, FixedMods, infer_fixed_mods, named_fixed_mods
from percogrid.engine.prediction.tokens import tokens_of
from percogrid.engine.rescoring.sample import Sample, sample_share
from percogrid.engine.run_models.derived import MASS_SURPRISE, Derived, FeatureRecipe, RunFeatureModels
from percogrid.engine.run_models.examples import Candidates, Examples
from percogrid.engine.run_models.forms import is_outweighed
from percogrid.engine.run_models.similarity import MAX_MATCHES, Fragments, Similarity, learn_intensities
from percogrid.engine.settings import Predictor
from percogrid.engine.summary import DerivedFeatures
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.files import load_arrays, read_arrow, save_arrays, write_arrow, write_part
from percogrid.nodes.store.parts import Derivation, ParsedRun, Part, side_by_side
from percogrid.nodes.store.ranges import KEY, KeyRange, write_sorted
from percogrid.nodes.store.stages import Stage, Store

ELUTION_FILE = "elution.arrow"
PEPTIDES_FILE = "peptides.arrow"
_SAMPLE_SIZE = 100_000  # PSMs of a run among which its confident ones are sought
_KEYS = ["is_decoy", "scan_key", "spectrum_key", "match_key"]
_PSMS_FILE = "examples.arrow"
_ROWS_FILE = "rows.arrow"
_FACTORS_FILE = "factors.arrow"
Predict = Callable[[pa.ChunkedArray, FixedMods], Floats]  # from peptides in ProForma

PREDICTIONS_FILE = "predictions.arrow"
_PEPTIDES_AT_ONCE = 65_536  # for DeepLC
_BUDGET_PER_SLOT = 128  # so that the cache takes about half of what a table may

_cache_of_process = lru_cache(1)(PredictionCache)


@dataclass(frozen=True)
class Learned:
    """What steps for the whole dataset have found out for a run."""

    examples: StoredExamples
    predicted: KeyRange | None  # by DeepLC
    intensities: Stage | None


@dataclass(frozen=True)
class Derivations:
    """How the runs of a dataset get their features."""

    store: Store
    dataset: str
    recipe: FeatureRecipe
    budget: Budget

    def needs_others(self, run: ParsedRun) -> bool:
        """Whether a run must wait for all: they teach intensities, and DeepLC is too slow to predict twice."""
        return self.recipe.predictor == "deeplc" or self.teaches(run)

    def teaches(self, run: ParsedRun) -> bool:
        """Whether intensities are learned from this run."""
        return self.recipe.settings.intensities and run.contents["has_ions"]

    def stage(self, kind: str, run: ParsedRun, *depends_on: object) -> Stage:
        return self.store.stage(self.dataset, kind, run.key, run.features, self.recipe, *depends_on)

    def derive(self, run: ParsedRun, stage: Stage | None = None, learned: Learned | None = None) -> ParsedRun:
        """Fit the run's own models, and store their features beside each of its parts."""
        stage = stage or self.stage("derived", run)
        tables = list[pa.Table]()  # filled only if the stage is built now, for a run that is in memory
        derivation = stage.build(partial(self._write, run, learned, tables))
        return replace(run, derived=stage, derivation=derivation, derived_in_memory=tables[0] if tables else None)

    def _write(self, run: ParsedRun, learned: Learned | None, tables: list[pa.Table], folder: Path) -> Derivation:
        recipe = self.recipe
        similarity = None
        if learned:
            examples = learned.examples.load()
            fixed = learned.examples.fixed_mods
            similarity = Similarity(load_factors(learned.intensities), fixed) if learned.intensities else None
        else:
            examples = find_examples(run, recipe)
            fixed = fixed_mods(run, recipe) if recipe.predictor != "none" else {}
        predict = predictor_for(recipe.predictor, self.budget, learned.predicted if learned else None)
        models = RunFeatureModels(examples, coordinates_of(examples.psms, fixed, predict), recipe, similarity)
        chooses_forms = MASS_SURPRISE in models.used and examples.has_peptides and recipe.chooses_forms
        for part in run.parts:
            psms = read_observed(run, part, recipe)
            derived = models.features(psms, coordinates_of(psms, fixed, predict))
            columns: dict[str, object] = {feature_column(name): values for name, values in derived.features.items()}
            columns["fold_key"] = derived.keys if examples.has_peptides else part.read(["scan_key"])[0]["scan_key"]
            is_wrong = _is_wrong_form(part, psms, derived) if chooses_forms else np.zeros(len(psms), np.bool_)
            table = pa.table({**columns, "is_wrong_form": is_wrong})
            write_part(table, folder / part.path.name)
            if run.in_memory is not None:
                tables.append(table)
        write_arrow(models.elution, folder / ELUTION_FILE)
        outcome = DerivedFeatures(
            used=models.used, unfair=[], peptides=len(examples.known), retention=models.retention_fits
        )
        return {"features": models.names, "outcome": outcome}


def _is_wrong_form(part: Part, psms: pa.Table, derived: Derived) -> Flags:
    spectra, is_decoy = map(to_numpy, part.read(["spectrum_key", "is_decoy"])[0].columns)
    sequences = hash_text(pc.coalesce(psms["sequence"], psms["proforma"]))
    return derived.is_isotope_peak | is_outweighed(spectra, sequences, is_decoy, derived.features[MASS_SURPRISE])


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
    """The confident matches of a run, in the store."""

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
    """The confident matches in a sample of the run."""
    share = sample_share(run.contents["psms"], len(run.features), _SAMPLE_SIZE)
    pieces = [_candidates(run, part, recipe).drawn(share, recipe.settings.seed) for part in run.parts]
    return Examples.find(pieces, share, recipe.settings, recipe.search)


def store_examples(stage: Stage, run: ParsedRun, recipe: FeatureRecipe, address: int | None) -> StoredExamples:
    """Store a run's examples for the steps of the whole dataset. With an `address`, list its peptides for DeepLC."""

    def write(folder: Path) -> _Record:
        found = find_examples(run, recipe)
        fixed = fixed_mods(run, recipe)
        write_arrow(found.psms, folder / _PSMS_FILE)
        save_arrays(_Rows(found.known), folder / _ROWS_FILE)
        size = 0 if address is None else list_peptides(run.parts, fixed, address, folder / PEPTIDES_FILE)
        return {"time": found.time, "has_peptides": found.has_peptides, "fixed_mods": fixed, "listed_bytes": size}

    return StoredExamples(stage, stage.build(write))


def _candidates(run: ParsedRun, part: Part, recipe: FeatureRecipe) -> Candidates:
    keys, features = part.read(_KEYS, part.features)
    return Candidates(Sample(features, *map(to_numpy, keys.columns)), read_observed(run, part, recipe))


def fit_intensities(stage: Stage, runs: Sequence[StoredExamples]) -> bool:
    """Learn fragment intensities from at most an equal share of each run. Returns whether there was enough."""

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


def fixed_mods(run: ParsedRun, recipe: FeatureRecipe) -> FixedMods:
    """The fixed modifications that the masses show, but the peptides do not spell."""
    if not recipe.votes_on_fixed_mods:
        implicit = run.contents["implicit_mods"]
        return named_fixed_mods(implicit["on_cysteine"], implicit["label"])
    columns = ["match_key", "proforma", "calculated_mass", "precursor_mass"]
    voters = _lowest(pa.concat_tables(_lowest(part.read(columns)[0]) for part in run.parts))
    masses = pc.coalesce(voters["calculated_mass"], voters["precursor_mass"])
    return infer_fixed_mods(voters["proforma"], to_numpy(masses))


def predictor_for(name: Predictor, budget: Budget, predicted: KeyRange | None) -> Predict | None:
    """What gives retention coordinates: DeepLC's stored answers, the built-in network, or nothing."""
    if predicted is None:
        return _cache_of_process(budget.part_bytes // _BUDGET_PER_SLOT).coordinates if name == "builtin" else None
    rows = predicted.read().sort_by("peptide")
    keys = to_numpy(rows["peptide"])
    coordinates = to_numpy(contiguous(rows["coordinates"]).flatten())

    def look_up(proforma: pa.ChunkedArray, fixed: FixedMods) -> Floats:
        return coordinates.reshape(len(keys), -1)[keys.searchsorted(hash_text(tokens_of(proforma, fixed)))]

    return look_up


def coordinates_of(psms: pa.Table, fixed: FixedMods, predict: Predict | None) -> Floats:
    """The predicted retention coordinates of some matches. Without a predictor there are no columns."""
    return predict(psms["proforma"], fixed) if predict else np.zeros((len(psms), 0))


def list_peptides(parts: Sequence[Part], fixed: FixedMods, address: int, path: Path) -> int:
    """Store a run's distinct peptides as a predictor sees them, with the key at which it will look for the answers."""
    pieces = []
    for part in parts:
        tokens = tokens_of(part.read(["proforma"])[0]["proforma"], fixed)
        pieces.append(_distinct(pa.table({KEY: hash_text(tokens), "tokens": tokens})))
    rows = _distinct(pa.concat_tables(pieces))
    write_sorted(rows.append_column("address", [np.full(len(rows), address, np.uint64)]), path)
    return int(rows.nbytes)


def predict_by_deeplc(stage: Stage, listed: KeyRange) -> int:
    """Predict each peptide of a range once, with an answer for each run that has it. Returns the size of those."""

    def write(folder: Path) -> int:
        rows = listed.read()
        peptides = _distinct(rows)
        starts = range(0, max(len(peptides), 1), _PEPTIDES_AT_ONCE)
        pieces = [deeplc.predict_coordinates(contiguous(peptides["tokens"][at : at + starts.step])) for at in starts]
        places = to_numpy(peptides[KEY]).searchsorted(to_numpy(rows[KEY]))
        values = stored_precision(np.concatenate(pieces))[places]
        coordinates = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        answers = pa.table({KEY: rows["address"], "peptide": rows[KEY], "coordinates": coordinates})
        write_sorted(answers, folder / PREDICTIONS_FILE)
        return int(answers.nbytes)

    return stage.build(write)


def _distinct(peptides: pa.Table) -> pa.Table:
    return peptides.take(Groups(to_numpy(peptides[KEY])).best())


def _lowest(psms: pa.Table) -> pa.Table:
    """A sample that depends on no order of rows."""
    return psms.take(np.argsort(to_numpy(psms["match_key"]))[:VOTERS])
