"""The task that goes through a run's accepted matches once, to judge its quality and to tally its peptides."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Hashes, group_starts
from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.loading.keys import peptide_keys
from percogrid.engine.study.by_run import is_accepted
from percogrid.engine.study.quality import QUALITY_COLUMNS, QualityTally, RunQuality, measures_of
from percogrid.engine.summary import RunMeasures
from percogrid.nodes.store.files import read_arrow, write_arrow
from percogrid.nodes.store.results import accepted_rows
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.derive import ELUTION_FILE
from percogrid.nodes.tasks.score import ROWS_FILE

_QUALITY_FILE = "quality.json"


class Survey(TypedDict):
    measures: RunMeasures
    tallied: int  # rows in all its tallies


def tally_file(part: int) -> str:
    return f"tally-{part}.arrow"


def peptide_hashes(proforma: pa.ChunkedArray) -> Hashes:
    """Those by which the table of peptides was cut into parts, so that a part needs one range of a tally."""
    return peptide_keys(proforma, np.zeros(len(proforma), np.bool_))


def survey_run(stage: Stage, parts: Sequence[Stage], derived: Stage | None, enzyme: Enzyme, q: float) -> Survey:
    """The quality is that of the matches at `q`. Each part's tally has the accepted matches of each peptide's hash."""

    def write(folder: Path) -> Survey:
        quality, tallied = QualityTally(enzyme, q), 0
        for number, part in enumerate(parts):
            hashes = [np.zeros(0, np.uint64)]
            for rows in filter(len, accepted_rows(part / ROWS_FILE, QUALITY_COLUMNS, q)):
                quality.add(rows)
                hashes.append(peptide_hashes(rows["proforma"])[is_accepted(rows)])
            keys = np.sort(np.concatenate(hashes))
            starts = group_starts(keys)
            counts = np.diff(starts, append=len(keys)).astype(np.int32)
            write_arrow(pa.table({"key": keys[starts], "psms": counts}), folder / tally_file(number))
            tallied += len(starts)
        found = quality.result(read_arrow(derived / ELUTION_FILE) if derived else None)
        (folder / _QUALITY_FILE).write_text(json.dumps(found, allow_nan=False))
        return {"measures": measures_of(found), "tallied": tallied}

    return stage.build(write)


def load_quality(survey: Stage) -> RunQuality:
    quality: RunQuality = json.loads((survey / _QUALITY_FILE).read_bytes())
    return quality
