"""One run as a stream of PSMs, whether it is one file or a pair, with or without its spectra."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, contiguous, list_lengths, owners_of, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.features.fragments import IONS_COLUMN
from percogrid.engine.features.from_matches import MatchFeatures
from percogrid.engine.features.from_spectra import SpectrumFeatures
from percogrid.engine.findings import FileFinding, Finding, warning
from percogrid.engine.formats.searches.records import PsmBlock, no_matches
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.sources import open_run
from percogrid.engine.naming.decoys import (
    ADDED_MARK,
    DecoyMark,
    carries_either_way,
    described,
    only_marked,
    with_decoy_marks,
)
from percogrid.engine.naming.mark_tally import DecoyMarkTally
from percogrid.engine.naming.protein_names import FIELDS_COLUMN, ProteinNames
from percogrid.engine.rescoring.columns import listed_among, missing_features, shared_features
from percogrid.engine.settings import ReadSettings

_MISLABELLED = "mislabelled-decoys"
_PREVIEW_BYTES = 2**20


def _preview(run: Run, settings: ReadSettings, spectra: SpectrumFeatures) -> Iterator[PsmBlock]:
    """The target search from a reader of its own, which may be left at any point."""
    reader = open_run(run.target, settings, run.decoy is not None)
    if isinstance(reader, MatchFeatures):
        reader.source.precursors_of = spectra.precursors_of
        reader.source.only_search = run.search
    yield from reader.blocks(_PREVIEW_BYTES)


class RunReader:
    """The reader of one run. The labels and proteins in `blocks` are provisional; the `final_` methods settle them."""

    def __init__(self, run: Run, settings: ReadSettings, decoy_pattern: str | None, scratch: Path) -> None:
        self._run = run
        self._readers = [open_run(path, settings, run.decoy is not None) for path in run.searches]
        self._tally = DecoyMarkTally(decoy_pattern, learns=not run.decoy)
        self._keeps_labels = settings.as_given
        self._names = [ProteinNames(reader.report.protein_fields) for reader in self._readers]
        self._spectra = SpectrumFeatures(run.spectra, settings, scratch) if run.spectra else None
        featured = [reader for reader in self._readers if isinstance(reader, MatchFeatures)]
        for reader in featured:
            reader.source.precursors_of = self._spectra.precursors_of if self._spectra else None
            reader.source.only_search = run.search
            reader.score_features = featured[0].score_features
        target_features = self._readers[0].features
        decoy_features = self._readers[-1].features
        differing = missing_features(target_features, decoy_features) + missing_features(
            decoy_features, target_features
        )
        if differing:
            cause = f"its features differ from those of its target search {run.target.name}: {', '.join(differing)}"
            raise InputError.at(run.searches[-1], cause)
        self.features = shared_features(
            {
                "decoy": decoy_features,
                "spectra": self._spectra.names if self._spectra else [],
                "target": target_features,
            }
        )
        if self._spectra:
            self._spectra.settle_tolerance(_preview(run, settings, self._spectra))
        self.fragment_tolerance = self._spectra.tolerance if self._spectra else None
        self._findings: list[FileFinding] = []  # by file number, since the same content may come under any name
        self._spectrum_files: set[str] = set()
        self.report = self._readers[0].report

    @property
    def is_pair(self) -> bool:
        return self._run.decoy is not None

    @property
    def direction(self) -> dict[str, float]:
        return self._readers[0].direction

    def blocks(self, block_bytes: int) -> Iterator[tuple[int, PsmBlock]]:
        """Each block with the number of its file."""
        for number, reader in enumerate(self._readers):
            rows = 0
            unnamed = 0
            not_finite = np.zeros(len(self.features), np.int64)
            for read in reader.blocks(block_bytes):
                block = self._completed(read, reader.features, is_decoy_search=number == 1)
                self._tally.add(block.psms["proteins"], to_numpy(block.psms["is_decoy"]))
                rows += len(block.psms)
                unnamed += pc.sum(pc.equal(pc.list_value_length(block.psms["proteins"]), 0)).as_py()
                not_finite += len(block.psms) - np.count_nonzero(np.isfinite(block.features), axis=1)
                yield number, block
            if rows == 0:
                raise no_matches(self._run.searches[number])
            found = [*reader.findings, *self._check_values(not_finite.tolist(), unnamed)]
            self._findings += [(number, finding) for finding in found]
        if self._spectra:
            self._findings += [(0, finding) for finding in self._spectra.check()]

    def _completed(self, block: PsmBlock, names: list[str], is_decoy_search: bool) -> PsmBlock:
        """A block with provisional accessions, the features from the spectra, and the run's order of features."""
        columns = {name: block.psms[name] for name in block.psms.column_names}
        fields = contiguous(columns["proteins"])
        names_of_file = self._names[is_decoy_search]
        columns["proteins"] = names_of_file.provisional(fields, columns["peptide"], to_numpy(columns["is_decoy"]))
        is_as_given = columns["proteins"] is fields and not is_decoy_search
        columns[FIELDS_COLUMN] = pa.nulls(len(fields), fields.type) if is_as_given else fields
        files = set(pc.unique(columns["spectrum_file"]).to_pylist()) if self._run.decoy else set()
        if is_decoy_search:
            columns["is_decoy"] = pa.repeat(True, len(block.psms))
            if len(self._spectrum_files) == 1 and len(files) == 1:  # often named after the search
                columns["spectrum_file"] = pa.repeat(min(self._spectrum_files), len(block.psms))
        else:
            self._spectrum_files |= files
        features = block.features
        extra = dict[str, Floats]()
        if self._spectra:
            extra, ions = self._spectra.of(replace(block, psms=pa.table(columns)))
            # A spectrum shows more than a list of matched ions, but Mascot's own spectra are those that it searched.
            if IONS_COLUMN not in columns or listed_among(names):
                columns[IONS_COLUMN] = ions
        if names != self.features:
            given = {name.casefold(): values for name, values in [*extra.items(), *zip(names, features, strict=True)]}
            features = np.array(
                [given.get(name.casefold(), np.zeros(len(block.psms))) for name in self.features], np.float32
            )
        return PsmBlock(pa.table(columns), features)

    def _check_values(self, not_finite: list[int], unnamed: int) -> Iterator[Finding]:
        counts = ", ".join(f"{name} ({n:,})" for name, n in zip(self.features, not_finite, strict=True) if n)
        if counts:
            yield warning(
                "missing-values",
                f"values are missing or not finite in {counts}. A missing value counts as the feature's mean, "
                "an infinite one as its largest or smallest value.",
            )
        if unnamed:
            message = f"{unnamed:,} PSMs name no protein. They are scored, but support no protein."
            yield warning("psms-without-protein", message)

    def settle_names(self, tables: Iterable[pa.Table]) -> None:
        """Decide how protein fields are cleaned up.

        `tables` are all blocks again, with the column `is_decoy_search`. They are gone through only in doubt.
        """
        for number, names in enumerate(self._names):
            names.settle(_fields(table) for table in tables if table["is_decoy_search"][0].as_py() == number)

    def final_proteins(self, psms: pa.Table, is_decoy_search: bool) -> pa.Array | pa.ChunkedArray:
        """Each row's accessions, once the names are settled."""
        names = self._names[is_decoy_search]
        proteins = names.final(_fields(psms)) if names.is_revised else psms["proteins"]
        return with_decoy_marks(contiguous(proteins), self.marks) if is_decoy_search else proteins

    def adjustments(self) -> list[str]:
        """What was inferred about the file, as sentences for the user."""
        notes = [*self.report.adjustments, *self._names[0].notes]
        notes += [f"The labels show that decoy proteins carry {mark}." for mark in self.marks if mark.is_learned]
        stacked = self._stacked_marks
        if stacked:
            notes.append(
                f"The database had decoys with {stacked[0]}, and the engine added its own with {stacked[1]}. Matches "
                "to the database's decoys, and to the engine's decoys of those, are left out."
            )
        elif len(self.marks) > 1:
            notes.append(f"There are several kinds of decoys: a protein is one if it carries {described(self.marks)}.")
        return notes

    @cached_property
    def marks(self) -> list[DecoyMark]:
        """What marks the decoy accessions, once all blocks are read."""
        marks = [mark for mark in self._tally.marks if not (mark.overrules_labels and self._keeps_labels)]
        return marks or ([ADDED_MARK] if self._run.decoy else [])

    @property
    def _marks_decide(self) -> bool:
        """Whether a match to marked proteins is a decoy, whatever its label."""
        if any(mark.decides for mark in self.marks):
            return True
        is_known = any(not mark.is_learned for mark in self.marks)
        return is_known and self._readers[0].labels != "given" and not self._run.decoy

    def final_labels(self, labels: pa.ChunkedArray, proteins: pa.Array | pa.ChunkedArray) -> Flags:
        """Which rows are decoys, by their labels and their final proteins."""
        is_decoy: Flags = to_numpy(labels)
        return is_decoy | only_marked(proteins, self.marks) if self._marks_decide else is_decoy

    @property
    def _stacked_marks(self) -> tuple[DecoyMark, DecoyMark] | None:
        """The database's decoy mark and the engine's, if both made decoys."""
        return None if self._keeps_labels else self._tally.stacked_marks

    def is_surplus(self, proteins: pa.Array | pa.ChunkedArray) -> Flags:
        """Which rows match only a database's own decoys, or the decoys that the engine made of those.

        With them there would be three decoys for each target. What is left is a search of the targets alone.
        """
        if not self._stacked_marks:
            return np.zeros(len(proteins), np.bool_)
        lengths = list_lengths(proteins)
        is_marked = carries_either_way(contiguous(proteins).flatten(), *self._stacked_marks)
        marked = np.bincount(owners_of(lengths)[is_marked], minlength=len(lengths))
        return np.asarray((marked == lengths) & (marked > 0))

    def findings(self) -> list[FileFinding]:
        """What the readers and the decoy marks showed, each with the number of its file."""
        if self._run.decoy:  # whose proteins get a mark if they have none
            found = [finding for finding in self._tally.findings(self._marks_decide) if finding["code"] == _MISLABELLED]
        elif self._readers[0].labels == "none" or not (self._tally.decoys or self.marks):
            found = []
        else:
            found = list(self._tally.findings(self._marks_decide))
        if self._stacked_marks:  # whose rows are left out
            found = [finding for finding in found if finding["code"] != _MISLABELLED]
        return self._findings + [(0, finding) for finding in found]

    def dropped(self) -> Counter[str]:
        """The rows that the readers left out, by reason."""
        return sum((reader.report.dropped for reader in self._readers), Counter[str]())

    @property
    def decoys_told_by(self) -> str:
        if self._run.decoy:
            return "a separate decoy search"
        return "their proteins" if self._marks_decide and not self._tally.decoys else "the file's labels"

    def label_fault(self, psms: int, decoys: int) -> str | None:
        """Why an input with so many matches and decoys gives no error rate by itself."""
        marks = described(self.marks)
        count = self._tally.count(self.marks)
        are_most_shared = 2 * count.mixed > self._tally.targets + self._tally.decoys and 10 * decoys < count.mixed
        were_merged = not decoys and (self._tally.decoys or (self._marks_decide and count.targets_marked))
        if are_most_shared or were_merged:
            return (
                f"there are {'hardly any' if decoys else 'no'} decoy PSMs, because the peptides of decoy proteins are "
                "in target proteins too: the decoys are copies of the targets. Reverse or shuffle their sequences, "
                "as `percogrid database` does, and search again."
            )
        if decoys == psms:
            cause = "If this is the decoy search of a pair, give the target search as the input and this with --decoy."
            if self._tally.pattern and self._tally.targets:
                cause = f"Every protein carries {marks}; give one that only decoys have."
            return f"there are no target PSMs. {cause}"
        if decoys:
            return None
        if self._tally.pattern:
            cause = f"No label marks one, and no match has only proteins with {marks}."
        elif count.targets_marked:
            cause = (
                f"Every row is labelled target, yet some proteins carry {marks}: the search engine was probably "
                f"told another decoy mark. Add --decoy-pattern {self.marks[0].text!r}."
            )
        else:
            cause = (
                "Probably the database had no decoys, or they were filtered out. Search again with decoys, give "
                "a separate decoy search with --decoy, or name the decoys' mark with --decoy-pattern."
            )
        return f"there are no decoy PSMs, so no error rate can be estimated. {cause}"

    @property
    def has_unlabelled_decoys(self) -> bool:
        """Whether proteins carry a mark although every row is labelled target, and stays one."""
        return not (self._tally.decoys or self._marks_decide) and self._tally.count(self.marks).targets_marked > 0


def _fields(psms: pa.Table) -> pa.Array:
    """The protein fields of one block as the file gave them. They are all kept, or all null and so unchanged."""
    return contiguous(psms["proteins" if psms[FIELDS_COLUMN].null_count else FIELDS_COLUMN])
