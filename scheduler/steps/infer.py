"""The steps from peptides to proteins."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from percogrid.engine.findings import Finding, failure, warning, with_severity
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.engine.summary import OF_PICKED_GROUPS, FidoRecord, ProteinSummary
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.decoy_free import DecoyFreeEstimate, count_permutations, learn_scores, score_random_graphs
from percogrid.nodes.tasks.fasta import DigestedDatabase, digest_database
from percogrid.nodes.tasks.infer import (
    EVIDENCE_FILE,
    EvidenceRule,
    GraphOutline,
    Network,
    TableRequest,
    merge_evidence,
    outline_graph,
    prepare_share,
    write_proteins,
)
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange
from percogrid.scheduler.steps.fido_grid import search_grid

_EDGES_PER_BLOCK = 15_000_000  # a task of some tenths of a second
_MAX_PERMUTATION_BLOCKS = 500
_PEPTIDES_PER_SHARE = 60_000
_EARLY_SHARES = 8
_LATE_PEPTIDES = 500_000
_MAX_SHARES = 64
_UNMERGED_RANGES = 8
_NOISE_Q = 0.05
_NO_DECOY_PROTEINS = failure(
    "no-decoys",
    "No decoy protein has a peptide, so nothing can check the error rate. The q-values follow from the peptides' PEPs, "
    "and are only as good as those.",
    "If the decoys are in a table of their own, give it with --decoy. If their accessions have a mark, give it with "
    "--decoy-pattern.",
)


@dataclass(frozen=True)
class Peptides:
    """What protein inference starts from."""

    evidence: list[Stage]
    sizes: list[int]  # of each
    rule: EvidenceRule
    min_q: float  # of the best peptide


@dataclass(frozen=True)
class Proteins:
    """What protein inference found. `stage` holds the table."""

    stage: Stage
    summary: ProteinSummary
    fido: FidoRecord
    findings: list[Finding]


def read_database(steps: Steps, fasta: Path | None, settings: Settings) -> DigestedDatabase | None:
    if not (fasta and settings.proteins):
        return None
    task = Task("digest", fasta.name, partial(digest_database, steps.store, fasta, settings.proteins.enzyme))
    [database] = steps.run("Reading the FASTA", [task])
    steps.kept.append(database.stage)
    return database


def infer(
    steps: Steps, peptides: Peptides, settings: Settings, digested: DigestedDatabase | None, scores: Path | None = None
) -> Proteins:
    """`scores` are another tool's, for the decoy-free estimate."""
    own = settings.proteins or ProteinSettings()
    evidence = _merged(steps, peptides)
    # Percolator's search ranks each group, where the tallies of shares only have bins.
    count = _count_shares(peptides.rule.peptides) if own.calibrate else 1
    outline = evidence[0].next("graph", count)
    graph = steps.one("Building the protein graph", outline_graph, outline, evidence, count)
    network, cost = _prepare(steps, outline, graph, evidence, own, 0.0)
    reduced = _prepare(steps, outline, graph, evidence, own, own.search_above)[0] if own.search_above else network
    database = digested.stage if digested else None

    found = search_grid(steps, reduced, cost, graph["decoys"] > 0 and graph["targets"] > 0, own, settings.decoy_ratio)
    point = [found.chosen["alpha"], found.chosen["beta"], found.chosen["gamma"]]
    permuted = None
    tested = None
    if own.decoy_free or scores:
        permuted, tested = _permute(steps, network, evidence, point, scores, own.permutations, settings.seed)

    # In pure noise a few targets lead by luck, and with a high γ Fido would make proteins of them.
    min_q = peptides.min_q if peptides.min_q > _NOISE_Q else 0.0
    request = TableRequest(
        point, settings.protein_method == "picked", settings.decoy_ratio, min_q, peptides.rule.marks, own.min_peptides
    )
    stage = network.next("proteins", request, database and database.key, permuted and permuted.key)
    written = steps.one(
        "Writing proteins", write_proteins, stage, network, request, database, peptides.evidence, permuted
    )
    summary = written["summary"]
    findings = [*(digested.findings if digested else ()), *written["findings"]]
    summary["fasta"] = digested.record if digested else None
    if tested:
        summary["pi0"]["decoy_free"] = tested["pi0"]
        findings += tested["findings"]
    if min_q:
        message = f"No peptide reaches q ≤ {_NOISE_Q}, so no protein gets a q-value below the best peptide's."
        findings.append(warning("nothing-found", message))
    if not graph["decoys"]:
        findings.append(_NO_DECOY_PROTEINS)
    of_fido = written["of_fido"]
    if found.is_undecided:
        message = (
            "Too few proteins are identified for the decoys to choose Fido's parameters, so its probabilities come "
            "from cautious ones: α = {:g}, β = {:g}, γ = {:g}.".format(*point)
        )
        of_fido.append(warning("fido-undecided", message))
    fido: FidoRecord = {
        **found.chosen,
        "peps_rounded": peptides.rule.rounds_peps,
        "undecided": found.is_undecided,
        "grid": found.grid,
    }
    if summary["q_value"] in OF_PICKED_GROUPS:  # whose list owes nothing to Fido
        of_fido = [with_severity(finding, "note") for finding in of_fido]
    return Proteins(stage, summary, fido, findings + of_fido)


def _count_shares(peptides: int) -> int:
    """By the data alone, since each share has its own limits of exactness. Late peptides add few groups."""
    return min(math.ceil(peptides / _PEPTIDES_PER_SHARE), _EARLY_SHARES + peptides // _LATE_PEPTIDES, _MAX_SHARES)


def _merged(steps: Steps, peptides: Peptides) -> list[Stage]:
    """Every range of the peptides names most patterns. Where ranges are many, each pattern is first summed up."""
    if len(peptides.evidence) <= _UNMERGED_RANGES:
        return peptides.evidence
    whole = peptides.evidence[0].next("patterns")
    count = count_partitions(steps, sum(peptides.sizes))
    files = [(stage / EVIDENCE_FILE, size) for stage, size in zip(peptides.evidence, peptides.sizes, strict=True)]
    ranges = exchange(steps, whole, files, count, "pattern")
    stages = [whole.next("merged", at, count) for at in range(count)]
    steps.run("Merging evidence", [steps.task(merge_evidence, *own) for own in zip(stages, ranges, strict=True)])
    return stages


def _prepare(
    steps: Steps, outline: Stage, graph: GraphOutline, evidence: list[Stage], settings: ProteinSettings, least: float
) -> tuple[Network, int]:
    """With the peptides of at least this probability. The second value is the cost of a point on the dearest share."""
    key = settings.grouping, settings.least_probability, least
    shares = [outline.next("network", at, key) for at in range(graph["shares"])]
    tasks = [
        steps.task(prepare_share, own, outline, evidence, at, len(shares), settings, least)
        for at, own in enumerate(shares)
    ]
    return Network(outline, shares), max(steps.run("Preparing the graph's components", tasks))


def _permute(
    steps: Steps,
    network: Network,
    evidence: list[Stage],
    point: list[float],
    scores: Path | None,
    total: int,
    seed: int,
) -> tuple[Stage, DecoyFreeEstimate]:
    learned = network.next("learned", Inputs([scores]).hashes if scores else point)
    sizes = steps.one("Learning the protein scores", learn_scores, learned, network, evidence, point, scores)
    step = max(_EDGES_PER_BLOCK // max(sizes["edges"], 5000), total // _MAX_PERMUTATION_BLOCKS, 1)
    shares = {learned.next("graphs", seed, start, min(step, total - start)): start for start in range(0, total, step)}
    tasks = [
        steps.task(score_random_graphs, s, learned, min(step, total - start), (seed, start))
        for s, start in shares.items()
    ]
    steps.run("Scoring random graphs", tasks)
    stage = learned.next("decoy-free", seed, total)
    return stage, steps.one(
        "Counting random graphs", count_permutations, stage, learned, list(shares), total, sizes["groups"]
    )
