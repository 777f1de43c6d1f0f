"""The upgrade of a result of format 1, made in memory when it is read. The files stay as they are.

Three releases wrote format 1, and each added keys and columns without saying so. This is the only place that tells
them apart, so everything else can count on the current format.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import pyarrow as pa

from percogrid.engine.findings import Code, Finding, Severity, note
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.summary import Summary
from percogrid.engine.verdict import judged
from percogrid.engine.version import FORMAT_VERSION

# Format 1 had sentences in place of findings. These words are those of its failures.
_FAILURES: dict[Code, str] = {
    "decoy-imbalance": "Among poor matches there are|poor matches are not split between",
    "too-few-decoys": "too few to show the error rate",
    "no-decoys": "There are no decoys|No decoy protein has a peptide",
    "short-decoy-search": "and the target search for",
    "mislabelled-decoys": "matches to decoy proteins are labelled target",
    "refined-search": "the search used refinement",
    "leaking-model": "the saved model uses",
    "unfair-decoys": "seems to favour wrong targets",
    "entrapment-failed": "The reported error rates are too low",
}
# The first two releases kept their notes among the warnings.
_NOTES = "Some classes of the accepted peptides are [^:]*: length [^;]*$|Counting decoys cannot show"
_OF_FIDO = "Fido's p|too widely for exact inference|owe it to peptides|protein FDR disagree"

NOT_JUDGED = note(
    "not-judged",
    "The release that made this result did not check its error rates as percogrid now does.",
    "Run it again to have them checked.",
)


def upgraded_summary(stored: dict[str, Any]) -> Summary:
    """A summary of format 1 with the keys of the current format, and with findings in place of its sentences."""
    summary = {"checksums": {}, **stored, "format_version": FORMAT_VERSION, "upgraded_from": 1}
    summary["settings"] = _settings(stored["settings"])
    if "runs" in stored:
        summary = {"skipped_inputs": [], "classes": [], "overlap": {}, **summary}
        summary["runs"] = [_run(run) for run in stored["runs"]]
        summary["samples"] = {"path": stored.get("samples", {}).get("path")}
    else:
        summary["missing_runs"] = []
    if "proteins" in stored:
        summary["proteins"] = {"fasta": None, **stored["proteins"]}
        summary["fido"] = {"undecided": False, **stored["fido"]}
    return judged(cast(Summary, summary), _findings(stored))


def _settings(stored: dict[str, Any]) -> dict[str, Any]:
    """The settings, with those that came later at their defaults, which is what every release did."""
    settings = {"all_matches": False, "chimeric": False, "fdr_groups": None, "fail_on": [], **stored}
    if stored["proteins"]:
        settings["proteins"] = {"min_peptides": 0, **stored["proteins"]}
    return settings


def _run(stored: dict[str, Any]) -> dict[str, Any]:
    unknown = dict.fromkeys(("engine", "retention_unit", "spectrum_file"))
    empty = {"format": "", "adjustments": [], "left_out": {}, "leaks": [], "sample": {}, "outlier": []}
    run = {**unknown, **empty, **stored}
    if run["derived_features"]:
        run["derived_features"] = {"retention": [], **run["derived_features"]}
    if "peptides" in run.get("quality", {}):  # the run's rows in peptide_runs, which are now its one count
        peptides = {**run["counts"]["peptides"], "0.01": run["quality"]["peptides"]}
        run["counts"] = {**run["counts"], "peptides": peptides}
    return run


def _findings(stored: dict[str, Any]) -> Iterator[Finding]:
    for text in stored["warnings"]:
        yield _finding(text, stored)
    for text in stored.get("notes", []):
        yield note("earlier-release", text)
    if "trusted" not in stored:
        yield NOT_JUDGED


def _finding(text: str, stored: dict[str, Any]) -> Finding:
    """The finding that a warning of format 1 stands for."""

    def as_finding(code: Code, severity: Severity, run: str | None = None) -> Finding:
        return Finding(code=code, severity=severity, run=run, message=text, advice="")

    for run in stored.get("missing_runs", []):
        if text.startswith(f"Run {run['name']!r} is missing"):
            return as_finding("missing-run", "warning", run["name"])
    known = next((code for code, words in _FAILURES.items() if re.search(words, text)), None)
    # The first release gave no verdict, and only warned of what is now a failure.
    is_failure = text in stored["doubts"] if "doubts" in stored else known is not None
    if is_failure:
        return as_finding(known or "earlier-release", "failure")
    if "notes" in stored:
        return as_finding("earlier-release", "warning")
    is_picked = stored.get("proteins", {}).get("q_value") == "picked"
    is_note = re.match(_NOTES, text) or (is_picked and re.search(_OF_FIDO, text))
    return as_finding("earlier-release", "note" if is_note else "warning")


@dataclass(frozen=True)
class Column:
    """How a column of the current format comes from a stored one."""

    source: str
    convert: Callable[[pa.Array], pa.Array] | None = None  # None if the values stay as they are


def upgraded_columns(path: Path, stored: Sequence[str]) -> dict[str, Column] | None:
    """Every column of a table's file by its current name, or None if the file needs no upgrade."""
    if "probability" in stored and "pep_fido" not in stored:
        return _protein_columns(path, stored)
    if "psm_id" in stored and "proforma" not in stored:
        return {name: Column(name) for name in stored} | {
            "spectrum_id": Column("psm_id", lambda ids: pa.nulls(len(ids), pa.string())),
            "sequence": Column("peptide", lambda peptides: _spelled(peptides, "sequence")),
            "proforma": Column("peptide", lambda peptides: _spelled(peptides, "proforma")),
        }
    return None


def _spelled(peptides: pa.Array, notation: str) -> pa.Array:
    return getattr(parse_peptides(peptides), notation) if len(peptides) else pa.array([], pa.string())


def _protein_columns(path: Path, stored: Sequence[str]) -> dict[str, Column]:
    renamed = {"n_peptides": "n_candidate_peptides", "n_unique_peptides": "n_candidate_unique_peptides"}
    columns = {renamed.get(name, name): Column(name) for name in stored}
    columns["pep_fido"] = Column("pep")
    columns["explained_by"] = Column("group", lambda groups: pa.nulls(len(groups), pa.int64()))
    columns.setdefault("is_contaminant", Column("proteins", lambda groups: pa.array(is_contaminant(groups))))
    stored_summary = json.loads(path.with_name("summary.json").read_bytes())
    if stored_summary["proteins"]["q_value"] == "picked":
        if "pep_picked" in stored:
            columns["pep"] = Column("pep_picked", lambda peps: peps.fill_null(1.0))
        else:  # the first release estimated no PEP for picked groups
            columns["pep"] = Column("pep", lambda peps: pa.nulls(len(peps), pa.float64()))
    return columns
