"""A result's peptides as the exchange formats want them: with all their modifications, and Unimod's terms."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from percogrid.engine.chemistry.labels import explaining, fixed_on
from percogrid.engine.chemistry.masses import RESIDUE_MASSES, UNPLACED, Mods, neutral_mass
from percogrid.engine.formats.writers.records import C_TERMINUS, N_TERMINUS, Modification, Peptide, Term
from percogrid.engine.naming.modifications import is_of_amines, label_mass
from percogrid.engine.naming.peptides import Peptidoform, parse_peptide
from percogrid.engine.naming.unimod_terms import is_only_terminal, unimod_term

Row = dict[str, Any]

_SAME_MASS = 0.03  # Da


def peptide_of(row: Row, calculated: float | None) -> Peptide | None:
    """A row's peptide, with any common fixed modifications that its `proforma` lacks, if they explain its mass.

    It lacks them in a result of an earlier release, and where the runs or the rows of one dataset differ in them.
    """
    spelled = parse_peptide(row["peptide"])
    given = parse_peptide(row["proforma"])
    if given is None:
        return None
    peptide = _described(given, spelled or given)
    if calculated is None or peptide.mass is None or abs(calculated - peptide.mass) < _SAME_MASS:
        return peptide
    shifts: Mods = {}
    for at, label in given.mods:
        shifts[at] = shifts.get(at, 0) + label_mass(label)
    found = explaining(given.sequence, shifts, calculated)
    if found is None:
        return peptide
    labels = [(at, f"{mass:+.4f}") for at, mass in fixed_on(given.sequence, shifts, *found).items()]
    with_fixed = Peptidoform(given.sequence, tuple(sorted([*given.mods, *labels])))
    complete = _described(with_fixed, spelled or given)
    return complete if abs(calculated - (complete.mass or 0)) < _SAME_MASS else peptide


@lru_cache(maxsize=2**16)
def _described(complete: Peptidoform, spelled: Peptidoform) -> Peptide:
    """A peptide with its modifications placed, named and weighed.

    `spelled` is as the input has it: without fixed modifications, and with names where `complete` has masses.
    """
    sequence = complete.sequence
    names = {at: label for at, label in spelled.mods if not label_mass(label)}
    placed = []
    fixed = set()
    for (complete_at, label), at in zip(complete.mods, true_sites(complete), strict=True):
        given_at = _spelled_site(complete_at, label, complete, spelled)
        is_added = (given_at, label) not in spelled.mods
        mod = _modification(sequence, at, label, names.get(given_at) if is_added else None)
        placed.append((at, label, mod))
        if is_added and given_at not in names:
            fixed.add(mod)
    placed.sort(key=lambda entry: entry[:2])
    mods = tuple((None if at == UNPLACED else at, mod) for at, _, mod in placed)
    has_known_mass = set(sequence) <= RESIDUE_MASSES.keys() and all(mod.mass is not None for _, mod in mods)
    mass = neutral_mass(sequence, dict(enumerate(mod.mass or 0 for _, mod in mods)))
    proforma = Peptidoform(sequence, tuple(entry[:2] for entry in placed)).proforma
    return Peptide(
        sequence=sequence, proforma=proforma, mods=mods, fixed=frozenset(fixed), mass=mass if has_known_mass else None
    )


def _spelled_site(at: int, label: str, complete: Peptidoform, spelled: Peptidoform) -> int:
    """Where the input has a modification: on the residue, if the tables have moved it from there to a terminus."""
    last = len(complete.sequence)
    residue = {0: 1, last + 1: last}.get(at)
    if residue is None or any(site == at for site, _ in spelled.mods):
        return at
    is_moved = spelled.mods.count((residue, label)) > complete.mods.count((residue, label))
    is_named = any(site == residue and not label_mass(name) for site, name in spelled.mods)
    is_bare_now = all(site != residue for site, _ in complete.mods)
    return residue if is_moved or (is_named and is_bare_now) else at


def true_sites(form: Peptidoform) -> list[int]:
    """The site of each modification.

    Some engines write a modification of a terminus on the residue there. It moves, if that terminus is free.
    """
    sites = [at for at, _ in form.mods]
    last = len(form.sequence)
    for number, (at, label) in enumerate(form.mods):
        for residue, end in ((1, 0), (last, last + 1)):
            if sites[number] != residue or end in sites:
                continue
            shift = label_mass(label)
            if shift:
                is_second = form.mods.count((at, label)) > 1 and end == 0 and is_of_amines(shift)
                if is_second or is_only_terminal(shift, form.sequence[at - 1], end == 0):
                    sites[number] = end
    return sites


def _modification(sequence: str, at: int, label: str, name: str | None) -> Modification:
    shift = label_mass(label)
    last = len(sequence)
    if at == UNPLACED:
        return Modification("", shift or None, None, label)
    site = [N_TERMINUS, *sequence, C_TERMINUS][at]
    residue = sequence[min(max(at, 1), last) - 1]
    found = unimod_term(shift, residue, at <= 1, at >= last) if shift else None
    if found is None:
        return Modification(site, shift or None, None, name or label)
    return Modification(site, found.mass, Term(f"UNIMOD:{found.number}", found.name), f"{found.mass:+.4f}")
