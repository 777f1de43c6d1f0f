"""Train the built-in retention predictor, and write its weights.

    python training/train.py ../shared/data labelled.npz engine/prediction/retention.npz

The network learns the principal components of the model-labelled times that label.py made. From those same
coordinates it must also give the measured times of each retention table, through a small head that is not shipped.
"""

from __future__ import annotations

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from tables import TABLES, read_table
from torch import Tensor, nn

from percogrid.engine.arrays import Groups, bounds_of, text_bytes
from percogrid.engine.prediction import network
from percogrid.engine.prediction.network import CEILING, DENSE_UNIT, DILATIONS, END, POOLED_SITES, UNIT, WINDOW
from percogrid.engine.prediction.sites import Sites
from percogrid.engine.prediction.tokens import TOKENS, tokenise

EMBEDDING = 16
WIDTH = 40
DENSE_WIDTH = 128
DENSE_LAYERS = 2
COORDINATES = 32
_BATCH = 128
_LABELLED_BATCHES = 4  # a batch has peptides of one length, so a step takes several, and one measured
_HELD_OUT = 5000
_MEASURED_WEIGHT = 0.1
_MATRIX_RATE = 0.015
_OTHER_RATE = 0.008
_WARM_UP = 100

_clipped = nn.Hardtanh(0, CEILING)


class Network(nn.Module):
    """The twin of engine/prediction/network.py."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Parameter(0.5 * torch.randn(len(TOKENS), EMBEDDING))
        self.window = nn.Linear(WINDOW * EMBEDDING, WIDTH)
        self.convolutions = nn.ModuleList(nn.Linear(3 * WIDTH, WIDTH) for _ in DILATIONS)
        self.first = nn.Linear(2 * WIDTH + (1 + 2 * END) * EMBEDDING, DENSE_WIDTH)
        self.dense = nn.ModuleList(nn.Linear(DENSE_WIDTH, DENSE_WIDTH) for _ in range(DENSE_LAYERS))
        self.output = nn.Linear(DENSE_WIDTH, COORDINATES)
        self.measured = nn.Sequential(nn.Linear(COORDINATES, 32), nn.Tanh(), nn.Linear(32, len(TABLES)))
        nn.init.zeros_(self.output.weight)

    def forward(self, batches: list[Tensor]) -> Tensor:
        """Each batch is sites × peptides."""
        state = self.first(torch.cat([self._described(tokens) for tokens in batches])).relu()
        for layer in self.dense:
            state = state + layer(state).relu()
        return self.output(state)

    def _described(self, tokens: Tensor) -> Tensor:
        embedded = self.embedding.index_select(0, tokens.flatten()).view(*tokens.shape, -1)
        state = _clipped(_convolved(embedded, self.window, 1))
        for gap, layer in zip(DILATIONS, self.convolutions, strict=True):
            state = state + _clipped(_convolved(state, layer, gap))
        ends = embedded[network.end_sites(len(tokens))].transpose(0, 1).flatten(1)
        return torch.cat([state.sum(0) / POOLED_SITES, state.max(0).values, embedded.sum(0) / 4, ends], 1)

    def exported(self) -> dict[str, np.ndarray]:
        """The weights as whole numbers, with the embedding multiplied into tables."""
        found = {name: value.double().numpy() for name, value in self.state_dict().items()}

        def stacked(layers: str, part: str, count: int) -> np.ndarray:
            return np.stack([found[f"{layers}.{at}.{part}"].T for at in range(count)])

        window = found["embedding"] @ found["window.weight"].T.reshape(WINDOW, EMBEDDING, WIDTH)
        window[WINDOW // 2] += found["window.bias"]
        pooled, rest = np.split(found["first.weight"].T, [2 * WIDTH])
        counts, *ends = found["embedding"] @ rest.reshape(-1, EMBEDDING, DENSE_WIDTH)
        ends[0] += found["first.bias"]
        scaled = {
            "site_window": window * UNIT,
            "site_taps": stacked("convolutions", "weight", len(DILATIONS)).reshape(-1, 3, WIDTH, WIDTH) * UNIT,
            "site_bias": stacked("convolutions", "bias", len(DILATIONS)) * UNIT,
            "pooled": pooled * DENSE_UNIT,
            "counts": counts / 4 * DENSE_UNIT,
            "ends": np.stack(ends) * UNIT,
            "dense": stacked("dense", "weight", DENSE_LAYERS) * DENSE_UNIT,
            "dense_bias": stacked("dense", "bias", DENSE_LAYERS) * UNIT,
            "output": found["output.weight"].T * DENSE_UNIT,
            "output_bias": found["output.bias"] * DENSE_UNIT,
        }
        return {name: np.rint(values).astype(np.int32) for name, values in scaled.items()}


def _convolved(state: Tensor, layer: nn.Linear, gap: int) -> Tensor:
    """Sites × peptides × channels, taken for one image with its channels last, which is the fastest layout."""
    kernel = layer.weight.view(WIDTH, -1, 1, state.shape[2]).permute(0, 3, 1, 2)
    reach = kernel.shape[2] // 2 * gap
    image = nn.functional.conv2d(state[None].permute(0, 3, 1, 2), kernel, layer.bias, 1, (reach, 0), (gap, 1))
    return image.permute(0, 2, 3, 1).squeeze(0)


class Orthogonalised(torch.optim.Optimizer):
    """Momentum whose step is made nearly orthogonal by Newton-Schulz rounds (Muon; Jordan et al. 2024)."""

    def __init__(self, matrices: list[Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:
        [group] = self.param_groups
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix)).lerp_(matrix.grad, 0.05)
            step = matrix.grad.lerp(momentum, 0.95)
            step /= step.norm() + 1e-12
            for _ in range(5):
                square = step @ step.T
                step = 3.4445 * step + (2.0315 * square @ square - 4.775 * square) @ step
            matrix.mul_(1 - 0.02 * group["lr"]).sub_(step, alpha=group["lr"])


@dataclass
class Examples:
    tokens: np.ndarray
    sizes: np.ndarray
    values: np.ndarray  # peptides × outputs

    def batches(self, rng: np.random.Generator):
        """Tokens and values, for ever."""
        starts = bounds_of(self.sizes)
        by_size = Groups(self.sizes)
        while True:
            epoch = [
                rows
                for alike in np.split(by_size.order, by_size.starts[1:])
                for rows in np.array_split(rng.permutation(np.sort(alike)), math.ceil(len(alike) / _BATCH))
            ]
            for at in rng.permutation(len(epoch)):
                rows = epoch[at]
                tokens = self.tokens[starts[rows] + np.arange(self.sizes[rows[0]])[:, None]]
                yield torch.from_numpy(tokens.astype(np.int64)), torch.from_numpy(self.values[rows])

    def split(self, count: int) -> tuple[Examples, Examples]:
        cut = self.sizes[:count].sum()
        return (
            Examples(self.tokens[:cut], self.sizes[:count], self.values[:count]),
            Examples(self.tokens[cut:], self.sizes[count:], self.values[count:]),
        )


def _standardised(times: np.ndarray) -> np.ndarray:
    low, middle, high = np.nanquantile(times, [0.16, 0.5, 0.84], axis=0)
    return ((times - middle) / ((high - low) / 2)).clip(-5, 5).astype(np.float32)


def labelled_examples(path: Path) -> Examples:
    with np.load(path) as stored:
        times = _standardised(stored["times"])
        axes = np.linalg.eigh(np.cov(times.T))[1][:, ::-1][:, :COORDINATES]
        axes *= np.sign(axes.sum(axis=0)) / math.sqrt(times.shape[1])
        return Examples(stored["tokens"], stored["sizes"], (times - times.mean(axis=0)) @ axes.astype(np.float32))


def measured_examples(data: Path) -> Examples:
    """A column for each table, missing where it lacks the peptide."""
    tables = [read_table(data, name) for name in TABLES]
    peptides = sorted(set().union(*tables))
    times = np.array([[table.get(peptide, np.nan) for table in tables] for peptide in peptides])
    tokens, starts, stops = text_bytes(tokenise(Sites.of(pa.array(peptides))))
    return Examples(tokens, stops - starts, _standardised(times))


def train(labelled: Examples, measured: Examples, steps: int, seed: int) -> Network:
    torch.manual_seed(seed)
    model = Network()
    rng = np.random.default_rng(seed)
    matrices = [layer.weight for layer in (model.window, *model.convolutions, model.first, *model.dense)]
    others = [value for value in model.parameters() if not any(value is matrix for matrix in matrices)]
    optimisers = [Orthogonalised(matrices, _MATRIX_RATE), torch.optim.Adam(others, _OTHER_RATE, betas=(0.9, 0.99))]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: min((step + 1) / _WARM_UP, 1 - step / steps))
        for optimiser in optimisers
    ]
    labelled_batches = labelled.batches(rng)
    measured_batches = measured.batches(rng)
    recent = []
    for step in range(1, steps + 1):
        tokens, values = zip(*(next(labelled_batches) for _ in range(_LABELLED_BATCHES)), strict=True)
        measured_tokens, times = next(measured_batches)
        found = model([*tokens, measured_tokens])
        # Distances and not their squares, since either kind of label is now and then far off.
        distances = (found[: -len(times)] - torch.cat(values)).norm(dim=1)
        errors = (model.measured(found[-len(times) :]) - times.nan_to_num())[times.isfinite()].abs()
        model.zero_grad()
        (distances.sum() / _LABELLED_BATCHES + _MEASURED_WEIGHT * errors.sum()).div(_BATCH).backward()
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            schedule.step()
        recent.append((distances.mean().item(), errors.mean().item()))
        if step % (steps // 10) == 0:
            print("step {:,}: labelled {:.4f}, measured {:.4f}".format(step, *np.mean(recent, axis=0)), flush=True)
            recent.clear()
    return model


def held_out_distance(stored: dict[str, np.ndarray], examples: Examples) -> float:
    """The mean error on these examples, by the NumPy network, so that this checks the export too."""
    pieces = np.split(examples.tokens, bounds_of(examples.sizes)[1:-1])
    found = network.predict_coordinates(pa.array([piece.tobytes() for piece in pieces]), network.as_weights(stored))
    return float(np.linalg.norm(found - examples.values, axis=1).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder with retention/")
    parser.add_argument("labelled", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=24_000)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    held_out, labelled = labelled_examples(given.labelled).split(_HELD_OUT)
    stored = train(labelled, measured_examples(given.data), given.steps, given.seed).exported()
    np.savez_compressed(given.output, **stored)
    print(f"held out: {held_out_distance(stored, held_out):.4f}")


if __name__ == "__main__":
    main()
