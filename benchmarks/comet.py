"""Search spectra again with Comet, against databases that are built in one way or another."""

from __future__ import annotations

import gzip
import random
import re
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import percogrid
from percogrid import Database

UNFAIR_RATIO = 3  # entrapment sequences for each real one
_RESIDUES = "ACDEFGHILMNPQSTVWY"
# Whether the database lists peptides, and how a decoy is made of each entry.
UNFAIR: dict[str, tuple[bool, Callable[[str, random.Random], str]]] = {
    "peptides reversed whole": (True, lambda sequence, _: sequence[::-1]),
    "peptides shuffled whole": (True, lambda sequence, rng: "".join(rng.sample(sequence, len(sequence)))),
    "random proteins": (False, lambda sequence, rng: "".join(rng.choices(_RESIDUES + "KR", k=len(sequence)))),
    "even residues": (False, lambda sequence, rng: re.sub("[^KR]", lambda _: rng.choice(_RESIDUES), sequence)),
    "no lysine": (False, lambda sequence, _: sequence[::-1].replace("K", "R")),
}


def program() -> str | None:
    found = shutil.which("comet-ms") or shutil.which("comet")
    if not found:
        print("  Comet was not found, so no spectra are searched again")
    return found


def with_entrapment(data: Path, seed: int, fasta: Path) -> None:
    percogrid.make_database(data / "pyrococcus" / "pyro_crap.fasta.gz", fasta, Database(entrapment=9, seed=seed))


def with_unfair_decoys(data: Path, kind: str, fasta: Path) -> None:
    wanted = Database(entrapment=UNFAIR_RATIO, decoys="none")
    percogrid.make_database(data / "pyrococcus" / "pyro_crap.fasta.gz", fasta, wanted)
    entries = [(name, lines.replace("\n", "")) for name, lines in re.findall(r">(\S+).*\n([^>]+)", fasta.read_text())]
    lists_peptides, decoy_of = UNFAIR[kind]
    rng = random.Random(1)
    if lists_peptides:
        entries = [
            (f"{name}_{number}", peptide)
            for name, protein in entries
            for number, peptide in enumerate(_digest(protein))
        ]
    entries += [(f"decoy_{name}", decoy_of(sequence, rng)) for name, sequence in entries]
    fasta.write_text("".join(f">{name}\n{sequence}\n" for name, sequence in entries))


def _digest(protein: str) -> list[str]:
    pieces = re.split("(?<=[KR])(?!P)", protein)
    peptides = ("".join(pieces[at : at + count]) for at in range(len(pieces)) for count in (1, 2))
    return [peptide for peptide in peptides if 6 <= len(peptide) <= 35]


def pyrococcus(comet: str, data: Path, pin: Path, write_database: Callable[[Path], None]) -> Path:
    """Search the spectra of Pyrococcus, unless the PIN is there already."""
    if not pin.exists():
        folder = pin.parent
        folder.mkdir(exist_ok=True)
        (folder / "db.fasta").unlink(missing_ok=True)
        write_database(folder / "db.fasta")
        (folder / "run.mgf").write_bytes(gzip.decompress((data / "pyrococcus" / "Velos005137.mgf.gz").read_bytes()))
        command = [comet, f"-P{data / 'pyrococcus' / 'comet.params'}", "run.mgf"]
        subprocess.run(command, cwd=folder, capture_output=True, check=True)
        (folder / "run.pin").rename(pin)
    return pin
