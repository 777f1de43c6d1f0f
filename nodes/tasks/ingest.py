"""The task that parses one run into the store."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Groups, to_numpy
from percogrid.engine.formats.searches.records import PsmBlock
from percogrid.engine.hashing import combine, hash_float_columns, hash_text
from percogrid.engine.loading.keys import peptide_keys, protein_keys, scan_keys, spectrum_keys
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.run_reader import RunReader
from percogrid.engine.settings import ReadSettings
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.files import write_parquet
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.parts import ParsedRun, RunContents, feature_column, part_name
from percogrid.nodes.store.shuffle import Shuffle
from percogrid.nodes.store.stages import Store

_MIN_IN_STEP = 0.75  # chance gives at most 0.63, at four ranks


def ingest(store: Store, run: Run, settings: ReadSettings, decoy_pattern: str | None, budget: Budget) -> ParsedRun:
    """Read a run into parts of whole spectra. The same content under any name is read only once."""
    inputs = Inputs(run.paths)
    stage = store.run_stage(inputs.hashes, len(run.searches), settings, decoy_pattern, budget)

    def write(folder: Path) -> RunContents:
        with inputs.unchanged(), TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            return _parse(RunReader(run, settings, decoy_pattern, Path(scratch)), budget, folder)

    return ParsedRun(run.name, stage, stage.build(write), inputs.described)


def _parse(reader: RunReader, budget: Budget, folder: Path) -> RunContents:
    shuffle = Shuffle(folder, "spectrum_key", budget.part_bytes)
    for block in reader.blocks(budget.block_bytes):
        shuffle.add(_stored(block, reader.features))
    totals: Counter[str] = Counter()
    for number, part in enumerate(shuffle.parts()):
        is_decoy = reader.final_labels(part)
        part = _with_keys(part, is_decoy)
        totals.update(_count(part, is_decoy))
        write_parquet(part, folder / part_name(number))
    reader.check_labels(totals["psms"], totals["decoys"])
    reader.check_pair()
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
        "features": reader.features,
        "direction": reader.direction,
        "decoy_mark": reader.mark.record() if reader.mark else None,
        "fragment_tolerance": reader.fragment_tolerance,
        "warnings": reader.warnings(),
    }


def _stored(block: PsmBlock, features: list[str]) -> pa.Table:
    psms, scans = block.psms, scan_keys(block.psms)
    protein_sets, leaders = protein_keys(psms["proteins"])
    return pa.table(
        {
            **{name: psms[name] for name in psms.column_names},
            "scan_key": scans,
            "spectrum_key": spectrum_keys(psms, scans),
            "protein_key": leaders,
            "match_key": combine(hash_text(psms["psm_id"]), protein_sets, hash_float_columns(block.features)),
            **dict(zip(map(feature_column, features), block.features, strict=True)),
        }
    )


def _with_keys(part: pa.Table, is_decoy: Flags) -> pa.Table:
    """Add what depends on the final labels."""
    columns = {name: part[name] for name in part.column_names}
    peptides = peptide_keys(part["peptide"], is_decoy)
    matches = combine(to_numpy(part["match_key"]), to_numpy(part["spectrum_key"]), peptides)
    return pa.table(columns | {"is_decoy": is_decoy, "peptide_key": peptides, "match_key": matches})


def _count(part: pa.Table, is_decoy: Flags) -> dict[str, int]:
    spectra = Groups(to_numpy(part["spectrum_key"]))
    decoys = np.add.reduceat(is_decoy[spectra.order], spectra.starts, dtype=np.int64)
    targets = spectra.sizes - decoys
    has_both = (targets > 0) & (decoys > 0)
    return {
        "parts": 1,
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
