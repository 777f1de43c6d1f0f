"""The verdict on a result: whether it may be handed over, and how it is marked if the user insists.

A result is *sound* if no finding is a failure and no run is missing. Every way out of percogrid asks
`Verdict.require` before it gives accepted rows, and marks what it gives with `Verdict.label`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from percogrid.engine import statuses
from percogrid.engine.errors import UnsoundResultError
from percogrid.engine.findings import Finding, of_severity, ranked, text_of
from percogrid.engine.summary import Summary

NOT_TRUSTED = "NOT TRUSTED"
INCOMPLETE = "INCOMPLETE"
VERDICT_COLUMN = "verdict"  # holds the label in every row of an unsound result's text tables

_REASONS_SHOWN = 10


def judged(summary: Summary, findings: Iterable[Finding]) -> Summary:
    """The summary with these findings in place of its own, and with the keys that follow from them."""
    listed = ranked(findings, summary["settings"]["fail_on"])
    failures = of_severity(listed, "failure")
    was_checked = not any(finding["code"] == "not-judged" for finding in listed)
    return {
        **summary,
        "findings": listed,
        "trusted": False if failures else True if was_checked else None,
        "complete": not any(finding["code"] == "missing-run" for finding in listed),
        "doubts": [text_of(finding) for finding in failures],
        "warnings": [text_of(finding) for finding in of_severity(listed, "failure", "warning")],
        "notes": [text_of(finding) for finding in of_severity(listed, "note")],
    }


@dataclass(frozen=True)
class Verdict:
    dataset: str
    findings: tuple[Finding, ...]  # the failures and the missing runs

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> Verdict:
        return cls.from_findings(summary["dataset"], summary["findings"])

    @classmethod
    def from_findings(cls, dataset: str, findings: Iterable[Finding]) -> Verdict:
        grave = (one for one in findings if one["severity"] == "failure" or one["code"] == "missing-run")
        return cls(dataset, tuple(grave))

    @property
    def is_sound(self) -> bool:
        return not self.findings

    @property
    def has_failures(self) -> bool:
        return bool(of_severity(self.findings, "failure"))

    @property
    def is_complete(self) -> bool:
        return not any(finding["code"] == "missing-run" for finding in self.findings)

    @property
    def label(self) -> str:
        """NOT TRUSTED, INCOMPLETE or both. Empty for a sound result."""
        labels = {NOT_TRUSTED: self.has_failures, INCOMPLETE: not self.is_complete}
        return ", ".join(label for label, applies in labels.items() if applies)

    @property
    def headline(self) -> str:
        """One sentence that begins with the label."""
        faults = {
            "has error rates that cannot be relied on": self.has_failures,
            "lacks some of its runs": not self.is_complete,
        }
        return f"{self.label}: {self.dataset} {' and '.join(fault for fault, applies in faults.items() if applies)}."

    @property
    def reasons(self) -> list[str]:
        """The first findings, each with its code."""
        shown = [f"[{finding['code']}] {text_of(finding)}" for finding in self.findings[:_REASONS_SHOWN]]
        if len(self.findings) > _REASONS_SHOWN:
            shown.append(f"summary.json lists {len(self.findings) - _REASONS_SHOWN:,} more.")
        return shown

    @property
    def lines(self) -> list[str]:
        """The whole verdict, for a file that has room for it. Empty for a sound result."""
        return [] if self.is_sound else [self.headline, *self.reasons]

    @property
    def metadata(self) -> dict[str, str] | None:
        """For the schema of an Arrow table, which a Parquet file keeps."""
        return None if self.is_sound else {VERDICT_COLUMN: "\n".join(self.lines)}

    @property
    def row_mark(self) -> dict[str, str]:
        """The cell that each row gains."""
        return {} if self.is_sound else {VERDICT_COLUMN: self.label}

    def status(self, strict: bool) -> int:
        """The exit status of a command that has this result."""
        if self.is_sound or not strict:
            return statuses.DONE
        return statuses.UNTRUSTED if self.has_failures else statuses.FAILED

    def file_name(self, stem: str, ending: str) -> str:
        """Such as `liver.NOT-TRUSTED.mzid`, for a file that percogrid names."""
        marks = [label.replace(" ", "-") for label in self.label.split(", ") if label]
        return ".".join([stem, *marks, ending])

    def require(self, strict: bool, consent: str = "give --no-strict, or in Python strict=False") -> None:
        """Refuse an unsound result, unless `strict` is off. `consent` is how the caller's user switches it off."""
        if strict and not self.is_sound:
            reasons = "".join(f"\n  - {reason}" for reason in self.reasons)
            message = f"{self.headline}{reasons}\nTo go on all the same, {consent}."
            raise UnsoundResultError(message, self.status(strict))
