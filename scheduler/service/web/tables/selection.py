"""Turn a query into conditions on one table of a dataset. Most need a look at its other tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal, Protocol

import pyarrow as pa
import pyarrow.compute as pc
from starlette.exceptions import HTTPException

from percogrid.engine.arrays import contiguous
from percogrid.engine.errors import UsageError
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.study.fixed_modifications import spelled_by_one
from percogrid.engine.summary import Level, RunRecord, Summary
from percogrid.nodes.store.reader import ResultReader
from percogrid.nodes.store.table_file import TableFile
from percogrid.scheduler.service.web.tables.browse import Browser, Query
from percogrid.scheduler.service.web.tables.conditions import (
    ALWAYS,
    Condition,
    any_of,
    column,
    has_exact_text,
    has_text,
    names_protein_with,
    negated,
    of_proteins,
    one_of,
    proforma_without,
)

LARGE_TABLE = 2_000_000  # PSMs; reading all their ids takes seconds
_ALL_ROWS = Query(decoys=True)
_ACCESSIONS = Condition("unnest(proteins)")
_PEPTIDES_COMPARED = 5000  # to tell how a dataset spells its fixed modifications


class Tables(Protocol):
    """A dataset, as far as its rows are selected by it."""

    summary: Summary

    @property
    def result(self) -> ResultReader: ...
    @property
    def runs(self) -> Mapping[str, RunRecord]: ...
    def has(self, table: str) -> bool: ...
    def files(self, table: str) -> list[Path]: ...
    def other(self, place: str) -> Tables: ...
    def browser(self, level: Level, query: Query, *more: Condition) -> Browser: ...
    def whole_table(self, table: Literal["protein_runs"], run: str) -> tuple[pa.Schema, Iterator[pa.Table]]: ...
    def accessions_with(self, accession: str) -> pa.Array: ...


def conditions_of(dataset: Tables, level: Level, query: Query) -> Iterator[Condition]:
    """A condition for each filter that the query sets."""
    if query.search:
        yield _searched_for(dataset, level, query.search)
    if query.run:
        yield _held_by_run(dataset, level, query)
    if query.protein:
        yield _of_proteins(dataset, level, dataset.accessions_with(query.protein))
    if query.peptide:
        if level == "proteins":
            raise UsageError("protein groups cannot be filtered by a peptide; see the peptide's row")
        yield one_of("proforma", [query.peptide])
    if query.shared_with:
        yield _accepted_by(dataset.other(query.shared_with), dataset, level, query.q)
    if query.absent_from:
        yield negated(_accepted_by(dataset.other(query.absent_from), dataset, level, query.q))


def exact_hits(dataset: Tables, level: Level, search: str) -> Condition:
    """The rows of the gene whose very name is sought. Without them first, ACTB would be lost among ACTBL2's."""
    accessions = _annotated_with(dataset, search, is_exact_gene=True) if search else ()
    return _of_proteins(dataset, level, accessions) if len(accessions) else ALWAYS


def _of_proteins(dataset: Tables, level: Level, accessions: pa.Array) -> Condition:
    condition = of_proteins(accessions)
    return one_of("proforma", _peptides_with(dataset, condition)) if level == "psms" else condition


def _peptides_with(dataset: Tables, condition: Condition) -> pa.Array:
    """The peptides that meet a condition. PSMs are found through them: they are far fewer, and list every protein."""
    return dataset.browser("peptides", _ALL_ROWS, condition).distinct(column("proforma"))


def _searched_for(dataset: Tables, level: Level, text: str) -> Condition:
    """The text is in any name that a row has, or in the gene or the description of one of its proteins."""
    of_protein = any_of([names_protein_with(text), of_proteins(_annotated_with(dataset, text))])
    if level == "proteins":
        # A search for a protein that was set aside also finds the group that explains its peptides.
        explainers = dataset.browser(level, _ALL_ROWS, of_protein).distinct(column("explained_by"))
        return any_of([of_protein, one_of("group", explainers)])
    of_peptide = any_of([of_protein, has_text("sequence", text), has_text("proforma", text)])
    of_run = one_of("run", [run for run in dataset.runs if text.lower() in run.lower()])
    of_match = [has_text("peptide", text), has_text("psm_id", text)]
    if level == "peptides":
        return any_of([of_peptide, of_run, *of_match])
    found = any_of([one_of("proforma", _peptides_with(dataset, of_peptide)), of_run])
    psms = dataset.summary["psms"]
    if psms["targets"] + psms["decoys"] < LARGE_TABLE:
        return any_of([found, *of_match])
    if found.values or found.tables:
        return found
    is_spelled_peptide = len(_peptides_with(dataset, has_text("peptide", text))) > 0
    return has_exact_text("peptide" if is_spelled_peptide else "psm_id", text)


def _annotated_with(dataset: Tables, text: str, is_exact_gene: bool = False) -> pa.Array:
    """The accessions whose gene or description has the text, or that of their group."""
    found = []
    for table, accessions in (("proteins", "proteins"), ("sequences", "accession")):
        if not (dataset.has(table) and "gene" in dataset.result.schema(table).names):
            continue
        rows = dataset.result.table(table, [accessions, "gene", "description"])
        if is_exact_gene:
            is_meant = pc.equal(pc.utf8_lower(rows["gene"]), text.lower())
        else:
            is_in_gene = pc.match_substring(rows["gene"], text, ignore_case=True)
            is_in_description = pc.match_substring(rows["description"], text, ignore_case=True)
            is_meant = pc.or_kleene(is_in_gene, is_in_description)
        meant = rows[accessions].filter(is_meant)
        found.append(pc.list_flatten(meant) if table == "proteins" else meant)
    return _distinct(found)


def _held_by_run(dataset: Tables, level: Level, query: Query) -> Condition:
    """A run holds a peptide or a group if one of its matches of it is within the q-value."""
    if query.run not in dataset.runs:
        raise HTTPException(404, f"this dataset has no run {query.run!r}")
    if level == "psms":
        return one_of("run", [query.run])
    if level == "proteins" and query.q == ACCEPTED_Q and not query.decoys and dataset.has("protein_runs"):
        _, pieces = dataset.whole_table("protein_runs", query.run)
        return one_of("group", _distinct(rows["group"] for rows in pieces))
    matches = dataset.browser("psms", Query(q=query.q, decoys=query.decoys, run=query.run))
    if level == "proteins":
        return of_proteins(matches.distinct(_ACCESSIONS))
    return one_of("proforma", matches.distinct(column("proforma")))


def _accepted_by(other: Tables, dataset: Tables, level: Level, q: float) -> Condition:
    """Another dataset accepts the peptide, however each spells fixed modifications, or a protein of the group."""
    if level == "proteins":
        return of_proteins(other.browser("proteins", Query(q=q)).distinct(_ACCESSIONS))
    peptide = proforma_without(spelled_by_one(_some_peptides(dataset), _some_peptides(other)))
    return one_of(peptide, other.browser("peptides", Query(q=q)).distinct(peptide))


def _some_peptides(dataset: Tables) -> list[str]:
    batches = TableFile(dataset.files("peptides")[0]).batches(["proforma"], rows=_PEPTIDES_COMPARED)
    return next((batch["proforma"].drop_null().to_pylist() for batch in batches), [])


def _distinct(columns: Iterable[pa.ChunkedArray]) -> pa.Array:
    pieces = [pc.unique(contiguous(values)) for values in columns]
    return pc.unique(pa.concat_arrays(pieces)) if pieces else pa.array([], pa.string())
