"""The steps of a dataset in which some spectra were searched more than once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.rescoring.columns import essential_features, missing_features
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import Settings
from percogrid.engine.summary import Counts
from percogrid.nodes.store.parts import ParsedRun, Part, bytes_of, part_name
from percogrid.nodes.store.ranges import first_key
from percogrid.nodes.tasks.combine import Combined, Entrant, Spelling, combine_searches, count_shares
from percogrid.nodes.tasks.compare import list_words, unite_words
from percogrid.scheduler.planning.plan import feature_problems
from percogrid.scheduler.planning.search_names import input_names, shared_words
from percogrid.scheduler.steps.dispatch import DatasetFailed, Steps
from percogrid.scheduler.steps.reduce import Level, Reduced, reduce_runs
from percogrid.scheduler.steps.score import Scored, numbers_of_parts, score_runs
from percogrid.scheduler.steps.searches import Lineup
from percogrid.scheduler.steps.train import Trained, train_without_leaks


@dataclass(frozen=True)
class Combination:
    scored: Scored
    inputs: list[str]  # for each run of the lineup, its name in the column `search`
    files: list[Combined]
    strangers: list[tuple[str, str]]  # pairs of searches that name hardly any protein alike


@dataclass(frozen=True)
class Contribution:
    """What one search finds by itself, and its part in the accepted PSMs of the combination."""

    alone: Reduced
    won: Counts
    only: Counts


def train_searches(
    steps: Steps, lineup: Lineup, settings: Settings, saved: Sequence[Model | None]
) -> tuple[Lineup, list[Trained]]:
    """The lineup with derived features, and the model of each of its runs. `saved` has an entry for each search."""
    searches = list(zip(lineup.searches.values(), saved, strict=True))
    features = [({lineup.runs[at].name: lineup.runs[at].features for at in own}, model) for own, model in searches]
    if problems := [problem for own, model in features for problem in feature_problems(own, settings, model)]:
        raise DatasetFailed("; ".join(problems))
    trained: dict[int, tuple[ParsedRun, Trained]] = {}
    for own, model in searches:
        runs, models = train_without_leaks(steps, [lineup.runs[at] for at in own], settings, model)
        trained |= dict(zip(own, zip(runs, models, strict=True), strict=True))
    pairs = [trained[at] for at in range(len(trained))]
    return replace(lineup, runs=[run for run, _ in pairs]), [model for _, model in pairs]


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
        if len(best := [name for name, fit in fits.items() if fit == max(fits.values())]) != 1:
            cause = "several fit its features and its name alike" if best else "it lacks features of each"
            raise DatasetFailed(
                f"none of the saved models ({', '.join(models)}) can be chosen for run {run.name!r}: {cause}. "
                "Name the searches as those that were saved, or give one file of the folder `models`"
            )
        chosen.append(models[best[0]])
    return chosen


def marks_of(runs: Sequence[ParsedRun]) -> list[DecoyMark]:
    return sorted({DecoyMark(**run.contents["decoy_mark"]) for run in runs if run.contents["decoy_mark"]})


def combine_runs(steps: Steps, lineup: Lineup, models: Sequence[Trained], settings: Settings) -> Combination:
    """The second pass, with a task for each spectrum file. One that was searched once is respelled too."""
    runs, files, (spelling, strangers) = lineup.runs, lineup.files, _spelling(steps, lineup)
    parts = numbers_of_parts(max(len(runs[at].contents["parts"]) for at in file) for file in files.values())
    common, stages, tasks, inputs = steps.stage("combined", settings, parts[-1].stop, spelling.words.key), [], [], []
    for file, own in zip(files.values(), parts, strict=True):
        inputs += (names := input_names([runs[at] for at in file]))
        entrants = [
            Entrant(called, runs[at].parts, models[at].stage, runs[at].contents["unspelled"])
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
    whole, sizes = steps.stage("scored", [own.key for own in stages]), [own["sizes"] for own in found]
    return Combination(Scored(whole, stages, parts, sizes, texts, is_combined=True), inputs, found, strangers)


def _spelling(steps: Steps, lineup: Lineup) -> tuple[Spelling, list[tuple[str, str]]]:
    runs, names = lineup.runs, list(lineup.searches)
    lists = [steps.stage("words", run.key) for run in runs]
    tasks = [
        steps.task(list_words, stage, run.parts, run=run.name, size=bytes_of(run))
        for stage, run in zip(lists, runs, strict=True)
    ]
    steps.run("Listing proteins and modifications", tasks)
    searches = [([lists[at] for at in own], marks_of([runs[at] for at in own])) for own in lineup.searches.values()]
    stage = steps.stage("spelling", [[runs[at].key for at in own] for own in lineup.searches.values()])
    strangers = steps.one("Uniting the spellings", unite_words, stage, searches)
    fixed = {(run.contents["unspelled"]["on_cysteine"], run.contents["unspelled"]["label"]) for run in runs}
    return Spelling(stage, len(fixed) > 1), [(names[first], names[second]) for first, second in strangers]


def contributions(
    steps: Steps, lineup: Lineup, models: Sequence[Trained], scored: Scored, psms: Level, settings: Settings
) -> list[Contribution]:
    """For each search. Its decoys are checked here too, since among the winners they need not match the targets."""
    entries = {
        at: (stage, place)
        for stage, file in zip(scored.stages, lineup.files.values(), strict=True)
        for place, at in enumerate(file)
    }
    alone, tasks = [], []
    for own in lineup.searches.values():
        by_itself = score_runs(steps, [lineup.runs[at] for at in own], [models[at] for at in own], settings)
        alone.append(reduce_runs(steps, by_itself, settings, has_proteins=False))
        tasks.append(steps.task(count_shares, psms.stage.next("shares", own), psms.stage, [entries[at] for at in own]))
    shares = steps.run("Counting what each search adds", tasks)
    return [Contribution(own, *counts) for own, counts in zip(alone, shares, strict=True)]
