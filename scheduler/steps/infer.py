"""Infer: from the peptides' evidence to the table of protein groups.

`engine/proteins/graph.py` builds the groups, `engine/proteins/fido/` gives their probabilities,
`engine/proteins/estimates/` has the protein FDRs, of which `picked.py` is the default, and `engine/proteins/table.py`
makes the rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from percogrid.engine.findings import Finding, failure, warning, with_severity
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.engine.summary import OF_PICKED_GROUPS, Baseline, FidoRecord, ProteinSummary
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import DigestedDatabase
from percogrid.nodes.tasks.gene_map import StoredGeneMap
from percogrid.nodes.tasks.infer import (
    EVIDENCE_FILE,
    EvidenceRule,
    GraphOutline,
    Network,
    ShareSize,
    TableRequest,
    WrittenProteins,
    merge_evidence,
    outline_graph,
    pick_groups,
    prepare_share,
    write_proteins,
)
from percogrid.scheduler.runners.tasks import Task
from percogrid.scheduler.steps.decoy_free import estimate_decoy_free
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.exchange import count_partitions, exchange
from percogrid.scheduler.steps.fido_grid import search_grid

_PEPTIDES_PER_SHARE = 60_000
_EARLY_SHARES = 8  # beyond these, there is a share more for each `_LATE_PEPTIDES`
_LATE_PEPTIDES = 500_000
_MAX_SHARES = 64
_UNMERGED_RANGES = 8
_NOISE_Q = 0.05  # a dataset whose best peptide has a higher q-value is taken for noise
_NO_DECOY_PROTEINS = failure(
    "no-decoys",
    "No decoy protein has a peptide, so nothing can check the error rate. The q-values follow from the peptides' PEPs, "
    "and are only as good as those.",
    "If the decoys are in a table of their own, give it with --decoy. If their accessions have a mark, give it with "
    "--decoy-pattern.",
)


@dataclass(frozen=True, kw_only=True)
class PeptideEvidence:
    """What protein inference starts from."""

    stages: list[Stage]  # one for each range of the peptides
    sizes: list[int]  # of each, in bytes
    rule: EvidenceRule
    min_q: float  # of the best peptide
    database: DigestedDatabase | None
    gene_map: StoredGeneMap | None = None
    raw_proteins: Baseline | None = None  # what the engine's score alone accepts
    protein_scores: Path | None = None  # another tool's, for the decoy-free estimate


@dataclass(frozen=True)
class Proteins:
    """What protein inference found. `stage` holds the table."""

    stage: Stage
    outline: Stage  # of the graph
    min_q: float  # below which no q-value was let
    summary: ProteinSummary
    fido: FidoRecord
    findings: list[Finding]


def infer_proteins(steps: Steps, peptides: PeptideEvidence, settings: Settings) -> Proteins:
    """Build the protein graph, choose Fido's parameters, estimate the error rates and write the table."""
    options = settings.proteins or ProteinSettings()
    evidence = _merged(steps, peptides)
    # Percolator's search ranks each group, where the tallies of shares only have bins.
    shares = _count_shares(peptides.rule.peptides) if options.calibrate else 1
    outline = evidence[0].next("graph", shares)
    graph = steps.run_one("Building the protein graph", outline_graph, outline, evidence, shares)
    prepare = partial(_prepare_network, steps, outline, graph, evidence=evidence, settings=options)
    # The picked groups owe nothing to Fido, so they are formed while its network is prepared.
    picking_rule = (peptides.rule.marks, settings.decoy_ratio, options.min_peptides)
    picked = outline.next("picked", *picking_rule)
    network, sizes = prepare(min_probability=0.0, beside=[steps.task(pick_groups, picked, outline, *picking_rule)])

    searched, sizes = prepare(min_probability=options.search_above) if options.search_above else (network, sizes)
    has_decoys = graph["decoys"] > 0 and graph["targets"] > 0
    search = search_grid(steps, searched, options, sizes=sizes, has_decoys=has_decoys, decoy_ratio=settings.decoy_ratio)
    point = [search.chosen["alpha"], search.chosen["beta"], search.chosen["gamma"]]

    permuted = None
    decoy_free = None
    if options.decoy_free or peptides.protein_scores:
        permuted, decoy_free = estimate_decoy_free(
            steps,
            network,
            evidence,
            point=point,
            protein_scores=peptides.protein_scores,
            permutations=options.permutations,
            seed=settings.seed,
        )

    request = TableRequest(
        point=point,
        is_picked=settings.protein_method == "picked",
        decoy_ratio=settings.decoy_ratio,
        # In pure noise a few targets lead by luck, and with a high γ Fido would make proteins of them.
        min_q=peptides.min_q if peptides.min_q > _NOISE_Q else 0.0,
        marks=peptides.rule.marks,
        min_peptides=options.min_peptides,
    )
    database = peptides.database
    digested = database.stage if database else None
    mapped = peptides.gene_map.stage if peptides.gene_map else None
    stage = network.next("proteins", request, [source and source.key for source in (digested, mapped, permuted)])
    kept_odds = search.kept_odds if searched is network else {}
    written = steps.run_one(
        "Writing proteins",
        write_proteins,
        stage,
        network,
        picked,
        kept_odds,
        request,
        digested,
        mapped,
        peptides.stages,
        permuted,
    )

    summary = written["summary"]
    summary["fasta"] = database.record if database else None
    if peptides.raw_proteins:
        summary["raw_score"] = peptides.raw_proteins
    findings = [*(database.findings if database else ()), *written["findings"]]
    if decoy_free:
        summary["pi0"]["decoy_free"] = decoy_free["pi0"]
        findings += decoy_free["findings"]
    if request.min_q:
        message = f"No peptide reaches q ≤ {_NOISE_Q}, so no protein gets a q-value below the best peptide's."
        findings.append(warning("nothing-found", message))
    elif not graph["decoys"]:  # among a handful of matches that is chance, and no list rests on it
        findings.append(_NO_DECOY_PROTEINS)
    fido: FidoRecord = {
        **search.chosen,
        "peps_rounded": peptides.rule.rounds_peps,
        "undecided": search.is_undecided,
        "grid": search.grid,
        "grid_size": search.grid_size,
    }
    return Proteins(
        stage=stage,
        outline=outline,
        min_q=request.min_q,
        summary=summary,
        fido=fido,
        findings=findings + _fido_findings(written, fido),
    )


def _fido_findings(written: WrittenProteins, fido: FidoRecord) -> list[Finding]:
    """The findings on Fido. They are mere notes where the reported list is of picked groups, and owes it nothing."""
    findings = list(written["of_fido"])
    if fido["undecided"]:
        message = (
            "Too few proteins are identified for the decoys to choose Fido's parameters, so its probabilities come "
            f"from cautious ones: α = {fido['alpha']:g}, β = {fido['beta']:g}, γ = {fido['gamma']:g}."
        )
        findings.append(warning("fido-undecided", message))
    if written["summary"]["q_value"] in OF_PICKED_GROUPS:
        return [with_severity(finding, "note") for finding in findings]
    return findings


def _count_shares(peptides: int) -> int:
    """Into how many shares, or sets of whole components, the graph is cut for Fido's tasks.

    In a large dataset further peptides add few groups, so beyond `_EARLY_SHARES` the number grows more slowly.
    It depends on the data alone and not on the workers, since each share has its own limits of exactness.
    """
    return min(math.ceil(peptides / _PEPTIDES_PER_SHARE), _EARLY_SHARES + peptides // _LATE_PEPTIDES, _MAX_SHARES)


def _merged(steps: Steps, peptides: PeptideEvidence) -> list[Stage]:
    """The evidence in few stages. Every range of the peptides names most patterns, so many ranges are summed first."""
    if len(peptides.stages) <= _UNMERGED_RANGES:
        return peptides.stages
    whole = peptides.stages[0].next("patterns")
    count = count_partitions(steps, sum(peptides.sizes))
    files = [(stage / EVIDENCE_FILE, size) for stage, size in zip(peptides.stages, peptides.sizes, strict=True)]
    ranges = exchange(steps, whole, files, count, key="pattern")
    stages = [whole.next("merged", at, count) for at in range(count)]
    tasks = [steps.task(merge_evidence, stage, patterns) for stage, patterns in zip(stages, ranges, strict=True)]
    steps.run("Merging evidence", tasks)
    return stages


def _prepare_network(
    steps: Steps,
    outline: Stage,
    graph: GraphOutline,
    evidence: list[Stage],
    settings: ProteinSettings,
    min_probability: float,
    beside: Sequence[Task[None]] = (),
) -> tuple[Network, list[ShareSize]]:
    """Fido's network of the peptides with at least this probability, and the size of each share."""
    key = (settings.grouping, settings.least_probability, min_probability)
    shares = [outline.next("network", number, key) for number in range(graph["shares"])]
    tasks = [
        steps.task(prepare_share, stage, outline, evidence, number, len(shares), settings, min_probability)
        for number, stage in enumerate(shares)
    ]
    _, sizes = steps.run_beside("Preparing the graph's components", beside, tasks)
    return Network(outline, shares), sizes
