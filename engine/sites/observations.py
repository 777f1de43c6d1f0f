"""What the PSMs say about sites: each modification of each peptide, and the other residues that might carry it.

A placement is *ambiguous* if another match of the same spectrum has the same sequence, puts the modification
elsewhere, and scores nearly as well. That is judged by the search engine's own score. The learned score would not do,
because it rewards a match for being ranked first.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Groups,
    Hashes,
    Ints,
    contiguous,
    list_lengths,
    lists_of,
    owners_of,
    ranges,
    to_numpy,
)
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.keys import family_keys, peptide_keys, sequence_keys
from percogrid.engine.sites.placements import Placements, placements_of

LISTED_Q = 0.1  # PSMs and peptides with a higher q-value give no site
ACCEPTED_Q = 0.01
PSM_COLUMNS = ["scan", "sequence", "proforma", "is_decoy", "score", "q_value"]
# A share of the best placement's lead over the median decoy. It follows SEQUEST's customary ΔCn of 0.1, and is not
# calibrated, since no data with known sites was at hand.
_NEARLY_EQUAL = 0.1
_LIKE_AN_E_VALUE = 1e-3  # the best scores are this much smaller than the median


def peptide_keys_of(rows: pa.Table) -> Hashes:
    """The key of each row's peptide. One range of keys holds the same sequences as that range of the peptide table."""
    families = family_keys(rows["sequence"], rows["proforma"])
    return peptide_keys(hash_text(rows["proforma"]), families, to_numpy(rows["is_decoy"]))


def isomer_keys(matches: pa.Table) -> Hashes:
    """One key for the matches of a scan that have one sequence."""
    scans = to_numpy(matches["scan"].fill_null(0))
    return combine(scans, sequence_keys(matches["sequence"]), to_numpy(matches["is_decoy"]))


def leads_over_decoys(values: Floats, sign: int, is_decoy: Flags) -> Floats:
    """How far each match's engine score lies above that of the median decoy. An E-value counts by its logarithm."""
    values = values.astype(np.float64)
    if sign < 0 and values.min(initial=0) >= 0 and np.quantile(values, 0.01) < _LIKE_AN_E_VALUE * np.median(values):
        values = np.log(np.maximum(values, np.finfo(np.float32).smallest_subnormal))
    scores = sign * values
    return np.asarray(scores - np.median(scores[is_decoy] if is_decoy.any() else scores))


@dataclass(frozen=True)
class Choices:
    """Placements, each with its *question*: where so many of one modification sit in a scan's sequence."""

    questions: Hashes
    slots: Ints
    is_first: Flags  # of the placements with which one match answers its question

    @classmethod
    def of(cls, placements: Placements, isomers: Hashes) -> Choices:
        names = hash_text(placements.names)
        alike = Groups(combine(placements.matches, names))
        is_first = np.zeros(len(names), np.bool_)
        is_first[alike.order[alike.starts]] = True
        questions = combine(isomers[placements.matches], names, alike.sizes[alike.of_rows()])
        return cls(questions, placements.slots, is_first)


def nearly_best(matches: pa.Table, leads: Floats) -> Choices:
    """The placements of one search's matches that score nearly as well as the best of their spectrum and sequence."""
    placements = placements_of(matches["proforma"])
    choices = Choices.of(placements, isomer_keys(matches))
    rivals = Groups(combine(choices.questions, to_numpy(matches["spectrum_key"])[placements.matches]))
    own = leads[placements.matches]
    best = rivals.maximum(own)[rivals.of_rows()] if len(own) else own
    is_near = own >= best - _NEARLY_EQUAL * np.abs(best)
    return Choices(choices.questions[is_near], choices.slots[is_near], choices.is_first[is_near])


class Observer:
    """The variable modifications of some PSMs."""

    def __init__(self, psms: pa.Table, fixed: Collection[str] = ()) -> None:
        self._psms = psms
        placements = placements_of(psms["proforma"], fixed)
        is_listed = (to_numpy(psms["q_value"]) <= LISTED_Q) & to_numpy(psms["sequence"].is_valid())
        self._placements = placements.where(placements.is_variable & is_listed[placements.matches])
        self._isomers = isomer_keys(psms)

    @property
    def isomers(self) -> Hashes:
        """The `isomer_keys` of the matches that bear on these PSMs."""
        return self._isomers[self._placements.matches]

    def observations(self, rivals: Sequence[Choices]) -> pa.Table:
        """A row for each placement. `others` has the slots that some of the `rivals` choose instead."""
        placements = self._placements
        psms = self._psms.take(placements.matches)
        q = to_numpy(psms["q_value"])
        observations = {
            "key": peptide_keys_of(psms),
            "modification": placements.names,
            "slot": placements.slots.astype(np.int32),
            "residue": placements.residues,
            "others": _other_slots(Choices.of(placements, self._isomers), placements.matches, rivals),
            "score": psms["score"],
            "q_value": q,
            "n_psms": (q <= ACCEPTED_Q).astype(np.int64),
        }
        return merged(pa.table(observations))


def _other_slots(own: Choices, matches: Ints, rivals: Sequence[Choices]) -> pa.Array:
    """For each placement that some rival lacks, the rivals' slots that its own match leaves free."""
    questions = np.concatenate([own.questions[:0], *(choices.questions for choices in rivals)])
    slots = np.concatenate([own.slots[:0], *(choices.slots for choices in rivals)])
    is_first = np.concatenate([own.is_first[:0], *(choices.is_first for choices in rivals)])
    answering = _count(own.questions, among=questions[is_first])
    agreeing = _count(combine(own.questions, own.slots), among=combine(questions, slots))
    doubted = np.flatnonzero(agreeing < answering)

    order = np.lexsort((slots, questions))
    questions = questions[order]
    slots = slots[order]
    sizes = _count(own.questions[doubted], among=questions)
    owners = np.repeat(doubted, sizes)
    proposed = slots[ranges(questions.searchsorted(own.questions[doubted]), sizes)]
    is_new = (np.diff(owners, prepend=-1) != 0) | (np.diff(proposed, prepend=-1) != 0)
    is_taken = np.isin(
        combine(matches[owners], own.questions[owners], proposed), combine(matches, own.questions, own.slots)
    )
    is_kept = is_new & ~is_taken
    return lists_of(np.bincount(owners[is_kept], minlength=len(matches)), pa.array(proposed[is_kept].astype(np.int32)))


def _count(keys: Hashes, among: Hashes) -> Ints:
    ordered = np.sort(among)
    return np.asarray(ordered.searchsorted(keys, side="right") - ordered.searchsorted(keys))


def merged(observations: pa.Table) -> pa.Table:
    """One row for each peptide, placement and list of `others`, with the best score and all the PSMs."""
    if not len(observations):
        return observations
    others = contiguous(observations["others"])
    doubts = np.zeros(len(observations), np.uint64)
    np.add.at(doubts, owners_of(list_lengths(others)), combine(to_numpy(others.flatten()), 1))
    names = hash_text(observations["modification"])
    same = Groups(combine(to_numpy(observations["key"]), names, to_numpy(observations["slot"]), doubts))
    best = observations.take(same.best(to_numpy(observations["score"])))
    n_psms = np.add.reduceat(to_numpy(observations["n_psms"])[same.order], same.starts)
    return best.drop_columns("n_psms").append_column("n_psms", [n_psms])
