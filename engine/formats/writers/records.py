"""What an export says of PSMs, spectrum files and proteins, whatever its format. What is not known is None."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from percogrid.engine.chemistry.masses import PROTON
from percogrid.engine.formats.tables.fasta import Protein, Species
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.summary import SearchSettings
from percogrid.engine.verdict import Verdict

N_TERMINUS = "N-term"
C_TERMINUS = "C-term"
_SITES_TO_BE_FIXED = 20  # with fewer, a variable modification may be on all of them by chance


class Term(NamedTuple):
    accession: str
    name: str


class Modification(NamedTuple):
    site: str  # the residue, N_TERMINUS or C_TERMINUS; empty if it is not placed
    mass: float | None
    term: Term | None  # Unimod's
    label: str  # the input's name for one that Unimod lacks, or else as ProForma has it


@dataclass(frozen=True)
class Peptide:
    sequence: str
    proforma: str
    mods: tuple[tuple[int | None, Modification], ...]  # by position: 0 is the N-terminus
    fixed: frozenset[Modification]  # those that the input leaves implicit, as it does with fixed ones
    mass: float | None  # neutral and monoisotopic


@dataclass(frozen=True)
class SpectrumFile:
    location: str
    stem: str
    format: Term | None
    id_format: Term | None  # None if its spectra are named by title

    @property
    def unpacked(self) -> str:
        """The location without the ending of a compression. An archive compares it with the unpacked upload."""
        return self.base + self.ending

    @property
    def base(self) -> str:
        """The location without the ending."""
        folder = self.location.replace("\\", "/").rstrip("/").rfind("/") + 1
        return self.location[:folder] + self.stem

    @property
    def ending(self) -> str:
        """The ending with its dot, but not that of a compression."""
        ending = self.location.removeprefix(self.base).rstrip("/\\")
        return ending.rpartition(".")[0] if ending.lower().endswith(COMPRESSED_SUFFIXES) else ending


class Search(NamedTuple):
    """The search that a PSM comes from, as far as an export tells searches apart."""

    engine: str | None = None
    settings: int | None = None  # a position in those of the study


@dataclass(slots=True, kw_only=True)
class Identification:
    """A PSM, as the exchange formats want it."""

    psm_id: str
    spectrum_id: str | None
    is_id_given: bool  # by the input or the spectrum file; otherwise it is made of a number
    numbered_id: str | None = None  # for formats that cannot hold a title
    title: str | None = None
    scan: int | None
    peptide: Peptide
    flanks: tuple[str, str] | None  # in the first protein
    proteins: Sequence[str]  # those that the export names
    is_unique: bool  # the peptide is in one protein only, be that named or not
    is_decoy: bool
    is_accepted: bool
    charge: int | None
    measured_mass: float | None  # neutral, as is the next
    calculated_mass: float | None
    seconds: float | None
    score: float
    q_value: float
    group_q_value: float | None  # with `--fdr-groups`
    pep: float
    search: Search

    def mz(self, mass: float | None) -> float | None:
        return round(mass / self.charge + PROTON, 6) if mass and self.charge else None


Batch = tuple[SpectrumFile, list[Identification]]  # all of one file, from the best


class Place(NamedTuple):
    """Where a peptide lies in a protein, from 1, and the residues on either side."""

    start: int | None
    end: int | None
    before: str | None
    after: str | None


@dataclass(frozen=True)
class Database:
    """The FASTA, as far as the result names its proteins. It is empty if none was given."""

    location: str | None = None
    proteins: Mapping[str, Protein] = field(default_factory=dict)

    def description(self, accession: str) -> str | None:
        protein = self.proteins.get(accession)
        return (protein and protein.header.removeprefix(protein.accession).strip()) or None

    def place(self, psm: Identification, accession: str) -> Place:
        """A peptide's place in a protein: of several, that with the input's flanks. Engines do not tell I from L."""
        flanks = psm.flanks if accession == psm.proteins[0] else None
        protein = self.proteins.get(accession)
        padded = f"-{protein.sequence if protein else ''}-"
        wanted = psm.peptide.sequence.replace("I", "L")
        plain = padded.replace("I", "L")
        at = plain.find(wanted)
        if flanks:
            flanked_at = plain.find(f"{flanks[0]}{wanted}{flanks[1]}".replace("I", "L"))
            if flanked_at >= 0:
                at = flanked_at + 1
        if at < 1:
            before, after = flanks or (None, None)
            return Place(start=None, end=None, before=before, after=after)
        return Place(start=at, end=at + len(wanted) - 1, before=padded[at - 1], after=padded[at + len(wanted)])

    def coverage(self, accession: str, places: Iterable[Place]) -> float | None:
        """The share of a protein that some places cover, for a result that was made without a FASTA."""
        covered = {at for place in places if place.start and place.end for at in range(place.start, place.end + 1)}
        protein = self.proteins.get(accession)
        return round(len(covered) / len(protein.sequence), 4) if protein and protein.sequence else None


@dataclass(frozen=True)
class Study:
    """All that is exported. `batches` can be gone through once."""

    name: str
    verdict: Verdict
    batches: Iterable[Batch]
    groups: Sequence[Mapping[str, Any]]  # rows of the protein table, with `is_accepted`
    database: Database
    threshold: float  # the q-value at which a PSM or a group passes
    decoy_marks: Sequence[DecoyMark] = ()
    search_settings: Sequence[SearchSettings] = ()
    species: Sequence[Species] = ()  # of the samples
    species_by_protein: Mapping[str, Species] = field(default_factory=dict)

    def settings_of(self, search: Search) -> SearchSettings:
        return settings_of(search, self.search_settings)


def settings_of(search: Search, stated: Sequence[SearchSettings]) -> SearchSettings:
    """What a search's input states, and its engine where only the layout of the file tells that."""
    settings = SearchSettings(engine=search.engine) if search.engine else SearchSettings()
    return settings if search.settings is None else settings | stated[search.settings]


def search_of(run: Mapping[str, Any], name: str | None) -> Search:
    """The search of a `RunRecord`, or the one of this name among those that it combines."""
    record = run.get("searches", {}).get(name, run)
    return Search(record["engine"], record.get("search_settings"))


def searched_modifications(peptides: Iterable[Peptide]) -> dict[Modification, bool]:
    """Each modification that occurs, and whether it is fixed.

    Where the input does not list them, the peptides must tell: a fixed one is implicit, or on every possible site.
    """
    found = Counter[Modification]()
    sites = Counter[str]()
    fixed = set[Modification]()
    for peptide in peptides:
        found.update(mod for _, mod in peptide.mods)
        sites.update([N_TERMINUS, *peptide.sequence, C_TERMINUS])
        fixed |= peptide.fixed
    return {mod: mod in fixed or count == sites[mod.site] >= _SITES_TO_BE_FIXED for mod, count in found.items()}
