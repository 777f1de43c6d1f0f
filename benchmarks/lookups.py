"""Looking things up on the dashboard, in a very large dataset."""

from __future__ import annotations

from collections import Counter
from urllib.parse import urlencode

from harness import Bench
from service import serving_large, timed

import percogrid

_PAGES = "/jobs/1/datasets/pooled"


def lookups(bench: Bench) -> None:
    """Protein pages and searches in the 20 million PSMs that `scale` leaves behind. The first asks a fresh server."""
    with serving_large(bench) as http:
        result = percogrid.open_result(bench.work / "large")
        bench.report("PSMs", result.summary["psms"]["targets"] + result.summary["psms"]["decoys"], least=20e6)
        groups = result.proteins(0.01, ["proteins", "n_accepted_peptides"]).sort_by("n_accepted_peptides")
        rare, usual, common = (groups["proteins"][at][0].as_py() for at in (0, len(groups) // 2, -1))
        matches = next(result.batches("psms")).to_pylist()
        peptide = Counter(row["proforma"] for row in matches).most_common(1)[0][0]
        modified = next(row for row in matches if "[" in row["peptide"])

        def report(what: str, page: str, most: int | None = 1000, **query: object) -> None:
            bench.report(f"{what}, ms", timed(http, f"{_PAGES}/{page}?{urlencode(query)}"), most=most)

        for what, accession in {"the largest": common, "a usual": usual, "the smallest": rare}.items():
            report(f"page of {what} protein", "protein", accession=accession)
        searches = {
            "the largest protein": common,
            "a rare protein": rare,
            "a part of most accessions": "HUMAN",
            "an absent accession": "P0DTC2",
            "the best sequence": matches[0]["sequence"],
            "a poor sequence": matches[-1]["sequence"],
            "three residues": "PEK",
            "a modified peptide": modified["peptide"],
            "an absent sequence": "WWHHMMCCK",
        }
        for what, text in searches.items():
            for level in ("psms", "peptides", "proteins"):
                slowest = max(timed(http, f"{_PAGES}/{level}?{urlencode({'search': text, 'q': q})}") for q in (0.01, 1))
                bench.report(f"{level} searched for {what}, ms", slowest, most=2000)
        report("page of a common peptide", "peptide", None, proforma=peptide)
        for level in ("psms", "peptides", "proteins"):
            report(f"{level} of one run", level, None, run=result.runs[-1])
        bench.report("the dataset's page, ms", timed(http, _PAGES))
        bench.report("report.html, MB", result.report.stat().st_size / 1e6, most=5)


BENCHMARKS = (lookups,)
