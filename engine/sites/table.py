"""The table of sites, with q-values for each modification on each kind of residue.

Wrong sites add up as wrong proteins do, and mostly on the residues that are rarely modified. So each *class*, such as
phosphotyrosine, gets q-values by itself: FDR = (D + 1) / (r · T), for the D decoy and T target sites of the class that
score as well or better, and the decoy ratio r. A site scores as its best PSM does. Its q-value is never below those of
that PSM and its peptide.

Decoys test whether the modified peptide is right. They do not test which of its residues the engine chose.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    Floats,
    Groups,
    Ints,
    contiguous,
    distinct_pairs,
    list_lengths,
    lists_of,
    owners_of,
    strings_of,
    to_numpy,
)
from percogrid.engine.confidence.counts import ScoreCounts
from percogrid.engine.confidence.table import THRESHOLDS, count_q_values
from percogrid.engine.loading.keys import sequence_keys
from percogrid.engine.proteins.sequences import Sequences, entries_of
from percogrid.engine.sites.observations import ACCEPTED_Q
from percogrid.engine.sites.parsimony import chosen_starts, settled_sites
from percogrid.engine.sites.placements import SLOTS
from percogrid.engine.summary import SiteClass

FLANK = 7  # residues of a window on each side, as in PhosphoSitePlus
PROTEIN_COLUMNS = ["proteins", "group", "explained_by", "q_value"]
_TERMINI = pa.array(["N-term", None, "C-term"])  # by the part of a residue


@dataclass(frozen=True)
class Entries:
    """What the protein table says of each protein of the FASTA."""

    names: pa.Array  # as the search engine spells them
    groups: pa.Array  # the protein's group, or the one that explains it if it was set aside
    is_accepted: Flags
    ranks: Ints

    @classmethod
    def of(cls, accessions: pa.Array, proteins: pa.Table) -> Entries:
        members = contiguous(proteins["proteins"])
        names = members.flatten()
        entries, _ = entries_of(names, accessions)
        name_of_entry = np.full(len(accessions), len(names))
        np.minimum.at(name_of_entry, entries[entries >= 0], np.flatnonzero(entries >= 0))
        listed = pa.array(name_of_entry, mask=name_of_entry == len(names))
        rows = proteins.select(PROTEIN_COLUMNS[1:]).take(pa.array(owners_of(list_lengths(members))).take(listed))
        return cls(
            names=pc.coalesce(names.take(listed), accessions),
            groups=contiguous(pc.coalesce(rows["explained_by"], rows["group"])),
            is_accepted=to_numpy(rows["q_value"]) <= ACCEPTED_Q,
            ranks=name_of_entry,
        )


class SiteTables(NamedTuple):
    sites: pa.Table
    links: pa.Table  # each accepted peptide's accepted sites


def site_tables(observations: pa.Table, database: Sequences, entries: Entries, decoy_ratio: float) -> SiteTables:
    """The sites from the best. Only decoys may be among the observations without any place in the database."""
    observations = _with_made_up_places(observations, database)
    names = contiguous(observations["modification"]).dictionary_encode()
    by_name = np.argsort(to_numpy(pc.sort_indices(names.dictionary)))
    kinds = by_name[to_numpy(names.indices)]
    scores = to_numpy(observations["score"])
    q = to_numpy(observations["q_value"])
    keys = to_numpy(observations["key"])
    is_sure = q <= ACCEPTED_Q

    # Put each observation into one protein, and each ambiguous one on one residue.
    places = contiguous(observations["starts"]).flatten()
    of_places = _entries_at(to_numpy(places), database)
    is_in_accepted = entries.is_accepted[of_places] & (of_places >= 0)
    starts = chosen_starts(observations, kinds, is_sure, is_in_accepted, ranks=entries.ranks[of_places])
    others = contiguous(observations["others"])
    doubted = owners_of(list_lengths(others))
    width = len(by_name)
    own = (SLOTS * starts + to_numpy(observations["slot"])) * width + kinds
    alternatives = (SLOTS * starts[doubted] + to_numpy(others.flatten())) * width + kinds[doubted]
    order = np.lexsort((list_lengths(others), own, keys, -scores))
    settled = settled_sites(own, lists_of(list_lengths(others), pa.array(alternatives)), keys, is_sure, order)

    # A site is described by the best observation that is placed on it, and scored by the best of all.
    same = Groups(settled)
    site_of = same.of_rows()
    ranks = np.argsort(order)
    founders = same.best(own == settled, -ranks)
    least_q = -same.maximum(-q)
    is_settling = (list_lengths(others) == 0) & (is_sure | (q == least_q[site_of]))
    is_ambiguous = np.bincount(site_of, is_settling) == 0
    located = _located(observations.take(founders), starts[founders], database, entries)

    candidates = np.append(own, alternatives)
    of_candidates = site_of[np.append(np.arange(len(own)), doubted)]
    is_other = is_ambiguous[of_candidates] & (candidates != own[founders][of_candidates])
    other_positions = _positions(
        of_candidates[is_other], candidates[is_other] // width // SLOTS, len(founders), database
    )

    sites = pa.table(
        {
            **located,
            "is_decoy": observations["is_decoy"].take(founders),
            "score": same.maximum(scores),
            "q_value": least_q,
            "is_ambiguous": is_ambiguous,
            "other_positions": other_positions,
            "n_psms": np.bincount(site_of, to_numpy(observations["n_psms"])).astype(np.int64),
            "proforma": observations["proforma"].take(founders),
        }
    )
    site_q = np.maximum(_class_q_values(sites, decoy_ratio), least_q)
    sites = sites.set_column(sites.schema.get_field_index("q_value"), "q_value", [site_q])
    best_first = np.lexsort((-to_numpy(sites["score"]), site_q))
    numbers = np.argsort(best_first)

    is_linked = is_sure & ~to_numpy(observations["is_decoy"]) & (site_q[site_of] <= ACCEPTED_Q)
    links = pa.table({"site": numbers[site_of], "proforma": observations["proforma"]}).filter(is_linked)
    links = links.group_by(["site", "proforma"], use_threads=False).aggregate([])
    return SiteTables(
        sites=sites.take(best_first).append_column("site", [np.arange(len(sites))]),
        links=links.sort_by([("site", "ascending"), ("proforma", "ascending")]),
    )


def _with_made_up_places(observations: pa.Table, database: Sequences) -> pa.Table:
    """The observations, where a decoy that the FASTA lacks stands behind the database, at a place for its sequence.

    Two such peptides that overlap then count as two sites, which errs on the safe side.
    """
    places = contiguous(observations["starts"])
    lengths = list_lengths(places)
    is_absent = lengths == 0
    sequences = observations["sequence"].filter(is_absent)
    stride = pc.max(pc.utf8_length(sequences)).as_py() or 0
    made_up = len(database.residues) + stride * Groups(sequence_keys(sequences)).of_rows()
    starts = np.insert(to_numpy(places.flatten()), np.cumsum(lengths)[is_absent], made_up)
    return observations.drop_columns("starts").append_column(
        "starts", lists_of(np.maximum(lengths, 1), pa.array(starts))
    )


def _entries_at(residues: Ints, database: Sequences) -> Ints:
    """The protein of each residue of the database, or −1 at a made-up place."""
    return np.where(residues < database.bounds[-1], database.proteins_at(residues), -1)


def _positions(sites: Ints, residues: Ints, count: int, database: Sequences) -> pa.Array:
    """For each of `count` sites, the distinct positions of some residues in their protein."""
    is_real = residues < database.bounds[-1]
    sites, residues = distinct_pairs(sites[is_real], residues[is_real], len(database.residues))
    positions = residues - database.bounds[database.proteins_at(residues)] + 1
    return lists_of(np.bincount(sites, minlength=count), pa.array(positions.astype(np.int32)))


def _located(founders: pa.Table, starts: Ints, database: Sequences, entries: Entries) -> dict[str, pa.Array]:
    """The columns that say what and where each site is."""
    offsets, parts = np.divmod(to_numpy(founders["slot"]), SLOTS)
    residues = starts + offsets
    proteins = _entries_at(residues, database)
    is_absent = proteins < 0
    first = database.bounds[proteins]

    around = residues[:, None] + np.arange(-FLANK, FLANK + 1)
    is_inside = (around >= first[:, None]) & (around < database.bounds[proteins + 1][:, None])
    letters = np.where(is_inside, database.residues.take(around, mode="clip"), ord("_")).astype(np.uint8)
    windows = strings_of(letters.ravel(), np.arange(len(residues) + 1) * around.shape[1])
    own_letters = np.where(is_absent, to_numpy(founders["residue"]), letters[:, FLANK])

    places = contiguous(founders["starts"])
    owners = owners_of(list_lengths(places))
    everywhere = (to_numpy(places.flatten()) + offsets[owners])[~is_absent[owners]]
    all_proteins = database.proteins_at(everywhere)
    counts = np.where(is_absent, 0, list_lengths(places))
    known = pa.array(proteins, mask=is_absent)
    return {
        "protein": pc.coalesce(entries.names.take(known), contiguous(founders["protein"])),
        "position": pa.array((residues - first + 1).astype(np.int32), mask=is_absent),
        "residue": strings_of(own_letters, np.arange(len(residues) + 1)),
        "modification": contiguous(founders["modification"]),
        "terminus": _TERMINI.take(parts),
        "window": pc.if_else(is_absent, None, windows),
        "group": entries.groups.take(known),
        "proteins": lists_of(counts, entries.names.take(all_proteins)),
        "positions": lists_of(counts, pa.array((everywhere - database.bounds[all_proteins] + 1).astype(np.int32))),
    }


def _classes(sites: pa.Table) -> dict[tuple[str, str], Ints]:
    """The rows of each modification on each residue. A terminus is one class, whatever its residue."""
    rows = pa.table(
        {
            "modification": sites["modification"],
            "on": pc.coalesce(sites["terminus"], sites["residue"]),
            "row": np.arange(len(sites)),
        }
    )
    grouped = rows.group_by(["modification", "on"], use_threads=False).aggregate([("row", "list")])
    names = zip(grouped["modification"].to_pylist(), grouped["on"].to_pylist(), strict=True)
    return {name: to_numpy(members.values) for name, members in zip(names, grouped["row_list"], strict=True)}


def _class_q_values(sites: pa.Table, decoy_ratio: float) -> Floats:
    scores = to_numpy(sites["score"])
    is_decoy = to_numpy(sites["is_decoy"])
    q = np.ones(len(sites))
    for rows in _classes(sites).values():
        counts = ScoreCounts.of(scores[rows], is_decoy[rows])
        q[rows] = count_q_values(counts, "competition", decoy_ratio)[counts.positions(scores[rows])]
    return q


def site_classes(sites: pa.Table) -> list[SiteClass]:
    """The counts of each class, from the largest."""
    q = to_numpy(sites["q_value"])
    is_target = ~to_numpy(sites["is_decoy"])
    is_ambiguous = to_numpy(sites["is_ambiguous"])
    classes: list[SiteClass] = []
    for (modification, residue), rows in _classes(sites).items():
        targets = rows[is_target[rows]]
        classes.append(
            {
                "modification": modification,
                "residue": residue,
                "targets": len(targets),
                "decoys": len(rows) - len(targets),
                "accepted": {str(limit): int((q[targets] <= limit).sum()) for limit in THRESHOLDS},
                "ambiguous": int((is_ambiguous[targets] & (q[targets] <= ACCEPTED_Q)).sum()),
            }
        )
    return sorted(classes, key=lambda found: (-found["targets"], found["modification"], found["residue"]))
