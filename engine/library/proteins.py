"""The accepted protein groups that a library names for a peptide."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pyarrow as pa

from percogrid.engine.study.acceptance import passes


class Naming(NamedTuple):
    proteins: tuple[str, ...]
    genes: tuple[str, ...]
    is_unique: bool  # the peptide matches one reported group and no other, accepted or not


class ProteinNames:
    """The accepted proteins of a result, with their groups and genes."""

    def __init__(self, groups: pa.Table | None, q: float, genes: Mapping[str, str]) -> None:
        """Take the protein table, or None for a result without one, and the genes of any FASTA that is given."""
        self.has_groups = groups is not None
        self.least_q_value: float | None = None
        self._genes = dict(genes)
        self._group_of: dict[str, int] = {}
        self._accepted: set[str] = set()
        if groups is None:
            return
        wanted = ("proteins", "group", "is_decoy", "q_value", "explained_by", "gene")
        rows = groups.select([name for name in wanted if name in groups.schema.names]).to_pylist()
        q_values = []
        for group, is_accepted in zip(rows, passes(groups, q), strict=True):
            if group["is_decoy"] or group.get("explained_by") is not None:
                continue
            q_values.append(group["q_value"])
            for accession in group["proteins"]:
                self._group_of[accession] = group["group"]
                if is_accepted:
                    self._accepted.add(accession)
                if is_accepted and group.get("gene"):
                    self._genes.setdefault(accession, group["gene"])
        self.least_q_value = min(q_values, default=None)

    def of(self, proteins: Iterable[str]) -> Naming | None:
        """The names for a peptide that these proteins hold. None if it is in no accepted group."""
        named = sorted(set(proteins))
        is_unique = len(named) == 1
        if self.has_groups:
            is_unique = len({self._group_of[name] for name in named if name in self._group_of}) == 1
            named = [name for name in named if name in self._accepted]
            if not named:
                return None
        genes = dict.fromkeys(self._genes[name] for name in named if name in self._genes)
        return Naming(tuple(named), tuple(genes), is_unique)
