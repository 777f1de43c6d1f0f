"""The steps from a dataset's finished tables to its tables by run, the quality of its runs and its search index."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.engine.summary import RunMeasures
from percogrid.nodes.store.parts import ParsedRun
from percogrid.nodes.store.results import ACCESSIONS_FILE, QUALITY_FILE, SEQUENCES_FILE, index_file
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.by_run import Presence, Tallies, write_peptide_runs, write_protein_runs, write_quality
from percogrid.nodes.tasks.lookup import INDEX_FILE, index_part, list_accessions, write_sequences
from percogrid.nodes.tasks.publish import Survey, survey_run
from percogrid.nodes.tasks.score import ROWS_FILE
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions
from percogrid.scheduler.steps.levels import Identified

INDEXED_FROM = 500_000  # PSMs; a smaller table is scanned quickly enough

_FEW_PSMS = 20  # a run with fewer at 1% is described by those at 5%
_BYTES_PER_TALLY, _BYTES_PER_PEPTIDE, _BYTES_PER_CELL = 50, 100, 50
_PAIRED_RUNS, _PAIRED_PEPTIDES = 600, 200_000  # pairs of runs are compared up to so many, on so many peptides


@dataclass
class Study:
    """What is known of a dataset run by run, and the files that its result gains."""

    measures: list[RunMeasures]
    tables: dict[str, list[Stage]]
    overlap: dict[str, list[int]]
    files: dict[str, Path] = field(default_factory=dict)
    run_proteins: list[int] | None = None


def study_runs(
    steps: Steps,
    runs: Sequence[ParsedRun],
    found: Identified,
    protein_rows: Sequence[Stage] | None,
    database: Stage | None,
    settings: Settings,
) -> Study:
    """`database` is the digested FASTA."""
    proteins = protein_rows[0] if protein_rows else None
    tallies, surveys = _survey(steps, runs, found, Enzyme.named((settings.proteins or ProteinSettings()).enzyme))
    accepted, parts = found.peptides.summary["accepted"]["0.01"], found.peptides.rows
    sampled = min(_PAIRED_PEPTIDES / max(accepted, 1), 1.0) if 1 < len(runs) <= _PAIRED_RUNS else 0.0
    size = _BYTES_PER_TALLY * sum(survey["tallied"] for survey in surveys) + _BYTES_PER_PEPTIDE * accepted
    step = max(len(parts) // count_partitions(steps, size), 1)
    whole = tallies.surveys[0].next("by-run", [stage.key for stage in tallies.surveys], proteins and proteins.key)
    shares = {
        whole.next("peptide-runs", [part.key for part in share]): share
        for share in (parts[at : at + step] for at in range(0, len(parts), step))
    }
    counting = [steps.task(write_peptide_runs, *share, tallies, proteins, sampled) for share in shares.items()]
    of_peptides = _added_up(steps.run("Counting peptides by run", counting))
    measures: list[RunMeasures] = [
        {**survey["measures"], "peptides": held, "peptides_alone": alone}
        for survey, held, alone in zip(surveys, of_peptides["held"], of_peptides["alone"], strict=True)
    ]
    study = Study(measures, {"peptide_runs": list(shares)}, {"peptides": of_peptides["in_runs"]})

    quality = whole.next("quality")
    others = [steps.task(write_quality, quality, tallies.surveys, list(shares), sampled)]
    study.files[QUALITY_FILE] = quality / QUALITY_FILE
    if proteins and database:
        sequences = proteins.next("sequences", database.key)
        others.append(steps.task(write_sequences, sequences, proteins, database))
        study.files[SEQUENCES_FILE] = sequences / ROWS_FILE
    counting = []
    if proteins:
        count = count_partitions(steps, _BYTES_PER_CELL * of_peptides["cells"])
        study.tables["protein_runs"] = stages = [whole.next("protein-runs", at, count) for at in range(count)]
        given = list(shares), proteins, tallies.names
        counting = [steps.task(write_protein_runs, stage, *given, at, count) for at, stage in enumerate(stages)]
    if counted := steps.run_beside("Counting proteins by run", counting, others)[0]:
        of_groups = _added_up(counted)
        study.overlap["proteins"], study.run_proteins = of_groups["in_runs"], of_groups["held"]
    if sum(found.run_rows) >= INDEXED_FROM:
        study.files |= _index(steps, found)
    return study


def _survey(steps: Steps, runs: Sequence[ParsedRun], found: Identified, enzyme: Enzyme) -> tuple[Tallies, list[Survey]]:
    sizes, stages, tasks = [len(run.parts) for run in runs], [], []
    for run, counts, (start, stop) in zip(runs, found.run_counts, pairwise(np.cumsum([0, *sizes])), strict=True):
        parts, q = found.psms.rows[start:stop], 0.01 if counts["psms"]["0.01"] >= _FEW_PSMS else 0.05
        stages.append(parts[0].next("survey", [part.key for part in parts], enzyme, q))
        tasks.append(steps.task(survey_run, stages[-1], parts, run.derived, enzyme, q, run=run.name))
    return Tallies([run.name for run in runs], stages, sizes), steps.run("Judging each run", tasks)


def _added_up(shares: Sequence[Presence]) -> Presence:
    held, alone, in_runs = np.sum([(own["held"], own["alone"], own["in_runs"]) for own in shares], axis=0).tolist()
    return {"held": held, "alone": alone, "in_runs": in_runs, "cells": sum(own["cells"] for own in shares)}


def _index(steps: Steps, found: Identified) -> dict[str, Path]:
    listed = found.peptides.rows[0].next("accessions", len(found.peptides.rows))
    steps.one("Listing accessions", list_accessions, listed, found.peptides.rows)
    files, tasks = {ACCESSIONS_FILE: listed / INDEX_FILE}, list[Task[None]]()
    for level, parts in (("psms", found.psms.rows), ("peptides", found.peptides.rows)):
        for number, part in enumerate(parts):
            stage = part.next("index", listed.key)
            files[index_file(level, number)] = stage / INDEX_FILE
            tasks.append(steps.task(index_part, stage, part, listed, level == "peptides"))
    steps.run("Indexing for search", tasks)
    return files
