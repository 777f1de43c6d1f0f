"""Sage's results, as TSV or Parquet."""

from __future__ import annotations

import math
from typing import Any

from percogrid.engine.formats.searches.records import Labels, Match
from percogrid.engine.formats.searches.table_reader import TableReader
from percogrid.engine.naming.peptides import parse
from percogrid.engine.naming.proteins import accession
from percogrid.engine.naming.spectra import scan_number

ROLES = {
    **{name: (name,) for name in ("peptide", "proteins", "filename", "scannr", "expmass", "calcmass", "charge")},
    "rank": ("rank",),
    "rt": ("rt",),
    "label": ("label",),
    "is_decoy": ("isdecoy",),
    "num_proteins": ("numproteins",),
}
REQUIRED = ("peptide", "proteins", "scannr", "expmass", "calcmass", "charge", "num_proteins")


class SageReader(TableReader):
    kind = "Sage table"
    labels: Labels = "given"
    roles, required = ROLES, REQUIRED
    numeric_roles = ("expmass", "calcmass", "charge", "rank", "rt", "label")
    ignored = ("psmid", "strippedpeptide", "peptidelen", "missedcleavages", "numproteingroups", "proteingroups")

    def match(self, row: dict[str, Any], scores: dict[str, float]) -> Match:
        sequence, mods = parse(row["peptide"])
        if (scan := scan_number(row["scannr"])) is None:
            raise ValueError(f"there is no scan number in {row['scannr']!r}")
        rank = int(row.get("rank", 1))
        return Match(
            psm_id=f"{row.get('filename', '')}_{scan}_{int(row['charge'])}_{rank}",
            spectrum_file=row.get("filename", ""),
            scan=scan,
            charge=int(row["charge"]),
            measured_mass=float(row["expmass"]),
            calculated_mass=float(row["calcmass"]),
            retention_time=row.get("rt", math.nan),
            sequence=sequence,
            mods=mods,
            proteins=[accession(name) for name in row["proteins"].split(";") if name.strip()],
            is_decoy=row["label"] < 1 if "label" in row else str(row["is_decoy"]).lower() in ("true", "1"),
            rank=rank,
            scores=scores,
        )
