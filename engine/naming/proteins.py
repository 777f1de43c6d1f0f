"""How files name the proteins of a match: with any separator, as list text, or as whole FASTA headers."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.arrays import (
    Flags,
    bounds_of,
    contiguous,
    list_lengths,
    lists_of,
    owners_of,
    strings_of,
    text_bytes,
    to_numpy,
)
from percogrid.engine.naming.decoys import without_known_marks
from percogrid.engine.naming.peptides import parse_peptide
from percogrid.engine.naming.splicing import copied_spans, trimmed

FIELD_END = "\x1f"  # stands for the table's own separator, where proteins run on over extra fields

_LIST_TEXT = re.compile(r"(?:c?\(|[\[{])\s*(?:(?:['\"]|np\.str_).*)?[)\]}]", re.DOTALL)
_QUOTED = re.compile(r"'([^']*)'|\"([^\"]*)\"")
_ALWAYS_PARTS = re.compile(r"\|\|\||\x01|<:>")
_FLANKS = re.compile(r"\(pre=.,post=.\)")  # of the peptide, from MS-GF+
_POSITION = re.compile(r"\(\d+\)(?=[\s,;]|$)")  # of the peptide, from Crux
_POSITION_BETWEEN = re.compile(r"\(\d+\)[,;]")  # which shows where a name ends
_SEMICOLON = re.compile(r";(?![-_]|\w+=)")
_STAND_INS = {",": "\ue000", ";": "\ue001"}  # while a field is split
_TAGGED = re.compile(r"[^|=\s]{1,40}\|[^|\s]")  # as in sp|P02769
_UNIPROT = re.compile(r"([OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d([A-Z][A-Z\d]{2}\d){1,2})(?![A-Z\d])")
_MARKED_AT_END = re.compile(r"(:reversed|_reversed?|_decoy)$", re.IGNORECASE)
_PLACEHOLDERS = {"", "-", "?", "na", "n/a", "nan", "none", "null", "unknown", "protein", "target", "decoy"}


def accession(text: object) -> str:
    """The first word of a FASTA header. A decoy mark at the end of the description stays with it."""
    first, *description = str(text).strip().removeprefix(">").split() or [""]
    mark = _MARKED_AT_END.search(description[-1]) if description else None
    return first + mark[0] if mark and mark[0] not in first else first


class Cleaning(NamedTuple):
    """What a file's fields hold besides names."""

    is_list: bool = True  # or else one protein
    positions: bool = False  # `P1(12)`
    brackets: bool = False  # `[P1, P2]`
    kept: str = ""  # those of `,` and `;` that part nothing


def ends_in_position(field: str) -> bool:
    return _POSITION.search(field) is not None


def is_bracketed(field: str) -> bool:
    is_enclosed = field[:1] + field[-1:] == "[]" and not re.search(r"[\[\]]", field[1:-1])
    return is_enclosed and not _LIST_TEXT.fullmatch(field)


def is_database_accession(word: str) -> bool:
    name = without_known_marks(word)
    return bool(_TAGGED.match(name) or _UNIPROT.match(name))


@lru_cache(maxsize=2**16)
def entries_in(field: str, cleaning: Cleaning) -> tuple[str, ...]:
    """The proteins that one field names, each with any description that it has."""
    text = field.strip()
    if not cleaning.is_list:
        entries = [text]
    elif _LIST_TEXT.fullmatch(text):
        entries = [single or double for single, double in _QUOTED.findall(text)]
    else:
        text = _FLANKS.sub("", text[1:-1] if cleaning.brackets and is_bracketed(text) else text)
        text = _POSITION.sub("", _POSITION_BETWEEN.sub("\x01", text)) if cleaning.positions else text
        for sign in cleaning.kept:
            text = text.replace(sign, _STAND_INS[sign])
        entries = [entry for part in _ALWAYS_PARTS.split(text) for entry in _entries(part.strip())]
        for sign in cleaning.kept:
            entries = [entry.replace(_STAND_INS[sign], sign) for entry in entries]
    return tuple(filter(None, (" ".join(entry.strip().removeprefix(">").split()) for entry in entries)))


@lru_cache(maxsize=2**16)
def names_in(field: str, cleaning: Cleaning) -> tuple[str, ...]:
    """The accessions that one field names."""
    return tuple(dict.fromkeys(accession(entry) if " " in entry else entry for entry in entries_in(field, cleaning)))


def at_semicolons(text: str) -> list[str]:
    """The fields of one row from an engine that parts proteins so."""
    if ";" not in text and FIELD_END not in text:
        return [text] if text else []
    return [field for part in text.split(FIELD_END) for field in _SEMICOLON.split(part) if field]


def _entries(text: str) -> list[str]:
    """Split at `;`, `,` and spaces, but not inside a description, which may hold all three."""
    pieces = [piece.strip() for piece in re.split(r"[;,]", text) if piece.strip()]
    if len(pieces) > 1 and all(map(_is_name, pieces)):
        return pieces
    words = text.split()
    if len(words) < 2:
        return [entry for piece in _SEMICOLON.split(text) for entry in _at_commas(piece)]
    if len(pieces) == 1 and all(are_alike(words[0], word) for word in words[1:]):
        return words
    starts = [found.end() for found in re.finditer(r"[;,](?=\s*([^\s;,]+))", text) if are_alike(words[0], found[1])]
    return [text[start:stop].strip(" ;,") for start, stop in zip([0, *starts], [*starts, None], strict=True)]


def _at_commas(text: str) -> list[str]:
    """Split at the commas before an accession. Some tools take the spaces out of a header, and leave its commas."""
    first, *others = text.split(",")
    starts = [at for at, piece in enumerate(others, 1) if are_alike(first, piece)]
    pieces = [first, *others]
    return [",".join(pieces[start:stop]) for start, stop in zip([0, *starts], [*starts, None], strict=True)]


def _is_name(text: str) -> bool:
    """Whether a text could be an accession by itself, and not the rest of a description."""
    is_wordy = re.match(r"[-_]|\d+$|\d+-[a-z]|[a-z]+(?:[-(]|$)", text) and not _TAGGED.match(text)
    return not (is_wordy or re.search(r"[\s=]", text) or text.count("(") != text.count(")"))


def are_alike(first: str, other: str) -> bool:
    """Whether two words are accessions from the same kind of database."""
    names = [without_known_marks(word.removeprefix(">")) for word in (first, other)]
    if all(map(_TAGGED.match, names)) or all(map(_UNIPROT.match, names)):
        return True
    stems = [re.match(r"[A-Za-z_]+(?=\d)", name) for name in names]
    return bool(stems[0] and stems[1] and stems[0][0] == stems[1][0] and "=" not in other)


def split_fields(texts: pa.Array, separator: str | None = None) -> pa.Array:
    """Each row's protein fields that are not empty. They end at the table's own separator, and at a given one."""
    if separator not in (None, "\t"):
        texts = pc.replace_substring(texts, separator, FIELD_END)
    data, starts, ends = text_bytes(texts)
    cuts = np.flatnonzero(data == ord(FIELD_END))
    lengths = np.diff(np.searchsorted(cuts, ends), prepend=0) + 1
    fields = texts
    if len(cuts):
        # Both halves are in order, so a stable sort only merges them.
        field_starts = np.sort(np.concatenate([starts, cuts + 1]), kind="stable")
        field_ends = np.sort(np.concatenate([ends, cuts]), kind="stable")
        fields = strings_of(copied_spans(data, field_starts, field_ends), bounds_of(field_ends - field_starts))
    fields = trimmed(fields) if separator or len(cuts) else fields
    is_named = to_numpy(pc.binary_length(fields)) > 0
    if not is_named.all():
        lengths = np.bincount(owners_of(lengths)[is_named], minlength=len(texts))
        fields = fields.filter(is_named)
    return lists_of(lengths, fields)


def names_real_protein(proteins: pa.Array | pa.ChunkedArray, sequences: pa.Array | pa.ChunkedArray) -> Flags:
    """Which rows have a first protein that is no placeholder, and not the peptide over again."""
    lists = contiguous(proteins)
    is_real = list_lengths(lists) > 0
    firsts = lists.values.take(to_numpy(lists.offsets)[:-1][is_real]).to_pylist()
    names = [without_known_marks(name).removeprefix("PEP_") for name in firsts]
    peptides = contiguous(sequences).filter(is_real).to_pylist()
    is_real[is_real] = [
        not (name.lower() in _PLACEHOLDERS or _spells_peptide(name, peptide))
        for name, peptide in zip(names, peptides, strict=True)
    ]
    return is_real


def _spells_peptide(name: str, sequence: str | None) -> bool:
    # Parsing an accession as a peptide is slow, and few have all the letters.
    if not sequence or not set(sequence) <= set(name.upper()):
        return False
    form = parse_peptide(name)
    return form is not None and form.sequence == sequence
