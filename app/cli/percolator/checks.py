"""The checks of `percogrid run`, on the lists that the stand-in writes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.cli.percolator.flags import Options
from percogrid.cli.percolator.levels import wants_competition, winners
from percogrid.cli.percolator.scoring import Rescored
from percogrid.cli.pout import PercolatorOutput
from percogrid.engine.arrays import to_numpy
from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.confidence.chance import sigmas_among
from percogrid.engine.confidence.checks import (
    IMBALANCE_SIGMAS,
    IMBALANCED_RUN,
    check_decoy_count,
    check_decoy_ratio,
    check_peps,
    decoy_imbalance,
)
from percogrid.engine.confidence.classes import check_classes, class_rates, count_classes
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import THRESHOLDS, ConfidenceTable
from percogrid.engine.findings import Code, Finding, about, ranked
from percogrid.engine.settings import ProteinSettings

_DECOY_RATIO = 1.0  # Percolator knows no other
_SEPARATE_SEARCHES_DIFFER = 0.1  # in their numbers of matches, at most


def findings_of(rescored: Rescored, output: PercolatorOutput, is_mix_max: bool, options: Options) -> list[Finding]:
    """All that was noticed in the input, the model and the lists, from the gravest."""
    findings = [*rescored.findings, *_check_decoys(rescored.psms, listed=output.matches["psms"])]
    for level, matches in output.matches.items():
        findings += check_peps("PSMs" if level == "psms" else level, _confidence_table(matches))
    if wants_competition(options) and "peptides" in output.matches:
        findings += _check_classes(output.matches["peptides"])

    irrelevant: set[Code] = {"protein-estimates-disagree"}  # these files have just one estimate
    if not options["fido_protein"]:
        irrelevant.add("unknown-decoy-mark")  # picked proteins check the mark themselves
    if is_mix_max:
        irrelevant.add("pep-mismatch")  # Percolator's PEPs take no account of π0, so they never match these q-values
    return ranked(
        {**finding, "advice": finding["advice"].replace("--decoy-pattern", "-P")}
        for finding in findings
        if finding["code"] not in irrelevant
    )


def _check_decoys(scored: pa.Table, listed: pa.Table) -> Iterator[Finding]:
    """Whether the decoys are all there. Whichever rows are `listed`, only the winners of a competition can show it."""
    best = scored
    if not scored["scan"].null_count:
        best = winners(scored, [scored["run"], scored["spectrum_file"], scored["scan"]])
    counts = _counts(best)
    # Separate searches have as many decoys as targets. Where no scan pairs them, more decoys are poor by right.
    is_balanced = abs(counts.total_decoys - counts.total_targets) <= _SEPARATE_SEARCHES_DIFFER * counts.total_targets
    shows_ratio = len(best) < len(scored) or not is_balanced
    if shows_ratio:
        decoy_peptides = best["proforma"].filter(best["is_decoy"])
        repeats = len(decoy_peptides) / max(pc.count_distinct(decoy_peptides).as_py(), 1)
        imbalance = check_decoy_ratio(counts, counts, _DECOY_RATIO, repeats=repeats)
        if imbalance:
            yield from imbalance
            return
        yield from _check_each_run(best)
    yield from check_decoy_count(_counts(listed), _DECOY_RATIO)


def _check_each_run(best: pa.Table) -> Iterator[Finding]:
    """The runs whose decoys are out of balance, though those of the whole input are not."""
    runs = sorted(pc.unique(best["run"]).to_pylist())
    if len(runs) < 2:
        return
    most_sigmas = sigmas_among(IMBALANCE_SIGMAS, len(runs))
    for run in runs:
        rows = best.select(["score", "is_decoy"]).filter(pc.equal(best["run"], run))
        if decoy_imbalance(_counts(rows), _DECOY_RATIO) > most_sigmas:
            yield about(run, IMBALANCED_RUN, run)


def _check_classes(peptides: pa.Table) -> list[Finding]:
    """Whether the errors gather in some class of peptides. The advice is left out, as it names a flag of `run`."""
    accepted = peptides.filter(pc.less_equal(peptides["q_value"], THRESHOLDS[0]))
    counts = count_classes(accepted, Enzyme.named(ProteinSettings().enzyme))
    findings = check_classes(class_rates(counts, _DECOY_RATIO), None)
    return [{**finding, "advice": ""} for finding in findings]


def _counts(matches: pa.Table) -> ScoreCounts:
    return ScoreCounts.of(to_numpy(matches["score"]), to_numpy(matches["is_decoy"]))


def _confidence_table(matches: pa.Table) -> ConfidenceTable:
    """The q-value and PEP of each distinct score of a list that is sorted from the best."""
    counts = _counts(matches)
    last_rows = np.cumsum(counts.targets + counts.decoys) - 1
    q_values = to_numpy(matches["q_value"])[last_rows]
    peps = to_numpy(matches["pep"])[last_rows]
    return ConfidenceTable(counts, q_values, peps, pi0=None)
