"""The lists that a result has only with a FASTA or a map of genes: its groups of genes and its modified sites."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from percogrid.engine.study.wording import some_of
from percogrid.engine.summary import Counts, Summary

PLACEMENT_CAVEAT = "A site's residue is the search engine's choice, which its q-value does not test."


def list_counts(summary: Summary) -> dict[str, Counts]:
    """The accepted targets of every list: those of the summary's `counts`, and then any genes and sites."""
    counts = dict(summary["counts"])
    if "genes" in summary:
        counts["genes"] = summary["genes"]["accepted"]
    if "sites" in summary:
        counts["sites"] = summary["sites"]["accepted"]
    return counts


def site_lines(summaries: Sequence[Summary]) -> list[str]:
    """Lines for a terminal, if any dataset has sites: the caveat, and for a lone one the count of each modification."""
    with_sites = [summary["sites"] for summary in summaries if "sites" in summary]
    if not any(sites["accepted"]["0.05"] for sites in with_sites):
        return []
    accepted = Counter[str]()
    if len(summaries) == 1:
        for found in with_sites[0]["classes"]:
            accepted[found["modification"]] += found["accepted"]["0.01"]
    named = [f"{name} {count:,}" for name, count in accepted.most_common() if count]
    return [f"Sites by modification: {some_of(named)}.", PLACEMENT_CAVEAT] if named else [PLACEMENT_CAVEAT]
