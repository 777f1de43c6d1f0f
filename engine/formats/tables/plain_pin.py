"""A PIN as Percolator sees it, which goes by the position of a column and hardly by its name."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, takewhile
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.compression import is_parquet
from percogrid.engine.formats.text.lines import first_bytes, read_lines
from percogrid.engine.formats.text.numbers import NUMBER

# What may stand between the label and the features, by its name in lower case.
_LEADING = {
    **{"scannr": "ScanNr", "expmass": "ExpMass", "calcmass": "CalcMass"},
    **{"rt": "rt", "retentiontime": "rt", "filename": "filename", "spectrafile": "filename"},
}


@dataclass(frozen=True)
class PlainPin:
    """The layout of one PIN file."""

    path: Path
    names: list[str]  # a feature whose name is taken has its column's number added
    leading: list[str]  # as `_LEADING` spells them
    peptide_at: int
    has_usual_names: bool  # so that a reader that goes by names finds the same columns

    @classmethod
    def at(cls, path: Path) -> PlainPin | None:
        """The layout of a file, or None for anything that Percolator would not read as tab-separated input."""
        if not path.is_file() or is_parquet(path):
            return None
        lines = [line.rstrip() for line in first_bytes(path).decode(errors="replace").split("\n") if line.strip()]
        names, *rows = [line.split("\t") for line in lines] or [[]]
        lower = [name.lower() for name in names]
        first = next((row for row in rows if not _is_direction(row)), None)
        if len(names) < 5 or not (first[1:2] in (["1"], ["-1"]) if first else lower[1] == "label"):
            return None
        leading = [_LEADING[name] for name in takewhile(_LEADING.__contains__, lower[2:])]
        start = 2 + len(leading)
        if "peptide" in lower:
            peptide_at = lower.index("peptide")
        elif first:
            peptide_at = start + len(list(takewhile(re.compile(NUMBER, re.IGNORECASE).match, first[start:])))
        else:
            peptide_at = len(names) - 2
        is_whole = start < peptide_at < len(names) - 1 and lower[peptide_at + 1].startswith("protein")
        if not is_whole:
            return None
        is_repeat = [start <= at < peptide_at and name in lower[start:at] for at, name in enumerate(lower)]
        distinct_names = [f"{name}_{at + 1}" if is_repeat[at] else name for at, name in enumerate(names)]
        is_usual = lower[0] in ("specid", "psmid", "id") and (lower[1], lower[peptide_at]) == ("label", "peptide")
        return cls(path, distinct_names, leading, peptide_at, is_usual and distinct_names == names)

    @property
    def features(self) -> list[str]:
        return self.names[2 + len(self.leading) : self.peptide_at]

    @property
    def header(self) -> list[str]:
        """The column names, with the usual ones for the columns that are known by their position."""
        at = self.peptide_at
        return ["SpecId", "Label", *self.names[2:at], "Peptide", "Proteins", *self.names[at + 2 :]]

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the fields of each line under the header."""
        filled = ((number, line.rstrip().split("\t")) for number, line in read_lines(self.path) if line.strip())
        next(filled)
        return filled

    @cached_property
    def labels(self) -> set[str]:
        """The first two labels that differ, which is enough to tell a blank run."""
        found: set[str] = set()
        for _, fields in self.lines():
            found.update(() if _is_direction(fields) else fields[1:2] or [""])
            if len(found) > 1:
                break
        return found

    def psms(self) -> Iterator[tuple[dict[str, str], list[str], list[str]]]:
        """Each row in three parts: the fields that have a name of Percolator's, the features, and the proteins."""
        start = 2 + len(self.leading)
        for number, fields in self.lines():
            if _is_direction(fields):
                continue
            if len(fields) <= self.peptide_at:
                raise InputError.at(self.path, "the line ends before its peptide", number)
            named = dict(zip(["SpecId", "Label", *self.leading], fields, strict=False))
            named = {"ScanNr": str(number), **named, "Peptide": fields[self.peptide_at]}
            yield named, fields[start : self.peptide_at], list(filter(None, fields[self.peptide_at + 1 :]))

    def direction(self) -> list[str] | None:
        """The weights of its DefaultDirection row."""
        _, fields = next(self.lines(), (0, [""]))
        return fields[2 + len(self.leading) : self.peptide_at] if _is_direction(fields) else None


def _is_direction(fields: list[str]) -> bool:
    return fields[0].lower() == "defaultdirection"


def joined_lines(pins: Sequence[PlainPin]) -> Iterator[str]:
    """Files with the same columns as one, under the usual names."""
    yield "\t".join(pins[0].header)
    later = (fields for pin in pins[1:] for _, fields in pin.lines() if not _is_direction(fields))
    yield from map("\t".join, chain((fields for _, fields in pins[0].lines()), later))


def tab_out_lines(pins: Sequence[PlainPin]) -> Iterator[str]:
    """The lines of Percolator's --tab-out. Its features are standardised, and these are as given."""
    features = list(dict.fromkeys(name for pin in pins for name in pin.features))
    leading = ["SpecId", "Label", "ScanNr", "ExpMass", "CalcMass"]
    if any("filename" in pin.leading for pin in pins):
        leading.append("filename")

    def spread(pin: PlainPin, values: list[str]) -> list[str]:
        by_name = dict(zip(pin.features, values, strict=False))
        return [by_name.get(name, "0") for name in features]

    yield "\t".join([*leading, *features, "Peptide", "Proteins"])
    direction = pins[0].direction()
    if direction:
        yield "\t".join(["DefaultDirection", *"-" * (len(leading) - 1), *spread(pins[0], direction)])
    for pin in pins:
        for named, values, proteins in pin.psms():
            fields = [named.get(name, "" if name == "filename" else "0") for name in leading]
            yield "\t".join([*fields, *spread(pin, values), named["Peptide"], *proteins])
