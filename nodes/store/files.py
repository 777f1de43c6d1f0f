"""The kinds of file in the store. Each carries the format version, and none is a pickle."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.arrays import to_numpy
from percogrid.engine.version import FORMAT_VERSION

T = TypeVar("T")

_VERSION = {"percogrid.format_version": str(FORMAT_VERSION)}
_ROW_GROUP = 16_384  # small, so that a page of a table reads little
_QUICK_ZSTD, _SAMPLED = -1, 256
_REPETITIVE = ("run", "spectrum_file")
_FILTERED_ON = ("is_decoy", "score", "q_value", "pep")


def write_parquet(table: pa.Table, path: Path, is_kept_work: bool = False) -> None:
    """Measured numbers and hashes are not compressed: they hardly shrink, and trying takes time."""
    names = table.column_names
    packed = [field.name for field in table.schema if pa.types.is_string(field.type)]
    packed += [f"{field.name}.list.element" for field in table.schema if pa.types.is_list(field.type)]
    if is_kept_work:
        packed += [name for name in names if _has_few_values(table[name])]
        fields = (field.with_nullable(table[field.name].null_count > 0) for field in table.schema)
        table = pa.Table.from_arrays(table.columns, schema=pa.schema(fields))  # spares a flag for each value
    pq.write_table(
        table.replace_schema_metadata(_VERSION),
        path,
        row_group_size=_ROW_GROUP,
        write_batch_size=_ROW_GROUP,
        compression=dict.fromkeys(names, "none") | dict.fromkeys(packed, "zstd" if is_kept_work else "snappy"),
        compression_level=dict.fromkeys(packed, _QUICK_ZSTD) if is_kept_work else None,
        use_dictionary=[name for name in _REPETITIVE if name in names],
        write_statistics=[name for name in _FILTERED_ON if name in names],
    )


def _has_few_values(column: pa.ChunkedArray) -> bool:
    is_number = pa.types.is_floating(column.type) or pa.types.is_signed_integer(column.type)
    return bool(is_number and 2 * len(column[:_SAMPLED].unique()) < _SAMPLED)


def write_counts(table: pa.Table, path: Path) -> None:
    """A table of names and small numbers, which repeat. Its first column can be filtered on, if it is a number."""
    first = table.column_names[0]
    is_number = pa.types.is_integer(table.schema.types[0])
    pq.write_table(
        table.replace_schema_metadata(_VERSION),
        path,
        row_group_size=4 * _ROW_GROUP,
        compression="zstd",
        use_dictionary=table.column_names[1:],
        write_statistics=[first] * is_number,
    )


def read_parquet(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """Of the columns that are named, those that the file has."""
    with pq.ParquetFile(path) as file:
        table = file.read(columns, use_threads=False)
    return pa.table(table.columns, table.column_names) if table.columns else table  # where any column may have nulls


def write_arrow(table: pa.Table, path: Path) -> None:
    """An Arrow file of one batch, from which a range of rows can be read without the rest."""
    table = table.combine_chunks().replace_schema_metadata(_VERSION)
    with pa.OSFile(str(path), "wb") as sink, pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)


def read_arrow(path: Path) -> pa.Table:
    """The table as a view of the file, so that only what is used is read."""
    with pa.memory_map(str(path)) as source:
        return pa.ipc.open_file(source.read_buffer()).read_all()  # from a buffer, it waits for no other thread


def read_partition(
    paths: Sequence[Path], key: str, partition: int, partitions: int, span: int = 1
) -> Iterator[pa.Table]:
    """From each Arrow file, which is sorted by a hash, the rows in `span` of equal ranges of that hash."""
    for path in paths:
        table = read_arrow(path)
        if partitions == 1:
            yield table
            continue
        low, high = (min(2**64 * at // partitions, 2**64 - 1) for at in (partition, partition + span))
        start, stop = np.searchsorted(to_numpy(table[key]), np.array([low, high], np.uint64))
        # A copy, so that the file is unmapped at once and its pages do not count against the worker.
        yield table.take(np.arange(start, stop if partition + span < partitions else len(table)))


def save_arrays(value: Any, path: Path) -> None:
    """Store a dataclass of arrays, numbers and more such dataclasses, as an Arrow file of one row."""
    columns = {}
    for name, member in _flattened(value, ""):
        array = np.asarray(member)
        columns[name] = pa.LargeListArray.from_arrays([0, array.size], array.ravel())
        columns[f"{name}:shape"] = pa.array([array.shape], pa.list_(pa.int64()))
    write_arrow(pa.table(columns), path)


def load_arrays(kind: type[T], path: Path, copy: bool = False) -> T:
    """The arrays are read-only views of the file, unless `copy` is set: only so many files can be mapped at once."""
    row = pa.ipc.open_file(path.read_bytes()).read_all() if copy else read_arrow(path)
    names = [name for name in row.column_names if not name.endswith(":shape")]
    arrays = {name: to_numpy(row[name][0].values).reshape(row[f"{name}:shape"][0].as_py()) for name in names}
    return _restored(kind, arrays, "")


def _flattened(value: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for item in fields(value):
        member = getattr(value, item.name)
        if is_dataclass(member):
            yield from _flattened(member, f"{prefix}{item.name}.")
        elif member is not None:
            yield prefix + item.name, member


@cache
def _field_types(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _restored(kind: type[T], arrays: Mapping[str, Any], prefix: str) -> T:
    values: dict[str, Any] = {}
    for name, member in _field_types(kind).items():  # type: ignore[arg-type]
        if isinstance(member, type) and is_dataclass(member):
            values[name] = _restored(member, arrays, f"{prefix}{name}.")
        else:
            array = arrays.get(prefix + name)
            values[name] = array if array is None or array.ndim else array.item()
    return kind(**values)
