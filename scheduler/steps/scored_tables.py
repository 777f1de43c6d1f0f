"""Enter at the peptides: read tables that are scored already, and turn them into evidence for proteins.

The reader is `engine/formats/tables/scored.py`. The best row of a peptide, its q-value and its PEP come from
`engine/confidence/`, as they do for a rescored dataset.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.tables.protein_lists import is_protxml
from percogrid.engine.naming.decoys import DecoyMark, marks_in
from percogrid.engine.settings import Settings
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.estimate import estimate_level
from percogrid.nodes.tasks.fasta import SearchedDatabase
from percogrid.nodes.tasks.infer import EvidenceRule
from percogrid.nodes.tasks.links import link_peptides, link_tables
from percogrid.nodes.tasks.scored_tables import ParsedTable, accept_given, collect_evidence, ingest_table, pick_given
from percogrid.scheduler.planning.plan import refusal
from percogrid.scheduler.runners.tasks import Failure, Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange, few_counts
from percogrid.scheduler.steps.fasta import read_database, read_gene_map
from percogrid.scheduler.steps.infer import PeptideEvidence

CACHE_NAME = "/proteins"  # the stages are kept under this name, which no dataset can have
_DECOYS_FOR_A_CURVE = 100  # with fewer, given PEPs serve the picked groups better than fitted ones
_MIN_MARKED = 0.002  # of the rows; fewer are target proteins that happen to look like decoys


@dataclass(frozen=True, kw_only=True)
class ScoredTables:
    """The inputs of `percogrid proteins`."""

    tables: dict[Path, bool]  # for each file, whether all its rows are decoys
    fasta: Path | None
    gene_map: Path | None
    protein_scores: Path | None  # another tool's, for the decoy-free estimate
    given_peps: bool  # rank by the tables' PEPs and keep them, even where there are scores


@dataclass(frozen=True)
class GivenPeptides:
    """The peptides of scored tables."""

    evidence: PeptideEvidence
    keeps_peps: bool  # they were not estimated again from the scores
    findings: list[Finding]


def read_tables(steps: Steps, given: ScoredTables, settings: Settings) -> list[ParsedTable]:
    """Read every table into the store. One that cannot be used ends the job: it may be the one with the decoys."""
    read = partial(ingest_table, steps.store, decoy_pattern=settings.decoy_pattern, budget=steps.budget)
    tasks = [Task("read", path.name, partial(read, path, all_decoys)) for path, all_decoys in given.tables.items()]
    results = steps.attempt("Reading", tasks)
    errors = [result.message for result in results if isinstance(result, Failure)]
    if errors:
        raise refusal(errors, InputError)
    parsed = [result for result in results if not isinstance(result, Failure)]
    if not any(table.contents["rows"] for table in parsed):
        raise InputError.at(next(iter(given.tables)), "the table is empty but for its header")
    problems = [problem for table in parsed for problem in _faults(table, is_alone=len(parsed) == 1)]
    if problems:
        raise refusal(problems, InputError)
    steps.cached += [table.stage for table in parsed]
    return parsed


def _faults(table: ParsedTable, is_alone: bool) -> Iterator[str]:
    path = Path(table.input["path"])
    contents = table.contents
    is_named_decoy = re.search(r"(?i)(?<![a-z])decoys?(?![a-z])", path.name) and "target" not in path.name.lower()
    shows_decoys = max(contents["decoys"], contents["marked"]) >= _MIN_MARKED * contents["rows"]
    if is_named_decoy and not is_alone and not shows_decoys:
        yield (
            f"{path}: is named as a table of decoys, but no label and no mark in its proteins says so, and its rows "
            "would count as targets. If they are decoys, give it with --decoy; if not, rename it"
        )
    if not contents["has_proteins"]:
        yield f"{path}: names no real proteins, only peptides or placeholders, so none can be inferred from it"


def estimate_peptides(
    steps: Steps, given: ScoredTables, tables: Sequence[ParsedTable], settings: Settings
) -> GivenPeptides:
    """Find each peptide's best row, settle its PEP, and store what it says about proteins."""
    marks = _decoy_marks(tables)
    by_score = not given.given_peps and not any(table.contents["unscored"] for table in tables)
    database = read_database(steps, given.fasta, settings)
    searched = SearchedDatabase(database.stage, marks) if database else None
    picked, totals = _best_rows(steps, tables, marks, by_score, searched)
    if totals["decoys"] == totals["peptides"]:
        raise InputError.at(tables[0].input["path"], "there are no target peptides; give the table of targets too")

    # The best of several PSMs is surer of itself than its peptide should be, so its PEP is estimated again.
    keeps_peps = not (by_score and totals["decoys"] and totals["with_several_scores"])
    level = None
    min_q = 0.0
    counts = few_counts(steps, picked)
    if not keeps_peps or (by_score and totals["decoys"] >= _DECOYS_FOR_A_CURVE):
        level = picked[0].next("peptide-level", settings.fdr, settings.decoy_ratio, settings.pep_method)
        estimate = steps.run_one("Estimating PEPs", estimate_level, level, "peptides", counts, settings)
        min_q = estimate["summary"]["least_q_value"]
    threshold = picked[0].next("threshold", settings.fdr, settings.decoy_ratio)
    accepted = steps.run_one("Finding the accepted peptides", accept_given, threshold, counts, picked, settings)

    rule = EvidenceRule(marks, totals["peptides"], accepted["min_score"])
    stages = [source.next("evidence", level and level.key, rule) for source in picked]
    tasks = [
        steps.task(collect_evidence, stage, source, level, keeps_peps, rule)
        for stage, source in zip(stages, picked, strict=True)
    ]
    evidence = PeptideEvidence(
        stages=stages,
        sizes=steps.run("Collecting evidence", tasks),
        rule=rule,
        min_q=min_q,
        database=database,
        gene_map=read_gene_map(steps, given.gene_map, settings),
        protein_scores=given.protein_scores or next(filter(is_protxml, given.tables), None),
    )
    return GivenPeptides(evidence, keeps_peps, accepted["findings"])


def _decoy_marks(tables: Sequence[ParsedTable]) -> list[DecoyMark]:
    """The marks that the user gave, or that enough rows of all tables carry."""
    marked: Counter[str] = Counter()
    for table in tables:
        marked.update({mark.text: table.contents["marked"] for mark in marks_in([table.contents["decoy_mark"]])})
    least = _MIN_MARKED * sum(table.contents["rows"] for table in tables)
    overrules = any(table.contents["overrules_labels"] for table in tables)
    return [
        replace(mark, overrules_labels=overrules)
        for mark in marks_in(table.contents["decoy_mark"] for table in tables)
        if marked[mark.text] >= least or mark.place == "pattern"
    ]


def _best_rows(
    steps: Steps,
    tables: Sequence[ParsedTable],
    marks: list[DecoyMark],
    by_score: bool,
    database: SearchedDatabase | None,
) -> tuple[list[Stage], Counter[str]]:
    """A stage of best rows for each range of the peptides, and the sum of their `PickedPeptides`."""
    tables = sorted(tables, key=lambda table: table.stage.key)  # by content, so that their order has no say
    files = [file for table in tables for file in table.files]
    partitions = count_partitions(steps, sum(size for _, size in files))
    whole = steps.store.stage(CACHE_NAME, "tables", [table.stage.key for table in tables], marks, by_score)
    stages = [whole.next("picked", number, partitions, database and database.key) for number in range(partitions)]
    tasks = [
        steps.task(pick_given, stage, rows, marks, by_score, database)
        for stage, rows in zip(stages, exchange(steps, whole, files, partitions), strict=True)
    ]
    totals: Counter[str] = Counter()
    for counts in steps.run("Finding each peptide's best match", tasks):
        totals.update(peptides=counts["peptides"], decoys=counts["decoys"])
        totals.update(with_several_scores=counts["with_several_scores"])
    return stages, totals


def link_given_peptides(
    steps: Steps, peptides: PeptideEvidence, proteins: Stage, genes: Stage | None
) -> dict[str, list[Path]]:
    """Write the tables that lead from the accepted peptides to their groups."""
    stage = proteins.next("links", genes and genes.key)
    steps.run_one("Linking the peptides", link_peptides, stage, peptides.stages, proteins, genes)
    return link_tables([stage], has_genes=genes is not None)
