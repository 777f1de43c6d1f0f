"""The built-in predictor: a small network that places a peptide in a space in which every gradient is nearly linear.

A window of five tokens and two dilated convolutions describe each site. Their sum and their maximum, the counts of
the tokens and the tokens at both ends then pass three dense layers. training/train.py makes the weights.

Weights and activations are whole numbers, small enough that floating point holds every sum exactly. A peptide's
result therefore depends neither on the others in its batch nor on the BLAS library.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from importlib.resources import files

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine import kernels
from percogrid.engine.arrays import Groups, Ints, text_bytes

WEIGHTS_FILE = "retention.npz"
WINDOW = 5
DILATIONS = (3, 4)
END = 4  # END counts the sites at each end, with the terminus
UNIT = 256  # stands for 1 in an activation or in a weight of a convolution
DENSE_UNIT = 4096  # the same in a weight of a dense layer
CEILING = 8  # no activation of a site exceeds it, which bounds the sums
POOLED_SITES = 16  # sums over sites are divided by this

_SITES_AT_ONCE = 2048  # stay in the processor's cache

Weights = Mapping[str, NDArray[np.floating]]


@cache
def shipped_weights() -> Weights:
    with files(__package__).joinpath(WEIGHTS_FILE).open("rb") as handle, np.load(handle) as stored:
        return as_weights(stored)


def as_weights(stored: Mapping[str, NDArray[np.integer]]) -> Weights:
    return {name: values.astype(np.float32 if "site" in name else np.float64) for name, values in stored.items()}


def predict_coordinates(peptides: pa.Array, weights: Weights | None = None) -> NDArray[np.float32]:
    """Tokenised peptides × coordinates. The first is hydrophobicity; the others tell how columns differ."""
    is_shipped = weights is None
    weights = weights or shipped_weights()
    tokens, starts, stops = text_bytes(peptides)
    coordinates = np.zeros((len(starts), weights["output"].shape[1]), np.float32)
    is_done = np.zeros(len(starts), np.bool_)
    if kernels.library and is_shipped and tokens.max() < len(weights["counts"]):
        packed, max_square = _for_the_kernel()
        bounds = np.append(starts, stops[-1:])
        kernels.library.predict_coordinates(
            packed, len(packed), max_square, tokens, bounds, len(starts), coordinates, is_done
        )
    left = np.flatnonzero(~is_done)
    by_size = Groups((stops - starts)[left])
    for alike in np.split(left[by_size.order], by_size.starts[1:]) if len(left) else ():
        size = int(stops[alike[0]] - starts[alike[0]])
        for rows in np.array_split(alike, -(-len(alike) * size // (16 * _SITES_AT_ONCE))):
            coordinates[rows] = _whole(tokens[starts[rows] + np.arange(size)[:, None]].astype(np.intp), weights)
    return coordinates


@cache
def _for_the_kernel() -> tuple[NDArray[np.int16], int]:
    """The weights as kernels/network.c lays them out, and the squared length of inputs that overflow no sum."""
    weights = dict(shipped_weights())
    longest = max(np.square(weights[name]).sum(axis=-2).max() for name in ("pooled", "dense", "output"))
    for name in ("site_taps", "pooled", "dense", "output"):
        weights[name] = weights[name].reshape(-1, 2, weights[name].shape[-1]).transpose(0, 2, 1)
    order = "site_window site_taps site_bias pooled counts ends dense dense_bias output output_bias"
    return np.concatenate([weights[name].ravel() for name in order.split()]).astype(np.int16), int(2**60 / longest)


def end_sites(size: int) -> list[int]:
    return [min(max(at, 0), size - 1) for at in (*range(END), *range(size - END, size))]


def _whole(tokens: Ints, weights: Weights) -> NDArray[np.floating]:
    """The whole network in NumPy. `tokens` are sites × peptides of one length."""
    size, count = tokens.shape
    kinds = len(weights["counts"])
    step = _SITES_AT_ONCE // size
    pooled = np.concatenate([_pooled(tokens[:, at : at + step], weights) for at in range(0, count, step)])
    counts = np.bincount((tokens + kinds * np.arange(count)).ravel(), minlength=count * kinds).reshape(count, kinds)
    state = np.rint((pooled @ weights["pooled"] + counts @ weights["counts"] * UNIT) / DENSE_UNIT)
    for table, site in zip(weights["ends"], end_sites(size), strict=True):
        state += table.take(tokens[site], axis=0)
    state = state.clip(min=0)
    for matrix, bias in zip(weights["dense"], weights["dense_bias"], strict=True):
        state += np.rint(state @ matrix / DENSE_UNIT + bias).clip(min=0)
    return np.asarray((state @ weights["output"] / UNIT + weights["output_bias"]) / DENSE_UNIT)


def _pooled(tokens: Ints, weights: Weights) -> NDArray[np.floating]:
    """The convolutions, and then each channel's sum and maximum over the sites."""
    tables = weights["site_window"]
    half = WINDOW // 2
    state = tables[half].take(tokens, axis=0)
    for gap in range(1, half + 1):
        state[gap:] += tables[half - gap].take(tokens[:-gap], axis=0)
        state[:-gap] += tables[half + gap].take(tokens[gap:], axis=0)
    state.clip(0, CEILING * UNIT, out=state)
    for gap, taps, bias in zip(DILATIONS, weights["site_taps"], weights["site_bias"], strict=True):
        flat = state.reshape(-1, state.shape[2])
        reach = gap * state.shape[1]
        change = flat @ taps[1]
        change[reach:] += flat[:-reach] @ taps[0]
        change[:-reach] += flat[reach:] @ taps[2]
        change *= np.float32(1 / UNIT)
        np.rint(change, out=change)
        change += bias
        flat += change.clip(0, CEILING * UNIT, out=change)
    return np.hstack([state.sum(axis=0) / POOLED_SITES, state.max(axis=0)], dtype=np.float64)
