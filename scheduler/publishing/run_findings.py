"""The findings on a dataset's runs, each with the name of the file that it is about."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from percogrid.engine.confidence.chance import sigmas_among
from percogrid.engine.confidence.checks import IMBALANCE_SIGMAS, IMBALANCED_RUN
from percogrid.engine.findings import FileFinding, Finding, about, failure, warning
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.study.wording import some_of
from percogrid.engine.summary import Leak, UnfairDecoys
from percogrid.nodes.store.parts import ParsedRun
from percogrid.scheduler.steps.compare import SearchLayout
from percogrid.scheduler.steps.estimate import Level
from percogrid.scheduler.steps.score import Scored
from percogrid.scheduler.steps.train import Trained

_REPEATED_RUN = warning("repeated-run", "holds the same PSMs as another run of this dataset, and both are counted.")


def psm_findings(psms: Level, models: Sequence[Trained]) -> list[Finding]:
    """The findings on the PSMs, with the decoy ratio that the data show if it would mend an imbalance."""
    ratio = psms.summary.get("decoy_ratio_shown")
    # Another ratio makes up for a database of another size, and not for one of another build.
    if not ratio or any(model.findings["unfair"] for model in models):
        return psms.findings
    advice = f"Every part of the poor matches shows the same ratio. If it is true, set --decoy-ratio {ratio:.3g}."
    return [
        {**finding, "advice": f"{finding['advice']} {advice}".lstrip()}
        if finding["code"] == "decoy-imbalance"
        else finding
        for finding in psms.findings
    ]


def findings_of_runs(
    layout: SearchLayout, models: Sequence[Trained], scored: Scored, psms: Level, is_saved: bool
) -> list[Finding]:
    """The findings on every search of every run. `is_saved` says that the model was trained by an earlier job."""
    searches = layout.parsed if layout.is_combined else layout.first_searches  # a sole search has its run's name
    imbalanced = _imbalanced_runs(psms, [sigmas for run in scored.runs for sigmas in run.scores["imbalance"]])
    found = [
        findings_of_search(search, model, is_saved, is_imbalanced)
        for search, model, is_imbalanced in zip(searches, models, imbalanced, strict=True)
    ]
    run_names = [name for name, positions in layout.by_run.items() for _ in positions]
    return with_file_names(searches, run_names, found)


def _imbalanced_runs(psms: Level, sigmas: Sequence[float]) -> list[bool]:
    """Which runs contradict the decoy ratio, given by how many standard deviations each does.

    None is named where all do and the dataset's own finding says so.
    """
    is_said = any(finding["severity"] == "failure" for finding in psms.findings)
    if is_said and all(value > IMBALANCE_SIGMAS for value in sigmas):
        return [False] * len(sigmas)
    return [value > sigmas_among(IMBALANCE_SIGMAS, len(sigmas)) for value in sigmas]


def findings_of_search(run: ParsedRun, model: Trained, is_saved: bool, is_imbalanced: bool) -> list[FileFinding]:
    """The findings of reading and training one search of a run."""
    found = list(_of_model(run, model, is_saved))
    if is_imbalanced:
        found.append(IMBALANCED_RUN)
    if run.rescaled:
        names = some_of([rescaling.feature for rescaling in run.rescaled])
        message = f"its decoys have {names} on another scale than those of the other runs, so it was brought to theirs."
        found.append(warning("rescaled-score", message, "Check that all runs were searched with the same settings."))
    if run.copy:
        found.append(_REPEATED_RUN)
    return [*run.contents["findings"], *((0, finding) for finding in found)]


def _of_model(run: ParsedRun, model: Trained, is_saved: bool) -> Iterator[Finding]:
    unfair = model.unfair_decoys(run)
    if unfair:
        yield unfair_decoys(unfair, run.leaks)
    if model.leaks and (unfair or not model.findings["unfair"]):
        names = some_of([leak["feature"] for leak in model.leaks])
        message = f"the saved model uses {names}, in which even wrong targets differ from decoys here."
        yield failure("leaking-model", message, "Train a new one.")
    for leak in run.leaks:
        if not leak.get("carries_trait"):
            others = f", together with {', '.join(leak['together_with'])}," if leak["together_with"] else ""
            message = f"the feature {leak['feature']}{others} tells even wrong targets from decoys."
            yield warning("leaking-feature", f"{message} It is left out as a leak.")
    reason = model.summary["fallback"]
    if reason:
        reason = f"when the saved model was trained, {reason}" if is_saved else reason
        best = model.summary["best_single_feature"]
        yield warning("single-feature", f"{reason}, so the score falls back to the best single feature, {best}.")
    elif model.why_shared:
        message = f"{model.why_shared}, so a model of all runs with its features takes the place of its own."
        yield warning("shared-model", message)


def unfair_decoys(unfair: UnfairDecoys, leaks: Sequence[Leak]) -> Finding:
    """The finding on unfair decoys. It is a failure if the engine's score is affected, which no omission can mend."""
    first = unfair["traits"][0]
    kinds = " and ".join(", ".join(trait["kind"] for trait in unfair["traits"]).rsplit(", ", 1))
    message = (
        f"its decoys are unfair: they are built unlike its targets, in their {kinds}. Among poor matches, "
        f"{first['targets']:.0%} of the target peptides {first['peptides']}, but {first['decoys']:.0%} of the decoys."
    )
    carriers = [leak["feature"] for leak in leaks if leak.get("carries_trait")]
    if carriers:
        given = [name for name in carriers if not name.startswith(DERIVED_PREFIX)]
        derived = [f"{len(carriers) - len(given)} that percogrid derives"] if given != carriers else []
        message += f" The features that carry this are left out: {', '.join(given + derived)}."
    if not unfair["affects_engine"]:
        return warning("unfair-decoys", f"{message} The engine's own score shows no sign of it.")
    return failure(
        "unfair-decoys",
        f"{message} The engine's own score seems to favour wrong targets too, so q-values may be too low.",
        "Search again with decoys that are shuffled within each peptide and keep both its ends.",
    )


def with_file_names(
    runs: Sequence[ParsedRun], names: Sequence[str], found: Sequence[Sequence[FileFinding]]
) -> list[Finding]:
    """A record for each run, or just one where all runs of a file or of the dataset have the same finding.

    `names` are those of the runs in the result, which several searches of one spectrum file share.
    """
    findings: dict[str, Finding] = {}
    places = defaultdict[str, dict[str, list[int]]](dict)  # by finding and file, the positions of the runs
    for at, of_run in enumerate(found):
        for number, finding in of_run:
            key = repr(finding)
            findings[key] = finding
            places[key].setdefault(runs[at].inputs[number]["path"], []).append(at)
    runs_in_file = Counter(run.inputs[0]["path"] for run in runs)

    def record(finding: Finding, subject: str, positions: Sequence[int]) -> Finding:
        run, *others = {names[at] for at in positions}
        return about(subject, finding, None if others else run)

    records = []
    for key, by_file in places.items():
        positions = [at for of_file in by_file.values() for at in of_file]
        if len(set(positions)) == len(runs):
            records.append(record(findings[key], some_of([Path(path).name for path in by_file]), positions))
            continue
        for path, of_file in by_file.items():
            if len(set(of_file)) >= runs_in_file[path]:
                records.append(record(findings[key], Path(path).name, of_file))
            else:
                records += [record(findings[key], f"{Path(path).name} ({runs[at].name})", [at]) for at in of_file]
    return records
