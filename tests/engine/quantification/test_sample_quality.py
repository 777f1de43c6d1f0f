"""How samples are compared, and which are named, on matrices whose faults are known."""

import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from percogrid.engine.plots.report import templates
from percogrid.engine.plots.samples import samples_view
from percogrid.engine.quantification.quality import (
    AbundanceMatrix,
    principal_components,
    sample_findings,
    sample_quality,
)
from percogrid.nodes.store import sample_quality as stored


def simulated(seed, samples=12, conditions=2, effect=1.0, plex=0, rows=400):
    """A record and its matrix, without a fault. A fifth of the rows differ between conditions, by about `effect`.

    Samples differ in noise and loading, the noise has heavy tails, and faint values are often missing. With `plex`, so
    many samples at a time share an error as large as their own, and conditions are dealt to the plexes at random.
    """
    rng = np.random.default_rng(seed)
    of_samples = rng.permutation(np.arange(samples) % conditions)
    changes = effect * rng.normal(size=(rows, conditions)) * (rng.random((rows, 1)) < 0.2)
    noise = 0.15 * rng.standard_t(4, (rows, samples)) * np.exp(rng.normal(0, 0.3, samples))
    values = rng.normal(22, 2, (rows, 1)) + changes[:, of_samples] + noise
    if plex:
        values += rng.normal(0, 0.2, (rows, samples))[:, np.arange(samples) // plex]
    values[values + rng.normal(0, 1, values.shape) < 19.5] = np.nan
    described = [
        {
            "name": f"s{at}",
            "columns": {"condition": f"c{condition}"},
            "measurements": [
                {
                    "plex": f"p{at // plex}" if plex else None,
                    "channel": str(at % plex) if plex else None,
                    "offset": rng.normal(0, 0.5),
                    "is_normalised": True,
                }
            ],
        }
        for at, condition in enumerate(of_samples)
    ]
    record = {"samples": described, "reference": None, "plexes": {}, "normalised": True}
    return {**record, "levels": {"proteins": {"measured": rows}}}, values


def judge(record, values):
    for sample, count in zip(record["samples"], np.isfinite(values).sum(axis=0).tolist(), strict=True):
        sample["counts"] = {"proteins": count, "peptides": count}
    completeness = np.bincount(np.isfinite(values).sum(axis=1), minlength=values.shape[1] + 1)[1:].tolist()
    with warnings.catch_warnings(action="error"):
        quality = sample_quality(record, AbundanceMatrix("proteins", values, completeness))
    return quality, [finding["code"] for finding in sample_findings(record, quality)]


def swap(record, values):
    """Exchange the first sample with one of another condition, and give their numbers."""
    conditions = [sample["columns"] for sample in record["samples"]]
    other = next(at for at, condition in enumerate(conditions) if condition != conditions[0])
    values[:, [0, other]] = values[:, [other, 0]]
    return [0, other]


def marked(quality, key):
    return [at for at, sample in enumerate(quality["samples"]) if sample[key]]


@pytest.mark.parametrize("effect", [0, 1])
@pytest.mark.parametrize(("samples", "plex"), [(6, 0), (19, 0), (20, 10)])
def test_sound_studies_raise_no_alarm(samples, plex, effect):
    assert [judge(*simulated(seed, samples, effect=effect, plex=plex))[1] for seed in range(15)] == [[]] * 15


@pytest.mark.parametrize("samples", [6, 19, 600])
def test_swapped_samples_are_named(samples):
    record, values = simulated(1, samples)
    swapped = swap(record, values)
    quality, codes = judge(record, values)
    assert (marked(quality, "resembles"), codes) == (swapped, ["misplaced-samples"])
    assert set(swapped) <= set(quality["correlated"])


@pytest.mark.parametrize("samples", [2, 12])
def test_failed_samples_are_named(samples):
    record, values = simulated(2, samples)
    values[100:, 0] = np.nan
    record["samples"][1]["measurements"][0]["offset"] = -5
    quality, codes = judge(record, values)
    assert [sample["faults"] for sample in quality["samples"][:2]] == [["few values"], ["low signal"]]
    assert (marked(quality, "faults"), codes) == ([0, 1], ["sparse-samples", "faint-samples"])


def test_a_faint_sample_is_found_without_normalisation():
    record, values = simulated(3)
    for sample in record["samples"]:
        sample["measurements"][0].update(offset=0, is_normalised=False)
    values[:, 4] -= 4
    quality, codes = judge(record, values)
    assert (marked(quality, "faults"), codes) == ([4], ["faint-samples"])
    assert quality["samples"][4]["signal"] == pytest.approx(-4, abs=0.1)


def test_the_controls_of_a_pull_down_have_not_failed():
    record, values = simulated(4)
    values[100:, [sample["columns"]["condition"] == "c0" for sample in record["samples"]]] = np.nan
    assert judge(record, values)[1] == []


@pytest.mark.parametrize("shape", [(40, 7), (7, 40)])
def test_components_are_those_of_the_svd(shape):
    values = np.random.default_rng(5).normal(size=shape)
    values -= values.mean(axis=1, keepdims=True)
    scores, explained = principal_components(values)
    _, singular, axes = np.linalg.svd(values, full_matrices=False)
    assert np.abs(scores) == pytest.approx(np.abs(axes.T * singular)[:, :3])
    assert explained == pytest.approx((singular**2 / (singular**2).sum())[:3])


@pytest.mark.parametrize(("samples", "rows"), [(1, 50), (2, 50), (3, 1), (4, 0), (19, 50), (1200, 100)])
def test_any_number_of_samples_makes_a_small_page(samples, rows):
    record, values = simulated(6, samples, rows=rows)
    values[:, 2:3] = np.nan
    view = samples_view(record, judge(record, values)[0])
    shared = templates().get_template("figures.html").module
    assert len(shared.plots(view["charts"]) + shared.run_grouping(view["data"], "sample")) < 200_000
    assert len(view["data"]["runs"]) == min(samples, 1000)
    assert ("components" in [chart["kind"] for chart in view["charts"]]) == (samples >= 19)


def test_the_rows_that_are_drawn_do_not_depend_on_the_parts_of_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_MOST_ROWS", 100)
    record, values = simulated(7, samples=5)
    rows, columns = np.nonzero(np.isfinite(values))
    table = pa.table({"group": rows, "sample": [f"s{at}" for at in columns], "log2_abundance": values[rows, columns]})
    matrices = []
    for size in (len(table), 37):
        folder = tmp_path / str(size) / "protein_abundances.parquet"
        folder.mkdir(parents=True)
        for start in range(0, len(table), size):
            pq.write_table(table.slice(start, size), folder / f"part-{start:05}.parquet")
        matrices.append(stored.abundance_matrix(folder.parent, record))
    np.testing.assert_array_equal(matrices[0].values, matrices[1].values)
    assert 70 < len(matrices[1].values) < 130
    assert {row.tobytes() for row in matrices[1].values} <= {row.tobytes() for row in values}
    assert matrices[1].completeness == np.bincount(np.bincount(rows))[1:].tolist()
