"""Quantify: from the accepted PSMs and their intensities to abundances by sample.

Its tasks are in `nodes/tasks/measure.py` and `nodes/tasks/quantify.py`. In `engine/quantification/`, `matching.py`
gives the PSMs their intensities, `normalise.py` evens the samples out, and `isobaric.py` and `label_free.py` summarise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.quantification.abundances import ABUNDANCE_KEYS, ABUNDANCE_TABLES, ION_TABLE, LINK_TABLES
from percogrid.engine.quantification.design import Design
from percogrid.engine.quantification.isobaric import Bridge
from percogrid.nodes.store.files import ROWS_FILE
from percogrid.nodes.store.ranges import KeyRange
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.measure import LevelLinks, MeasuredRun, RunToMeasure, index_peptides, measure_run
from percogrid.nodes.tasks.quantify import (
    AddedUp,
    Offsets,
    QuantPlan,
    Summarised,
    add_up_plex,
    add_up_sample,
    level_file,
    normalise_samples,
    summarise_plexes,
    summarise_samples,
)
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange
from percogrid.scheduler.steps.intensities import StudyIntensities
from percogrid.scheduler.steps.tabulate import Tables

_COPIES = 3  # a range takes so many times more memory while it is summarised than other tables do
_BYTES_PER_PSM = 200  # as if measuring read so much, which lets a cluster pack small runs into one task


@dataclass(frozen=True, kw_only=True)
class Quantified:
    """The abundances of a dataset, and the records of how they were made."""

    study: StudyIntensities
    runs: dict[str, MeasuredRun]
    added: list[AddedUp]  # for each sample or plex
    offsets: Offsets | None  # of label-free samples
    items: Mapping[str, int]  # the accepted ones of each level
    levels: dict[str, list[Summarised]]  # for each range
    tables: dict[str, list[Path]]
    stage: Stage  # stands for it all in the keys of later stages


def quantify(steps: Steps, study: StudyIntensities, tables: Tables, made: Mapping[str, list[Path]]) -> Quantified:
    """Quantify the peptides, and each further level whose links are among the tables that are `made`."""
    design = study.design
    levels = {
        level: LevelLinks(made[table], ABUNDANCE_KEYS[level]) for level, table in LINK_TABLES.items() if table in made
    }
    index = tables.peptides.stages[0].next(
        "index", [path.parent.name for level in levels.values() for path in level.files]
    )
    items = steps.run_one("Listing the accepted peptides", index_peptides, index, tables.parts["peptides"], levels)
    plan = QuantPlan(index=index, items=items, sample_count=len(design.samples), normalise=study.asked.normalise)

    stages, measured = _measure_runs(steps, study, tables, index)
    whole = index.next("quantified", [stage.key for stage in stages.values()], design, plan.normalise)
    groups = [whole.next("added", number) for number in range(len(design.groups))]
    added = steps.run("Adding up fractions", _adding_tasks(steps, design, groups, stages, measured, plan))

    normalised = whole.next("normalised")
    offsets = None
    if not design.is_isobaric:
        offsets = steps.run_one("Normalising the samples", normalise_samples, normalised, groups, plan.normalise)

    ranges: dict[str, list[Stage]] = {}
    tasks = []
    for level in items:
        files = [(stage / level_file(level), group["sizes"][level]) for stage, group in zip(groups, added, strict=True)]
        count = count_partitions(steps, _COPIES * sum(size for _, size in files))
        ranges[level] = [whole.next("abundances", level, number, count) for number in range(count)]
        for stage, rows in zip(ranges[level], exchange(steps, whole.next(level), files, count), strict=True):
            tasks.append(_summarising_task(steps, stage, rows, level, design=design, normalised=normalised, plan=plan))
    summarised = iter(steps.run("Summarising", tasks))

    parts = {ABUNDANCE_TABLES[level]: [stage / ROWS_FILE for stage in of_level] for level, of_level in ranges.items()}
    return Quantified(
        study=study,
        runs=measured,
        added=added,
        offsets=offsets,
        items=items,
        levels={level: [next(summarised) for _ in of_level] for level, of_level in ranges.items()},
        tables={**parts, ION_TABLE: [stage / ROWS_FILE for stage in stages.values()]},
        stage=whole,
    )


def _measure_runs(
    steps: Steps, study: StudyIntensities, tables: Tables, index: Stage
) -> tuple[dict[str, Stage], dict[str, MeasuredRun]]:
    """A stage and a record for each run, in the order of the dataset's runs."""
    design = study.design
    group_of = {run: group for group in design.groups for run in group.runs}
    channels = design.channels
    counted = set()
    stages = {}
    tasks = []
    for number, (name, written) in enumerate(zip(tables.psms.names, tables.psms.runs, strict=True)):
        table = study.rows.get(name)
        source = (table.stage.key, table.number, group_of[name].name) if table else name
        run = RunToMeasure(
            name=name,
            psm_files=tables.psms.files_of(number, ROWS_FILE),
            group=group_of[name],
            all_channels=channels,
            table=table,
            purity=study.purity.get(name),
            spectra=study.spectra.get(name),
            is_counted=source not in counted,
        )
        counted.add(source)
        purity = run.purity and (run.purity.stage.key, run.purity.number)
        stages[name] = index.next("measured", name, source, purity, run.group, channels, run.is_counted)
        size = None if run.spectra else _BYTES_PER_PSM * written["counts"]["psms"]["0.05"] + 1
        tasks.append(steps.task(measure_run, stages[name], run, index, size=size))
    return stages, dict(zip(stages, steps.run_or_refuse("Finding the intensities", tasks), strict=True))


def _adding_tasks(
    steps: Steps,
    design: Design,
    groups: Sequence[Stage],
    runs: Mapping[str, Stage],
    measured: Mapping[str, MeasuredRun],
    plan: QuantPlan,
) -> list[Task[AddedUp]]:
    width = max(len(group.channels) for group in design.groups)
    tasks = []
    for number, (stage, group) in enumerate(zip(groups, design.groups, strict=True)):
        size = _BYTES_PER_PSM * sum(measured[run]["ions"] for run in group.runs) + 1
        if design.is_isobaric:
            # A lone plex needs no bridge, and so loses no item that its reference lacks.
            reference = design.reference if len(design.groups) > 1 else None
            bridge = Bridge(
                is_reference=[sample == reference for sample in group.channels.values()],
                weights=design.bridge_weights[number] if design.bridge_weights else None,
            )
            of_plex = [runs[run] for run in group.runs]
            tasks.append(steps.task(add_up_plex, stage, number, of_plex, bridge, width, plan, size=size))
        else:
            fractions = [[runs[run] for run in injections] for injections in group.fractions]
            tasks.append(steps.task(add_up_sample, stage, number, fractions, plan, size=size))
    return tasks


def _summarising_task(
    steps: Steps, stage: Stage, rows: KeyRange, level: str, *, design: Design, normalised: Stage, plan: QuantPlan
) -> Task[Summarised]:
    names = list(design.samples)
    if not design.is_isobaric:
        return steps.task(summarise_samples, stage, rows, level, normalised, names, plan)
    numbers = {name: number for number, name in enumerate(names)}
    width = max(len(group.channels) for group in design.groups)
    samples = [[numbers[sample] for sample in group.channels.values()] for group in design.groups]
    padded = [of_plex + [0] * (width - len(of_plex)) for of_plex in samples]  # no value is in a padded channel
    return steps.task(summarise_plexes, stage, rows, level, padded, names, plan)
