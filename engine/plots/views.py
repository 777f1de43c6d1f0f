"""The values behind the parts that the report, the overview and the dashboard share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from percogrid.engine.findings import of_severity
from percogrid.engine.plots.figures import figures
from percogrid.engine.plots.paper import methods_paragraph, what_was_measured
from percogrid.engine.plots.runs import at_most, overlaps, run_data, shown_runs, side_by_side
from percogrid.engine.plots.samples import samples_view
from percogrid.engine.quantification.quality import SampleQuality
from percogrid.engine.study.outliers import run_figures, standing_out
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.study.wording import gain_note, is_by_fido, other_warnings
from percogrid.engine.summary import Summary
from percogrid.engine.verdict import Verdict

_OF_SAMPLES = ("misplaced-samples", "sparse-samples", "faint-samples", "empty-samples")


def result_view(
    summary: Summary,
    quality: StudyQuality | None,
    most_runs: int | None = None,
    beside_others: Mapping[str, Sequence[str]] | None = None,
    samples: SampleQuality | None = None,
) -> dict[str, Any]:
    """The values of opening.html, result.html and methods.html.

    `beside_others` is what sets a single run apart from the other datasets of its job.
    """
    figures_of_runs = run_figures(summary)
    if len(figures_of_runs) == 1:
        flags = beside_others or {}
    else:
        flags = standing_out({summary["dataset"]: figures_of_runs})[summary["dataset"]]
    every = shown_runs(summary, quality, flags)
    runs = at_most(every, most_runs or len(every))
    return {
        "summary": summary,
        "sections": figures(summary),
        "verdict": Verdict.of(summary),
        "warnings": other_warnings(summary["findings"]),
        "notes": of_severity(summary["findings"], "note"),
        "inputs": _inputs(summary),
        "by_fido": is_by_fido(summary),
        "gain": gain_note(summary),
        "methods": methods_paragraph(summary),
        "runs": runs,
        "odd_runs": [run for run in every if run.flags],
        "run_data": run_data(runs, with_charts=True),
        "run_charts": side_by_side(runs) if len(runs) > 1 else [],
        "overlaps": overlaps(summary, quality) if len(every) > 1 and runs == every else [],
        **_abundances(summary, samples),
    }


def _abundances(summary: Summary, samples: SampleQuality | None) -> dict[str, Any]:
    record = summary.get("quantification")
    if not record:
        return {}
    return {
        "measured": what_was_measured(record),
        "samples": samples_view(record, samples) if samples else None,
        "sample_warnings": [finding for finding in summary["findings"] if finding["code"] in _OF_SAMPLES],
    }


def _inputs(summary: Summary) -> list[str]:
    files = list(summary.get("inputs", []))
    for run in summary.get("runs", []):
        files += run["inputs"]
    return list(dict.fromkeys(file["path"] for file in files))


def batch_view(
    summaries: Mapping[str, Summary], quality_of: Callable[[str], StudyQuality | None], page_of: Callable[[str], str]
) -> dict[str, Any]:
    """The values of batch.html: the runs of several datasets. Both functions take a dataset's name."""
    flags = standing_out({name: run_figures(summary) for name, summary in summaries.items()})
    has_charts = sum(len(summary["runs"]) for summary in summaries.values()) > 1
    runs = []
    for name, summary in sorted(summaries.items()):
        quality = quality_of(name) if has_charts else None
        runs += shown_runs(summary, quality, flags[name], page_of(name))
    return {
        "summaries": dict(sorted(summaries.items())),
        "page_of": page_of,
        "alone": {name: flags[name].get(name, []) for name, summary in summaries.items() if len(summary["runs"]) == 1},
        "runs": runs,
        "odd_runs": [run for run in runs if run.flags],
        "run_data": run_data(runs, with_charts=False),
        "run_charts": side_by_side(runs) if has_charts else [],
    }
