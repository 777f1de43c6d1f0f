"""From the ions of each run to abundances: add up fractions, normalise, and summarise each range of items.

An *item* is what gets an abundance, such as a peptide or a protein group. Each sample or plex writes its rows sorted by
item, and each task of the next step takes one range of items from them all.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Floats, Ints, contiguous, distinct, to_numpy
from percogrid.engine.quantification import fractions
from percogrid.engine.quantification.abundances import Abundances
from percogrid.engine.quantification.isobaric import Bridge, join_plexes
from percogrid.engine.quantification.items import ItemLinks
from percogrid.engine.quantification.label_free import peptides_and_charges, summarise_ions
from percogrid.engine.quantification.matching import added_up
from percogrid.engine.quantification.normalise import Normalisation
from percogrid.nodes.store.files import (
    ROWS_FILE,
    load_arrays,
    read_arrow,
    save_arrays,
    write_arrow,
    write_measurements,
)
from percogrid.nodes.store.ranges import KEY, KeyRange, spread, write_sorted
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.measure import PEPTIDES_FILE, StoredIons, items_file, links_file

_SHARED_FILE = "for-normalisation.arrow"
_NORMALISATION_FILE = "normalisation.arrow"
# Samples are normalised on the best peptides: so many values in all, but on no fewer peptides than this.
_VALUES_TO_NORMALISE = 1_000_000
_FEWEST_TO_NORMALISE = 2000
_PROTEINS_TO_NORMALISE = 100  # a plex with fewer is normalised on its peptides


def level_file(level: str) -> str:
    return f"{level}.arrow"


@dataclass(frozen=True, kw_only=True)
class QuantPlan:
    """What every task of one quantification must know."""

    index: Stage
    items: Mapping[str, int]  # how many each level has
    sample_count: int
    normalise: bool


class Offsets(TypedDict):
    """What was taken off the log2 intensities of some samples, or of a plex's channels."""

    offsets: list[float]
    shared_rows: list[int]  # that each has in common with another


class AddedUp(TypedDict):
    sizes: dict[str, int]  # of each level's rows, in bytes
    channels: Offsets | None  # of a plex
    unbridged: dict[str, int]  # each level's items that the plex's reference lacks


def _offsets_of(normalisation: Normalisation) -> Offsets:
    return {"offsets": normalisation.offsets.tolist(), "shared_rows": normalisation.shared_rows.tolist()}


def _ions_of(run: Stage) -> fractions.Ions:
    stored = StoredIons.load(run)
    return stored.ions, stored.intensities


def _links(plan: QuantPlan, level: str) -> ItemLinks:
    return load_arrays(ItemLinks, plan.index / links_file(level))


def _write_level(plan: QuantPlan, level: str, columns: dict[str, object], folder: Path) -> int:
    rows = pa.table(columns)
    write_sorted(
        rows.append_column(KEY, [spread(to_numpy(rows["item"]), plan.items[level])]), folder / level_file(level)
    )
    return int(rows.nbytes)


def add_up_sample(stage: Stage, sample: int, runs: Sequence[Sequence[Stage]], plan: QuantPlan) -> AddedUp:
    """Store a label-free sample's ions for each level. `runs` are the injections of each of its fractions."""

    def write(folder: Path) -> AddedUp:
        of_fractions = [fractions.averaged(list(map(_ions_of, repeats)), plan.normalise) for repeats in runs]
        ions, intensities = fractions.summed(of_fractions)
        values = np.log2(intensities[:, 0])
        peptides, _ = peptides_and_charges(ions)

        is_contaminant = to_numpy(read_arrow(plan.index / PEPTIDES_FILE)["is_contaminant"].take(peptides))
        is_best = peptides < max(_VALUES_TO_NORMALISE // plan.sample_count, _FEWEST_TO_NORMALISE)
        write_arrow(pa.table({"ion": ions, "value": values}).filter(is_best & ~is_contaminant), folder / _SHARED_FILE)

        sizes = {}
        for level in plan.items:
            links = _links(plan, level)
            rows, places = links.spread(peptides)
            columns: dict[str, object] = {
                "item": links.items[places],
                "is_exclusive": links.is_exclusive[places],
                "ion": ions[rows],
                "sample": np.full(len(rows), sample, np.int32),
                "value": values[rows],
            }
            sizes[level] = _write_level(plan, level, columns, folder)
        return {"sizes": sizes, "channels": None, "unbridged": {}}

    return stage.build(write)


def normalise_samples(stage: Stage, samples: Sequence[Stage], is_wanted: bool) -> Offsets:
    """Fit the offsets of all label-free samples."""

    def write(folder: Path) -> Offsets:
        columns = []
        for sample in samples:
            table = read_arrow(sample / _SHARED_FILE)
            columns.append((to_numpy(table["ion"]).copy(), to_numpy(table["value"]).copy()))  # which frees the file
        all_ions = distinct(np.concatenate([ions for ions, _ in columns]))
        matrix = np.full((len(all_ions), len(samples)), np.nan)
        for number, (ions, values) in enumerate(columns):
            matrix[all_ions.searchsorted(ions), number] = values
        normalisation = Normalisation.of(matrix, is_wanted)
        save_arrays(normalisation, folder / _NORMALISATION_FILE)
        return _offsets_of(normalisation)

    return stage.build(write)


def add_up_plex(stage: Stage, plex: int, runs: Sequence[Stage], bridge: Bridge, width: int, plan: QuantPlan) -> AddedUp:
    """Store a plex's normalised ratios to its bridge, for each level. `width` is the most channels of any plex."""

    def write(folder: Path) -> AddedUp:
        ions, of_ions = fractions.summed(list(map(_ions_of, runs)))
        peptides, intensities = added_up(peptides_and_charges(ions)[0], of_ions)
        is_contaminant = to_numpy(read_arrow(plan.index / PEPTIDES_FILE)["is_contaminant"].take(peptides))
        normalisation = _normalised_channels(peptides[~is_contaminant], intensities[~is_contaminant], plan)
        intensities /= np.exp2(normalisation.offsets)

        sizes = {}
        unbridged = {}
        for level in plan.items:
            links = _links(plan, level)
            rows, places = links.spread(peptides)
            linked = links.items[places]
            items, sums = added_up(linked, intensities[rows])
            _, n_peptides = added_up(linked, (intensities[rows] > 0).astype(np.int32))
            bridges = bridge.of(sums)
            is_bridged = np.isfinite(bridges)
            ratios = _log2(sums) - bridges[:, None]
            columns: dict[str, object] = {
                "item": items[is_bridged],
                "plex": np.full(is_bridged.sum(), plex, np.int32),
                "bridge": bridges[is_bridged],
                "ratios": _padded(ratios[is_bridged], width, np.nan),
                "n_peptides": _padded(n_peptides[is_bridged], width, 0),
            }
            sizes[level] = _write_level(plan, level, columns, folder)
            unbridged[level] = int((~is_bridged).sum())
        return {"sizes": sizes, "channels": _offsets_of(normalisation), "unbridged": unbridged}

    return stage.build(write)


def _log2(sums: Floats) -> Floats:
    return np.log2(np.where(sums > 0, sums, np.nan))


def _padded(values: Floats, width: int, filler: float) -> pa.Array:
    wide = np.pad(values, ((0, 0), (0, width - values.shape[1])), constant_values=filler)
    return pa.FixedSizeListArray.from_arrays(wide.ravel(), width)


def _normalised_channels(peptides: Ints, intensities: Floats, plan: QuantPlan) -> Normalisation:
    """Normalise on proteins if there are enough. Among peptides, a few large proteins could be the majority."""
    if "proteins" in plan.items:
        links = _links(plan, "proteins")
        rows, places = links.spread(peptides)
        _, sums = added_up(links.items[places], intensities[rows])
        if len(sums) >= _PROTEINS_TO_NORMALISE:
            intensities = sums
    return Normalisation.of(_log2(intensities[: _VALUES_TO_NORMALISE // intensities.shape[1]]), plan.normalise)


class Summarised(TypedDict):
    items: int  # that have an abundance
    by_razor: int  # those of them that are measured by razor peptides
    thinned: int  # as in `Abundances`
    by_sample: list[int]


def summarise_samples(
    stage: Stage, rows: KeyRange, level: str, normalised: Stage, names: Sequence[str], plan: QuantPlan
) -> Summarised:
    """Write the label-free abundances of one range of a level's items."""

    def write(folder: Path) -> Summarised:
        table = rows.read()
        abundances = summarise_ions(
            items=to_numpy(table["item"]),
            ions=to_numpy(table["ion"]),
            is_exclusive=to_numpy(table["is_exclusive"]),
            samples=to_numpy(table["sample"]),
            log2_intensities=to_numpy(table["value"]),
            normalisation=load_arrays(Normalisation, normalised / _NORMALISATION_FILE),
        )
        return _write_abundances(abundances, level, names, plan, folder)

    return stage.build(write)


def summarise_plexes(
    stage: Stage, rows: KeyRange, level: str, samples: Sequence[Sequence[int]], names: Sequence[str], plan: QuantPlan
) -> Summarised:
    """Write the isobaric abundances of one range of a level's items. `samples` is plexes × channels."""

    def write(folder: Path) -> Summarised:
        table = rows.read()
        ratios, n_peptides = (
            to_numpy(contiguous(table[name]).flatten()).reshape(len(table), len(samples[0]))
            for name in ("ratios", "n_peptides")
        )
        abundances = join_plexes(
            items=to_numpy(table["item"]),
            plexes=to_numpy(table["plex"]),
            bridges=to_numpy(table["bridge"]),
            log2_ratios=ratios,
            n_peptides=n_peptides,
            samples=np.array(samples),
        )
        return _write_abundances(abundances, level, names, plan, folder)

    return stage.build(write)


def _write_abundances(
    abundances: Abundances, level: str, names: Sequence[str], plan: QuantPlan, folder: Path
) -> Summarised:
    labels = read_arrow(plan.index / items_file(level))
    key, *marks = labels.column_names
    columns = {
        key: labels[key].take(abundances.items),
        "sample": pa.array(names, pa.string()).take(abundances.samples),
        "log2_abundance": abundances.log2_abundances,
        "n_peptides": abundances.n_peptides.astype(np.int32),
        **{name: labels[name].take(abundances.items) for name in marks},
    }
    write_measurements(pa.table(columns), folder / ROWS_FILE)
    measured = distinct(abundances.items)
    return {
        "items": len(measured),
        "by_razor": int(to_numpy(labels["is_razor"].take(measured)).sum()) if "is_razor" in marks else 0,
        "thinned": abundances.thinned,
        "by_sample": np.bincount(abundances.samples, minlength=len(names)).tolist(),
    }
