"""MaxQuant's msms.txt. Its sequences show neither fixed modifications nor labels, so its masses must."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from percogrid.engine.chemistry.labels import ON_CYSTEINE, UNLABELLED, Label, explaining, fixed_on, summed
from percogrid.engine.chemistry.masses import PROTON, Mods, neutral_mass
from percogrid.engine.findings import warning
from percogrid.engine.formats.searches.match_reader import peptide_of
from percogrid.engine.formats.searches.maxquant_fragments import FRAGMENT_ROLES, INTENSITIES, IONS
from percogrid.engine.formats.searches.maxquant_labels import (
    BY_CHANNELS,
    LabelEvidence,
    count_channels,
    fragment_evidence,
    precursor_evidence,
    seen_label,
)
from percogrid.engine.formats.searches.records import Labels, Match
from percogrid.engine.formats.searches.table_reader import TableReader
from percogrid.engine.formats.text.header import Header
from percogrid.engine.naming.columns import plain_name
from percogrid.engine.naming.proteins import at_semicolons

ROLES = {
    "Raw file": ("rawfile",),
    "Scan number": ("scannumber",),
    "Modified sequence": ("modifiedsequence",),
    "Charge": ("charge",),
    "Mass": ("mass",),
    "m/z": ("m/z",),
    "proteins": ("proteins",),
    "error": ("masserror[ppm]",),
    "simple error": ("simplemasserror[ppm]",),
    "time": ("retentiontime",),
    "type": ("type",),
    "state": ("labelingstate",),
    "label": ("reverse", "decoy"),
    "groups": ("proteingroupids",),
    **FRAGMENT_ROLES,
}
REQUIRED = ("Raw file", "Scan number", "Modified sequence", "Charge", "Mass", "proteins")

# The other numbers are row ids, reporter ions, or come from MaxQuant's own validation.
_SCORES = ("score", "deltascore", "numberofmatches", "intensitycoverage", "peakcoverage", "pif")
_ERROR_LIMITS = (("error", 0.5), ("simple error", 6.0), ("error", 6.0))  # Da; the simple one includes isotopes
_MIN_LABEL_MASS = 3.5  # Da
_ENOUGH_EVIDENCE = 100  # ions for each labelling state
_GIVE_SPECTRA = "With --spectra, the precursors would tell."


class MaxQuantReader(TableReader):
    kind = "MaxQuant msms.txt"
    engine = "MaxQuant"
    retention_unit = "minutes"
    labels: Labels = "given"
    roles = ROLES
    required = REQUIRED
    optional = 3  # empty site ids, which editors trim
    numeric_roles = ("Scan number", "Charge", "Mass", "m/z", "error", "simple error", "time")

    _usual: tuple[float, Label] = ON_CYSTEINE[0], UNLABELLED  # for a row whose mass does not tell
    _hidden: dict[str, Label]  # what no mass of the file includes, by labelling state
    _inferred: set[Label]
    _unknown_gaps: list[float]  # between `m/z` and `Mass`

    def is_score(self, name: str) -> bool:
        return plain_name(name) in _SCORES

    def spectra(self) -> Iterator[list[Match]]:
        self._hidden = {}
        self._inferred = set()
        self._unknown_gaps = []
        yield from super().spectra()
        gaps = self._unknown_gaps
        if gaps:
            message = (
                f"in {len(gaps):,} rows the m/z is that of a heavier peptide than `Mass`, for example by {gaps[0]:.4f} "
                "Da. No known label explains that, so exports will lack it."
            )
            self.findings.append(warning("uncertain-label", message))
        names = sorted(label.name for label in self._inferred - {UNLABELLED})
        if names:
            self.report.adjustments.append(f"Labels that the sequences leave out are added: {', '.join(names)}.")

    def learn_from_first_rows(self, header: Header) -> None:
        """Infer the usual fixed modifications, and the labels that no mass of the file includes."""
        if IONS in header.columns and INTENSITIES in header.columns:
            self.fragment_roles = tuple(role for role in FRAGMENT_ROLES if role in header.columns)
        names = list(map(plain_name, header.names))
        rows = []
        votes = Counter[tuple[float, Label]]()
        for fields in header.sample:
            with suppress(ValueError, LookupError):  # a bad row is reported when it is read, with its line
                row: dict[str, Any] = {
                    role: fields[at] for role, at in header.columns.items() if at < len(fields) and fields[at]
                }
                row |= {role: float(row[role].replace(",", ".")) for role in self.numeric_roles if role in row}
                match = self.match(row, {})
                rows.append((row.get("state", ""), match, dict(zip(names, fields, strict=False))))
                found = None if match.unknown_mass_mods else explaining(match.sequence, match.mods, row["Mass"])
                if found:
                    votes[found] += 1001 if "C" in match.sequence else 1  # only these show what is on cysteine
        self._usual = max(votes, key=votes.__getitem__, default=self._usual)
        self._unknown_gaps.clear()  # these rows are read again
        evidence = defaultdict[str, list[LabelEvidence]](list)
        for state, match, texts in rows:
            if not match.unknown_mass_mods and len(evidence[state]) < _ENOUGH_EVIDENCE:
                evidence[state] += self._evidence_of(match, texts)
        self._find_hidden(evidence, count_channels(header.names))

    def _evidence_of(self, match: Match, texts: dict[str, str]) -> list[LabelEvidence]:
        precursors = self.precursors_of(match.scan or 0) if self.precursors_of else []
        if precursors:
            return [precursor_evidence(match, precursors)]
        try:
            return list(fragment_evidence(match, texts.get("matches", ""), texts.get("masses", "")))
        except ValueError:  # nothing else depends on these columns
            return []

    def _find_hidden(self, evidence: dict[str, list[LabelEvidence]], channels: int) -> None:
        """Choose the hidden label of each labelling state, or warn that it is uncertain."""
        is_in_masses = bool(self._inferred - {UNLABELLED})
        by_channels = BY_CHANNELS.get(channels)
        for state, ions in sorted(evidence.items()):
            label = seen_label(ions, by_channels)
            if label:
                self._hidden[state] = label
            elif is_in_masses:
                continue
            elif by_channels:
                self._hidden[state] = by_channels
                message = (
                    f"its masses leave the label out. By its {channels} reporter ions it is taken to be "
                    f"{by_channels.name}."
                )
                self.findings.append(warning("uncertain-label", message, _GIVE_SPECTRA))
            elif channels or state not in ("", "0", "-1"):
                message = (
                    "its peptides are labelled, but neither its masses nor its fragments tell with what, so exports "
                    "will lack the label."
                )
                self.findings.append(warning("uncertain-label", message, _GIVE_SPECTRA))

    def _completed(self, row: dict[str, Any], sequence: str, mods: Mods, are_masses_known: bool) -> tuple[Mods, float]:
        """The fixed modifications with the label, and the calculated mass with both."""
        mass = row.get("Mass", math.nan)
        by_mz = (row.get("m/z", math.nan) - PROTON) * row["Charge"]
        mass = by_mz if math.isnan(mass) else mass
        on_cysteine, label = (are_masses_known and explaining(sequence, mods, mass)) or self._usual
        fixed = fixed_on(sequence, mods, on_cysteine, label)
        if math.isnan(mass) and are_masses_known:
            mass = neutral_mass(sequence, summed(mods, fixed))
        if label is UNLABELLED:
            label = self._hidden.get(row.get("state", ""), UNLABELLED)
            if by_mz - mass > _MIN_LABEL_MASS:  # `Mass` is the light peptide's, and `m/z` that of the labelled one
                taken = mods | fixed
                found = explaining(sequence, taken, neutral_mass(sequence, taken) + by_mz - mass)
                if found:
                    label = found[1]
                else:
                    self._unknown_gaps.append(by_mz - mass)
            if label is not UNLABELLED:
                added = label.on(sequence, mods)
                fixed = fixed | added
                mass = mass + sum(added.values())
        self._inferred.add(label)
        return fixed, mass

    def match(self, row: dict[str, Any], scores: dict[str, float]) -> Match:
        sequence, mods, unknown_mass_mods = peptide_of(row["Modified sequence"])
        fixed, mass = self._completed(row, sequence, mods, not unknown_mass_mods)
        scan = int(row["Scan number"])
        charge = int(row["Charge"])
        is_decoy = self.is_decoy(row)
        # A second peptide has a precursor of its own, so it does not compete with the first.
        is_second = "SECPEP" in row.get("type", "")
        # Some versions count a label into the first error, and some write no error at all into the second.
        errors = (row[name] for name, limit in _ERROR_LIMITS if abs(row.get(name, math.nan)) * mass < limit * 1e6)
        proteins = at_semicolons(row.get("proteins", ""))
        if is_decoy and not proteins:  # MaxQuant leaves the field empty, but numbers their groups
            proteins = [f"REV__group{number}" for number in row.get("groups", "").split(";") if number]
        return Match(
            psm_id=f"{row['Raw file']}_{scan}_{charge}_{1 + is_second}",
            spectrum_file=row["Raw file"],
            scan=scan,
            charge=charge,
            measured_mass=mass * (1 + next(errors, 0) * 1e-6),
            calculated_mass=mass,
            retention_time=row.get("time", math.nan),
            sequence=sequence,
            mods=mods,
            fixed_mods=fixed,
            unknown_mass_mods=unknown_mass_mods,
            proteins=proteins,
            is_decoy=is_decoy,
            scores=scores | {"SecondPeptide": float(is_second)},
            fragments=tuple(row.get(role, "") for role in self.fragment_roles),
        )
