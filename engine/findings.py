"""Findings: what a job has noticed about a result, as records with a stable code.

A finding is worded once, where it is made. Programs go by its code, and people are shown its text as it is.
`docs/findings.md` explains each code.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Literal, TypedDict, get_args

# A failure means that the error rates cannot be trusted. A note bears on no reported number.
Severity = Literal["failure", "warning", "note"]

Code = Literal[
    # The error rates
    "decoy-imbalance",
    "unfair-decoys",
    "too-few-decoys",
    "no-decoys",
    "short-decoy-search",
    "mislabelled-decoys",
    "refined-search",
    "leaking-model",
    "entrapment-failed",
    "untrusted-input",
    "entrapment-untested",
    "pep-mismatch",
    "nothing-found",
    "uneven-errors",
    "unusable-fdr-group",
    # What the dataset lacks or repeats
    "missing-run",
    "run-without-spectra",
    "skipped-input",
    "skipped-subfolders",
    "repeated-run",
    "unmatched-accessions",
    # The model
    "leaking-feature",
    "single-feature",
    "shared-model",
    "rescaled-score",
    # How a file was read
    "joined-files",
    "unterminated-file",
    "dropped-rows",
    "unused-features",
    "missing-values",
    "unclear-spectra",
    "missing-spectra",
    "isolation-windows",
    "unknown-decoy-mark",
    "unmarked-decoys",
    "no-proteins",
    "psms-without-protein",
    "unknown-notation",
    "unknown-modification",
    "uncertain-label",
    "mass-mismatch",
    # Proteins
    "repeated-accessions",
    "fasta-mismatch",
    "proteins-without-gene",
    "sites-not-in-fasta",
    "shared-evidence",
    "unreliable-decoy-free",
    "protein-estimates-disagree",
    "fido-overconfident",
    "fido-approximate",
    "fido-undecided",
    # Samples
    "unused-sample-rows",
    "ambiguous-sample-rows",
    "runs-without-sample",
    "conflicting-samples",
    "similar-sample-values",
    "misnamed-column",
    "rows-as-comments",
    # Abundances
    "rough-intensities",
    "missing-intensities",
    "unused-intensities",
    "empty-samples",
    "samples-not-normalised",
    "plexes-joined-by-mean",
    "reference-inferred",
    "unlisted-channels",
    "shared-ions-left-out",
    "misplaced-samples",
    "sparse-samples",
    "faint-samples",
    # Exports
    "nothing-accepted",
    "no-accepted-protein",
    "abundances-at-one-percent",
    "rows-left-out",
    "empty-fields",
    "guessed-time-unit",
    "split-accessions",
    "unfit-for-archive",
    "unclear-samples",
    "workbook-limit",
    "unaligned-runs",
    "runs-aligned-by-prediction",
    # Jobs on a server
    "input-gone",
    "input-changed",
    # Results of format 1
    "not-judged",
    "earlier-release",
]

CODES: tuple[Code, ...] = get_args(Code)
# These come from what a job is told and not from its analysis, so a finished result can get new ones.
PLANNING_CODES: tuple[Code, ...] = (
    "skipped-subfolders",
    "unused-sample-rows",
    "ambiguous-sample-rows",
    "runs-without-sample",
    "conflicting-samples",
    "similar-sample-values",
    "misnamed-column",
    "rows-as-comments",
)
_SEVERITIES: tuple[Severity, ...] = get_args(Severity)


class Finding(TypedDict):
    code: Code
    severity: Severity
    run: str | None  # None if it is about the dataset, or about all its runs
    message: str  # what was seen
    advice: str  # what to do about it; empty if there is nothing to do


# A reader's finding with the number of the run's file that it is about: 0 for the search, and 1 for a decoy search.
FileFinding = tuple[int, Finding]


def failure(code: Code, message: str, advice: str = "") -> Finding:
    return Finding(code=code, severity="failure", run=None, message=message, advice=advice)


def warning(code: Code, message: str, advice: str = "") -> Finding:
    return Finding(code=code, severity="warning", run=None, message=message, advice=advice)


def note(code: Code, message: str, advice: str = "") -> Finding:
    return Finding(code=code, severity="note", run=None, message=message, advice=advice)


def about(subject: str, finding: Finding, run: str | None = None) -> Finding:
    """The finding with its subject in front. A reader names no file, since equal content may come under any name."""
    return {**finding, "run": run, "message": f"{subject}: {finding['message']}"}


def with_severity(finding: Finding, severity: Severity) -> Finding:
    return {**finding, "severity": severity}


def text_of(finding: Finding) -> str:
    """The words that every command, page and file shows."""
    return f"{finding['message']} {finding['advice']}".rstrip()


def of_severity(findings: Iterable[Finding], *severities: Severity) -> list[Finding]:
    return [finding for finding in findings if finding["severity"] in severities]


def ranked(findings: Iterable[Finding], fail_on: Collection[str] = ()) -> list[Finding]:
    """The distinct findings, from the gravest. Those with a code in `fail_on` become failures."""
    raised = (with_severity(finding, "failure") if finding["code"] in fail_on else finding for finding in findings)
    distinct = {tuple(finding.values()): finding for finding in raised}
    return sorted(distinct.values(), key=_rank)


def _rank(finding: Finding) -> tuple[int, int]:
    return _SEVERITIES.index(finding["severity"]), CODES.index(finding["code"])
