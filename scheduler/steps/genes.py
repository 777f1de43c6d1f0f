"""Genes: infer groups of genes from the evidence of their proteins, with a picked FDR of their own.

The method is in `engine/proteins/genes.py`.
"""

from __future__ import annotations

from dataclasses import dataclass

from percogrid.engine.findings import Finding, note, warning
from percogrid.engine.proteins.genes import GeneRule
from percogrid.engine.settings import ProteinSettings, Settings
from percogrid.engine.summary import GeneSummary
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.genes import WrittenGenes, write_genes
from percogrid.scheduler.steps.dispatch import DatasetRefused, Steps
from percogrid.scheduler.steps.infer import PeptideEvidence, Proteins

_NOTED_SHARE = 0.1  # of the proteins; with more that lack a gene, a note becomes a warning


@dataclass(frozen=True)
class Genes:
    """What the inference of genes found. `stage` holds the table."""

    stage: Stage
    summary: GeneSummary
    findings: list[Finding]


def infer_genes(steps: Steps, peptides: PeptideEvidence, proteins: Proteins, settings: Settings) -> Genes | None:
    """Write the table of genes, unless no protein has one."""
    gene_map = peptides.gene_map
    database = peptides.database
    if not (gene_map or (database and database.has_genes)):
        return None
    rule = GeneRule(
        marks=peptides.rule.marks,
        decoy_ratio=settings.decoy_ratio,
        min_peptides=(settings.proteins or ProteinSettings()).min_peptides,
        min_q=proteins.min_q,
    )
    mapped = gene_map.stage if gene_map else None
    digested = database.stage if database else None
    stage = proteins.outline.next("genes", rule, mapped and mapped.key, digested and digested.key)
    written = steps.run_one("Writing genes", write_genes, stage, proteins.outline, mapped, digested, rule)
    if not written["targets"]:
        if gene_map and written["example"]:
            cause = f"has none of the proteins of the search, such as {written['example']!r}"
            raise DatasetRefused(f"{gene_map.input['path']}: {cause}. Give a map of the accessions that were searched")
        return None

    summary: GeneSummary = {
        "targets": written["targets"],
        "decoys": written["decoys"],
        "accepted": written["accepted"],
        "proteins": written["proteins"],
        "proteins_without_gene": written["proteins_without_gene"],
        "gene_map": gene_map.input if gene_map else None,
    }
    return Genes(stage, summary, [*(gene_map.findings if gene_map else ()), *_without_gene(written)])


def _without_gene(written: WrittenGenes) -> list[Finding]:
    lacking = written["proteins_without_gene"]
    if not lacking:
        return []
    finding = warning if lacking > _NOTED_SHARE * written["proteins"] else note
    message = (
        f"{lacking:,} of the {written['proteins']:,} proteins with an accepted peptide have no gene, such as "
        f"{written['example']!r}. The list of genes leaves them out."
    )
    return [finding("proteins-without-gene", message, "Give them genes with --gene-map.")]
