"""Write results as Percolator does: its tables, its XML and its weights."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from xml.sax.saxutils import escape, quoteattr

from percogrid.engine.formats.tables.weights import FoldWeights

Row = dict[str, Any]

FLANKED = r"^(.?)\.(.+)\.(.?)$"  # psm_utils leaves both flanks empty

_NAMESPACE = "http://per-colator.com/percolator_out/15"
_SCHEMA = "https://github.com/percolator/percolator/raw/pout-1-5/src/xml/percolator_out.xsd"


@dataclass(frozen=True)
class ProteinEntry:
    """A row of Percolator's table of proteins."""

    name: str
    group: int
    is_decoy: bool
    q_value: float  # counted from decoys, as Percolator's table has it
    q_value_estimated: float  # from the PEPs, as its XML has it
    pep: float
    peptides: Sequence[str]
    spectral_counts: tuple[int, ...] = ()  # of its unique peptides and of all


def match_lines(rows: Iterable[Row], with_files: bool, separator: str, with_times: bool) -> Iterator[str]:
    """Percolator's table of PSMs or of peptides."""
    header = ["PSMId", "score", "q-value", "posterior_error_prob", "peptide", "proteinIds"]
    if with_files:
        header.insert(1, "filename")
    if with_times:
        header.append("rt")
    yield "\t".join(header)
    for row in rows:
        fields = [row["psm_id"]]
        if with_files:
            fields.append(row["spectrum_file"])
        fields += [f"{row['score']:g}", f"{row['q_value']:g}", f"{row['pep']:g}"]
        fields += [row["peptide"], separator.join(row["proteins"])]
        if with_times:
            fields.append(f"{math.nan if row['retention_time'] is None else row['retention_time']:g}")
        yield "\t".join(fields)


def protein_lines(entries: Iterable[ProteinEntry], with_counts: bool) -> Iterator[str]:
    counts = ["spec_count_unique", "spec_count_all"] if with_counts else []
    yield "\t".join(["ProteinId", "ProteinGroupId", "q-value", "posterior_error_prob", *counts, "peptideIds"])
    for entry in entries:
        numbers = [entry.group, f"{entry.q_value:g}", f"{entry.pep:g}", *entry.spectral_counts]
        yield "\t".join([entry.name, *map(str, numbers), "".join(f"{peptide} " for peptide in entry.peptides)])


def weight_lines(folds: Sequence[FoldWeights], order: Sequence[str]) -> Iterator[str]:
    """Three lines a fold: names, weights of the standardised features, and weights of the raw ones.

    Percolator takes weights by position, so a feature of `order` that the model lacks is there with 0.
    """
    yield "# The weights of each cross-validation fold, in three lines each:"
    yield "# the feature names, the weights of the standardised features, and those of the raw features."
    yield "# m0 is the bias."
    listed = {name.casefold() for name in order}
    for fold in folds:
        names = [*order, *(name for name in fold.names[:-1] if name.casefold() not in listed), "m0"]
        yield "\t".join(names)
        for values in (fold.standardised, fold.raw):
            weights = dict(zip(map(str.casefold, fold.names), values, strict=True))
            yield "\t".join(f"{weights.get(name.casefold(), 0):.7g}" for name in names)


def xml_lines(
    version: str,
    info: Mapping[str, object],
    matches: Mapping[str, Iterable[Row]],
    proteins: Iterable[ProteinEntry] | None,
    with_decoys: bool,
    with_empirical: bool,
) -> Iterator[str]:
    """Percolator's XML.

    `matches` has the rows of "psms" and perhaps "peptides". Each needs `p_value`, and a peptide `psm_ids`.
    """

    def element(kind: str, name: str, is_decoy: bool, content: Iterable[str]) -> Iterator[str]:
        if with_decoys or not is_decoy:
            decoy = f' p:decoy="{str(is_decoy).lower()}"' if with_decoys else ""
            yield f"    <{kind} p:{kind}_id={quoteattr(name)}{decoy}>"
            yield from (f"      {line}" for line in content)
            yield f"    </{kind}>"

    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield "<percolator_output "
    yield f'xmlns="{_NAMESPACE}" '
    yield f'xmlns:p="{_NAMESPACE}" '
    yield 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    yield f'xsi:schemaLocation="{_NAMESPACE} {_SCHEMA}" '
    yield f'p:majorVersion="3" p:minorVersion="08" p:percolator_version="{version}">'
    yield "  <process_info>"
    yield from (f"    <{name}>{escape(str(value))}</{name}>" for name, value in info.items())
    yield "  </process_info>"
    for level, rows in matches.items():
        yield f"  <{level}>"
        for row in rows:
            name = row["psm_id"] if level == "psms" else between_flanks(row["peptide"])
            yield from element(level.removesuffix("s"), name, row["is_decoy"], _match(row, is_psm=level == "psms"))
        yield f"  </{level}>"
    if proteins is not None:
        yield "  <proteins>"
        for entry in proteins:
            yield from element("protein", entry.name, entry.is_decoy, _protein(entry, with_empirical))
        yield "  </proteins>"
    yield "</percolator_output>"


def flanks_of(peptide: str) -> tuple[str, str]:
    found = re.match(FLANKED, peptide)
    return (found[1] or "-", found[3] or "-") if found else ("-", "-")


def between_flanks(peptide: str) -> str:
    """What Percolator tells peptides apart by."""
    found = re.match(FLANKED, peptide)
    return found[2] if found else peptide


def _match(row: Row, is_psm: bool) -> Iterator[str]:
    yield f"<svm_score>{row['score']:.6f}</svm_score>"
    yield from (f"<{name}>{row[name]:e}</{name}>" for name in ("q_value", "pep"))
    yield f"<exp_mass>{row['precursor_mass'] or 0:.4f}</exp_mass>"
    yield f"<calc_mass>{row['calculated_mass'] or 0:.3f}</calc_mass>"
    if is_psm:
        before, after = flanks_of(row["peptide"])
        body = between_flanks(row["peptide"])
        yield f"<peptide_seq n={quoteattr(before)} c={quoteattr(after)} seq={quoteattr(body)}/>"
    yield from (f"<protein_id>{escape(name)}</protein_id>" for name in row["proteins"])
    yield f"<p_value>{row['p_value']:e}</p_value>"
    if not is_psm:
        yield "<psm_ids>"
        yield from (f"  <psm_id>{escape(name)}</psm_id>" for name in row["psm_ids"])
        yield "</psm_ids>"


def _protein(entry: ProteinEntry, with_empirical: bool) -> Iterator[str]:
    yield f"<pep>{entry.pep:e}</pep>"
    yield f"<q_value>{entry.q_value_estimated:e}</q_value>"
    if with_empirical:
        yield f"<q_value_emp>{entry.q_value:e}</q_value_emp>"
    yield from (f"<peptide_seq seq={quoteattr(peptide)}/>" for peptide in entry.peptides)
