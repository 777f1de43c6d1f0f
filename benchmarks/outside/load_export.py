"""For a Python with pyteomics, psm_utils and pyOpenMS 3.6: print the peptides that each finds in an export."""

import json
import sys
from pathlib import Path

import offline  # noqa: F401
import pyopenms
from psm_utils.io import read_file
from pyteomics import mzid, mztab, pepxml


def by_pyopenms(load):
    proteins, peptides = [], pyopenms.PeptideIdentificationList()
    load(path, proteins, peptides)
    return [hit.getSequence().toUnmodifiedString() for spectrum in peptides for hit in spectrum.getHits()]


def by_psm_utils(kind):
    return [psm.peptidoform.sequence for psm in read_file(path, filetype=kind)]


def mztab_by_pyopenms():
    """It has no access to the rows, so it writes them out again."""
    pyopenms.MzTabFile().store(f"{path}.again.mzTab", pyopenms.MzTabFile().load(path))
    return mztab_sequences(f"{path}.again.mzTab")


def mztab_sequences(name):
    rows = [line.split("\t") for line in Path(name).read_text().splitlines()]
    return list({row[2]: row[1] for row in rows if row[0] == "PSM"}.values())


format, path = sys.argv[1:]
READERS = {
    "mzid": {
        "pyteomics": lambda: [
            item["PeptideSequence"] for result in mzid.read(path) for item in result["SpectrumIdentificationItem"]
        ],
        "psm_utils": lambda: by_psm_utils("mzid"),
        "pyOpenMS": lambda: by_pyopenms(pyopenms.MzIdentMLFile().load),
    },
    "mztab": {
        "pyteomics": lambda: list(mztab.MzTab(path).spectrum_match_table.groupby(level=0)["sequence"].first()),
        "pyOpenMS": mztab_by_pyopenms,
    },
    "pepxml": {
        "pyteomics": lambda: [hit["peptide"] for query in pepxml.read(path) for hit in query["search_hit"]],
        "psm_utils": lambda: by_psm_utils("pepxml"),
        "pyOpenMS": lambda: by_pyopenms(pyopenms.PepXMLFile().load),
    },
    "flashlfq": {"psm_utils": lambda: by_psm_utils("flashlfq")},
}
found = {}
for name, read in READERS[format].items():
    try:
        found[name] = sorted(read())
    except Exception as error:
        found[name] = repr(error)
print("\nfound " + json.dumps(found))
