"""The tasks that predict each distinct peptide of a dataset once: list them by run, then predict a range of hashes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, Groups, Hashes, contiguous, to_numpy
from percogrid.engine.hashing import hash_text
from percogrid.engine.prediction import deeplc, network
from percogrid.engine.prediction.fixed_mods import VOTERS, FixedMods, complete_sites, infer_fixed_mods
from percogrid.engine.prediction.tokens import tokenise
from percogrid.engine.settings import Predictor
from percogrid.nodes.store.files import load_arrays, read_arrow, read_partition, save_arrays, write_arrow
from percogrid.nodes.store.parts import Part
from percogrid.nodes.store.stages import Stage

_PREDICTIONS_FILE = "predictions.arrow"
_ROWS_AT_ONCE = 16_384


@dataclass(frozen=True)
class _Predictions:
    keys: Hashes  # ascending
    coordinates: Floats


def list_name(part: Part) -> str:
    return part.path.with_suffix(".arrow").name


def _keys_name(part: Part) -> str:
    return part.path.with_suffix(".keys").name


def list_peptides(stage: Stage, parts: Sequence[Part]) -> FixedMods:
    """Store each part's distinct peptides as a predictor sees them, sorted by hash, and the hash of each row."""

    def write(folder: Path) -> FixedMods:
        voters = _lowest(pa.concat_tables(_lowest(_masses(part)) for part in parts))
        masses = pc.coalesce(voters["calculated_mass"], voters["precursor_mass"])
        fixed = infer_fixed_mods(voters["proforma"], to_numpy(masses))
        for part in parts:
            tokens = _tokens(part.read(["proforma"], [])[0], fixed)
            rows = pa.table({"key": hash_text(tokens), "tokens": tokens})
            write_arrow(_distinct(rows), folder / list_name(part))
            write_arrow(rows.select(["key"]), folder / _keys_name(part))
        return fixed

    return stage.build(write)


def predict_retention(stage: Stage, lists: Sequence[Path], partition: int, partitions: int, by: Predictor) -> None:
    """The peptides of all lists that fall into one range of hashes."""

    def write(folder: Path) -> None:
        peptides = _distinct(pa.concat_tables(read_partition(lists, "key", partition, partitions)))
        predictor = deeplc if by == "deeplc" else network
        pieces = [
            predictor.predict_coordinates(contiguous(peptides["tokens"][start : start + 4 * _ROWS_AT_ONCE]))
            for start in range(0, max(len(peptides), 1), 4 * _ROWS_AT_ONCE)
        ]
        coordinates = np.concatenate([piece.clip(-100, 100).astype(np.float16) for piece in pieces])
        save_arrays(_Predictions(to_numpy(peptides["key"]), coordinates), folder / _PREDICTIONS_FILE)

    stage.fill(write)


def coordinates_of(psms: pa.Table, fixed: FixedMods, predicted: Sequence[Stage]) -> Floats:
    """Look up each row's peptide. Without predictions there are no columns."""
    return _looked_up(hash_text(_tokens(psms, fixed)), predicted) if predicted else np.zeros((len(psms), 0))


def coordinates_of_part(part: Part, rows: int, listed: Stage, predicted: Sequence[Stage]) -> Floats:
    """The same for all rows of a part that `list_peptides` has seen."""
    if not predicted:
        return np.zeros((rows, 0))
    return _looked_up(to_numpy(read_arrow(listed / _keys_name(part))["key"]), predicted)


def _looked_up(wanted: Hashes, predicted: Sequence[Stage]) -> Floats:
    keys, rows = np.unique(wanted, return_inverse=True)
    pieces = []
    for stage in predicted:
        stored = load_arrays(_Predictions, stage / _PREDICTIONS_FILE)
        own = (
            keys[keys.searchsorted(stored.keys[0]) : keys.searchsorted(stored.keys[-1], "right")]
            if len(stored.keys)
            else keys[:0]
        )
        pieces.append(stored.coordinates.take(stored.keys.searchsorted(own), axis=0))
    return np.asarray(np.concatenate(pieces).take(rows, axis=0))


def _tokens(psms: pa.Table, fixed: FixedMods) -> pa.Array:
    starts = range(0, max(len(psms), 1), _ROWS_AT_ONCE)
    return pa.concat_arrays(
        [tokenise(complete_sites(psms["proforma"][at : at + _ROWS_AT_ONCE], fixed)) for at in starts]
    )


def _distinct(peptides: pa.Table) -> pa.Table:
    return peptides.take(Groups(to_numpy(peptides["key"])).best())


def _masses(part: Part) -> pa.Table:
    return part.read(["match_key", "proforma", "calculated_mass", "precursor_mass"], [])[0]


def _lowest(psms: pa.Table) -> pa.Table:
    """A sample that depends on no order of rows."""
    return psms.take(np.argsort(to_numpy(psms["match_key"]))[:VOTERS])
