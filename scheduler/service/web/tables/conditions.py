"""What a row must meet to be shown. Each condition can test stored rows, and most can ask a search index first."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Hashes, contiguous, list_lengths, owners_of, to_numpy
from percogrid.engine.hashing import hash_text
from percogrid.engine.study.search_index import AccessionSet, KeySet, PartIndex, keys_of, longest_letters
from percogrid.nodes.store.files import read_arrow
from percogrid.nodes.store.results import ACCESSIONS_FILE, index_file, read_index, table_files

_SEARCHED = ("peptide", "sequence", "proforma", "run", "psm_id", "gene", "description")


@dataclass(frozen=True)
class SearchIndex:
    """Of one table of a large result."""

    result: Path
    level: str

    @classmethod
    def of(cls, result: Path, level: str) -> SearchIndex | None:
        return cls(result, level) if (result / index_file(level, 0)).is_file() else None

    @cached_property
    def accessions(self) -> pa.Array:
        return contiguous(read_arrow(self.result / ACCESSIONS_FILE)["accession"])

    def parts(self) -> Iterator[PartIndex]:
        count = len(table_files(self.result, self.level))
        return (read_index(self.result, self.level, number) for number in range(count))


class Hits(NamedTuple):
    """What an index says of a part's rows."""

    sure: Flags | bool
    possible: Flags | bool
    columns: tuple[str, ...] | None = None  # that settle the rest, if fewer will do than the condition has


@dataclass(frozen=True)
class Condition:
    columns: tuple[str, ...]  # a table may lack some
    holds: Callable[[pa.Table], Flags]
    in_index: Callable[[PartIndex], Hits] = lambda _: Hits(False, True)


def searched_for(text: str, named: pa.Array | None, index: SearchIndex | None) -> Condition:
    """The text in any case, in any name that a row has. `named` are the proteins whose gene or description has it."""
    is_letters = text.isascii() and text.isalpha()

    def has_text(names: pa.Array) -> Flags:
        return to_numpy(pc.match_substring(names, text, ignore_case=True).fill_null(False))

    def is_meant(accessions: pa.Array) -> Flags:
        return has_text(accessions) | (to_numpy(pc.is_in(accessions, named)) if named else False)

    def holds(rows: pa.Table) -> Flags:
        columns = [rows[name] for name in _SEARCHED if name in rows.column_names]
        of_proteins = [_any_protein(rows, is_meant)] if "proteins" in rows.column_names else []
        return np.asarray(np.any([*of_proteins, *map(has_text, columns)], axis=0))

    if not (index and text.isascii() and len(text) > 1):
        return Condition((*_SEARCHED, "proteins"), holds)
    meant, letters = AccessionSet(index.accessions, is_meant(index.accessions)), longest_letters(text)
    telling: tuple[str, ...] = ("sequence", "peptide") if is_letters else ("peptide", "proforma")
    telling += ("proteins",) * bool(meant)

    def may_be_spelled(peptides: PartIndex) -> Flags | bool:
        if not (is_letters or peptides.may_be_spelled(text)):
            return False
        return peptides.with_letters(letters) if len(letters) > 1 else True

    if index.level == "psms":  # whose index knows only which peptide each has
        keys = [
            part.keys[rows]
            for part in SearchIndex(index.result, "peptides").parts()
            if (rows := may_be_spelled(part)) is not False
        ]
        peptides = KeySet(np.concatenate([np.zeros(0, np.uint32), *map(np.ravel, keys)]))

    def in_index(part: PartIndex) -> Hits:
        if all(in_runs := [text.lower() in run.lower() for run in part.runs]):
            return Hits(True, True)
        sure = part.with_accessions(meant) if meant else False
        if any(in_runs) or part.may_be_in_ids(text):
            return Hits(sure, True)
        if index.level == "psms":
            return Hits(sure, _either(sure, peptides.may_have(part.keys)), telling)
        possible = _either(sure, may_be_spelled(part))
        return Hits(possible if is_letters else sure, possible, telling)

    return Condition((*_SEARCHED, "proteins"), holds, in_index)


def of_proteins(accessions: pa.Array, index: SearchIndex | None = None) -> Condition:
    """Any of the row's proteins is among these."""

    def is_meant(names: pa.Array) -> Flags:
        return to_numpy(pc.is_in(names, accessions))

    def in_index(part: PartIndex) -> Hits:
        return Hits(rows := part.with_accessions(meant), rows)

    if not index:
        return Condition(("proteins",), lambda rows: _any_protein(rows, is_meant))
    meant = AccessionSet(index.accessions, is_meant(index.accessions))
    return Condition(("proteins",), lambda rows: _any_protein(rows, is_meant), in_index)


def of_peptide(proforma: str) -> Condition:
    return among_peptides(hash_text(pa.array([proforma])))


def is_among(hashes: Hashes, ordered: Hashes) -> Flags:
    if not len(ordered):
        return np.zeros(len(hashes), np.bool_)
    return np.asarray(ordered.take(np.searchsorted(ordered, hashes), mode="clip") == hashes)


def among_peptides(hashes: Hashes) -> Condition:
    """`hashes` are those of ProForma, in order."""

    def holds(rows: pa.Table) -> Flags:
        return is_among(hash_text(contiguous(rows["proforma"])), hashes)

    keys = cache(lambda: KeySet(keys_of(hashes)))
    return Condition(("proforma",), holds, lambda part: Hits(False, keys().may_have(part.keys)))


def of_run(run: str) -> Condition:
    return Condition(("run",), one_of("run", [run]).holds, lambda part: Hits(part.runs == [run], run in part.runs))


def one_of(column: str, values: pa.Array | list[str] | list[bool]) -> Condition:
    return Condition((column,), lambda rows: to_numpy(pc.is_in(rows[column], pa.array(values).cast(rows[column].type))))


def negated(condition: Condition) -> Condition:
    return Condition(condition.columns, lambda rows: ~condition.holds(rows))


def _either(first: Flags | bool, second: Flags | bool) -> Flags | bool:
    """NumPy is many times slower with a single flag than with two arrays."""
    return second if first is False else first if second is False else first | second


def _any_protein(rows: pa.Table, is_meant: Callable[[pa.Array], Flags]) -> Flags:
    proteins = contiguous(rows["proteins"])
    owners = owners_of(list_lengths(proteins))[is_meant(proteins.flatten())]
    return np.asarray(np.bincount(owners, minlength=len(rows)) > 0)
