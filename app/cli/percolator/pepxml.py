"""The stand-in's pepXML, which -Q asks for."""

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
from percogrid.nodes.store.parts import ParsedRun
from percogrid.writing.destinations import write_text


def write_pepxml(
    path: Path,
    psms: pa.Table,
    *,
    threshold: float,
    runs: Sequence[ParsedRun],
    marks: Sequence[DecoyMark],
    verdict: Verdict,
    log: Log,
) -> None:
    """Write the targets and decoys under a q-value. Percolator writes them whatever they lack, so that only warns."""
    passing = psms.filter(pc.less(psms["q_value"], threshold))
    passing = passing.append_column("is_accepted", pc.invert(passing["is_decoy"]))
    passing = passing.append_column("named_proteins", passing["proteins"])
    records = {run.name: _origin(run) for run in runs}
    rows_by_run = ((name, passing.filter(pc.equal(passing["run"], name)).to_pylist()) for name in records)
    gatherer = Gatherer(Demands("pepXML", wants=PEPXML_NEEDS, may_lose_accepted=True), str(path), records)
    study = Study(
        name=path.name,
        verdict=verdict,
        batches=gatherer.batches(rows_by_run),
        groups=[],
        database=Database(),
        threshold=threshold,
        decoy_marks=marks,
    )
    write_text(path, pepxml_lines(study, path.name))
    for finding in gatherer.findings():
        log.warn(f"{path}: {finding['message']}")  # the advice names options that the stand-in lacks


def _origin(run: ParsedRun) -> dict[str, object]:
    """What an export must know of a run's input, under the keys that a result's summary has for it."""
    understanding = run.contents["understanding"]
    return {
        "inputs": run.inputs,
        "engine": understanding["engine"],
        "retention_unit": understanding["retention_unit"],
        "spectrum_file": run.contents["spectrum_file"] if run.contents["is_cut"] else understanding["spectrum_file"],
    }
