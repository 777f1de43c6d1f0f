"""Write a simulated study to a folder."""

from __future__ import annotations

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from percogrid.engine.arrays import contiguous
from percogrid.engine.calibration.simulation import Simulation, Study
from percogrid.engine.errors import UsageError
from percogrid.engine.formats.writers.tsv import write_lines
from percogrid.engine.version import FORMAT_VERSION
from percogrid.nodes.store.disk import storage_errors, whole_file
from percogrid.nodes.store.files import write_parquet

PSM_TRUTH = "truth_psms.parquet"
PROTEIN_TRUTH = "truth_proteins.parquet"

_TRUTH_SCHEMA = pa.schema(
    [("run", pa.string()), ("psm_id", pa.string()), ("is_correct", pa.bool_())],
    {"percogrid.format_version": str(FORMAT_VERSION)},
)


def write_study(folder: Path, simulation: Simulation, overwrite: bool) -> list[Path]:
    """Write the runs as PIN files and the truth beside them. Returns the runs' paths."""
    paths = [folder / f"sim{number:04}.pin" for number in range(1, simulation.runs + 1)]
    old = [*folder.glob("sim[0-9][0-9][0-9][0-9].pin"), *folder.glob(PSM_TRUTH), *folder.glob(PROTEIN_TRUTH)]
    if old and not overwrite:
        raise UsageError(f"{folder}: holds simulated runs already. Add --overwrite, or choose another -o")
    study = Study(simulation)
    with storage_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for path in old:
            path.unlink()
        with whole_file(folder / PSM_TRUTH) as draft, pq.ParquetWriter(draft, _TRUTH_SCHEMA) as truth:
            for number, path in enumerate(paths):
                rows, is_correct = study.run(number, path.stem)
                _write_pin(rows, path)
                run = pa.repeat(path.stem, len(rows))
                truth.write_table(pa.table([run, rows["SpecId"], is_correct], schema=_TRUTH_SCHEMA))
        with whole_file(folder / PROTEIN_TRUTH) as draft:
            write_parquet(pa.table({"protein": study.accessions, "is_present": study.is_present}), draft)
    return paths


def _write_pin(rows: pa.Table, path: Path) -> None:
    with whole_file(path) as draft, draft.open("wb") as handle:
        handle.write(("\t".join(rows.column_names) + "\n").encode())
        write_lines(handle, [contiguous(column).cast(pa.string()) for column in rows.columns])
