"""Estimate the protein FDR without decoys, by scoring random graphs side by side.

The mathematics is in `engine/proteins/estimates/decoy_free.py`.
"""

from __future__ import annotations

from pathlib import Path

from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.decoy_free import DecoyFreeEstimate, count_permutations, learn_scores, score_random_graphs
from percogrid.nodes.tasks.infer import Network
from percogrid.scheduler.steps.dispatch import Steps

_EDGES_PER_BLOCK = 15_000_000  # a task of some tenths of a second
_FEWEST_EDGES = 5000  # a smaller graph is counted as this large
_MAX_BLOCKS = 500


def estimate_decoy_free(
    steps: Steps,
    network: Network,
    evidence: list[Stage],
    *,
    point: list[float],
    protein_scores: Path | None,
    permutations: int,
    seed: int,
) -> tuple[Stage, DecoyFreeEstimate]:
    """The stage with each group's q-value, and π0. The scores are those in the file, or else Fido's at the point."""
    learned = network.next("learned", Inputs([protein_scores]).hashes if protein_scores else point)
    size = steps.run_one("Learning the protein scores", learn_scores, learned, network, evidence, point, protein_scores)
    per_block = max(_EDGES_PER_BLOCK // max(size["edges"], _FEWEST_EDGES), permutations // _MAX_BLOCKS, 1)
    blocks = []
    tasks = []
    for start in range(0, permutations, per_block):
        count = min(per_block, permutations - start)
        block = learned.next("graphs", seed, start, count)
        blocks.append(block)
        tasks.append(steps.task(score_random_graphs, block, learned, count, (seed, start)))
    steps.run("Scoring random graphs", tasks)
    stage = learned.next("decoy-free", seed, permutations)
    step = "Counting random graphs"
    return stage, steps.run_one(step, count_permutations, stage, learned, blocks, permutations, size["groups"])
