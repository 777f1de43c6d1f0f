"""The task that parses one run into the store."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Groups, to_numpy
from percogrid.engine.decoys import Marker, MarkerTally, only_marked
from percogrid.engine.errors import InputError
from percogrid.engine.formats.detect import open_run
from percogrid.engine.formats.psms import Reader
from percogrid.engine.hashing import combine, hash_float_columns, hash_text
from percogrid.engine.identity import peptide_keys, protein_keys, scan_keys, spectrum_keys
from percogrid.engine.rescoring.columns import missing_features, shared_features
from percogrid.nodes.budget import Budget
from percogrid.nodes.files import write_parquet
from percogrid.nodes.inputs import Inputs
from percogrid.nodes.parts import ParsedRun, feature_column, part_name
from percogrid.nodes.shuffle import Shuffle
from percogrid.nodes.store import Facts, Store

_LEAST_SHARED_SPECTRA = 0.2  # of the smaller search of a pair


@dataclass(frozen=True)
class Run:
    """One search of one spectrum file."""

    name: str
    target: Path
    decoy: Path | None = None  # a separate decoy search

    @property
    def paths(self) -> list[Path]:
        return [self.target, self.decoy] if self.decoy else [self.target]


def ingest(store: Store, run: Run, decoy_pattern: str | None, budget: Budget) -> ParsedRun:
    inputs = Inputs(run.paths)
    stage = store.run_stage(inputs.hashes, decoy_pattern, budget)

    def write(folder: Path) -> Facts:
        with inputs.unchanged():
            return _parse(run, decoy_pattern, budget, folder)

    return ParsedRun(run.name, stage, stage.build(write), inputs.described)


def _parse(run: Run, decoy_pattern: str | None, budget: Budget, folder: Path) -> Facts:
    readers = [open_run(path) for path in run.paths]
    features = _features_of(run, readers)
    shuffle, tally = Shuffle(folder, "spectrum_key", budget.part_bytes), MarkerTally(decoy_pattern)
    warnings = []  # each with the number of its file, since the same content may come under another name
    for number, reader in enumerate(readers):
        notes = _read(reader, run.paths[number], features, number == 1, shuffle, tally, budget)
        warnings += [(number, note) for note in notes]

    totals: Counter[str] = Counter()
    for number, part in enumerate(shuffle.parts()):
        is_decoy = to_numpy(part["is_decoy"])
        if tally.given:
            is_decoy = is_decoy | only_marked(part["proteins"], [tally.given])
        part = _with_keys(part, is_decoy)
        totals.update(_count(part, is_decoy))
        write_parquet(part, folder / part_name(number))
    _check_labels(run, totals, tally)

    marker = tally.agreeing_with_labels()
    if marker or not run.decoy:
        warnings += [(0, note) for note in tally.warnings()]
    return {
        **totals,
        "fingerprint": totals["fingerprint"] % 2**64,
        "features": features,
        "direction": readers[0].direction,
        "marker": marker and asdict(marker),
        "warnings": warnings,
    }


def _features_of(run: Run, readers: list[Reader]) -> list[str]:
    first, last = readers[0].features, readers[-1].features
    if differing := missing_features(first, last) + missing_features(last, first):
        cause = f"its features differ from those of its target search {run.target.name}: {', '.join(differing)}"
        raise InputError.at(run.paths[-1], cause)
    return shared_features({"decoy": last, "target": first})


def _read(
    reader: Reader,
    path: Path,
    features: list[str],
    all_decoys: bool,
    shuffle: Shuffle,
    tally: MarkerTally,
    budget: Budget,
) -> list[str]:
    """Pass one file's rows on, and return its warnings."""
    rows, not_finite, unnamed = 0, np.zeros(len(reader.features), np.int64), 0
    for block in reader.blocks(budget.block_bytes):
        psms, count = block.psms, len(block.psms)
        columns = {name: psms[name] for name in psms.column_names}
        if all_decoys:
            columns["is_decoy"] = pa.array(np.ones(count, np.bool_))
        tally.add(psms["proteins"], to_numpy(columns["is_decoy"]))
        scans = scan_keys(psms)
        protein_sets, leaders = protein_keys(psms["proteins"])
        columns |= {
            "scan_key": scans,
            "spectrum_key": spectrum_keys(psms, scans),
            "protein_key": leaders,
            "match_key": combine(hash_text(psms["psm_id"]), protein_sets, hash_float_columns(block.features)),
        }
        columns |= {feature_column(name): np.zeros(count, np.float32) for name in features}
        columns |= dict(zip(map(feature_column, reader.features), block.features, strict=True))
        shuffle.add(pa.table(columns))
        rows += count
        unnamed += int((leaders == 0).sum())
        not_finite += count - np.count_nonzero(np.isfinite(block.features), axis=1)
    if rows == 0:
        raise InputError.at(path, "the file is empty but for its header: it holds no PSMs")
    warnings = list(reader.warnings)
    if not_finite.any():
        counts = ", ".join(f"{name} ({n:,})" for name, n in zip(reader.features, not_finite, strict=True) if n)
        warnings.append(
            f"values are missing or not finite in {counts}. A missing value counts as the feature's mean, "
            "an infinite one as its largest or smallest value."
        )
    if unnamed:
        warnings.append(f"{unnamed:,} PSMs name no protein. They are scored, but support no protein.")
    return warnings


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


def paired_spectra(counts: Facts) -> int:
    """The spectra that have both a target and a decoy match."""
    return int(counts["spectra_with_target"] + counts["spectra_with_decoy"] - counts["spectra"])


def _check_labels(run: Run, totals: Counter[str], tally: MarkerTally) -> None:
    if totals["decoys"] == 0:
        raise InputError.at(
            run.target, f"there are no decoy PSMs, so no error rate can be estimated. {_no_decoys(tally)}"
        )
    if totals["decoys"] == totals["psms"]:
        cause = "If this is the decoy search of a pair, give the target search as the input and this with --decoy."
        if tally.given and tally.targets:
            cause = f"Every protein carries {tally.given}; give one that only decoys have."
        raise InputError.at(run.target, f"there are no target PSMs. {cause}")
    smaller = min(totals["spectra_with_target"], totals["spectra_with_decoy"])
    if run.decoy and paired_spectra(dict(totals)) < _LEAST_SHARED_SPECTRA * smaller:
        cause = (
            f"shares only {paired_spectra(dict(totals)):,} of {smaller:,} spectra with {run.target.name}. "
            "A target and a decoy search must be of the same spectrum file"
        )
        raise InputError.at(run.decoy, cause)


def _no_decoys(tally: MarkerTally) -> str:
    if tally.given:
        return f"No label marks one, and no match has only proteins with {tally.given}."
    marker: Marker | None = tally.common()
    if marker:
        return (
            f"Every row is labelled target, yet some proteins carry {marker}: the search engine was probably "
            f"told another decoy mark. Add --decoy-pattern {marker.text!r}."
        )
    return (
        "Probably the database had no decoys, or they were filtered out. Search a target-decoy database, give "
        "a separate decoy search with --decoy, or name the decoys' mark with --decoy-pattern."
    )
