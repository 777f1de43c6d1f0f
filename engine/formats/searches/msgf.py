"""MS-GF+'s tables: its own TSV, and the synopsis (`_syn.txt`) that PNNL's PHRP makes of it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.chemistry.masses import PROTON, neutral_mass
from percogrid.engine.formats.searches.match_reader import peptide_of
from percogrid.engine.formats.searches.records import Match
from percogrid.engine.formats.searches.table_reader import TableReader
from percogrid.engine.formats.text.header import Header
from percogrid.engine.naming.proteins import FIELD_END
from percogrid.engine.naming.spectra import parse_spectrum_id

# Each score has the name that it has in MS-GF+'s mzIdentML, so that the formats give the same features.
_SCORES = {
    "MS-GF:RawScore": ("msgfscore",),
    "MS-GF:DeNovoScore": ("denovoscore",),
    "MS-GF:SpecEValue": ("specevalue", "msgfdbspecevalue", "msgfdbspecprob"),
    "MS-GF:EValue": ("evalue", "pvalue"),
    "IsotopeError": ("isotopeerror",),
}
_ROLES = {
    "SpecFile": ("specfile",),
    "SpecID": ("specid",),
    "Scan": ("scannum", "scan"),
    "Title": ("title",),
    "ScanTime": ("scantime(min)",),
    "Precursor": ("precursor", "precursormz"),
    "Charge": ("charge",),
    "MH": ("mh",),
    "Rank": ("rankmsgfdbspecevalue", "rankmsgfdbspecprob", "rankspecevalue"),
    "Peptide": ("peptide",),
    "proteins": ("protein",),
    **_SCORES,
}
_FLANKED = re.compile(r"([A-Z_-])\..+\.([A-Z_-])")
_FLANKS_OF_PROTEIN = re.compile(r"\(pre=(.),post=(.)\)")


class MsgfReader(TableReader):
    """A reader of both tables. The TSV has every modification as a mass; the synopsis has symbols, and `MH`."""

    kind = "MS-GF+ table"
    engine = "MS-GF+"
    retention_unit = "minutes"
    protein_fields = "list"
    roles = _ROLES
    required = ("Scan", "Precursor", "Charge", "Peptide", "proteins", "MS-GF:RawScore")
    numeric_roles = ("ScanTime", "Precursor", "Charge", "MH", "Rank", *_SCORES)

    def is_score(self, name: str) -> bool:
        """Never: the columns without a role repeat the scores, count rows, or were computed from the labels."""
        return False

    def learn_from_first_rows(self, header: Header) -> None:
        at = header.columns
        self.declared_scores = _SCORES.keys() & at.keys()
        self.report.calculates_masses = "MH" in at
        self.report.lists_fixed_mods = "MH" not in at
        bonds = []
        for row in header.sample:
            if len(row) < len(header.names):
                continue
            residues = re.sub(r"^.\.|\..$|[^A-Z]", "", row[at["Peptide"]])
            if residues:
                before, after = _flanks(row[at["Peptide"]], row[at["proteins"]])
                bonds += [bond for bond in ((before, residues[0]), (residues[-1], after)) if "-" not in bond]
        self.enzyme = Enzyme.cutting(bonds)

    def spectra(self) -> Iterator[list[Match]]:
        """Each match once. It may have a row for each of its proteins, and its flanks may differ between them."""
        rows = (matches[0] for matches in super().spectra())
        for _, repeats in groupby(rows, key=lambda match: (match.psm_id, match.scores.get("MS-GF:SpecEValue"))):
            matches = list(repeats)
            best = max(matches, key=lambda match: (self._enzymatic_ends(match), match.before, match.after))
            best.proteins = [protein for match in matches for protein in match.proteins]
            self.report.dropped["further protein of a match"] += len(matches) - 1
            yield [best]

    def _enzymatic_ends(self, match: Match) -> int:
        return self.enzyme.cuts(match.before, match.sequence[0]) + self.enzyme.cuts(match.sequence[-1], match.after)

    def match(self, row: dict[str, Any], scores: dict[str, float]) -> Match:
        peptide = row["Peptide"][2:-2] if _FLANKED.fullmatch(row["Peptide"]) else row["Peptide"]
        sequence, mods, unknown_mass_mods = peptide_of(peptide)
        before, after = _flanks(row["Peptide"], row["proteins"])
        # The scan is -1 where the spectrum file has no scan numbers.
        names = [row["Scan"], row.get("SpecID", ""), row.get("Title", "")]
        scan = next((name.scan for name in map(parse_spectrum_id, names) if name.scan is not None), None)
        if scan is None and "SpecID" not in row:
            raise ValueError(f"{row['Scan']!r} is not a scan number")
        is_unique = "SpecID" not in row or parse_spectrum_id(row["SpecID"]).is_unique
        charge = int(row["Charge"])
        file = row.get("SpecFile", "")
        scores = {"MS-GF:RawScore": row["MS-GF:RawScore"]} | {name: row[name] for name in _SCORES if name in row}
        return Match(
            psm_id="_".join(filter(None, [file, str(scan) if is_unique else row["SpecID"], str(charge), peptide])),
            spectrum_file=file,
            spectrum_id=row.get("SpecID"),
            scan=scan,
            is_scan_unique=is_unique,
            charge=charge,
            measured_mass=(row["Precursor"] - PROTON) * charge,
            calculated_mass=row["MH"] - PROTON if "MH" in row else neutral_mass(sequence, mods),
            retention_time=row.get("ScanTime", math.nan),
            sequence=sequence,
            mods=mods,
            unknown_mass_mods=unknown_mass_mods,
            before=before,
            after=after,
            proteins=[field for field in row["proteins"].split(FIELD_END) if field],
            rank=int(row.get("Rank", 1)),
            scores=scores | msgf_features(scores),
        )


def _flanks(peptide: str, proteins: str) -> tuple[str, str]:
    """The residues around the peptide, which stand either beside it or after each protein."""
    found = _FLANKED.fullmatch(peptide) or _FLANKS_OF_PROTEIN.search(proteins)
    return (found[1].replace("_", "-"), found[2].replace("_", "-")) if found else ("-", "-")


def msgf_features(scores: dict[str, float]) -> dict[str, float]:
    """The features that Granholm et al. (2014) derive from MS-GF+'s scores."""
    raw = scores["MS-GF:RawScore"]
    best = scores.get("MS-GF:DeNovoScore", math.nan)
    derived = {"Energy": best - raw, "ScoreRatio": max(raw / best, -1) if best > 0 else -1}
    if "MeanRelErrorTop7" in scores:
        # Errors from fewer than seven ions are less sure, and are scaled up.
        ions = min(scores.get("NumMatchedMainIons", 7), 7)
        derived["ScaledErrorTop7"] = scores.get("MeanErrorTop7", math.nan) * (8 / (1 + ions)) ** 2
    return derived
