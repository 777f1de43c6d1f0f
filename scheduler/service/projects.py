"""Projects part a facility's customers. A job has at most one, and a token any number."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator

from percogrid.engine.errors import UsageError

Projects = tuple[str, ...] | None  # those that someone is confined to; None confines to nothing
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
    """On some systems, names that differ only in letter case are one folder."""
    spellings = {name.casefold(): name for name in known}
    for name in names:
        spelling = spellings.setdefault(name.casefold(), name)
        if spelling != name:
            raise UsageError(f"the projects {name!r} and {spelling!r} differ only in letter case; spell them alike")


def project_for(wished: str | None, projects: Projects) -> str | None:
    """The project of a new job, whose submitter is confined to `projects`."""
    if projects is None or wished in projects:
        return wished
    if wished is None and len(projects) == 1:
        return projects[0]
    raise UsageError(f"the job needs one of your token's projects: {', '.join(projects)}")
