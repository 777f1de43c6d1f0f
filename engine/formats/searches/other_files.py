"""Files that are no search result that percogrid can rescore: what each is, and what to do with it."""

from __future__ import annotations

import re
from collections.abc import Collection

from percogrid.engine.errors import InputError


class NoSearchResult(InputError):
    """The file is sound, but holds something else. A glob passes it over, unless it is named as a run."""


SPECTRA = "holds spectra, not search results; search them first, and give this file with --spectra"
_SCORED = "which is scored already and has no features. Give it to `percogrid proteins`, or rescore"
_VENDOR = "is an instrument's raw file, not a search result; search it first"

ROOTS = {
    **dict.fromkeys(("mzML", "indexedmzML", "mzXML", "mzData"), SPECTRA),
    "percolator_output": "is Percolator's output, which has no features; give the input that it was made from",
    "protein_summary": f"is protXML, {_SCORED} the pepXML that it was made from",
    "html": "is a web page, not a search result",
    **dict.fromkeys(("featureMap", "consensusXML"), "holds OpenMS's quantified features; give the search's idXML"),
}
_STARTS = {
    rb"\x01\xa1F\x00i\x00n\x00n": _VENDOR,
    rb"\xd0\xcf\x11\xe0": "is a Sciex .wiff file or an old Office document, not a search result",
    rb"%PDF|\x89PNG|\xff\xd8\xff": "is a picture or a PDF, not a search result",
    rb"\s*>\S[^\n]*\n+[A-Z*]{8}": "is a FASTA database, not a search result; give it with --fasta",
    rb"\s*\{\s*\"": "is JSON, not a search result",
}
# Each is the columns that tell a table, as `plain_name` spells them, and what to say of it.
_TABLES = (
    ("psmid qvalue posteriorerrorprob", f"is a result table of Percolator, {_SCORED} its PIN"),
    ("mokapotscore", f"is a result table of mokapot, {_SCORED} its PIN"),
    ("peptidoform spectrumid proteinlist", f"is a table of MS2Rescore or psm_utils, {_SCORED} its PIN"),
    ("spectrum modifiedpeptide hyperscore proteinid", f"is FragPipe's psm.tsv, {_SCORED} the .pin files beside it"),
    ("run psmid qvalue pep isdecoy", f"is a result table of percogrid, {_SCORED} its input"),
    ("leadingrazorprotein", "is MaxQuant's evidence.txt or peptides.txt; give msms.txt"),
    ("majorityproteinids", "is MaxQuant's proteinGroups.txt; give msms.txt"),
    ("dataset target", "is a manifest; give it with --manifest"),
)

# These are search results, so a folder that holds one must not pass it over.
UNSUPPORTED_ROOTS = {
    "mzIdentML": "is mzIdentML 1.0, which percogrid does not read; export version 1.1 or later",
    "MSSearch": "is OMSSA's XML, which percogrid does not read; have OMSSA write pepXML",
    "mascot_search_results": "is Mascot's XML export, which percogrid does not read; give the .dat file",
}
_UNSUPPORTED_STARTS = {
    rb"SQLite format 3": "is a database such as a .msr or .msf file; export it as .dat, pepXML or mzIdentML",
    rb"(?:COM\t[^\n]*\n+)*MTD\t": "is mzTab, which has no features to rescore; give the search engine's own output",
    rb"CometVersion": "is Comet's text output, which percogrid does not read; set output_percolatorfile = 1",
}
_UNSUPPORTED_TABLES = (
    (
        "scannum precursorneutralmass hyperscore",
        "is MSFragger's TSV, which percogrid does not read; give its pin or pepXML",
    ),
    (
        "fullsequence basesequence decoy/contaminant/target",
        "is MetaMorpheus's .psmtsv; give its table for Percolator, a .tab",
    ),
    (
        "precursorid strippedsequence",
        "is a DIA-NN report, whose precursors are no spectrum matches and are scored already",
    ),
)


def recognised(start: bytes, columns: Collection[str] = ()) -> tuple[type[InputError], str] | None:
    """What a file is, by its first bytes or its column names: the kind of error, and the message."""
    for kind, starts, tables in (
        (NoSearchResult, _STARTS, _TABLES),
        (InputError, _UNSUPPORTED_STARTS, _UNSUPPORTED_TABLES),
    ):
        found = [message for pattern, message in starts.items() if re.match(pattern, start)]
        found += [message for names, message in tables if all(name in columns for name in names.split())]
        if found:
            return kind, found[0]
    return None
