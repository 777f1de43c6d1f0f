"""From peptides to proteins: store their evidence, outline the graph, prepare its shares for Fido, and write the table.

Fido is imported inside each task, because a job without proteins should not wait for it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Floats, Groups, Hashes, Ints, contiguous, to_numpy
from percogrid.engine.findings import Finding
from percogrid.engine.hashing import combine
from percogrid.engine.loading.keys import sequence_keys
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.decoys import DecoyMark, as_targets
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.graph import ProteinGraph, RowEvidence, build_graph
from percogrid.engine.proteins.sequences import Places
from percogrid.engine.settings import ProteinSettings
from percogrid.engine.summary import ProteinSummary
from percogrid.nodes.store.files import ROWS_FILE, load_arrays, read_arrow, save_arrays, write_arrow, write_parquet
from percogrid.nodes.store.ranges import KEY, KeyRange
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import PLACES_FILE, annotated, protein_sizes
from percogrid.nodes.tasks.gene_map import with_mapped_genes

EVIDENCE_FILE = "evidence.arrow"  # sorted by pattern
if TYPE_CHECKING:
    from percogrid.engine.proteins.fido.model import Fido
    from percogrid.engine.proteins.fido.shares import SplitFido

GRAPH_FILE = "graph.arrow"
GROUPS_FILE = "groups.arrow"
PATTERNS_FILE = "patterns.arrow"
_FIDO_FILE = "fido.arrow"
_SHARES_FILE = "shares.arrow"
_ODDS_FILE = "odds.arrow"
_PICKED_FILE = "picked.arrow"
DECOY_FREE_FILE = "decoy-free.arrow"


@dataclass(frozen=True)
class EvidenceRule:
    """What every range of the peptides must know to give its evidence alike."""

    marks: Sequence[DecoyMark]
    peptides: int  # of the whole dataset
    min_score: float  # of the accepted ones

    @property
    def rounds_peps(self) -> bool:
        return self.peptides > evidence.EXACT_UP_TO_PEPTIDES


def write_evidence(
    best: pa.Table, peps: Floats, picked_peps: Floats, places: Places | None, rule: EvidenceRule, folder: Path
) -> int:
    """Store what some peptides say about proteins, and return its size. `places` are theirs in the FASTA."""
    is_accepted = to_numpy(best["score"]) >= rule.min_score
    is_decoy = to_numpy(best["is_decoy"])
    peps = evidence.coarsen(peps) if rule.rounds_peps else peps
    rows = _best_of_il_variants(best, peps)
    found = evidence.collect(
        contiguous(best["proteins"]).take(rows),
        is_decoy[rows],
        peps[rows],
        rule.marks,
        is_accepted[rows],
        picked_peps[rows],
    )
    write_arrow(found, folder / EVIDENCE_FILE)
    if places:
        save_arrays(places.where((is_accepted & ~is_decoy)[places.peptides]), folder / PLACES_FILE)
    return int(found.nbytes)


def _best_of_il_variants(best: pa.Table, peps: Floats) -> Ints:
    """The rows that count as evidence. Peptides that differ only by I and L are one, and the best stands for them."""
    variants = Groups(combine(sequence_keys(best["proforma"]), to_numpy(best["is_decoy"])))
    return np.sort(variants.best(to_numpy(best["score"]), -peps, to_numpy(best[KEY])))


def merge_evidence(stage: Stage, patterns: KeyRange) -> None:
    """Store each pattern of a range once, so that what the graph is built from grows with the database alone."""
    stage.fill(lambda folder: write_arrow(evidence.merge(patterns.pieces()), folder / EVIDENCE_FILE))


class GraphOutline(TypedDict):
    """The size of the protein graph."""

    targets: int  # groups
    decoys: int
    shares: int


@dataclass(frozen=True)
class _Shares:
    of_groups: Ints
    of_patterns: Ints
    patterns: Hashes  # ascending


@dataclass(frozen=True)
class Network:
    """A graph in the store, ready for Fido."""

    outline: Stage
    shares: list[Stage]

    def next(self, kind: str, *depends_on: object) -> Stage:
        return self.shares[0].next(kind, *depends_on)

    def load(self) -> SplitFido:
        from percogrid.engine.proteins.fido.shares import SplitFido

        owners = load_arrays(_Shares, self.outline / _SHARES_FILE).of_groups
        return SplitFido([load_share(share) for share in self.shares], owners)


def load_share(share: Stage) -> Fido:
    from percogrid.engine.proteins.fido.model import Fido

    return load_arrays(Fido, share / _FIDO_FILE)


class ShareSize(TypedDict):
    """The size of one share of the graph."""

    cost: int  # the values that are computed for one grid point
    groups: int


@dataclass(frozen=True)
class _Odds:
    values: Floats  # points × groups


def save_odds(odds: Floats, folder: Path) -> None:
    save_arrays(_Odds(odds), folder / _ODDS_FILE)


@dataclass(frozen=True)
class KeptOdds:
    """Where the search of the grid has left one share's log-odds at one point."""

    stage: Stage
    row: int

    def load(self) -> Floats:
        return np.array(load_arrays(_Odds, self.stage / _ODDS_FILE).values[self.row])


def outline_graph(stage: Stage, sources: Sequence[Stage], max_shares: int) -> GraphOutline:
    """Store the groups and the edges, with each pattern's best PEP and number of peptides."""

    def write(folder: Path) -> GraphOutline:
        outlines = (evidence.outline(read_arrow(source / EVIDENCE_FILE)) for source in sources)
        merged = evidence.outline(evidence.merge(outlines))
        graph, accessions = build_graph(merged)
        write_arrow(pa.table({"proteins": accessions}), folder / GROUPS_FILE)
        save_arrays(graph, folder / GRAPH_FILE)
        write_arrow(merged.select(["picked_pep"]), folder / PATTERNS_FILE)
        shares = graph.shares(max_shares)
        of_patterns = np.zeros(graph.patterns, np.int64)
        of_patterns[graph.edge_patterns] = shares[graph.edge_groups]
        save_arrays(_Shares(shares, of_patterns, to_numpy(merged["pattern"])), folder / _SHARES_FILE)
        decoys = int(graph.is_decoy.sum())
        return {"targets": len(shares) - decoys, "decoys": decoys, "shares": int(shares.max(initial=0)) + 1}

    return stage.build(write)


def prepare_share(
    stage: Stage,
    outline: Stage,
    sources: Sequence[Stage],
    share: int,
    shares: int,
    settings: ProteinSettings,
    min_probability: float,
) -> ShareSize:
    """Store one share of the graph as Fido needs it.

    Peptides less probable than `min_probability` are left out.
    """

    def write(folder: Path) -> ShareSize:
        from percogrid.engine.proteins.fido.model import Fido, Limits

        graph = whole_graph(outline, sources, share).with_peptides_from(min_probability)
        limits = Limits(exact_total=Limits.exact_total // shares)
        fido = Fido.build(graph, settings.grouping, limits, settings.least_probability)
        save_arrays(fido, folder / _FIDO_FILE)
        return {"cost": fido.cost, "groups": len(fido.is_decoy)}

    return stage.build(write)


def whole_graph(outline: Stage, sources: Sequence[Stage], share: int | None = None) -> ProteinGraph:
    """The graph, or one share of it, with the PEP of every peptide."""
    graph = load_arrays(ProteinGraph, outline / GRAPH_FILE)
    shares = load_arrays(_Shares, outline / _SHARES_FILE)
    parts = (read_arrow(source / EVIDENCE_FILE) for source in sources)
    if share is not None and shares.of_groups.any():
        graph = graph.subgraph(shares.of_groups == share)
        is_in_share = shares.of_patterns == share
        parts = (part.filter(is_in_share[shares.patterns.searchsorted(to_numpy(part["pattern"]))]) for part in parts)
    return graph.with_entries(evidence.merge(parts))


def pick_groups(
    stage: Stage, outline: Stage, marks: Sequence[DecoyMark], decoy_ratio: float, min_peptides: int
) -> None:
    """Store the picked groups and their error rates, which owe nothing to Fido."""

    def write(folder: Path) -> None:
        from percogrid.engine.proteins.estimates.picked import pick

        graph = load_arrays(ProteinGraph, outline / GRAPH_FILE)
        # A decoy group goes by the accessions of its target twin.
        twins = as_targets(contiguous(read_arrow(outline / GROUPS_FILE)["proteins"]), graph.is_decoy, marks)
        peps = read_arrow(outline / PATTERNS_FILE)["picked_pep"].to_numpy()
        save_arrays(pick(graph, twins, decoy_ratio, min_peptides, peps), folder / _PICKED_FILE)

    stage.fill(write)


class WrittenProteins(TypedDict):
    summary: ProteinSummary
    findings: list[Finding]
    of_fido: list[Finding]  # on it and on the other estimates


@dataclass(frozen=True)
class TableRequest:
    """All that decides the protein table besides the graph. `point` is α, β and γ."""

    point: Sequence[float]
    is_picked: bool
    decoy_ratio: float
    min_q: float
    marks: Sequence[DecoyMark]
    min_peptides: int


def write_proteins(
    stage: Stage,
    network: Network,
    picked_groups: Stage,
    kept_odds: Mapping[int, KeptOdds],
    request: TableRequest,
    database: Stage | None,
    gene_map: Stage | None,
    sources: Sequence[Stage],
    permuted: Stage | None,
) -> WrittenProteins:
    """Run Fido at the chosen point, make every estimate of the protein FDR, and write the table."""

    def write(folder: Path) -> WrittenProteins:
        from percogrid.engine.proteins.estimates.picked import Picked
        from percogrid.engine.proteins.estimates.ranking import Ranking
        from percogrid.engine.proteins.summary import refuted_probabilities, summarise
        from percogrid.engine.proteins.table import Estimates, has_only_shared_evidence, protein_table

        fido = network.load()
        groups = read_arrow(network.outline / GROUPS_FILE)
        odds = fido.log_odds_at(request.point, {share: kept.load() for share, kept in kept_odds.items()})
        estimates = Estimates()
        findings: list[Finding] = []
        sizes = None
        if database:
            twins = as_targets(contiguous(groups["proteins"]), fido.is_decoy, request.marks)
            sizes = protein_sizes(database, twins, fido.is_decoy, request.marks, findings)

        # Count the peptides of each row that will be listed.
        graph = load_arrays(ProteinGraph, network.outline / GRAPH_FILE)
        picked = load_arrays(Picked, picked_groups / _PICKED_FILE)
        listed = picked if request.is_picked else None
        explained_by = listed.explaining_rows(odds) if listed else np.full(len(odds), -1)
        by_row = graph.by_row(listed.leaders if listed else np.arange(len(odds)), explained_by >= 0)
        if not listed:
            by_row = _without_grouping(by_row, fido.weights > 1)
        picked_q = picked.counted_once(odds)
        group_peps = np.where(np.isnan(picked_q), np.nan, np.maximum(picked.peps, request.min_q))
        groups = pa.table(
            {
                "proteins": groups["proteins"],
                "explained_by": pa.array(explained_by, mask=explained_by < 0),
                **by_row._asdict(),
                "pep_picked": pa.array(group_peps, from_pandas=True),
                "rests_on_shared": (odds > 0) & has_only_shared_evidence(graph),
            }
        )

        # Make every estimate of the FDR, and choose the one that is reported.
        is_kept = by_row.n_accepted_unique_peptides >= request.min_peptides
        estimates.add_ranked(fido, odds, is_kept, request.decoy_ratio, sizes)
        of_picked = "picked" if fido.is_decoy.any() else "given_peps"
        estimates.q_values[of_picked] = picked_q
        chosen = of_picked if listed else estimates.strictest(fido)
        if permuted:
            tested = read_arrow(permuted / DECOY_FREE_FILE)
            estimates.add_decoy_free(tested["q_value"].to_numpy(), is_kept)
            groups = groups.append_column("decoy_free_score", tested["score"])
        estimates.q_values = {name: np.maximum(q, request.min_q) for name, q in estimates.q_values.items()}

        leaders = listed.leaders if listed else None
        table = protein_table(fido, groups, odds, estimates, chosen, leaders=leaders)
        if database:
            table = annotated(table, database, sources)
        if gene_map:
            table = with_mapped_genes(table, gene_map)
        table = table.append_column("is_contaminant", [is_contaminant(table["proteins"], request.marks)])
        write_parquet(table, folder / ROWS_FILE)
        summary, of_fido = summarise(table, chosen)
        of_fido += refuted_probabilities(Ranking.of(odds, fido.is_decoy, fido.weights, request.decoy_ratio))
        return {"summary": {**summary, "pi0": estimates.pi0}, "findings": findings, "of_fido": of_fido}

    return stage.build(write)


def _without_grouping(rows: RowEvidence, is_split: Flags) -> RowEvidence:
    """The evidence of rows that are split from one group: they share all their peptides, so none is unique."""
    return rows._replace(
        n_accepted_unique_peptides=np.where(is_split, 0, rows.n_accepted_unique_peptides),
        n_candidate_unique_peptides=np.where(is_split, 0, rows.n_candidate_unique_peptides),
        best_unique_pep=np.where(is_split, 1.0, rows.best_unique_pep),
    )
