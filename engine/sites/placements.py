"""Where matches place their modifications, and which of those are variable."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, Ints, bounds_of, kinds_of, to_numpy
from percogrid.engine.hashing import combine
from percogrid.engine.naming.modifications import label_mass
from percogrid.engine.naming.peptide_scan import scan_brackets
from percogrid.engine.naming.unimod_terms import is_only_terminal, origins_of, unimod_term

# A residue has three *slots*, so that an acetylated N-terminus and an acetylated first lysine are two sites.
SLOTS = 3
N_TERMINUS, SIDE_CHAIN, C_TERMINUS = range(SLOTS)

_SPELLINGS = {N_TERMINUS: "[{label}]-", SIDE_CHAIN: "{residue}[{label}]", C_TERMINUS: "-[{label}]"}
_LABEL = {"Isotopic label"}
# Unimod classes these as labels too: acylations that reagents can also make, heavy methylation, and the mark that an
# N-glycan leaves when it is cut off in heavy water.
_NO_LABEL = re.compile(r"Succinyl|Propionyl|Benzoyl|(Trim|M)ethyl:[^+]*|Deamidated:18O\(1\)")
_ON_A_HEAVY_RESIDUE = re.compile(r"Label:[^+]*\+(.+)")  # one entry for the label and a modification, such as GG
_OF_THE_SAMPLE = ("translational", "glycosylation", "Artefact")  # how Unimod's classes end that no reagent makes
_FIXED_FROM = 0.99  # of the residues; a variable modification is absent from many of a run's wrong matches


class Modification(NamedTuple):
    name: str  # Unimod's, or else as the peptide spells it
    part: int  # of its residue
    is_label: bool  # such as TMT or SILAC
    may_be_fixed: bool


@dataclass(frozen=True)
class Placements:
    """A row for each modification of each of some matches, in the order of the matches."""

    matches: Ints
    slots: Ints  # counted from the N-terminus of the peptide
    residues: NDArray[np.uint8]
    names: pa.Array
    is_variable: Flags

    def where(self, kept: Flags) -> Placements:
        return Placements(
            matches=self.matches[kept],
            slots=self.slots[kept],
            residues=self.residues[kept],
            names=self.names.filter(kept),
            is_variable=self.is_variable[kept],
        )


def placements_of(proforma: pa.Array | pa.ChunkedArray, fixed: Collection[str] = ()) -> Placements:
    """The modifications that have a place. Give all matches of a run, since the poor ones show best what is fixed.

    `fixed` are the sites that are known to be so, as in `C[+57.0215]` or `[+229.1629]-`.
    """
    scan = scan_brackets(proforma)
    labels, _, label_numbers = scan.labels()
    lengths = np.diff(scan.bounds)[scan.rows]
    offsets = scan.places - scan.bounds[scan.rows]  # residues before the bracket

    # ProForma has `[a]?[b]-PEPK[c]-[d]`, where a is unplaced, and b and d are on the termini.
    text_starts = bounds_of(to_numpy(pc.binary_length(proforma)))[scan.rows]
    question_marks = to_numpy(pc.find_substring(proforma, "]?"))[scan.rows]
    is_placed = (scan.starts - text_starts > question_marks) & (lengths > 0)
    dashes = to_numpy(pc.find_substring(proforma, "-["))[scan.rows]
    is_after_end = (dashes >= 0) & (scan.starts - text_starts > dashes)
    parts = np.select([offsets == 0, is_after_end], [N_TERMINUS, C_TERMINUS], SIDE_CHAIN)[is_placed]

    matches = scan.rows[is_placed]
    numbers = np.maximum(offsets[is_placed] - 1, 0)  # of the residues in their peptides
    residues = scan.residues[scan.bounds[matches] + numbers]
    is_last = numbers == lengths[is_placed] - 1
    label_numbers = label_numbers[is_placed]
    examples, kinds = kinds_of(combine(label_numbers, residues, parts, numbers == 0, is_last))
    described = [
        _modification(labels[label_numbers[at]], chr(residues[at]), parts[at], numbers[at] == 0, is_last[at])
        for at in examples
    ]
    spelled = [
        _SPELLINGS[parts[at]].format(residue=chr(residues[at]), label=labels[label_numbers[at]]) for at in examples
    ]

    parts = np.array([mod.part for mod in described], np.int64)[kinds]
    names = pa.array([mod.name for mod in described], pa.string()).dictionary_encode()
    # A modification is fixed if nearly every residue of its kind carries it, or nearly every terminus.
    is_on_side = parts == SIDE_CHAIN
    classes = kinds_of(combine(to_numpy(names.indices)[kinds], parts, residues * is_on_side))[1]
    possible = np.where(is_on_side, np.bincount(scan.residues, minlength=256)[residues], len(proforma))
    is_everywhere = np.bincount(classes)[classes] >= _FIXED_FROM * possible
    is_fixed = is_everywhere & np.array([mod.may_be_fixed for mod in described], np.bool_)[kinds]
    is_fixed |= np.array([site in fixed for site in spelled], np.bool_)[kinds]
    is_label = np.array([mod.is_label for mod in described], np.bool_)[kinds]
    return Placements(
        matches=matches,
        slots=SLOTS * numbers + parts,
        residues=residues,
        names=names.dictionary_decode().take(kinds),
        is_variable=~is_fixed & ~is_label,
    )


@lru_cache(maxsize=2**14)
def _modification(label: str, residue: str, part: int, is_first: bool, is_last: bool) -> Modification:
    shift = label_mass(label)
    term = unimod_term(shift, residue, is_first, is_last) if shift else None
    if term is None:
        return Modification(label, part, is_label=False, may_be_fixed=True)
    # Some engines write a modification of a terminus on the residue there.
    if part == SIDE_CHAIN and (is_first or is_last) and is_only_terminal(shift, residue, is_first):
        part = N_TERMINUS if is_first else C_TERMINUS
    sites = {N_TERMINUS: ("N-term", residue), SIDE_CHAIN: (residue,), C_TERMINUS: ("C-term", residue)}[part]
    origins = next(filter(None, (origins_of(term, site) for site in sites)), set())
    is_of_sample = any(origin.endswith(_OF_THE_SAMPLE) for origin in origins)
    on_heavy = _ON_A_HEAVY_RESIDUE.fullmatch(term.name)
    is_label = origins == _LABEL and not (on_heavy or _NO_LABEL.fullmatch(term.name))
    return Modification(on_heavy[1] if on_heavy else term.name, part, is_label, may_be_fixed=not is_of_sample)
