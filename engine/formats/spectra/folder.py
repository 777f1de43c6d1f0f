"""Which of a folder's spectrum files belongs to a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from percogrid.engine.errors import InputError
from percogrid.engine.formats.spectra.files import SPECTRA_SUFFIXES
from percogrid.engine.formats.text.compression import COMPRESSED_SUFFIXES
from percogrid.engine.naming.files import Likeness, likeness, plain_name, run_key


def spectra_suffix(name: str) -> str | None:
    """The ending of a spectrum file that can be read, such as `.mzml` for `a.mzML.gz`."""
    lower = name.lower()
    unpacked = lower.rpartition(".")[0] if lower.endswith(COMPRESSED_SUFFIXES) else lower
    return next((suffix for suffix in SPECTRA_SUFFIXES if unpacked.endswith(suffix)), None)


class SpectrumFolder:
    """The spectrum files among some paths, by the run that each is of."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.files = sorted(path for path in paths if spectra_suffix(path.name))
        self._by_run = defaultdict[str, list[Path]](list)
        for path in self.files:
            self._by_run[run_key(path.name)].append(path)

    def closest(self, name: str) -> list[Path]:
        """The files that fit a name best. Of one name in several formats, that is the named format, or else mzML."""
        formats = [spectra_suffix(name), *SPECTRA_SUFFIXES]
        fits: dict[Path, Likeness] = {}
        for path in self._by_run.get(run_key(name), ()):
            fit = likeness(name, path.name)
            if fit:
                fits[path] = fit
        best = max(fits.values(), default=None)
        by_name: dict[str, Path] = {}
        for path in sorted(fits, key=lambda path: formats.index(spectra_suffix(path.name))):
            if fits[path] == best:
                by_name.setdefault(plain_name(path.name), path)
        return list(by_name.values())

    def file_of(self, *names: str) -> Path | None:
        """The file of the first name that has one. Raises InputError if several fit it equally well."""
        for name in names:
            found = self.closest(name)
            if len(found) > 1:
                cause = (
                    f"holds both {found[0].name} and {found[1].name}, and either may be the spectra of "
                    f"{plain_name(name)!r}. Keep the one that was searched, or name it"
                )
                raise InputError.at(found[0].parent, cause)
            if found:
                return found[0]
        return None
