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
from percogrid.engine.verdict import Verdict
from percogrid.results import Result
from percogrid.writing.destinations import write_text


def write_pepxml(
    path: Path, psms: pa.Table, q: float, result: Result | None, marks: Sequence[DecoyMark], verdict: Verdict, log: Log
) -> None:
    """The targets and decoys under `q`. Percolator writes them whatever they lack, so that is only warned of."""
    runs = {run["name"]: run for run in result.summary["runs"]} if result else {}
    passing = psms.filter(pc.less(psms["q_value"], q))
    passing = passing.append_column("is_accepted", pc.invert(passing["is_decoy"]))
    passing = passing.append_column("named_proteins", passing["proteins"])
    by_run = ((run, passing.filter(pc.equal(passing["run"], run)).to_pylist()) for run in runs)
    gatherer = Gatherer(Demands("pepXML", wants=PEPXML_NEEDS, may_lose_accepted=True), str(path), runs)
    study = Study(path.name, verdict, gatherer.batches(by_run), [], Database(), q, marks)
    write_text(path, pepxml_lines(study, path.name))
    for finding in gatherer.findings():
        log.warn(f"{path}: {finding['message']}")  # the advice names options that the stand-in lacks
