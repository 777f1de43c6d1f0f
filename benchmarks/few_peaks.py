"""Cut spectra to their strongest peaks and search them again, so that intensities have something to decide."""

from __future__ import annotations

import gzip
import re
import subprocess
from pathlib import Path

from harness import PERCOGRID, measure

PEAKS = 12
_TMT = "229.162932"
_SEARCH = {
    "peptide_mass_tolerance": "10",
    "isotope_error": "1",
    "fragment_bin_tol": "0.02",
    "fragment_bin_offset": "0.0",
    "theoretical_fragment_ions": "0",
    "minimum_peaks": "5",
    "num_threads": "1",
    "decoy_prefix": "decoy_",
    "output_pepxmlfile": "0",
    "output_percolatorfile": "1",
}
_LABELS = {"hcd_slices": {}, "tmt_f13": {"add_Nterm_peptide": _TMT, "add_K_lysine": _TMT}}
SETS = tuple(_LABELS)


def searched_again(comet: str, data: Path, name: str, folder: Path) -> tuple[Path, Path]:
    """The PIN and the MGF of the cut spectra. What `folder` holds already is used again."""
    pin = folder / f"{name}.pin"
    mgf = folder / f"{name}.mgf"
    if not pin.exists():
        folder.mkdir(exist_ok=True)
        mgf.write_text(_cut(gzip.decompress((data / "spectra" / f"{name}.mgf.gz").read_bytes()).decode()))
        subprocess.run([comet, "-p"], cwd=folder, capture_output=True)
        text = (folder / "comet.params.new").read_text()
        for key, value in (_SEARCH | _LABELS[name] | {"database_name": _database(data, folder).name}).items():
            text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
        (folder / "comet.params").write_text(text)
        subprocess.run([comet, mgf.name], cwd=folder, capture_output=True, check=True)
    return pin, mgf


def _cut(mgf: str) -> str:
    """The spectra with only their strongest peaks. Reporter ions, which would be half of those, are left out."""

    def strongest(found: re.Match[str]) -> str:
        peaks = [tuple(map(float, line.split()[:2])) for line in found[0].splitlines()]
        fragments = [(mz, intensity) for mz, intensity in peaks if not 126 < mz < 131.5]
        kept = sorted(fragments, key=lambda peak: -peak[1])[:PEAKS]
        return "".join(f"{mz} {intensity}\n" for mz, intensity in sorted(kept))

    return re.sub(r"(?m)(?:^\d.*\n)+", strongest, mgf)


def _database(data: Path, folder: Path) -> Path:
    database = folder / "search.fasta"
    if not database.exists():
        entries = gzip.decompress((data / "fasta" / "human_target_decoy.fasta.gz").read_bytes()).decode().split(">sp|")
        targets = "".join(">sp|" + entry.partition("\n>")[0].rstrip() + "\n" for entry in entries[1:])
        (folder / "targets.fasta").write_text(targets)
        measure(*PERCOGRID, "database", folder / "targets.fasta", "--entrapment", 1, "-o", database)
    return database
