"""The tasks that search Fido's grid. Each takes a block of points, and at most one share of the graph.

Fido is imported inside each task, because a job without proteins should not wait for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add
from pathlib import Path
from typing import TYPE_CHECKING

from percogrid.engine.arrays import Floats
from percogrid.engine.settings import ProteinSettings
from percogrid.nodes.store.files import load_arrays, save_arrays
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.infer import load_share, save_odds

if TYPE_CHECKING:
    from percogrid.engine.proteins.fido.objective import Trial

_TALLIES_FILE = "tallies.arrow"


def try_points(
    stage: Stage, share: Stage, points: Floats, decoy_ratio: float, settings: ProteinSettings
) -> list[Trial]:
    """The objective at some points, where one share is the whole graph."""

    def write(_: Path) -> list[Trial]:
        from percogrid.engine.proteins.fido.objective import evaluate

        return evaluate(load_share(share), points, decoy_ratio, settings)

    return stage.build(write)


def tally_points(stage: Stage, share: Stage, points: Floats, keep_odds: bool) -> None:
    """Store how one share of several ranks its targets and decoys at some points, and perhaps its log-odds there."""

    def write(folder: Path) -> None:
        from percogrid.engine.proteins.fido.tallies import Tallies

        fido = load_share(share)
        if keep_odds:
            odds = fido.log_odds(points)
            save_odds(odds, folder)
            tallies = Tallies.of_odds(fido, enumerate(odds), len(points))
        else:
            tallies = Tallies.of(fido, points)
        save_arrays(tallies, folder / _TALLIES_FILE)

    stage.fill(write)


def judge_points(
    stage: Stage, tallied: Sequence[Stage], points: Floats, decoy_ratio: float, settings: ProteinSettings
) -> list[Trial]:
    """The objective at some points, from the tallies of all shares."""

    def write(_: Path) -> list[Trial]:
        from percogrid.engine.proteins.fido.objective import judge
        from percogrid.engine.proteins.fido.tallies import Tallies

        tallies = reduce(add, (load_arrays(Tallies, share / _TALLIES_FILE) for share in tallied))
        return judge(tallies, points, decoy_ratio, settings)

    return stage.build(write)
