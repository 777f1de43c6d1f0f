"""Open a search result together with whatever computes its features."""

from __future__ import annotations

from pathlib import Path

from percogrid.engine.features.from_mascot import MascotFeatures
from percogrid.engine.features.from_matches import MatchFeatures
from percogrid.engine.formats.searches.detect import open_search
from percogrid.engine.formats.searches.mascot.reader import MascotReader
from percogrid.engine.formats.searches.match_reader import MatchReader
from percogrid.engine.formats.searches.records import Reader
from percogrid.engine.settings import ReadSettings


def open_run(path: Path, settings: ReadSettings | None = None, is_paired: bool = False) -> Reader:
    """A search result as PSMs with features. Raises InputError if it is in no known format."""
    source = open_search(path, settings, is_paired)
    settings = settings or ReadSettings()
    if isinstance(source, MascotReader):
        return MascotFeatures(source, settings)
    return (
        MatchFeatures(source, uses_fragments=settings.fragment_features) if isinstance(source, MatchReader) else source
    )
