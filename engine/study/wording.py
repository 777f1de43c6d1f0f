"""What a result comes to, in words that the commands and the pages share."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from percogrid.engine.findings import Finding, of_severity, text_of
from percogrid.engine.summary import OF_PICKED_GROUPS, Counts, Summary, match_levels

LEVEL_NAMES = {
    "psms": "PSMs",
    "peptides": "Peptides",
    "proteins": "Protein groups",
    "genes": "Gene groups",
    "sites": "Sites",
}
NOUNS = {"psms": "PSMs", "peptides": "peptides", "proteins": "protein groups", "genes": "gene groups", "sites": "sites"}
WHY_ZERO = "Counting decoys takes 100 discoveries to show an error rate of 1%, and 20 to show 5%."

_RUNS_NAMED = 10
_WARNINGS_OF_A_CODE = 10


def some_of(names: Sequence[str], most: int = 5) -> str:
    """The first names, and how many more there are."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def telling_q(accepted: Counts) -> float:
    """The strictest threshold at which there is anything to see; 1 stands for the best rows, whatever their error."""
    return next((float(q) for q in ("0.01", "0.05") if accepted.get(q)), 1.0)


def zero_lines(datasets: Mapping[str, Mapping[str, Counts]], best_rows_are: str) -> list[str]:
    """Lines for a terminal on why counts at 1% are 0, and what there is at 5%. Each dataset has its `counts`."""
    lines = []
    for name, counts in datasets.items():
        at_five_percent = [
            f"{LEVEL_NAMES[level]} {accepted['0.05']:,}" for level, accepted in counts.items() if not accepted["0.01"]
        ]
        if not any(accepted["0.05"] for accepted in counts.values()):
            lines.append(f"{name}: nothing reaches q <= 0.05, so the search found very little or nothing.")
        elif at_five_percent:
            lines.append(f"{name}: too few to show 1%. At q <= 0.05: {', '.join(at_five_percent)}.")
    if lines:
        lines.append(f"{WHY_ZERO} The best rows are {best_rows_are}.")
    return lines


class _Gain(NamedTuple):
    """What one level accepts with rescoring, and by the engine's best score."""

    noun: str
    rescored: Counts
    raw: Counts

    def in_words(self, q: str) -> str:
        """The difference, such as "12% more PSMs". It is a count where a share would mislead or round to 0."""
        raw = self.raw[q]
        gap = abs(self.rescored[q] - raw)
        if not gap:
            size = "no"
        elif raw >= 100 and gap >= raw / 100:
            size = f"{gap / raw:.0%}"
        else:
            size = f"{gap:,}"
        direction = "fewer" if self.rescored[q] < raw else "more"
        return f"{size} {direction} {self.noun}"


def gain_note(summary: Summary) -> str | None:
    """The dataset's counts against those of the engine's best score alone."""
    gains = [
        _Gain(NOUNS[name], rescored=level["accepted"], raw=level["raw_score"]["accepted"])
        for name, level in match_levels(summary).items()
        if level["raw_score"]
    ]
    # A list just short of 100 has none at 1%, which would make a small gain look huge.
    q = "0.01" if all(gain.rescored["0.01"] and gain.raw["0.01"] for gain in gains) else "0.05"
    if not any(gain.rescored[q] for gain in gains):
        return None
    model = summary.get("model")
    named = f" ({model['best_single_feature']})" if model else ""
    baseline = f"the search engine's best score{named} alone"
    if all(gain.rescored[q] == gain.raw[q] for gain in gains):
        return f"At {float(q):.0%} FDR, rescoring finds no more than {baseline}."
    differences = " and ".join(gain.in_words(q) for gain in gains)
    raw_counts = " and ".join(f"{gain.raw[q]:,} {gain.noun}" for gain in gains)
    return f"At {float(q):.0%} FDR, rescoring finds {differences} than {baseline}, which finds {raw_counts}."


def is_by_fido(summary: Summary) -> bool:
    """Whether the reported list of proteins goes by Fido's probabilities."""
    return "proteins" in summary and summary["proteins"]["q_value"] not in OF_PICKED_GROUPS


def other_warnings(findings: Iterable[Finding]) -> list[Finding]:
    """The warnings but for those of missing runs, which are part of the verdict."""
    return [finding for finding in of_severity(findings, "warning") if finding["code"] != "missing-run"]


def warning_lines(datasets: Mapping[str, Sequence[Finding]]) -> list[str]:
    """Lines for a terminal, from each dataset's findings. A warning that several have is said once."""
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
    """Lines for a terminal, from what `standing_out` gives."""
    lines = []
    for dataset, runs in sorted(flags.items()):
        for run, words in runs.items():
            subject = f"{run} of {dataset}" if len(flags) > 1 and run != dataset else run
            lines.append(f"Stands out: run {subject}: {', '.join(words)}.")
    if len(lines) <= _RUNS_NAMED:
        return lines
    return [*lines[:_RUNS_NAMED], f"{len(lines) - _RUNS_NAMED:,} more runs stand out; the overview names them."]
