"""The steps of a dataset in which some spectra were searched more than once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from percogrid.engine.arrays import components
from percogrid.engine.naming.decoys import DecoyMark, marks_in
from percogrid.engine.rescoring.columns import essential_features, missing_features
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Counts
from percogrid.nodes.store.parts import ParsedRun, Part, bytes_of, part_name
from percogrid.nodes.store.ranges import first_key
from percogrid.nodes.tasks.compare import SearchWords, list_words, unite_words
from percogrid.nodes.tasks.score import Combined, Entrant, Spelling, combine_searches, count_shares
from percogrid.scheduler.planning.plan import feature_problems
from percogrid.scheduler.planning.search_names import input_names, shared_words
from percogrid.scheduler.steps.compare import Lineup
from percogrid.scheduler.steps.dispatch import DatasetFailed, Steps
from percogrid.scheduler.steps.estimate import Level, Reduced, reduce_runs
from percogrid.scheduler.steps.score import Scored, numbers_of_parts, score_runs
from percogrid.scheduler.steps.train import Trained, train_without_leaks


@dataclass(frozen=True)
class Comparison:
    """What the proteins and modifications of a dataset's searches tell."""

    spelling: Spelling
    wholes: list[int]  # for each search; the slices of one database have the same number
    strangers: list[tuple[str, str]]  # pairs of searches that find the same peptides under other accessions


@dataclass(frozen=True)
class Combination:
    scored: Scored
    inputs: list[str]  # for each run of the lineup, its name in the column `search`
    files: list[Combined]
    strangers: list[tuple[str, str]]


@dataclass(frozen=True)
class Contribution:
    """What one search finds by itself, and its part in the accepted PSMs of the combination."""

    alone: Reduced
    won: Counts
    only: Counts


def train_searches(
    steps: Steps, lineup: Lineup, comparison: Comparison | None, settings: Settings, saved: Sequence[Model | None]
) -> tuple[Lineup, list[Trained]]:
    """The lineup with derived features, and the model of each of its runs. `saved` has an entry for each search."""
    searches = list(zip(lineup.searches.values(), saved, strict=True))
    features = [({lineup.runs[at].name: lineup.runs[at].features for at in own}, model) for own, model in searches]
    problems = [problem for own, model in features for problem in feature_problems(own, settings, model)]
    if problems:
        raise DatasetFailed("; ".join(problems))
    trained: dict[int, tuple[ParsedRun, Trained]] = {}
    wholes = comparison.wholes if comparison else range(len(searches))
    for whole in dict.fromkeys(wholes):
        slices = [search for search, number in zip(searches, wholes, strict=True) if number == whole]
        for places, model, chosen in _trainings(lineup, slices, settings):
            runs, models = train_without_leaks(steps, [lineup.runs[at] for at in places], chosen, model)
            trained |= dict(zip(places, zip(runs, models, strict=True), strict=True))
    pairs = [trained[at] for at in range(len(trained))]
    return replace(lineup, runs=[run for run, _ in pairs]), [model for _, model in pairs]


def _trainings(
    lineup: Lineup, slices: Sequence[tuple[list[int], Model | None]], settings: Settings
) -> list[tuple[list[int], Model | None, Settings]]:
    """The runs of one search that are trained together, with their saved model and their settings.

    The slices of a spectrum file always share a model, or their scores could not be compared.
    """
    if len(slices) == 1 or len({id(model) for _, model in slices}) > 1:
        return [(places, model, settings) for places, model in slices]
    places = sorted(at for runs, _ in slices for at in runs)
    saved = slices[0][1]
    if saved or settings.model_per == "dataset":
        return [(places, saved, settings)]
    by_file = (sorted(set(file).intersection(places)) for file in lineup.files.values())
    return [(file, None, replace(settings, model_per="dataset")) for file in by_file if file]


def saved_models(lineup: Lineup, models: Mapping[str, Model]) -> list[Model | None]:
    """For each search, of the models whose features it has, the one that is named most like it."""
    chosen: list[Model | None] = []
    for search, own in lineup.searches.items():
        run = lineup.runs[own[0]]
        fits = {
            name: (shared_words(name, search, run), len(essential_features(model.features)))
            for name, model in models.items()
            if not missing_features(model.features, run.features)
        }
        best = [name for name, fit in fits.items() if fit == max(fits.values())]
        if len(best) != 1:
            cause = "several fit its features and its name alike" if best else "it lacks features of each"
            raise DatasetFailed(
                f"none of the saved models ({', '.join(models)}) can be chosen for run {run.name!r}: {cause}. "
                "Name the searches as those that were saved, or give one file of the folder `models`"
            )
        chosen.append(models[best[0]])
    return chosen


def marks_of(runs: Sequence[ParsedRun]) -> list[DecoyMark]:
    return marks_in(run.contents["decoy_mark"] for run in runs)


def combine_runs(
    steps: Steps, lineup: Lineup, comparison: Comparison, models: Sequence[Trained], settings: Settings
) -> Combination:
    """The second pass, with a task for each spectrum file. One that was searched once is respelled too."""
    runs = lineup.runs
    files = lineup.files
    spelling = comparison.spelling
    wholes = {
        at: whole for search, whole in zip(lineup.searches.values(), comparison.wholes, strict=True) for at in search
    }
    parts = numbers_of_parts(max(len(runs[at].contents["parts"]) for at in file) for file in files.values())
    common = steps.stage("combined", settings, parts[-1].stop, spelling.words.key)
    stages = []
    tasks = []
    inputs = []
    for file, own in zip(files.values(), parts, strict=True):
        inputs += (names := input_names([runs[at] for at in file]))
        entrants = [
            Entrant(
                name=called,
                parts=runs[at].parts,
                trained=models[at].stage,
                unspelled=runs[at].contents["unspelled"],
                features=runs[at].contents["features"],
                whole=wholes[at],
            )
            for at, called in zip(file, names, strict=True)
        ]
        stages.append(common.next("winners", [(models[at].stage.key, runs[at].identity) for at in file], names, own))
        given = entrants, [first_key(part, parts[-1].stop) for part in own], spelling, settings
        size = sum(bytes_of(runs[at]) for at in file)
        tasks.append(steps.task(combine_searches, stages[-1], *given, run=runs[file[0]].name, size=size))
    found = steps.run("Combining the searches", tasks)
    texts = [
        [Part(stage / part_name(at), (), 0, runs[file[0]].derived) for at in range(len(own))]
        for stage, own, file in zip(stages, parts, files.values(), strict=True)
    ]
    whole = steps.stage("scored", [own.key for own in stages])
    sizes = [own["sizes"] for own in found]
    return Combination(
        Scored(whole, stages, parts, sizes, texts, is_combined=True), inputs, found, comparison.strangers
    )


def compare_searches(steps: Steps, lineup: Lineup) -> Comparison:
    """Settle on one spelling, and find the searches that are slices of one."""
    runs = lineup.runs
    names = list(lineup.searches)
    lists = [steps.stage("words", run.key) for run in runs]
    tasks = [
        steps.task(list_words, stage, run.parts, run=run.name, size=bytes_of(run))
        for stage, run in zip(lists, runs, strict=True)
    ]
    steps.run("Listing proteins and modifications", tasks)
    members = list(lineup.searches.values())
    kinds = [essential_features(runs[search[0]].features) for search in members]
    searches = [
        SearchWords([lists[at] for at in search], marks_of([runs[at] for at in search]), kinds.index(kind))
        for search, kind in zip(members, kinds, strict=True)
    ]
    keys = [[runs[at].key for at in search] for search in members]
    stage = steps.stage("spelling", keys, [search.engine for search in searches])
    databases = steps.one("Uniting the spellings", unite_words, stage, searches)
    fixed = {(run.contents["unspelled"]["on_cysteine"], run.contents["unspelled"]["label"]) for run in runs}
    slices = np.array(databases["slices"], np.int64).reshape(-1, 2)
    return Comparison(
        spelling=Spelling(stage, len(fixed) > 1),
        wholes=components(len(searches), *slices.T).tolist(),
        strangers=[(names[first], names[second]) for first, second in databases["strangers"]],
    )


def contributions(
    steps: Steps, lineup: Lineup, models: Sequence[Trained], scored: Scored, psms: Level, settings: Settings
) -> list[Contribution]:
    """For each search. Its decoys are checked here too, since among the winners they need not match the targets."""
    entries = {
        at: (stage, place)
        for stage, file in zip(scored.stages, lineup.files.values(), strict=True)
        for place, at in enumerate(file)
    }
    alone = []
    tasks = []
    for own in lineup.searches.values():
        by_itself = score_runs(steps, [lineup.runs[at] for at in own], [models[at] for at in own], settings)
        alone.append(reduce_runs(steps, by_itself, settings, has_proteins=False))
        tasks.append(steps.task(count_shares, psms.stage.next("shares", own), psms.stage, [entries[at] for at in own]))
    shares = steps.run("Counting what each search adds", tasks)
    return [Contribution(own, *counts) for own, counts in zip(alone, shares, strict=True)]
