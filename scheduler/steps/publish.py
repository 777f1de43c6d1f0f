"""The third pass over a dataset's runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.nodes.store.parts import ParsedRun, bytes_of
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.publish import Publication, PublishedRun, ScoredRun, of_part, publish_run
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, reading_starts
from percogrid.scheduler.steps.reduce import Reduced
from percogrid.scheduler.steps.score import Scored

_NUMBERS_OF_A_MATCH = 70
_BYTES_PER_TALLY = 50


@dataclass(frozen=True)
class Published:
    plan: Publication
    stages: list[Stage]  # of each run, as is the next
    runs: list[PublishedRun]
    partitions: int  # of the peptides

    def files(self, name: str) -> list[Path]:
        """Those of one kind, a file for each part."""
        runs = zip(self.stages, self.runs, strict=True)
        return [stage / of_part(part, name) for stage, run in runs for part in range(len(run["best_bytes"]))]


def publish_runs(
    steps: Steps, runs: Sequence[ParsedRun], scored: Scored, reduced: Reduced, settings: Settings
) -> Published:
    psms = reduced.psms.summary
    enzyme = (settings.proteins or ProteinSettings()).enzyme
    text = sum(run.contents["text_bytes"] for run in runs) // sum(run.contents["psms"] for run in runs)
    size = reduced.wanted_rows * (text + _NUMBERS_OF_A_MATCH) + psms["accepted"]["0.05"] * _BYTES_PER_TALLY
    partitions = count_partitions(steps, size)
    plan = Publication(
        reduced.psms.stage,
        settings.for_matches(),
        enzyme,
        scored.is_combined,
        reading_starts(range(partitions), partitions, scored.parts[-1].stop),
    )
    common = reduced.peptides.stage.next("published", enzyme)
    stages = []
    tasks = []
    for number, (run, stage, parts) in enumerate(zip(runs, scored.stages, scored.parts, strict=True)):
        stages.append(common.next("published", number, run.name))
        own = ScoredRun(run.name, number, scored.texts[number], stage, reduced.wanted[parts.start : parts.stop])
        tasks.append(steps.task(publish_run, stages[-1], own, plan, run=run.name, size=bytes_of(run)))
    return Published(plan, stages, steps.run("Writing PSMs", tasks), partitions)
