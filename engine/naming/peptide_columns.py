"""Parse a whole column of peptides, without a loop over its rows.

A notation is residues with *gaps* between them: brackets, symbols, a charge. A column has few distinct gaps.
So `parse_peptide` reads each once, in a short made-up peptide, and its answer is spliced into every row. Only the
rows with a gap that does not stand by itself, such as `#Oxidation:4`, are parsed one by one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from percogrid.engine.arrays import Flags, contiguous, kinds_of, strings_of, to_numpy
from percogrid.engine.hashing import combine, hash_spans
from percogrid.engine.naming.peptide_scan import scan_gaps
from percogrid.engine.naming.peptides import parse_peptide
from percogrid.engine.naming.splicing import spliced

_FILLER = "GG"


@dataclass(frozen=True)
class ParsedPeptides:
    sequence: pa.Array  # null for a text that is no peptide
    proforma: pa.Array  # such a text stays as it is, so that different ones stay different
    charge: NDArray[np.int16]  # 0 where the notation holds none


def parse_peptides(peptides: pa.Array | pa.ChunkedArray) -> ParsedPeptides:
    """The bare sequence, the ProForma and the charge of each peptide, in whatever notation."""
    texts = contiguous(peptides)
    scan, is_odd = scan_gaps(texts)
    data, residues, bounds, gap_starts, gap_ends, rows, places = scan
    is_first = places == bounds[rows]
    is_last = places == bounds[rows + 1]
    before = np.where(is_first, 0, data[gap_starts - 1])
    examples, gap_kinds = kinds_of(combine(hash_spans(data, gap_starts, gap_ends), before, is_last))
    answers = [
        _standard_gap(data[gap_starts[at] : gap_ends[at]].tobytes(), int(before[at]), bool(is_last[at]))
        for at in examples.tolist()
    ]
    is_odd[rows[np.array([answer is None for answer in answers], np.bool_)[gap_kinds]]] = True
    is_odd |= np.diff(bounds) == 0
    charges = np.zeros(len(texts), np.int16)
    charges[rows[is_last]] = np.array([answer[1] if answer else 0 for answer in answers], np.int16)[gap_kinds[is_last]]

    spelled = [answer[0] if answer else "" for answer in answers]
    proforma = spliced(residues, bounds, rows=rows, starts=places, ends=places, texts=spelled, kinds=gap_kinds)
    parsed = ParsedPeptides(strings_of(residues, bounds), proforma, charges)
    return _with_odd_rows(parsed, texts, is_odd) if is_odd.any() else parsed


@lru_cache(maxsize=2**16)
def _standard_gap(gap: bytes, before: int, is_last: bool) -> tuple[str, int] | None:
    """The gap as ProForma has it, and its charge. None unless it bears on its own place alone."""
    left = _FILLER + chr(before) if before else ""
    right = "" if is_last else _FILLER
    parsed = None if b"<" in gap or b">" in gap[-1:] else parse_peptide(left + gap.decode() + right)
    if parsed is None or parsed.sequence != left + right:
        return None
    whole = parsed.proforma
    if not (whole.startswith(left) and whole.endswith(right)):
        return None
    return whole[len(left) : len(whole) - len(right)], min(parsed.charge or 0, 1000)


def _with_odd_rows(parsed: ParsedPeptides, texts: pa.Array, is_odd: Flags) -> ParsedPeptides:
    """The result, with the flagged rows parsed one by one."""
    encoded = texts.filter(is_odd).dictionary_encode()
    mask = pa.array(is_odd)
    given = encoded.dictionary.to_pylist()
    forms = list(map(parse_peptide, given))
    sequences = pa.array([form and form.sequence for form in forms], pa.string())
    spelled = pa.array([form.proforma if form else text for form, text in zip(forms, given, strict=True)], pa.string())
    charges = np.array([min(form.charge or 0, 1000) if form else 0 for form in forms], np.int16)
    parsed.charge[is_odd] = charges[to_numpy(encoded.indices)]
    return ParsedPeptides(
        pc.replace_with_mask(parsed.sequence, mask, sequences.take(encoded.indices)),
        pc.replace_with_mask(parsed.proforma, mask, spelled.take(encoded.indices)),
        parsed.charge,
    )
