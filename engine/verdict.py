"""The verdict on a result: whether it may be handed over, and how it is marked if the user insists.

A result is *sound* if no finding is a failure and no run is missing. Every way out of percogrid asks
`Verdict.require` before it gives accepted rows, and marks what it gives with `Verdict.label`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from percogrid.engine import statuses
from percogrid.engine.errors import UnsoundResultError
from percogrid.engine.findings import Finding, of_severity, ranked, text_of
from percogrid.engine.summary import Summary

NOT_TRUSTED = "NOT TRUSTED"
INCOMPLETE = "INCOMPLETE"
VERDICT_COLUMN = "verdict"  # holds the label in every row of an unsound result's text tables

_REASONS_SHOWN = 10


def judged(summary: Summary, findings: Iterable[Finding]) -> Summary:
    """The summary with these findings in place of those that it has, and with the keys that follow from them."""
    listed = ranked(findings, summary["settings"]["fail_on"])
    failures = of_severity(listed, "failure")
    was_checked = not any(finding["code"] == "not-judged" for finding in listed)
    trusted: bool | None = None
    if failures:
        trusted = False
    elif was_checked:
        trusted = True
    return {
        **summary,
        "findings": listed,
        "trusted": trusted,
        "complete": not any(finding["code"] == "missing-run" for finding in listed),
        "doubts": [text_of(finding) for finding in failures],
        "warnings": [text_of(finding) for finding in of_severity(listed, "failure", "warning")],
        "notes": [text_of(finding) for finding in of_severity(listed, "note")],
    }


@dataclass(frozen=True)
class Verdict:
    """What makes a dataset unsound, and the words and marks that say so. A sound one has no findings here."""

    dataset: str
    findings: tuple[Finding, ...]  # the failures and the missing runs

    @classmethod
    def of(cls, summary: Summary) -> Verdict:
        return cls.from_findings(summary["dataset"], summary["findings"])

    @classmethod
    def from_findings(cls, dataset: str, findings: Iterable[Finding]) -> Verdict:
        grave = [
            finding for finding in findings if finding["severity"] == "failure" or finding["code"] == "missing-run"
        ]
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
        labels = []
        if self.has_failures:
            labels.append(NOT_TRUSTED)
        if not self.is_complete:
            labels.append(INCOMPLETE)
        return ", ".join(labels)

    @property
    def headline(self) -> str:
        """One sentence that begins with the label."""
        faults = []
        if self.has_failures:
            faults.append("has error rates that cannot be relied on")
        if not self.is_complete:
            faults.append("lacks some of its runs")
        return f"{self.label}: {self.dataset} {' and '.join(faults)}."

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
        """The verdict as the metadata of an Arrow schema, which a Parquet file keeps."""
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
        """The marked name of a file that percogrid names itself, such as `liver.NOT-TRUSTED.mzid`."""
        marks = [label.replace(" ", "-") for label in self.label.split(", ") if label]
        return ".".join([stem, *marks, ending])

    def require(self, strict: bool, consent: str = "give --no-strict, or in Python strict=False") -> None:
        """Refuse an unsound result, unless `strict` is off. `consent` is how the caller's user switches it off."""
        if strict and not self.is_sound:
            reasons = "".join(f"\n  - {reason}" for reason in self.reasons)
            message = f"{self.headline}{reasons}\nTo go on all the same, {consent}."
            raise UnsoundResultError(message, self.status(strict))
