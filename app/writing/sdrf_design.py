"""A study's design in SDRF's columns: its samples, labels, fractions and replicates.

Read back with `--samples`, these rows give the design that the sample table gave.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from percogrid.engine.chemistry.reporters import KITS, channel_named
from percogrid.engine.formats.writers import sdrf
from percogrid.engine.formats.writers.sdrf import Cells
from percogrid.engine.quantification.design import (
    CHANNEL_COLUMNS,
    EMPTY_SAMPLE,
    FRACTION_COLUMNS,
    LABEL_FREE_CELL,
    PLEX_COLUMNS,
    SAMPLE_COLUMNS,
    DescribedRow,
)
from percogrid.engine.study.sample_columns import in_natural_order, is_condition, is_unknown, short_name
from percogrid.engine.study.species import SPECIES_COLUMNS
from percogrid.writing.sample_rows import GivenRow

# The plain columns that each of SDRF's stands for, from the one that counts first.
_PLAIN_NAMES = {
    sdrf.SOURCE: SAMPLE_COLUMNS,
    sdrf.LABEL: CHANNEL_COLUMNS,
    sdrf.FRACTION: FRACTION_COLUMNS,
    sdrf.ORGANISM: SPECIES_COLUMNS,
    sdrf.ORGANISM_PART: ("organism part", "tissue"),
    sdrf.BIOLOGICAL_REPLICATE: ("biological replicate", "bioreplicate", "bio replicate", "biorep", "replicate"),
    sdrf.TECHNICAL_REPLICATE: ("technical replicate", "techreplicate", "tech replicate", "techrep"),
    sdrf.INSTRUMENT: ("instrument",),
    sdrf.ENZYME: ("cleavage agent details", "enzyme", "protease"),
    sdrf.ACQUISITION: ("proteomics data acquisition method", "acquisition method"),
}
_BRACKETED = re.compile(r"\s*(characteristics|comment|factor) ?(?:value)?\s*\[(.*)\]\s*", re.IGNORECASE)
_OF_SDRF = re.compile(
    r"(source|assay|extract|labeled extract) name|(technology|material) type|protocol ref|term source.*"
)
_OF_THE_RUN = (
    *PLEX_COLUMNS,
    *FRACTION_COLUMNS,
    *CHANNEL_COLUMNS,
    "dataset",
    "batch",
    "date",
    "operator",
    "order",
    "injection",
)
_NUMBERED = {sdrf.FRACTION: r"\d+", sdrf.TECHNICAL_REPLICATE: r"\d+", sdrf.BIOLOGICAL_REPLICATE: r"\d+|pooled"}


@dataclass
class Row:
    """A row of SDRF in the making."""

    run: str
    file: str
    given: DescribedRow
    cells: Cells

    def get(self, column: str) -> str:
        """A column's first value, or nothing if it only stands in for one."""
        text = next((text for name, text in self.cells if name == column), "")
        is_stated = text.casefold() in ("not applicable", "anonymized", "pooled")
        return text if is_stated or not is_unknown("", text) else ""

    def put(self, column: str, *values: str) -> None:
        at = next((at for at, (name, _) in enumerate(self.cells) if name == column), len(self.cells))
        self.cells = [cell for cell in self.cells if cell[0] != column]
        self.cells[at:at] = [(column, text) for text in values or [""]]

    def fill(self, column: str, *values: str) -> None:
        """Give a column these values, unless the sample table has given it one."""
        if not self.get(column):
            self.put(column, *values)


def design_rows(given: Sequence[GivenRow]) -> tuple[list[Row], list[str]]:
    """The rows with their design, and the columns whose numbers had to be made up."""
    described = [DescribedRow(row.run, dict(row.cells)) for row in given]
    columns = _sdrf_columns(described)
    rows = [
        Row(row.run, row.file, read, [(column, text) for name, text in row.cells for column in columns[name]])
        for row, read in zip(given, described, strict=True)
    ]
    by_run = defaultdict(list)
    for row in rows:
        by_run[row.run].append(row)
    for of_run in by_run.values():
        _name_channels(of_run, is_only_run=len(by_run) == 1)
    made_up = [column for column in _NUMBERED if not all(row.get(column) for row in rows)]
    _number_runs(by_run)
    _number_samples(rows)
    return rows, made_up


def _sdrf_columns(rows: Sequence[DescribedRow]) -> dict[str, list[str]]:
    """The columns of SDRF that each given one goes into."""
    names = list(dict.fromkeys(name for row in rows for name in row.cells))
    columns = {name: [_as_sdrf(name)] for name in names if _as_sdrf(name)}
    plain = [name for name in names if name not in columns]
    present = {column for [column] in columns.values()}
    for column, meanings in _PLAIN_NAMES.items():
        keys = [meaning.replace(" ", "") for meaning in meanings]
        found = [name for key in keys for name in plain if short_name(name).replace(" ", "") == key]
        if column in present or not found:
            continue
        texts = [row.cells.get(found[0], "") for row in rows]
        if column in _NUMBERED and not all(re.fullmatch(_NUMBERED[column], text) for text in texts if text):
            continue
        # Of several such columns the leading one keeps its name too, so that it still leads when this is read.
        has_rivals = len(found) > 1 and column in (sdrf.SOURCE, sdrf.LABEL, sdrf.FRACTION)
        columns[found[0]] = [column, _own_column(found[0], rows)] if has_rivals else [column]
    for name in plain:
        if name not in columns:
            factors = [f"factor value[{_bare(name)}]"] if is_condition(name) else []
            columns[name] = [_own_column(name, rows), *factors]
    return {name: [column for column in of_name if column != sdrf.VERDICT] for name, of_name in columns.items()}


def _as_sdrf(name: str) -> str:
    """The name of a column that is SDRF's already, as the validator spells it; or else nothing."""
    found = _BRACKETED.fullmatch(name)
    if not found:
        return name.lower() if _OF_SDRF.fullmatch(name.lower()) else ""
    spelled = f"{found[1].lower().replace('factor', 'factor value')}[{found[2].strip()}]"
    return spelled.lower() if spelled.lower() in sdrf.COLUMNS else spelled


def _bare(name: str) -> str:
    return name.replace("[", "(").replace("]", ")")


def _own_column(name: str, rows: Sequence[DescribedRow]) -> str:
    """A column for one that SDRF has no name for: a characteristic, unless it is of the run and not of the sample."""
    values = {(row.known(SAMPLE_COLUMNS) or row.place, row.cells.get(name, "")) for row in rows}
    is_of_run = len(values) > len({sample for sample, _ in values}) or short_name(name) in _OF_THE_RUN
    kind = "comment" if is_of_run or "comment" in name else "characteristics"  # the validator goes by that word
    column = f"{kind}[{_bare(name)}]"
    if column.lower() in _PLAIN_NAMES:  # whose rule its values do not keep
        return f"{kind}[{_bare(name)} name]"
    return column.lower() if column.lower() in sdrf.COLUMNS else column


def _name_channels(rows: Sequence[Row], is_only_run: bool) -> None:
    """Give the rows of one run their labels, and a name to each sample that has none."""
    texts = [row.given.known(CHANNEL_COLUMNS) or "" for row in rows]
    channels = [channel_named(text) for text in texts]
    if len(rows) in KITS and set(texts) == {str(number) for number in range(1, len(rows) + 1)}:
        channels = [KITS[len(rows)][int(text) - 1] for text in texts]
    for row, text, channel in zip(rows, texts, channels, strict=True):
        is_in_sdrf = any(_as_sdrf(name) == sdrf.LABEL for name in row.given.cells) and row.get(sdrf.LABEL)
        if channel and not is_in_sdrf:
            row.put(sdrf.LABEL, sdrf.label_value(channel, list(filter(None, channels))))
        elif text and LABEL_FREE_CELL.fullmatch(text) and not is_in_sdrf:
            row.put(sdrf.LABEL, sdrf.LABEL_FREE)
        sample = row.given.cell(SAMPLE_COLUMNS) or ""
        if channel and EMPTY_SAMPLE.fullmatch(sample) and not re.search(r"\d", sample):  # no two may have one name
            row.put(sdrf.SOURCE, f"empty_{channel}")
        elif not row.given.known(SAMPLE_COLUMNS):
            group = row.given.known(PLEX_COLUMNS) or ("" if is_only_run else row.run)
            name = "_".join(filter(None, (group, channel or text))) if channel or len(rows) > 1 else row.run
            row.put(sdrf.SOURCE, name or row.run)
        row.fill(sdrf.SOURCE, sample)
        row.fill(sdrf.ASSAY, row.run)
        row.fill(sdrf.TECHNOLOGY, sdrf.MASS_SPECTROMETRY)


def _number_runs(by_run: Mapping[str, Sequence[Row]]) -> None:
    """Number the fractions of each sample or plex, and the injections of each. A run that names none is one itself."""
    groups = defaultdict[Hashable, list[str]](list)
    for run, rows in by_run.items():
        layout = frozenset((row.get(sdrf.LABEL), row.get(sdrf.SOURCE)) for row in rows)
        groups[(len(rows) > 1 and rows[0].given.known(PLEX_COLUMNS)) or layout].append(run)
    for runs in groups.values():
        named = {run: by_run[run][0].given.known(FRACTION_COLUMNS) or "" for run in runs}
        numbers = {name: int(name) for name in named.values() if name.isdecimal()}
        others = [*in_natural_order(set(named.values()) - {"", *numbers}), *((run,) for run in runs if not named[run])]
        fractions = dict[Hashable, int](numbers.items())
        fractions.update((key, at) for at, key in enumerate(others, max(numbers.values(), default=0) + 1))
        injections = Counter[int]()
        for run in runs:
            fraction = fractions[named[run] or (run,)]
            injections[fraction] += 1
            for row in by_run[run]:
                row.fill(sdrf.FRACTION, str(fraction))
                row.fill(sdrf.TECHNICAL_REPLICATE, str(injections[fraction]))


def _number_samples(rows: Sequence[Row]) -> None:
    """Number the samples of each condition as its biological replicates, where the table does not."""
    taken = defaultdict[Hashable, set[str]](set)
    numbers: dict[str, str] = {}
    conditions = [tuple(text for name, text in row.cells if name.startswith("factor")) for row in rows]
    for row, condition in zip(rows, conditions, strict=True):
        if row.get(sdrf.BIOLOGICAL_REPLICATE):
            taken[condition].add(numbers.setdefault(row.get(sdrf.SOURCE), row.get(sdrf.BIOLOGICAL_REPLICATE)))
    last = Counter[Hashable]()
    for row, condition in zip(rows, conditions, strict=True):
        while row.get(sdrf.SOURCE) not in numbers:
            last[condition] += 1
            if str(last[condition]) not in taken[condition]:
                numbers[row.get(sdrf.SOURCE)] = str(last[condition])
        row.fill(sdrf.BIOLOGICAL_REPLICATE, numbers[row.get(sdrf.SOURCE)])
