"""The task that digests a protein database, and the sizes that MAYU takes from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Flags, Ints, contiguous
from percogrid.engine.formats.tables.fasta import cleavage_sites, read_fasta
from percogrid.engine.naming.decoys import DecoyMark, is_marked
from percogrid.engine.settings import EnzymeName
from percogrid.engine.summary import FastaRecord
from percogrid.nodes.store.files import read_arrow, write_arrow
from percogrid.nodes.store.inputs import Inputs
from percogrid.nodes.store.stages import Stage, Store

_SIZES_FILE = "sizes.arrow"
_PEPTIDE_LENGTHS = range(6, 51)
_MAX_UNKNOWN, _NOTED_UNKNOWN = 0.5, 0.01  # of the target groups


class _Digest(TypedDict):
    entries: int
    warnings: list[str]


@dataclass(frozen=True)
class DigestedDatabase:
    stage: Stage
    record: FastaRecord
    warnings: list[str]


def digest_database(store: Store, path: Path, enzyme: EnzymeName) -> DigestedDatabase:
    """Count the peptides that each protein of a FASTA could give."""
    inputs = Inputs([path])
    stage = store.run_stage("database", inputs.hashes, enzyme)

    def write(folder: Path) -> _Digest:
        sites, warnings = cleavage_sites(enzyme), list[str]()
        with inputs.unchanged():
            sizes = {
                protein.accession: sum(len(peptide) in _PEPTIDE_LENGTHS for peptide in sites.split(protein.sequence))
                for protein in read_fasta(path, warnings)
            }
        write_arrow(pa.table({"accession": list(sizes), "peptides": list(sizes.values())}), folder / _SIZES_FILE)
        return {"entries": len(sizes), "warnings": warnings}

    digest = stage.build(write)
    return DigestedDatabase(stage, {"entries": digest["entries"], **inputs.described[0]}, digest["warnings"])


def protein_sizes(
    database: Stage, groups: Sequence[Sequence[str]], is_decoy: Flags, marks: Sequence[DecoyMark], warnings: list[str]
) -> tuple[Ints, Ints] | None:
    """The peptides of each target in the database and of each group. A decoy has the size of its target."""
    table = read_arrow(database / _SIZES_FILE)
    table = table.filter(~is_marked(contiguous(table["accession"]), marks))
    sizes = dict(zip(table["accession"].to_pylist(), table["peptides"].to_pylist(), strict=True))
    # Engines may report only the middle of `sp|P02769|ALBU_BOVIN`.
    known = {name.split("|")[1]: size for name, size in sizes.items() if name.count("|") > 1} | sizes
    found = np.array([next((known[name] for name in names if name in known), -1) for names in groups], np.int64)
    unknown = np.flatnonzero((found < 0) & ~is_decoy)
    if len(unknown) > _NOTED_UNKNOWN * (~is_decoy).sum() or not sizes:
        is_usable = len(unknown) <= _MAX_UNKNOWN * (~is_decoy).sum() and bool(sizes)
        example = f", such as {groups[unknown[0]][0]!r}" if len(unknown) else ""
        warnings.append(
            f"The accessions of the FASTA do not match the results: {len(unknown):,} of {(~is_decoy).sum():,} target "
            f"groups are not in it{example}. "
            + (
                "MAYU gives them the median size."
                if is_usable
                else "There is no MAYU estimate; give the database that was searched."
            )
        )
        if not is_usable:
            return None
    in_database = np.array(list(sizes.values()))
    return in_database, np.where(found < 0, int(np.median(in_database)), found)
