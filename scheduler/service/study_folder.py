"""What lies beside a watched study's searches: its settings, FASTA, sample table and spectra."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import asdict
from pathlib import Path

from percogrid.engine.errors import UsageError
from percogrid.engine.formats.spectra.files import SPECTRA_SUFFIXES
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.settings import Settings
from percogrid.nodes.store import shared
from percogrid.scheduler.service.records import Record

SettingsReader = Callable[[Path], Record]  # from a file to the part of a request that it gives

SETTINGS_FILE = "percogrid.toml"
_SPECTRA_FOLDER = "spectra"
_PATTERNS = {
    "settings": (SETTINGS_FILE,),
    "fasta": ("*.fasta", "*.fa", "*.faa", "*.fasta.gz", "*.fa.gz"),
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


def described_by(study: Path, files: Collection[Path], read_settings: SettingsReader) -> Record:
    """The part of a request that these files give, with every setting, so that none lingers from an earlier job."""
    request: Record = {"settings": asdict(Settings())}
    for role in _PATTERNS:
        found = sorted(path for path in files if role_in(study, path) == role)
        if len(found) > 1:
            raise UsageError(f"{study}: holds {' and '.join(path.name for path in found)}; keep one of them")
        if found:
            request |= read_settings(found[0]) if role == "settings" else {role: str(found[0])}
    spectra = study / _SPECTRA_FOLDER
    return request | {"spectra": str(spectra) if shared.is_folder(spectra) else None}
