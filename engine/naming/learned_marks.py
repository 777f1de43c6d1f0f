"""Find a decoy mark that no list knows, such as `rev` with no separator, from which rows are labelled decoy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from string import digits

_MIN_NAMES = 5  # of targets, and of decoys
_MIN_PAIRED = 3  # decoys whose name without the mark is a target's
_MIN_UNPAIRED_LENGTH = 3  # characters of a mark that no such pairs show
_MAX_LENGTH = 24  # characters of a mark
_NEARLY_ALL = 0.98  # the share of the decoys that must carry a mark
_MAX_MARKED_TARGETS = 0.01  # the share of the targets that may


def learned_mark(targets: Collection[str], decoys: Collection[str]) -> tuple[str, str] | None:
    """The text and the place of what sets the names of decoys apart from those of targets."""
    if min(len(targets), len(decoys)) < _MIN_NAMES:
        return None
    prefix = _prefix(targets, decoys)
    if prefix:
        return prefix, "prefix"
    suffix = _prefix(*({name[::-1] for name in names} for names in (targets, decoys)))
    return (suffix[::-1], "suffix") if suffix else None


def _shared_start(names: Collection[str]) -> str:
    """The longest text that nearly all of them begin with."""
    shared = ""
    for length in range(1, _MAX_LENGTH + 1):
        text, count = Counter(name[:length] for name in names).most_common(1)[0]
        if count < _NEARLY_ALL * len(names) or len(text) < length:
            break
        shared = text
    return shared


def _prefix(targets: Collection[str], decoys: Collection[str]) -> str | None:
    """The prefix that marks the decoys, such as `rev` in `revECA0001`.

    It is the cut that leaves the names of targets, or else what the decoys share beyond how targets begin.
    """
    shared = _shared_start(decoys)
    paired = {
        text: sum(name[len(text) :] in targets for name in decoys)
        for text in (shared[:length] for length in range(1, len(shared) + 1))
    }
    best = max(paired, key=paired.__getitem__, default="")
    if not best or paired[best] < _MIN_PAIRED:
        usual = _shared_start(targets).rstrip(digits)
        best = shared.rstrip(digits).removesuffix(usual)
        if len(best) < _MIN_UNPAIRED_LENGTH:
            return None
    return best if sum(name.startswith(best) for name in targets) <= _MAX_MARKED_TARGETS * len(targets) else None
