"""Find the fixed modifications that one dataset spells out and another leaves implicit, to compare their peptides."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

_MOSTLY = 0.8  # of the sites; a few N-termini are acetylated or cyclic in place of carrying a label
_LEAST_SITES = 3
_BRACKETS = re.compile(r"\[[^\]]*\]")
_MODIFIED_SITE = re.compile(r"^\[[^\]]*\]-|[A-Z]\[[^\]]*\]")


def spelled_by_one(first: Sequence[str], second: Sequence[str]) -> dict[str, str]:
    """The modified sites that only one dataset spells out, each with its plain spelling: `C[+57.0215]` with `C`.

    `first` and `second` are some peptides of each dataset, in ProForma. Nearly every such site of one has the
    modification, and none of the other.
    """
    found = {}
    for peptides, others in ((first, second), (second, first)):
        residues = Counter(_BRACKETS.sub("", "".join(peptides)))
        elsewhere = _modified_sites(others)
        for site, count in _modified_sites(peptides).items():
            plain = "" if site.endswith("-") else site[0]
            sites = residues[plain] if plain else len(peptides)
            if count >= max(_LEAST_SITES, _MOSTLY * sites) and site not in elsewhere:
                found[site] = plain
    return found


def _modified_sites(peptides: Sequence[str]) -> Counter[str]:
    return Counter(site for peptide in peptides for site in _MODIFIED_SITE.findall(peptide))
