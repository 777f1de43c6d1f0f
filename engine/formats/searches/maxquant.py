"""MaxQuant's msms.txt."""

from __future__ import annotations

import math
from typing import Any

from percogrid.engine.chemistry.masses import with_fixed_mods
from percogrid.engine.formats.searches.match_reader import peptide_of
from percogrid.engine.formats.searches.records import Labels, Match
from percogrid.engine.formats.searches.table_reader import TableReader
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.naming.proteins import proteins_in

ROLES = {
    "Raw file": ("rawfile",),
    "Scan number": ("scannumber",),
    "Modified sequence": ("modifiedsequence",),
    "Charge": ("charge",),
    "Mass": ("mass",),
    "proteins": ("proteins",),
    "error": ("masserror[ppm]",),
    "simple error": ("simplemasserror[ppm]",),
    "time": ("retentiontime",),
    "type": ("type",),
    "label": ("reverse", "decoy"),
    "groups": ("proteingroupids",),
}
REQUIRED = ("Raw file", "Scan number", "Modified sequence", "Charge", "Mass", "proteins")

# The other numbers are row ids, reporter ions, or come from MaxQuant's own validation.
_SCORES = ("score", "deltascore", "numberofmatches", "intensitycoverage", "peakcoverage", "pif")


class MaxQuantReader(TableReader):
    kind, engine, retention_unit = "MaxQuant msms.txt", "MaxQuant", "minutes"
    labels: Labels = "given"
    roles, required = ROLES, REQUIRED
    optional = 3  # empty site ids, which editors trim
    numeric_roles = ("Scan number", "Charge", "Mass", "error", "simple error", "time")

    def is_score(self, name: str) -> bool:
        return plain_name(name) in _SCORES

    def match(self, row: dict[str, Any], scores: dict[str, float]) -> Match:
        sequence, mods = peptide_of(row["Modified sequence"])
        complete = with_fixed_mods(sequence, mods, row["Mass"])
        scan, charge, is_decoy = int(row["Scan number"]), int(row["Charge"]), self.is_decoy(row)
        # A second peptide has a precursor of its own, so it does not compete with the first.
        is_second = "SECPEP" in row.get("type", "")
        errors = (row[name] for name in ("error", "simple error") if math.isfinite(row.get(name, math.nan)))
        proteins = proteins_in(row.get("proteins", ""))
        if is_decoy and not proteins:  # MaxQuant leaves the field empty, but numbers their groups
            proteins = [f"REV__group{number}" for number in row.get("groups", "").split(";") if number]
        return Match(
            psm_id=f"{row['Raw file']}_{scan}_{charge}_{1 + is_second}",
            spectrum_file=row["Raw file"],
            scan=scan,
            charge=charge,
            measured_mass=row["Mass"] * (1 + next(errors, 0) * 1e-6),
            calculated_mass=row["Mass"],
            retention_time=row.get("time", math.nan),
            sequence=sequence,
            mods=mods,
            fixed_mods={site: mass for site, mass in complete.items() if mass and site not in mods},
            proteins=proteins,
            is_decoy=is_decoy,
            scores=scores | {"SecondPeptide": float(is_second)},
        )
