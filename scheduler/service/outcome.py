"""A job's outcome. The database holds findings, from which follows all that the API, pages and commands say."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from percogrid.engine import statuses
from percogrid.engine.findings import of_severity, text_of
from percogrid.engine.study.wording import other_warnings, some_of, warning_lines
from percogrid.engine.verdict import Verdict
from percogrid.scheduler.service.records import DatasetRecord, Record

_MOST_HEADLINES = 5


class JobExit(NamedTuple):
    """How a job has ended."""

    exit_status: int
    error: str | None = None


def dataset_record(name: str, error: str | None, summary: Mapping[str, Any] | None) -> DatasetRecord:
    """A dataset that has ended, as it is stored. One that has failed has no summary, unless an earlier try left it."""
    summary = summary or {"counts": {}, "runs": [], "findings": []}
    return {
        "name": name,
        "error": error,
        "counts": {level: accepted["0.01"] for level, accepted in summary["counts"].items()},
        "counts_q05": {level: accepted["0.05"] for level, accepted in summary["counts"].items()},
        "outliers": {run["name"]: run["outlier"] for run in summary["runs"] if run["outlier"]},
        "findings": summary["findings"],
    }


def with_wording(job: Record) -> Record:
    """A stored job with the keys that follow from its findings and from those of its datasets."""
    return {
        **job,
        "datasets": [_judged(dataset) for dataset in job["datasets"]],
        "warnings": [text_of(finding) for finding in job["findings"]],
        "warning": _verdict_in_short(job),
    }


def _judged(dataset: Record) -> Record:
    findings = dataset["findings"]
    verdict = Verdict.from_findings(dataset["name"], findings)
    was_checked = bool(dataset["counts"]) and not any(finding["code"] == "not-judged" for finding in findings)
    trusted = None
    if verdict.has_failures:
        trusted = False
    elif was_checked:
        trusted = True
    return {
        **dataset,
        "verdict": verdict.label or None,
        "complete": bool(dataset["counts"]) and verdict.is_complete,
        "trusted": trusted,
        "doubts": [text_of(finding) for finding in of_severity(findings, "failure")],
        "warnings": [text_of(finding) for finding in other_warnings(findings)],
    }


def unsound_verdicts(job: Record) -> list[Verdict]:
    """The verdicts that are not sound. The job has one itself if --fail-on names a finding of its own."""
    verdicts = [Verdict.from_findings(f"job {job['id']}", job["findings"])]
    verdicts += [Verdict.from_findings(dataset["name"], dataset["findings"]) for dataset in job["datasets"]]
    return [verdict for verdict in verdicts if not verdict.is_sound]


def job_warning_lines(job: Record) -> list[str]:
    """The job's own warnings, and then those that `run` would print."""
    of_datasets = {dataset["name"]: dataset["findings"] for dataset in job["datasets"] if dataset["counts"]}
    return warning_lines({"": job["findings"]}) + warning_lines(of_datasets)


def _verdict_in_short(job: Record) -> str | None:
    """A single verdict with its reasons, or the headlines of several."""
    verdicts = unsound_verdicts(job)
    if len(verdicts) == 1:
        return " ".join(verdicts[0].lines)
    words = [verdict.headline for verdict in verdicts[:_MOST_HEADLINES]]
    if len(verdicts) > _MOST_HEADLINES:
        words.append(f"The job's page names {len(verdicts) - _MOST_HEADLINES:,} more.")
    return " ".join(words) or None


def own_failures(job: Record, runs: list[Record]) -> dict[str, dict[str, str]]:
    """By dataset, the errors of the runs that have failed themselves. Its other runs bear a failed dataset's error."""
    of_datasets = {dataset["name"]: dataset["error"] for dataset in job["datasets"]}
    failures: dict[str, dict[str, str]] = {}
    for run in runs:
        if run["error"] and run["error"] != of_datasets.get(run["dataset"]):
            failures.setdefault(run["dataset"], {})[run["run"]] = run["error"]
    return failures


def job_exit(job: Record, runs: list[Record], strict: bool) -> JobExit:
    """How a job ends once all its datasets have. The status is the one that `run` would give."""
    errors = [run["error"] for run in runs if run["error"]]
    if errors:
        return JobExit(statuses.FAILED, f"{len(errors)} of {len(runs)} run(s) failed. The first: {errors[0]}")
    untrusted = [verdict.dataset for verdict in unsound_verdicts(job) if verdict.has_failures]
    if strict and untrusted:
        error = f"The job is strict, and {some_of(untrusted)} cannot be trusted. The results are written for diagnosis."
        return JobExit(statuses.UNTRUSTED, error)
    return JobExit(statuses.DONE)
