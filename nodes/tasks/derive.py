"""Add the sensitive preset's features to one run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, to_numpy
from percogrid.engine.hashing import hash_text
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.run_models.derived import MASS_SURPRISE, Derived, FeatureRecipe, RunFeatureModels
from percogrid.engine.run_models.forms import is_outweighed
from percogrid.engine.run_models.similarity import Similarity
from percogrid.engine.summary import DerivedFeatures
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.files import write_arrow, write_parquet
from percogrid.nodes.store.parts import Derivation, ParsedRun, Part
from percogrid.nodes.store.ranges import KeyRange
from percogrid.nodes.store.stages import Stage, Store
from percogrid.nodes.tasks.examples import StoredExamples, find_examples, load_factors, read_observed
from percogrid.nodes.tasks.predict import coordinates_of, fixed_mods, predictor_for

ELUTION_FILE = "elution.arrow"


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
        """Intensities are learned from all runs, and DeepLC is too slow to predict a peptide twice."""
        return self.recipe.predictor == "deeplc" or self.teaches(run)

    def teaches(self, run: ParsedRun) -> bool:
        return self.recipe.settings.intensities and run.contents["has_ions"]

    def stage(self, kind: str, run: ParsedRun, *depends_on: object) -> Stage:
        return self.store.stage(self.dataset, kind, run.key, run.features, self.recipe, *depends_on)

    def derive(self, run: ParsedRun, stage: Stage | None = None, learned: Learned | None = None) -> ParsedRun:
        """Fit the run's own models, and store their features beside each of its parts."""
        stage = stage or self.stage("derived", run)
        held = list[pa.Table]()
        derivation = stage.build(partial(self._write, run, learned, held))
        return replace(run, derived=stage, derivation=derivation, held_derived=next(iter(held), None))

    def _write(self, run: ParsedRun, learned: Learned | None, held: list[pa.Table], folder: Path) -> Derivation:
        recipe = self.recipe
        similarity = None
        if learned:
            examples = learned.examples.load()
            fixed = learned.examples.fixed_mods
            similarity = Similarity(load_factors(learned.intensities), fixed) if learned.intensities else None
        else:
            examples = find_examples(run, recipe)
            fixed = fixed_mods(run.parts) if recipe.predictor != "none" else {}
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
            write_parquet(table, folder / part.path.name, True)
            held += [table] * (run.held is not None)
        write_arrow(models.elution, folder / ELUTION_FILE)
        outcome = DerivedFeatures(
            used=models.used, unfair=[], peptides=len(examples.known), retention=models.retention_fits
        )
        return {"features": models.names, "outcome": outcome}


def _is_wrong_form(part: Part, psms: pa.Table, derived: Derived) -> Flags:
    spectra, is_decoy = map(to_numpy, part.read(["spectrum_key", "is_decoy"])[0].columns)
    sequences = hash_text(pc.coalesce(psms["sequence"], psms["proforma"]))
    return derived.is_isotope_peak | is_outweighed(spectra, sequences, is_decoy, derived.features[MASS_SURPRISE])
