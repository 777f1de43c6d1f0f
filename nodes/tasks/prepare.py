"""The first pass over a run: read it, derive its features, and draw its share of the training sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.loading.run import Run
from percogrid.engine.run_models.derived import FeatureRecipe
from percogrid.engine.settings import Settings
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.stages import Store
from percogrid.nodes.tasks.derive import Derivations
from percogrid.nodes.tasks.ingest import ingest, is_separate_search
from percogrid.nodes.tasks.spectra import with_spectra
from percogrid.nodes.tasks.train import draw_ahead

_SPARE = 1.25  # in the draw, since the dataset's size is only guessed


@dataclass(frozen=True)
class Preparation:
    """What the first pass must know besides its run."""

    store: Store
    dataset: str
    budget: Budget
    settings: Settings
    recipe: FeatureRecipe | None
    trains: bool  # one model on the whole dataset
    holds: bool  # later steps run in this process, so a run keeps its tables in memory


def prepare_input(plan: Preparation, given: Run, share_of_bytes: float) -> list[ParsedRun]:
    """The runs of an input. Where it has several, each is left to `prepare_run` in a task of its own."""
    settings = plan.settings
    runs = ingest(plan.store, given, settings.reading, settings.decoy_pattern, plan.budget)
    runs = [replace(run, ignored=settings.ignore_features) for run in runs]
    if settings.fdr != "competition" and not is_separate_search(runs):
        cause = (
            "spectra do not each have as many decoy as target matches, so this is a search of a concatenated "
            f"database. The {settings.fdr} estimate is only valid for separate searches; use --fdr competition"
        )
        raise InputError.at(given.target, cause)
    if not runs[0].features:
        raise InputError.at(given.target, "--ignore-feature leaves it no feature")
    if len(runs) > 1:
        return runs
    return [prepare_run(plan, runs[0], given.spectra_choices, round(runs[0].contents["psms"] / share_of_bytes))]


def prepare_run(plan: Preparation, run: ParsedRun, spectra: Sequence[Path], expected_psms: int) -> ParsedRun:
    """All that needs no other run. `expected_psms` are those of the whole dataset."""
    run = with_spectra(run, spectra, plan.settings.reading) if spectra else run
    derivations = plan.recipe and Derivations(plan.store, plan.dataset, plan.recipe, plan.budget)
    is_complete = not (derivations and derivations.needs_others(run))
    if derivations and is_complete:
        run = derivations.derive(run)
    share = _SPARE * plan.settings.train_size / expected_psms
    # Only while the tables are at hand. A job that finds its result there already needs no sample.
    if plan.trains and is_complete and share < 0.5 and not plan.holds and run.parts[0].held is not None:
        stage = plan.store.stage(plan.dataset, "drawn", run.identity, run.features, share, plan.settings.seed)
        draw_ahead(stage, run.parts[0], share, plan.settings.seed)
        run = replace(run, drawn=(stage, share))
    return run if plan.holds else run.released()
