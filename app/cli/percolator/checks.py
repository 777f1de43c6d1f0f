"""The findings of a call of the stand-in, which are those of `percogrid run`."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.cli.percolator.flags import Options
from percogrid.cli.percolator.levels import best_of_each
from percogrid.engine.confidence.chance import sigmas_among
from percogrid.engine.confidence.checks import (
    IMBALANCED_RUN,
    LOPSIDED_SIGMAS,
    OF_DECOY_COUNTS,
    check_decoy_count,
    check_decoy_ratio,
    lopsidedness,
)
from percogrid.engine.findings import Finding, about, ranked
from percogrid.nodes.tasks.estimate import counts_of
from percogrid.results import Result

_DECOY_RATIO = 1.0  # Percolator knows no other
_SEPARATE_SEARCHES_DIFFER = 0.1  # in their numbers of matches, at most


def findings_of(result: Result, psms: pa.Table, listed: pa.Table, options: Options) -> list[Finding]:
    """`psms` are all scored matches, from the best, and `listed` those that are written."""
    # These files have just one estimate of the protein FDR, and picked proteins check the decoy mark themselves.
    left_out = {*OF_DECOY_COUNTS, "protein-estimates-disagree"}
    if not options["fido_protein"]:
        left_out.add("unknown-decoy-mark")
    findings = [finding for finding in result.findings if finding["code"] not in left_out]
    findings += _check_decoys(psms, listed)
    return ranked({**one, "advice": one["advice"].replace("--decoy-pattern", "-P")} for one in findings)


def _check_decoys(psms: pa.Table, listed: pa.Table) -> Iterator[Finding]:
    """Whichever rows are written, only the winners of a competition show whether the decoys are all there."""
    winners = psms if psms["scan"].null_count else best_of_each(psms, ["run", "spectrum_file", "scan"])
    counts = counts_of(winners)
    # Separate searches have as many decoys as targets. Where no scan pairs them, more decoys are poor by right.
    is_balanced = abs(counts.total_decoys - counts.total_targets) <= _SEPARATE_SEARCHES_DIFFER * counts.total_targets
    shows_ratio = len(winners) < len(psms) or not is_balanced
    decoys = winners["proforma"].filter(winners["is_decoy"])
    repeats = len(decoys) / max(pc.count_distinct(decoys).as_py(), 1)
    imbalance = check_decoy_ratio(counts, counts, _DECOY_RATIO, repeats=repeats) if shows_ratio else []
    yield from imbalance or check_decoy_count(counts_of(listed), _DECOY_RATIO)
    runs = pc.unique(winners["run"]).to_pylist()
    if shows_ratio and not imbalance and len(runs) > 1:
        for run in sorted(runs):
            of_run = counts_of(winners.select(["score", "is_decoy"]).filter(pc.equal(winners["run"], run)))
            if lopsidedness(of_run, _DECOY_RATIO) > sigmas_among(LOPSIDED_SIGMAS, len(runs)):
                yield about(run, IMBALANCED_RUN, run)
