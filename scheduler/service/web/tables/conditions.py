"""What a row must meet to be shown, as SQL. Whatever a user has typed is a bound value, and never part of the text."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

_FEW = 32  # so few values are compared while the file is read; more are joined to its rows
_PLACE = "(file_index::BIGINT << 40) + file_row_number"  # a number for each row of a table


@dataclass(frozen=True)
class Condition:
    """A piece of SQL, with a value for each `?` in it and the tables that it names."""

    sql: str
    values: tuple[object, ...] = ()
    tables: Mapping[str, pa.Table | None] = field(default_factory=dict)  # None is the table that is asked, once more


ALWAYS = Condition("true")
NEVER = Condition("false")


def all_of(conditions: Iterable[Condition]) -> Condition:
    return _joined("AND", list(conditions) or [ALWAYS])


def any_of(conditions: Iterable[Condition]) -> Condition:
    possible = [condition for condition in conditions if condition is not NEVER]
    return _joined("OR", possible or [NEVER])


def _joined(operator: str, conditions: Sequence[Condition]) -> Condition:
    return Condition(
        sql=f" {operator} ".join(f"({condition.sql})" for condition in conditions),
        values=tuple(value for condition in conditions for value in condition.values),
        tables={name: table for condition in conditions for name, table in condition.tables.items()},
    )


def negated(condition: Condition) -> Condition:
    return Condition(f"NOT coalesce({condition.sql}, false)", condition.values, condition.tables)


def column(name: str) -> Condition:
    return Condition('"{}"'.format(name.replace('"', '""')))


def has_text(name: str, text: str) -> Condition:
    """The column holds the text, in any letter case."""
    return Condition(f"contains(lower({column(name).sql}), lower(?))", (text,))


def lists_exact_text(name: str, text: str) -> Condition:
    """An item of a column of lists holds the text as it is spelled."""
    return _any_item(column(name), "contains(item, ?)", text)


def has_exact_text(name: str, text: str) -> Condition:
    """The column holds the text as it is spelled, which is several times quicker to test."""
    return Condition(f"contains({column(name).sql}, ?)", (text,))


def lists_text(name: str, text: str) -> Condition:
    """An item of a column of lists holds the text, in any letter case."""
    return _any_item(column(name), "contains(lower(item), lower(?))", text)


def names_protein_with(text: str) -> Condition:
    return lists_text("proteins", text)


def lists_name(name: str, text: str) -> Condition:
    """An item of a column of lists is the text, in any letter case."""
    return _any_item(column(name), "lower(item) = lower(?)", text)


def _any_item(lists: Condition, test: str, *values: object) -> Condition:
    return Condition(f"len([1 for item in {lists.sql} if {test}]) > 0", (*lists.values, *values))


def one_of(subject: str | Condition, values: pa.Array | Sequence[object]) -> Condition:
    """A column, or an expression, has one of the values."""
    subject = column(subject) if isinstance(subject, str) else subject
    values = pa.array(values)
    if not len(values):
        return NEVER
    if len(values) <= _FEW:
        placeholders = ", ".join("?" * len(values))
        return Condition(f"{subject.sql} IN ({placeholders})", (*subject.values, *values.to_pylist()))
    name = _new_name()
    return Condition(f"{subject.sql} IN (FROM {name})", subject.values, {name: pa.table({"value": values})})


def lists_any(lists: Condition, values: pa.Array) -> Condition:
    """Any item of an expression that gives a list is among the values."""
    if not len(values):
        return NEVER
    if len(values) == 1:
        return Condition(f"list_contains({lists.sql}, ?)", (*lists.values, values[0].as_py()))
    if len(values) <= _FEW:
        return _any_item(lists, f"item IN ({', '.join('?' * len(values))})", *values.to_pylist())
    # A subquery for each row's list would be thirty times as slow as this second pass over the table.
    name = _new_name()
    again = _new_name()
    items = f"SELECT {_PLACE} AS at_place, unnest({lists.sql}) AS item FROM {again}"
    sql = f"{_PLACE} IN (SELECT at_place FROM ({items}) WHERE item IN (FROM {name}))"
    return Condition(sql, lists.values, {name: pa.table({"value": values}), again: None})


def items_of(lists: Condition) -> Condition:
    return Condition(f"unnest({lists.sql})", lists.values)


def of_proteins(accessions: pa.Array) -> Condition:
    """Any of the row's proteins is among these."""
    return lists_any(column("proteins"), accessions)


def proforma_without(spellings: Mapping[str, str]) -> Condition:
    """The expression for `proforma` with each of some texts replaced, such as `C[+57.0215]` by `C`."""
    expression = column("proforma")
    for spelled, plain in spellings.items():
        expression = Condition(f"replace({expression.sql}, ?, ?)", (*expression.values, spelled, plain))
    return expression


def _new_name() -> str:
    return f"values_{uuid.uuid4().hex}"
