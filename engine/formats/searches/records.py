"""What every reader of search results gives, whatever the format."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from percogrid.engine.arrays import Floats
from percogrid.engine.chemistry.masses import PROTON, Mods
from percogrid.engine.errors import InputError
from percogrid.engine.findings import Finding
from percogrid.engine.formats.text.compression import is_parquet
from percogrid.engine.formats.text.lines import first_bytes, starts_as_xml
from percogrid.engine.hashing import hash_text
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.naming.peptides import UnknownMassMods, spell
from percogrid.engine.naming.protein_names import FieldKind
from percogrid.engine.summary import SearchSettings

MAX_FEATURES = 500  # training takes time with their square and cube; MS2Rescore and Oktoberfest write about 100
MAX_CHARGE = 1000
CROSS_LINKED = (
    "holds cross-linked peptides. percogrid does not support them: their error rate must count target-decoy "
    "and decoy-decoy pairs apart, as xiFDR does"
)
NO_MATCHES = "the file is empty but for its header: it holds no matches"

# Whether a format says which matches are decoys. Unless labels are given, the accessions decide.
Labels = Literal["given", "doubtful", "none"]

PSM_SCHEMA = pa.schema(
    [
        ("psm_id", pa.string()),
        ("spectrum_file", pa.string()),  # empty where the format does not say
        ("spectrum_id", pa.string()),  # the input's own native id or title; null where it has only a number
        ("scan", pa.int64()),  # null where nothing counts the spectra
        ("id_key", pa.uint64()),  # a hash of the id where the scan does not tell the spectrum, and else 0
        ("charge", pa.int16()),  # 0 where it is unknown
        ("precursor_mass", pa.float64()),
        ("precursor_mz", pa.float64()),  # given where the matches of one spectrum may differ in charge
        ("calculated_mass", pa.float64()),
        ("retention_time", pa.float32()),
        ("peptide", pa.string()),  # as a PIN spells it
        ("sequence", pa.string()),
        ("proforma", pa.string()),  # with the fixed modifications too, where the format tells them
        ("proteins", pa.list_(pa.string())),  # from a reader, the file's fields; `ProteinNames` makes them accessions
        ("is_decoy", pa.bool_()),
    ]
)


class NoMatches(InputError):
    """The file is whole, and the search found nothing, as in a blank."""


def no_matches(path: Path) -> InputError:
    """The error for a file that has only its header. If that line has no end, the file was cut off."""
    is_whole = is_parquet(path) or starts_as_xml(path) or first_bytes(path).endswith(b"\n")
    return (NoMatches if is_whole else InputError).at(path, NO_MATCHES)


@dataclass(slots=True, kw_only=True)
class Match:
    """One peptide for one spectrum, with the engine's scores by name."""

    psm_id: str
    scan: int | None
    charge: int
    measured_mass: float  # neutral, as is the next
    calculated_mass: float
    sequence: str
    proteins: list[str]
    scores: dict[str, float]
    mods: Mods = field(default_factory=dict)  # variable ones
    fixed_mods: Mods = field(default_factory=dict)
    unknown_mass_mods: UnknownMassMods = ()  # their sites are among `mods` too
    before: str = "-"
    after: str = "-"
    rank: int = 1
    is_decoy: bool = False
    is_labelled: bool = True  # OpenMS labels its matches in a step of its own, which may not have been run
    spectrum_file: str = ""
    spectrum_id: str | None = None
    is_scan_unique: bool = True  # if not, it takes `spectrum_id` to tell the spectrum
    retention_time: float = math.nan
    precursor_mz: float = math.nan
    fragments: tuple[str, ...] = ()  # the file's lists of matched ions, one for each of the reader's `fragment_roles`


@dataclass(frozen=True)
class PsmBlock:
    """Some PSMs and their features."""

    psms: pa.Table  # in PSM_SCHEMA
    features: NDArray[np.float32]  # features × rows, NaN where missing
    matches: Sequence[Match] | None = None  # where the format tells every modification


@dataclass
class FileReport:
    """What a reader has to say of its file. It is complete once all is read."""

    format: str
    engine: str | None = None
    retention_unit: str | None = None  # "seconds" or "minutes", where the format states it
    spectrum_file: str | None = None  # the file that was searched, where the format names it outside the rows
    lists_spectra: bool = True  # the format says which matches are of one spectrum
    lists_fixed_mods: bool = True
    calculates_masses: bool = True  # any calculated masses are the engine's own, and not the reader's
    is_simulated: bool = False
    protein_fields: FieldKind = "header"
    searches: list[str] = field(default_factory=list)  # the engine of each, where the format can hold several
    mass_offsets: list[float] = field(default_factory=list)  # of the precursor, where the file says what was searched
    adjustments: list[str] = field(default_factory=list)  # what the reader inferred
    left_out: dict[str, str] = field(default_factory=dict)  # the columns that are no features, and why
    dropped: Counter[str] = field(default_factory=Counter)  # rows, by reason
    settings: dict[str, SearchSettings] = field(default_factory=dict)  # of the search, by the rows' spectrum file

    def settings_of(self, spectrum_file: str) -> SearchSettings:
        """The settings with which one spectrum file was searched, as far as the file states them."""
        if spectrum_file in self.settings:
            return self.settings[spectrum_file]
        first = next(iter(self.settings.values()), SearchSettings())
        do_all_agree = all(settings == first for settings in self.settings.values())
        return first if do_all_agree else SearchSettings()


class Reader(Protocol):
    """A search result with features, be they the file's own or computed from its matches. It is read once."""

    is_quick: bool  # `features` is known from the top of the file
    findings: list[Finding]  # complete after `blocks`
    report: FileReport

    @property
    def direction(self) -> dict[str, float]:
        """The file's own starting weights, or its main score alone; complete after `blocks`."""

    @property
    def labels(self) -> Labels:
        """Whether the file says which matches are decoys; final after `blocks`."""

    @property
    def features(self) -> list[str]:
        """The features' names, sorted without regard to case, so that column order changes nothing."""

    def blocks(self, block_bytes: int) -> Iterator[PsmBlock]: ...


def build_block(matches: Sequence[Match], names: Sequence[str], features: Mapping[str, Floats]) -> PsmBlock:
    """Matches as a table, with the named features in that order."""
    with_fixed = [
        spell(match.sequence, match.mods, fixed=match.fixed_mods, unknown_mass_mods=match.unknown_mass_mods)
        for match in matches
    ]
    with_flanks = [
        spell(
            match.sequence,
            match.mods,
            before=match.before[-1:] or "-",
            after=match.after[:1] or "-",
            unknown_mass_mods=match.unknown_mass_mods,
        )
        for match in matches
    ]
    complete = parse_peptides(pa.array(with_fixed, pa.string()))
    ids = pa.array([match.spectrum_id or None for match in matches], pa.string())
    is_unique = np.array([match.is_scan_unique for match in matches], np.bool_)
    columns = {
        "psm_id": [match.psm_id for match in matches],
        "spectrum_file": [match.spectrum_file for match in matches],
        "spectrum_id": ids,
        "scan": [match.scan for match in matches],
        "id_key": np.where(is_unique, np.uint64(0), hash_text(ids.fill_null(""))),
        "charge": [min(abs(match.charge), MAX_CHARGE) for match in matches],
        "precursor_mass": [match.measured_mass + PROTON for match in matches],
        "precursor_mz": [match.precursor_mz for match in matches],
        "calculated_mass": [match.calculated_mass + PROTON for match in matches],
        "retention_time": [match.retention_time for match in matches],
        "peptide": with_flanks,
        "sequence": complete.sequence,
        "proforma": complete.proforma,
        "proteins": [list(dict.fromkeys(match.proteins)) for match in matches],
        "is_decoy": [match.is_decoy for match in matches],
    }
    arrays = [pa.array(columns[field.name], field.type, from_pandas=True) for field in PSM_SCHEMA]
    with np.errstate(over="ignore"):  # beyond single precision counts as infinite
        matrix = np.array([features[name] for name in names], np.float32)
    return PsmBlock(pa.table(arrays, schema=PSM_SCHEMA), matrix, matches)
