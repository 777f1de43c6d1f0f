"""Sort a dataset's inputs by the spectra that they hold, so that no spectrum is counted twice."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from percogrid.engine.arrays import components
from percogrid.engine.formats.searches.pin import PIN_FORMAT
from percogrid.engine.rescoring.columns import essential_features
from percogrid.engine.summary import SkippedInput
from percogrid.nodes.store.parts import ParsedRun, bytes_of, sketch_name
from percogrid.nodes.tasks.compare import find_repeats, find_same_spectra
from percogrid.scheduler.planning.datasets import free_name
from percogrid.scheduler.planning.search_names import input_names, input_of, name_together, own_words, words_of
from percogrid.scheduler.steps.dispatch import Steps

Kind = frozenset[str]  # the features that runs must have in common to share a model


@dataclass(frozen=True)
class Lineup:
    """What was read of a dataset, by spectrum file and by search. Both list positions in `runs`."""

    runs: list[ParsedRun]
    files: dict[str, list[int]]  # by the name that each has as a run of the result
    searches: dict[str, list[int]]  # the runs of one share a model
    skipped: list[SkippedInput]

    @property
    def is_combined(self) -> bool:
        return len(self.files) < len(self.runs)

    @property
    def leaders(self) -> list[ParsedRun]:
        """The first search of each spectrum file, under the name of that file."""
        return [replace(self.runs[own[0]], name=name) for name, own in self.files.items()]

    def blamed(self, errors: dict[str, str]) -> dict[str, str]:
        """The errors by the names under which the runs were read."""
        names = {name: [self.runs[at].name for at in own] for name, own in self.files.items()}
        return {own: error for name, error in errors.items() for own in names.get(name, [name])}


def line_up(steps: Steps, runs: list[ParsedRun], allows_same_spectra: bool) -> Lineup:
    """Of one search in several files, one file is kept. Different searches of the same spectra stay together."""
    # By content, so that the names have no say while anything else has.
    runs = sorted(runs, key=lambda run: (-run.contents["spectra"], run.contents["fingerprint"], run.name))
    groups = [[run] for run in runs] if allows_same_spectra or len(runs) < 2 else _by_spectra(steps, runs)
    kept, skipped = _without_repeats(steps, groups)
    wishes = [name_together(own) if len(group) > 1 else own[0].name for own, group in zip(kept, groups, strict=True)]
    rivals = Counter(map(str.casefold, wishes))
    taken = {run.name.casefold() for group in kept for run in group}
    named = {}
    for wish, group in sorted(zip(wishes, kept, strict=True), key=lambda pair: min(run.name for run in pair[1])):
        own = {run.name.casefold() for run in group}
        is_free = rivals[wish.casefold()] == 1 and wish.casefold() not in taken - own
        named[wish if is_free else min(run.name for run in group)] = group
    order = {run.name: at for at, run in enumerate(sorted(runs, key=lambda run: run.name))}
    lined = list[ParsedRun]()
    files = {}
    for name, group in sorted(named.items(), key=lambda pair: min(order[run.name] for run in pair[1])):
        files[name] = list(range(len(lined), len(lined) + len(group)))
        lined += group
    return Lineup(_numbered(lined), files, _by_search(lined, list(files.values())), skipped)


def _by_spectra(steps: Steps, runs: list[ParsedRun]) -> list[list[ParsedRun]]:
    stage = steps.stage("same-spectra", [run.key for run in runs])
    described = [(run.stage / sketch_name(run.contents["number"]), run.contents["features"]) for run in runs]
    pairs = np.array(steps.one("Comparing the runs' spectra", find_same_spectra, stage, described), np.int64)
    groups = defaultdict(list)
    for head, run in zip(components(len(runs), *pairs.reshape(-1, 2).T).tolist(), runs, strict=True):
        groups[head].append(run)
    return list(groups.values())


def _kind(run: ParsedRun) -> Kind:
    return essential_features(run.features)


def _without_repeats(steps: Steps, groups: list[list[ParsedRun]]) -> tuple[list[list[ParsedRun]], list[SkippedInput]]:
    """The file that is kept has the features that most runs can have, and then the most that its engine gave."""
    reach = Counter(kind for group in groups for kind in set(map(_kind, group)))

    def rank(run: ParsedRun) -> tuple[int, bool, int, int, str]:
        is_pin = run.contents["understanding"]["format"] == PIN_FORMAT
        return -reach[_kind(run)], not is_pin, -len(_kind(run)), -run.contents["psms"], run.name

    ranked = [sorted(group, key=rank) for group in groups]
    distinct = [list({_content(run): run for run in reversed(group)}.values())[::-1] for group in ranked]
    due = [sorted(group, key=_content) for group in distinct if len(group) > 1]
    tasks = [
        steps.task(find_repeats, steps.stage("repeats", [run.key for run in own]), own, size=sum(map(bytes_of, own)))
        for own in due
    ]
    covers = {
        (own[first].name, own[second].name)
        for own, pairs in zip(due, steps.run("Comparing the searches", tasks), strict=True)
        for first, second in pairs
    }

    def stands_for(first: ParsedRun, second: ParsedRun) -> bool:
        return first is not second and (_content(first) == _content(second) or (first.name, second.name) in covers)

    kept = []
    skipped = []
    for group, own in zip(groups, ranked, strict=True):
        repeats = []
        for run in own[::-1]:
            if any(stands_for(other, run) for other in own):
                own.remove(run)
                repeats.append(run)
        skipped += [_passed_over(run, next((it for it in own if stands_for(it, run)), own[0])) for run in repeats]
        kept.append([run for run in group if run in own])
    return kept, sorted(skipped, key=lambda file: (file["path"], file["reason"]))


def _content(run: ParsedRun) -> tuple[int, tuple[str, ...]]:
    return run.contents["fingerprint"], tuple(run.features)


def _passed_over(run: ParsedRun, kept: ParsedRun) -> SkippedInput:
    def within(own: ParsedRun, words: str) -> str:
        return words.format(own.name) if own.contents["is_cut"] or own.contents["searches"] else ""

    return SkippedInput(
        path=str(input_of(run)),
        reason=f"{within(run, 'its run {} ')}holds the same spectra as {within(kept, 'the run {} of ')}"
        f"{input_of(kept)}, from the same search, so it is left out and they are counted once",
    )


def _numbered(runs: Sequence[ParsedRun]) -> list[ParsedRun]:
    """Copies of one run, where they are allowed, must still be different spectra."""
    seen: Counter[int] = Counter()
    copies = []
    for run in runs:
        copies.append(replace(run, copy=seen[run.contents["fingerprint"]]))
        seen[run.contents["fingerprint"]] += 1
    return copies


def _by_search(runs: list[ParsedRun], files: list[list[int]]) -> dict[str, list[int]]:
    """Runs with the same features are of one search, unless they are of one spectrum file. Then their paths tell."""
    if len(files) == len(runs) and not any(run.contents["searches"] for run in runs):
        return {"": list(range(len(runs)))}
    by_kind = defaultdict[Kind, list[list[int]]](list)
    for file in files:
        for kind in dict.fromkeys(_kind(runs[at]) for at in file):
            by_kind[kind].append([at for at in file if _kind(runs[at]) == kind])
    names = {at: name for file in files for at, name in zip(file, input_names([runs[at] for at in file]), strict=True)}
    searches = {}
    taken = set[str]()
    for groups in by_kind.values():
        for words, own in _told_apart(runs, groups).items():
            read = runs[own[0]].contents["understanding"]
            name = names[own[0]] if len(files) == 1 else " ".join([read["engine"] or read["format"], *words])
            searches[free_name(name, taken)] = own
    return dict(sorted(searches.items()))


def _told_apart(runs: list[ParsedRun], groups: list[list[int]]) -> dict[tuple[str, ...], list[int]]:
    """Each group is the runs of one spectrum file, and gives at most one to each search."""
    words = [own_words([runs[at] for at in group]) for group in groups]
    several = [own for own in words if len(own) > 1]
    labels = sorted({label for own in several for label in own}, key=lambda label: (-len(label), label)) or [()]
    has_pattern = len(labels) == max(map(len, groups)) and all(len(set(own)) == len(own) for own in several)
    searches = defaultdict(list)
    for group, own in zip(groups, words, strict=True):
        if not has_pattern:
            group = sorted(group, key=lambda at: runs[at].name)
            own = [(str(number),) for number in range(1, len(group) + 1)]
        elif len(group) == 1:
            own = [next((label for label in labels if set(label) <= set(words_of(runs[group[0]]))), labels[-1])]
        for at, label in zip(group, own, strict=True):
            searches[label].append(at)
    return searches
