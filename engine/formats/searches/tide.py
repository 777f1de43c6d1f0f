"""The tab-separated results of Tide and other Crux commands."""

from __future__ import annotations

import math
import re
from typing import Any

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import Mods
from percogrid.engine.formats.searches.match_reader import peptide_of
from percogrid.engine.formats.searches.records import Labels, Match
from percogrid.engine.formats.searches.stated import of_crux_enzyme, stated
from percogrid.engine.formats.searches.table_reader import TableReader
from percogrid.engine.naming.proteins import FIELD_END

ROLES = {
    "scan": ("scan",),
    "charge": ("charge",),
    "spectrum neutral mass": ("spectrumneutralmass",),
    "peptide mass": ("peptidemass",),
    "sequence": ("sequence",),
    "proteins": ("proteinid",),
    "file": ("file",),
    "time": ("retentiontime",),
    "modifications": ("modifications",),
    "enzyme": ("cleavagetype",),
    "flanks": ("flankingaa",),
    "label": ("target/decoy",),
}
REQUIRED = ("scan", "charge", "spectrum neutral mass", "peptide mass", "sequence", "proteins")


class TideReader(TableReader):
    kind = "Tide table"
    engine = "Crux"
    labels: Labels = "doubtful"
    lists_fixed_mods = False  # older versions have no column for them
    protein_fields = "list"
    roles = ROLES
    required = REQUIRED
    numeric_roles = ("scan", "charge", "spectrum neutral mass", "peptide mass", "time")
    ignored = ("spectrumprecursorm/z", "originaltargetsequence", "unmodifiedsequence", "decoyindex", "fileidx")

    def match(self, row: dict[str, Any], scores: dict[str, float]) -> Match:
        sequence, mods, unknown_mass_mods = peptide_of(row["sequence"])
        fixed: Mods = {}
        for site, mass, terminus in re.findall(
            r"(\d+)_S_(-?[\d.]+)(?:_([nc]))?", row.get("modifications", ""), re.IGNORECASE
        ):
            fixed[{"n": 0, "c": len(sequence) + 1}.get(terminus.lower(), int(site))] = float(mass)
        if scores.get("b/y ions total") and "b/y ions matched" in scores:
            scores["IonFraction"] = scores["b/y ions matched"] / scores["b/y ions total"]
        if "enzyme" in row:
            self.enzyme = Enzyme.named(row["enzyme"])
            self.stated = self.stated or stated(engine=self.engine) | of_crux_enzyme(row["enzyme"])
        flanks = row.get("flanks", "--")
        label = row.get("label", "").lower()
        rank = int(next((scores[name] for name in ("combined p-value rank", "xcorr rank") if name in scores), 1))
        return Match(
            psm_id="_".join(filter(None, [label, f"{int(row['scan'])}_{int(row['charge'])}_{rank}"])),
            spectrum_file=re.split(r"[/\\]", row.get("file", ""))[-1],
            scan=int(row["scan"]),
            charge=int(row["charge"]),
            measured_mass=row["spectrum neutral mass"],
            calculated_mass=row["peptide mass"],
            retention_time=row.get("time", math.nan),
            sequence=sequence,
            mods=mods,
            unknown_mass_mods=unknown_mass_mods,
            fixed_mods=fixed,
            before=flanks[:1],
            after=flanks[1:2],
            proteins=[field for field in row.get("proteins", "").split(FIELD_END) if field],
            is_decoy=bool(label) and self.is_decoy(row),
            rank=rank,
            scores=scores,
        )
