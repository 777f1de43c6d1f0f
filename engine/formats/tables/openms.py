"""The PEPs that OpenMS's tools leave in an idXML file or an idparquet table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.match_reader import MatchReader
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.naming.peptides import spell
from percogrid.engine.naming.proteins import accession

# When a tool replaces the main score, it keeps the old one under its name and `_score`.
_PEP = re.compile(r"(ms:1001493|pep|percolator:?pep|posteriorerrorprobability)(score)?")
_PROBABILITY = re.compile(r"posteriorprobability(score)?")
_SCORE = re.compile(r"ms:1001492|svm(score)?|percolator:?score")


class NoPeps(Exception):
    """The file is a search result as the engine left it."""


def best_hits(reader: MatchReader) -> Iterator[dict[str, Any]]:
    """Each spectrum's hit with the least PEP, as a row of a scored table. Raises NoPeps if the first has none."""
    with reader.place.faults():
        for number, matches in enumerate(filter(None, reader.spectra())):
            given = [(_pep(match.scores), match) for match in matches]
            peps = [(pep, match) for pep, match in given if pep is not None]
            if not peps and not number:
                raise NoPeps
            if not peps or not all(0 <= pep <= 1 for pep, _ in peps):
                cause = f"the match {matches[0].psm_id} has no PEP between 0 and 1, though the file's first has one"
                raise InputError.at(reader.path, cause, reader.place.line)
            pep, best = min(peps, key=lambda pair: pair[0])
            yield {
                "peptide": spell(
                    best.sequence, best.mods, fixed=best.fixed_mods, unknown_mass_mods=best.unknown_mass_mods
                ),
                "proteins": list(dict.fromkeys(map(accession, best.proteins))),
                "pep": pep,
                "score": _value(best.scores, _SCORE),
                "is_decoy": best.is_decoy if best.is_labelled else None,
            }


def _value(scores: dict[str, float], names: re.Pattern[str]) -> float | None:
    return next((value for name, value in scores.items() if names.fullmatch(plain_name(name))), None)


def _pep(scores: dict[str, float]) -> float | None:
    pep = _value(scores, _PEP)
    probability = _value(scores, _PROBABILITY)
    return 1 - probability if pep is None and probability is not None else pep
