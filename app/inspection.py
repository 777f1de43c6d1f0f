"""Show how search results are understood, without writing a result."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from percogrid.engine.confinement import ANYWHERE
from percogrid.engine.errors import InputError
from percogrid.engine.findings import failure, of_severity, text_of
from percogrid.engine.loading.run import Run
from percogrid.engine.naming.files import plain_name
from percogrid.engine.settings import Settings
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.stages import Store
from percogrid.nodes.tasks.read import ingest, is_separate_search
from percogrid.scheduler.planning.arguments import PathLike, Paths, listed_paths
from percogrid.scheduler.planning.datasets import absolute, from_inputs, may_be_passed_over
from percogrid.scheduler.planning.plan import refusal
from percogrid.scheduler.publishing.run_findings import unfair_decoys
from percogrid.scheduler.runners.tasks import InlineRunner
from percogrid.scheduler.steps.dispatch import Steps
from percogrid.scheduler.steps.train import guard_given

__all__ = ["inspect"]

_SHOWN = ["psm_id", "spectrum_id", "scan", "charge", "peptide", "sequence", "proforma", "proteins", "is_decoy"]


def inspect(
    inputs: Paths,
    *,
    decoy: PathLike | None = None,
    spectra: PathLike | None = None,
    settings: Settings | None = None,
    rows: int = 5,
) -> list[dict[str, Any]]:
    """Describe each file: its format and counts, how spectra, decoys and proteins are told, its features, some rows.

    A file that cannot be used has only `path` and `error`, and `is_stray` if it is no search result at all.
    One that holds several searches has an entry for each.
    """
    problems: list[str] = []
    datasets = from_inputs(
        listed_paths(inputs),
        decoy=absolute(decoy) if decoy else None,
        spectra=absolute(spectra) if spectra else None,
        each=True,
        name=None,
        problems=problems,
        within=ANYWHERE,
    )
    if problems or not datasets:
        raise refusal(problems or ["there is no input; give files, folders or globs"])
    settings = settings or Settings()
    described = []
    for dataset in datasets:
        [run] = dataset.runs
        first = _described(replace(run, search=0), settings, rows)
        described.append(first)
        for search in range(1, len(first.get("searches", ()))):
            described.append(_described(replace(run, search=search), settings, rows))
    return described


def _described(run: Run, settings: Settings, rows: int) -> dict[str, Any]:
    with TemporaryDirectory(prefix="percogrid-", ignore_cleanup_errors=True) as scratch:
        steps = Steps(run.name, Store(Path(scratch)), Budget(), InlineRunner())
        try:
            runs = ingest(steps.store, run, settings.reading, settings.decoy_pattern, steps.budget)
        except InputError as error:
            return {
                "path": str(run.target),
                "error": str(error),
                "is_stray": may_be_passed_over(run.target, error) and not run.is_named,
            }
        runs = [replace(parsed, ignored=settings.ignore_features) for parsed in runs]
        parsed = runs[0]
        contents = runs[0].contents
        per_run = [parsed.contents for parsed in runs]
        dropped = dict(sum((Counter(counts["dropped"]) for counts in per_run), Counter()))
        psms = sum(counts["psms"] for counts in per_run)
        run_names = [plain_name(counts["spectrum_file"]) or run.name for counts in per_run]
        left_out = {name: "--ignore-feature" for name in contents["features"] if name not in parsed.features}
        guarded = guard_given(steps, runs, settings)
        parsed = replace(parsed, leaks=tuple(guarded["leaks"]))
        findings = [finding for _, finding in contents["findings"]]
        if contents["label_fault"]:
            findings.append(failure("no-decoys", contents["label_fault"]))
        if guarded["unfair"]:
            findings.append(unfair_decoys(guarded["unfair"], parsed.leaks))
        for leak in parsed.leaks:
            others = f", together with {', '.join(leak['together_with'])}" if leak["together_with"] else ""
            left_out[leak["feature"]] = f"tells wrong targets from decoys{others}"
        return {
            "path": str(run.target),
            **contents["understanding"],
            "left_out": contents["understanding"]["left_out"] | left_out,
            "runs": run_names if len(runs) > 1 else [run.name],
            "searches": contents["searches"],
            "rows_read": psms + sum(dropped.values()),
            "dropped": dropped,
            "psms": psms,
            "decoys": sum(counts["decoys"] for counts in per_run),
            "spectra": sum(counts["spectra"] for counts in per_run),
            "is_separate_search": is_separate_search(runs),
            "decoy_mark": contents["decoy_mark"],
            "features": parsed.features,
            "findings": findings,
            "doubts": [text_of(finding) for finding in of_severity(findings, "failure")],
            "warnings": [text_of(finding) for finding in of_severity(findings, "warning")],
            "rows": parsed.parts[0].read(_SHOWN, [])[0][: max(rows, 0)].to_pylist(),
        }
