"""What the columns of the runs' samples mean, and how they divide the runs."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from percogrid.engine.errors import UsageError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.tables.sdrf import meaning_of, parts_of
from percogrid.engine.formats.text.sheets import FORMULA_ERROR
from percogrid.engine.study.wording import some_of

Sample = dict[str, str]  # text by the column's name

SEVERAL = "; "  # between the values of a run that holds several samples

_SDRF_NAME = re.compile(r"\s*(?:characteristics|comment|factor ?value)\s*\[(.*)\]\s*", re.IGNORECASE)
_UNKNOWN = ("", "not available", "not applicable", "anonymized", "anonymised", "unknown", "na", "n/a", "nan")
_FRACTION_OR_TYPE = re.compile(r"frac|fraction ?(identifier|id|number|no|nr)?|((sample|run) ?)?(type|kind|role)")
_NO_SAMPLE = re.compile(r"(?<![a-z])(blank|wash|qc|quality control)s?(?![a-z])|^(buffer|empty|solvent)$")
_CIRCUMSTANCE = re.compile(r"\b(batch|date|order|operator|plate|replicate|rep|injection|dataset)\b")
_CONDITION = re.compile(r"((experimental|treatment|sample|study) )?(condition|group)|treatment")


def in_natural_order(texts: Iterable[str]) -> list[str]:
    """Numbers by their value, so that F2 comes before F10."""

    def key(text: str) -> tuple[list[tuple[float, str]], str]:
        pieces = re.findall(r"((?:^-)?\d+(?:\.\d+)?)|(\D+)", text.casefold(), re.ASCII)
        return [(float(number or "inf"), letters) for number, letters in pieces], text

    return sorted(texts, key=key)


def column_names(samples: Iterable[Mapping[str, str]]) -> list[str]:
    return list(dict.fromkeys(name for sample in samples for name in sample))


def short_name(column: str) -> str:
    """A column's name in its plainest form, such as `disease` for `factor value[disease]`."""
    inner = _SDRF_NAME.fullmatch(column)
    return " ".join(re.sub(r"[_.]", " ", inner[1] if inner else column).casefold().split())


def values_in(text: str) -> list[str]:
    """The values in a run's cell. SDRF's `NT=Trypsin; AC=MS:1001251` is one, which ends where a key repeats."""
    values: list[str] = []
    for piece in text.split(SEVERAL):
        earlier = parts_of(values[-1]) if values else {}
        parts = parts_of(piece)
        if earlier and parts and earlier.keys().isdisjoint(parts):
            values[-1] += SEVERAL + piece
        else:
            values.append(piece)
    return values


def readable(text: str) -> str:
    """A cell as a page shows it, such as `Trypsin` for SDRF's `NT=Trypsin;AC=MS:1001251`."""
    return SEVERAL.join(parts_of(value).get("NT", value) for value in values_in(text))


def is_unknown(column: str, text: str) -> bool:
    """Whether a cell only stands in for a value, so that two runs which share it need have nothing in common."""
    is_pooled_reserved = bool(_SDRF_NAME.fullmatch(column)) and short_name(column) != "pooled sample"
    words = (*_UNKNOWN, "pooled") if is_pooled_reserved else _UNKNOWN
    return all(value.casefold() in words or FORMULA_ERROR.fullmatch(value) for value in readable(text).split(SEVERAL))


def _meaning(column: str, text: str) -> object:
    """What is equal for two cells that say the same."""
    return set(map(meaning_of, values_in(text))) if _SDRF_NAME.fullmatch(column) else text


def near_twins(samples: Sequence[Mapping[str, str]]) -> list[Finding]:
    """A warning of values that a slip of the hand may have parted. They stay apart, as the genotypes Aa and aa must."""
    spellings = defaultdict[tuple[str, str], set[str]](set)
    for name, text in {(name, text) for sample in samples for name, text in sample.items()}:
        folded = unicodedata.normalize("NFKC", text).casefold()
        spellings[name, re.sub(r"\.0*$| ", "", folded)].add(text)
    twins = []
    for (name, _), texts in sorted(spellings.items()):
        if len(texts) > 1:
            quoted = " and ".join(f"“{text}”" for text in sorted(texts))
            twins.append(f"{quoted} in {name}")
    message = f"Some values of the samples are nearly the same, and count as different: {some_of(twins)}."
    return [warning("similar-sample-values", message)] if twins else []


def find_column(samples: Sequence[Mapping[str, str]], wanted: str) -> str:
    """The column that a user means: by its name in any case, or by the part in SDRF's brackets."""
    names = column_names(samples)
    if not names:
        raise UsageError(f"the runs have no column {wanted!r}, because they have no samples; run with --samples")
    found = [name for name in names if name.casefold() == wanted.casefold()]
    found = found or [name for name in names if short_name(name) == short_name(wanted)]
    if not found:
        raise UsageError(f"the samples have no column {wanted!r}; they have {', '.join(map(repr, names))}")
    meanings = [[_meaning(found[0], sample.get(name, "")) for sample in samples] for name in found]
    if any(other != meanings[0] for other in meanings):
        raise UsageError(f"{wanted!r} may mean {' or '.join(map(repr, found))}, which differ; give the whole name")
    return found[0]


class SampleAssignment(NamedTuple):
    """The runs, or the quantified samples, divided by one column."""

    of_each: list[str]
    in_order: list[str]  # each sample once
    warnings: list[str]


def only_value(sample: Mapping[str, str], column: str) -> str:
    """A sample's value in a column. It is empty if the cell only stands in for one, or holds several."""
    text = sample.get(column, "")
    return "" if is_unknown(column, text) or len(values_in(text)) > 1 else text


def sample_of_each(
    runs: Mapping[str, Mapping[str, str]],
    wanted: str,
    samples: Sequence[Mapping[str, str]] = (),
    plexes: Mapping[str, str] | None = None,
) -> SampleAssignment:
    """Divide the runs by one column, which they or the quantified `samples` have.

    A run without a value stays apart. So does one with several, except from the other runs of its plex in `plexes`.
    """
    column = find_column([*runs.values(), *samples], wanted)
    plexes = plexes or {}
    values = {run: only_value(sample, column) for run, sample in runs.items()}
    lacking = [run for run, sample in runs.items() if is_unknown(column, sample.get(column, "")) and run not in plexes]
    explained = set(lacking)
    mixed = [run for run in runs if not values[run] and run not in explained]
    warnings = []
    if lacking:
        warnings.append(f"Runs with no value for “{column}” keep a column each: {some_of(lacking)}.")
    if mixed:
        warnings.append(
            f"A PSM has no channel, so the PSMs of runs that have no one value for “{column}”, such as multiplexed "
            f"runs, are counted by {'plex' if plexes else 'run'}: {some_of(mixed)}."
        )
    apart = {run: f"plex {plexes[run]}" if run in plexes else run for run in runs}
    return _divided(values, apart, "run", warnings)


def value_of_each_sample(
    samples: Mapping[str, Mapping[str, str]], runs: Sequence[Mapping[str, str]], wanted: str
) -> SampleAssignment:
    """Divide the quantified samples by one column, which they or the `runs` have. One without a value stays apart."""
    column = find_column([*runs, *samples.values()], wanted)
    values = {name: only_value(sample, column) for name, sample in samples.items()}
    lacking = [name for name, value in values.items() if not value]
    message = f"Samples that have no one value for “{column}” keep a column of abundances each: {some_of(lacking)}."
    return _divided(values, {name: name for name in samples}, "sample", [message] if lacking else [])


def _divided(values: Mapping[str, str], apart: Mapping[str, str], noun: str, warnings: list[str]) -> SampleAssignment:
    """Each one goes by its value. Without one it goes by its name in `apart`, which must not pass for a value."""
    given = set(values.values()) - {""}
    alone = {}
    for name, value in values.items():
        if not value:
            alone[name] = f"{apart[name]} ({noun})" if apart[name] in given else apart[name]
    return SampleAssignment(
        of_each=[value or alone[name] for name, value in values.items()],
        in_order=[*in_natural_order(given), *dict.fromkeys(alone.values())],
        warnings=warnings,
    )


def is_condition(column: str) -> bool:
    """Whether a column holds what the study compares."""
    return column.casefold().startswith("factor") or bool(_CONDITION.fullmatch(short_name(column)))


def is_circumstance(column: str) -> bool:
    """Whether a column says how or when a sample was measured, and not what it is."""
    return column.casefold().startswith("comment") or bool(_CIRCUMSTANCE.search(short_name(column)))


def is_blank(run: str, sample: Mapping[str, str]) -> bool:
    """Whether a run is said to hold no sample, by its name or by its row."""
    kinds = (*kind_of(sample), *kind_of({"run": run}))
    return not {"blank", "wash", "buffer", "empty", "solvent"}.isdisjoint(kinds)


def dividing_columns(samples: Sequence[Mapping[str, str]]) -> list[str]:
    """The columns in which the runs differ, from the one that a reader most likely wants."""
    counts = {name: len({sample.get(name, "") for sample in samples}) for name in column_names(samples)}

    def rank(name: str) -> tuple[bool, bool, int]:
        names_each_run = counts[name] == len(samples)
        return not is_condition(name), names_each_run, 0 if is_condition(name) else counts[name]

    return sorted((name for name, count in counts.items() if count > 1), key=rank)


def kind_of(sample: Mapping[str, str]) -> tuple[str, ...]:
    """What is meant to set a run apart: being a blank or the like, its fraction, and its type of sample."""
    texts = {name: readable(text).casefold() for name, text in sorted(sample.items())}
    for name, text in texts.items():
        is_label = len(text.split()) <= 2 and SEVERAL not in text and "/" not in text  # and no remark or address
        found = _NO_SAMPLE.search(text)
        if found and is_label and not _CIRCUMSTANCE.search(short_name(name)):
            return (found[1] or found[2],)
    return tuple(
        f"{name}={text}"
        for name, text in texts.items()
        if _FRACTION_OR_TYPE.fullmatch(short_name(name)) and not is_unknown(name, text)
    )


def traits_of(sample: Mapping[str, str]) -> list[tuple[str, str]]:
    """What may explain why a run differs. A batch or a date is no excuse."""
    return [
        (name, text.casefold())
        for name, text in sample.items()
        if not is_unknown(name, text) and not _CIRCUMSTANCE.search(short_name(name))
    ]
