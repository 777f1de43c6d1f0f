"""Plain tables of intensities, which users make themselves."""

from __future__ import annotations

import re

from percogrid.engine.arrays import Floats
from percogrid.engine.chemistry.reporters import looks_like_channel
from percogrid.engine.formats.intensities.ions import LongIonReader, WideIonReader
from percogrid.engine.formats.intensities.reader import BaseReader
from percogrid.engine.formats.intensities.scans import ReporterReader, named_channels, shares_of
from percogrid.engine.formats.intensities.table import Cells, Table

# The names of each column, the best first, as `plain_name` spells them.
RUN = ("run", "runname", "rawfile", "filename", "file", "spectrumfile")
SCAN = (
    *("scan", "scannumber", "scannr", "scannum", "scanno", "scanid"),
    *("ms2scan", "ms2scannumber", "fragscannumber", "firstscan"),
)
PEPTIDE = ("proforma", "modifiedsequence", "modifiedpeptide", "peptidoform", "peptide", "peptidesequence", "sequence")
CHARGE = ("charge", "precursorcharge", "chargestate", "z")
_PRECURSOR_MZ = ("precursormz", "precursorm/z", "parentionmz")

_PER_CENT = r"(?P<per_cent>[\[(]?(?:in)?(?:%|percent|pct)[\])]?)?"
_PURITY = re.compile(
    r"(?:(?:precursor|isolation|ms1)?purity|pif|interferencescore|precursorionfraction|parentintensityfraction)"
    + _PER_CENT
)
_IMPURITY = re.compile(r"isolationinterference(?P<per_cent>[\[(]?(?:in)?(?:%|percent)[\])]?)")  # Proteome Discoverer's
_UNCLEAR = re.compile(r".*(interference|coisolation|purity).*")

# In a table with a column for each run, the columns that describe the ion.
_ABOUT_THE_ION = re.compile(
    r"|unnamed:0|index|id|(leading(razor)?)?(protein|gene)s?(ids?|names?|groups?|accessions?|descriptions?)?"
    r"|accessions?|description|species|organism|modifications|strippedsequence|(peptide)?length|start|end"
    r"|missedcleavages|(precursor)?(m/?z|mass)|rt|retentiontime"
)
# Columns that search results and other programs' tables have. Their numbers are not runs.
_OF_ANOTHER_TABLE = re.compile(
    r"spectrum(id)?|specid|psmid|label|rank|pep|fdr|probability|(is)?decoy|intensit.*|fragment.*|product.*"
    r"|.*(score|qvalue|pvalue|evalue|spectralcount|intensity|psms|ratio)"
)


def open_plain(table: Table) -> BaseReader | None:
    """The reader of a plain table, or None if the table has none of the layouts."""
    channels = [name for name in table.names if looks_like_channel(name)]
    if table.find(*SCAN) and channels:
        return _Reporters(table, channels)
    if not table.find(*PEPTIDE) or table.find("spectrum", "specid", "psmid"):
        return None
    modifications = table.find("modifications", "assignedmodifications", "mods")
    if modifications and table.find(*PEPTIDE) == table.find("peptidesequence", "sequence"):
        raise table.refusal(f"has the column {modifications}, but no column Modified sequence that includes them")
    if table.has("intensity"):
        return _open_long(table)
    if table.find(*RUN):
        raise table.refusal("has peptides and runs, but no column intensity")
    if table.find(*SCAN) or not table.find(*CHARGE) or any(map(_OF_ANOTHER_TABLE.fullmatch, table.plain_names)):
        return None
    names = zip(table.names, table.plain_names, strict=True)
    others = [name for name, plain in names if plain not in PEPTIDE + CHARGE and not _ABOUT_THE_ION.fullmatch(plain)]
    runs = {name: name for name in others if not table.holds_text(name)}
    return _WideIons(table, peptide=table.find(*PEPTIDE), charge=table.find(*CHARGE), runs=runs) if runs else None


def _open_long(table: Table) -> BaseReader:
    if not table.find(*RUN):
        raise table.refusal("has peptides and intensities, but no column run")
    finer = table.find("channel", "isotopelabeltype", "fragmention")
    if finer:
        raise table.refusal(f"has the column {finer}, so a row may be less than an ion's whole signal in a run")
    return _LongIons(
        table,
        run=table.find(*RUN),
        peptide=table.find(*PEPTIDE),
        charge=table.find(*CHARGE),
        intensity=table.find("intensity"),
    )


class _LongIons(LongIonReader):
    format = "a plain table of ions"


class _WideIons(WideIonReader):
    format = "a plain table of ions with a column for each run"


class _Reporters(ReporterReader):
    format = "a plain table of reporters"
    needs_scan_numbers = True

    def __init__(self, table: Table, channels: list[str]) -> None:
        scan = table.find(*SCAN) or ""
        super().__init__(table, table.find(*RUN), scan, has_ids=table.holds_text(scan))
        self.set_channels(named_channels(table, channels))
        self.precursor_mz = self.as_numbers(table.find(*_PRECURSOR_MZ))
        self._purity: str | None = None
        self._whole = 1
        self._is_impurity = False
        self._find_purity(table)

    def _find_purity(self, table: Table) -> None:
        names = dict(zip(table.names, table.plain_names, strict=True))
        found = {name: _PURITY.fullmatch(plain) or _IMPURITY.fullmatch(plain) for name, plain in names.items()}
        known = [(name, form) for name, form in found.items() if form]
        if len(known) > 1:
            raise table.error(f"this and the column {known[0][0]!r} both give the purity; remove one", known[1][0])
        if not known:
            unclear = next((name for name, plain in names.items() if _UNCLEAR.fullmatch(plain)), None)
            if unclear:
                cause = (
                    "the name does not tell whether a high value is good; give the precursor's share of the isolated "
                    "signal, from 0 to 1, in a column named purity, or remove the column"
                )
                raise table.error(cause, unclear)
            return
        column, form = known[0]
        self._purity = self.as_numbers(column)
        self._is_impurity = form.re is _IMPURITY
        first_values = table.first_numbers(column)
        # No share is above 1, so a column in which most values are well above it is in per cent.
        is_per_cent = form["per_cent"] or 2 * sum(value > 2 for value in first_values) > len(first_values)
        self._whole = 100 if is_per_cent else 1

    def purities(self, cells: Cells) -> Floats:
        shares = shares_of(cells, self._purity, self._whole)
        return 1 - shares if self._is_impurity else shares
