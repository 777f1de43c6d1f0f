"""A run read to its end, so that what only the whole file can tell is known: its labels, spectra and proteins."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from percogrid.engine.arrays import Hashes, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.findings import failure, warning
from percogrid.engine.hashing import combine, hash_float_columns, hash_text
from percogrid.engine.loading.keys import family_keys, peptide_keys, precursors, spectrum_keys, spelling_keys
from percogrid.engine.loading.labelled_masses import masses_depend_on_label
from percogrid.engine.loading.mass_check import MassCheck
from percogrid.engine.loading.mass_offsets import MassOffsets
from percogrid.engine.loading.precursors import EXACT
from percogrid.engine.loading.repeats import without_repeats
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.run_reader import RunReader
from percogrid.engine.loading.spectrum_columns import sample_of_rows
from percogrid.engine.loading.spectrum_rule import (
    BY_SCAN,
    EACH_ROW,
    SpectrumRule,
    UnclearSpectra,
    choose_rule,
    merges_precursors,
)
from percogrid.engine.loading.spool import Spool
from percogrid.engine.loading.unknown_masses import UnknownMasses
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.naming.protein_lists import protein_keys, with_family_proteins
from percogrid.engine.naming.protein_names import FIELDS_COLUMN
from percogrid.engine.naming.proteins import names_real_protein
from percogrid.engine.rescoring.columns import listed_among
from percogrid.engine.settings import ReadSettings
from percogrid.engine.summary import Understanding

REPEATED = "repeat of a match"
_SURPLUS = "match to a second set of decoys"

_MIN_SHARED_SPECTRA = 0.2  # of the smaller search of a pair
_MIN_COVERED = 0.9  # spectra of the decoy search, per spectrum of the target search
_COVERAGE_SIGMAS = 3  # McNemar's test, on the spectra that only one search of a pair has
_ROWS_CHECKED = 300  # for real protein names
_MIN_REAL_PROTEINS = 0.1  # the share of those rows that must name one
_MASSES_CHECKED = 1000  # rows on which the masses are checked
_ABOUT_ACCESSIONS = ("psms-without-protein", "unknown-decoy-mark", "unmarked-decoys", "mislabelled-decoys")
_LABELLED_MASSES = "the masses of targets and decoys are written differently"
_WRITE_ALIKE = "Give ExpMass and CalcMass in one unit and precision in all rows."


class LoadedRun:
    """A run that has been read. Take its rows from `tables`, and give whole scans of them to `with_keys`."""

    def __init__(
        self, run: Run, settings: ReadSettings, decoy_pattern: str | None, scratch: Path, sizes: tuple[int, int]
    ) -> None:
        """Read the run. `sizes` are the bytes to parse at once, and those to hold in memory."""
        block_bytes, memory_bytes = sizes
        self._run = run
        self._settings = settings
        self._unknown_masses = UnknownMasses()
        self._paired: tuple[list[Hashes], list[Hashes]] = [], []  # the spectra of each search of a pair
        self.spool = Spool(scratch, memory_bytes)
        self.reader = RunReader(run, settings, decoy_pattern, scratch)
        self.feature_columns = [feature_column(name) for name in self.reader.features]

        unparsed = self._read_blocks(block_bytes)
        self.reader.settle_names(self.spool)
        self.dropped = self.reader.dropped()
        self.findings = self.reader.findings()
        if run.search is None and len(self.reader.report.searches) > 1:
            several = "holds several searches, which are taken as one."
            self.findings.append((0, warning("joined-files", several, "`percogrid run` combines them.")))

        self.rule, sample = self._choose_rule()
        if not (self.reader.report.lists_spectra or settings.as_given) and masses_depend_on_label(sample):
            self.rule, sample = self._without_precursor_masses(sample)
        if self.rule.warning:
            self.findings.append((0, warning("unclear-spectra", self.rule.warning)))
        sample = sample.take(np.argsort(hash_text(sample["psm_id"]), kind="stable")[:_MASSES_CHECKED])
        self.has_proteins = self._check_proteins(sample[:_ROWS_CHECKED])

        masses = MassCheck(sample, self.reader.report)
        # Where peptides were misread, their differences from the precursors are no offsets.
        compared = sample[:0] if masses.findings or settings.as_given else sample
        self._offsets = MassOffsets(self.reader.report.mass_offsets, masses.reading, compared, self.spool)
        self._unknown_masses.infer(masses.reading)
        self.implicit_fixed_mods = masses.implicit_fixed_mods
        self._adjustments = [
            *self.reader.adjustments(),
            *masses.notes,
            *self._unknown_masses.notes,
            *self._offsets.notes,
        ]
        self.findings += [(0, finding) for finding in (*masses.findings, *self._unknown_masses.findings)]
        if unparsed:
            message = f"{unparsed:,} peptides are in no known notation. They are told apart by their text alone."
            self.findings.append((0, warning("unknown-notation", message)))

    def _read_blocks(self, block_bytes: int) -> int:
        """Read all rows into the spool, and count the peptides that are in no known notation."""
        unparsed = 0
        # Keys settle ties and samples. Listed ions have no say in them, so a model saved without those finds the same.
        listed = listed_among(self.reader.features)
        keyed = [name not in listed for name in self.reader.features]
        for file_number, block in self.reader.blocks(block_bytes):
            feature_keys = hash_float_columns(block.features[keyed] if listed else block.features)
            is_decoy_search = np.full(len(block.psms), file_number == 1)
            names = [*block.psms.column_names, "feature_key", "is_decoy_search", *self.feature_columns]
            self.spool.add(pa.table([*block.psms.columns, feature_keys, is_decoy_search, *block.features], names))
            unparsed += block.psms["sequence"].null_count
            self._unknown_masses.add(block.psms)
        return unparsed

    def _choose_rule(self, refusal: str | None = None) -> tuple[SpectrumRule, pa.Table]:
        """Which rows are one spectrum, and a sample of rows. `refusal` is the cause if no column tells."""
        as_given = self._settings.as_given
        takes_scans = self.reader.report.lists_spectra or (as_given and self._has_scans())
        features = dict(zip(self.reader.features, self.feature_columns, strict=True))
        try:
            rule, sample = choose_rule(self.spool, takes_scans, features)
        except UnclearSpectra as unclear:
            if not as_given:
                raise InputError.at(self._run.target, refusal or str(unclear)) from None
            rule = EACH_ROW  # as Percolator reads such a file
            sample = sample_of_rows(self.spool)
        return BY_SCAN if takes_scans and as_given else rule, sample

    def _without_precursor_masses(self, sample: pa.Table) -> tuple[SpectrumRule, pa.Table]:
        """Drop masses that give the label away, and choose the rule anew. Refuse a file that needs them."""
        refusal = f"{_LABELLED_MASSES}, and no other column tells the spectra apart. {_WRITE_ALIKE}"
        self.spool.blank("precursor_mass")
        rule, new_sample = self._choose_rule(refusal)
        if merges_precursors(sample, self.rule, rule):
            raise InputError.at(self._run.target, refusal)
        self.findings.append(
            (0, warning("mass-mismatch", f"{_LABELLED_MASSES}, so ExpMass is not used.", _WRITE_ALIKE))
        )
        return rule, new_sample

    def _check_proteins(self, sample: pa.Table) -> bool:
        """Whether the file names real proteins. If not, one warning takes the place of those about accessions."""
        if names_real_protein(sample["proteins"], sample["sequence"]).mean() >= _MIN_REAL_PROTEINS:
            return True
        self.findings = [
            (file_number, finding)
            for file_number, finding in self.findings
            if finding["code"] not in _ABOUT_ACCESSIONS or finding["severity"] == "failure"
        ]
        message = "names no real proteins, only peptides or placeholders, so it gives no protein result."
        self.findings.append((0, warning("no-proteins", message)))
        return False

    def understanding(self) -> Understanding:
        """How the file was read, for the summary and for `percogrid inspect`."""
        report = self.reader.report
        return {
            "format": report.format,
            "engine": report.engine,
            "retention_unit": report.retention_unit,
            "spectrum_file": report.spectrum_file,
            "spectrum_is": self.rule.description,
            "decoys_told_by": self.reader.decoys_told_by,
            "has_proteins": self.has_proteins,
            "left_out": report.left_out,
            "adjustments": self._adjustments,
        }

    def _has_scans(self) -> bool:
        return not any(table["scan"].null_count for table in self.spool)

    def tables(self) -> Iterator[pa.Table]:
        """The rows as the whole file shows them, with their `scan_key`, in its order. This can be done once."""
        for table in self.spool.drain():
            columns = dict(zip(table.column_names, table.columns, strict=True))
            scans = self.rule.keys(table)
            is_decoy_search = table["is_decoy_search"][0].as_py()
            columns["proteins"] = self.reader.final_proteins(table, is_decoy_search)
            labels = self.reader.final_labels(columns["is_decoy"], columns["proteins"])
            columns |= {"is_decoy": labels, "proforma": self._unknown_masses.with_masses(table), "scan_key": scans}
            if not (self.has_proteins or self._settings.as_given or self._settings.protein_separator):
                columns["proteins"] = pa.repeat(pa.scalar([], pa.list_(pa.string())), len(table))
            if self._run.decoy:
                masses = precursors(table) if self.rule.tolerance == EXACT else np.zeros(len(table))
                self._paired[is_decoy_search].append(spectrum_keys(scans, masses))
            rows = self._offsets.applied(pa.table(columns)).drop_columns(["is_decoy_search", FIELDS_COLUMN])
            is_surplus = self.reader.is_surplus(rows["proteins"])
            if is_surplus.any():
                self.dropped[_SURPLUS] += int(is_surplus.sum())
                rows = rows.filter(~is_surplus)
            if len(rows):
                yield rows

    def with_keys(self, part: pa.Table) -> pa.Table:
        """Rows of whole scans as they are stored: one for each match, with keys of its spectrum, peptide and itself."""
        spectra = self.rule.spectra(part, to_numpy(part["scan_key"]))
        part = part.append_column("spectrum_key", [spectra])
        part = part.append_column("proforma_key", [hash_text(part["proforma"])])
        part = part.append_column("family_key", [family_keys(part["sequence"], part["proforma"])])
        if not self._settings.as_given:
            rows = len(part)
            part = without_repeats(part, spectra)
            self.dropped += Counter({REPEATED: rows - len(part)})
        is_decoy = to_numpy(part["is_decoy"])
        protein_sets, leaders = protein_keys(part["proteins"])
        contents = combine(hash_text(part["psm_id"]), protein_sets, to_numpy(part["feature_key"]))
        if not self._settings.as_given:
            # Only one of these will win, and which of two I/L twins does is a matter of luck.
            rivals = combine(*(to_numpy(part[name]) for name in ("scan_key", "family_key", "is_decoy")))
            united = with_family_proteins(part, rivals)
            if united is not part:
                part = united
                protein_sets, leaders = protein_keys(part["proteins"])
        keys = {
            "peptide_key": peptide_keys(to_numpy(part["proforma_key"]), to_numpy(part["family_key"]), is_decoy),
            "protein_key": leaders,
            "proteins_key": protein_sets.astype(np.uint32),
            "match_key": combine(contents, to_numpy(part["spectrum_key"]), spelling_keys(part["peptide"], is_decoy)),
        }
        part = part.drop_columns(["feature_key", "proforma_key", "family_key", "id_key", "precursor_mz"])
        return pa.table([*part.columns, *keys.values()], [*part.column_names, *keys])

    def check_pair(self) -> None:
        """Refuse a decoy search of other spectra, and doubt one that lacks many. Call this once `tables` is done."""
        if not self._run.decoy:
            return
        targets, decoys = (np.unique(np.concatenate(keys)) for keys in self._paired)
        shared = len(np.intersect1d(targets, decoys, assume_unique=True))
        smaller = min(len(targets), len(decoys))
        if shared < _MIN_SHARED_SPECTRA * smaller:
            cause = (
                f"shares only {shared:,} of {smaller:,} spectra with {self._run.target.name}. "
                "A target and a decoy search must be of the same spectrum file"
            )
            raise InputError.at(self._run.decoy, cause)
        # No error, because an engine that drops poor matches leaves fewer decoys by right.
        only_targets = len(targets) - shared
        only_decoys = len(decoys) - shared
        is_beyond_chance = only_targets - only_decoys > _COVERAGE_SIGMAS * math.sqrt(only_targets + only_decoys)
        if len(decoys) < _MIN_COVERED * len(targets) and is_beyond_chance:
            message = (
                f"has matches for {len(decoys):,} spectra, and the target search for {len(targets):,}. "
                "If it was cut short, or filtered more strictly than the targets, q-values are TOO LOW."
            )
            self.findings.append((1, failure("short-decoy-search", message, "Repeat the decoy search.")))
