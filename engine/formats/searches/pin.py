"""Percolator's tab-separated input (PIN)."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, text_bytes, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding, warning
from percogrid.engine.formats.searches.pin_spectra import SpectrumColumns
from percogrid.engine.formats.searches.records import (
    CROSS_LINKED,
    MAX_CHARGE,
    MAX_FEATURES,
    PSM_SCHEMA,
    FileReport,
    Labels,
    PsmBlock,
)
from percogrid.engine.formats.text.header import Header, Roles, find_header
from percogrid.engine.formats.text.numbers import MISSING, NUMBER
from percogrid.engine.formats.text.rows import Layout, Rows, read_rows
from percogrid.engine.naming.columns import charges_of, gives_label_away, plain_name
from percogrid.engine.naming.labels import LABEL_COLUMNS, decoy_flags
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.naming.peptides import is_cross_link
from percogrid.engine.naming.proteins import FIELD_END, split_fields
from percogrid.engine.settings import ReadSettings

PIN_FORMAT = "Percolator input (PIN)"
_ROLES = {
    "SpecId": ("specid", "psmid", "spectrumid", "id"),
    "Label": LABEL_COLUMNS,
    "ScanNr": ("scannr", "scan", "scannumber", "scannum"),
    "ExpMass": ("expmass",),
    "CalcMass": ("calcmass",),
    "FileName": ("filename", "spectrafile", "spectrumfile"),
    "RetentionTime": ("retentiontime", "rt", "rettime"),
    "Peptide": ("peptide", "peptides", "proteoforms"),  # the last two are MetaMorpheus's
    "Proteins": ("proteins", "proteinids", "proteinid1", "proteinid", "protein", "proteinlist"),
}
_REQUIRED = ("Label", "Peptide")
_EXPECTED = "Percolator input (PIN), with the columns SpecId, Label, ScanNr, the features, Peptide and Proteins"

POSSIBLE_MASSES = (50, 1e6)  # Da; glycine weighs more than the one, and no searched protein as much as the other
_DIRECTION = "DefaultDirection"
_ENGINES = {  # by a feature that only they write
    "lnexpect": "Comet",
    "lnnumdsp": "Tide",
    "refactoredxcorr": "Tide",
    "log10evalue": "MSFragger",
    "lnspecevalue": "MS-GF+",
    "ln(hyperscore)": "Sage",
    "andromeda": "MaxQuant",
    "totalmatchingfragmentcount": "MetaMorpheus",
}
_SIMULATED = {"MatchedIntensity", "AbsPpm", "IonFraction"}  # features of `percogrid simulate`


class PinReader:
    """A `Reader` of PIN files, which finds their columns by name."""

    labels: Labels = "given"
    is_quick = True
    roles: Roles = _ROLES

    def __init__(self, path: Path, settings: ReadSettings | None = None) -> None:
        self._header = find_header(path, self.roles, _REQUIRED, _EXPECTED)
        self._settings = settings or ReadSettings()
        self._decoy_labels: set[str] = set()
        self.findings: list[Finding] = []
        self.direction: dict[str, float] = {}
        engine = next(filter(None, (_ENGINES.get(plain_name(name)) for name in self._header.names)), None)
        self.report = FileReport(PIN_FORMAT, engine, lists_spectra=False, lists_fixed_mods=False)
        self.report.protein_fields = "name" if self._settings.protein_separator else "list"
        self.report.is_simulated = _SIMULATED.issubset(self._header.names)
        self._feature_columns = self._find_features()
        self.features = [self._header.names[at] for at in self._feature_columns]
        self._spectra = SpectrumColumns(self._header, _DIRECTION, self._settings.as_given)
        self._measured_range = (0, math.inf) if _numbers_precursors(self._header) else POSSIBLE_MASSES

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]:
        columns = self._header.columns
        measured = [columns[role] for role in ("ExpMass", "CalcMass", "RetentionTime") if role in columns]
        layout = Layout(
            texts=[
                columns[role] for role in ("SpecId", "FileName", "ScanNr", "Proteins", *_REQUIRED) if role in columns
            ],
            numbers=list(dict.fromkeys(measured + self._feature_columns)),
            run_on=columns.get("Proteins", columns["Peptide"]),
            aside=(columns.get("SpecId", 0), _DIRECTION),
        )
        for rows in read_rows(self._header, layout, block_bytes):
            self.findings += [finding for finding in rows.findings if finding not in self.findings]
            for line, fields in rows.asides:
                self._read_direction(line, fields)
            if len(rows.lines):
                yield self._block(rows)

    def _find_features(self) -> list[int]:
        """The positions of the feature columns, in the order of their names."""
        header = self._header
        known = {name for names in self.roles.values() for name in names}
        others = [at for at, name in enumerate(header.names) if name and plain_name(name) not in known]
        # Columns after Proteins are annotations, unless the table has nothing else to offer.
        last = header.columns.get("Proteins", header.columns["Peptide"])
        candidates = [at for at in others if at < last] or others
        # Oktoberfest has a feature called RT. Percolator too takes a time only from before the features.
        time = header.columns.get("RetentionTime", -1)
        is_feature = time >= 0 and (self._settings.as_given or plain_name(header.names[time]) == "rt")
        if is_feature and min(candidates, default=time) < time < last:
            candidates.append(time)
        if len(candidates) > MAX_FEATURES:
            cause = f"{len(candidates):,} feature columns are more than the limit of {MAX_FEATURES:,}"
            raise InputError.at(header.path, cause, header.line)
        unused = {
            "stand after Proteins": sorted(set(others) - set(candidates)),
            "hold text": [at for at in candidates if header.holds_text(at)],
            "give the label away": [at for at in candidates if gives_label_away(header.names[at])],
        }
        for reason, positions in unused.items():
            if positions:
                names = ", ".join(header.names[at] for at in positions)
                message = f"columns that {reason} are not used as features: {names}."
                self.findings.append(warning("unused-features", message))
                self.report.left_out |= {header.names[at]: reason.replace(" ", "s ", 1) for at in positions}
        features = set(candidates).difference(*unused.values())
        if not features:
            raise InputError.at(header.path, f"there is no feature column; expected {_EXPECTED}", header.line)
        return sorted(features, key=lambda at: header.names[at].casefold())

    def _read_direction(self, line: int, fields: list[str]) -> None:
        """Take the starting weights from a DefaultDirection row."""
        for at, name in zip(self._feature_columns, self.features, strict=True):
            text = fields[at] if at < len(fields) else ""
            try:
                weight = 0.0 if text.casefold() in MISSING else float(text.replace(",", ".").replace("−", "-"))
            except ValueError:
                weight = math.nan
            if not math.isfinite(weight):
                raise InputError.at(self._header.path, f"the weight {text!r} is not a number", line, name)
            self.direction[name] = weight

    def _block(self, rows: Rows) -> PsmBlock:
        count = len(rows.lines)
        present = self._header.columns
        features = np.empty((len(self.features), count), np.float32)
        with np.errstate(over="ignore"):  # beyond single precision counts as infinite
            for values, at in zip(features, self._feature_columns, strict=True):
                values[:] = to_numpy(rows.columns[at])
        _check_peptides(rows)
        peptides = parse_peptides(rows["Peptide"])
        unknown = rows["Peptide"].filter(peptides.sequence.is_null()) if peptides.sequence.null_count else pa.array([])
        linked = next(filter(is_cross_link, pc.unique(unknown).to_pylist()), None)
        if linked:
            line = rows.lines[pc.index(rows["Peptide"], linked).as_py()]
            raise InputError.at(self._header.path, CROSS_LINKED, int(line))
        charges = np.nan_to_num(charges_of(self.features, features)).clip(0, MAX_CHARGE).astype(np.int16)
        charges = np.where(charges > 0, charges, peptides.charge)
        spectra = self._spectra.read(rows, needs_charges=not charges.all())
        proteins = rows["Proteins"] if "Proteins" in present else pa.repeat("", count)
        columns = {
            "psm_id": next((rows[role] for role in ("SpecId", "ScanNr") if role in present), pa.array(rows.lines)),
            "spectrum_file": rows["FileName"] if "FileName" in present else pa.repeat("", count),
            "spectrum_id": spectra.ids,
            "scan": spectra.scans,
            "id_key": spectra.keys,
            "charge": np.where(charges > 0, charges, spectra.charges),
            "precursor_mass": _masses(rows, "ExpMass", self._measured_range),
            "precursor_mz": pa.nulls(count),
            "calculated_mass": _masses(rows, "CalcMass", POSSIBLE_MASSES),
            "retention_time": rows["RetentionTime"] if "RetentionTime" in present else pa.nulls(count),
            "peptide": rows["Peptide"],
            "sequence": peptides.sequence,
            "proforma": peptides.proforma,
            "proteins": split_fields(proteins, self._settings.protein_separator),
            "is_decoy": self._decoy_flags(rows),
        }
        return PsmBlock(pa.table(self.completed(columns, rows)).cast(PSM_SCHEMA, safe=False), features)

    def completed(self, columns: dict[str, Any], rows: Rows) -> dict[str, Any]:
        """The columns, with what an engine's layout says beyond a PIN's."""
        return columns

    def _decoy_flags(self, rows: Rows) -> Flags:
        is_decoy, is_label = decoy_flags(self._header.names[self._header.columns["Label"]], rows["Label"])
        rows.require("Label", is_label, "is not a label; use 1 and -1, 1 and 0, or true and false")
        spellings = pc.unique(rows["Label"].filter(is_decoy)).to_pylist()
        self._decoy_labels.update("0" if word.startswith("0") else "-1" for word in spellings if word[:1] in "0-−")
        if len(self._decoy_labels) > 1:  # then 0 may well mean "unknown"
            rows.require("Label", ~is_decoy, "marks a decoy, but the file has both 0 and -1 as labels; use one")
        return is_decoy


def _numbers_precursors(header: Header) -> bool:
    """Whether the first rows have whole numbers for ExpMass. Some tools put an index there."""
    at = header.columns.get("ExpMass", 0)
    values = {row[at] for row in header.sample if at < len(row) and re.match(r"\d", row[at])}
    return len(values) > 1 and all(re.fullmatch(r"\d+([.,]0*)?", value) for value in values)


def _masses(rows: Rows, role: str, possible: tuple[float, float]) -> pa.Array:
    """A column of masses, with null for any that is impossible. Tools write 0, 1 or -1 for one that they lack."""
    if role not in rows.header.columns:
        return pa.nulls(len(rows.lines))
    masses = to_numpy(rows[role])
    low, high = possible
    return pa.array(masses, mask=~((masses > low) & (masses < high)))


def _check_peptides(rows: Rows) -> None:
    """Catch a line with a field too many, which would otherwise pass as one with an extra protein."""
    data, starts, ends = text_bytes(rows["Peptide"])
    rows.require("Peptide", ends > starts, "is not a peptide")
    suspects = np.flatnonzero((data[ends - 1] >= ord("0")) & (data[ends - 1] <= ord("9")))
    if "Proteins" not in rows.header.columns:
        is_whole = ~to_numpy(pc.match_substring(rows["Peptide"], FIELD_END))
        rows.require("Peptide", is_whole, "is not a peptide; the line has a field too many")
    is_number = np.zeros(len(starts), np.bool_)
    is_number[suspects] = to_numpy(pc.match_substring_regex(rows["Peptide"].take(suspects), NUMBER, ignore_case=True))
    if not is_number.all():  # some pipelines number all their peptides
        rows.require("Peptide", ~is_number, "is not a peptide; the line seems to have a field too many")
