"""The task that adds the sensitive preset's features to one run."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, to_numpy
from percogrid.engine.hashing import hash_text
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.prediction.fixed_mods import FixedMods
from percogrid.engine.run_models.derived import MASS_SURPRISE, Derived, FeatureRecipe, RunFeatureModels
from percogrid.engine.run_models.forms import is_outweighed
from percogrid.engine.run_models.similarity import Similarity
from percogrid.engine.summary import DerivedFeatures
from percogrid.nodes.store.files import write_arrow, write_parquet
from percogrid.nodes.store.parts import Derivation, ParsedRun
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.examples import FoundExamples, load_factors, read_observed
from percogrid.nodes.tasks.predict import coordinates_of, coordinates_of_part

ELUTION_FILE = "elution.arrow"


@dataclass(frozen=True)
class Learned:
    """What earlier tasks found out for a run."""

    examples: FoundExamples
    fixed_mods: FixedMods
    listed: Stage
    predicted: list[Stage]  # of the whole dataset, as is the next
    intensities: Stage | None


def derive_features(stage: Stage, run: ParsedRun, learned: Learned, recipe: FeatureRecipe) -> Derivation:
    """Fit the run's own models, and store their features beside each of its parts."""

    def write(folder: Path) -> Derivation:
        examples, fixed = learned.examples.load(), learned.fixed_mods
        similarity = Similarity(load_factors(learned.intensities), fixed) if learned.intensities else None
        models = RunFeatureModels(examples, coordinates_of(examples.psms, fixed, learned.predicted), recipe, similarity)
        for part in run.parts:
            psms = read_observed(run, part, recipe, ["is_decoy", "scan_key", "spectrum_key"])
            derived = models.features(psms, coordinates_of_part(part, len(psms), learned.listed, learned.predicted))
            columns: dict[str, object] = {feature_column(name): values for name, values in derived.features.items()}
            columns["fold_key"] = derived.keys if examples.has_peptides else psms["scan_key"]
            chooses_forms = MASS_SURPRISE in models.used and examples.has_peptides and not recipe.is_first_release
            columns["is_wrong_form"] = _is_wrong_form(psms, derived) if chooses_forms else np.zeros(len(psms), np.bool_)
            write_parquet(pa.table(columns), folder / part.path.name, is_kept_work=True)
        write_arrow(models.elution, folder / ELUTION_FILE)
        outcome = DerivedFeatures(
            used=models.used, unfair=models.unfair, peptides=len(examples.known), retention=models.retention_fits
        )
        return {"features": models.names, "outcome": outcome}

    return stage.build(write)


def _is_wrong_form(psms: pa.Table, derived: Derived) -> Flags:
    spectra, is_decoy = to_numpy(psms["spectrum_key"]), to_numpy(psms["is_decoy"])
    sequences = hash_text(pc.coalesce(psms["sequence"], psms["proforma"]))
    return derived.is_isotope_peak | is_outweighed(spectra, sequences, is_decoy, derived.features[MASS_SURPRISE])
