"""The first pass over a run: read it, derive its features, and draw its share of the training sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.findings import warning
from percogrid.engine.formats.searches.records import NoMatches
from percogrid.engine.loading.run import Run
from percogrid.engine.run_models.derived import FeatureRecipe
from percogrid.engine.settings import Settings
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.stages import Store
from percogrid.nodes.tasks.derive import Derivations
from percogrid.nodes.tasks.ingest import by_search, ingest, is_separate_search
from percogrid.nodes.tasks.spectra import with_spectra
from percogrid.nodes.tasks.train import draw_ahead

_SPARE = 1.25  # in the draw, since the dataset's size is only guessed
_MANY = 0.2  # of the spectra


@dataclass(frozen=True)
class Preparation:
    """What the first pass must know besides its run."""

    store: Store
    dataset: str
    budget: Budget
    settings: Settings
    recipe: FeatureRecipe | None
    trains: bool  # one model on the whole dataset, or guards a saved one
    holds: bool  # later steps run in this process, so a run keeps its tables in memory


def prepare_input(plan: Preparation, given: Run, share_of_bytes: float) -> list[ParsedRun]:
    """The runs of an input. Where it has several, each is left to `prepare_run` in a task of its own.

    An input without matches has none. Whether one that lacks decoys or targets can stay depends on the others.
    """
    settings = plan.settings
    is_alone = share_of_bytes == 1
    try:
        runs = ingest(plan.store, given, settings.reading, settings.decoy_pattern, plan.budget)
    except NoMatches:
        if is_alone or given.decoy:
            raise
        return []
    fault = next(filter(None, (run.contents["label_fault"] for run in runs)), None)
    if fault and is_alone:
        raise InputError.at(given.target, fault)
    runs = [replace(run, ignored=settings.ignore_features) for run in runs]
    if settings.fdr != "competition" and not fault and not all(map(is_separate_search, by_search(runs))):
        cause = (
            "spectra do not each have as many decoy as target matches, so this is a search of a concatenated "
            f"database. The {settings.fdr} estimate is only valid for separate searches; use --fdr competition"
        )
        raise InputError.at(given.target, cause)
    if not all(run.features for run in runs):
        raise InputError.at(given.target, "--ignore-feature leaves it no feature")
    expected = round(sum(run.contents["psms"] for run in runs) / share_of_bytes)
    return [run if run.contents["is_cut"] else prepare_run(plan, run, given.spectra_choices, expected) for run in runs]


def prepare_run(plan: Preparation, run: ParsedRun, spectra: Sequence[Path], expected_psms: int) -> ParsedRun:
    """All that needs no other run. `expected_psms` are those of the whole dataset."""
    run = with_spectra(run, spectra, plan.settings.reading) if spectra else run
    run = _with_advice(run, plan.settings)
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


def _with_advice(run: ParsedRun, settings: Settings) -> ParsedRun:
    own = run.contents
    is_chimeric = own["has_windows"] and own["spectra_with_several"] > _MANY * own["spectra"] and not own["is_pair"]
    if not is_chimeric or settings.chimeric or not settings.has_competition:
        return run
    windows = warning(
        "isolation-windows",
        "its precursor masses are a fixed cycle of isolation windows, as in data-independent acquisition, yet only "
        "the best match of each is kept.",
        "With --chimeric, a spectrum may keep several peptides.",
    )
    return replace(run, contents={**own, "findings": [*own["findings"], (0, windows)]})
