"""The steps from peptides to proteins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from percogrid.engine.decoys import Marker
from percogrid.engine.proteins.evidence import EXACT_UP_TO_PEPTIDES
from percogrid.engine.proteins.grid import grid_points
from percogrid.engine.settings import ProteinSettings
from percogrid.nodes.peptides import collect_evidence
from percogrid.nodes.proteins import build_network, try_points, write_proteins
from percogrid.nodes.store import Facts, Stage
from percogrid.scheduler.steps import Steps

_VALUES_PER_BLOCK = 5_000_000  # a task of some tenths of a second
_NOISE_Q = 0.05
_PARAMETERS = ("alpha", "beta", "gamma")


@dataclass(frozen=True)
class Peptides:
    picked: Sequence[Stage]
    level: Stage | None  # None where the PEPs were given
    count: int
    markers: Sequence[Marker]
    least_q: float  # of the best peptide


@dataclass(frozen=True)
class Proteins:
    stage: Stage
    summary: Facts
    fido: Facts
    warnings: list[str]


def infer(steps: Steps, peptides: Peptides, settings: ProteinSettings, decoy_ratio: float) -> Proteins:
    coarse, level = peptides.count > EXACT_UP_TO_PEPTIDES, peptides.level
    evidence = [stage.next("evidence", level and level.key, peptides.markers) for stage in peptides.picked]
    pairs = zip(evidence, peptides.picked, strict=True)
    steps.run("Collecting evidence", [steps.task(collect_evidence, *p, level, peptides.markers, coarse) for p in pairs])
    network = evidence[0].next("network", settings.grouping)
    graph = steps.one("Building the protein graph", build_network, network, evidence, settings.grouping)

    can_search = graph["decoys"] > 0 and graph["targets"] > 0
    points = grid_points(settings, can_search)
    grid: list[Facts] = []
    if len(points) > 1:
        gammas = len(set(points[:, 2]))
        step = gammas * max(1, _VALUES_PER_BLOCK // (graph["cost"] * gammas))
        blocks = [points[start : start + step] for start in range(0, len(points), step)]
        stages = [network.next("grid", block.tolist(), decoy_ratio) for block in blocks]
        tasks = [
            steps.task(try_points, s, network, block, decoy_ratio) for s, block in zip(stages, blocks, strict=True)
        ]
        grid = [point for block in steps.run("Searching Fido's grid", tasks) for point in block["grid"]]
    best = max(
        grid, key=lambda point: point["objective"], default=dict(zip(_PARAMETERS, points[0].tolist(), strict=True))
    )
    point = [best[name] for name in _PARAMETERS]

    # In pure noise a few targets lead by luck, and with a high γ Fido would make proteins of them.
    least_q = peptides.least_q if peptides.least_q > _NOISE_Q else 0.0
    stage = network.next("proteins", point, decoy_ratio)
    summary = steps.one(
        "Writing proteins", write_proteins, stage, network, point, settings.grouping, decoy_ratio, least_q
    )
    warnings = summary.pop("warnings")
    if least_q:
        warnings.append(f"No peptide reaches q ≤ {_NOISE_Q}, so no protein gets a q-value below the best peptide's.")
    if not graph["decoys"]:
        warnings.append(
            "There are no decoy proteins, so Fido's parameters were not searched and nothing checks its q-values. "
            "If there should be decoys, give their table too, or their mark with --decoy-pattern."
        )
    return Proteins(stage, summary, {**best, "peps_rounded": coarse, "grid": grid}, warnings)
