"""Compare a dataset's inputs, and sort them into runs and searches, so that no spectrum is counted twice.

`engine/loading/same_spectra.py` tells which inputs hold the same spectra. In `engine/combining/`, `one_search.py` tells
which of those are one search saved twice, and `spellings.py` unites the searches' accessions and modifications.
`accession_samples.py` tells whether the runs of one search need that too, and `slices.py` joins slices of a database.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from percogrid.engine.arrays import components
from percogrid.engine.combining.slices import ranking_score
from percogrid.engine.formats.searches.pin import PIN_FORMAT
from percogrid.engine.naming.decoys import DecoyMark, marks_in
from percogrid.engine.rescoring.columns import essential_features
from percogrid.engine.rescoring.scales import common_scales
from percogrid.engine.settings import Settings
from percogrid.engine.summary import SkippedInput
from percogrid.nodes.store.parts import Outranked, ParsedRun, accession_sample_name, bytes_of, sketch_name
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.compare import (
    SearchWords,
    Spelling,
    find_other_spellings,
    find_outranked,
    find_repeats,
    find_same_spectra,
    list_words,
    unite_words,
)
from percogrid.nodes.tasks.fasta import DigestedDatabase
from percogrid.scheduler.planning.datasets import free_name
from percogrid.scheduler.planning.search_names import (
    distinguishing_words,
    input_names,
    input_of,
    name_together,
    words_of,
)
from percogrid.scheduler.steps.dispatch import Steps

FeatureSet = frozenset[str]  # the features that runs must have in common to share a model


@dataclass(frozen=True, kw_only=True)
class SearchLayout:
    """The runs of a dataset, each with its one or more searches.

    A run is a spectrum file. A search is one engine with one set of parameters, and may cover many runs. Each entry
    of `parsed` is one search of one run, and `by_run` and `by_search` list positions in it.
    """

    parsed: list[ParsedRun]  # the searches of a run are neighbours, in the order of `by_run`
    by_run: dict[str, list[int]]  # by the name that the run has in the result
    by_search: dict[str, list[int]]
    slice_groups: list[int]  # for each search; searches of slices of one database have the same number
    skipped: list[SkippedInput] = field(default_factory=list)  # inputs that repeat another
    spelling: Spelling | None = None  # only where searches are combined
    unmatched: list[tuple[str, str]] = field(default_factory=list)  # searches or runs that name proteins otherwise

    @property
    def is_combined(self) -> bool:
        """Whether any run has several searches."""
        return len(self.by_run) < len(self.parsed)

    @property
    def first_searches(self) -> list[ParsedRun]:
        """The first search of each run, under the name of that run."""
        return [replace(self.parsed[positions[0]], name=name) for name, positions in self.by_run.items()]

    @property
    def names_proteins(self) -> bool:
        return any(search.contents["understanding"]["has_proteins"] for search in self.parsed)

    @property
    def decoy_marks(self) -> list[DecoyMark]:
        return _decoy_marks(self.parsed)

    def at(self, positions: Sequence[int]) -> list[ParsedRun]:
        return [self.parsed[position] for position in positions]

    def alone(self, search: str) -> SearchLayout:
        """The layout of a dataset that had only this search."""
        parsed = [replace(run, outranked=None) for run in self.at(self.by_search[search])]
        return SearchLayout(
            parsed=parsed,
            by_run={run.name: [position] for position, run in enumerate(parsed)},
            by_search={search: list(range(len(parsed)))},
            slice_groups=[0],
        )


def compare_runs(
    steps: Steps, parsed: list[ParsedRun], settings: Settings, database: DigestedDatabase | None = None
) -> SearchLayout:
    """Lay out what was read. Of one search in several files, one is kept. Searches of the same spectra are one run."""
    # By content, so that the names have no say while anything else has.
    parsed = sorted(parsed, key=lambda run: (-run.contents["spectra"], run.contents["fingerprint"], run.name))
    is_compared = len(parsed) > 1 and not settings.allow_same_spectra
    groups = _by_spectra(steps, parsed) if is_compared else [[run] for run in parsed]
    kept, skipped = _without_repeats(steps, groups)
    ordered: list[ParsedRun] = []
    by_run = {}
    for name, searches in _named_runs(groups, kept).items():
        by_run[name] = list(range(len(ordered), len(ordered) + len(searches)))
        ordered += searches
    by_search = _by_search(ordered, list(by_run.values()))
    layout = SearchLayout(
        parsed=_numbered(ordered),
        by_run=by_run,
        by_search=by_search,
        slice_groups=list(range(len(by_search))),
        skipped=skipped,
    )
    samples = {} if settings.reading.as_given else _samples_in_doubt(steps, layout)  # Percolator keeps the names
    if layout.is_combined or samples:
        layout = _with_one_spelling(steps, layout, samples, database.stage if database else None)
    return _with_slices_ranked(steps, layout, settings) if layout.is_combined else layout


def _by_spectra(steps: Steps, parsed: list[ParsedRun]) -> list[list[ParsedRun]]:
    """Groups of the inputs that hold the same spectra."""
    stage = steps.stage("same-spectra", [run.key for run in parsed])
    sketches = [(run.stage / sketch_name(run.contents["number"]), run.contents["features"]) for run in parsed]
    pairs = steps.run_one("Comparing the runs' spectra", find_same_spectra, stage, sketches)
    groups = defaultdict(list)
    for number, run in zip(_linked(len(parsed), pairs), parsed, strict=True):
        groups[number].append(run)
    return list(groups.values())


def _linked(count: int, pairs: Sequence[tuple[int, int]]) -> list[int]:
    """A number for each of so many things, the same for all that these pairs link."""
    if not pairs:  # as in most jobs, which need not wait for SciPy to load
        return list(range(count))
    first, second = np.array(pairs, np.int64).reshape(-1, 2).T
    numbers: list[int] = components(count, first, second).tolist()
    return numbers


def _feature_set(run: ParsedRun) -> FeatureSet:
    return essential_features(run.features)


def _content(run: ParsedRun) -> tuple[int, tuple[str, ...]]:
    return run.contents["fingerprint"], tuple(run.features)


def _without_repeats(steps: Steps, groups: list[list[ParsedRun]]) -> tuple[list[list[ParsedRun]], list[SkippedInput]]:
    """Each group with one file for each search, and the files that are left out.

    The file that is kept has the features that most runs can have, and then the most that its engine gave.
    """
    reach = Counter(features for group in groups for features in set(map(_feature_set, group)))

    def rank(run: ParsedRun) -> tuple[int, bool, int, int, str]:
        features = _feature_set(run)
        is_pin = run.contents["understanding"]["format"] == PIN_FORMAT
        return -reach[features], not is_pin, -len(features), -run.contents["psms"], run.name

    ranked = [sorted(group, key=rank) for group in groups]
    covers = _covering_pairs(steps, ranked)

    def stands_for(first: ParsedRun, second: ParsedRun) -> bool:
        return first is not second and (_content(first) == _content(second) or (first.name, second.name) in covers)

    kept = []
    skipped = []
    for group, remaining in zip(groups, ranked, strict=True):
        repeats = []
        for run in remaining[::-1]:
            if any(stands_for(other, run) for other in remaining):
                remaining.remove(run)
                repeats.append(run)
        for run in repeats:
            substitute = next((other for other in remaining if stands_for(other, run)), remaining[0])
            skipped.append(_passed_over(run, substitute))
        kept.append([run for run in group if run in remaining])
    return kept, sorted(skipped, key=lambda file: (file["path"], file["reason"]))


def _covering_pairs(steps: Steps, ranked: list[list[ParsedRun]]) -> set[tuple[str, str]]:
    """Pairs of names whose first holds the second's search. Of files with equal content, the best is compared."""
    compared = []
    for group in ranked:
        best_by_content = {_content(run): run for run in reversed(group)}
        if len(best_by_content) > 1:
            compared.append(sorted(best_by_content.values(), key=_content))
    tasks = []
    for group in compared:
        stage = steps.stage("repeats", [run.key for run in group])
        tasks.append(steps.task(find_repeats, stage, group, size=sum(map(bytes_of, group))))
    return {
        (group[first].name, group[second].name)
        for group, pairs in zip(compared, steps.run("Comparing the searches", tasks), strict=True)
        for first, second in pairs
    }


def _passed_over(run: ParsedRun, kept: ParsedRun) -> SkippedInput:
    def is_one_of_several(candidate: ParsedRun) -> bool:
        return bool(candidate.contents["is_cut"] or candidate.contents["searches"])

    subject = f"its run {run.name} " if is_one_of_several(run) else ""
    other = f"the run {kept.name} of " if is_one_of_several(kept) else ""
    return SkippedInput(
        path=str(input_of(run)),
        reason=f"{subject}holds the same spectra as {other}{input_of(kept)}, from the same search, so it is left out "
        "and they are counted once",
    )


def _named_runs(groups: list[list[ParsedRun]], kept: list[list[ParsedRun]]) -> dict[str, list[ParsedRun]]:
    """The kept searches of each run, by the run's name, in the order of their own names."""

    def first_name(searches: list[ParsedRun]) -> str:
        return min(search.name for search in searches)

    wishes = [
        name_together(searches) if len(group) > 1 else searches[0].name
        for searches, group in zip(kept, groups, strict=True)
    ]
    rivals = Counter(map(str.casefold, wishes))
    taken = {search.name.casefold() for searches in kept for search in searches}
    named = {}
    for wish, searches in sorted(zip(wishes, kept, strict=True), key=lambda pair: first_name(pair[1])):
        folded = wish.casefold()
        is_of_another_run = folded in taken and all(search.name.casefold() != folded for search in searches)
        is_free = rivals[folded] == 1 and not is_of_another_run
        named[wish if is_free else first_name(searches)] = searches
    return named


def _numbered(runs: Sequence[ParsedRun]) -> list[ParsedRun]:
    """The runs with their copies numbered: where copies are allowed, they must still be different spectra."""
    seen: Counter[int] = Counter()
    copies = []
    for run in runs:
        copies.append(replace(run, copy=seen[run.contents["fingerprint"]]))
        seen[run.contents["fingerprint"]] += 1
    return copies


def _by_search(parsed: list[ParsedRun], runs: list[list[int]]) -> dict[str, list[int]]:
    """The positions of each search. The same features mean one search, but within a run the paths tell them apart."""
    if len(runs) == len(parsed) and not any(search.contents["searches"] for search in parsed):
        return {"": list(range(len(parsed)))}
    by_features = defaultdict[FeatureSet, list[list[int]]](list)
    names: dict[int, str] = {}
    for positions in runs:
        names.update(zip(positions, input_names([parsed[at] for at in positions]), strict=True))
        for features in dict.fromkeys(_feature_set(parsed[at]) for at in positions):
            by_features[features].append([at for at in positions if _feature_set(parsed[at]) == features])
    searches = {}
    taken = set[str]()
    for groups in by_features.values():
        for words, positions in _told_apart(parsed, groups).items():
            read = parsed[positions[0]].contents["understanding"]
            name = names[positions[0]] if len(runs) == 1 else " ".join([read["engine"] or read["format"], *words])
            searches[free_name(name, taken)] = positions
    return dict(sorted(searches.items()))


def _told_apart(parsed: list[ParsedRun], groups: list[list[int]]) -> dict[tuple[str, ...], list[int]]:
    """Searches with the same features, by the words in their paths. A group is one run's, and gives one to each."""
    words = [distinguishing_words([parsed[at] for at in group]) for group in groups]
    several = [labels for labels in words if len(labels) > 1]
    known = sorted({label for labels in several for label in labels}, key=lambda label: (-len(label), label)) or [()]
    has_pattern = len(known) == max(map(len, groups)) and all(len(set(labels)) == len(labels) for labels in several)
    searches = defaultdict(list)
    for group, labels in zip(groups, words, strict=True):
        if not has_pattern:
            group = sorted(group, key=lambda at: parsed[at].name)
            labels = [(str(number),) for number in range(1, len(group) + 1)]
        elif len(group) == 1:
            in_path = set(words_of(parsed[group[0]]))
            labels = [next((label for label in known if set(label) <= in_path), known[-1])]
        for at, label in zip(group, labels, strict=True):
            searches[label].append(at)
    return searches


def _samples_in_doubt(steps: Steps, layout: SearchLayout) -> dict[int, Path]:
    """The samples of accessions, by position, of the searches whose runs may spell them differently.

    Most jobs have none, and need no pass over their runs to list the accessions.
    """
    if len(layout.by_run) == 1 or not layout.names_proteins:
        return {}
    members = _searches_by_spelling(layout)
    paths = [run.stage / accession_sample_name(run.contents["number"]) for run in layout.parsed]
    stage = steps.stage("other-spellings", [run.key for run in layout.parsed], members)
    samples = [[paths[at] for at in positions] for positions in members]
    doubts = steps.run_one("Comparing the runs' accessions", find_other_spellings, stage, samples)
    return {
        at: paths[at] for positions, is_in_doubt in zip(members, doubts, strict=True) if is_in_doubt for at in positions
    }


def _searches_by_spelling(layout: SearchLayout) -> list[list[int]]:
    """The positions of each search. Unless searches are combined, all runs count as one."""
    return list(layout.by_search.values()) if layout.is_combined else [list(range(len(layout.parsed)))]


def _with_one_spelling(
    steps: Steps, layout: SearchLayout, samples: Mapping[int, Path], database: Stage | None
) -> SearchLayout:
    """Settle on one spelling of proteins and modifications, and find the searches that are slices of one."""
    parsed = layout.parsed
    lists = [steps.stage("words", run.key) for run in parsed]
    tasks = [
        steps.task(list_words, stage, run, run=run.name, size=bytes_of(run))
        for stage, run in zip(lists, parsed, strict=True)
    ]
    steps.run("Listing proteins and modifications", tasks)
    members = _searches_by_spelling(layout)
    feature_sets = [_feature_set(parsed[positions[0]]) for positions in members]
    searches = [
        SearchWords(
            lists=[lists[at] for at in positions],
            marks=_decoy_marks(layout.at(positions)),
            engine=feature_sets.index(features),
            samples=[samples[at] for at in positions if at in samples],
        )
        for positions, features in zip(members, feature_sets, strict=True)
    ]
    keys = [[run.key for run in layout.at(positions)] for positions in members]
    stage = steps.stage("spelling", keys, [search.engine for search in searches], database and database.key)
    databases = steps.run_one("Uniting the spellings", unite_words, stage, searches, database)
    unmatched = [
        (parsed[members[search][first]].name, parsed[members[search][second]].name)
        for search, first, second in databases["unmatched_runs"]
    ]
    if not layout.is_combined:  # no rows are stored anew, so the accessions are changed as they are read
        return replace(layout, parsed=[replace(run, spelling=stage) for run in parsed], unmatched=unmatched)
    fixed = {(run.contents["implicit_mods"]["on_cysteine"], run.contents["implicit_mods"]["label"]) for run in parsed}
    names = list(layout.by_search)
    return replace(
        layout,
        spelling=Spelling(stage, adds_fixed=len(fixed) > 1),
        slice_groups=_linked(len(searches), databases["slices"]),
        unmatched=unmatched + [(names[first], names[second]) for first, second in databases["strangers"]],
    )


def _with_slices_ranked(steps: Steps, layout: SearchLayout, settings: Settings) -> SearchLayout:
    """Give each spectrum to the slice that has its best match, unless a spectrum may keep several peptides."""
    if settings.chimeric or settings.all_matches:
        return layout
    searches = zip(layout.by_search.values(), layout.slice_groups, strict=True)
    groups = {at: group for positions, group in searches for at in positions}
    rivals = []
    tasks = []
    for positions in layout.by_run.values():
        for group in dict.fromkeys(groups[at] for at in positions):
            score, slices = _comparable(layout, [at for at in positions if groups[at] == group])
            if score and len(slices) > 1:
                runs = layout.at(slices)
                stage = steps.stage("outranked", [run.key for run in runs], score, settings.fdr)
                size = sum(map(bytes_of, runs))
                rivals.append((stage, slices))
                tasks.append(steps.task(find_outranked, stage, runs, score, settings.fdr, run=runs[0].name, size=size))
    parsed = list(layout.parsed)
    for (stage, slices), counts in zip(rivals, steps.run("Comparing the slices", tasks), strict=True):
        for number, (at, count) in enumerate(zip(slices, counts, strict=True)):
            parsed[at] = replace(parsed[at], outranked=Outranked(stage, number, count), drawn=None)
    return replace(layout, parsed=parsed)


def _comparable(layout: SearchLayout, slices: list[int]) -> tuple[str | None, list[int]]:
    """The engine's score in one run's slices, and those of them that have it on the usual scale."""
    runs = layout.at(slices)
    score = ranking_score(runs[0].features)
    scales = [{name: scale for name, scale in run.contents["scales"].items() if name == score} for run in runs]
    return score, [at for at, rescaled in zip(slices, common_scales(scales), strict=True) if not rescaled]


def _decoy_marks(parsed: Sequence[ParsedRun]) -> list[DecoyMark]:
    return marks_in(run.contents["decoy_mark"] for run in parsed)
