"""Relabel half of a search's decoy sequences as targets. An honest model accepts them as often as the other half."""

from __future__ import annotations

import gzip
import hashlib
import random
import re
from pathlib import Path

import percogrid

DECOY_RATIO = 1 / 3  # a half of the decoys, for the targets and the other half
_MARK = "hidden_"
_DECOY = re.compile(r"^(decoy_|rev_?|xxx_)|_reversed", re.IGNORECASE)


def hide_decoys(source: Path, copy: Path, draw: int, leak: float = 0) -> Path:
    """Write a copy of a PIN in which half of the decoy sequences are targets. `draw` chooses the half.

    `leak` plants a feature that is so many standard deviations higher in every row labelled target.
    """
    text = source.read_bytes()
    header, *lines = (gzip.decompress(text) if source.suffix == ".gz" else text).decode().splitlines()
    rows = [line.split("\t") for line in lines if not line.startswith("Default")]
    peptide_column = header.split("\t").index("Peptide")
    noise = random.Random(draw)
    for row in rows:
        sequence = re.sub(r"\[.*?\]", "", row[peptide_column][2:-2])
        if row[1] == "-1" and _is_hidden(sequence, draw):
            row[1] = "1"
            row[peptide_column + 1 :] = [_MARK + _DECOY.sub("", name) for name in row[peptide_column + 1 :]]
        if leak:
            mean = leak if row[1] == "1" else 0
            row.insert(peptide_column, f"{noise.gauss(mean, 1):.3f}")
    if leak:
        header = header.replace("\tPeptide", "\tPlanted\tPeptide")
    copy.write_text("\n".join([header, *map("\t".join, rows), ""]))
    return copy


def hide_maxquant_decoys(source: Path, copy: Path, draw: int) -> Path:
    """Write a copy of a gzipped msms.txt in which half of the decoy sequences are targets."""
    names, *rows = (line.split("\t") for line in gzip.decompress(source.read_bytes()).decode().splitlines())
    sequence, reverse, proteins, groups = map(names.index, ("Sequence", "Reverse", "Proteins", "Protein group IDs"))
    for row in rows:
        if row[reverse] and _is_hidden(row[sequence], draw):
            row[reverse] = ""
            row[proteins] = _MARK + row[groups].split(";")[0]
    copy.write_text("".join("\t".join(row) + "\n" for row in (names, *rows)))
    return copy


def _is_hidden(sequence: str, draw: int) -> bool:
    return hashlib.sha256(f"{draw} {sequence.replace('I', 'L')}".encode()).digest()[0] % 2 == 1


def count_hidden(result: percogrid.Result, q: float) -> tuple[int, int]:
    """The hidden and the visible decoy peptides that reach a q-value.

    The hidden ones are looked up in the input. Their proteins would not tell, since a real peptide also gets those of
    a hidden twin with I for L.
    """
    paths = [Path(file["path"]) for run in result.summary["runs"] for file in run["inputs"]]
    lines = (line for path in paths if path.suffix in (".pin", ".txt") for line in path.read_text().splitlines())
    cells = {cell for line in lines if _MARK in line for cell in line.split("\t")}
    rows = result.peptides().select(["peptide", "sequence", "q_value", "is_decoy"]).to_pylist()
    accepted = [row for row in rows if row["q_value"] <= q]
    hidden = sum(not row["is_decoy"] and (row["peptide"] in cells or row["sequence"] in cells) for row in accepted)
    return hidden, sum(row["is_decoy"] for row in accepted)
