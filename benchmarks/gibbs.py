"""Fido's posteriors by Gibbs sampling, straight from the model and with none of the product's inference."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from percogrid.engine.proteins.graph import ProteinGraph

CHAINS = 16


def _gains(graph: ProteinGraph, alpha: float, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """What one more present parent adds to each pattern's log-likelihood, by the number of other present ones.

    The tables of all patterns are joined, and the second array says where each begins.
    """
    widths = np.bincount(graph.edge_patterns)
    tables = []
    bounds = np.searchsorted(graph.entry_patterns, np.arange(graph.patterns + 1))
    for width, start, stop in zip(widths, bounds, bounds[1:], strict=False):
        silent = (1 - beta) * (1 - alpha) ** np.arange(width + 1)[:, None]
        peps = graph.entry_peps[start:stop]
        factors = np.maximum((1 - silent) * (1 - peps) / 0.1 + silent * peps / 0.9, 1e-300)
        tables.append(np.diff(np.log(factors) @ graph.entry_counts[start:stop]))
    return np.concatenate(tables), np.cumsum(widths) - widths


def _colours(graph: ProteinGraph) -> np.ndarray:
    """A colour for each group. Groups of one colour share no peptide, so they can be drawn at once."""
    incidence = csr_array((np.ones(len(graph.edge_groups)), (graph.edge_groups, graph.edge_patterns)))
    linked = (incidence @ incidence.T).tocsr()
    colours = np.full(len(graph.members), -1)
    for group in np.argsort(-np.diff(linked.indptr)):
        used = set(colours[linked.indices[linked.indptr[group] : linked.indptr[group + 1]]].tolist())
        colours[group] = next(colour for colour in range(len(used) + 1) if colour not in used)
    return colours


def posteriors(graph: ProteinGraph, point: np.ndarray, sweeps: int) -> np.ndarray:
    """Each group's posterior in each chain. A chain starts at random, and its first fifth is left out."""
    alpha, beta, gamma = point
    rng = np.random.default_rng(0)
    gains, firsts = _gains(graph, alpha, beta)
    colours = _colours(graph)
    steps = []
    for colour in range(colours.max() + 1):
        edges = np.flatnonzero(colours[graph.edge_groups] == colour)
        groups, owners = np.unique(graph.edge_groups[edges], return_inverse=True)
        adding = csr_array((np.ones(len(edges)), (owners, np.arange(len(edges)))))
        steps.append((groups, owners, graph.edge_patterns[edges], adding))
    is_present = (rng.random((len(colours), CHAINS)) < 0.5).astype(np.int32)
    counts = np.zeros((graph.patterns, CHAINS), np.int32)
    total = np.zeros(is_present.shape)
    np.add.at(counts, graph.edge_patterns, is_present[graph.edge_groups])
    burn_in = sweeps // 5
    for sweep in range(sweeps):
        for groups, owners, patterns, adding in steps:
            others = counts[patterns] - is_present[groups][owners]
            odds = adding @ gains[firsts[patterns, None] + others] + np.log(gamma / (1 - gamma))
            chances = (1 + np.tanh(odds / 2)) / 2
            drawn = rng.random(chances.shape) < chances
            is_present[groups] = drawn
            counts[patterns] = others + drawn[owners]
            if sweep >= burn_in:
                total[groups] += chances
    return total / (sweeps - burn_in)
