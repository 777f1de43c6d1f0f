"""Which run a file's name means.

One run leaves many files: `liver 1.raw`, `liver 1_uncalibrated.mzML.gz`, `liver 1_edited.pin`, and in Sage's table
`liver%201.mzML`. Spectrum files, exports and tables of samples all pair such names by `likeness`.
"""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

_FILE_TYPES = "mzml|mzxml|mzmlb|mz5|mzdata|mgf|ms2|raw|wiff2?|d|dia|apl|pkl|pin|txt|tsv|gz|bz2|xz|zip|zst|tar"
_RESULT_TYPES = "pep|t|xml|pepxml|mzid|idxml|idparquet|sqt|dat|parquet|csv|tab|scan|target|features"
_TOOLS = "comet|msgf|msgfplus|tandem|xtandem|xtan|msfragger|mascot|sage|tide-search"
_STEPS = r"edited|calibrated|uncalibrated|rank\d|syn|fht"  # of FragPipe and of PNNL's PHRP

_ENDING = re.compile(rf"(?<=.)\.(?:{_FILE_TYPES})$", re.IGNORECASE)
_APPENDED = re.compile(rf"(?<=.)(?:\.(?:{_FILE_TYPES}|{_RESULT_TYPES})|[._](?:{_TOOLS}|{_STEPS}))$", re.IGNORECASE)
# No encoder leaves a space or a bare percent sign, and none encodes a letter or a digit.
_NOT_ENCODED = re.compile(r" |%(?![2-9A-F][0-9A-F])|%(?:3[0-9]|[46][1-9A-F]|[57][0-9A])", re.IGNORECASE)
_MAX_ENDINGS = 12


class Likeness(NamedTuple):
    """How well two names of one run agree. The greater is the better."""

    shared: int  # the length of the name that both come down to
    is_whole: bool  # the candidate has nothing appended to that, but for its file type
    is_spelled_alike: bool  # also in letter case


def decoded(name: str) -> str:
    """A name without percent-encoding: `liver 1` for `liver%201`. `5%FA` or `10%35min` is no URL's, and stays."""
    if "%" not in name or _NOT_ENCODED.search(name):
        return name
    try:
        return unquote(name, errors="strict")
    except UnicodeDecodeError:
        return name


def path_parts(location: str) -> list[str]:
    """The folders and the name in a URL, or in a path of any system."""
    return [decoded(part) for part in re.split(r"[/\\]", location.rstrip("/\\"))]


@lru_cache(maxsize=2**14)
def plain_name(file: str) -> str:
    """A file's name without folder and type. Only known types go, since MaxQuant's names have none and hold dots."""
    return _shortened(path_parts(file)[-1], _ENDING)[-1]


def run_key(file: str) -> str:
    """A text that all files of one run share. Two runs may share it too, so `likeness` has the last word."""
    return _stems(file)[-1]


def likeness(name: str, candidate: str) -> Likeness | None:
    """How well a candidate fits a name, or None if they are of different runs."""
    stems = _stems(candidate)
    shared = next((stem for stem in _stems(name) if stem in stems), None)
    if shared is None:
        return None
    return Likeness(len(shared), shared == stems[0], plain_name(name) == plain_name(candidate))


@lru_cache(maxsize=2**14)
def _stems(file: str) -> tuple[str, ...]:
    """The plain name, and what is left of it as each thing that a tool appended is taken off."""
    name = decoded(plain_name(file))  # a file that was saved as `a%20b` is `a%2520b` to Sage
    folded = " ".join(unicodedata.normalize("NFC", name).casefold().split())
    return tuple(_shortened(folded, _APPENDED))


def _shortened(name: str, ending: re.Pattern[str]) -> list[str]:
    """The name, and what is left of it as each ending is taken off."""
    names = [name]
    for _ in range(_MAX_ENDINGS):
        found = ending.search(names[-1])
        if not found:
            break
        names.append(names[-1][: found.start()])
    return names
