"""Score: apply the models to every match, and let the matches of each spectrum compete.

This is the second pass over a run, with one task for all its searches. The score is in `engine/rescoring/model.py`,
the competition in `engine/confidence/competition.py`, and what makes searches comparable in `engine/combining/`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

from percogrid.engine.combining.spellings import lent_to_silent
from percogrid.engine.loading.mass_check import ImplicitFixedMods
from percogrid.engine.settings import Settings
from percogrid.nodes.store.parts import Part, bytes_of, stored_part_name
from percogrid.nodes.store.ranges import first_key
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.score import RunScores, RunSearch, score_run
from percogrid.scheduler.planning.search_names import input_names
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.train import Trained


@dataclass(frozen=True, kw_only=True)
class ScoredRun:
    """One run after its competition."""

    stage: Stage
    part_numbers: range  # in the dataset
    parts: list[Part]  # where the winners' text is
    search_names: list[str]  # as the PSMs' column `search` has them
    scores: RunScores


@dataclass(frozen=True)
class Scored:
    """The winners of all runs."""

    whole: Stage  # stands for them all in the keys of later stages
    runs: list[ScoredRun]

    @property
    def part_count(self) -> int:
        return self.runs[-1].part_numbers.stop

    def files(self, name_of: Callable[[int], str]) -> list[tuple[Path, int]]:
        """One kind of file of every part, with the size of that part's winners."""
        return [(run.stage / name_of(part), size) for run in self.runs for part, size in enumerate(run.scores["sizes"])]


def score_runs(steps: Steps, layout: SearchLayout, models: Sequence[Trained], settings: Settings) -> Scored:
    """Keep the winner of each spectrum. `models` has one for each position of the layout."""
    settings = settings.for_matches()
    spelling = layout.spelling
    runs = list(layout.by_run.values())
    part_counts = [max(len(search.contents["parts"]) for search in layout.at(positions)) for positions in runs]
    part_numbers = [range(start, stop) for start, stop in pairwise(accumulate(part_counts, initial=0))]
    part_count = sum(part_counts)
    common = steps.stage("scoring", settings, part_count, spelling.words.key if spelling else None)
    run_searches = _searches_of_runs(layout, models)

    stages = []
    tasks = []
    for positions, searches, numbers in zip(runs, run_searches, part_numbers, strict=True):
        parsed = layout.at(positions)
        identities = [
            (search.name, search.trained.key, run.identity) for search, run in zip(searches, parsed, strict=True)
        ]
        stage = common.next("winners", identities, numbers)
        addresses = [first_key(number, part_count) for number in numbers]
        size = sum(map(bytes_of, parsed))
        stages.append(stage)
        tasks.append(
            steps.task(score_run, stage, searches, addresses, spelling, settings, run=parsed[0].name, size=size)
        )
    results = steps.run("Combining the searches" if spelling else "Scoring", tasks)

    scored = []
    for stage, searches, numbers, scores in zip(stages, run_searches, part_numbers, results, strict=True):
        parts = list(searches[0].parts)
        if spelling:  # the task has stored the winners anew
            parts = [
                Part(stage / stored_part_name(at), features=(), salt=0, derived=parts[0].derived)
                for at in range(len(numbers))
            ]
        names = [search.name for search in searches]
        scored.append(ScoredRun(stage=stage, part_numbers=numbers, parts=parts, search_names=names, scores=scores))
    return Scored(steps.stage("scored", [stage.key for stage in stages]), scored)


def _searches_of_runs(layout: SearchLayout, models: Sequence[Trained]) -> list[list[RunSearch]]:
    slice_groups = {
        position: group
        for positions, group in zip(layout.by_search.values(), layout.slice_groups, strict=True)
        for position in positions
    }

    implicit_mods: dict[int, ImplicitFixedMods] = {}
    for positions in layout.by_search.values():
        of_runs = [run.contents["implicit_mods"] for run in layout.at(positions)]
        implicit_mods.update(zip(positions, lent_to_silent(of_runs), strict=True))

    def search_at(position: int, name: str) -> RunSearch:
        parsed = layout.parsed[position]
        return RunSearch(
            name=name,
            parts=parsed.parts,
            trained=models[position].stage,
            spectra=parsed.contents["spectra"],
            implicit_mods=implicit_mods[position],
            features=parsed.contents["features"],
            slice_group=slice_groups[position],
        )

    return [list(map(search_at, positions, input_names(layout.at(positions)))) for positions in layout.by_run.values()]
