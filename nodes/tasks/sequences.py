"""The task that stores the sequences of the proteins that the dashboard shows."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import bounds_of, contiguous, ranges
from percogrid.engine.proteins.sequences import entries_of
from percogrid.nodes.store.files import read_parquet, write_parquet
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import load_database
from percogrid.nodes.tasks.rows import ROWS_FILE

_SEQUENCES_UP_TO_Q = 0.05
_LEAST_SEQUENCES = 500


def write_sequences(stage: Stage, proteins: Stage, database: Stage) -> None:
    """Of the target groups that someone may look at: the accepted ones, and the best of a short list."""

    def write(folder: Path) -> None:
        table = read_parquet(proteins / ROWS_FILE, ["proteins", "is_decoy", "q_value"])
        table = table.filter(pc.invert(table["is_decoy"]))
        table = table[: max(pc.sum(pc.less_equal(table["q_value"], _SEQUENCES_UP_TO_Q)).as_py() or 0, _LEAST_SEQUENCES)]
        entries, known = load_database(database)
        names = contiguous(table["proteins"]).flatten()
        found = entries_of(names, contiguous(entries["accession"]))[0]
        names = names.filter(found >= 0)
        found = found[found >= 0]
        lengths = np.diff(known.bounds)[found]
        buffers = bounds_of(lengths).astype(np.int32), known.residues[ranges(known.bounds[found], lengths)]
        sequences = pa.StringArray.from_buffers(len(found), *map(pa.py_buffer, buffers))
        described = {name: entries[name].take(found) for name in ("gene", "description")}
        write_parquet(pa.table({"accession": names, **described, "sequence": sequences}), folder / ROWS_FILE)

    stage.fill(write)
