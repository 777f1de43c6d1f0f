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
_NUMBERS = {"precursor_mass": "ExpMass", "calculated_mass": "CalcMass", "retention_time": "rt"}


def named_inputs(last: Sequence[Path], options: Options) -> list[Path]:
    paths = [*last, *filter(None, (options["tab_in"], options["xml_in"]))]
    paths += [Path("-")] if options["stdinput_tab"] or options["stdinput_xml"] else []
    if not paths:
        raise UsageError("there is no input; name a PIN file, or - for standard input")
    return list(dict.fromkeys(paths))


@dataclass(frozen=True)
class Inputs:
    files: list[Path]
    pins: list[PlainPin]  # empty unless every file is one

    @classmethod
    def of(cls, paths: Sequence[Path], scratch: Path) -> Inputs:
        files = [_as_file(path, scratch / f"stdin{number or ''}.pin") for number, path in enumerate(paths)]
        pins = [pin for file in files if (pin := PlainPin.at(file))]
        return cls(files, pins if len(pins) == len(files) else [])

    @property
    def features(self) -> list[str] | None:
        """In the order of the columns, where the input has columns."""
        return list(dict.fromkeys(name for pin in self.pins for name in pin.features)) if self.pins else None

    @property
    def leading(self) -> set[str]:
        """The optional columns that Percolator would find."""
        return {name for pin in self.pins for name in pin.leading}

    @property
    def lacks(self) -> str | None:
        """What a blank run has none of."""
        labels = frozenset(label for pin in self.pins for label in pin.labels)
        lacking = {frozenset(): "PSMs", frozenset({"1"}): "decoy PSMs", frozenset({"-1"}): "target PSMs"}
        return lacking.get(labels) if self.pins else None

    def runs(self, scratch: Path) -> list[Path]:
        """Each file is a run. But Percolator reads them all as one, so targets and decoys may come in separate ones."""
        filled = [pin for pin in self.pins if pin.labels]
        is_split = any(len(pin.labels) == 1 for pin in filled) and all(pin.header == filled[0].header for pin in filled)
        runs = []
        for number, pins in enumerate([filled] if is_split else [[pin] for pin in filled]):
            if len(pins) == 1 and pins[0].has_usual_names:
                runs.append(pins[0].path)
            else:
                runs.append(scratch / f"copy{number}" / pins[0].path.name)
                write_text(runs[-1], joined_lines(pins))
        return runs or self.files

    def unscored(self, separator: str) -> pa.Table:
        """The rows of a blank run, each with the score 0."""
        rows = []
        for pin in self.pins:
            for named, _, proteins in pin.psms():
                try:
                    numbers = {name: float(named[own]) for name, own in _NUMBERS.items() if named.get(own)}
                    scan = int(named["ScanNr"])
                except ValueError as error:
                    raise InputError.at(pin.path, f"a number of {named['SpecId']} is none ({error})") from error
                texts = {
                    "psm_id": named["SpecId"],
                    "peptide": named["Peptide"],
                    "spectrum_file": named.get("filename", ""),
                }
                names = [name for field in proteins for name in field.split(separator) if name]
                rows.append(
                    {**texts, **numbers, "scan": scan, "score": 0, "proteins": names, "is_decoy": named["Label"] != "1"}
                )
        return pa.Table.from_pylist(rows, _BLANK_SCHEMA)


def _as_file(path: Path, copy: Path) -> Path:
    """Input is read more than once, so a pipe is saved first."""
    if str(path) != "-" and (path.is_file() or path.is_dir() or not path.exists()):
        return path
    with sys.stdin.buffer if str(path) == "-" else path.open("rb") as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy
