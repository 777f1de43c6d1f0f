"""What a result takes over from the results whose tables it is made from."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from percogrid.engine.errors import UsageError
from percogrid.engine.findings import Finding, about, failure, warning
from percogrid.engine.formats.tables.marks import verdict_in
from percogrid.engine.settings import Settings
from percogrid.engine.summary import MissingRun, Summary
from percogrid.engine.verdict import INCOMPLETE, NOT_TRUSTED, Verdict
from percogrid.nodes.store.results import read_summary

_UNTRUSTED_TABLE = failure(
    "untrusted-input",
    f"was exported from a result that is {NOT_TRUSTED}.",
    "Mend what that result's report names, and export it again.",
)
_INCOMPLETE_TABLE = warning("missing-run", "was exported from a result that lacks some of its runs.")


@dataclass
class Inheritance:
    """The findings, missing runs and decoy ratios of the results that some tables come from."""

    findings: list[Finding] = field(default_factory=list)
    missing_runs: list[MissingRun] = field(default_factory=list)
    decoy_ratios: set[float] = field(default_factory=set)

    def with_decoy_ratio(self, settings: Settings) -> Settings:
        """The settings with the decoy ratio of those results, unless another is given."""
        if settings.decoy_ratio != Settings().decoy_ratio or not self.decoy_ratios:
            return settings
        if len(self.decoy_ratios) > 1:
            listed = " and ".join(f"{ratio:g}" for ratio in sorted(self.decoy_ratios))
            raise UsageError(f"the results have different decoy ratios ({listed}), so their decoys cannot be pooled")
        return replace(settings, decoy_ratio=min(self.decoy_ratios))


def inheritance_of(tables: Iterable[Path]) -> Inheritance:
    """What some tables bring with them. Each tells its origin by lying in a result's folder, or by an export's mark."""
    inheritance = Inheritance()
    summaries: dict[Path, Summary | None] = {}
    sources: dict[Path, Summary] = {}
    for table in tables:
        path = table.resolve()
        folder = path.parent.parent if path.parent.suffix == ".parquet" else path.parent
        if folder not in summaries:
            summaries[folder] = read_summary(folder)
        summary = summaries[folder]
        if summary and path.relative_to(folder).as_posix() in summary["files"]:
            sources[folder] = summary
            continue
        label = verdict_in(table)
        if NOT_TRUSTED in label:
            inheritance.findings.append(about(table.name, _UNTRUSTED_TABLE))
        if INCOMPLETE in label:
            inheritance.findings.append(about(table.name, _INCOMPLETE_TABLE))
    for summary in sources.values():
        subject = f"From the result {summary['dataset']}"
        inheritance.findings += [about(subject, finding, finding["run"]) for finding in Verdict.of(summary).findings]
        inheritance.missing_runs += summary["missing_runs"]
        inheritance.decoy_ratios.add(summary["settings"]["decoy_ratio"])
    return inheritance
