"""What a column or a score is, going by its name."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats


def plain_name(name: str) -> str:
    """A column name without letter case, spaces and punctuation."""
    return re.sub(r"[\s_.#\-]", "", name.casefold())


# The labels, or what an earlier tool computed from them: a model would read the answer off these.
_GIVES_LABEL_AWAY = re.compile(
    r".*((qval(ue)?|fdr)(score)?|posteriorerror.*|discriminantscore|svmscore|prophet.*|decoy|confidence)"
    r"|(spectrum|psm|peptide|protein(group)?)q|(.*:|psm|psmlevel|peptide)?((neg)?(ln|log\d*))?pep(score)?"
    r"|(is)?target|label|(percolator|mokapot|scaffold|peptideshaker).*|(.*:|peptide|psm|psmlevel)?probability"
    r"|ms:100149[123]"  # Percolator's q-value, score and PEP, as OpenMS names them
)


def gives_label_away(name: str) -> bool:
    """Whether a column of this name is the label, or was computed from the labels by an earlier tool."""
    return bool(_GIVES_LABEL_AWAY.fullmatch(plain_name(name)))


def feature_column(name: str) -> str:
    """The name under which a part stores a feature."""
    return f"feature:{name.casefold()}"


# A column of charges, or a flag for one charge. Engines write a flag for each that a run happens to hold.
CHARGE_COLUMN = re.compile(r"(?:precursor_?)?(?:charge|z)[ _=]?(\d*)(?:_?or_?more|\+|other)?", re.IGNORECASE)


def charge_features(names: Sequence[str]) -> list[str]:
    """The features that tell the charge."""
    return [name for name in names if CHARGE_COLUMN.fullmatch(name)]


def charges_of(names: Sequence[str], features: NDArray[np.float32]) -> Floats:
    """Each row's charge, from flags such as Charge2, or else from a column of charges such as Sage's `z=other`."""
    matches = map(CHARGE_COLUMN.fullmatch, names)
    found = [(match[1], values) for match, values in zip(matches, features, strict=True) if match]
    flags = [int(charge) * (values > 0) for charge, values in found if charge]
    others = next((values for charge, values in found if not charge), None)
    if not flags:
        return np.full(features.shape[1], np.nan) if others is None else others
    flagged = np.sum(flags, axis=0) * 1.0
    return np.asarray(flagged if others is None else np.where(flagged > 0, flagged, others))
