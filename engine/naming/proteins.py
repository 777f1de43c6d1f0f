"""How files name the proteins of a match: with any separator, as list text, or as whole FASTA headers."""

from __future__ import annotations

import re
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import Flags, contiguous, list_lengths, lists_of, owners_of, text_bytes, to_numpy
from percogrid.engine.naming.decoys import without_known_marks
from percogrid.engine.naming.peptide_columns import parse_peptides

FIELD_END = "\x1f"  # stands for the table's own separator, where proteins run on over extra fields

_IS_SPECIAL = np.zeros(256, np.bool_)
_IS_SPECIAL[[*b" ,;[](){}<>'\"\x01", 0xC2]] = True  # the last begins a no-break space
_LIST_TEXT = re.compile(r"(?:c?\(|[\[{])\s*(?:(?:['\"]|np\.str_).*)?[)\]}]", re.DOTALL)
_QUOTED = re.compile(r"'([^']*)'|\"([^\"]*)\"")
_ALWAYS_PARTS = re.compile(r"\|\|\||\x01|<:>")
_POSITION = re.compile(r"\((?:\d+|pre=.,post=.)\)")  # of the peptide, from Crux and MS-GF+
_TAGGED = re.compile(r"[^|=\s]{1,40}\|[^|\s]")  # as in sp|P02769
_UNIPROT = re.compile(r"([OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d([A-Z][A-Z\d]{2}\d){1,2})(?![A-Z\d])")
_MARKED_AT_END = re.compile(r"(:reversed|_reversed?|_decoy)$", re.IGNORECASE)
_PLACEHOLDERS = pa.array(["", "-", "?", "na", "n/a", "nan", "none", "null", "unknown", "protein", "target", "decoy"])


def accession(text: object) -> str:
    """The first word of a FASTA header. A decoy mark at the end of the description stays with it."""
    first, *description = str(text).strip().removeprefix(">").split() or [""]
    mark = _MARKED_AT_END.search(description[-1]) if description else None
    return first + mark[0] if mark and mark[0] not in first else first


@lru_cache(maxsize=2**16)
def accessions_in(field: str) -> tuple[str, ...]:
    """The proteins that one field names."""
    text = field.strip()
    if _LIST_TEXT.fullmatch(text):
        entries = [single or double for single, double in _QUOTED.findall(text)]
    else:
        if text[:1] + text[-1:] == "[]" and not re.search(r"[\[\]]", text[1:-1]):
            text = text[1:-1]
        entries = [entry for part in _ALWAYS_PARTS.split(_POSITION.sub("", text)) for entry in _entries(part.strip())]
    return tuple(dict.fromkeys(filter(None, map(accession, entries))))


def proteins_in(text: str) -> list[str]:
    """The proteins of one row, whose field may have run on over others."""
    return [name for field in text.split(FIELD_END) for name in accessions_in(field)]


def _entries(text: str) -> list[str]:
    """Split at `;`, `,` and spaces, but not inside a description, which may hold all three."""
    pieces = [piece.strip() for piece in re.split(r"[;,]", text) if piece.strip()]
    if len(pieces) > 1 and all(map(_is_name, pieces)):
        return pieces
    if len(words := text.split()) < 2:
        return [entry for piece in re.split(r";(?![-_]|\w+=)", text) for entry in _at_commas(piece)]
    if len(pieces) == 1 and all(_are_alike(words[0], word) for word in words[1:]):
        return words
    return [piece for at, piece in enumerate(pieces) if at == 0 or _are_alike(words[0], piece.split()[0])]


def _at_commas(text: str) -> list[str]:
    """Some tools take the spaces out of a header, and leave its commas."""
    first, *others = text.split(",")
    starts = [at for at, piece in enumerate(others, 1) if _are_alike(first, piece)]
    pieces = [first, *others]
    return [",".join(pieces[start:stop]) for start, stop in zip([0, *starts], [*starts, None], strict=True)]


def _is_name(text: str) -> bool:
    """Whether a text could be an accession by itself, and not the rest of a description."""
    is_wordy = re.match(r"[-_]|\d+$|\d+-[a-z]|[a-z]+(?:[-(]|$)", text) and not _TAGGED.match(text)
    return not (is_wordy or re.search(r"[\s=]", text) or text.count("(") != text.count(")"))


def _are_alike(first: str, other: str) -> bool:
    """Whether two words are accessions from the same kind of database."""
    names = [without_known_marks(word.removeprefix(">")) for word in (first, other)]
    if all(map(_TAGGED.match, names)) or all(map(_UNIPROT.match, names)):
        return True
    stems = [re.match(r"[A-Za-z_]+(?=\d)", name) for name in names]
    return bool(stems[0] and stems[1] and stems[0][0] == stems[1][0] and "=" not in other)


def split_proteins(fields: pa.Array, separator: str | None = None) -> pa.Array:
    """A list of accessions for each row. With a `separator`, only that parts proteins, and each stays as it is."""
    if separator not in (None, "\t"):
        fields = pc.replace_substring(fields, separator, FIELD_END)
    lists = pc.split_pattern(fields, FIELD_END)
    lengths, names = list_lengths(lists), lists.flatten()
    if separator is None and _has_special_bytes(names):
        encoded = names.dictionary_encode()
        parsed = pa.array(map(accessions_in, encoded.dictionary.to_pylist()), pa.list_(pa.string())).take(
            encoded.indices
        )
        lengths, names = np.add.reduceat(list_lengths(parsed), to_numpy(lists.offsets)[:-1]), parsed.flatten()
    elif separator:
        names = pc.utf8_trim_whitespace(names)
    is_named = to_numpy(pc.binary_length(names)) > 0
    if not is_named.all():
        lengths, names = np.bincount(owners_of(lengths)[is_named], minlength=len(lists)), names.filter(is_named)
    return lists_of(lengths, names)


def _has_special_bytes(names: pa.Array) -> bool:
    data = text_bytes(names)[0]
    return bool(_IS_SPECIAL.take(data).any()) or b"|||" in data.tobytes()


def names_real_protein(proteins: pa.Array | pa.ChunkedArray, sequences: pa.Array | pa.ChunkedArray) -> Flags:
    """Which rows have a first protein that is no placeholder, and not the peptide over again."""
    lists = contiguous(proteins)
    is_real = list_lengths(lists) > 0
    firsts = lists.values.take(to_numpy(lists.offsets)[:-1][is_real]).to_pylist()
    names = pa.array([without_known_marks(name).removeprefix("PEP_") for name in firsts], pa.string())
    repeats = pc.equal(parse_peptides(names).sequence, contiguous(sequences).filter(is_real)).fill_null(False)
    is_real[is_real] = ~to_numpy(pc.or_(repeats, pc.is_in(pc.utf8_lower(names), _PLACEHOLDERS)))
    return is_real
