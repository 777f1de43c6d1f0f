"""Between the second pass and the third: find each peptide's best match, and turn counts into q-values and PEPs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypedDict, cast

import numpy as np
import pyarrow as pa

from percogrid.engine import sorting
from percogrid.engine.arrays import Floats, Groups, to_numpy
from percogrid.engine.confidence import groups
from percogrid.engine.confidence.baselines import NAMES
from percogrid.engine.confidence.checks import check_decoy_count, check_decoy_ratio, check_peps, ratio_shown
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import (
    CURVE_Q,
    THRESHOLDS,
    ConfidenceTable,
    accepted_at,
    at_thresholds,
    count_q_values,
)
from percogrid.engine.findings import Finding
from percogrid.engine.hashing import combine
from percogrid.engine.settings import PepMethod, Settings
from percogrid.engine.summary import Baseline, Counts, LevelSummary
from percogrid.nodes.store.files import load_arrays, read_arrow, save_arrays, write_arrow
from percogrid.nodes.store.ranges import KEY, KeyRange, write_sorted
from percogrid.nodes.store.stages import Stage

# The scores that are counted. The raw one is the best single feature; a Mascot search adds its thresholds.
RESCORED = "rescored"
RAW = "raw"
# For the search at one place among a run's searches: its winners, and those that no other search has.
WON = "won-{}"
ONLY = "only-{}"
_TABLE_FILE = "confidence.arrow"
_GROUPS_FILE = "fdr-groups.arrow"
_PICKED_TABLE_FILE = "confidence-for-picked.arrow"
_PICKED_PEP_METHOD: PepMethod = "spline"
WANTED_FILE = "wanted.arrow"
_RAW_PROTEINS_FILE = "raw-proteins.arrow"


class LevelEstimate(TypedDict):
    """The error estimates of the PSMs or of the peptides, in brief."""

    summary: LevelSummary
    findings: list[Finding]
    min_score: float  # of an accepted row


class DecoyCheck(TypedDict):
    findings: list[Finding]
    ratio_shown: float | None  # where the poor matches contradict the given one


def counts_of(rows: pa.Table) -> ScoreCounts:
    """The targets and decoys at each score of a table."""
    return ScoreCounts.of(to_numpy(rows["score"]), to_numpy(rows["is_decoy"]))


def save_counts(counts: Mapping[str, ScoreCounts], folder: Path) -> None:
    """Store the counts of each score, in 32 bits where they fit."""
    for score, values in counts.items():
        if values.total_targets + values.total_decoys < 2**31:
            values = replace(values, targets=values.targets.astype(np.int32), decoys=values.decoys.astype(np.int32))
        save_arrays(values, folder / f"{score}.counts")


def merged_counts(stages: Sequence[Stage], score: str = RESCORED) -> ScoreCounts:
    """The targets and decoys at each value of one score, over all the stages."""
    merged = ScoreCounts.merge(load_arrays(ScoreCounts, stage / f"{score}.counts") for stage in stages)
    return replace(merged, targets=merged.targets.astype(np.int64), decoys=merged.decoys.astype(np.int64))


def _all_merged(stages: Sequence[Stage]) -> dict[str, ScoreCounts]:
    shared = [
        score for score in (RESCORED, RAW, *NAMES) if all((stage / f"{score}.counts").exists() for stage in stages)
    ]
    return {score: merged_counts(stages, score) for score in shared}


def merge_counts(stage: Stage, sources: Sequence[Stage]) -> None:
    """Add up the counts of some stages, as one node of a tree of merges."""

    def write(folder: Path) -> None:
        save_counts(_all_merged(sources), folder)
        if (sources[0] / _GROUPS_FILE).exists():
            write_arrow(_merged_groups(sources), folder / _GROUPS_FILE)

    stage.fill(write)


def estimate_level(
    stage: Stage, level: str, sources: Sequence[Stage], settings: Settings, grouped: Sequence[Stage] = ()
) -> LevelEstimate:
    """Turn the counts of the whole dataset into a q-value and a PEP for each score. `grouped` has those by group."""

    def write(folder: Path) -> LevelEstimate:
        counts = _all_merged(sources)
        table = ConfidenceTable.estimate(counts[RESCORED], settings.fdr, settings.decoy_ratio, settings.pep_method)
        save_arrays(table, folder / _TABLE_FILE)
        if level == "peptides" and settings.pep_method != _PICKED_PEP_METHOD:
            smooth = ConfidenceTable.estimate(counts[RESCORED], settings.fdr, settings.decoy_ratio, _PICKED_PEP_METHOD)
            save_arrays(smooth, folder / _PICKED_TABLE_FILE)
        others = {score: baseline(values, settings) for score, values in counts.items() if score != RESCORED}
        summary = cast(LevelSummary, {**table.summary(), "raw_score": others.pop(RAW, None), "baselines": others})
        findings = check_peps(level, table)
        if settings.fdr_groups and grouped:
            estimated, summary["groups"] = groups.estimate(_merged_groups(grouped), table, settings)
            write_arrow(estimated, folder / _GROUPS_FILE)
            if level == "PSMs":
                findings += groups.check(summary["groups"], settings.fdr_groups)
        min_score = table.min_accepted_score(THRESHOLDS[0])
        return {"summary": summary, "findings": findings, "min_score": min_score}

    return stage.build(write)


def check_decoys(stage: Stage, psms: Sequence[Stage], peptides: Sequence[Stage], settings: Settings) -> DecoyCheck:
    """Whether the decoy PSMs are as many as the decoy ratio says. The stages hold the counts of each level."""

    def write(_: Path) -> DecoyCheck:
        counts = merged_counts(psms)
        ratio = settings.decoy_ratio
        if settings.has_competition:
            raw = merged_counts(psms, RAW) if all((source / f"{RAW}.counts").exists() for source in psms) else counts
            repeats = counts.total_decoys / max(merged_counts(peptides).total_decoys, 1)
            imbalance = check_decoy_ratio(counts, raw, ratio, repeats=repeats, is_chimeric=settings.chimeric)
            if imbalance:
                return {"findings": imbalance, "ratio_shown": ratio_shown(counts, raw, ratio)}
        return {"findings": check_decoy_count(counts, ratio), "ratio_shown": None}

    return stage.build(write)


def baseline(counts: ScoreCounts, settings: Settings) -> Baseline:
    """What a score accepts without rescoring."""
    q = count_q_values(counts, settings.fdr, settings.decoy_ratio)
    return {"accepted": at_thresholds(q, counts.targets), "curve": accepted_at(q, counts.targets, CURVE_Q)}


def load_confidence(stage: Stage) -> ConfidenceTable:
    """The table that `estimate_level` stored."""
    return load_arrays(ConfidenceTable, stage / _TABLE_FILE)


def picked_peps(level: Stage, scores: Floats) -> Floats:
    """The PEPs by which peptides support picked groups, whatever the PEP method of the tables.

    A group with one peptide needs PEPs that keep falling among the best scores, where the isotonic ones level off.
    """
    path = level / _PICKED_TABLE_FILE
    table = load_arrays(ConfidenceTable, path) if path.exists() else load_confidence(level)
    return table.look_up(scores)[1]


def save_group_counts(counts: Sequence[pa.Table], folder: Path) -> None:
    """Store the counts by group, if `--fdr-groups` has asked for any."""
    if counts:
        write_arrow(groups.merge(counts), folder / _GROUPS_FILE)


def _merged_groups(stages: Sequence[Stage]) -> pa.Table:
    return groups.merge(read_arrow(stage / _GROUPS_FILE) for stage in stages)


def with_group_q_values(rows: pa.Table, kind: str | None, level: Stage) -> pa.Table:
    """The rows with the q-values within their groups, if `--fdr-groups` names a kind of group."""
    return groups.with_q_values(rows, kind, read_arrow(level / _GROUPS_FILE)) if kind else rows


def reduce_peptides(stage: Stage, winners: KeyRange, raw_winners: KeyRange) -> int:
    """Count the peptides of one range of keys by their best scores, and note the matches whose text is wanted.

    Those are the best, and one for each other list of proteins that a peptide comes with. Returns their number.
    """

    def write(folder: Path) -> int:
        rows = winners.read()
        keys, scores, ties, lists = (to_numpy(rows[name]) for name in (KEY, "score", "tie", "proteins_key"))
        wanted = Groups(keys ^ lists.astype(np.uint64)).best(scores, ties)
        best = wanted[Groups(keys[wanted]).best(scores[wanted], ties[wanted])]
        write_sorted(pa.table({KEY: sorting.sort(to_numpy(rows["address"])[wanted])}), folder / WANTED_FILE)

        raw = raw_winners.read()
        raw = raw.take(Groups(to_numpy(raw[KEY])).best(to_numpy(raw["score"]), to_numpy(raw["protein_key"])))
        write_arrow(_best_per_protein(raw), folder / _RAW_PROTEINS_FILE)
        save_counts({RESCORED: counts_of(rows.select(["score", "is_decoy"]).take(best)), RAW: counts_of(raw)}, folder)
        return len(wanted)

    return stage.build(write)


def raw_protein_baseline(stage: Stage, reduced: Sequence[Stage], settings: Settings) -> Baseline:
    """Proteins ranked by the raw score of their best match, a shared peptide going to one of them."""

    def write(_: Path) -> Baseline:
        best = read_arrow(reduced[0] / _RAW_PROTEINS_FILE)
        for source in reduced[1:]:
            best = _best_per_protein(pa.concat_tables([best, read_arrow(source / _RAW_PROTEINS_FILE)]))
        return baseline(counts_of(best), replace(settings, fdr="competition"))

    return stage.build(write)


def _best_per_protein(raw: pa.Table) -> pa.Table:
    proteins = Groups(combine(to_numpy(raw["protein_key"]), to_numpy(raw["is_decoy"])))
    return raw.select(["protein_key", "is_decoy", "score"]).take(proteins.best(to_numpy(raw["score"])))


def count_contribution(stage: Stage, level: Stage, places: Sequence[tuple[Stage, int]]) -> list[Counts]:
    """The accepted PSMs that one search won, and those that it alone has. It has a place among each run's searches."""

    def write(_: Path) -> list[Counts]:
        table = load_confidence(level)
        accepted = []
        for name in (WON, ONLY):
            counts = ScoreCounts.merge(merged_counts([run], name.format(place)) for run, place in places)
            accepted.append(at_thresholds(table.look_up(counts.scores)[0], counts.targets))
        return accepted

    return stage.build(write)
