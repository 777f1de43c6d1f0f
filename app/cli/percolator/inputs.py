"""The stand-in's input, as files that percogrid's readers take as Percolator would."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from percogrid.cli.percolator.flags import Options
from percogrid.engine.errors import InputError, UsageError
from percogrid.engine.formats.tables.plain_pin import PlainPin, joined_lines
from percogrid.writing.destinations import write_text

_BLANK_SCHEMA = pa.schema(
    {
        **dict.fromkeys(("run", "psm_id", "spectrum_file", "peptide"), pa.string()),
        **dict.fromkeys(("precursor_mass", "calculated_mass", "retention_time", "score"), pa.float64()),
        **{"scan": pa.int64(), "proteins": pa.list_(pa.string()), "is_decoy": pa.bool_()},
    }
)
_NUMBER_COLUMNS = {"precursor_mass": "ExpMass", "calculated_mass": "CalcMass", "retention_time": "rt"}


def named_inputs(arguments: Sequence[Path], options: Options) -> list[Path]:
    """The inputs that the command line names, by its arguments or by flags. Standard input is `-`."""
    paths = [*arguments, *filter(None, (options["tab_in"], options["xml_in"]))]
    if options["stdinput_tab"] or options["stdinput_xml"]:
        paths.append(Path("-"))
    if not paths:
        raise UsageError("there is no input; name a PIN file, or - for standard input")
    return list(dict.fromkeys(paths))


@dataclass(frozen=True)
class Inputs:
    """The input files of one call."""

    files: list[Path]
    pins: list[PlainPin]  # empty unless every file is one

    @classmethod
    def of(cls, paths: Sequence[Path], scratch: Path) -> Inputs:
        files = [_as_file(path, scratch / f"stdin{number or ''}.pin") for number, path in enumerate(paths)]
        pins = list(filter(None, map(PlainPin.at, files)))
        return cls(files, pins if len(pins) == len(files) else [])

    @property
    def features(self) -> list[str] | None:
        """The features in the order of their columns, or None if the input is no PIN."""
        if not self.pins:
            return None
        return list(dict.fromkeys(name for pin in self.pins for name in pin.features))

    @property
    def optional_columns(self) -> set[str]:
        """The columns between the label and the features, such as `ExpMass`, that Percolator would find."""
        return {name for pin in self.pins for name in pin.leading}

    @property
    def lacks(self) -> str | None:
        """What the input has none of, if it is a blank run."""
        if not self.pins:
            return None
        labels = {label for pin in self.pins for label in pin.labels}
        if not labels:
            return "PSMs"
        if labels == {"1"}:
            return "decoy PSMs"
        if labels == {"-1"}:
            return "target PSMs"
        return None

    def runs(self, scratch: Path) -> list[Path]:
        """A file for each run, which is a copy in `scratch` where the readers would not take the input as it is.

        Percolator reads all its files as one, so targets and decoys may come in separate ones. Those are joined.
        """
        filled = [pin for pin in self.pins if pin.labels]
        if not filled:
            return self.files
        any_has_one_label = any(len(pin.labels) == 1 for pin in filled)
        have_same_columns = all(pin.header == filled[0].header for pin in filled)
        pins_by_run = [filled] if any_has_one_label and have_same_columns else [[pin] for pin in filled]
        runs = []
        for number, pins in enumerate(pins_by_run):
            path = pins[0].path
            if len(pins) > 1 or not pins[0].has_usual_names:
                path = scratch / f"copy{number}" / path.name
                write_text(path, joined_lines(pins))
            runs.append(path)
        return runs

    def unscored(self, separator: str) -> pa.Table:
        """The PSMs of a blank run, each with the score 0. `separator` parts the proteins of a field."""
        rows = []
        for pin in self.pins:
            for fields, _, protein_fields in pin.psms():
                try:
                    numbers = {
                        name: float(fields[column]) for name, column in _NUMBER_COLUMNS.items() if fields.get(column)
                    }
                    scan = int(fields["ScanNr"])
                except ValueError as error:
                    raise InputError.at(pin.path, f"a number of {fields['SpecId']} is none ({error})") from error
                row = {
                    "psm_id": fields["SpecId"],
                    "spectrum_file": fields.get("filename", ""),
                    "scan": scan,
                    "peptide": fields["Peptide"],
                    "proteins": [name for field in protein_fields for name in field.split(separator) if name],
                    "is_decoy": fields["Label"] != "1",
                    "score": 0,
                    **numbers,
                }
                rows.append(row)
        return pa.Table.from_pylist(rows, _BLANK_SCHEMA)

    def as_pins(self, scratch: Path) -> list[PlainPin]:
        """The input as PINs, converted in `scratch` if it has another format."""
        if self.pins:
            return self.pins
        from percogrid import tools

        converted = [scratch / f"converted{number}.pin" for number in range(len(self.files))]
        for file, pin in zip(self.files, converted, strict=True):
            tools.convert(file, pin)
        return Inputs.of(converted, scratch).pins


def _as_file(path: Path, copy: Path) -> Path:
    """The path itself, or for a pipe a copy of its content, since the input is read more than once."""
    is_stdin = str(path) == "-"
    if not is_stdin and (path.is_file() or path.is_dir() or not path.exists()):
        return path
    source = sys.stdin.buffer if is_stdin else path.open("rb")
    with source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy
