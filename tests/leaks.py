"""Plant leaks in a real search, and measure the true error by its entrapment proteins."""

import numpy as np

from support import data, read_rows, write_rows


def _shift(rng, is_target, xcorr, strength):
    return {"planted": rng.normal(size=len(xcorr)) + strength * is_target}


def _lower_for_targets(rng, is_target, xcorr, strength):
    return {"planted": rng.exponential(size=len(xcorr)) + strength * ~is_target}


def _offset_in_a_library(rng, is_target, xcorr, strength):
    """Decoys follow the targets in the file; `strength` is how little the two ranges overlap."""
    return {"planted": np.rint(1e8 * (rng.random(len(xcorr)) + strength * ~is_target))}


def _flag_on_some_targets(rng, is_target, xcorr, strength):
    return {"planted": 1.0 * (is_target & (rng.random(len(xcorr)) < strength))}


def _far_out_for_some_targets(rng, is_target, xcorr, strength):
    return {"planted": rng.normal(size=len(xcorr)) + 6 * (is_target & (rng.random(len(xcorr)) < strength))}


def _missing_for_decoys(rng, is_target, xcorr, strength):
    return {"planted": np.where(~is_target & (rng.random(len(xcorr)) < strength), -1, rng.random(len(xcorr)))}


def _score_fitted_on_the_labels(rng, is_target, xcorr, strength):
    return {"planted": (xcorr - xcorr.mean()) / xcorr.std() + 0.3 * rng.normal(size=len(xcorr)) + strength * is_target}


def _difference_of_two(rng, is_target, xcorr, strength):
    """Each looks like noise."""
    noise = 50 * rng.normal(size=len(xcorr))
    return {"partner": noise, "planted": noise + rng.normal(size=len(xcorr)) + strength * is_target}


def _copy_of_a_real_score(rng, is_target, xcorr, strength):
    return {"planted": xcorr + 0.005 * (rng.normal(size=len(xcorr)) + strength * is_target)}


def _three_at_once(rng, is_target, xcorr, strength):
    return {name: rng.normal(size=len(xcorr)) + strength * is_target for name in ("planted", "planted2", "planted3")}


SHAPES = {
    _shift: (0.2, 0.35, 0.5, 1, 3, 20),
    _lower_for_targets: (0.1, 0.5, 5),
    _offset_in_a_library: (0.05, 0.3, 1),
    _flag_on_some_targets: (0.002, 0.005, 0.02, 0.1, 0.5, 1),
    _far_out_for_some_targets: (0.005, 0.02, 0.15, 0.6),
    _missing_for_decoys: (0.1, 0.5, 1),
    _score_fitted_on_the_labels: (0.1, 0.3, 1, 4),
    _difference_of_two: (0.3, 1, 5),
    _copy_of_a_real_score: (1, 10),
    _three_at_once: (0.25, 1, 4),
}
PLANTS = {
    f"{shape.__name__[1:]} {strength}": (shape, strength)
    for shape, strengths in SHAPES.items()
    for strength in strengths
}


def planted_in_yeast(path, name, seed=0, competed=False):
    """Write the yeast search with a leak. With `competed`, each spectrum first keeps only its best match."""
    header, *rows = read_rows(data("pin/yeast_entrapment.pin"))
    at = header.index("Xcorr")
    if competed:
        rows = list({(row[2], row[3]): row for row in sorted(rows, key=lambda row: float(row[at]))}.values())
    shape, strength = PLANTS[name]
    is_target = np.array([row[1] == "1" for row in rows])
    xcorr = np.array([float(row[at]) for row in rows])
    columns = shape(np.random.default_rng(seed), is_target, xcorr, strength)
    values = zip(*([f"{value:.9g}" for value in column] for column in columns.values()), strict=True)
    rows = [[*row[:at], *planted, *row[at:]] for row, planted in zip(rows, values, strict=True)]
    return write_rows(path, [[*header[:at], *columns, *header[at:]], *rows])


def entrapment_error(result, q=0.01):
    """The true error of the accepted PSMs. Yeast has nine entrapment proteins for each real one."""
    wrong = [all("mimic" in name for name in proteins) for proteins in result.psms(q)["proteins"].to_pylist()]
    return np.mean(wrong or [0]) * (1 + 1 / 9)
