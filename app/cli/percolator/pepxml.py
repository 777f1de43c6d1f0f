"""The stand-in's -Q."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.cli.percolator.log import Log
from percogrid.engine.formats.writers.gathering import Gatherer
from percogrid.engine.formats.writers.needs import PEPXML_NEEDS, Demands
from percogrid.engine.formats.writers.pepxml import pepxml_lines
from percogrid.engine.formats.writers.records import Database, Study
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.results import Result
from percogrid.writing.destinations import write_text


def write_pepxml(
    path: Path, psms: pa.Table, q: float, result: Result | None, marks: Sequence[DecoyMark], log: Log
) -> None:
    """The targets and decoys under `q`. Percolator writes them whatever they lack, so that is only warned of."""
    runs = {run["name"]: run for run in result.summary["runs"]} if result else {}
    passing = psms.filter(pc.less(psms["q_value"], q))
    by_run = ((run, passing.filter(pc.equal(passing["run"], run)).to_pylist()) for run in runs)
    gatherer = Gatherer(Demands("pepXML", wants=PEPXML_NEEDS), str(path), runs)
    write_text(path, pepxml_lines(Study(path.name, gatherer.batches(by_run), None, Database(), q, marks), path.name))
    for warning in gatherer.warnings(with_remedies=False):
        log.warn(f"{path}: {warning}")
