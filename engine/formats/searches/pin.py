"""Percolator's tab-separated input (PIN)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, text_bytes, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.formats.searches.records import MAX_FEATURES, PSM_SCHEMA, Labels, PsmBlock
from percogrid.engine.formats.text.header import find_header
from percogrid.engine.formats.text.numbers import MISSING, NUMBER, parse_numbers
from percogrid.engine.formats.text.rows import Layout, Rows, read_rows
from percogrid.engine.naming.columns import gives_label_away, plain_name
from percogrid.engine.naming.proteins import split_accessions

_ROLES = {
    "SpecId": ("specid", "psmid", "spectrumid", "id"),
    "Label": ("label",),
    "ScanNr": ("scannr", "scan", "scannumber", "scannum"),
    "ExpMass": ("expmass",),
    "CalcMass": ("calcmass",),
    "FileName": ("filename", "spectrafile", "spectrumfile"),
    "RetentionTime": ("retentiontime", "rt", "rettime"),
    "Peptide": ("peptide",),
    "Proteins": ("proteins", "proteinids", "proteinid1", "proteinid", "protein"),
}
_REQUIRED = ("Label", "ScanNr", "Peptide", "Proteins")
_EXPECTED = "Percolator input (PIN), with the columns SpecId, Label, ScanNr, the features, Peptide and Proteins"

_LABEL_WORDS = {"true": 1, "target": 1, "false": 0, "decoy": -1}
_DIRECTION = "DefaultDirection"


class PinReader:
    labels: Labels = "given"
    is_quick = True

    def __init__(self, path: Path, otherwise: str | None = None) -> None:
        self._header = find_header(path, _ROLES, _REQUIRED, _EXPECTED, otherwise)
        self._decoy_labels: set[float] = set()
        self.warnings: list[str] = []
        self.direction: dict[str, float] = {}
        self._feature_columns = self._find_features()
        self.features = [self._header.names[at] for at in self._feature_columns]

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]:
        columns = self._header.columns
        measured = [columns[role] for role in ("ExpMass", "CalcMass", "RetentionTime") if role in columns]
        layout = Layout(
            texts=[columns[role] for role in ("SpecId", "FileName", *_REQUIRED) if role in columns],
            numbers=measured + self._feature_columns,
            run_on=columns["Proteins"],
            aside=(columns.get("SpecId", 0), _DIRECTION),
        )
        for rows in read_rows(self._header, layout, block_bytes):
            self.warnings += [warning for warning in rows.warnings if warning not in self.warnings]
            for line, fields in rows.asides:
                self._read_direction(line, fields)
            if len(rows.lines):
                yield self._block(rows)

    def _find_features(self) -> list[int]:
        header = self._header
        known = {name for names in _ROLES.values() for name in names}
        others = [at for at, name in enumerate(header.names) if name and plain_name(name) not in known]
        # Columns after Proteins are annotations, unless the table has nothing else to offer.
        candidates = [at for at in others if at < header.columns["Proteins"]] or others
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
                self.warnings.append(f"columns that {reason} are not used as features: {names}.")
        features = set(candidates).difference(*unused.values())
        if not features:
            raise InputError.at(header.path, f"there is no feature column; expected {_EXPECTED}", header.line)
        return sorted(features, key=lambda at: header.names[at].casefold())

    def _read_direction(self, line: int, fields: list[str]) -> None:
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
        count, present = len(rows.lines), self._header.columns
        features = np.empty((len(self.features), count), np.float32)
        with np.errstate(over="ignore"):  # beyond single precision counts as infinite
            for values, at in zip(features, self._feature_columns, strict=True):
                values[:] = to_numpy(rows.columns[at])
        _check_peptides(rows)
        is_decoy = self._decoy_flags(rows)
        columns = [
            rows["SpecId" if "SpecId" in present else "ScanNr"],
            rows["FileName"] if "FileName" in present else pa.repeat("", count),
            _scans(rows),
            rows["ExpMass"] if "ExpMass" in present else pa.nulls(count),
            pa.nulls(count),
            rows["CalcMass"] if "CalcMass" in present else pa.nulls(count),
            rows["RetentionTime"] if "RetentionTime" in present else pa.nulls(count),
            rows["Peptide"],
            split_accessions(rows["Proteins"]),
            pa.array(is_decoy),
        ]
        return PsmBlock(pa.table(columns, PSM_SCHEMA.names).cast(PSM_SCHEMA, safe=False), features)

    def _decoy_flags(self, rows: Rows) -> Flags:
        encoded = rows["Label"].dictionary_encode()
        labels = np.array([_label_value(word) for word in encoded.dictionary.to_pylist()])
        values = labels[to_numpy(encoded.indices)]
        rows.require("Label", np.isin(values, (1, 0, -1)), "is not a label; use 1 and -1, 1 and 0, or true and false")
        self._decoy_labels.update(labels[labels < 1])
        if len(self._decoy_labels) > 1:
            rows.require("Label", values >= 1, "marks a decoy, but the file has both 0 and -1 as labels; use one")
        return np.asarray(values < 1)


def _label_value(word: str) -> float:
    try:
        return float(_LABEL_WORDS.get(word.casefold(), word.replace(",", ".").replace("−", "-")))
    except ValueError:
        return math.nan


def _scans(rows: Rows) -> pa.Array:
    try:
        return rows["ScanNr"].cast(pa.int64())
    except pa.ArrowInvalid:
        at = rows.header.columns["ScanNr"]
        # Sage passes on the spectrum's native id.
        texts = pc.replace_substring_regex(rows["ScanNr"], r"^.*\b(?:scan|scanId|index|spectrum)=(\d+).*$", r"\1")
        texts = pc.replace_substring_regex(texts, r"^([1-9]\d{0,2})[.,](\d{3})$", r"\1\2")
        values = to_numpy(parse_numbers({at: texts}, rows.error)[at])
        rows.require("ScanNr", (np.abs(values) < 2**53) & (values == np.floor(values)), "is not a whole number")
        return pa.array(values.astype(np.int64))


def _check_peptides(rows: Rows) -> None:
    """Catch a line with a field too many, which would otherwise pass as one with an extra protein."""
    data, starts, ends = text_bytes(rows["Peptide"])
    rows.require("Peptide", ends > starts, "is not a peptide")
    suspects = np.flatnonzero((data[ends - 1] >= ord("0")) & (data[ends - 1] <= ord("9")))
    is_number = np.zeros(len(starts), np.bool_)
    is_number[suspects] = to_numpy(pc.match_substring_regex(rows["Peptide"].take(suspects), NUMBER, ignore_case=True))
    if not is_number.all():  # some pipelines number all their peptides
        rows.require("Peptide", ~is_number, "is not a peptide; the line seems to have a field too many")
