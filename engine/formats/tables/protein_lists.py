"""Proteins from elsewhere: another tool's scores, and the list of those truly present."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.faults import FaultLocator
from percogrid.engine.formats.text.header import SEPARATORS, split_line
from percogrid.engine.formats.text.lines import read_lines, starts_as_xml
from percogrid.engine.formats.text.xml import listed, root_element, xml_stream

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,2})?", re.IGNORECASE)


def is_protxml(path: Path) -> bool:
    return starts_as_xml(path) and root_element(path) == "protein_summary"


def read_protxml(path: Path) -> Iterator[tuple[list[str], float, list[tuple[str, float]]]]:
    """ProteinProphet's proteins: the accessions, the probability, and the peptides with theirs."""
    from pyteomics.protxml import ProtXML

    place = FaultLocator(path, "protXML file")
    with place.faults(), xml_stream(path) as stream:
        for group in ProtXML(stream, use_index=False, huge_tree=True):
            place.record = f"protein group {group.get('group_number')}"
            for protein in listed(group["protein"]):
                names = [
                    entry["protein_name"] for entry in [protein, *listed(protein.get("indistinguishable_protein"))]
                ]
                peptides = [
                    (p["peptide_sequence"], _probability(p["initial_probability"]))
                    for p in listed(protein.get("peptide"))
                ]
                yield names, _probability(protein["probability"]), peptides


def _probability(value: Any) -> float:
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{value} is not a probability")
    return float(value)


def read_protein_scores(path: Path) -> dict[str, float]:
    """Each protein's score, from protXML or from rows of a protein and its score. Higher is better."""
    if is_protxml(path):
        return {name: probability for names, probability, _ in read_protxml(path) for name in names}
    scores: dict[str, float] = {}
    for number, line in read_lines(path):
        rows = ([field for field in split_line(line, separator) if field] for separator in "\t;,")
        row = next((row for row in rows if len(row) == 2 and _NUMBER.fullmatch(row[1])), None)
        if row:
            scores |= dict.fromkeys(re.split(r"\s*[;,]\s*", row[0]), float(row[1].replace(",", ".")))
        elif scores and line.strip("".join(SEPARATORS) + " ") and not line.startswith("#"):
            raise InputError.at(path, "expected a protein and its score", number)
    if not scores:
        raise InputError.at(path, "holds no scores; expected protXML, or rows of a protein and its score")
    return scores


def read_present(path: Path) -> tuple[str, ...]:
    """The first word of each line, or the accessions of a FASTA file."""
    lines = [line.strip() for _, line in read_lines(path) if not line.startswith("#")]
    headers = [line[1:] for line in lines if line.startswith(">")]
    first_words = (re.search(r'[^\s,;"]+', line) for line in headers or lines)
    names = {word[0] for word in first_words if word}
    if not names:
        raise InputError.at(path, "lists no protein; expected one accession a line")
    return tuple(sorted(names))
