"""One run as a stream of PSMs, whether it is one file or a pair, with or without its spectra."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, Floats, contiguous, to_numpy
from percogrid.engine.errors import InputError
from percogrid.engine.features.fragments import IONS_COLUMN
from percogrid.engine.features.from_matches import MatchFeatures
from percogrid.engine.features.from_spectra import SpectrumFeatures
from percogrid.engine.findings import FileFinding, Finding, warning
from percogrid.engine.formats.searches.records import PsmBlock
from percogrid.engine.loading.run import Run
from percogrid.engine.loading.sources import open_run
from percogrid.engine.naming.decoys import DecoyMark, DecoyMarkTally, only_marked, with_decoy_marks
from percogrid.engine.naming.protein_names import FIELDS_COLUMN, ProteinNames
from percogrid.engine.rescoring.columns import missing_features, shared_features
from percogrid.engine.settings import ReadSettings

_MIN_MARKED = 0.005  # of the matches; fewer are target proteins that happen to look like decoys
_PREVIEW_BYTES = 2**20


def _preview(run: Run, settings: ReadSettings, spectra: SpectrumFeatures) -> Iterator[PsmBlock]:
    """The target search from a reader of its own, which may be left at any point."""
    reader = open_run(run.target, settings, run.decoy is not None)
    if isinstance(reader, MatchFeatures):
        reader.source.precursors_of = spectra.precursors_of
        reader.source.only_search = run.search
    yield from reader.blocks(_PREVIEW_BYTES)


class RunReader:
    """The labels and proteins in `blocks` are provisional. The `final_` methods give the true ones."""

    def __init__(self, run: Run, settings: ReadSettings, decoy_pattern: str | None, scratch: Path) -> None:
        self._run, self._readers = run, [open_run(path, settings, run.decoy is not None) for path in run.searches]
        self._tally = DecoyMarkTally(decoy_pattern, has_labels=self._readers[0].labels != "none" and not run.decoy)
        self._names = [ProteinNames(reader.report.protein_fields) for reader in self._readers]
        self._spectra = SpectrumFeatures(run.spectra, settings, scratch) if run.spectra else None
        own = [reader for reader in self._readers if isinstance(reader, MatchFeatures)]
        for reader in own:
            reader.source.precursors_of = self._spectra.precursors_of if self._spectra else None
            reader.source.only_search = run.search
            reader.own_features = own[0].own_features
        first, last = self._readers[0].features, self._readers[-1].features
        if differing := missing_features(first, last) + missing_features(last, first):
            cause = f"its features differ from those of its target search {run.target.name}: {', '.join(differing)}"
            raise InputError.at(run.searches[-1], cause)
        self.features = shared_features(
            {"decoy": last, "spectra": self._spectra.names if self._spectra else [], "target": first}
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
            rows, unnamed, not_finite = 0, 0, np.zeros(len(self.features), np.int64)
            for read in reader.blocks(block_bytes):
                block = self._completed(read, reader.features, is_decoy_search=number == 1)
                self._tally.add(block.psms["proteins"], to_numpy(block.psms["is_decoy"]))
                rows += len(block.psms)
                unnamed += pc.sum(pc.equal(pc.list_value_length(block.psms["proteins"]), 0)).as_py()
                not_finite += len(block.psms) - np.count_nonzero(np.isfinite(block.features), axis=1)
                yield number, block
            if rows == 0:
                raise InputError.at(
                    self._run.searches[number], "the file is empty but for its header: it holds no matches"
                )
            found = [*reader.findings, *self._check_values(not_finite.tolist(), unnamed)]
            self._findings += [(number, finding) for finding in found]
        if self._spectra:
            self._findings += [(0, finding) for finding in self._spectra.check()]

    def _completed(self, block: PsmBlock, names: list[str], is_decoy_search: bool) -> PsmBlock:
        columns = {name: block.psms[name] for name in block.psms.column_names}
        fields = contiguous(columns["proteins"])
        names_of_file = self._names[is_decoy_search]
        columns["proteins"] = names_of_file.provisional(fields, columns["peptide"], to_numpy(columns["is_decoy"]))
        is_as_given = columns["proteins"] is fields and not is_decoy_search
        columns[FIELDS_COLUMN] = pa.nulls(len(fields), fields.type) if is_as_given else fields
        files = set(pc.unique(columns["spectrum_file"]).to_pylist()) if self._run.decoy else set()
        if is_decoy_search:
            columns["is_decoy"] = pa.repeat(True, len(block.psms))
            columns["proteins"] = with_decoy_marks(contiguous(columns["proteins"]), self._tally.given)
            if len(self._spectrum_files) == 1 and len(files) == 1:  # often named after the search
                columns["spectrum_file"] = pa.repeat(min(self._spectrum_files), len(block.psms))
        else:
            self._spectrum_files |= files
        features, extra = block.features, dict[str, Floats]()
        if self._spectra:
            extra, ions = self._spectra.of(replace(block, psms=pa.table(columns)))
            columns.setdefault(IONS_COLUMN, ions)
        if names != self.features:
            given = {name.casefold(): values for name, values in [*extra.items(), *zip(names, features, strict=True)]}
            features = np.array(
                [given.get(name.casefold(), np.zeros(len(block.psms))) for name in self.features], np.float32
            )
        return PsmBlock(pa.table(columns), features)

    def _check_values(self, not_finite: list[int], unnamed: int) -> Iterator[Finding]:
        if counts := ", ".join(f"{name} ({n:,})" for name, n in zip(self.features, not_finite, strict=True) if n):
            yield warning(
                "missing-values",
                f"values are missing or not finite in {counts}. A missing value counts as the feature's mean, "
                "an infinite one as its largest or smallest value.",
            )
        if unnamed:
            message = f"{unnamed:,} PSMs name no protein. They are scored, but support no protein."
            yield warning("psms-without-protein", message)

    def settle_names(self, tables: Iterable[pa.Table]) -> None:
        """`tables` are all blocks again, with the column `is_decoy_search`. They are gone through only in doubt."""
        for number, names in enumerate(self._names):
            names.settle(_fields(table) for table in tables if table["is_decoy_search"][0].as_py() == number)

    def final_proteins(self, psms: pa.Table, is_decoy_search: bool) -> pa.Array | pa.ChunkedArray:
        if not (names := self._names[is_decoy_search]).is_revised:
            return psms["proteins"]
        proteins = names.final(_fields(psms))
        return with_decoy_marks(proteins, self._tally.given) if is_decoy_search else proteins

    def adjustments(self) -> list[str]:
        notes = [*self.report.adjustments, *self._names[0].notes]
        if self.mark and self.mark.is_learned:
            notes.append(f"The labels show that decoy proteins carry {self.mark}.")
        return notes

    @property
    def mark(self) -> DecoyMark | None:
        """What marks the decoy accessions."""
        if self._tally.decoys or self._tally.given:
            return self._tally.agreeing_with_labels()
        mark = self._tally.common()
        return mark if mark and self._tally.count(mark).targets_marked >= _MIN_MARKED * self._tally.targets else None

    @property
    def _marks_decide(self) -> bool:
        is_known = self.mark and not self.mark.is_learned
        return bool(self._tally.given or (is_known and self._readers[0].labels != "given" and not self._run.decoy))

    def final_labels(self, labels: pa.ChunkedArray, proteins: pa.Array | pa.ChunkedArray) -> Flags:
        is_decoy: Flags = to_numpy(labels)
        return is_decoy | only_marked(proteins, [self.mark]) if self.mark and self._marks_decide else is_decoy

    def findings(self) -> list[FileFinding]:
        has_labels = self._readers[0].labels != "none" or self._run.decoy
        of_labels = self._tally.findings(self.mark, self._marks_decide) if has_labels else ()
        return self._findings + [(0, finding) for finding in of_labels]

    def dropped(self) -> Counter[str]:
        """The rows that the readers left out, by reason."""
        return sum((reader.report.dropped for reader in self._readers), Counter[str]())

    @property
    def decoys_told_by(self) -> str:
        if self._run.decoy:
            return "a separate decoy search"
        return "their proteins" if self._marks_decide and not self._tally.decoys else "the file's labels"

    def check_labels(self, psms: int, decoys: int) -> None:
        if decoys == 0:
            raise InputError.at(
                self._run.target, f"there are no decoy PSMs, so no error rate can be estimated. {self._why_no_decoys()}"
            )
        if decoys == psms:
            cause = "If this is the decoy search of a pair, give the target search as the input and this with --decoy."
            if self._tally.given and self._tally.targets:
                cause = f"Every protein carries {self._tally.given}; give one that only decoys have."
            raise InputError.at(self._run.target, f"there are no target PSMs. {cause}")

    def _why_no_decoys(self) -> str:
        if self._tally.given:
            return f"No label marks one, and no match has only proteins with {self._tally.given}."
        if mark := self.mark:
            return (
                f"Every row is labelled target, yet some proteins carry {mark}: the search engine was probably "
                f"told another decoy mark. Add --decoy-pattern {mark.text!r}."
            )
        return (
            "Probably the database had no decoys, or they were filtered out. Search again with decoys, give "
            "a separate decoy search with --decoy, or name the decoys' mark with --decoy-pattern."
        )


def _fields(psms: pa.Table) -> pa.Array:
    """Of one block, whose fields are all kept or all null."""
    return contiguous(psms["proteins" if psms[FIELDS_COLUMN].null_count else FIELDS_COLUMN])
