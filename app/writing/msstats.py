"""Export the intensities of a quantified result for MSstats or MSstatsTMT."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, contiguous, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.formats.writers.tsv import joined
from percogrid.engine.quantification.abundances import ABUNDANCE_TABLES, ION_TABLE, LINK_TABLES
from percogrid.engine.quantification.msstats import JoinedRun, MsstatsDesign
from percogrid.engine.study.abundance_matrices import RowIndex
from percogrid.engine.study.by_run import ACCEPTED_Q
from percogrid.nodes.store.abundance_matrices import accepted_labels, quantification_of, wider_q_findings
from percogrid.nodes.store.reader import ResultReader
from percogrid.nodes.store.table_file import TableFile
from percogrid.writing.destinations import check_destinations, destination
from percogrid.writing.reporting import log_findings


def export_msstats(result: ResultReader, path: Path, *, q: float, by: str | None, overwrite: bool) -> None:
    """Write a row for each ion of the peptides that measure a group, in each run and channel."""
    design = MsstatsDesign(quantification_of(result.path, result.summary), by)
    if not result.has(ABUNDANCE_TABLES["proteins"]):
        raise InputError.at(
            result.path, "has no protein groups, which MSstats needs; run the job without --no-proteins"
        )
    check_destinations([path], [], overwrite)
    groups = _MeasuredGroups(result, min(q, ACCEPTED_Q))
    files = _files_of_runs(result)
    feature_count = 0
    with destination(path) as handle:
        handle.write(design.header(result.verdict))
        for run in design.runs(set(files)):
            ions = {name: _ions_of(name, files[name]) for injections in run.fractions for name in injections}
            features = groups.features(run, design.joined(run, ions))
            feature_count += len(features)
            handle.writelines(design.lines(run, features, result.verdict))
        if not feature_count:
            cause = f"no protein group at q <= {min(q, ACCEPTED_Q):g} has an abundance, so MSstats would get nothing"
            raise InputError.at(result.path, cause)
    log_findings(wider_q_findings(q))


class _MeasuredGroups:
    """The accepted groups, the peptides that measure each, and the samples in which it has an abundance."""

    def __init__(self, result: ResultReader, q: float) -> None:
        groups = accepted_labels(result.path, "proteins", q)
        index = RowIndex(groups["group"])
        self._names = joined(contiguous(groups["proteins"]))

        links = result.table(LINK_TABLES["proteins"])
        has_unique = pc.is_in(links["group"], contiguous(links["group"].filter(links["is_unique"])))
        links = links.filter(pc.if_else(has_unique, links["is_unique"], links["is_razor"]))
        links = links.filter(
            RowIndex(accepted_labels(result.path, "peptides", q)["proforma"]).find(links["proforma"]) >= 0
        )
        self._peptides = RowIndex(links["proforma"])
        self._group_of_peptide = np.append(index.find(links["group"]), -1)  # the last is for any other peptide

        self._samples = {sample["name"]: at for at, sample in enumerate(result.summary["quantification"]["samples"])}
        names = pa.array(list(self._samples), pa.string())
        self._has_abundance: Flags = np.zeros((len(names), len(groups) + 1), np.bool_)
        for rows in result.batches(ABUNDANCE_TABLES["proteins"], ["group", "sample"]):
            self._has_abundance[to_numpy(pc.index_in(rows["sample"], names)), index.find(rows["group"])] = True
        self._has_abundance[:, -1] = False  # which stands for no accepted group

    def features(self, run: JoinedRun, ions: pa.Table) -> pa.Table:
        """The ions that measure a group, with its name in `protein`, from the best group.

        Where the result gives a group no abundance, MSstats gets none of its ions either. They are then likelier to
        come from another protein, or the plex's reference lacks the group.
        """
        groups = self._group_of_peptide[self._peptides.find(ions["proforma"])]
        samples = [self._samples[name] for name in run.samples]
        is_measured = np.logical_or.reduce(self._has_abundance[samples])
        rows = np.flatnonzero(is_measured[groups])
        rows = rows[np.argsort(groups[rows], kind="stable")]
        return ions.take(rows).append_column("protein", self._names.take(groups[rows]))


def _files_of_runs(result: ResultReader) -> dict[str, list[Path]]:
    """The parts of `ion_intensities` that hold each run."""
    files = defaultdict(list)
    for path in result.files(ION_TABLE):
        for run in pc.unique(TableFile(path).read(["run"])["run"]).to_pylist():
            files[run].append(path)
    return dict(files)


def _ions_of(run: str, files: list[Path]) -> pa.Table:
    rows = pa.concat_tables(pa.table(batch) for path in files for batch in TableFile(path).batches())
    return rows.filter(pc.equal(rows["run"], run))
