"""Write results as Percolator does: its tables, its XML and its weights."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from percogrid.engine.naming.peptides import without_flanks
from percogrid.engine.rescoring.model import Model
from percogrid.engine.version import VERSION

Row = dict[str, Any]

_NAMESPACE = "http://per-colator.com/percolator_out/15"


def match_lines(rows: Iterable[Row], with_files: bool, separator: str = "\t") -> Iterator[str]:
    """Percolator's table of PSMs or of peptides."""
    yield "\t".join(
        ["PSMId", *["filename"] * with_files, "score", "q-value", "posterior_error_prob", "peptide", "proteinIds"]
    )
    for row in rows:
        numbers = (f"{row[name]:g}" for name in ("score", "q_value", "pep"))
        yield "\t".join(
            [
                row["psm_id"],
                *[row["spectrum_file"]] * with_files,
                *numbers,
                row["peptide"],
                separator.join(row["proteins"]),
            ]
        )


def peptides_by_protein(peptides: Iterable[Row]) -> dict[tuple[str, bool], list[str]]:
    found = defaultdict(list)
    for row in peptides:
        for name in row["proteins"]:
            found[name, row["is_decoy"]].append(without_flanks(row["peptide"]))
    return found


def protein_entries(
    groups: Iterable[Row], peptides: Mapping[tuple[str, bool], list[str]], listing: str
) -> Iterator[Row]:
    """`listing` says how a group appears: as `each` of its proteins, as its `first`, or `joined` by commas."""
    for number, group in enumerate(groups, 0 if listing == "each" else 1):
        names = group["proteins"]
        joined = ",".join(name.replace(",", ";") for name in names)
        for name, shown in zip(names, {"each": names, "first": names[:1], "joined": [joined]}[listing], strict=False):
            yield {
                **group,
                "name": shown,
                "number": number,
                "is_picked": listing != "each",
                "peptides": peptides.get((name, group["is_decoy"]), []),
            }


def protein_lines(entries: Iterable[Row]) -> Iterator[str]:
    yield "ProteinId\tProteinGroupId\tq-value\tposterior_error_prob\tpeptideIds"
    for row in entries:
        yield f"{row['name']}\t{row['number']}\t{row['q_value']:g}\t{row['pep']:g}\t{' '.join(row['peptides'])}"


def weight_lines(model: Model, order: Sequence[str]) -> Iterator[str]:
    """Three lines a fold: names, weights of the standardised features, and weights of the raw ones."""
    yield "# The weights of each cross-validation fold, in three lines each:"
    yield "# the feature names, the weights of the standardised features, and those of the raw features."
    yield "# m0 is the bias."
    columns = [*(model.features.index(name) for name in order), -1]
    for fit in model.folds:
        single = np.eye(len(model.features) + 1)[model.single.feature] * model.single.sign
        weights = single if model.fallback else np.array(fit.weights)
        raw = weights[:-1] / model.scaling.spreads
        yield "\t".join([*order, "m0"])
        for values in (weights, np.append(raw, weights[-1] - raw @ model.scaling.means)):
            yield "\t".join(f"{value:.7g}" for value in values[columns])


def xml_lines(info: Mapping[str, object], levels: Mapping[str, Iterable[Row]], with_decoys: bool) -> Iterator[str]:
    """PSM and peptide rows need `p_value`, and peptide rows `psm_ids`."""
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield (
        f'<percolator_output xmlns="{_NAMESPACE}" xmlns:p="{_NAMESPACE}" p:majorVersion="3" p:minorVersion="08" '
        f'p:percolator_version="percogrid version {VERSION}">'
    )
    yield "  <process_info>"
    yield from (f"    <{name}>{escape(str(value))}</{name}>" for name, value in info.items())
    yield "  </process_info>"
    for level, rows in levels.items():
        yield f"  <{level}>"
        for row in rows:
            if with_decoys or not row["is_decoy"]:
                kind = level[:-1]
                name = (
                    row["psm_id"]
                    if kind == "psm"
                    else without_flanks(row["peptide"])
                    if kind == "peptide"
                    else row["name"]
                )
                decoy = f' p:decoy="{str(row["is_decoy"]).lower()}"' if with_decoys else ""
                yield f"    <{kind} p:{kind}_id={quoteattr(name)}{decoy}>"
                yield from (f"      {line}" for line in (_protein(row) if kind == "protein" else _match(row, kind)))
                yield f"    </{kind}>"
        yield f"  </{level}>"
    yield "</percolator_output>"


def _match(row: Row, kind: str) -> Iterator[str]:
    yield f"<svm_score>{row['score']:.6f}</svm_score>"
    yield from (f"<{name}>{row[name]:e}</{name}>" for name in ("q_value", "pep"))
    yield f"<exp_mass>{row['precursor_mass'] or 0:.4f}</exp_mass>"
    yield f"<calc_mass>{row['calculated_mass'] or 0:.4f}</calc_mass>"
    if kind == "psm":
        body = without_flanks(row["peptide"])
        before, after = (row["peptide"][0], row["peptide"][-1]) if body != row["peptide"] else "--"
        yield f"<peptide_seq n={quoteattr(before)} c={quoteattr(after)} seq={quoteattr(body)}/>"
    yield from (f"<protein_id>{escape(name)}</protein_id>" for name in row["proteins"])
    yield f"<p_value>{row['p_value']:e}</p_value>"
    if kind == "peptide":
        yield "<psm_ids>" + "".join(f"<psm_id>{escape(name)}</psm_id>" for name in row["psm_ids"]) + "</psm_ids>"


def _protein(row: Row) -> Iterator[str]:
    yield f"<pep>{row['pep']:e}</pep>"
    if row["is_picked"]:
        yield f"<q_value>{row['q_value']:e}</q_value>"
    else:
        yield f"<q_value>{row['q_value_estimated']:e}</q_value><q_value_emp>{row['q_value']:e}</q_value_emp>"
    yield from (f"<peptide_seq seq={quoteattr(peptide)}/>" for peptide in row["peptides"])
