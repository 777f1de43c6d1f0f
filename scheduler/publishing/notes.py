"""What a reader of a result must know of its runs: doubts about the error rates, and lesser warnings."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from percogrid.engine.confidence.chance import sigmas_among
from percogrid.engine.confidence.checks import LOPSIDED_SIGMAS
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.summary import Leak, UnfairDecoys
from percogrid.nodes.store.parts import ParsedRun
from percogrid.scheduler.steps.reduce import Level
from percogrid.scheduler.steps.train import Trained

Note = tuple[int, str]  # the number of the run's file that it is about, and the text

_RUNS_NAMED = 5  # in a note that many runs share


def dataset_doubts(
    psms: Level, runs: Sequence[ParsedRun], models: Sequence[Trained], lopsided: Sequence[float]
) -> list[str]:
    """`lopsided` says for each run by how many standard deviations it contradicts the decoy ratio."""
    least, doubts = sigmas_among(LOPSIDED_SIGMAS, len(runs)), list(psms.doubts)
    is_general = doubts and all(sigmas > LOPSIDED_SIGMAS for sigmas in lopsided)
    # Another ratio makes up for a database of another size, and not for one of another build.
    if doubts and (ratio := psms.summary.get("decoy_ratio_shown")) and not any(m.findings["unfair"] for m in models):
        doubts[0] += (
            f" Every part of the poor matches shows the same ratio. If it is true, set --decoy-ratio {ratio:.3g}."
        )
    notes = (
        _doubts(run, model, sigmas > least and not is_general)
        for run, model, sigmas in zip(runs, models, lopsided, strict=True)
    )
    return doubts + _merged(runs, notes)


def _doubts(run: ParsedRun, model: Trained, is_lopsided: bool) -> Iterator[Note]:
    yield from run.contents["doubts"]
    yield from ((0, text) for text in unfair_notes(model.unfair_decoys(run), run.leaks)[0])
    if model.leaks and (model.unfair_decoys(run) or not model.findings["unfair"]):
        names = _listed([leak["feature"] for leak in model.leaks])
        yield 0, f"the saved model uses {names}, in which even wrong targets differ from decoys here. Train a new one."
    if is_lopsided:
        yield (
            0,
            "its poor matches are not split between targets and decoys as the decoy ratio says. "
            "Check that it was not filtered, and that it searched the same database as the others.",
        )


def unfair_notes(unfair: UnfairDecoys | None, leaks: Sequence[Leak]) -> tuple[list[str], list[str]]:
    """As a doubt or else as a warning."""
    if unfair is None:
        return [], []
    first, kinds = unfair["traits"][0], ", ".join(trait["kind"] for trait in unfair["traits"])
    kinds = " and ".join(kinds.rsplit(", ", 1))
    text = (
        f"its decoys are unfair: they are built unlike its targets, in their {kinds}. Among poor matches, "
        f"{first['targets']:.0%} of the target peptides {first['peptides']}, but {first['decoys']:.0%} of the decoys."
    )
    if carriers := [leak["feature"] for leak in leaks if leak.get("carries_trait")]:
        given = [name for name in carriers if not name.startswith(DERIVED_PREFIX)]
        derived = [f"{len(carriers) - len(given)} that percogrid derives"] * (given != carriers)
        text += f" The features that carry this are left out: {', '.join(given + derived)}."
    advice = "Search again with decoys that are shuffled within each peptide and keep both its ends."
    if unfair["affects_engine"]:
        return [
            f"{text} The engine's own score seems to favour wrong targets too, so q-values may be too low. {advice}"
        ], []
    return [], [f"{text} The engine's own score shows no sign of it."]


def run_warnings(runs: Sequence[ParsedRun], models: Sequence[Trained], is_saved: bool) -> list[str]:
    return _merged(runs, (_warnings(run, model, is_saved) for run, model in zip(runs, models, strict=True)))


def _warnings(run: ParsedRun, model: Trained, is_saved: bool) -> Iterator[Note]:
    yield from ((0, text) for text in unfair_notes(model.unfair_decoys(run), run.leaks)[1])
    for leak in (leak for leak in run.leaks if not leak.get("carries_trait")):
        others = f", together with {', '.join(leak['together_with'])}," if leak["together_with"] else ""
        yield (
            0,
            f"the feature {leak['feature']}{others} tells even wrong targets from decoys. It is left out as a leak.",
        )
    yield from run.contents["warnings"]
    if run.copy:
        yield 0, "holds the same PSMs as another run of this dataset, and both are counted."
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
