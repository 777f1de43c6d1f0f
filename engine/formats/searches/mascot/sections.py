"""The MIME parts of a Mascot result file, as a stream."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.lines import read_text

_BLOCK_BYTES = 2**20
_BOUNDARY = re.compile(r'boundary="?([^"\s]+)', re.IGNORECASE)
_PART_NAME = re.compile(r'content-type:.*name="?([^"\s]+)', re.IGNORECASE)


@dataclass(frozen=True)
class SectionText:
    """Some whole lines of one part. A long part comes in several pieces."""

    section: str
    first_line: int
    text: str

    def pairs(self) -> Iterator[tuple[int, str, str]]:
        for line, text in enumerate(self.text.split("\n"), self.first_line):
            key, equals, value = text.partition("=")
            if equals:
                yield line, key.strip(), value.strip()

    def values(self) -> dict[str, str]:
        return {key: value for _, key, value in self.pairs()}


def read_pieces(path: Path) -> Iterator[SectionText]:
    """The text of the parts, without what surrounds them, such as HTML. Raises InputError if the end never comes."""
    boundary = None
    section = None
    line = 1
    for block in read_text(path, _BLOCK_BYTES):
        text = block.data.decode()
        line = block.first_line
        if boundary is None:
            found = _BOUNDARY.search(text)
            if found is None:
                continue
            boundary = re.compile(rf"--{re.escape(found[1])}(--)?[ \t]*\n")
            section = ""
        for number, part in enumerate(boundary.split(text)):
            if number % 2:
                if part:
                    return
                section = None
                line += 1
                continue
            if section is None:
                name = _PART_NAME.search(part)
                section = name[1] if name else None
            if section:
                yield SectionText(section, line, part)
            line += part.count("\n")
    raise InputError.at(path, "the Mascot file is cut off before its end; copy or export it again", line - 1)
