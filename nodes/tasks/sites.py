"""The tasks that list modified sites. Only a job with a FASTA has them, and so visits its runs once more."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Hashes, contiguous, distinct, list_lengths, lists_of, to_numpy
from percogrid.engine.confidence.table import THRESHOLDS
from percogrid.engine.proteins.sequences import Places
from percogrid.engine.rescoring.model import Model
from percogrid.engine.sites.observations import (
    ACCEPTED_Q,
    LISTED_Q,
    PSM_COLUMNS,
    Choices,
    Observer,
    isomer_keys,
    leads_over_decoys,
    merged,
    nearly_best,
    peptide_keys_of,
)
from percogrid.engine.sites.table import PROTEIN_COLUMNS, Entries, site_classes, site_tables
from percogrid.engine.summary import SiteSummary
from percogrid.nodes.store.files import (
    ROWS_FILE,
    load_arrays,
    read_arrow,
    read_parquet,
    write_arrow,
    write_measurements,
    write_parquet,
)
from percogrid.nodes.store.parts import Part
from percogrid.nodes.store.ranges import KEY, KeyRange, write_sorted
from percogrid.nodes.store.stages import Stage
from percogrid.nodes.tasks.fasta import LISTED_PLACES_FILE, load_database
from percogrid.nodes.tasks.train import MODEL_FILE

OBSERVATIONS_FILE = "observations.arrow"
PEPTIDE_SITES_FILE = "peptide-sites.part"


@dataclass(frozen=True)
class SearchMatches:
    """All matches of one search, and the model that knows which feature is the engine's score."""

    parts: Sequence[Part]
    trained: Stage


class Observed(TypedDict):
    rows: int
    bytes: int


def observe_run(
    stage: Stage, psm_files: Sequence[Path], searches: Sequence[SearchMatches], fixed: Sequence[str]
) -> Observed:
    """Store the variable modifications of a run's PSMs. `searches` are those that may hold rival placements."""

    def write(folder: Path) -> Observed:
        observers = [Observer(read_parquet(path, PSM_COLUMNS), fixed) for path in psm_files]
        wanted = np.concatenate([observer.isomers for observer in observers])
        rivals = [_rivals(search, part, wanted) for search in searches for part in search.parts] if len(wanted) else []
        observations = pa.concat_tables(observer.observations(rivals) for observer in observers)
        write_sorted(observations, folder / OBSERVATIONS_FILE)
        return {"rows": len(observations), "bytes": observations.nbytes}

    return stage.build(write)


def _rivals(search: SearchMatches, part: Part, wanted: Hashes) -> Choices:
    model = Model.load(search.trained / MODEL_FILE)
    main = model.single
    columns = ["spectrum_key", "scan", "sequence", "proforma", "is_decoy"]
    matches, [values] = part.read(columns, [model.features[main.feature]])
    leads = leads_over_decoys(model.scaling.finite(main.feature, values), main.sign, to_numpy(matches["is_decoy"]))
    is_wanted = np.isin(isomer_keys(matches), wanted)
    return nearly_best(matches.filter(is_wanted), leads[is_wanted])


class Placed(TypedDict):
    rows: int
    accepted_peptides: int  # with a variable modification
    not_in_fasta: int  # those of them that stand in none of their proteins


def place_observations(stage: Stage, observed: KeyRange, gathered: Stage) -> Placed:
    """Give one range of the observations their peptides, and every place of those in the FASTA."""

    def write(folder: Path) -> Placed:
        peptides = read_parquet(gathered / ROWS_FILE, ["sequence", "proforma", "proteins", "is_decoy", "q_value"])
        peptides = peptides[: np.count_nonzero(to_numpy(peptides["q_value"]) <= LISTED_Q)]
        places = load_arrays(Places, gathered / LISTED_PLACES_FILE)
        order = np.lexsort((places.starts, places.peptides))
        starts = lists_of(np.bincount(places.peptides, minlength=len(peptides)), pa.array(places.starts[order]))

        observations = merged(observed.read())
        rows = pc.index_in(observations[KEY], pa.array(peptide_keys_of(peptides)))
        observations = observations.filter(rows.is_valid())
        rows = contiguous(rows.drop_null())
        of_rows = peptides.take(rows)
        q = np.maximum(to_numpy(observations["q_value"]), to_numpy(of_rows["q_value"]))
        columns = {
            **{name: observations[name] for name in observations.column_names},
            **{name: of_rows[name] for name in ("sequence", "proforma", "is_decoy")},
            "q_value": q,
            "protein": pc.binary_join(pc.list_slice(of_rows["proteins"], 0, 1), ""),
            "starts": starts.take(rows),
        }
        is_decoy = to_numpy(of_rows["is_decoy"])
        is_absent = ~is_decoy & (list_lengths(columns["starts"]) == 0)
        write_arrow(pa.table(columns).filter(~is_absent), folder / OBSERVATIONS_FILE)
        is_accepted = ~is_decoy & (q <= ACCEPTED_Q)
        keys = to_numpy(observations[KEY])
        return {
            "rows": int((~is_absent).sum()),
            "accepted_peptides": len(distinct(keys[is_accepted])),
            "not_in_fasta": len(distinct(keys[is_accepted & is_absent])),
        }

    return stage.build(write)


def write_sites(
    stage: Stage, placed: Sequence[Stage], database: Stage, proteins: Stage, decoy_ratio: float
) -> SiteSummary:
    """Write the table of sites, and that which links the peptides to them."""

    def write(folder: Path) -> SiteSummary:
        observations = pa.concat_tables(read_arrow(source / OBSERVATIONS_FILE) for source in placed)
        described, sequences = load_database(database)
        entries = Entries.of(contiguous(described["accession"]), read_parquet(proteins / ROWS_FILE, PROTEIN_COLUMNS))
        tables = site_tables(observations, sequences, entries, decoy_ratio)
        write_parquet(tables.sites, folder / ROWS_FILE)
        write_measurements(tables.links, folder / PEPTIDE_SITES_FILE)
        classes = site_classes(tables.sites)
        accepted = {str(q): sum(found["accepted"][str(q)] for found in classes) for q in THRESHOLDS}
        return {"accepted": accepted, "classes": classes}

    return stage.build(write)
