"""The tasks that merge score counts into the q-values and PEPs of a level: PSMs or peptides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.confidence.checks import check_decoy_ratio, check_peps
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import CURVE_Q, ConfidenceTable, accepted_at, at_thresholds, count_q_values
from percogrid.engine.settings import Settings
from percogrid.nodes.files import load_arrays, save_arrays
from percogrid.nodes.store import Facts, Stage

_COUNTS_FILE, _RAW_COUNTS_FILE, _TABLE_FILE = "counts.arrow", "raw-counts.arrow", "confidence.arrow"


@dataclass(frozen=True)
class LevelCounts:
    rescored: ScoreCounts
    raw: ScoreCounts  # by the best single feature, for comparison

    def save(self, folder: Path) -> None:
        save_arrays(self.rescored, folder / _COUNTS_FILE)
        save_arrays(self.raw, folder / _RAW_COUNTS_FILE)

    @classmethod
    def merged(cls, stages: Sequence[Stage]) -> LevelCounts:
        return cls(merged_counts(stages), merged_counts(stages, _RAW_COUNTS_FILE))


def merged_counts(stages: Sequence[Stage], name: str = _COUNTS_FILE) -> ScoreCounts:
    return ScoreCounts.merge(load_arrays(ScoreCounts, stage / name) for stage in stages)


def merge_counts(stage: Stage, sources: Sequence[Stage]) -> Facts:
    def write(folder: Path) -> Facts:
        LevelCounts.merged(sources).save(folder)
        return {}

    return stage.build(write)


def estimate_level(stage: Stage, level: str, sources: Sequence[Stage], settings: Settings) -> Facts:
    def write(folder: Path) -> Facts:
        counts = LevelCounts.merged(sources)
        table = ConfidenceTable.estimate(counts.rescored, settings.fdr, settings.decoy_ratio)
        save_arrays(table, folder / _TABLE_FILE)
        warnings = check_peps(level, table)
        if level == "PSMs" and settings.fdr == "competition":
            warnings += check_decoy_ratio(counts.rescored, settings.decoy_ratio)
        return {**table.summary(), "raw_score": baseline(counts.raw, settings), "warnings": warnings}

    return stage.build(write)


def baseline(counts: ScoreCounts, settings: Settings) -> Facts:
    q = count_q_values(counts, settings.fdr, settings.decoy_ratio)
    return {"accepted": at_thresholds(q, counts.targets), "curve": accepted_at(q, counts.targets, CURVE_Q)}


def load_confidence(stage: Stage) -> ConfidenceTable:
    return load_arrays(ConfidenceTable, stage / _TABLE_FILE)
