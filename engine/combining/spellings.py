"""One spelling of each peptide and each protein, for searches that spell them differently."""

from __future__ import annotations

import re
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, list_lengths, lists_of, owners_of, to_numpy
from percogrid.engine.chemistry.labels import UNLABELLED
from percogrid.engine.loading.fixed_mods import TELLING_PEPTIDES, Completion, label_named
from percogrid.engine.loading.mass_check import ImplicitFixedMods
from percogrid.engine.naming.decoys import ADDED_MARK, DecoyMark, is_marked, unmarked
from percogrid.engine.naming.peptides import parse_peptide

_SHIFT = re.compile(r"\[([-+]\d+\.\d{4})\]")
_SAME_SHIFT = 0.002  # Da; some formats give a residue's whole mass, rounded
_UNIPROT = re.compile(r"(?:sp|tr)\|")
_BEFORE_UNIPROT = re.compile(r"(.*[\W_])(?=(?:sp|tr)\|)")  # as in contam_sp|P02769|ALBU_BOVIN


@dataclass(frozen=True)
class Vocabulary:
    """The words of one search."""

    shifts: set[str]
    accessions: set[str]
    marks: set[DecoyMark]
    engine: int  # the same number for searches with the same features
    shape: int = 0  # tells apart the runs of one search, if they spell accessions differently


def shifts_in(proforma: pa.Array | pa.ChunkedArray) -> set[str]:
    return set(_SHIFT.findall("".join(pc.unique(proforma).to_pylist())))


def united_shifts(searches: Sequence[Vocabulary]) -> dict[str, str]:
    """The mass shifts that change: each that is a rounding of another search's finer one becomes that."""
    users = _users(search.shifts for search in searches)
    kept = list[tuple[float, str]]()
    replaced = {}
    for shift in sorted(users, key=lambda shift: (-_decimals(shift), shift)):
        mass = float(shift)
        reach = max(0.5 * 10 ** -_decimals(shift), _SAME_SHIFT)
        near = kept[bisect_left(kept, (mass - reach, "")) : bisect_left(kept, (mass + reach, "~"))]
        others = [(abs(other - mass), text) for other, text in near if users[text].isdisjoint(users[shift])]
        if others:
            replaced[shift] = min(others)[1]
        else:
            insort(kept, (mass, shift))
    return replaced


def _decimals(shift: str) -> int:
    return len(shift.partition(".")[2].rstrip("0"))


def _users(words: Iterable[Iterable[str]]) -> dict[str, set[int]]:
    """The searches that use each word."""
    users = defaultdict(set)
    for search, of_search in enumerate(words):
        for word in of_search:
            users[word].add(search)
    return dict(users)


def united_mark(marks: Iterable[DecoyMark]) -> DecoyMark:
    """The one mark for all decoy proteins: that of the searches if they agree, else a prefix."""
    given = sorted(set(marks))
    prefixes = [mark for mark in given if mark.place == "prefix" and not mark.is_learned]
    return given[0] if len(given) == 1 else next(iter(prefixes), ADDED_MARK)


def united_accessions(searches: Sequence[Vocabulary]) -> dict[str, str]:
    """The accessions that change, with their new forms.

    `P02769` becomes another search's `sp|P02769|ALBU_BOVIN`, and decoys get one mark.
    """
    targets = list[set[str]]()
    decoys = dict[str, str]()
    for search in searches:
        names = sorted(search.accessions)
        is_decoy = is_marked(pa.array(names, pa.string()), [*search.marks, ADDED_MARK]).tolist()
        twins = {name: _twin(name, search.marks) for name, marked in zip(names, is_decoy, strict=True) if marked}
        targets.append({twins.get(name, name) for name in names})
        decoys |= twins
    longer = _longer_names(_users(targets), searches)
    mark = united_mark(mark for search in searches for mark in search.marks)
    has_one_mark = all(search.marks == {mark} for search in searches)
    changed = dict(longer)
    for name, twin in decoys.items():
        if mark.place == "prefix" and not (has_one_mark and twin not in longer):
            changed[name] = mark.text + longer.get(twin, twin)
        elif twin in longer:
            changed[name] = name.replace(twin, longer[twin]) if twin in name else name
    return {given: name for given, name in changed.items() if given != name}


def _twin(decoy: str, marks: Iterable[DecoyMark]) -> str:
    """A decoy's target. SearchGUI marks some accessions twice, as in `sp|K1HA_HUMAN_REVERSED|_REVERSED`."""
    twin = unmarked(decoy, marks)
    return unmarked(twin, marks) if any(mark.place == "infix" for mark in marks) else twin


def _longer_names(users: Mapping[str, set[int]], searches: Sequence[Vocabulary]) -> dict[str, str]:
    """The longer form of each name that is some of the fields of just one other, which no search has beside it."""
    wholes = defaultdict(list)
    for name in users:
        prefix = _prefix(name)
        spans = _spans(name) | {prefix + span for span in _spans(name[len(prefix) :])}
        for span in (spans - {name}) & users.keys():
            wholes[span].append(name)
    longer = {}
    for short, names in wholes.items():
        # An entrapment protein is named after a real one, and must not be taken for it.
        names = [name for name in names if _UNIPROT.match(name)] or names
        names = [name for name in names if name not in wholes]
        if len(names) != 1 or not users[short].isdisjoint(users[names[0]]):
            continue
        # One engine spells a protein alike in every slice of a database.
        # In runs that spell it otherwise, it still keeps the prefix of an entrapment protein or a contaminant.
        prefix = _prefix(names[0])
        ours, theirs = (
            {(searches[at].engine, 0 if prefix else searches[at].shape) for at in users[name]}
            for name in (short, names[0])
        )
        if _UNIPROT.match(names[0]) or (prefix and short.startswith(prefix)) or ours.isdisjoint(theirs):
            longer[short] = names[0]
    return longer


def _prefix(name: str) -> str:
    """What stands before a UniProt name."""
    found = _BEFORE_UNIPROT.match(name)
    return found[1] if found else ""


def _spans(name: str) -> set[str]:
    fields = name.split("|")
    return {"|".join(fields[start:stop]) for stop in range(len(fields) + 1) for start in range(stop)}


def renamed(proteins: pa.Array | pa.ChunkedArray, given: pa.Array, united: pa.Array) -> pa.Array:
    """Each list with its accessions replaced, and each of them once."""
    names = contiguous(proteins).flatten()
    rows = owners_of(list_lengths(proteins))
    names = pc.coalesce(united.take(pc.index_in(names, given)), names)
    numbers = to_numpy(names.dictionary_encode().indices)
    kept = np.sort(np.unique(rows * len(names) + numbers, return_index=True)[1])
    return lists_of(np.bincount(rows[kept], minlength=len(proteins)), names.take(kept))


def lent_to_silent(runs: Sequence[ImplicitFixedMods]) -> list[ImplicitFixedMods]:
    """The fixed modifications of one search's runs. One whose masses tell little takes those of the others."""
    telling = [mods["shown"] for mods in runs if mods["shown"]["peptides"] >= TELLING_PEPTIDES]
    on_cysteine = {shown["on_cysteine"] for shown in telling if shown["on_cysteine"] is not None}
    labels = {shown["label"] for shown in telling if shown["label"] is not None}
    lent = [mods.copy() for mods in runs]
    for mods in lent:
        is_silent = mods["shown"]["peptides"] < TELLING_PEPTIDES or mods["shown"]["label"] is None
        if len(on_cysteine) == 1 and (is_silent or mods["shown"]["on_cysteine"] is None):
            mods["on_cysteine"] = min(on_cysteine)
        if len(labels) == 1 and is_silent:
            mods["label"] = min(labels)
    return lent


def respelled(
    proforma: pa.Array | pa.ChunkedArray, implicit_mods: ImplicitFixedMods, shifts: Mapping[str, str], adds_fixed: bool
) -> pa.Array:
    """The peptides with the united shifts, and with the modifications of a terminus on that terminus.

    Unless the searches differ in their implicit fixed modifications, those are added only when the tables are written.
    """
    label = label_named(implicit_mods["label"])
    if adds_fixed:
        completion = Completion(implicit_mods["on_cysteine"], label)
    else:
        completion = Completion(moves_termini=not label.shifts[0])  # the label will take the N-terminus

    def spelled(text: str) -> str:
        may_change = completion.label != UNLABELLED or "[" in text or (completion.on_cysteine and "C" in text)
        form = parse_peptide(text) if may_change else None
        if not form:
            return text
        united = tuple((at, shifts.get(shift, shift)) for at, shift in form.mods)
        return completion.of_form(replace(form, mods=united)).proforma

    encoded = contiguous(proforma).dictionary_encode()
    return pa.array(map(spelled, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
