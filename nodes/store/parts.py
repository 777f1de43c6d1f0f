"""A parsed run in the store: parts of bounded size, each holding whole spectra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import contiguous, to_numpy
from percogrid.engine.combining.spellings import renamed
from percogrid.engine.findings import FileFinding
from percogrid.engine.loading.mass_check import ImplicitFixedMods
from percogrid.engine.naming.columns import feature_column
from percogrid.engine.naming.protein_lists import protein_keys
from percogrid.engine.rescoring.columns import DERIVED_PREFIX
from percogrid.engine.rescoring.scales import Rescaling, Scale
from percogrid.engine.run_models.older_releases import logged_as_then, once_logged
from percogrid.engine.summary import DecoyMarkRecord, DerivedFeatures, InputFile, Leak, SearchSettings, Understanding
from percogrid.nodes.store.files import read_arrow, read_part
from percogrid.nodes.store.stages import Stage

# The columns of a part that the tables of PSMs and peptides show.
MATCH_COLUMNS = ["psm_id", "scan", "peptide", "proteins", "is_decoy"]
DETAIL_COLUMNS = ["charge", "spectrum_file", "precursor_mass", "calculated_mass", "retention_time"]
NAME_COLUMNS = ["spectrum_id", "sequence", "proforma"]
SEARCH_COLUMN = "search"
OUTRANKED_COLUMN = "is_outranked"  # another slice of the database has the spectrum's best match
ACCESSIONS_FILE = "accessions.arrow"

_BYTES_PER_PSM = 80  # keys, masses and other numbers
_OF_PROTEINS = ("proteins", "protein_key", "proteins_key")
_DERIVED = feature_column(DERIVED_PREFIX)


def sketch_name(run: int) -> str:
    return f"sketch-{run}.arrow"


def accession_sample_name(run: int) -> str:
    return f"accessions-{run}.arrow"


def stored_part_name(number: int) -> str:
    return f"part-{number:05}.columns"


def part_name(number: int) -> str:
    """The name of one file of a result's table."""
    return f"part-{number:05}.parquet"


@dataclass(frozen=True)
class Part:
    """One file of a parsed run, with all that a task needs to read it."""

    path: Path
    features: tuple[str, ...]
    salt: int  # tells this run's spectra from those of other runs
    derived: Stage | None = None  # holds more features, and folds by peptide
    in_memory: pa.Table | None = field(default=None, compare=False)  # all its columns, where they need not be read
    rescaled: tuple[Rescaling, ...] = ()
    spelling: Stage | None = None  # holds the accessions that are read under another name
    outranked: tuple[Stage, str] | None = None  # the stage and the file that hold `OUTRANKED_COLUMN`

    def read(self, columns: Sequence[str], features: Sequence[str] = ()) -> tuple[pa.Table, NDArray[np.float32]]:
        """Some columns, and features × rows. A feature that the run lacks is 0.

        The column `fold_key` is that of the peptide if the run has derived features, else that of the scan.
        """
        stored_features = set(map(feature_column, self.features))
        lacking = [name for name in features if feature_column(name) not in stored_features]
        logged = once_logged(lacking, self.features) if lacking else {}
        wanted = [feature_column(logged.get(name, name)) for name in features]
        sources = {name: "scan_key" if name == "fold_key" and not self.derived else name for name in columns}
        table = self._columns(list(dict.fromkeys([*sources.values(), *sorted(stored_features.intersection(wanted))])))
        matrix = np.zeros((len(wanted), len(table)), np.float32)
        for values, name, column in zip(matrix, features, wanted, strict=True):
            if column in stored_features:
                stored = to_numpy(table[column])
                values[:] = logged_as_then(logged[name], stored) if name in logged else stored
        for feature, factor, offset in self.rescaled:
            column = feature_column(feature)
            if column in wanted:
                matrix[wanted.index(column)] = factor * matrix[wanted.index(column)].astype(np.float64) + offset
        return pa.table({name: table[source] for name, source in sources.items()}), matrix

    def _columns(self, names: list[str]) -> pa.Table:
        """Some columns, with what the comparison of the dataset's runs has changed or added."""
        stored = [name for name in names if name != OUTRANKED_COLUMN]
        if self.spelling and any(name in _OF_PROTEINS for name in names):
            table = _respelled(self._stored(list(dict.fromkeys([*stored, "proteins"]))), self.spelling)
        else:
            table = self._stored(stored)
        if OUTRANKED_COLUMN not in names:
            return table
        if self.outranked:
            return side_by_side(read_arrow(self.outranked[0] / self.outranked[1]), table)
        return table.append_column(OUTRANKED_COLUMN, [np.zeros(len(table), np.bool_)])

    def _stored(self, names: list[str]) -> pa.Table:
        if self.in_memory is not None:
            return self.in_memory
        stored = read_part(self.path, [name for name in names if not (self.derived and name.startswith(_DERIVED))])
        lacking = [name for name in names if name not in stored.column_names]
        if not (self.derived and lacking):
            return stored
        return side_by_side(read_part(self.derived / self.path.name, lacking), stored)


def _respelled(table: pa.Table, spelling: Stage) -> pa.Table:
    accessions = read_arrow(spelling / ACCESSIONS_FILE)
    proteins = renamed(table["proteins"], contiguous(accessions["given"]), contiguous(accessions["united"]))
    sets, leaders = protein_keys(proteins)
    changed = {"proteins": proteins, "protein_key": leaders, "proteins_key": sets.astype(np.uint32)}
    return side_by_side(pa.table(changed), table)


def outranked_name(run: int, part: int) -> str:
    return f"outranked-{run}-{part}.arrow"


def side_by_side(left: pa.Table, right: pa.Table) -> pa.Table:
    """The columns of two tables with the same rows. Where both have a column, it is the left one's."""
    return pa.table(dict(zip([*right.column_names, *left.column_names], [*right.columns, *left.columns], strict=True)))


class RunContents(TypedDict):
    """What reading a run found."""

    number: int  # among the runs of its input
    spectrum_file: str  # as the input spells it, if it does
    is_cut: bool  # from an input of several
    search: int  # among those of its input
    searches: list[str]  # the engine of each, if the input holds several
    parts: list[int]
    text_bytes: int  # of its matches
    psms: int
    decoys: int
    spectra: int
    spectra_with_several: int  # matches
    spectra_with_both: int  # a target and a decoy
    spectra_in_step: int  # with a whole number of decoys for each target
    fingerprint: int  # of all matches, whatever their order
    is_pair: bool
    has_windows: bool  # its precursor masses are a fixed list
    has_ions: bool  # the intensities of each match's fragments are stored
    features: list[str]
    scales: dict[str, Scale]
    direction: dict[str, float]
    decoy_mark: DecoyMarkRecord | None
    label_fault: str | None  # why its input alone gives no error rate, such as that it has no decoys
    has_unlabelled_decoys: bool  # its proteins show decoys, and its labels none
    implicit_mods: ImplicitFixedMods
    search_settings: SearchSettings
    fragment_tolerance: str | None
    understanding: Understanding
    dropped: dict[str, int]  # rows that are not among `psms`, by reason
    findings: list[FileFinding]


class Derivation(TypedDict):
    """What the sensitive preset added to a run."""

    features: list[str]  # all that are stored; those that are switched off are missing values
    outcome: DerivedFeatures


@dataclass(frozen=True)
class Outranked:
    """The matches of a slice whose spectra have their best match in another slice of the database."""

    stage: Stage
    number: int  # among the slices of its run
    psms: int

    def file_of(self, part: int) -> tuple[Stage, str]:
        return self.stage, outranked_name(self.number, part)


@dataclass(frozen=True)
class ParsedRun:
    """One search of one spectrum file in the store, under the name that it has in a dataset."""

    name: str
    stage: Stage
    contents: RunContents
    inputs: list[InputFile]
    copy: int = 0  # how many runs before it in its dataset hold the very same PSMs
    derived: Stage | None = None
    derivation: Derivation | None = None
    ignored: tuple[str, ...] = ()  # features that the user left out
    leaks: tuple[Leak, ...] = ()
    rescaled: tuple[Rescaling, ...] = ()  # the scores that it has on another scale than the runs that share its model
    drawn: tuple[Stage, float] | None = None  # rows from which the training sample can be taken, and their share
    spelling: Stage | None = None  # the dataset's accessions, if runs spell them differently and none is combined
    outranked: Outranked | None = None
    # The columns of its only part and their derived ones, for as long as it stays in the process that made them.
    in_memory: pa.Table | None = field(default=None, compare=False)
    derived_in_memory: pa.Table | None = field(default=None, compare=False)

    @property
    def key(self) -> str:
        return f"{self.stage.key}-{self.contents['number']}"

    @property
    def features(self) -> list[str]:
        """The features that a model may use."""
        unused = {name.casefold() for name in (*self.ignored, *(leak["feature"] for leak in self.leaks))}
        names = [*self.contents["features"], *(self.derivation["features"] if self.derivation else ())]
        return [name for name in names if name.casefold() not in unused]

    @property
    def competing_psms(self) -> int:
        return self.contents["psms"] - (self.outranked.psms if self.outranked else 0)

    @property
    def identity(self) -> tuple[object, ...]:
        """All that decides its rows and features, for the keys of later stages."""
        compared = [stage.key for stage in (self.spelling, self.outranked and self.outranked.stage) if stage]
        return self.derived.key if self.derived else self.key, self.copy, self.rescaled, *compared

    @property
    def parts(self) -> list[Part]:
        salt = (self.contents["fingerprint"] + self.copy) % 2**64
        in_memory = self.in_memory
        if self.derived and in_memory is not None:
            in_memory = None if self.derived_in_memory is None else side_by_side(self.derived_in_memory, in_memory)
        features = tuple(self.features)
        return [
            Part(
                self.stage / stored_part_name(at),
                features,
                salt,
                derived=self.derived,
                in_memory=in_memory,
                rescaled=self.rescaled,
                spelling=self.spelling,
                outranked=self.outranked.file_of(at) if self.outranked else None,
            )
            for at in self.contents["parts"]
        ]

    def released(self) -> ParsedRun:
        """The run without its tables, so that it can leave the process."""
        return replace(self, in_memory=None, derived_in_memory=None)


def bytes_of(run: ParsedRun) -> int:
    """The rough size of a run, as a table in memory or as text."""
    return run.contents["text_bytes"] + run.contents["psms"] * (_BYTES_PER_PSM + 4 * len(run.contents["features"]))
