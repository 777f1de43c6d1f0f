"""What a reader of a result must know of its runs: doubts about the error rates, and lesser warnings."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from percogrid.nodes.store.parts import ParsedRun
from percogrid.scheduler.steps.train import Trained

Note = tuple[int, str]  # the number of the run's file that it is about, and the text

_RUNS_NAMED = 5  # in a note that many runs share


def run_doubts(runs: Sequence[ParsedRun], lopsided: set[str]) -> list[str]:
    """`lopsided` are the runs that contradict the decoy ratio, where the dataset as a whole does not say so."""
    note = (
        "its poor matches are not split between targets and decoys as the decoy ratio says. "
        "Check that it was not filtered, and that it searched the same database as the others."
    )
    return _merged(runs, ([*run.contents["doubts"], *[(0, note)] * (run.name in lopsided)] for run in runs))


def run_warnings(runs: Sequence[ParsedRun], models: Sequence[Trained], is_saved: bool) -> list[str]:
    return _merged(runs, (_warnings(run, model, is_saved) for run, model in zip(runs, models, strict=True)))


def _warnings(run: ParsedRun, model: Trained, is_saved: bool) -> Iterator[Note]:
    for leak in run.leaks:
        others = f", together with {', '.join(leak['together_with'])}," if leak["together_with"] else ""
        yield (
            0,
            f"the feature {leak['feature']}{others} tells even wrong targets from decoys. It is left out as a leak.",
        )
    yield from run.contents["warnings"]
    if run.copy:
        yield 0, "holds the same PSMs as another run of this dataset, and both are counted."
    if run.derivation and (unfair := run.derivation["outcome"]["unfair"]):
        yield 0, f"even wrong targets differ from decoys in {', '.join(unfair)}, so those are not used."
    if model.why_shared and not model.summary["fallback"]:
        yield 0, f"{model.why_shared}, so a model of all runs with its features takes the place of its own."
    if reason := model.summary["fallback"]:
        reason = f"when the saved model was trained, {reason}" if is_saved else reason
        yield (
            0,
            f"{reason}, so the score falls back to the best single feature, {model.summary['best_single_feature']}.",
        )


def _merged(runs: Sequence[ParsedRun], notes: Iterable[Iterable[Note]]) -> list[str]:
    """Each text once, with the files that it is about."""
    about, sizes = defaultdict[str, dict[str, list[str]]](dict), Counter(run.inputs[0]["path"] for run in runs)
    for run, own in zip(runs, notes, strict=True):
        for number, text in own:
            about[text].setdefault(run.inputs[number]["path"], []).append(run.name)

    def named(path: str, own: list[str]) -> list[str]:
        """A table of several runs is named as a whole, unless the text is about only some of them."""
        name = Path(path).name
        return [f"{name} ({run})" for run in own] if len(set(own)) < sizes[path] else [name]

    return [f"{_listed([n for file in files.items() for n in named(*file)])}: {text}" for text, files in about.items()]


def _listed(names: list[str]) -> str:
    more = len(names) - _RUNS_NAMED
    return ", ".join(names[:_RUNS_NAMED]) + (f" and {more} more" if more > 0 else "")
