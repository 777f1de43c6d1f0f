"""The base of the readers of engines' own tables, as text or Parquet."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.confinement import open_input
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.match_reader import MatchReader, numbers_in
from percogrid.engine.formats.searches.records import Match
from percogrid.engine.formats.text.compression import is_parquet
from percogrid.engine.formats.text.header import Header, Roles, find_header
from percogrid.engine.formats.text.rows import Layout, read_rows
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.naming.labels import is_decoy_label

_BLOCK_BYTES = 2**20
_BLOCK_ROWS = 4096


def _holds_numbers(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind))


class TableReader(MatchReader):
    """The base of a table's reader. Columns that have no role, and that hold numbers, are the engine's scores."""

    has_score_gaps = True
    is_quick = True
    roles: Roles
    required: tuple[str, ...]
    numeric_roles: tuple[str, ...]
    ignored: tuple[str, ...] = ()
    optional = 0  # so many of the last columns may be left off a line

    @abstractmethod
    def match(self, row: dict[str, Any], scores: dict[str, float]) -> Match:
        """The match of one row. `row` has the values by role, where they are not empty."""

    def is_decoy(self, row: dict[str, Any]) -> bool:
        """Whether the column in the role `label` marks a decoy."""
        is_decoy = is_decoy_label(self._label_column, row.get("label", ""))
        if is_decoy is None:
            raise ValueError(f"{row.get('label', '')!r} in the column {self._label_column!r} is not a label")
        return is_decoy

    def spectra(self) -> Iterator[list[Match]]:
        for roles, scores in self._parquet_rows() if is_parquet(self.path) else self._text_rows():
            given = {role: value for role, value in roles.items() if value not in (None, "")}
            try:
                match = self.match(given, numbers_in(scores))
            except KeyError as error:
                role = error.args[0]
                if role not in roles:
                    raise
                cause = f"the value{f' in {self.place.record}' if self.place.record else ''} is empty, and is needed"
                raise InputError.at(self.path, cause, self.place.line, role) from error
            yield [match]

    def learn_from_first_rows(self, header: Header) -> None:
        """Learn what the first rows of a text table tell of all rows."""

    def is_score(self, name: str) -> bool:
        return bool(name) and all(plain_name(name) not in names for names in (self.ignored, *self.roles.values()))

    def _text_rows(self) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Each row's values by role, and its scores by name."""
        header = find_header(self.path, self.roles, self.required, f"a {self.kind}")
        scores = [at for at, name in enumerate(header.names) if self.is_score(name) and not header.holds_text(at)]
        self._label_column = header.names[header.columns["label"]] if "label" in header.columns else "label"
        self.declared_scores = {header.names[at].lower() for at in scores}
        self.learn_from_first_rows(header)
        numbers = [at for role, at in header.columns.items() if role in self.numeric_roles]
        texts = [at for at in header.columns.values() if at not in numbers]
        layout = Layout(
            texts=texts, numbers=numbers + scores, run_on=header.columns["proteins"], optional=self.optional
        )
        for rows in read_rows(header, layout, _BLOCK_BYTES):
            self.findings += [finding for finding in rows.findings if finding not in self.findings]
            values = {at: column.to_pylist() for at, column in rows.columns.items()}
            for row, line in enumerate(rows.lines.tolist()):
                self.place.line = line
                by_role = {role: values[at][row] for role, at in header.columns.items()}
                yield by_role, {header.names[at].lower(): values[at][row] for at in scores}

    def _parquet_rows(self) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        try:
            with open_input(self.path) as handle, pq.ParquetFile(handle) as file:
                names = file.schema_arrow.names
                roles = {role: n for role, known in self.roles.items() for n in names if plain_name(n) in known}
                self._label_column = roles.get("label", "label")
                scores = [name for name in names if self.is_score(name)]
                self.declared_scores = {name for name in scores if _holds_numbers(file.schema_arrow.field(name).type)}
                rows = (row for batch in file.iter_batches(_BLOCK_ROWS, use_threads=False) for row in batch.to_pylist())
                for number, row in enumerate(rows, 1):
                    self.place.record = f"row {number}"
                    yield {role: row[name] for role, name in roles.items()}, {name: row[name] for name in scores}
        except (pa.ArrowException, OSError) as error:
            raise InputError.at(self.path, f"the Parquet file cannot be read ({error})") from error
