"""Pieces of XML as text, and lines that must wait for those that go before them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import TypeVar
from xml.sax.saxutils import quoteattr

Key = TypeVar("Key")

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def start(tag: str, /, **attributes: object) -> str:
    """An element's opening tag. An attribute that is None is left out."""
    pieces = [tag]
    for name, value in attributes.items():
        if value is not None:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            pieces.append(f"{name}={quoteattr(text)}")
    return _NOT_XML.sub(" ", f"<{' '.join(pieces)}>")


def element(tag: str, /, *content: str, **attributes: object) -> str:
    opening = start(tag, **attributes)
    return f"{opening}{''.join(content)}</{tag}>" if any(content) else f"{opening[:-1]}/>"


@contextmanager
def spooled_by_key(sections: Iterable[tuple[Key, Iterable[str]]]) -> Iterator[Callable[[Key], Iterator[str]]]:
    """Go through some sections of lines now. Gives a function for the lines of all that have one key."""
    spans = defaultdict(list)
    with TemporaryFile() as file:
        for key, lines in sections:
            begin = file.tell()
            file.writelines(f"{line}\n".encode() for line in lines)
            spans[key].append((begin, file.tell()))

        def lines_of(key: Key) -> Iterator[str]:
            for at, end in spans[key]:
                file.seek(at)
                while at < end:
                    line = file.readline()
                    at += len(line)
                    yield line[:-1].decode()

        yield lines_of


@contextmanager
def spooled(lines: Iterable[str]) -> Iterator[Iterator[str]]:
    """Go through the lines now, and give them again later. They wait on disk."""
    with TemporaryFile("w+", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)
        file.seek(0)
        yield (line[:-1] for line in file)
