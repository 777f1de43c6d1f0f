"""Projects separate a facility's customers. A job has at most one, and a token any number."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Annotated

from pydantic import AfterValidator

from percogrid.engine.errors import UsageError

Projects = tuple[str, ...] | None  # those that a token is confined to; None is no limit
EVERYTHING: Projects = None


def _one_word(name: str) -> str:
    if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
        raise ValueError("a name is one word of up to 64 letters and digits, and may hold . @ - and _")
    return name


def _folder_word(name: str) -> str:
    if name.endswith("."):  # which Windows drops, so that two projects would have one folder
        raise ValueError("a project's name cannot end in a dot")
    return name


Word = Annotated[str, AfterValidator(_one_word)]
ProjectName = Annotated[Word, AfterValidator(_folder_word)]


def check_spelling(names: Iterable[str], known: Iterable[str]) -> None:
    """Refuse projects whose names differ only in letter case, since on some systems they would share a folder."""
    spellings = {name.casefold(): name for name in known}
    for name in names:
        spelling = spellings.setdefault(name.casefold(), name)
        if spelling != name:
            raise UsageError(f"the projects {name!r} and {spelling!r} differ only in letter case; spell them alike")


def project_condition(projects: Projects) -> tuple[str, Sequence[str]]:
    """An SQL condition that a row's project is one of these, and the values to bind to it."""
    if projects is None:
        return "1", ()
    return f"project IN ({', '.join('?' * len(projects))})", projects


def project_for(wished: str | None, projects: Projects) -> str | None:
    """The project of a new job, whose submitter is confined to `projects`."""
    if projects is None or wished in projects:
        return wished
    if wished is None and len(projects) == 1:
        return projects[0]
    raise UsageError(f"the job needs one of your token's projects: {', '.join(projects)}")
