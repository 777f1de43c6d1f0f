"""The kinds of file in the store. Each carries the format version, and none is a pickle."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.version import FORMAT_VERSION

T = TypeVar("T")

ROWS_FILE = "rows.part"  # Parquet; named so that a search for result tables does not find it

_VERSION = {"percogrid.format_version": str(FORMAT_VERSION)}
_LABELS = b"percogrid.pieces"
_ROW_GROUP = 16_384  # small, so that a page of a table reads little
_QUICK_ZSTD = 1  # the levels below it skip the entropy coder, which halves a peptide for nothing
_SAMPLED = 256  # rows that show whether a column has few values
_REPETITIVE = ("run", "spectrum_file", "search")
_SHRINKING = ("score", "pep", "scan")  # sorted or small, so that their leading bytes repeat
_FILTERED_ON = ("is_decoy", "score", "q_value", "pep")


def write_json(value: object, path: Path) -> None:
    path.write_bytes(json.dumps(value, allow_nan=False, separators=(",", ":")).encode() + b"\n")


def read_json(path: Path) -> Any:
    return json.loads(path.read_bytes())


def write_parquet(table: pa.Table, path: Path, metadata: Mapping[str, str] | None = None) -> None:
    """Write a table as Parquet.

    Measured numbers and hashes are not compressed: they hardly shrink, and trying takes time.
    """
    names = table.column_names
    packed = [field.name for field in table.schema if pa.types.is_string(field.type)]
    packed += [f"{field.name}.list.element" for field in table.schema if pa.types.is_list(field.type)]
    packed += [name for name in names if name in _SHRINKING or _has_few_values(table[name])]
    if any(pa.types.is_list(field.type) for field in table.schema):
        table = pa.Table.from_arrays(table.columns, schema=pa.schema(map(_as_read_back, table.schema)))
    with pa.OSFile(str(path), "wb") as file:
        pq.write_table(
            table.replace_schema_metadata({**_VERSION, **(metadata or {})}),
            file,
            row_group_size=_ROW_GROUP,
            write_batch_size=_ROW_GROUP,
            compression=dict.fromkeys(names, "none") | dict.fromkeys(packed, "zstd"),
            compression_level=dict.fromkeys(packed, _QUICK_ZSTD),
            use_dictionary=[name for name in _REPETITIVE if name in names],
            write_statistics=[name for name in _FILTERED_ON if name in names],
        )


def _as_read_back(field: pa.Field) -> pa.Field:
    """The field with a list's items named as Parquet names them, so that rows read back give the same bytes."""
    is_list = pa.types.is_list(field.type)
    return field.with_type(pa.list_(field.type.value_field.with_name("element"))) if is_list else field


def _has_few_values(column: pa.ChunkedArray) -> bool:
    is_number = pa.types.is_floating(column.type) or pa.types.is_signed_integer(column.type)
    return bool(is_number and 2 * len(column[:_SAMPLED].unique()) < _SAMPLED)


def write_counts(table: pa.Table, path: Path) -> None:
    """Write a table of names and small numbers, which repeat. A first column of numbers can be filtered on."""
    first = table.column_names[0]
    is_number = pa.types.is_integer(table.schema.types[0])
    with pa.OSFile(str(path), "wb") as file:
        pq.write_table(
            table.replace_schema_metadata(_VERSION),
            file,
            row_group_size=4 * _ROW_GROUP,
            compression="zstd",
            use_dictionary=table.column_names[1:],
            write_statistics=[first] if is_number else [],
        )


def write_measurements(table: pa.Table, path: Path) -> None:
    """Write a table of names that repeat, and measured numbers. A first column of numbers can be filtered on."""
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    with pa.OSFile(str(path), "wb") as file:
        pq.write_table(
            table.replace_schema_metadata(_VERSION),
            file,
            row_group_size=4 * _ROW_GROUP,
            compression=dict.fromkeys(table.column_names, "none") | dict.fromkeys(repeating, "zstd"),
            use_dictionary=[name for name in repeating if name != "proforma"],
            write_statistics=table.column_names[:1] if pa.types.is_integer(table.schema.types[0]) else [],
        )


def read_parquet(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """Read a Parquet file: all its columns, or those of the named ones that it has."""
    with pq.ParquetFile(path) as file:
        table = file.read(columns, use_threads=False)
    return pa.table(table.columns, table.column_names) if table.columns else table  # where any column may have nulls


def write_arrow(table: pa.Table, path: Path) -> None:
    """Write an Arrow file of one batch, from which a range of rows can be read without the rest."""
    table = table.combine_chunks().replace_schema_metadata(_VERSION)
    with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def write_pieces(pieces: Mapping[int, pa.Table], path: Path) -> None:
    """Write a compressed Arrow file whose pieces can be read singly. Each has a number as its label."""
    schema = next(iter(pieces.values())).schema.with_metadata({**_VERSION, _LABELS.decode(): json.dumps(list(pieces))})
    options = pa.ipc.IpcWriteOptions(compression=pa.Codec("zstd", _QUICK_ZSTD), use_threads=False)
    with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, schema, options=options) as writer:
        for piece in pieces.values():
            writer.write_batch(pa.record_batch(list(map(contiguous, piece.columns)), schema=schema))


def write_part(table: pa.Table, path: Path) -> None:
    """Write a table that only later tasks read, as two Arrow streams of different columns.

    The first has the measured numbers and the hashes as they are, and is read without a copy. The second is compressed.
    """
    table = table.combine_chunks().replace_schema_metadata(_VERSION)
    plain = [name for name in table.column_names if _hardly_shrinks(table[name])]
    packing = pa.ipc.IpcWriteOptions(compression=pa.Codec("zstd", _QUICK_ZSTD), use_threads=False)
    with pa.OSFile(str(path), "wb") as file:
        for columns, options in ((table.select(plain), None), (table.drop_columns(plain), packing)):
            with pa.ipc.new_stream(file, columns.schema, options=options) as writer:
                writer.write_table(columns)


def _hardly_shrinks(column: pa.ChunkedArray) -> bool:
    is_measured = pa.types.is_floating(column.type) and not _has_few_values(column)
    return bool(is_measured or pa.types.is_unsigned_integer(column.type) or pa.types.is_boolean(column.type))


def read_part(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """Read what `write_part` stored: all its columns, or those of the named ones that it has."""
    with pa.memory_map(str(path)) as source:
        content = source.read_buffer()
    reader = pa.BufferReader(content)
    plain = pa.ipc.open_stream(reader, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
    found = dict(zip(plain.column_names, plain.columns, strict=True))
    packed = content[reader.tell() :]
    names = pa.ipc.open_stream(packed).schema.names
    wanted = [at for at, name in enumerate(names) if columns is None or name in columns]
    if wanted:
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=wanted)
        unpacked = pa.ipc.open_stream(packed, options=options).read_all()
        found.update(zip(unpacked.column_names, unpacked.columns, strict=True))
    chosen = found if columns is None else {name: found[name] for name in columns if name in found}
    return pa.table(chosen) if chosen else plain.select([])  # which still has the number of rows


def read_arrow(path: Path, choose: Callable[[list[int]], Sequence[int]] | None = None) -> pa.Table:
    """The table as a view of the file, so that only what is used is read. `choose` picks pieces, given their labels."""
    with pa.memory_map(str(path)) as source:
        # From a buffer, it waits for no other thread.
        file = pa.ipc.open_file(source.read_buffer(), options=pa.ipc.IpcReadOptions(use_threads=False))
        labels = file.schema.metadata.get(_LABELS) if choose else None
        if choose and labels:
            return pa.Table.from_batches(map(file.get_batch, choose(json.loads(labels))), file.schema)
        return file.read_all()


def save_arrays(value: Any, path: Path) -> None:
    """Store a dataclass of arrays, numbers and more such dataclasses, as an Arrow file of one row."""
    columns = {}
    for name, member in _flattened(value, ""):
        array = np.asarray(member)
        columns[name] = pa.LargeListArray.from_arrays([0, array.size], array.ravel())
        columns[f"{name}:shape"] = pa.array([array.shape], pa.list_(pa.int64()))
    write_arrow(pa.table(columns), path)


def load_arrays(kind: type[T], path: Path, copy: bool = False) -> T:
    """Load what `save_arrays` stored.

    The arrays are read-only views of the file, unless `copy` is set: only so many files can be mapped at once.
    """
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
