"""Sage's results, as TSV or Parquet."""

from __future__ import annotations

import math
from typing import Any

from percogrid.engine.formats.searches.match_reader import peptide_of
from percogrid.engine.formats.searches.records import Labels, Match
from percogrid.engine.formats.searches.table_reader import TableReader
from percogrid.engine.naming.labels import LABEL_COLUMNS
from percogrid.engine.naming.proteins import at_semicolons
from percogrid.engine.naming.spectra import parse_spectrum_id

ROLES = {
    **{name: (name,) for name in ("peptide", "proteins", "filename", "scannr", "expmass", "calcmass", "charge")},
    "rank": ("rank",),
    "rt": ("rt",),
    "label": LABEL_COLUMNS,
    "num_proteins": ("numproteins",),
}
REQUIRED = ("peptide", "proteins", "scannr", "expmass", "calcmass", "charge", "num_proteins")


class SageReader(TableReader):
    kind = "Sage table"
    engine = "Sage"
    retention_unit = "minutes"
    labels: Labels = "given"
    roles = ROLES
    required = REQUIRED
    numeric_roles = ("expmass", "calcmass", "charge", "rank", "rt")
    ignored = ("psmid", "strippedpeptide", "peptidelen", "missedcleavages", "numproteingroups", "proteingroups")

    def match(self, row: dict[str, Any], scores: dict[str, float]) -> Match:
        sequence, mods, unknown_mass_mods = peptide_of(row["peptide"])
        spectrum_id = str(row["scannr"])
        rank = int(row.get("rank", 1))
        scan, is_unique = parse_spectrum_id(spectrum_id)
        return Match(
            psm_id=f"{row.get('filename', '')}_{scan if is_unique else spectrum_id}_{int(row['charge'])}_{rank}",
            spectrum_id=spectrum_id,
            is_scan_unique=is_unique,
            spectrum_file=row.get("filename", ""),
            scan=scan,
            charge=int(row["charge"]),
            measured_mass=float(row["expmass"]),
            calculated_mass=float(row["calcmass"]),
            retention_time=row.get("rt", math.nan),
            sequence=sequence,
            mods=mods,
            unknown_mass_mods=unknown_mass_mods,
            proteins=at_semicolons(row.get("proteins", "")),
            is_decoy=self.is_decoy(row),
            rank=rank,
            scores=scores,
        )
