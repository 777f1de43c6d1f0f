"""FragPipe's combined_ion.tsv, which IonQuant writes. It has a column for each experiment."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc

from percogrid.engine.formats.intensities.ions import WideIonReader
from percogrid.engine.formats.intensities.reader import BaseReader
from percogrid.engine.formats.intensities.table import Cells, Table

_INTENSITY = re.compile(r"(.+?)[ .]Intensity", re.IGNORECASE)
_DERIVED = re.compile(r"[ .]MaxLFQ([ .]\w+)?[ .]Intensity$", re.IGNORECASE)
_ASSIGNED = re.compile(r"(?:(\d+)[A-Z]|([NC])-term)\(([-+]?\d+\.\d+)\)", re.IGNORECASE)


def open_fragpipe(table: Table) -> BaseReader | None:
    """The reader of a combined_ion.tsv, or None for another table."""
    if table.has("peptidesequence") and table.find("lightmodifiedsequence", "heavymodifiedsequence"):
        raise table.error("the table is of SILAC or another MS1 label, which percogrid does not quantify")
    if not table.has("peptidesequence", "charge") or not table.find("modifiedsequence", "assignedmodifications"):
        return None
    found = (_INTENSITY.fullmatch(name) for name in table.names if not _DERIVED.search(name))
    runs = {column[0]: column[1] for column in found if column}
    return _CombinedIons(table, runs) if runs else None


class _CombinedIons(WideIonReader):
    """combined_ion.tsv. With FAIMS, an ion has a row for each voltage, and each is a signal of its own."""

    format = "FragPipe's combined_ion.tsv"

    def __init__(self, table: Table, runs: dict[str, str]) -> None:
        peptide = table.find("modifiedsequence", "peptidesequence")
        super().__init__(table, peptide=peptide, charge=table.find("charge"), runs=runs)
        self._sequence = self.as_text(table.find("peptidesequence"))
        self._assigned = self.as_text(table.find("assignedmodifications"))

    def peptide_texts(self, cells: Cells) -> pa.Array:
        """The modified sequences. Where one lacks exact masses, as `M[147]` does, the assigned ones are used."""
        sequences = cells.text(self._sequence)
        assigned = cells.text(self._assigned)
        texts = cells.text(self.peptide)
        texts = pc.if_else(pc.equal(texts, ""), sequences, texts)
        is_inexact = pc.and_(pc.match_substring(assigned, "("), pc.invert(pc.match_substring(texts, ".")))
        # The assigned modifications may be the variable ones alone.
        is_complete = pc.greater_equal(pc.count_substring(assigned, "("), pc.count_substring(texts, "["))
        is_inexact = pc.and_(is_inexact, is_complete)
        encoded = pc.binary_join_element_wise(sequences, assigned, " ").filter(is_inexact).dictionary_encode()
        spelled = pa.array([_spelled(*text.split(" ", 1)) for text in encoded.dictionary.to_pylist()], pa.string())
        exact = pc.coalesce(spelled.take(encoded.indices), texts.filter(is_inexact))
        return pc.replace_with_mask(texts, is_inexact, exact)


def _spelled(sequence: str, assigned: str) -> str | None:
    """A peptide with modifications such as `5M(15.9949), N-term(42.0106)`, or None if they are of another form."""
    sites = ["", *sequence, ""]
    for entry in assigned.split(","):
        found = _ASSIGNED.fullmatch(entry.strip())
        if not found or (found[1] and not 1 <= int(found[1]) <= len(sequence)):
            return None
        site = int(found[1]) if found[1] else {"N": 0, "C": -1}[found[2].upper()]
        sites[site] += f"[{float(found[3]):+.4f}]"
    first, *residues, last = sites
    return "".join([first and f"{first}-", *residues, last and f"-{last}"])
