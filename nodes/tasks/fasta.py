"""The task that digests a protein database, and what peptides and proteins take from it."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    Ints,
    bounds_of,
    contiguous,
    group_starts,
    list_lengths,
    owners_of,
    ranges,
    to_numpy,
)
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.tables.fasta import cleavage_sites, read_fasta
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.naming.mark_tally import decoy_entries
from percogrid.engine.proteins.sequences import Places, Sequences, complete_proteins, coverage, entries_of
from percogrid.engine.settings import EnzymeName
from percogrid.engine.sites.observations import LISTED_Q
from percogrid.engine.summary import FastaRecord
from percogrid.nodes.store.files import (
    ROWS_FILE,
    load_arrays,
    read_arrow,
    read_parquet,
    save_arrays,
    write_arrow,
    write_parquet,
)
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.stages import Stage, Store

PLACES_FILE = "places.arrow"  # of the accepted targets
LISTED_PLACES_FILE = "listed-places.arrow"  # of the targets and decoys that may give sites
_ENTRIES_FILE = "entries.arrow"
_SEQUENCES_FILE = "sequences.arrow"
_ENTRIES = pa.schema(
    {
        "accession": pa.string(),
        "description": pa.string(),
        "gene": pa.string(),
        "organism": pa.string(),
        "peptides": pa.int64(),
        "species": pa.string(),
        "taxon": pa.int64(),
    }
)
_PEPTIDE_LENGTHS = range(6, 51)
_MAX_UNKNOWN = 0.5  # if the FASTA lacks a larger share of the target groups, it is not used for them
_NOTED_UNKNOWN = 0.01  # and above this share there is a warning
_SEQUENCES_UP_TO_Q = 0.05
_LEAST_SEQUENCES = 500


class _Digest(TypedDict):
    entries: int
    has_genes: bool
    findings: list[Finding]


@dataclass(frozen=True)
class DigestedDatabase:
    """A FASTA in the store."""

    stage: Stage
    record: FastaRecord
    has_genes: bool
    findings: list[Finding]


def digest_database(store: Store, path: Path, enzyme: EnzymeName) -> DigestedDatabase:
    """Store the proteins of a FASTA, with where the enzyme cuts them and how many peptides each could give."""
    inputs = Inputs([path], store)
    stage = store.run_stage("database", inputs.hashes, enzyme)

    def write(folder: Path) -> _Digest:
        rule = cleavage_sites(enzyme)
        findings: list[Finding] = []
        rows = []
        residues = bytearray()
        bounds = array("q", [0])
        cuts = array("q")
        with inputs.unchanged():
            for protein in read_fasta(path, findings):
                lengths = list(map(len, rule.split(protein.sequence)))
                size = sum(length in _PEPTIDE_LENGTHS for length in lengths)
                species = protein.species or (None, None)
                rows.append((protein.accession, protein.description, protein.gene, protein.organism, size, *species))
                cuts.extend(accumulate(lengths, initial=len(residues)))
                cuts.append(len(residues) + protein.sequence.startswith("M"))  # which is often cut off
                residues += protein.sequence.encode()
                bounds.append(len(residues))
        entries = pa.table(list(zip(*rows, strict=True)), schema=_ENTRIES)
        write_arrow(entries, folder / _ENTRIES_FILE)
        residues += bytes(8)
        is_site = np.zeros(len(residues), np.bool_)
        is_site[np.asarray(cuts)] = True
        sequences = Sequences(np.frombuffer(residues, np.uint8), np.asarray(bounds), np.packbits(is_site))
        save_arrays(sequences, folder / _SEQUENCES_FILE)
        return {"entries": len(rows), "has_genes": entries["gene"].null_count < len(rows), "findings": findings}

    digest = stage.build(write)
    record: FastaRecord = {"entries": digest["entries"], **inputs.described[0]}
    return DigestedDatabase(stage, record, digest["has_genes"], digest["findings"])


def load_entries(database: Stage) -> pa.Table:
    """Each protein's accession, description, gene, organism, number of peptides, species and taxon."""
    return read_arrow(database / _ENTRIES_FILE)


def load_database(database: Stage) -> tuple[pa.Table, Sequences]:
    """The entries and their sequences."""
    return load_entries(database), load_arrays(Sequences, database / _SEQUENCES_FILE)


@dataclass(frozen=True)
class SearchedDatabase:
    """A stored FASTA, and how to tell its decoys."""

    stage: Stage
    marks: Sequence[DecoyMark]

    @property
    def key(self) -> tuple[str, Sequence[DecoyMark]]:
        return self.stage.key, self.marks


def with_all_proteins(best: pa.Table, sequences: pa.Array, database: SearchedDatabase) -> tuple[pa.Table, Places]:
    """Some peptides with their proteins completed from the FASTA, and where they stand in those."""
    entries, residues = load_database(database.stage)
    accessions = contiguous(entries["accession"])
    named = contiguous(best["proteins"])
    is_decoy = to_numpy(best["is_decoy"])
    is_decoy_entry = decoy_entries(accessions, database.marks)
    proteins, places = complete_proteins(sequences, named, is_decoy, residues, accessions, is_decoy_entry)
    return best.set_column(best.schema.get_field_index("proteins"), "proteins", proteins), places


def save_listed_places(peptides: pa.Table, places: Places, database: SearchedDatabase, folder: Path) -> None:
    """Store where the peptides that may give sites stand, each in the proteins of its own label."""
    entries, sequences = load_database(database.stage)
    is_decoy_entry = decoy_entries(contiguous(entries["accession"]), database.marks)
    agrees = is_decoy_entry[sequences.proteins_at(places.starts)] == to_numpy(peptides["is_decoy"])[places.peptides]
    is_listed = to_numpy(peptides["q_value"])[places.peptides] <= LISTED_Q
    save_arrays(places.where(agrees & is_listed), folder / LISTED_PLACES_FILE)


def annotated(table: pa.Table, database: Stage, evidence: Sequence[Stage]) -> pa.Table:
    """A protein table with the description, gene and coverage of each target row's first protein in the FASTA."""
    entries, sequences = load_database(database)
    shares = coverage((load_arrays(Places, stage / PLACES_FILE) for stage in evidence), sequences)
    first = _first_entries(contiguous(table["proteins"]), contiguous(entries["accession"]))
    is_missing = (first < 0) | to_numpy(table["is_decoy"])
    found = entries.append_column("coverage", [shares]).take(pa.array(first, mask=is_missing))
    for name in ("description", "gene", "coverage"):
        table = table.append_column(name, found[name])
    return table


def _first_entries(groups: pa.Array, accessions: pa.Array) -> Ints:
    """The place of each group's first protein that is among the accessions, or -1."""
    entries = entries_of(groups.flatten(), accessions)[0]
    owners = owners_of(list_lengths(groups))
    is_known = entries >= 0
    entries = entries[is_known]
    owners = owners[is_known]
    first = np.full(len(groups), -1)
    starts = group_starts(owners)
    first[owners[starts]] = entries[starts]
    return first


def protein_sizes(
    database: Stage,
    groups: pa.Array,
    is_decoy: Flags,
    marks: Sequence[DecoyMark],
    findings: list[Finding],
) -> tuple[Ints, Ints] | None:
    """The peptides of each target in the database and of each group. A decoy has the size of its target."""
    table = load_entries(database)
    table = table.filter(~decoy_entries(contiguous(table["accession"]), marks))
    sizes = to_numpy(table["peptides"])
    found = _first_entries(groups, contiguous(table["accession"]))
    unknown = np.flatnonzero((found < 0) & ~is_decoy)
    if len(unknown) > _NOTED_UNKNOWN * (~is_decoy).sum() or not len(sizes):
        is_usable = len(unknown) <= _MAX_UNKNOWN * (~is_decoy).sum() and len(sizes) > 0
        example = f", such as {groups[unknown[0]][0].as_py()!r}" if len(unknown) else ""
        mismatch = (
            f"The accessions of the FASTA do not match the results: {len(unknown):,} of {(~is_decoy).sum():,} target "
            f"groups are not in it{example}."
        )
        if not is_usable:
            message = f"{mismatch} They have no gene or coverage, and there is no MAYU estimate."
            findings.append(warning("fasta-mismatch", message, "Give the database that was searched."))
            return None
        findings.append(warning("fasta-mismatch", f"{mismatch} MAYU gives them the median size."))
    return sizes, np.where(found < 0, int(np.median(sizes)), sizes[found])


def write_sequences(stage: Stage, proteins: Stage, database: Stage) -> None:
    """Store the sequences of the target groups that someone may look at.

    Those are the accepted ones or a short list's best, and any with an accepted peptide, which may carry a site.
    """

    def write(folder: Path) -> None:
        table = read_parquet(proteins / ROWS_FILE, ["proteins", "is_decoy", "q_value", "n_accepted_peptides"])
        table = table.filter(pc.invert(table["is_decoy"]))
        accepted = pc.sum(pc.less_equal(table["q_value"], _SEQUENCES_UP_TO_Q)).as_py() or 0
        is_among_best = np.arange(len(table)) < max(accepted, _LEAST_SEQUENCES)
        table = table.filter(is_among_best | (to_numpy(table["n_accepted_peptides"]) > 0))
        entries, known = load_database(database)
        names = contiguous(table["proteins"]).flatten()
        found = entries_of(names, contiguous(entries["accession"]))[0]
        names = names.filter(found >= 0)
        found = found[found >= 0]
        lengths = np.diff(known.bounds)[found]
        buffers = bounds_of(lengths).astype(np.int32), known.residues[ranges(known.bounds[found], lengths)]
        sequences = pa.StringArray.from_buffers(len(found), *map(pa.py_buffer, buffers))
        described = {name: entries[name].take(found) for name in ("gene", "description")}
        species = {name: entries[name].take(found) for name in ("species", "taxon")}
        write_parquet(pa.table({"accession": names, **described, "sequence": sequences, **species}), folder / ROWS_FILE)

    stage.fill(write)
