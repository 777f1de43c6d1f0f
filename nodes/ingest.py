"""The task that parses one run into the store."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa

from percogrid.engine.arrays import Flags, Groups, to_numpy
from percogrid.engine.formats.psms import PsmBlock
from percogrid.engine.formats.search_run import Run, RunReader
from percogrid.engine.hashing import combine, hash_float_columns, hash_text
from percogrid.engine.identity import peptide_keys, protein_keys, scan_keys, spectrum_keys
from percogrid.engine.settings import ReadSettings
from percogrid.nodes.budget import Budget
from percogrid.nodes.files import write_parquet
from percogrid.nodes.inputs import Inputs
from percogrid.nodes.parts import ParsedRun, feature_column, part_name
from percogrid.nodes.shuffle import Shuffle
from percogrid.nodes.store import Facts, Store


def ingest(store: Store, run: Run, settings: ReadSettings, decoy_pattern: str | None, budget: Budget) -> ParsedRun:
    inputs = Inputs(run.paths)
    stage = store.run_stage(inputs.hashes, len(run.searches), settings, decoy_pattern, budget)

    def write(folder: Path) -> Facts:
        with inputs.unchanged(), TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            return _parse(RunReader(run, settings, decoy_pattern, Path(scratch)), budget, folder)

    return ParsedRun(run.name, stage, stage.build(write), inputs.described)


def _parse(reader: RunReader, budget: Budget, folder: Path) -> Facts:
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
        **totals,
        "fingerprint": totals["fingerprint"] % 2**64,
        "features": reader.features,
        "direction": reader.direction,
        "marker": reader.marker and asdict(reader.marker),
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
    return {
        "parts": 1,
        "psms": len(part),
        "decoys": int(is_decoy.sum()),
        "spectra": len(spectra.starts),
        "spectra_with_target": int(spectra.maximum(~is_decoy).sum()),
        "spectra_with_decoy": int(spectra.maximum(is_decoy).sum()),
        "fingerprint": int(to_numpy(part["match_key"]).sum()),
    }


def is_separate_search(counts: Facts) -> bool:
    """Whether most spectra have both a target and a decoy match."""
    paired = counts["spectra_with_target"] + counts["spectra_with_decoy"] - counts["spectra"]
    return bool(2 * paired >= counts["spectra"])
