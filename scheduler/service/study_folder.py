"""What lies beside a watched study's searches: its settings, FASTA, sample table, spectra and intensities."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import asdict
from pathlib import Path

from percogrid.engine.errors import UsageError
from percogrid.engine.formats.spectra.files import SPECTRA_SUFFIXES
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.settings import Settings
from percogrid.nodes.store import shared
from percogrid.scheduler.planning.arguments import JOB_WIDE_FILES, SOURCE_WORDS
from percogrid.scheduler.planning.datasets import absolute, is_run_name
from percogrid.scheduler.service.records import Record
from percogrid.scheduler.service.requests import switches_of

SettingsReader = Callable[[Path], Record]  # from a file to the part of a request that it gives

SETTINGS_FILE = "percogrid.toml"
_SPECTRA_FOLDER = "spectra"
_INTENSITIES_FOLDER = "intensities"
_PATTERNS = {
    "settings": (SETTINGS_FILE,),
    "fasta": ("*.fasta", "*.fa", "*.faa", "*.fasta.gz", "*.fa.gz"),
    "gene_map": ("gene_map.tsv", "gene_map.csv"),
    "samples": ("samples.tsv", "samples.csv", "*sdrf.tsv"),
}


def role_in(study: Path, path: Path) -> str | None:
    """What a file is to the study, unless it is a search or means nothing."""
    name = Path(path.name.lower())
    if path.parent == study / _SPECTRA_FOLDER:
        plain = name.with_suffix("") if name.suffix in COMPRESSED_SUFFIXES else name
        return "spectra" if plain.suffix in SPECTRA_SUFFIXES else None
    if path.parent == study or path == study.parent / SETTINGS_FILE:
        return next((role for role, patterns in _PATTERNS.items() if any(map(name.match, patterns))), None)
    return None


def intensities_place(study: Path, source: str | None = None) -> Path:
    """Where a study's tables of intensities lie, given the `quantify` of its settings."""
    named = absolute(source) if source and source not in SOURCE_WORDS else None
    return named if named and named.is_relative_to(study) else study / _INTENSITIES_FOLDER


def is_among_intensities(study: Path, path: Path, place: Path) -> bool:
    """Whether a file lies where a study's intensities do, and so is no search. They may lie beside the searches too."""
    if path.is_relative_to(study / _INTENSITIES_FOLDER):
        return True
    if path.parent == study and is_run_name(path.name, ()):
        return False
    return path.parent == study if place == study else path.is_relative_to(place)


def described_by(study: Path, files: Collection[Path], read_settings: SettingsReader) -> Record:
    """The part of a request that these files give, with every setting, so that none lingers from an earlier job."""
    request: Record = {"settings": asdict(Settings())}
    for role in _PATTERNS:
        found = sorted(path for path in files if role_in(study, path) == role)
        if len(found) > 1:
            raise UsageError(f"{study}: holds {' and '.join(path.name for path in found)}; keep one of them")
        if found:
            request |= read_settings(found[0]) if role == "settings" else {role: str(found[0])}
    request |= switches_of(request) | {role: request.get(role) or "" for role in JOB_WIDE_FILES}
    spectra = study / _SPECTRA_FOLDER
    return request | {"spectra": str(spectra) if shared.is_folder(spectra) else None} | _quantification(study, request)


def _quantification(study: Path, request: Record) -> Record:
    """How a study is quantified. What it does not ask for is cleared."""
    source = request.get("quantify")
    place = intensities_place(study, source)
    if not source:
        source = str(place) if shared.is_folder(place) else ""
    elif source not in SOURCE_WORDS and absolute(source) != place:  # nobody would see new tables arrive there
        raise UsageError(f"{study}: quantify must be inputs, spectra, or a place in the study's folder, not {source}")
    reference = request.get("reference") if source else None  # the intensities may be yet to come
    return {"quantify": source, "reference": reference or ""}
