"""Classes of peptides, and the error rate within each.

A list at 1% overall may hold a class that is wrong far more often, such as the shortest peptides.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Ints, bounds_of, contiguous, distinct, kinds_of, text_bytes, to_numpy
from percogrid.engine.chemistry.enzymes import Enzyme
from percogrid.engine.confidence.table import THRESHOLDS
from percogrid.engine.findings import Finding, note, warning
from percogrid.engine.hashing import hash_spans
from percogrid.engine.naming.modifications import label_mass, label_name
from percogrid.engine.summary import PeptideClass

ClassCount = tuple[str, int, str, int, int]  # kind, place among the kind's classes, name, targets, decoys

UNMODIFIED = "unmodified"
_LONGEST = (7, 9, 12, 16, 24)  # of each class of lengths but the last
_LENGTHS = ("7 or fewer", "8 to 9", "10 to 12", "13 to 16", "17 to 24", "25 or more")
_CHARGES = ("unknown", "1", "2", "3", "4", "5 or more")
_MISSED = ("0", "1", "2 or more")
_ALKYLATION = "+57.0215"  # of cysteine; engines differ in whether they spell it, so it makes no class
# A class is flagged if it has so many times the decoys that 1% allows, and chance gives that less often than this.
_WELL_ABOVE = 2
_BY_CHANCE = 0.02
# It earns a warning from this error rate on, or from the second for a class of lengths, with at least so many decoys.
_UNUSUAL = 0.05
_UNUSUAL_IF_SHORT = 0.15
_UNUSUAL_DECOYS = 5
_MAX_MODIFICATIONS = 20  # an open search has thousands
_GROUPS_BY_KIND = ("length", "charge", "modification")


@dataclass(frozen=True)
class Classes:
    """Which rows are in which classes. A row may be in several."""

    names: list[str]
    rows: Ints
    classes: Ints


def _one_each(names: tuple[str, ...], classes: Ints) -> Classes:
    return Classes(list(names), np.arange(len(classes)), np.clip(classes, 0, len(names) - 1).astype(np.int64))


def by_length(rows: pa.Table) -> Classes:
    return _one_each(_LENGTHS, np.searchsorted(_LONGEST, to_numpy(pc.binary_length(rows["sequence"]).fill_null(0))))


def by_charge(rows: pa.Table) -> Classes:
    return _one_each(_CHARGES, to_numpy(rows["charge"].fill_null(0)))


def by_missed_cleavages(rows: pa.Table, enzyme: Enzyme) -> Classes:
    data, starts, ends = text_bytes(rows["sequence"].fill_null(""))
    before = bounds_of(np.isin(np.arange(256), list(enzyme.residues.encode())).take(data))
    # The residue at which the peptide was cut is no missed cleavage.
    if enzyme.cuts_after:
        ends = ends - 1
    else:
        starts = starts + 1
    return _one_each(_MISSED, before[np.maximum(ends, starts)] - before[starts])


def by_modification(rows: pa.Table) -> Classes:
    """A peptide is in the class of each modification that it has. The classes are in the order of their names."""
    data, _, ends = text_bytes(pc.if_else(rows["sequence"].is_valid(), rows["proforma"], ""))
    opens = np.flatnonzero(data == ord("[")) + 1
    closes = np.flatnonzero(data == ord("]"))
    examples, kinds = kinds_of(hash_spans(data, opens, closes))
    labels = [data[opens[at] : closes[at]].tobytes().decode() for at in examples.tolist()]
    is_counted = (data[opens - 2] != ord("C")) | np.array([label != _ALKYLATION for label in labels], np.bool_)[kinds]
    spelled = list(map(_modification_name, labels))
    names = [UNMODIFIED, *sorted(set(spelled))]
    numbers = {name: number for number, name in enumerate(names)}
    classes = np.array([numbers[name] for name in spelled], np.int64)[kinds[is_counted]]
    owners = np.searchsorted(ends, opens[is_counted], side="right")
    plain = np.flatnonzero(np.bincount(owners, minlength=len(rows)) == 0)
    pairs = distinct(np.append(owners * len(names) + classes, plain * len(names)))
    pair_rows, pair_classes = np.divmod(pairs, len(names))
    return Classes(names, pair_rows, pair_classes)


def _modification_name(label: str) -> str:
    """A modification's name, or else its nearest dalton, since an open search measures each shift anew."""
    name = label_name(label)
    return f"{label_mass(label):+.0f} Da" if name == label and label_mass(label) else name


def group_names(rows: pa.Table, kind: str) -> pa.Array:
    """Each row's one group for `--fdr-groups`. Any other kind than the three is a text in accessions."""
    if kind.lower() not in _GROUPS_BY_KIND:
        proteins = contiguous(rows["proteins"])
        lacks = pc.invert(pc.match_substring(proteins.flatten(), kind, ignore_case=True))
        others = np.bincount(to_numpy(proteins.value_parent_indices().filter(lacks)), minlength=len(rows))
        return pc.if_else((others == 0) & (to_numpy(proteins.value_lengths()) > 0), kind, "other proteins")
    found = {"length": by_length, "charge": by_charge, "modification": by_modification}[kind.lower()](rows)
    bounds = pa.array(bounds_of(np.bincount(found.rows, minlength=len(rows))).astype(np.int32))
    return pc.binary_join(pa.ListArray.from_arrays(bounds, pa.array(found.names).take(found.classes)), " and ")


def count_classes(accepted: pa.Table, enzyme: Enzyme) -> list[ClassCount]:
    """The accepted targets and decoys in each class."""
    is_decoy = to_numpy(accepted["is_decoy"])
    counts = []
    for kind, found in (
        ("length", by_length(accepted)),
        ("charge", by_charge(accepted)),
        ("modification", by_modification(accepted)),
        ("missed cleavages", by_missed_cleavages(accepted, enzyme)),
    ):
        both = np.bincount(found.classes * 2 + is_decoy[found.rows], minlength=2 * len(found.names)).reshape(-1, 2)
        for place, (name, (targets, decoys)) in enumerate(zip(found.names, both.tolist(), strict=True)):
            if targets + decoys:
                counts.append((kind, 0 if kind == "modification" else place, name, targets, decoys))
    return counts


def class_rates(counts: Iterable[ClassCount], decoy_ratio: float) -> list[PeptideClass]:
    """Add up the counts of some partitions. Of the modifications, the most common and the flagged ones are kept."""
    targets = Counter[tuple[str, int, str]]()
    decoys = Counter[tuple[str, int, str]]()
    for kind, place, name, n_targets, n_decoys in counts:
        targets[kind, place, name] += n_targets
        decoys[kind, place, name] += n_decoys
    kinds = [*_GROUPS_BY_KIND, "missed cleavages"]
    listed = Counter[str]()
    rates: list[PeptideClass] = []
    for key in sorted(targets, key=lambda key: (kinds.index(key[0]), key[1], -targets[key], key[2])):
        expected = THRESHOLDS[0] * decoy_ratio * targets[key]
        is_flagged = decoys[key] >= max(_WELL_ABOVE * expected, 3) and _chance(decoys[key], expected) < _BY_CHANCE
        listed[key[0]] += 1
        if listed[key[0]] <= _MAX_MODIFICATIONS or is_flagged:
            rate = min(decoys[key] / decoy_ratio / max(targets[key], 1), 1)
            rates.append(
                PeptideClass(
                    kind=key[0],
                    name=key[2],
                    targets=targets[key],
                    decoys=decoys[key],
                    rate=rate,
                    flagged=is_flagged and targets[key] > 0,
                )
            )
    return rates


def _chance(count: int, expected: float) -> float:
    """The Poisson probability of `count` or more, for a count of at least twice the mean.

    Each term is then under half the last, so thirty of them are enough.
    """
    log_mean = math.log(max(expected, 1e-12))
    return sum(math.exp(k * log_mean - expected - math.lgamma(k + 1)) for k in range(count, count + 30))


def _is_unusual(entry: PeptideClass) -> bool:
    """Whether a flagged class has more errors than is usual.

    In nearly every search the errors gather somewhat in some class, and above all among the shortest peptides.
    """
    least = _UNUSUAL_IF_SHORT if entry["kind"] == "length" else _UNUSUAL
    return entry["rate"] >= least and entry["decoys"] >= _UNUSUAL_DECOYS


def check_classes(classes: list[PeptideClass], controlled: str | None) -> list[Finding]:
    """A warning of the unusual flagged classes, and a note of the others. `controlled` is `--fdr-groups`."""
    flagged = [entry for entry in classes if entry["flagged"] and entry["kind"] != (controlled or "").lower()]
    findings = []
    unusual = [entry for entry in flagged if _is_unusual(entry)]
    if unusual:
        findings.append(warning("uneven-errors", *_uneven(unusual)))
    usual = [entry for entry in flagged if not _is_unusual(entry)]
    if usual:
        findings.append(note("uneven-errors", *_uneven(usual)))
    return findings


def _uneven(flagged: list[PeptideClass]) -> tuple[str, str]:
    """The message and the advice."""
    listed = "; ".join(
        f"{entry['kind']} {entry['name']}, {entry['rate']:.1%} of {entry['targets']:,}" for entry in flagged[:5]
    )
    kinds = [entry["kind"] for entry in flagged if entry["kind"] in _GROUPS_BY_KIND]
    message = f"The 1% of errors in the list of peptides is not spread evenly. These classes have more: {listed}."
    advice = f"If they matter to you, add --fdr-groups {kinds[0]} and filter by group_q_value." if kinds else ""
    return message, advice
