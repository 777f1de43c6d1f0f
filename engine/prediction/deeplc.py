"""Retention by DeepLC (Bouwmeester et al. 2021), which the extra of that name installs."""

from __future__ import annotations

import threading
from functools import cache
from importlib.util import find_spec

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats
from percogrid.engine.errors import UsageError
from percogrid.engine.hashing import bucket_of, combine
from percogrid.engine.prediction.tokens import TOKENS

_SETUPS = 128  # of DeepLC's thousands of gradients and columns
_RANK = 64  # of its output
_BATCH = 64
_PROBES = 500
_WILDEST = 8  # in standard deviations; far from any real peptide, DeepLC's times run away
_FIRST_CALL = threading.Lock()  # its imports and caches are not made for threads


def require_deeplc() -> None:
    if find_spec("deeplc") is None:
        raise UsageError(
            "the predictor deeplc is not installed. In percogrid's source folder, and on every node of a farm, run "
            "pip install '.[deeplc]'; or else use --predictor builtin"
        )


def predict_coordinates(peptides: pa.Array) -> NDArray[np.float32]:
    """Tokenised peptides × the principal components of their times, scaled as the built-in predictor's are."""
    with _FIRST_CALL:
        means, spreads, axes = _components()
    return np.asarray(((predict_setups(peptides) - means) / spreads).clip(-_WILDEST, _WILDEST) @ axes, np.float32)


def predict_setups(peptides: pa.Array) -> NDArray[np.float32]:
    """Tokenised peptides × their retention times in some of DeepLC's setups."""
    require_deeplc()
    import deeplc

    if len(peptides) == 0:
        return np.zeros((0, _SETUPS), np.float32)
    spelled = _spelled_tokens()
    # DeepLC reads the four residues at each end.
    texts = ["".join(spelled[token] for token in tokens) + "G" * (6 - len(tokens)) for tokens in peptides.to_pylist()]
    options = {"num_threads": 1, "show_progress": False, "batch_size": _BATCH, "device": "cpu"}
    times = deeplc.predict(texts, return_matrix=True, predict_kwargs=options)
    return np.asarray(times[:, np.linspace(0, times.shape[1] - 1, _SETUPS).astype(int)], np.float32)


def _spelled_tokens() -> list[str]:
    """Each token in ProForma: by formula, since a name would make DeepLC's parser download Unimod."""
    spelled = []
    for letter, modification in TOKENS:
        tag = f"[Formula:{modification.formula}]" if modification else ""
        spelled.append(letter + tag if letter.isupper() else tag and f"{tag}-")
    return spelled


@cache
def _components() -> tuple[Floats, Floats, Floats]:
    """The means, spreads and principal axes of the setups' times.

    They come from made-up peptides that are always the same, so that every task gives coordinates in one space.
    """
    residues = [token for token, (letter, _) in enumerate(TOKENS) if letter.isupper()]
    common = np.array(residues + 8 * [token for token in residues if TOKENS[token][1] is None], np.uint8)
    drawn = common[bucket_of(combine(np.arange(_PROBES * 26)), len(common))].reshape(_PROBES, -1)
    times = predict_setups(pa.array([row[: 7 + at % 20].tobytes() for at, row in enumerate(drawn)])).astype(np.float64)
    axes = np.linalg.eigh(np.corrcoef(times.T))[1][:, ::-1][:, :_RANK]
    return times.mean(axis=0), times.std(axis=0), axes * np.sign(axes.sum(axis=0)) / np.sqrt(_SETUPS)
