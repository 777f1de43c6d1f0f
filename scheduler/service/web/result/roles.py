"""The role of an accepted peptide in each of its accepted groups, of proteins or of genes: unique, razor or shared."""

from __future__ import annotations

from typing import Literal

from percogrid.engine.quantification.abundances import LINK_TABLES
from percogrid.scheduler.service.web.tables.browse import Query
from percogrid.scheduler.service.web.tables.conditions import one_of
from percogrid.scheduler.service.web.tables.datasets import Row, ServedDataset

Grouped = Literal["proteins", "genes"]

_ROLES = ("unique", "razor", "shared")


def role_of(link: Row) -> str:
    """The role in a row of `peptide_groups` or `peptide_genes`. A unique peptide is razor too, which goes unsaid."""
    if link["is_unique"]:
        return "unique"
    return "razor" if link["is_razor"] else "shared"


def _roles(dataset: ServedDataset, level: Grouped, by: str, value: object, key: str) -> dict[object, str]:
    """The roles, by the column `key`, in the links whose column `by` has the value. Earlier releases kept none."""
    if not dataset.has(LINK_TABLES[level]):
        return {}
    return {link[key]: role_of(link) for link in dataset.links(level, by, [value]).to_pylist()}


def peptides_with_roles(dataset: ServedDataset, level: Grouped, group: Row, peptides: list[Row]) -> list[Row]:
    """Some peptides of a group, each with its `role` there if it has one."""
    roles = _roles(dataset, level, by="group", value=group["group"], key="proforma")
    return [row | {"role": None if row["is_decoy"] else roles.get(row["proforma"])} for row in peptides]


def groups_with_roles(dataset: ServedDataset, level: Grouped, peptide: Row, groups: list[Row]) -> list[Row]:
    """All accepted groups of a peptide with its `role` in each, the razor group first, and then the other `groups`."""
    if peptide["is_decoy"]:
        return groups
    roles = _roles(dataset, level, by="proforma", value=peptide["proforma"], key="group")
    if not roles:
        return groups
    pieces = dataset.browser(level, Query(), one_of("group", list(roles))).in_order()
    accepted = [row for piece in pieces for row in piece.to_pylist()]
    accepted.sort(key=lambda row: _ROLES.index(roles[row["group"]]))
    if level == "proteins":
        accepted = dataset.for_display(accepted)
    others = [row for row in groups if row["group"] not in roles]
    return [row | {"role": roles.get(row["group"])} for row in [*accepted, *others]]
