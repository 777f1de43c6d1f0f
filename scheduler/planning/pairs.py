"""Pair the target and the decoy file of a search that lie side by side, as Tide and Comet leave them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.loading.sources import open_run
from percogrid.engine.naming.decoys import only_marked
from percogrid.engine.naming.mark_tally import DecoyMarkTally
from percogrid.engine.naming.protein_names import ProteinNames

_TARGET_OR_DECOY = re.compile(r"(?<![a-z])(target|decoy)s?(?![a-z])", re.IGNORECASE)
_PEEKED_BYTES = 2**18  # of each file, to see whether it holds targets or decoys
_FEW = 0.01  # of the matches, such as those of peptides that both databases hold


def paired(files: Sequence[Path]) -> dict[Path, Path | None]:
    """Each search with its decoy search, if it has one among the files.

    Two files are a pair if their names differ only by the words target and decoy, they have one format, and the first
    matches of one are all decoys and those of the other all targets. Reading then checks that the spectra are the same.
    """
    namesakes = defaultdict(list)
    for path in files:
        words = tuple(filter(None, re.split(r"[-_. ]", _TARGET_OR_DECOY.sub("", path.name))))
        namesakes[path.parent, words].append(path)
    searches: dict[Path, Path | None] = dict.fromkeys(files)
    for paths in namesakes.values():
        if len(paths) == 2:
            target, decoy = sorted(paths, key=lambda path: path.name.lower().count("decoy"))
            if "decoy" in decoy.name.lower() and _are_pair(target, decoy):
                searches[target] = decoy
                del searches[decoy]
    return searches


def _are_pair(target: Path, decoy: Path) -> bool:
    try:
        target_format, in_targets = _first_decoys(target)
        decoy_format, in_decoys = _first_decoys(decoy)
    except (InputError, StopIteration):  # each is then read by itself, which says what is wrong with it
        return False
    return target_format == decoy_format and in_targets <= _FEW and in_decoys >= 1 - _FEW


def _first_decoys(path: Path) -> tuple[str, float]:
    """A file's format, and the share of its first matches that are decoys by their labels or their proteins."""
    reader = open_run(path, is_paired=True)
    psms = next(iter(reader.blocks(_PEEKED_BYTES))).psms
    is_decoy = to_numpy(psms["is_decoy"])
    names = ProteinNames(reader.report.protein_fields)
    proteins = names.provisional(contiguous(psms["proteins"]), psms["peptide"], is_decoy)
    tally = DecoyMarkTally(None)
    tally.add(proteins, is_decoy)
    return reader.report.format, float((is_decoy | only_marked(proteins, tally.marks_by_names)).mean())
