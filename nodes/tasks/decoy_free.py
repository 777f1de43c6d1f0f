"""The tasks of the decoy-free estimate: learn the scores, score blocks of random graphs, and count."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.tables.protein_lists import read_protein_scores
from percogrid.nodes.store.files import load_arrays, read_arrow, save_arrays, write_arrow
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.infer import DECOY_FREE_FILE, GROUPS_FILE, Network, whole_graph

_MODEL_FILE = "permutations.arrow"
_COUNTS_FILE = "beaten.arrow"


class GraphSize(TypedDict):
    edges: int
    groups: int


class DecoyFreeEstimate(TypedDict):
    pi0: float
    findings: list[Finding]


def learn_scores(
    stage: Stage, network: Network, sources: Sequence[Stage], point: Sequence[float], given: Path | None
) -> GraphSize:
    """Fit the model of random graphs to the groups' scores: those in the given file, or else Fido's."""

    def write(folder: Path) -> GraphSize:
        from percogrid.engine.proteins.estimates.decoy_free import Permutations
        from percogrid.engine.proteins.estimates.ranking import probabilities

        if given:
            known = read_protein_scores(given)
            groups = read_arrow(network.outline / GROUPS_FILE)["proteins"].to_pylist()
            scores = np.array(
                [max((known[name] for name in names if name in known), default=np.nan) for names in groups]
            )
            if np.isnan(scores).all():
                raise InputError.at(
                    given, f"none of its proteins, such as {next(iter(known), '')!r}, has a peptide in the tables"
                )
        else:
            scores = probabilities(network.load().log_odds(np.array([point]))[0])
            scores = scores.round(4)  # as other tools report them, so that the surest proteins tie at 1
        model = Permutations.of(whole_graph(network.outline, sources), scores)
        save_arrays(model, folder / _MODEL_FILE)
        return {"edges": len(model.edge_groups), "groups": len(scores)}

    return stage.build(write)


def score_random_graphs(stage: Stage, learned: Stage, count: int, seed: tuple[int, ...]) -> None:
    """Count how often `count` random graphs score each group at least as well as the real one."""

    def write(folder: Path) -> None:
        from percogrid.engine.proteins.estimates.decoy_free import Permutations

        beaten = load_arrays(Permutations, learned / _MODEL_FILE).times_beaten(count, seed)
        write_arrow(pa.table({"beaten": beaten}), folder / _COUNTS_FILE)

    stage.fill(write)


def count_permutations(
    stage: Stage, learned: Stage, blocks: Sequence[Stage], total: int, groups: int
) -> DecoyFreeEstimate:
    """Add up the blocks of random graphs into each group's decoy-free q-value."""

    def write(folder: Path) -> DecoyFreeEstimate:
        from percogrid.engine.proteins.estimates.decoy_free import Permutations, q_values

        model = load_arrays(Permutations, learned / _MODEL_FILE)
        beaten = np.zeros(len(model.groups), np.int64)
        for block in blocks:
            beaten += read_arrow(block / _COUNTS_FILE)["beaten"].to_numpy()
        q, scores = np.full((2, groups), np.nan)
        q[model.groups], pi0, findings = q_values(beaten, total)
        scores[model.groups] = model.scores
        write_arrow(pa.table({"q_value": q, "score": pa.array(scores, from_pandas=True)}), folder / DECOY_FREE_FILE)
        return {"pi0": pi0, "findings": findings}

    return stage.build(write)
