"""What the name of an export's output says: its format, and whether it is a file or a folder."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Literal, NamedTuple, get_args

from percogrid.engine.errors import UsageError

ExportFormat = Literal[
    "tsv", "xlsx", "mzid", "mztab", "pepxml", "flashlfq", "msstats", "matrices", "library", "msp", "sdrf"
]

# An ending that several formats have means the first of them.
_ENDINGS: dict[ExportFormat, tuple[str, ...]] = {
    "sdrf": (".sdrf.tsv", ".sdrf"),
    "tsv": (".tsv",),
    "xlsx": (".xlsx",),
    "mzid": (".mzid", ".mzIdentML"),
    "mztab": (".mzTab",),
    "pepxml": (".pep.xml", ".pepXML"),
    "flashlfq": (".tsv",),
    "msstats": (".csv",),
    "matrices": (),
    "library": (".tsv",),
    "msp": (".msp",),
}
_NEVER_GUESSED = ("msstats",)  # whoever names a .csv more likely wants a plain table
# These tell only the kind of text, so they fit a format that is named outright.
_PLAIN_ENDINGS: dict[ExportFormat, str] = {
    "mzid": ".xml",
    "pepxml": ".xml",
    "mztab": ".txt",
    "flashlfq": ".txt",
    "library": ".txt",
    "sdrf": ".txt",
}
_IN_FOLDERS = ("tsv", "matrices")
_NUMBERED = re.compile(r"\.v?\d[^.]*")  # as in out.v2 or q0.05


class Output(NamedTuple):
    path: Path
    format: ExportFormat
    is_folder: bool


def export_output(name: str | os.PathLike[str], format: ExportFormat | None) -> Output:
    """The file or folder that a name means, with its format.

    Raises UsageError for any ending that is not one of the format's, or of some format's if none is given.
    """
    if format is not None and format not in _ENDINGS:
        raise UsageError(f"format must be one of {', '.join(get_args(ExportFormat))}, not {format!r}")
    path = Path(name)
    is_packed = path.name.lower().endswith(".gz")
    unpacked = path.name.lower().removesuffix(".gz")
    fitting = [known for known, endings in _ENDINGS.items() if unpacked.endswith(tuple(map(str.lower, endings)))]
    if format == "library" and fitting == ["msp"]:
        format = "msp"  # which is a library too
    fitting = [known for known in fitting if known == format or known not in _NEVER_GUESSED]
    if format == "sdrf" and unpacked.endswith(".tsv"):  # as in the usual sdrf.tsv
        fitting.append(format)
    ending = "." + unpacked.rpartition(".")[2] if "." in unpacked else ""

    if os.fspath(name).endswith(("/", os.sep)) or (path.is_dir() and not fitting):
        return _folder(path, format or "tsv")
    has_plain_ending = format is not None and not fitting and ending in ("", _PLAIN_ENDINGS.get(format))
    may_be_folder = not ending or (format in _IN_FOLDERS and _NUMBERED.fullmatch(ending))
    if fitting and (format is None or format in fitting):
        output = Output(path, format or fitting[0], is_folder=False)
    elif format and format not in _IN_FOLDERS and has_plain_ending:
        output = Output(path, format, is_folder=False)
    elif may_be_folder and not is_packed:
        output = _folder(path, format or "tsv")
    else:
        raise UsageError(f"{path}: {_refusal(ending or '.gz', format)}")
    if is_packed and output.format == "xlsx":
        raise UsageError(f"{path}: a workbook is compressed already; leave out .gz")
    return output


def _folder(path: Path, format: ExportFormat) -> Output:
    if format not in _IN_FOLDERS:
        raise UsageError(f"{path}: is a folder; name a {_ENDINGS[format][0]} file")
    if path.exists() and not path.is_dir():
        raise UsageError(f"{path}: is a file, and the format {format} needs a folder here")
    return Output(path, format, is_folder=True)


def _refusal(ending: str, format: ExportFormat | None) -> str:
    choices = []
    guessed = {endings[0] for known, endings in _ENDINGS.items() if endings and known not in _NEVER_GUESSED}
    endings = _ENDINGS[format] if format else sorted(guessed)
    if endings:
        choices.append(f"a file that ends in {' or '.join(endings)}")
    if format is None or format in _IN_FOLDERS:
        choices.append("a folder, with a / at the end if its name has a dot")
    subject = f"the format {format} is not written as" if format else "percogrid writes no"
    if format is None and ending in _ENDINGS["msstats"]:
        return f"only --format msstats is written as {ending}. For another format, name {', or '.join(choices)}"
    return f"{subject} {ending}. Name {', or '.join(choices)}"
