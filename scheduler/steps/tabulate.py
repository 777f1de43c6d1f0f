"""Tabulate: write the tables of PSMs and of peptides, with the q-values and PEPs that were estimated.

The PSMs are the third pass over a run. It hands on the text of each peptide's best match, from which the peptides are
gathered by ranges of keys. `engine/confidence/peptides.py` orders the rows, `engine/confidence/groups.py` serves
`--fdr-groups`, `engine/study/quality.py` judges a run, and `engine/proteins/evidence.py` sums up what proteins need.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.loading.fixed_mods import Completion
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.nodes.store.files import ROWS_FILE
from percogrid.nodes.store.parts import Part, bytes_of
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.by_run import store_names
from percogrid.nodes.tasks.estimate import estimate_level
from percogrid.nodes.tasks.fasta import DigestedDatabase, SearchedDatabase
from percogrid.nodes.tasks.gene_map import StoredGeneMap
from percogrid.nodes.tasks.infer import EvidenceRule
from percogrid.nodes.tasks.tabulate import (
    BEST_FILE,
    TALLY_FILE,
    BestMatches,
    GatheredPeptides,
    PeptidePlan,
    PsmPlan,
    RunWinners,
    WrittenPsms,
    count_groups,
    gather_peptides,
    of_part,
    write_psms,
)
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.dispatch import RunsFailed, Steps
from percogrid.scheduler.steps.estimate import Estimates, Level
from percogrid.scheduler.steps.exchange import count_partitions, exchange, few_counts, reading_starts
from percogrid.scheduler.steps.infer import PeptideEvidence
from percogrid.scheduler.steps.score import Scored

_BYTES_PER_MATCH = 70  # besides its text
_BYTES_PER_TALLY = 50
_WORTH_COMPRESSING = 512 * 2**20  # bytes of best matches, which are on disk only until the job ends
_PAIRED_RUNS = 600  # pairs of runs are compared up to so many runs
_PAIRED_PEPTIDES = 200_000  # and on at most so many peptides


@dataclass(frozen=True)
class PsmTable:
    """The table of PSMs, with a stage and a record for each run."""

    names: list[str]
    stages: list[Stage]
    runs: list[WrittenPsms]
    partitions: int  # of the peptides
    only_part: Part | None  # from which the peptides take their text, where they are one range

    def files(self, name: str) -> list[Path]:
        """One kind of file of every part."""
        return [path for run in range(len(self.runs)) for path in self.files_of(run, name)]

    def files_of(self, run: int, name: str) -> list[Path]:
        """One kind of file of one run's parts."""
        return [self.stages[run] / of_part(part, name) for part in range(len(self.runs[run]["best_bytes"]))]


@dataclass(frozen=True)
class PeptideTable:
    """The table of peptides, with a stage and a record for each range of keys."""

    stages: list[Stage]
    ranges: list[GatheredPeptides]
    plan: PeptidePlan
    level: Level


@dataclass(frozen=True)
class Tables:
    """The tables of PSMs and peptides, and what the peptides say about proteins."""

    psms: PsmTable
    peptides: PeptideTable
    evidence: PeptideEvidence | None  # None where no proteins are inferred

    @property
    def parts(self) -> dict[str, list[Path]]:
        """The files of each table."""
        return {"psms": self.psms.files(ROWS_FILE), "peptides": [stage / ROWS_FILE for stage in self.peptides.stages]}


def tabulate(
    steps: Steps,
    layout: SearchLayout,
    scored: Scored,
    estimates: Estimates,
    settings: Settings,
    *,
    database: DigestedDatabase | None,
    gene_map: StoredGeneMap | None = None,
    has_proteins: bool,
) -> Tables:
    """Write the PSMs of each run, and then the peptides."""
    psms = _write_psms(steps, layout, scored, estimates, settings)
    peptides = _write_peptides(steps, layout, psms, estimates, settings, database=database, has_proteins=has_proteins)
    if not peptides.plan.evidence:
        return Tables(psms, peptides, evidence=None)
    evidence = PeptideEvidence(
        stages=peptides.stages,
        sizes=[gathered["evidence_bytes"] for gathered in peptides.ranges],
        rule=peptides.plan.evidence,
        min_q=peptides.level.summary["least_q_value"],
        database=database,
        gene_map=gene_map,
        raw_proteins=estimates.raw_proteins,
    )
    return Tables(psms, peptides, evidence)


def _write_psms(
    steps: Steps, layout: SearchLayout, scored: Scored, estimates: Estimates, settings: Settings
) -> PsmTable:
    runs = layout.first_searches
    text_per_match = sum(run.contents["text_bytes"] for run in runs) // sum(run.contents["psms"] for run in runs)
    best_bytes = estimates.wanted_rows * (text_per_match + _BYTES_PER_MATCH)
    tally_bytes = estimates.psms.summary["accepted"]["0.05"] * _BYTES_PER_TALLY
    partitions = count_partitions(steps, best_bytes + tally_bytes)
    is_large = best_bytes > _WORTH_COMPRESSING
    only_part = scored.runs[0].parts[0] if scored.part_count == 1 and partitions == 1 else None
    plan = PsmPlan(
        psm_level=estimates.psms.stage,
        settings=settings.for_matches(),
        enzyme=_enzyme(settings),
        completion=_completion(layout),
        is_combined=layout.is_combined,
        hands_on_text=only_part is None,
        starts=reading_starts(range(partitions), partitions, scored.part_count) if is_large else (),
    )
    common = estimates.peptides.stage.next("psms", plan.enzyme, plan.completion, plan.hands_on_text)
    stages = [common.next("psms", number, run.name) for number, run in enumerate(runs)]
    tasks = []
    for number, (stage, run, scored_run) in enumerate(zip(stages, runs, scored.runs, strict=True)):
        wanted = [estimates.wanted[part] for part in scored_run.part_numbers]
        winners = RunWinners(run.name, number, scored_run.parts, scored_run.stage, wanted)
        tasks.append(steps.task(write_psms, stage, winners, plan, run=run.name, size=bytes_of(run)))
    try:
        written = steps.run("Writing PSMs", tasks)
        return PsmTable(list(layout.by_run), stages, runs=written, partitions=partitions, only_part=only_part)
    except RunsFailed as failure:  # which must name every search of the run, as it was read
        errors = {
            search.name: error for run, error in failure.errors.items() for search in layout.at(layout.by_run[run])
        }
        raise RunsFailed(errors) from failure


def _write_peptides(
    steps: Steps,
    layout: SearchLayout,
    psms: PsmTable,
    estimates: Estimates,
    settings: Settings,
    *,
    database: DigestedDatabase | None,
    has_proteins: bool,
) -> PeptideTable:
    names = list(layout.by_run)
    run_names = psms.stages[0].next("names", names)
    steps.run_one("Listing the runs", store_names, run_names, names)
    count = psms.partitions
    best_files = zip(psms.files(BEST_FILE), [size for run in psms.runs for size in run["best_bytes"]], strict=True)
    tally_files = zip(psms.files(TALLY_FILE), [size for run in psms.runs for size in run["tally_bytes"]], strict=True)
    ranges = exchange(steps, run_names, list(best_files), count, is_text=True)
    matches = [BestMatches(rows, psms.only_part) for rows in ranges]
    tallies = exchange(steps, run_names.next("tally"), list(tally_files), count)
    marks = layout.decoy_marks
    searched = SearchedDatabase(database.stage, marks) if database else None
    whole = run_names.next("with", searched and searched.key, count)

    level = estimates.peptides
    if settings.fdr_groups:
        grouped = [whole.next("groups", number) for number in range(count)]
        counting = [
            steps.task(count_groups, stage, rows, searched, settings.fdr_groups)
            for stage, rows in zip(grouped, matches, strict=True)
        ]
        steps.run("Counting peptides by group", counting)
        stage = whole.next("peptide-level")
        given = (estimates.peptide_counts, settings.for_matches(), few_counts(steps, grouped))
        level = Level.of(stage, steps.run_one("Estimating errors by group", estimate_level, stage, "peptides", *given))

    summary = level.summary
    rule = EvidenceRule(marks, summary["targets"] + summary["decoys"], level.min_score) if has_proteins else None
    paired = 0.0
    if 1 < len(names) <= _PAIRED_RUNS:
        paired = min(_PAIRED_PEPTIDES / max(summary["accepted"]["0.01"], 1), 1.0)
    plan = PeptidePlan(
        level=level.stage,
        run_names=run_names,
        enzyme=_enzyme(settings),
        completion=_completion(layout),
        fdr_groups=settings.fdr_groups,
        database=searched,
        evidence=rule,
        paired=paired,
    )
    stages = [whole.next("gathered", number, rule) for number in range(count)]
    tasks = [
        steps.task(gather_peptides, stage, rows, tally, plan)
        for stage, rows, tally in zip(stages, matches, tallies, strict=True)
    ]
    return PeptideTable(stages, steps.run("Writing peptides", tasks), plan, level)


def _completion(layout: SearchLayout) -> Completion:
    """What the peptides' spelling still lacks. It must not make one text of two that were counted apart."""
    if layout.spelling and layout.spelling.adds_fixed:
        return Completion(moves_termini=False)
    shown = [run.contents["implicit_mods"]["shown"] for run in layout.parsed]
    read = [run.contents["understanding"] for run in layout.parsed]
    has_one_notation = len({(file["format"], file["engine"]) for file in read}) == 1
    return Completion.agreed_by(shown, moves_termini=has_one_notation)


def _enzyme(settings: Settings) -> str:
    return (settings.proteins or ProteinSettings()).enzyme
