"""The protein table: Fido's posteriors at the chosen point, and every estimate of the protein FDR."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, Groups, Ints, contiguous, list_lengths, lists_of, owners_of, to_numpy
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.qvalues import estimate_pi0, q_values
from percogrid.engine.proteins.estimates import mayu
from percogrid.engine.proteins.estimates.ranking import Ranking, probabilities
from percogrid.engine.proteins.fido.shares import SplitFido
from percogrid.engine.proteins.graph import ProteinGraph
from percogrid.engine.summary import OF_PICKED_GROUPS

_DOUBTFUL_PEP = 0.5


def has_only_shared_evidence(graph: ProteinGraph) -> Flags:
    """Which of Fido's groups have a peptide that is more likely right than wrong, but share all such peptides."""
    return (graph.best_peps() <= _DOUBTFUL_PEP) & (graph.best_peps(unique_only=True) > _DOUBTFUL_PEP)


@dataclass
class Estimates:
    """The q-values of each group by each method, NaN where a method gives none."""

    q_values: dict[str, Floats] = field(default_factory=dict)
    pi0: dict[str, float] = field(default_factory=dict)

    def add_ranked(
        self, fido: SplitFido, odds: Floats, is_kept: Flags, decoy_ratio: float, sizes: tuple[Ints, Ints] | None
    ) -> None:
        """Add the estimates that go by Fido's order, among the kept groups.

        `sizes` are those of the database's proteins and of the groups, which MAYU needs.
        """
        weights = fido.weights * is_kept
        ranking = Ranking.of(odds, fido.is_decoy, weights, decoy_ratio)
        ranks = ranking.positions(odds)
        found = {"estimated": ranking.estimated()}
        if fido.is_decoy.any() and not fido.is_decoy.all():
            found["empirical"] = ranking.empirical()
            counts = ScoreCounts.of(np.repeat(-ranks, weights), np.repeat(fido.is_decoy, weights))
            pi0 = estimate_pi0(counts)
            self.pi0["empirical"] = pi0
            share_above = ranking.decoys / (ranking.decoys[-1] or 1)
            found["pi0"] = q_values(pi0 * ranking.targets[-1] * share_above, ranking.targets)
            if sizes:
                entries, bins = mayu.size_bins(*sizes)
                false = mayu.false_above(ranks, bins, entries, fido.is_decoy, weights, decoy_ratio)
                found["mayu"] = q_values(false, ranking.targets)
        self.q_values |= {name: np.where(is_kept, q[ranks], np.nan) for name, q in found.items()}

    def add_decoy_free(self, q: Floats, is_kept: Flags) -> None:
        """Add the decoy-free estimate.

        Random graphs know of no filter, so all the false groups that they expect are taken to have passed it.
        """
        if not is_kept.all():
            ordered = np.sort(q)
            false = ordered * np.searchsorted(ordered, ordered, side="right")
            kept_above = np.searchsorted(np.sort(q[is_kept]), ordered, side="right")
            q = np.where(is_kept, q_values(false, kept_above)[np.searchsorted(ordered, q)], np.nan)
        self.q_values["decoy_free"] = q

    def strictest(self, fido: SplitFido) -> str:
        """The name of whichever of Fido's two estimates accepts fewer groups.

        The estimated one knows of shared peptides, and the empirical one checks the model.
        """

        def accepted(name: str) -> list[int]:
            return [int(fido.weights[(self.q_values[name] <= q) & ~fido.is_decoy].sum()) for q in (0.01, 0.05)]

        return min((name for name in ("estimated", "empirical") if name in self.q_values), key=accepted)


def protein_table(
    fido: SplitFido, groups: pa.Table, odds: Floats, estimates: Estimates, chosen: str, leaders: Ints | None
) -> pa.Table:
    """The rows from the best. Groups that share a leader become one row, with the figures of the likeliest.

    `q_value` and `pep` are those of the chosen estimate, and are 1 for a group that it sets aside.
    """
    count = len(odds)
    columns = {
        "proteins": groups["proteins"],
        "is_decoy": fido.is_decoy,
        "probability": probabilities(odds),
        "pep": groups["pep_picked"].fill_null(1.0) if chosen in OF_PICKED_GROUPS else probabilities(-odds),
        "q_value": np.nan_to_num(estimates.q_values[chosen], nan=1),
        **{f"q_value_{name}": pa.array(q, from_pandas=True) for name, q in estimates.q_values.items()},
        "group": np.arange(count),
        **{name: groups[name] for name in groups.column_names[1:]},
        "pep_fido": probabilities(-odds),
        "approximate": fido.is_approximate,
    }
    table = pa.table(columns)
    if leaders is not None:
        table = _merged(table, leaders, odds)
    ties = [-odds[to_numpy(table["group"])]]
    if chosen in OF_PICKED_GROUPS:
        ties += [-to_numpy(table["n_accepted_unique_peptides"]), to_numpy(table["pep_picked"].fill_null(np.inf))]
    table = table.take(np.lexsort((*ties, to_numpy(table["q_value"]))))
    if leaders is None and (fido.weights > 1).any():  # without grouping, Fido's list has a row for each protein
        names = contiguous(table["proteins"])
        table = table.take(owners_of(list_lengths(names)))
        table = table.set_column(0, "proteins", lists_of(np.ones(len(table), np.int64), names.flatten()))
    return table


def _merged(table: pa.Table, leaders: Ints, odds: Floats) -> pa.Table:
    """One row for each leader: that of its likeliest group, with the accessions of all."""
    together = Groups(leaders)
    owners = np.repeat(together.of_rows(), list_lengths(table["proteins"]))
    names = pa.table({"owner": owners, "name": contiguous(table["proteins"]).flatten()})
    names = names.take(pc.sort_indices(names, [("owner", "ascending"), ("name", "ascending")]))
    lists = lists_of(np.bincount(owners, minlength=len(together.starts)), contiguous(names["name"]))
    return table.take(together.best(odds, -np.arange(len(odds)))).set_column(0, "proteins", lists)
