"""What a column or a score is, going by its name."""

from __future__ import annotations

import re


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
