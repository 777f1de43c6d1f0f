"""What a result comes to, in words that the commands and the pages share."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from percogrid.engine.findings import Finding, of_severity, text_of
from percogrid.engine.summary import OF_PICKED_GROUPS, Counts

LEVEL_NAMES = {"psms": "PSMs", "peptides": "Peptides", "proteins": "Protein groups"}
NOUNS = {"psms": "PSMs", "peptides": "peptides", "proteins": "protein groups"}
WHY_ZERO = "Counting decoys takes 100 discoveries to show an error rate of 1%, and 20 to show 5%."

_RUNS_NAMED = 10
_WARNINGS_OF_A_CODE = 10


def some_of(names: Sequence[str], most: int = 5) -> str:
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


def telling_q(accepted: Counts) -> float:
    """The strictest threshold at which there is anything to see; 1 stands for the best rows, whatever their error."""
    return next((float(q) for q in ("0.01", "0.05") if accepted.get(q)), 1.0)


def zero_lines(datasets: Mapping[str, Mapping[str, Counts]], best_rows_are: str) -> list[str]:
    """For a terminal: why counts at 1% are 0, and what there is at 5%. Each dataset has the counts of its summary."""
    lines = []
    for name, counts in datasets.items():
        if not any(own["0.05"] for own in counts.values()):
            lines.append(f"{name}: nothing reaches q <= 0.05, so the search found very little or nothing.")
        elif empty := [f"{LEVEL_NAMES[level]} {own['0.05']:,}" for level, own in counts.items() if not own["0.01"]]:
            lines.append(f"{name}: too few to show 1%. At q <= 0.05: {', '.join(empty)}.")
    return lines + [f"{WHY_ZERO} The best rows are {best_rows_are}."] * bool(lines)


def gain_note(summary: Mapping[str, Any]) -> str | None:
    """The dataset's counts against those of the engine's best score alone."""
    levels = {NOUNS[level]: summary[level] for level in ("psms", "peptides") if summary.get(level, {}).get("raw_score")}
    lists = [own for level in levels.values() for own in (level["accepted"], level["raw_score"]["accepted"])]
    # A list just short of 100 has none at 1%, which would make a small gain look huge.
    q = 0.01 if all(own["0.01"] for own in lists) else 0.05
    changes = [(own["accepted"][str(q)], own["raw_score"]["accepted"][str(q)], noun) for noun, own in levels.items()]
    if not any(ours for ours, _, _ in changes):
        return None
    best = (summary.get("model") or {}).get("best_single_feature")
    alone = f"the search engine's best score{f' ({best})' if best else ''} alone"
    if all(ours == theirs for ours, theirs, _ in changes):
        return f"At {q:.0%} FDR, rescoring finds no more than {alone}."
    theirs_alone = " and ".join(f"{theirs:,} {noun}" for _, theirs, noun in changes)
    gains = " and ".join(_change(*change) for change in changes)
    return f"At {q:.0%} FDR, rescoring finds {gains} than {alone}, which finds {theirs_alone}."


def _change(ours: int, theirs: int, noun: str) -> str:
    gap = abs(ours - theirs)
    size = f"{gap / theirs:.0%}" if theirs >= 100 and gap >= theirs / 100 else f"{gap:,}" if gap else "no"
    return f"{size} {'fewer' if ours < theirs else 'more'} {noun}"


def is_by_fido(summary: Mapping[str, Any]) -> bool:
    """Whether the reported list of proteins goes by Fido's probabilities."""
    return "proteins" in summary and summary["proteins"]["q_value"] not in OF_PICKED_GROUPS


def other_warnings(findings: Iterable[Finding]) -> list[Finding]:
    """The warnings but for those of missing runs, which are part of the verdict."""
    return [finding for finding in of_severity(findings, "warning") if finding["code"] != "missing-run"]


def warning_lines(datasets: Mapping[str, Sequence[Finding]]) -> list[str]:
    """For a terminal, from each dataset's findings. A warning that several have is said once."""
    having = defaultdict[tuple[str, str], list[str]](list)
    for name, findings in datasets.items():
        for finding in other_warnings(findings):
            having[finding["code"], text_of(finding)].append(name)
    lines = []
    said = Counter[str]()
    for (code, text), names in having.items():
        said[code] += 1
        if said[code] <= _WARNINGS_OF_A_CODE:
            subject = f"{some_of(names)}: " if len(datasets) > 1 else ""
            lines.append(f"Warning: {subject}{text} [{code}]")
    for code, count in said.items():
        if count > _WARNINGS_OF_A_CODE:
            lines.append(f"Warning: summary.json lists {count - _WARNINGS_OF_A_CODE:,} more like these. [{code}]")
    return lines


def outlier_lines(flags: Mapping[str, Mapping[str, Sequence[str]]]) -> list[str]:
    """For a terminal, from what `standing_out` gives."""
    lines = [
        f"Stands out: run {run}{f' of {dataset}' if len(flags) > 1 and run != dataset else ''}: {', '.join(words)}."
        for dataset, runs in sorted(flags.items())
        for run, words in runs.items()
    ]
    more = len(lines) - _RUNS_NAMED
    return lines[:_RUNS_NAMED] + [f"{more:,} more runs stand out; the overview names them."] * (more > 0)
