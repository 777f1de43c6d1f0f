"""Line up the feature columns of runs that share a model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache

from percogrid.engine.naming.columns import CHARGE_COLUMN

DERIVED_PREFIX = "run:"  # of the features that the sensitive preset adds
LISTED_PREFIX = "listed:"  # of the features from the ions that a search result lists


def listed_among(names: Sequence[str]) -> tuple[str, ...]:
    """The features that come from listed ions."""
    return tuple(name for name in names if name.startswith(LISTED_PREFIX))


def essential_features(names: Sequence[str]) -> frozenset[str]:
    """The features that runs must have in common to share a model: all but charge flags and derived features."""
    return frozenset(
        name.casefold() for name in names if not (_is_charge_flag(name) or name.startswith(DERIVED_PREFIX))
    )


@lru_cache(maxsize=4096)
def _is_charge_flag(name: str) -> bool:
    match = CHARGE_COLUMN.fullmatch(name)
    return bool(match and match[1])


def shared_features(runs: Mapping[str, Sequence[str]]) -> list[str]:
    """Every feature of any run. Letter case does not matter, and a missing charge flag is 0."""
    spellings = {name.casefold(): name for names in runs.values() for name in names}
    return [spellings[name] for name in sorted(spellings)]


def feature_mismatches(runs: Mapping[str, Sequence[str]]) -> list[str]:
    """A message for each run whose features are not those of most runs. Listed ions may be lacking."""
    if not runs:
        return []
    runs = {run: [name for name in names if not name.startswith(LISTED_PREFIX)] for run, names in runs.items()}
    usual = Counter(map(essential_features, runs.values())).most_common(1)[0][0]
    example = next(run for run, names in runs.items() if essential_features(names) == usual)
    found = []
    for run, names in runs.items():
        lacking = missing_features(runs[example], names)
        extra = missing_features(names, runs[example])
        parts = [f"{verb} {', '.join(columns)}" for verb, columns in (("lacks", lacking), ("adds", extra)) if columns]
        if parts:
            found.append(
                f"the feature columns of run {run!r} differ from those of {example!r}: it {' and '.join(parts)}. "
                "One model needs the same features in every run; use --model-per run, --each, or another dataset"
            )
    return found


def missing_features(wanted: Sequence[str], present: Sequence[str]) -> list[str]:
    """The wanted features that a run lacks. Charge flags and derived features do not count."""
    lacking = essential_features(wanted) - essential_features(present)
    return [name for name in wanted if name.casefold() in lacking]
