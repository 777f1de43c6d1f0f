"""The task that parses one run into the store."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Groups, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.features.fragments import IONS_COLUMN
from percogrid.engine.loading.loaded_run import LoadedRun
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.same_spectra import Sketch, same_spectra
from percogrid.engine.settings import ReadSettings
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.files import load_arrays, save_arrays, write_parquet
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.parts import SKETCH_FILE, ParsedRun, RunContents, part_name
from percogrid.nodes.store.shuffle import Shuffle
from percogrid.nodes.store.stages import Stage, Store

_MIN_IN_STEP = 0.75  # chance gives at most 0.63, at four ranks


def ingest(
    store: Store, run: Run, settings: ReadSettings, decoy_pattern: str | None, budget: Budget, needs_decoys: bool = True
) -> ParsedRun:
    """Read a run into parts of whole spectra. The same content under any name is read only once."""
    inputs = Inputs(run.paths)
    stage = store.run_stage(inputs.hashes, len(run.searches), settings, decoy_pattern, budget, needs_decoys)

    def write(folder: Path) -> RunContents:
        with inputs.unchanged(), TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            sizes = budget.block_bytes, budget.part_bytes
            return _store(LoadedRun(run, settings, decoy_pattern, Path(scratch), sizes), budget, folder, needs_decoys)

    return ParsedRun(run.name, stage, stage.build(write), inputs.described)


def _store(loaded: LoadedRun, budget: Budget, folder: Path, needs_decoys: bool) -> RunContents:
    shuffle, reader = Shuffle(folder, "scan_key", budget.part_bytes), loaded.reader
    for table in loaded.tables():
        shuffle.add(table)
    totals, sketches = Counter[str](), list[Sketch]()
    for number, part in enumerate(map(loaded.with_keys, shuffle.parts())):
        totals.update(_count(part, to_numpy(part["is_decoy"])))
        sketches.append(Sketch.of(part, loaded.feature_columns))
        write_parquet(part, folder / part_name(number), is_kept_work=True)
    save_arrays(reduce(Sketch.joined, sketches), folder / SKETCH_FILE)
    try:
        reader.check_labels(totals["psms"], totals["decoys"])
    except InputError as error:
        if needs_decoys:
            raise
        loaded.doubts.append((0, str(error).partition(": ")[2]))
    loaded.check_pair()
    return {
        "parts": totals["parts"],
        "psms": totals["psms"],
        "decoys": totals["decoys"],
        "spectra": totals["spectra"],
        "spectra_with_several": totals["spectra_with_several"],
        "spectra_with_both": totals["spectra_with_both"],
        "spectra_in_step": totals["spectra_in_step"],
        "fingerprint": totals["fingerprint"] % 2**64,
        "is_pair": reader.is_pair,
        "has_ions": totals["with_ions"] > 0,
        "features": reader.features,
        "direction": reader.direction,
        "decoy_mark": reader.mark.record() if reader.mark else None,
        "fragment_tolerance": reader.fragment_tolerance,
        "understanding": loaded.understanding(),
        "dropped": dict(loaded.dropped),
        "warnings": loaded.warnings,
        "doubts": loaded.doubts,
    }


def find_same_spectra(stage: Stage, runs: Sequence[tuple[Stage, list[str]]]) -> list[tuple[int, int]]:
    """The pairs of runs, each given with its features, that are searches of the same spectra."""

    def write(_: Path) -> list[tuple[int, int]]:
        return same_spectra(
            [load_arrays(Sketch, run / SKETCH_FILE, copy=True) for run, _ in runs], [own for _, own in runs]
        )

    return stage.build(write)


def _count(part: pa.Table, is_decoy: Flags) -> dict[str, int]:
    spectra = Groups(to_numpy(part["spectrum_key"]))
    decoys = np.add.reduceat(is_decoy[spectra.order], spectra.starts, dtype=np.int64)
    targets = spectra.sizes - decoys
    has_both = (targets > 0) & (decoys > 0)
    return {
        "parts": 1,
        "with_ions": len(part) - part[IONS_COLUMN].null_count if IONS_COLUMN in part.column_names else 0,
        "psms": len(part),
        "decoys": int(decoys.sum()),
        "spectra": len(spectra.starts),
        "spectra_with_several": int((spectra.sizes > 1).sum()),
        "spectra_with_both": int(has_both.sum()),
        "spectra_in_step": int((decoys[has_both] % targets[has_both] == 0).sum()),
        "fingerprint": int(to_numpy(part["match_key"]).sum()),
    }


def is_separate_search(contents: RunContents) -> bool:
    """Whether most spectra have both a target and a decoy match, and not by chance.

    The top ranks of a concatenated search hold both too, but in any mix. Separate searches give as many of each,
    or a whole number of decoys for each target.
    """
    is_in_step = contents["is_pair"] or contents["spectra_in_step"] >= _MIN_IN_STEP * contents["spectra_with_several"]
    return bool(is_in_step and 2 * contents["spectra_with_both"] >= contents["spectra"])
