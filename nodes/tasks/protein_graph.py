"""The tasks that prepare the protein graph: outline it once, then prepare each share of its components for Fido.

Fido is imported inside each task, because a job without proteins should not wait for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Hashes, Ints, to_numpy
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.graph import ProteinGraph, build_graph
from percogrid.engine.settings import ProteinSettings
from percogrid.nodes.store.files import load_arrays, read_arrow, save_arrays, write_arrow
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.evidence import EVIDENCE_FILE

if TYPE_CHECKING:
    from percogrid.engine.proteins.fido.model import Fido
    from percogrid.engine.proteins.fido.shares import SplitFido

GRAPH_FILE = "graph.arrow"
GROUPS_FILE = "groups.arrow"
PATTERNS_FILE = "patterns.arrow"
_FIDO_FILE = "fido.arrow"
_SHARES_FILE = "shares.arrow"


class GraphOutline(TypedDict):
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


def outline_graph(stage: Stage, sources: Sequence[Stage], max_shares: int) -> GraphOutline:
    """The groups and the edges, with each pattern's best PEP and number of peptides."""

    def write(folder: Path) -> GraphOutline:
        merged = evidence.outline(evidence.merge(evidence.outline(read_arrow(own / EVIDENCE_FILE)) for own in sources))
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
) -> int:
    """Peptides less probable than `min_probability` are left out. Returns the values computed for one grid point."""

    def write(folder: Path) -> int:
        from percogrid.engine.proteins.fido.model import Fido, Limits

        graph = whole_graph(outline, sources, share).with_peptides_from(min_probability)
        fido = Fido.build(
            graph, settings.grouping, Limits(exact_total=Limits.exact_total // shares), settings.least_probability
        )
        save_arrays(fido, folder / _FIDO_FILE)
        return fido.cost

    return stage.build(write)


def whole_graph(outline: Stage, sources: Sequence[Stage], share: int | None = None) -> ProteinGraph:
    """The graph, or one share of it, with every peptide's own PEP."""
    graph = load_arrays(ProteinGraph, outline / GRAPH_FILE)
    shares = load_arrays(_Shares, outline / _SHARES_FILE)
    parts = (read_arrow(source / EVIDENCE_FILE) for source in sources)
    if share is not None and shares.of_groups.any():
        graph = graph.subgraph(shares.of_groups == share)
        is_own = shares.of_patterns == share
        parts = (part.filter(is_own[shares.patterns.searchsorted(to_numpy(part["pattern"]))]) for part in parts)
    return graph.with_entries(evidence.merge(parts))
