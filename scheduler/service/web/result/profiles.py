"""The abundances that the page of one protein, gene, site or peptide shows, looked up in a dataset's tables."""

from __future__ import annotations

import glob
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from percogrid.engine.plots.samples import PeptideProfile, profile_charts, sample_data
from percogrid.engine.quantification.abundances import ABUNDANCE_KEYS, ABUNDANCE_TABLES, LINK_TABLES
from percogrid.engine.quantification.quality import SampleQuality
from percogrid.engine.quantification.swaps import conditions_of
from percogrid.nodes.store.sample_quality import read_sample_quality
from percogrid.scheduler.service.web.result.roles import role_of
from percogrid.scheduler.service.web.tables import duck
from percogrid.scheduler.service.web.tables.datasets import Row, ServedDataset

_MOST_PEPTIDES = 30
_TABLE = "read_parquet(?, hive_partitioning = false)"


def sample_quality_of(dataset: ServedDataset) -> SampleQuality | None:
    """How the samples compare. That holds no row, and so needs no consent."""
    return read_sample_quality(dataset.workspace.results(dataset.job) / dataset.name)


def abundance_view(dataset: ServedDataset, level: str, item: int | str) -> dict[str, Any]:
    """The values of profile.html for one row of a level. Empty if that level is not quantified."""
    record = dataset.summary.get("quantification")
    if not (record and dataset.has(ABUNDANCE_TABLES[level])):
        return {}
    sql = f'SELECT * FROM {_TABLE} WHERE "{ABUNDANCE_KEYS[level]}" = ?'
    rows = {row["sample"]: row for row in _rows(dataset, sql, _files(dataset, ABUNDANCE_TABLES[level]), item)}
    if not rows:
        return {"abundance": {"by_sample": {}}}
    is_razor = any(row.get("is_razor") for row in rows.values())
    links = _links(dataset, level, item)
    peptides = _peptides(dataset, level, links[:_MOST_PEPTIDES], is_razor)
    names = [sample["name"] for sample in record["samples"]]
    profile = {sample: row["log2_abundance"] for sample, row in rows.items()}
    view = {
        "noun": "site" if level == "sites" else "group",
        "by_sample": rows,
        "conditions": dict(zip(names, conditions_of(record), strict=True)),
        "is_razor": is_razor,
        "peptides": peptides,
        "peptide_count": len(links),
        "charts": profile_charts(names, profile, peptides),
        "data": sample_data(record, sample_quality_of(dataset), range(len(names))),
    }
    return {"abundance": view}


def _links(dataset: ServedDataset, level: str, item: int | str) -> list[Row]:
    """A group's peptides that have an abundance: first those that count for it, and then those in most samples."""
    if level not in LINK_TABLES or not dataset.has(LINK_TABLES[level]):
        return []
    # A site is measured by every peptide that carries it, as a group is by its unique ones.
    marks = "true AS is_unique, true AS is_razor" if level == "sites" else "is_unique, is_razor"
    sql = f"""
        WITH links AS (SELECT proforma, {marks} FROM {_TABLE} WHERE "{ABUNDANCE_KEYS[level]}" = ?)
        SELECT proforma, links.is_unique, links.is_razor FROM links JOIN {_TABLE} USING (proforma)
        GROUP BY proforma, links.is_unique, links.is_razor
        ORDER BY links.is_unique DESC, links.is_razor DESC, count(*) DESC, avg(log2_abundance) DESC, proforma
    """
    return _rows(dataset, sql, _files(dataset, LINK_TABLES[level]), item, _files(dataset, ABUNDANCE_TABLES["peptides"]))


def _peptides(dataset: ServedDataset, level: str, links: Sequence[Row], is_by_razor: bool) -> list[PeptideProfile]:
    if not links:
        return []
    names = [link["proforma"] for link in links]
    sql = f"SELECT proforma, sample, log2_abundance FROM {_TABLE} WHERE proforma IN ({', '.join('?' * len(names))})"
    values = defaultdict[str, dict[str, float]](dict)
    for row in _rows(dataset, sql, _files(dataset, ABUNDANCE_TABLES["peptides"]), *names):
        values[row["proforma"]][row["sample"]] = row["log2_abundance"]
    peptides = []
    for link in links:
        role = role_of(link)
        is_counted = role == ("razor" if is_by_razor else "unique")
        shown_role = "" if level == "sites" else role
        peptides.append(PeptideProfile(link["proforma"], shown_role, is_counted, values[link["proforma"]]))
    return peptides


def _files(dataset: ServedDataset, table: str) -> list[str]:
    """A table's files as DuckDB's patterns. This is where consent is asked for."""
    return [glob.escape(str(path)) for path in dataset.files(table)]


def _rows(dataset: ServedDataset, sql: str, *values: object) -> list[Row]:
    with duck.cursor(dataset.workspace.query_scratch) as connection:
        found = connection.execute(sql, values)
        names = [column[0] for column in found.description]
        return [dict(zip(names, row, strict=True)) for row in found.fetchall()]
