"""Turn a query into conditions on one table of a dataset. Most need a look at its other tables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, Protocol

import pyarrow as pa
import pyarrow.compute as pc
from starlette.exceptions import HTTPException

from percogrid.engine.arrays import contiguous
from percogrid.engine.errors import UsageError
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.study.fixed_modifications import spelled_by_one
from percogrid.engine.summary import RunRecord, Summary
from percogrid.nodes.store.reader import ResultReader
from percogrid.nodes.store.table_file import TableFile
from percogrid.scheduler.service.web.tables.browse import Browser, Query, Row
from percogrid.scheduler.service.web.tables.conditions import (
    ALWAYS,
    NEVER,
    Condition,
    all_of,
    any_of,
    column,
    has_exact_text,
    has_text,
    items_of,
    lists_any,
    lists_exact_text,
    lists_name,
    lists_text,
    names_protein_with,
    negated,
    of_proteins,
    one_of,
    proforma_without,
)

Level = Literal["psms", "peptides", "proteins", "genes", "sites"]  # the tables that have pages

LARGE_TABLE = 2_000_000  # PSMs; reading all their names takes seconds
_ALL_ROWS = Query(decoys=True)
_ACCESSIONS = Condition("unnest(proteins)")
_SITE_CLASS = Condition("coalesce(terminus, residue)")
_RESIDUE_AND_POSITION = re.compile(r"([A-Za-z]?)([0-9]{1,6})")  # such as S473
# What names a row in any dataset: a gene its name, and a site its modification at each of its places.
_NAMES = {
    "proteins": column("proteins"),
    "genes": column("genes"),
    "sites": Condition(
        "[concat_ws(chr(9), protein_at, positions[place], modification, terminus) for protein_at, place in proteins]"
    ),
}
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
    def accessions(self) -> pa.Array: ...
    def accessions_with(self, accession: str) -> pa.Array: ...
    def numbered(self, level: Literal["genes", "sites"], number: int) -> Row: ...
    def links(self, level: str, by: str, values: pa.Array | Sequence[object]) -> pa.Table: ...


def conditions_of(dataset: Tables, level: Level, query: Query) -> Iterator[Condition]:
    """A condition for each filter that the query sets."""
    if query.search:
        yield _searched_for(dataset, level, query.search)
    if query.run:
        yield _held_by_run(dataset, level, query)
    if query.protein:
        yield _of_proteins(dataset, level, dataset.accessions_with(query.protein))
    if query.peptide:
        yield _of_peptide(dataset, level, query.peptide)
    if query.gene_group is not None:
        yield _of_proteins(dataset, level, pa.array(dataset.numbered("genes", query.gene_group)["proteins"]))
    if query.site is not None:
        yield _with_site(dataset, level, query.site)
    if query.shared_with:
        yield _accepted_by(dataset.other(query.shared_with), dataset, level, query.q)
    if query.absent_from:
        yield negated(_accepted_by(dataset.other(query.absent_from), dataset, level, query.q))


def exact_hits(dataset: Tables, level: Level, search: str) -> Condition:
    """The rows of the gene whose very name is sought. Without them first, ACTB would be lost among ACTBL2's."""
    if search and level == "genes":
        return lists_name("genes", search)
    accessions = _annotated_with(dataset, search, is_exact_gene=True) if search else ()
    if not len(accessions):
        return ALWAYS
    return of_proteins(accessions) if level == "psms" else _of_proteins(dataset, level, accessions)


def _of_proteins(dataset: Tables, level: Level, accessions: pa.Array) -> Condition:
    condition = of_proteins(accessions)
    if level == "sites":  # a decoy that the FASTA lacks has a `protein`, but no places
        return any_of([condition, one_of("protein", accessions)])
    return one_of("proforma", _peptides_with(dataset, condition)) if level == "psms" else condition


def _of_peptide(dataset: Tables, level: Level, proforma: str) -> Condition:
    if level == "proteins":
        raise UsageError("protein groups cannot be filtered by a peptide; see the peptide's row")
    if level == "genes":
        return of_proteins(dataset.browser("peptides", Query(decoys=True, peptide=proforma)).distinct(_ACCESSIONS))
    if level == "sites":
        return _carried_by(dataset, pa.array([proforma]))
    return one_of("proforma", [proforma])


def _carried_by(dataset: Tables, peptides: pa.Array) -> Condition:
    """The sites of some peptides. Only accepted sites have links, so any other is known by its best peptide alone."""
    links = dataset.links("sites", "proforma", peptides)
    return any_of([one_of("proforma", peptides), one_of("site", _distinct([links["site"]]))])


def _with_site(dataset: Tables, level: Level, number: int) -> Condition:
    """The accepted peptides that count for a site, and its best one."""
    if level not in ("peptides", "psms"):
        raise UsageError("only peptides and PSMs can be filtered by a site")
    site = dataset.numbered("sites", number)
    linked = dataset.links("sites", "site", [number])["proforma"].to_pylist()
    return all_of([one_of("proforma", [site["proforma"], *linked]), one_of("is_decoy", [site["is_decoy"]])])


def _peptides_with(dataset: Tables, condition: Condition) -> pa.Array:
    """The peptides that meet a condition. PSMs are found through them: they are far fewer, and list every protein."""
    return dataset.browser("peptides", _ALL_ROWS, condition).distinct(column("proforma"))


def _searched_for(dataset: Tables, level: Level, text: str) -> Condition:
    """The text is in any name that a row has, or in the gene or the description of one of its proteins."""
    if level == "sites":
        return _sites_searched_for(dataset, text)
    if level in ("psms", "peptides"):
        return _matches_searched_for(dataset, text)
    of_protein = _names_protein(dataset, text)
    if level == "genes":
        of_protein = any_of([of_protein, lists_text("genes", text)])
    # A search for a protein that was set aside also finds the group that explains its peptides.
    explainers = dataset.browser(level, _ALL_ROWS, of_protein).distinct(column("explained_by"))
    return any_of([of_protein, one_of("group", explainers)])


def _matches_searched_for(dataset: Tables, text: str) -> Condition:
    """The text is in a run's name, a protein or a sequence, or else in a spelling of the peptide or the PSM's id.

    Reading one column of a large table takes a second. So there, a column is read only if the text occurs in it.
    """
    of_run = one_of("run", [run for run in dataset.runs if text.lower() in run.lower()])
    psms = dataset.summary["psms"]
    if psms["targets"] + psms["decoys"] < LARGE_TABLE:
        names = ("sequence", "proforma", "peptide", "psm_id")
        return any_of([of_run, _names_protein(dataset, text), *(has_text(name, text) for name in names)])

    def occurs(condition: Condition) -> bool:
        return dataset.browser("peptides", _ALL_ROWS, condition).has_rows()

    accessions = dataset.accessions()
    named = accessions.filter(pc.match_substring(accessions, text, ignore_case=True))
    found = [of_run, _lists_one_with(text, named, _annotated_with(dataset, text))]
    in_sequence = has_exact_text("sequence", text.upper())
    if text.isalpha() and occurs(in_sequence):
        found.append(in_sequence)
    if any(condition is not NEVER for condition in found):
        return any_of(found)
    # Letters alone can only be a modification's name, and a mass with its sign is most likely in ProForma.
    spellings = ["peptide"] if text.isalpha() else ["peptide", "proforma"]
    if "[+" in text:
        spellings.reverse()
    return next(filter(occurs, (has_exact_text(name, text) for name in spellings)), has_exact_text("psm_id", text))


def _lists_one_with(text: str, named: pa.Array, annotated: pa.Array) -> Condition:
    """A row lists an accession that has the text, which the `named` ones do, or one of the `annotated`."""
    if len(named) <= 1:
        return of_proteins(_distinct([named, annotated]))
    is_spelled_so = pc.all(pc.match_substring(named, text)).as_py()
    by_name = lists_exact_text("proteins", text) if is_spelled_so else names_protein_with(text)
    return any_of([by_name, of_proteins(annotated.filter(pc.invert(pc.is_in(annotated, named))))])


def _names_protein(dataset: Tables, text: str) -> Condition:
    return any_of([names_protein_with(text), of_proteins(_annotated_with(dataset, text))])


def _sites_searched_for(dataset: Tables, text: str) -> Condition:
    """The text is a class, such as "Phospho Y", or names a protein, or each of its words fits, as in "AKT1 S473"."""
    classes = dataset.summary["sites"]["classes"]
    for found in classes:
        if text == f"{found['modification']} {found['residue']}":
            return all_of([one_of("modification", [found["modification"]]), one_of(_SITE_CLASS, [found["residue"]])])
    modifications = {found["modification"] for found in classes}
    words = text.split()
    by_words = all_of(_site_fits(dataset, word, modifications) for word in dict.fromkeys(words))
    return any_of([by_words, _names_protein(dataset, text)]) if len(words) > 1 else by_words


def _site_fits(dataset: Tables, word: str, modifications: Iterable[str]) -> Condition:
    """A modification's very name or a single letter means only that, since it is in many a description too."""
    named = [name for name in modifications if name.lower() == word.lower()]
    if named:
        return one_of("modification", named)
    if len(word) == 1 and word.isalpha():
        return one_of("residue", [word.upper()])
    fits = [has_text(name, word) for name in ("protein", "modification", "terminus", "window")]
    place = _RESIDUE_AND_POSITION.fullmatch(word)
    if place:
        at_position = lists_any(column("positions"), pa.array([int(place[2])]))
        fits.append(all_of([at_position, has_text("residue", place[1])]))
    return any_of([*fits, _names_protein(dataset, word)])


def _annotated_with(dataset: Tables, text: str, is_exact_gene: bool = False) -> pa.Array:
    """The accessions whose gene or description has the text, or that of their group."""
    found = []
    for table, accessions in (("proteins", "proteins"), ("sequences", "accession")):
        stored = dataset.result.schema(table).names if dataset.has(table) else []
        if "gene" not in stored:
            continue
        # A gene map gives genes without descriptions.
        rows = dataset.result.table(table, [name for name in (accessions, "gene", "description") if name in stored])
        if is_exact_gene:
            is_meant = pc.equal(pc.utf8_lower(rows["gene"]), text.lower())
        else:
            is_meant = pc.match_substring(rows["gene"], text, ignore_case=True)
            if "description" in stored:
                is_meant = pc.or_kleene(is_meant, pc.match_substring(rows["description"], text, ignore_case=True))
        meant = rows[accessions].filter(is_meant)
        found.append(pc.list_flatten(meant) if table == "proteins" else meant)
    if dataset.has("genes"):  # the protein table has one gene for a group, and the FASTA knows nothing of a map
        has_gene = lists_name("genes", text) if is_exact_gene else lists_text("genes", text)
        of_genes = dataset.browser("genes", Query(), has_gene).distinct(_ACCESSIONS)
        found.append(pa.chunked_array([of_genes.cast(pa.string())]))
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
    if level in ("proteins", "genes"):
        return of_proteins(matches.distinct(_ACCESSIONS))
    if level == "sites":
        return _carried_by(dataset, matches.distinct(column("proforma")))
    return one_of("proforma", matches.distinct(column("proforma")))


def _accepted_by(other: Tables, dataset: Tables, level: Level, q: float) -> Condition:
    """Another dataset accepts the peptide, however each spells fixed modifications, or any name of another row."""
    if level in _NAMES:
        return lists_any(_NAMES[level], other.browser(level, Query(q=q)).distinct(items_of(_NAMES[level])))
    peptide = proforma_without(spelled_by_one(_some_peptides(dataset), _some_peptides(other)))
    return one_of(peptide, other.browser("peptides", Query(q=q)).distinct(peptide))


def _some_peptides(dataset: Tables) -> list[str]:
    batches = TableFile(dataset.files("peptides")[0]).batches(["proforma"], rows=_PEPTIDES_COMPARED)
    return next((batch["proforma"].drop_null().to_pylist() for batch in batches), [])


def _distinct(columns: Iterable[pa.ChunkedArray]) -> pa.Array:
    pieces = [pc.unique(contiguous(values)) for values in columns]
    return pc.unique(pa.concat_arrays(pieces)) if pieces else pa.array([], pa.string())
