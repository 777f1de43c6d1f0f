"""Write a result in the formats of other programs."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Literal, get_args

from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.formats.writers.mzid import mzid_lines
from percogrid.engine.formats.writers.mztab import mztab_lines
from percogrid.engine.formats.writers.tsv import write_tsv
from percogrid.results import Result, opened_result
from percogrid.scheduler.planning.plan import PathLike
from percogrid.writing.destinations import check_destinations, destination, write_text

ExportFormat = Literal["tsv", "mzid", "mztab"]

_OTHER_SUFFIXES = ("csv", "txt", "xls", "xlsx", "xml", "json", "parquet", "pin")  # not meant as names of folders


def export(
    result: Result | PathLike,
    output: PathLike,
    *,
    format: ExportFormat | None = None,
    q: float | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a result as mzIdentML, as mzTab, or as a folder of tab-separated tables. Returns the files.

    By default the format goes by the name of `output`. With `q`, only the targets accepted there are written.
    """
    opened, path = opened_result(result), Path(output)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix[1:]
    chosen = format or {"mzidentml": "mzid"}.get(suffix, suffix if suffix in get_args(ExportFormat) else "tsv")
    if chosen not in get_args(ExportFormat):
        raise UsageError(f"format must be one of {', '.join(get_args(ExportFormat))}, not {chosen!r}")
    if not format and suffix in _OTHER_SUFFIXES:
        raise UsageError(f"{path}: percogrid writes no .{suffix}; name a .tsv, .mzid or .mzTab file, or a folder")
    if chosen == "tsv":
        # A name such as table.tsv is that of one file, which gets the first table.
        paths = (
            {opened.levels[0]: path} if suffix == "tsv" else {level: path / f"{level}.tsv" for level in opened.levels}
        )
        check_destinations(paths.values(), [], overwrite)
        for level, file in paths.items():
            with destination(file) as handle:
                write_tsv(handle, opened.columns(level), opened.batches(level, q))
        return list(paths.values())
    if "psms" not in opened.levels or not any(map(len, opened.batches("psms", q))):
        raise InputError.at(opened.path, "has no PSMs to export, and mzIdentML and mzTab need some; use --format tsv")
    check_destinations([path], [], overwrite)
    groups = opened.proteins(q).to_pylist() if "proteins" in opened.levels else None
    write_text(
        path, (mzid_lines if chosen == "mzid" else mztab_lines)(opened.name, partial(opened.rows, "psms", q), groups)
    )
    return [path]
