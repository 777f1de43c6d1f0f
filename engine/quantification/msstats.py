"""Write the input of MSstats' `dataProcess` and of MSstatsTMT's `proteinSummarization`.

A *feature* is a peptide at one charge. Both functions want it once in a run, or once in a run's channel. MSstatsTMT
leaves fractions to its converters, and MSstats keeps each feature in only one fraction for all samples. So fractions
are added up here, as they are for the result's abundances, and a `Run` is all fractions of one sample or plex.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import contiguous, text_bytes, to_numpy
from percogrid.engine.errors import UsageError
from percogrid.engine.formats.text.formulas import guarded
from percogrid.engine.quantification.abundances import ABUNDANCE_KEYS
from percogrid.engine.study.sample_columns import (
    Sample,
    column_names,
    find_column,
    is_condition,
    only_value,
    short_name,
)
from percogrid.engine.study.wording import some_of
from percogrid.engine.summary import QuantificationRecord
from percogrid.engine.verdict import VERDICT_COLUMN, Verdict

_ION = [ABUNDANCE_KEYS["peptides"], "charge"]
_MISSING = "NA"
_REFERENCE = "Norm"  # MSstatsTMT joins plexes through the channels of this condition
_RESERVED = (_REFERENCE, "Empty")  # and leaves these out of its tests
_FEATURES_AT_ONCE = 2**14

_LABEL_FREE_FEATURE = ["ProteinName", "PeptideSequence", "PrecursorCharge"]
_LABEL_FREE_RUN = ["FragmentIon", "ProductCharge", "IsotopeLabelType", "Condition", "BioReplicate", "Run", "Fraction"]
_ISOBARIC_FEATURE = ["ProteinName", "PeptideSequence", "Charge", "PSM"]
_ISOBARIC_RUN = ["Mixture", "TechRepMixture", "Run", "Channel", "Condition", "BioReplicate"]


@dataclass(frozen=True, kw_only=True)
class JoinedRun:
    """What MSstats takes for one run."""

    fractions: list[list[str]]  # our runs; several in one are repeated injections
    samples: list[str]  # without the reference, unless there is no other
    annotations: dict[str, list[str | None]]  # for each column of `ion_intensities`, the cells that describe it


class MsstatsDesign:
    """The conditions and the replicates of a result's samples, in the terms of MSstats."""

    def __init__(self, record: QuantificationRecord, by: str | None) -> None:
        self._record = record
        self._is_isobaric = record["method"] == "isobaric"
        samples = {sample["name"]: sample["columns"] for sample in record["samples"]}
        samples.pop(record["reference"] or "", None)
        self._conditions = _values(samples, _condition_column(list(samples.values()), by))
        # A column such as `replicate` often counts from 1 in each condition, which MSstats would take for pairing.
        paired_by = [name for name in column_names(samples.values()) if short_name(name) == "bioreplicate"]
        self._replicates = _values(samples, paired_by[0]) if paired_by else {name: name for name in samples}
        reserved = [name for name, condition in self._conditions.items() if condition in _RESERVED]
        if self._is_isobaric and reserved:
            raise UsageError(
                f"MSstatsTMT leaves the conditions Norm and Empty out of its tests, and {some_of(reserved)} would go. "
                "Rename the condition in the sample table. A pool is named with --reference, and an unused channel "
                "has the sample `empty`"
            )
        if record["reference"]:
            self._conditions[record["reference"]] = _REFERENCE
            self._replicates[record["reference"]] = _REFERENCE

    def header(self, verdict: Verdict) -> bytes:
        columns = _ISOBARIC_FEATURE + _ISOBARIC_RUN if self._is_isobaric else _LABEL_FREE_FEATURE + _LABEL_FREE_RUN
        marks = [] if verdict.is_sound else [VERDICT_COLUMN]
        return (",".join([*columns, "Intensity", *marks]) + "\n").encode()

    def runs(self, measured: set[str]) -> Iterator[JoinedRun]:
        """The runs for MSstats. `measured` are those of ours that have any intensity."""
        return self._isobaric_runs(measured) if self._is_isobaric else self._label_free_runs(measured)

    def _label_free_runs(self, measured: set[str]) -> Iterator[JoinedRun]:
        for sample in self._record["samples"]:
            name = sample["name"]
            for fractions in _technical_replicates(sample["measurements"][0]["fractions"], measured):
                cells = [None, None, "L", self._conditions[name], self._replicates[name], fractions[0][0], "1"]
                yield JoinedRun(fractions=fractions, samples=[name], annotations={"intensity": cells})

    def _isobaric_runs(self, measured: set[str]) -> Iterator[JoinedRun]:
        fractions_of = {
            measurement["plex"]: measurement["fractions"]
            for sample in self._record["samples"]
            for measurement in sample["measurements"]
        }
        # Plexes with the same samples in the same channels are repeated measurements of one mixture.
        mixtures: dict[object, str] = {}
        repeats = defaultdict[str, int](int)
        for plex, channels in self._record["plexes"].items():
            mixture = mixtures.setdefault(frozenset(channels.items()), plex)
            samples = [name for name in channels.values() if name != self._record["reference"]]
            for fractions in _technical_replicates(fractions_of[plex], measured):
                repeats[mixture] += 1
                run = [mixture, str(repeats[mixture]), f"{mixture}_{repeats[mixture]}"]
                annotations: dict[str, list[str | None]] = {
                    channel: [*run, channel, self._conditions[name], self._replicates[name]]
                    for channel, name in channels.items()
                }
                yield JoinedRun(fractions=fractions, samples=samples or [*channels.values()], annotations=annotations)

    def joined(self, run: JoinedRun, ions: Mapping[str, pa.Table]) -> pa.Table:
        """Each ion's sum over the fractions. Label-free injections are averaged first, since one may miss an ion."""
        columns = list(run.annotations)
        fractions = []
        for injections in run.fractions:
            rows = pa.concat_tables(ions[name].select([*_ION, *columns]) for name in injections)
            fractions.append(rows if self._is_isobaric else _by_ion(rows, columns, "mean"))
        return _by_ion(pa.concat_tables(fractions), columns, "sum")

    def lines(self, run: JoinedRun, features: pa.Table, verdict: Verdict) -> Iterator[bytes]:
        """The rows of one run. `features` is a table from `joined`, with the further column `protein`."""
        annotations = _row_starts(
            [pa.array(cells, pa.string()) for cells in zip(*run.annotations.values(), strict=True)]
        )
        ending = "\n" if verdict.is_sound else f',"{verdict.label}"\n'
        for start in range(0, len(features), _FEATURES_AT_ONCE):
            piece = features[start : start + _FEATURES_AT_ONCE]
            peptides, charges = (contiguous(piece[name]).cast(pa.string()) for name in _ION)
            labels = [contiguous(piece["protein"]), peptides, charges]
            if self._is_isobaric:
                labels.append(pc.binary_join_element_wise(peptides, charges.fill_null(_MISSING), "_"))
            rows, channels = np.divmod(np.arange(len(piece) * len(annotations)), len(annotations))
            values = np.column_stack([to_numpy(piece[name].fill_null(np.nan)) for name in run.annotations]).ravel()
            intensities = pa.array(values, mask=np.isnan(values)).cast(pa.string()).fill_null(_MISSING)
            cells = pc.binary_join_element_wise(
                _row_starts(labels).take(rows), annotations.take(channels), intensities, ","
            )
            padded_bytes = text_bytes(pc.binary_join_element_wise(cells, "", ending))[0]
            yield padded_bytes[:-8].tobytes()  # without the eight zeros that `text_bytes` adds


def _condition_column(samples: Sequence[Sample], by: str | None) -> str:
    names = column_names(samples)
    if not names:
        raise UsageError("MSstats needs each sample's condition. Run the job with --samples and a column `condition`")
    if by:
        return find_column(samples, by)
    found = [name for name in names if short_name(name) == "condition"] or list(filter(is_condition, names))
    if len(found) != 1:
        choices = ", ".join(map(repr, found or names))
        raise UsageError(f"MSstats needs each sample's condition. Say with --by which column has it: {choices}")
    return found[0]


def _values(samples: Mapping[str, Sample], column: str) -> dict[str, str]:
    values = {name: only_value(sample, column) for name, sample in samples.items()}
    lacking = [name for name, value in values.items() if not value]
    if lacking:
        raise UsageError(
            f"MSstats needs one value of {column!r} for each sample, and there is none, or several, for "
            f"{some_of(lacking)}. Complete the sample table, and run the job again"
        )
    return values


def _technical_replicates(fractions: Sequence[Sequence[str]], measured: set[str]) -> list[list[list[str]]]:
    """The fractions of each repeat. If some were injected more often than others, all injections make one run."""
    injections = [[run for run in fraction if run in measured] for fraction in fractions]
    injections = list(filter(None, injections))
    if len(set(map(len, injections))) > 1:
        return [injections]
    return [[[run] for run in repeat] for repeat in zip(*injections, strict=True)]


def _by_ion(rows: pa.Table, columns: Sequence[str], function: str) -> pa.Table:
    grouped = rows.group_by(_ION, use_threads=False).aggregate([(name, function) for name in columns])
    return grouped.select([*_ION, *(f"{name}_{function}" for name in columns)]).rename_columns([*_ION, *columns])


def _row_starts(columns: Sequence[pa.Array]) -> pa.Array:
    """Columns of text as CSV, in which R reads a null as missing and a spreadsheet finds no formula."""
    cells = []
    for column in columns:
        text = guarded(column)
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        cells.append(pc.if_else(pc.match_substring_regex(text, r'[",;\s]'), quoted, text).fill_null(_MISSING))
    return pc.binary_join_element_wise(*cells, ",")
