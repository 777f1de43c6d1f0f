"""A file of settings in TOML."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.lines import read_text

_MAX_BYTES = 2**20
_MAX_DEPTH = 32

# tomllib's time and memory grow with the square of the parts of a key, so a long one must not reach it.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?m)(?:^|[\[{{,]){_KEY_PART}(?:\.{_KEY_PART}){{{_MAX_DEPTH}}}")
_TOO_DEEP = f"its values are nested deeper than the limit of {_MAX_DEPTH} levels"


def read_toml(path: Path) -> dict[str, Any]:
    """The file's content. Raises InputError if it is not valid, or past a limit."""
    data = b""
    for block in read_text(path, _MAX_BYTES):
        data += block.data
        if len(data) > _MAX_BYTES:
            raise InputError.at(path, "is larger than the limit of 1 MiB for a file of settings")
    text = data.decode()
    if _LONG_KEY.search(text):
        raise InputError.at(path, _TOO_DEEP)
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise InputError.at(path, _TOO_DEEP) from None
    except ValueError as error:  # also for a number of thousands of digits
        raise InputError.at(path, f"is not valid TOML: {error}") from error
    if _is_deeper(content, _MAX_DEPTH):
        raise InputError.at(path, _TOO_DEEP)
    return content


def _is_deeper(value: Any, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(levels == 0 or _is_deeper(item, levels - 1) for item in inner)
