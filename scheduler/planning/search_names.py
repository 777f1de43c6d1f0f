"""Names for the searches of one spectrum file, and for the run that they make together."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from percogrid.engine.naming.files import plain_name
from percogrid.nodes.store.parts import ParsedRun
from percogrid.scheduler.planning.datasets import folder_name, run_name

_WORD = re.compile(r"[^\W_]+")


def input_of(run: ParsedRun) -> Path:
    return Path(run.inputs[0]["path"])


def search_in_file(run: ParsedRun) -> str:
    """The name of a run's search, after its engine, if its input holds several."""
    engines = run.contents["searches"]
    at = run.contents["search"]
    if not engines:
        return ""
    engine = engines[at]
    if engine and engines.count(engine) == 1:
        return engine
    return f"{engine or 'search'} {at + 1}"


def input_names(runs: Sequence[ParsedRun]) -> list[str]:
    """The name of each search's file, with as many folders as tell it from the others."""
    paths = [input_of(run) for run in runs]
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    names = ["/".join(path.parts[-depth:]) for path in paths]
    searches = map(search_in_file, runs)
    return [f"{name} ({search})" if search else name for name, search in zip(names, searches, strict=True)]


def words_of(run: ParsedRun) -> list[str]:
    return _WORD.findall(" ".join([*input_of(run).parent.parts, run_name(input_of(run)), search_in_file(run)]))


def distinguishing_words(runs: Sequence[ParsedRun]) -> list[tuple[str, ...]]:
    """The words that set each search's path apart, as `heavy` does in heavy/liver.pin or in liver_heavy.pin."""
    paths = [words_of(run) for run in runs]

    def differs(word: str) -> bool:
        return len({words.count(word) for words in paths}) > 1

    return [tuple(filter(differs, words)) for words in paths]


def shared_words(name: str, search: str, run: ParsedRun) -> int:
    """How many words of a name are also in that of a search, or in the path of its run."""
    known = {word.casefold() for word in (*_WORD.findall(search), *words_of(run))}
    return len(known.intersection(_WORD.findall(name.casefold())))


def name_together(runs: Sequence[ParsedRun]) -> str:
    """The name of a run of several searches: that of the spectrum file, as far as the inputs tell it."""
    cut = [run for run in runs if run.contents["is_cut"]]
    if cut:
        return folder_name(min(plain_name(run.contents["spectrum_file"]) or run.name for run in cut))
    stems = sorted((run_name(input_of(run)) for run in runs), key=lambda stem: (len(stem), stem))
    shared = [word for word in _WORD.finditer(stems[0]) if all(word[0] in _WORD.findall(stem) for stem in stems)]
    if len(set(stems)) == 1:
        return stems[0]
    if shared:
        span = stems[0][shared[0].start() : shared[-1].end()]
        return span if all(span in stem for stem in stems) else "_".join(word[0] for word in shared)
    named = (run.contents["spectrum_file"] or run.contents["understanding"]["spectrum_file"] for run in runs)
    return folder_name(min(map(plain_name, filter(None, named)), default="") or "+".join(sorted(stems)))
