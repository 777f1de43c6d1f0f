"""The design of a quantitative study: which runs are added up, and which channel is which sample."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from percogrid.engine.chemistry.reporters import KITS, channel_named, in_channel_order
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, note
from percogrid.engine.study.sample_columns import (
    Sample,
    column_names,
    in_natural_order,
    is_blank,
    is_circumstance,
    is_condition,
    is_unknown,
    only_value,
    readable,
    short_name,
)
from percogrid.engine.study.samples import KnownRun, Samples, runs_meant
from percogrid.engine.study.wording import some_of

# The names of each column that has a meaning, from the one that counts first.
SAMPLE_COLUMNS = ("sample", "sample name", "sample id", "source name")
CHANNEL_COLUMNS = ("channel", "label", "tag", "tmt channel", "tmt label")
PLEX_COLUMNS = ("plex", "mixture", "tmt plex", "tmt set", "set")
FRACTION_COLUMNS = ("fraction", "fraction identifier", "fraction id", "fraction number", "frac")
# It may be numbered, as in Empty_2 or empty_set1_127N. But Empty_vector1 is a sample.
EMPTY_SAMPLE = re.compile(
    r"(empty|unused|not used|not applicable)([ _.-]?((plex|set|mix|tmt|channel|ch)[ _]?)?\d+(?!\d)[NC]?)*",
    re.IGNORECASE,
)
LABEL_FREE_CELL = re.compile(r"(label[ -]?free( sample)?|lfq|none)?", re.IGNORECASE)
# Every plex may hold such a sample, but it is no likeness of the others.
_NO_REFERENCE = re.compile(r"(?<![a-z])(blank|buffer|wash|carrier|boost(er)?)s?(?![a-z])|igg(?![a-z])", re.IGNORECASE)
_LEAST_REPLICATES = 3  # of a column's values, on average, if it is to be taken for a condition without that name
_BEARABLE_SHRINKAGE = 0.05  # of a log2 ratio; plexes of 5 + 4 and 4 + 5 samples lose 1%, and of 6 + 3 and 3 + 6, 11%
_GIVE_CHANNELS = "Give --samples a table with the columns run, channel and sample, or an SDRF"


@dataclass(frozen=True)
class RunGroup:
    """Runs whose intensities are added up: those of a plex, or of a label-free sample."""

    name: str
    fractions: list[list[str]]  # the runs of each; several in one are repeated injections
    channels: dict[str, str] = field(default_factory=dict)  # the sample of each, from the lightest
    empty_channels: list[str] = field(default_factory=list)

    @property
    def runs(self) -> list[str]:
        return [run for fraction in self.fractions for run in fraction]

    @property
    def listed_channels(self) -> list[str]:
        return in_channel_order([*self.channels, *self.empty_channels])

    def named_channels(self, given: Sequence[str]) -> dict[str, str]:
        """What the sample table calls each of the channels that a program gives. Either may only number them."""
        given = in_channel_order(given)
        listed = self.listed_channels
        if _is_number(given[0]) == _is_number(listed[0]):
            return dict(zip(given, given, strict=True))
        if len(given) == len(listed):
            return dict(zip(given, listed, strict=True))
        if _is_number(listed[0]):
            return {channel: str(number) for number, channel in enumerate(given, 1)}
        kit = KITS.get(len(given), ())
        if not set(listed) <= set(kit):
            raise InputError(
                f"only numbers its {len(given)} channels, and the sample table lists {len(listed)} for the plex "
                f"{self.name}. List every channel, with the sample `empty` for one that was not used"
            )
        return dict(zip(given, kit, strict=True))


@dataclass(frozen=True)
class Design:
    """A dataset's samples, and where each was measured."""

    groups: list[RunGroup]
    samples: dict[str, Sample]  # each with the columns in which all its rows agree
    reference: str | None = None
    bridge_weights: list[list[float]] | None = None  # of each plex's channels, where their plain means differ
    is_mean_weighted: bool = False  # those weights even out the conditions, and do not only leave out blanks
    findings: list[Finding] = field(default_factory=list)

    @property
    def is_isobaric(self) -> bool:
        return bool(self.groups[0].channels)

    @property
    def channels(self) -> list[str]:
        """The channels that hold a sample in any plex."""
        return in_channel_order({channel for group in self.groups for channel in group.channels})


class DescribedRow(NamedTuple):
    """What the sample table and the manifest say of a run, or of one of its channels."""

    place: str  # for messages
    cells: Sample

    def cell(self, names: Sequence[str]) -> str | None:
        """The value in the first of these columns that the row has, or None if it has none of them."""
        by_name = {short_name(column).replace(" ", ""): text for column, text in self.cells.items()}
        found = (by_name.get(name.replace(" ", "")) for name in names)
        return next((readable(text) for text in found if text is not None), None)

    def known(self, names: Sequence[str]) -> str | None:
        """The same, but None for a cell that only stands in for a value."""
        text = self.cell(names)
        return None if text is None or is_unknown("", text) else text


def rows_of_runs(runs: Sequence[KnownRun], samples: Samples) -> dict[str, list[DescribedRow]]:
    """The rows of each run. A run that the sample table lacks has only the manifest's columns."""
    of_manifest = [next(filter(None, map(samples.by_input.get, run.files)), {}) for run in runs]
    rows: dict[str, list[DescribedRow]] = {run.name: [] for run in runs}
    if samples.table:
        for row, found in runs_meant(samples.table.rows, runs).items():
            place = f"{samples.table.path}, line {row.line}"
            if len(found) > 1:
                fitting = some_of([runs[at].name for at in found])
                raise InputError(f"{place}: {row.run!r} fits several runs ({fitting}); name each as the result does")
            for at in found:
                rows[runs[at].name].append(DescribedRow(place, of_manifest[at] | dict(row.cells)))
    for run, cells in zip(runs, of_manifest, strict=True):
        rows[run.name] = rows[run.name] or [DescribedRow(f"the run {run.name}", cells)]
    return rows


def label_free_design(rows: Mapping[str, Sequence[DescribedRow]], reference: str | None) -> Design:
    """The runs of one sample are its fractions. A run without a sample is one by itself, under its own name."""
    if reference:
        raise InputError("--reference joins isobaric plexes, but these intensities are label-free; leave it out")
    names = {run: _only_sample(run, of_run) for run, of_run in rows.items()}
    _check_named(names, rows)
    taken = set(names.values())
    runs_of = defaultdict[str, list[str]](list)
    for run, name in names.items():
        runs_of[name or (f"{run} (run)" if run in taken else run)].append(run)
    groups = [RunGroup(name, _by_fraction(runs_of[name], rows)) for name in in_natural_order(runs_of)]
    samples = {group.name: _described(group.name, [row for run in group.runs for row in rows[run]]) for group in groups}
    return Design(groups, samples)


def _check_named(names: Mapping[str, str | None], rows: Mapping[str, Sequence[DescribedRow]]) -> None:
    """Refuse a run that names no sample, but may be a part of another run's. By itself it would be far too faint."""
    has_fractions = len({of_run[0].known(FRACTION_COLUMNS) for of_run in rows.values()} - {None}) > 1
    has_names = any(names.values())
    for run, [row, *_] in rows.items():
        is_fraction = has_fractions and row.known(FRACTION_COLUMNS)
        is_left_blank = has_names and row.cell(SAMPLE_COLUMNS) == ""  # as a spreadsheet saves merged cells
        if not names[run] and (is_fraction or is_left_blank) and not is_blank(run, row.cells):
            raise InputError(
                f"{row.place}: the run {run} has no sample, so it is not clear with which runs it is to be added up. "
                "Name the sample of every run in a column `sample`"
            )


def _only_sample(run: str, rows: Sequence[DescribedRow]) -> str | None:
    names = {row.known(SAMPLE_COLUMNS) for row in rows}
    channels = {row.known(CHANNEL_COLUMNS) or "" for row in rows}
    if len(names) > 1 or len(channels) > 1:
        raise InputError(
            f"{rows[-1].place}: the run {run} holds several samples, but its intensities are those of precursors, "
            "which cannot tell them apart. Give --quantify the reporter ions"
        )
    return names.pop()


def _by_fraction(runs: Sequence[str], rows: Mapping[str, Sequence[DescribedRow]]) -> list[list[str]]:
    """Runs that name one fraction are repeated injections of it. A run that names none is a fraction by itself."""
    fractions = defaultdict[object, list[str]](list)
    for run in runs:
        fractions[rows[run][0].known(FRACTION_COLUMNS) or (run,)].append(run)
    return list(fractions.values())


def _described(sample: str, rows: Sequence[DescribedRow], is_reference: bool = False) -> Sample:
    """The columns in which a sample's rows agree. Rows of different conditions cannot be of one sample."""
    agreed = {}
    for column, text in rows[0].cells.items():
        other = next((row for row in rows if row.cells.get(column) != text), None)
        if other is None:
            agreed[column] = text
        elif is_condition(column) and short_name(column) not in FRACTION_COLUMNS and not is_reference:
            raise InputError(
                f"{other.place}: the sample {sample!r} has {other.cells.get(column)!r} for {column!r}, but elsewhere "
                f"{text!r}. Its intensities would be joined, so give different samples different names in a column "
                "`sample`"
            )
    return agreed


def isobaric_design(rows: Mapping[str, Sequence[DescribedRow]], reference: str | None) -> Design:
    """Runs are fractions of one plex if they name the same one, or else if their channels hold the same samples."""
    bare = [
        run
        for run, of_run in rows.items()
        if all(LABEL_FREE_CELL.fullmatch(row.cell(CHANNEL_COLUMNS) or "") for row in of_run)
    ]
    if bare:
        raise InputError(f"nothing says which sample is in which channel of {some_of(bare)}. {_GIVE_CHANNELS}")
    layouts = {run: _channels_of(run, of_run, is_only_run=len(rows) == 1) for run, of_run in rows.items()}

    runs_of = defaultdict[object, list[str]](list)
    for run, layout in layouts.items():
        runs_of[rows[run][0].known(PLEX_COLUMNS) or tuple(layout.items())].append(run)
    groups = []
    for number, (plex, runs) in enumerate(runs_of.items(), 1):
        name = plex if isinstance(plex, str) else str(number)
        _check_alike(name, runs, layouts)
        layout = layouts[runs[0]]
        channels = {channel: sample for channel, sample in layout.items() if sample}
        if not channels:
            raise InputError(f"{rows[runs[0]][0].place}: every channel of the plex {name} is empty")
        empty = [channel for channel in layout if channel not in channels]
        groups.append(RunGroup(name, _by_fraction(runs, rows), channels, empty))
    if len({_is_number(channel) for group in groups for channel in group.listed_channels}) > 1:
        raise InputError("the sample table has names for some channels and numbers for others; name them all")

    rows_of_sample = defaultdict[str, list[DescribedRow]](list)
    for run, of_run in rows.items():
        for row in of_run:
            rows_of_sample[layouts[run][_channel_of(row)]].append(row)
    rows_of_sample.pop("", None)
    reference = _the_reference(reference, groups) if reference else None
    samples = {
        name: _described(name, rows_of_sample[name], is_reference=name == reference)
        for name in in_natural_order(rows_of_sample)
    }
    if reference:
        return Design(groups, samples, reference)
    return _without_reference(groups, samples)


def _is_number(channel: str) -> bool:
    """Whether a channel is only numbered. The lightest reporter ion is 113."""
    return len(channel) < 3


def _channel_of(row: DescribedRow) -> str:
    text = row.cell(CHANNEL_COLUMNS) or ""
    channel = text if re.fullmatch(r"[1-9]\d?", text) else channel_named(text)
    if channel is None:
        raise InputError(f"{row.place}: {text!r} is no channel of TMT or iTRAQ; expected a name such as 127N or 114")
    return channel


def _channels_of(run: str, rows: Sequence[DescribedRow], is_only_run: bool) -> dict[str, str]:
    """The sample in each channel of a run, from the lightest. That of an empty channel has no name."""
    samples: dict[str, str] = {}
    for row in rows:
        channel = _channel_of(row)
        sample = row.cell(SAMPLE_COLUMNS)
        plex = row.known(PLEX_COLUMNS)
        if sample is None and (plex or is_only_run):
            sample = f"{plex}_{channel}" if plex else channel
        if sample and EMPTY_SAMPLE.fullmatch(sample):
            sample = ""
        elif sample is None or is_unknown("", sample):
            raise InputError(
                f"{row.place}: the channel {channel} of {run} has no sample. Name it in a column `sample`, or write "
                "`empty` there if the channel was not used"
            )
        if samples.setdefault(channel, sample) != sample:
            raise InputError(f"{row.place}: the channel {channel} of {run} has the sample {samples[channel]!r} already")
    return {channel: samples[channel] for channel in in_channel_order(samples)}


def _check_alike(plex: str, runs: Sequence[str], layouts: Mapping[str, Mapping[str, str]]) -> None:
    """Refuse fractions of one plex that differ in a channel."""
    first = layouts[runs[0]]
    for run in runs:
        for channel in in_channel_order({*first, *layouts[run]}):
            if layouts[run].get(channel) != first.get(channel):
                here, there = (repr(layouts[name].get(channel) or "no sample") for name in (run, runs[0]))
                raise InputError(
                    f"the sample table gives the channel {channel} of the plex {plex} {here} in the run {run}, but "
                    f"{there} in {runs[0]}. All fractions of a plex hold the same samples"
                )


def _in_every_plex(groups: Sequence[RunGroup]) -> list[str]:
    return in_natural_order(set.intersection(*(set(group.channels.values()) for group in groups)))


def _the_reference(given: str, groups: Sequence[RunGroup]) -> str:
    """The reference as the sample table spells it. Every plex must hold it."""
    names = {sample for group in groups for sample in group.channels.values()}
    alike = [name for name in names if name.casefold() == given.casefold()]
    reference = alike[0] if len(alike) == 1 else given
    lacking = [group.name for group in groups if reference not in group.channels.values()]
    if lacking:
        common = _in_every_plex(groups)
        advice = f"Every plex holds {some_of(common)}" if common else "No sample is in every plex"
        plexes = f"the plex {lacking[0]} has" if len(lacking) == 1 else f"the plexes {some_of(lacking)} have"
        raise InputError(f"--reference: {plexes} no sample {given!r}. {advice}")
    return reference


def _without_reference(groups: list[RunGroup], samples: dict[str, Sample]) -> Design:
    """The design of plexes for which no reference was named, with what joins them and what is to be said of that."""
    without_blanks = _weights_without_blanks(groups)
    if len({frozenset(group.channels.values()) for group in groups}) < 2:
        return Design(groups, samples, bridge_weights=without_blanks)
    common = [name for name in _in_every_plex(groups) if not _NO_REFERENCE.search(name)]
    columns = _compared_columns({name: sample for name, sample in samples.items() if name not in common})
    plexes = [[name for name in group.channels.values() if not _NO_REFERENCE.search(name)] for group in groups]
    mixes = {column: [Counter(samples[name].get(column) for name in plex) for plex in plexes] for column in columns}
    unlike = [column for column in columns if _are_unlike(mixes[column])]
    if (unlike or not columns) and len(common) == 1:
        cause = "The sample table does not show that the plexes have a like mix of conditions."
        if unlike:
            cause = f"The plexes differ in their mix of “{unlike[0]}”, so their means cannot join them."
        message = f"{cause} They are joined through {common[0]}, the one sample that every plex holds."
        return Design(groups, samples, reference=common[0], findings=[note("reference-inferred", message)])

    # A column without replicates may be no more than a second name of each sample.
    replicated = [column for column in unlike if any(max(mix.values(), default=0) > 1 for mix in mixes[column])]
    if replicated and common:
        raise InputError(
            f"the plexes differ in their mix of {replicated[0]!r}, so they must be joined through a sample that all of "
            f"them hold. Give --reference one of {some_of(common)}"
        )
    if replicated:
        weights = _weights_of_like_pools(groups, samples, replicated)
        message = (
            f"The plexes differ in their mix of “{replicated[0]}”, so they are joined through means in which each "
            "condition has the same weight in every plex."
        )
        findings = [note("plexes-joined-by-mean", message)]
        return Design(groups, samples, bridge_weights=weights, is_mean_weighted=True, findings=findings)
    message = "The plexes are joined through their means, which holds only if each has a like mix of samples."
    advice = f"Give --reference {common[0]}, which every plex holds." if common else ""
    findings = [note("plexes-joined-by-mean", message, advice)]
    return Design(groups, samples, bridge_weights=without_blanks, findings=findings)


def _weights_without_blanks(groups: Sequence[RunGroup]) -> list[list[float]] | None:
    """Equal weights, but none for a blank or the like, whose noise normalisation has raised to a sample's level."""
    weights = [[float(not _NO_REFERENCE.search(name)) for name in group.channels.values()] for group in groups]
    has_blanks = len(groups) > 1 and not all(map(all, weights))
    return weights if has_blanks and all(map(any, weights)) else None


def _compared_columns(samples: Mapping[str, Sample]) -> list[str]:
    """The columns that may hold what the study compares: those named so, or else any that has replicates."""
    columns = sorted(column_names(samples.values()))
    values = {column: {only_value(sample, column) for sample in samples.values()} - {""} for column in columns}
    conditions = [column for column in columns if is_condition(column) and values[column]]
    of_layout = {name.replace(" ", "") for name in (*CHANNEL_COLUMNS, *PLEX_COLUMNS, *FRACTION_COLUMNS)}
    return conditions or [
        column
        for column in columns
        if 1 < len(values[column]) <= len(samples) / _LEAST_REPLICATES
        and short_name(column).replace(" ", "") not in of_layout
        and not is_circumstance(column)
    ]


def _weights_of_like_pools(
    groups: Sequence[RunGroup], samples: Mapping[str, Sample], columns: Sequence[str]
) -> list[list[float]]:
    """A weight for each channel, by which every plex gives a pool of the same mix of conditions.

    The pool holds the conditions that all plexes have, in their proportions in the study.
    """

    def condition_of(name: str) -> tuple[str | None, ...] | None:
        return None if _NO_REFERENCE.search(name) else tuple(samples[name].get(column) for column in columns)

    plexes = [[condition_of(name) for name in group.channels.values()] for group in groups]
    in_all = set.intersection(*map(set, plexes)) - {None}
    if not in_all:
        raise InputError(
            f"no sample and no value of {columns[0]!r} is in every plex, so differences between the conditions cannot "
            "be told from those between the plexes. If every plex holds a pool, give it one name in the sample table. "
            "If the study compares something else, name that column `condition`. Otherwise analyse the plexes as "
            "separate datasets"
        )
    pool = Counter(condition for plex in plexes for condition in plex if condition in in_all)
    return [[pool[condition] / plex.count(condition) for condition in plex] for plex in plexes]


def _are_unlike(mixes: Sequence[Counter[str | None]]) -> bool:
    """Whether a plex lacks a condition, or the plexes' means would take away much of one. Each counts its conditions.

    If a condition has the share p of all N channels, and p_k of the n_k channels of plex k, then centring each plex
    takes away the share Σ n_k (p_k − p)² / (N p (1 − p)) of its effect: the variance between plexes over the whole.
    """
    study = sum(mixes, Counter[str | None]())
    for condition, count in study.items():
        if any(condition not in mix for mix in mixes):
            return True
        share = count / study.total()
        between = sum(mix.total() * (mix[condition] / mix.total() - share) ** 2 for mix in mixes)
        if between > _BEARABLE_SHRINKAGE * count * (1 - share):
            return True
    return False
