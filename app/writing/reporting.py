"""How an export tells its findings: through the log, as text and as records."""

from __future__ import annotations

import logging
from collections.abc import Iterable

from percogrid.engine.findings import Finding, text_of, warning
from percogrid.engine.verdict import Verdict

log = logging.getLogger("percogrid")

_WIDER_Q = 0.05


def log_findings(findings: Iterable[Finding]) -> None:
    """Log each finding as text. A handler finds the record in the attribute `finding`."""
    for finding in findings:
        level = logging.INFO if finding["severity"] == "note" else logging.WARNING
        log.log(level, "%s", text_of(finding), extra={"finding": finding})


def log_verdict(verdict: Verdict) -> None:
    if not verdict.is_sound:
        log.warning("%s", verdict.headline)
        log_findings(verdict.findings)


def nothing_accepted(what: str, q: float, outcome: str) -> Finding:
    wider = f"--q {_WIDER_Q}" if q < _WIDER_Q else "a higher --q"
    advice = f"Try {wider}, or --all for the rejected rows too."
    return warning("nothing-accepted", f"No {what} is accepted at q <= {q:g}, so {outcome}.", advice)
