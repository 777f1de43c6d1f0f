"""The abundances of a result folder as wide matrices, by sample or by a column of the samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, note, warning
from percogrid.engine.formats.writers.tsv import tsv_lines
from percogrid.engine.quantification.abundances import ABUNDANCE_KEYS, ABUNDANCE_TABLES, ION_TABLE, LINK_TABLES
from percogrid.engine.study.abundance_matrices import RowIndex, distinct_heads, widened_abundances
from percogrid.engine.study.acceptance import GROUP_Q_COLUMN, passes
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.engine.study.groups import one_row_each
from percogrid.engine.study.sample_columns import Sample, column_names, value_of_each_sample
from percogrid.engine.summary import QuantificationRecord, Summary
from percogrid.engine.verdict import VERDICT_COLUMN, Verdict
from percogrid.nodes.store.results import has_table, table_batches, table_files, table_schema

# The level of each matrix, such as `protein_abundance_matrix`.
ABUNDANCE_MATRICES = {f"{table.removesuffix('s')}_matrix": level for level, table in ABUNDANCE_TABLES.items()}
SAMPLES_TABLE = "quantified_samples"  # and not `samples`, which is what users call their own table
# These hold nothing but accepted rows.
QUANTITATIVE_TABLES = (*LINK_TABLES.values(), *ABUNDANCE_TABLES.values(), ION_TABLE)
# The level whose items a table refers to by their numbers. `group` numbers proteins in some, and genes in others.
LEVEL_OF_TABLE = {table: level for level, links in LINK_TABLES.items() for table in (links, ABUNDANCE_TABLES[level])}

_LABELS = {  # the columns that a matrix takes from its level's table, after the key
    "peptides": ["sequence", "proteins"],
    "proteins": ["proteins", "gene", "description", "is_contaminant"],
    "genes": ["genes", "proteins", "is_contaminant"],
    "sites": ["protein", "position", "residue", "modification", "terminus", "window", "is_ambiguous"],
}


def quantification_of(result: Path, summary: Summary) -> QuantificationRecord:
    """How the abundances were made. Raises InputError for a result that has none."""
    if "quantification" not in summary:
        raise InputError.at(result, "has no abundances; `percogrid run` makes them with --quantify")
    return summary["quantification"]


def quantified_samples(summary: Summary) -> dict[str, Sample]:
    """The columns of each sample that has been quantified."""
    samples = summary["quantification"]["samples"] if "quantification" in summary else []
    return {sample["name"]: sample["columns"] for sample in samples}


def accepted_labels(result: Path, level: str, q: float) -> pa.Table:
    """A row for each item of a level that is accepted at `q`, with its key first."""
    files = table_files(result, level)
    schema = table_schema(files)
    labels = [name for name in (ABUNDANCE_KEYS[level], *_LABELS[level]) if name in schema.names]
    deciding = [name for name in ("is_decoy", "q_value", GROUP_Q_COLUMN) if name in schema.names]
    pieces = [schema.empty_table().select(labels)]
    for rows in map(pa.table, table_batches(files, [*labels, *deciding])):
        pieces.append(rows.filter(passes(rows, q)).select(labels))
    accepted = pa.concat_tables(pieces).combine_chunks()
    return one_row_each(accepted) if level == "proteins" else accepted


def batches_within(result: Path, table: str, q: float | None, by_class: bool = False) -> Iterator[pa.RecordBatch]:
    """One of `QUANTITATIVE_TABLES`, without the rows of any peptide, group or site that a stricter `q` rejects.

    With `by_class`, it also lacks the peptides that pass at 1% among all, but not within their class of `--fdr-groups`.
    """
    files = table_files(result, table)
    indexes = {}
    if q is not None and (q < ACCEPTED_Q or by_class):
        levels = [LEVEL_OF_TABLE[table]] if table in LEVEL_OF_TABLE else []
        if "proforma" in table_schema(files).names and has_table(result, "peptides"):  # `percogrid proteins` has none
            levels.append("peptides")
        for level in levels:
            key = ABUNDANCE_KEYS[level]
            indexes[key] = RowIndex(accepted_labels(result, level, q)[key])
    for batch in table_batches(files):
        is_kept = np.ones(len(batch), np.bool_)
        for key, index in indexes.items():
            is_kept &= index.find(batch[key]) >= 0
        yield batch.filter(is_kept) if indexes else batch


def wider_q_findings(q: float | None) -> list[Finding]:
    """The note that a q-value above 1% adds no abundances."""
    if q is None or q <= ACCEPTED_Q:
        return []
    return [note("abundances-at-one-percent", f"Only what is accepted at q <= {ACCEPTED_Q:g} has abundances.")]


@dataclass(frozen=True, kw_only=True)
class AbundanceMatrices:
    """The log2 abundances of the accepted items, with a column for each sample or for each value of the samples."""

    result: Path
    verdict: Verdict
    record: QuantificationRecord
    q: float  # at most 1%
    column_of_sample: Sequence[str]
    columns: Sequence[str]  # each once, in order
    findings: Sequence[Finding]

    @classmethod
    def of(cls, result: Path, summary: Summary, q: float | None = None, by: str | None = None) -> AbundanceMatrices:
        record = quantification_of(result, summary)
        samples = quantified_samples(summary)
        runs = [run["sample"] for run in summary["runs"]]
        of_samples, columns, warnings = value_of_each_sample(samples, runs, by) if by else ([*samples], [*samples], [])
        return cls(
            result=result,
            verdict=Verdict.of(summary),
            record=record,
            q=ACCEPTED_Q if q is None else min(q, ACCEPTED_Q),
            column_of_sample=of_samples,
            columns=columns,
            findings=[*(warning("unclear-samples", message) for message in warnings), *wider_q_findings(q)],
        )

    @property
    def names(self) -> list[str]:
        """The matrices that the result has."""
        return [name for name, level in ABUNDANCE_MATRICES.items() if has_table(self.result, ABUNDANCE_TABLES[level])]

    def wide(self, matrix: str) -> Iterator[pa.Table]:
        """A matrix in at least one piece, from the best row. Peptides without any abundance come last."""
        level = ABUNDANCE_MATRICES[matrix]
        key = ABUNDANCE_KEYS[level]
        files = table_files(self.result, ABUNDANCE_TABLES[level])
        labels = self._labels(level)
        numbers = {name: number for number, name in enumerate(self.columns)}
        pieces = widened_abundances(
            labels,
            table_batches(files, [key, "sample", "log2_abundance"]),
            samples=[sample["name"] for sample in self.record["samples"]],
            column_of_sample=np.array([numbers[name] for name in self.column_of_sample]),
            heads=distinct_heads(self.columns, [*labels.column_names, VERDICT_COLUMN]),
        )
        try:
            if level == "peptides":  # which are stored from the best, and may be too many to hold
                yield from pieces
            else:
                whole = pa.concat_tables(pieces)
                yield whole.take(RowIndex(whole[key]).find(labels[key]))
        except ValueError as error:
            raise InputError.at(self.result, f"{error}; one of its tables was changed") from error

    def lines(self, name: str) -> Iterator[bytes]:
        """A matrix, or the table of samples, as TSV. The verdict stands before a matrix's block of numbers."""
        if name == SAMPLES_TABLE:
            samples = self.samples()
            return tsv_lines(samples.schema, [samples], self.verdict)
        rest = self.wide(name)
        first = next(rest)
        verdict_at = first.num_columns - len(self.columns)
        return tsv_lines(first.schema, chain([first], rest), self.verdict, verdict_at=verdict_at)

    def samples(self) -> pa.Table:
        """A row for each sample, with its columns of the sample table and how many abundances it has."""
        samples = self.record["samples"]
        names = [sample["name"] for sample in samples]
        marks = {"is_reference": [name == self.record["reference"] for name in names]}
        counts = {f"n_{level}": [sample["counts"][level] for sample in samples] for level in self.record["levels"]}
        given = {}
        for column in column_names(sample["columns"] for sample in samples):
            cells = [sample["columns"].get(column) for sample in samples]
            if (column, cells) != ("sample", names):
                given[column] = pa.array(cells, pa.string())
        heads = distinct_heads(list(given), ["sample", *marks, *counts, VERDICT_COLUMN])
        return pa.table({"sample": names, **dict(zip(heads, given.values(), strict=True)), **marks, **counts})

    def _labels(self, level: str) -> pa.Table:
        labels = accepted_labels(self.result, level, self.q)
        if level not in ("proteins", "genes"):
            return labels
        key = ABUNDANCE_KEYS[level]
        has_unique = np.zeros(len(labels), np.bool_)
        for links in table_batches(table_files(self.result, LINK_TABLES[level]), [key, "is_unique"]):
            has_unique |= to_numpy(pc.is_in(contiguous(labels[key]), links[key].filter(links["is_unique"])))
        return labels.append_column("is_razor", [~has_unique])
