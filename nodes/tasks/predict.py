"""Predict retention for a run's matches: by the built-in network on the spot, or by DeepLC once for all runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Floats, Groups, contiguous, to_numpy
from percogrid.engine.hashing import hash_text
from percogrid.engine.prediction import deeplc
from percogrid.engine.prediction.cache import PredictionCache, stored_precision
from percogrid.engine.prediction.fixed_mods import VOTERS, FixedMods, complete_sites, infer_fixed_mods
from percogrid.engine.prediction.tokens import tokenise
from percogrid.engine.settings import Predictor
from percogrid.nodes.store.budget import Budget
from percogrid.nodes.store.parts import Part
from percogrid.nodes.store.ranges import KEY, KeyRange, write_sorted
from percogrid.nodes.store.stages import Stage

Predict = Callable[[pa.Array], Floats]  # from tokens

PREDICTIONS_FILE = "predictions.arrow"
_ROWS_AT_ONCE = 16_384
_BUDGET_PER_SLOT = 128  # so that the cache takes about half of what a table may

_cache_of_process = lru_cache(1)(PredictionCache)


def fixed_mods(parts: Sequence[Part]) -> FixedMods:
    """Those that the masses show, but the peptides do not spell."""
    columns = ["match_key", "proforma", "calculated_mass", "precursor_mass"]
    voters = _lowest(pa.concat_tables(_lowest(part.read(columns)[0]) for part in parts))
    masses = pc.coalesce(voters["calculated_mass"], voters["precursor_mass"])
    return infer_fixed_mods(voters["proforma"], to_numpy(masses))


def predictor_for(name: Predictor, budget: Budget, predicted: KeyRange | None) -> Predict | None:
    if predicted is None:
        return _cache_of_process(budget.part_bytes // _BUDGET_PER_SLOT).coordinates if name == "builtin" else None
    rows = predicted.read().sort_by("peptide")
    keys = to_numpy(rows["peptide"])
    coordinates = to_numpy(contiguous(rows["coordinates"]).flatten())
    return lambda tokens: coordinates.reshape(len(keys), -1)[keys.searchsorted(hash_text(tokens))]


def coordinates_of(psms: pa.Table, fixed: FixedMods, predict: Predict | None) -> Floats:
    """Without a predictor there are no columns."""
    return predict(_tokens(psms, fixed)) if predict else np.zeros((len(psms), 0))


def list_peptides(parts: Sequence[Part], fixed: FixedMods, address: int, path: Path) -> int:
    """Store a run's distinct peptides as a predictor sees them, with the key at which it will look for the answers."""
    pieces = []
    for part in parts:
        tokens = _tokens(part.read(["proforma"])[0], fixed)
        pieces.append(_distinct(pa.table({KEY: hash_text(tokens), "tokens": tokens})))
    rows = _distinct(pa.concat_tables(pieces))
    write_sorted(rows.append_column("address", [np.full(len(rows), address, np.uint64)]), path)
    return int(rows.nbytes)


def predict_by_deeplc(stage: Stage, listed: KeyRange) -> int:
    """Each peptide of a range once, and an answer for each run that has it. Returns the size of those."""

    def write(folder: Path) -> int:
        rows = listed.read()
        peptides = _distinct(rows)
        starts = range(0, max(len(peptides), 1), 4 * _ROWS_AT_ONCE)
        pieces = [deeplc.predict_coordinates(contiguous(peptides["tokens"][at : at + starts.step])) for at in starts]
        values = stored_precision(np.concatenate(pieces))[to_numpy(peptides[KEY]).searchsorted(to_numpy(rows[KEY]))]
        coordinates = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        answers = pa.table({KEY: rows["address"], "peptide": rows[KEY], "coordinates": coordinates})
        write_sorted(answers, folder / PREDICTIONS_FILE)
        return int(answers.nbytes)

    return stage.build(write)


def _tokens(psms: pa.Table, fixed: FixedMods) -> pa.Array:
    starts = range(0, max(len(psms), 1), _ROWS_AT_ONCE)
    return pa.concat_arrays(
        [tokenise(complete_sites(psms["proforma"][at : at + _ROWS_AT_ONCE], fixed)) for at in starts]
    )


def _distinct(peptides: pa.Table) -> pa.Table:
    return peptides.take(Groups(to_numpy(peptides[KEY])).best())


def _lowest(psms: pa.Table) -> pa.Table:
    """A sample that depends on no order of rows."""
    return psms.take(np.argsort(to_numpy(psms["match_key"]))[:VOTERS])
