"""For a Python with pyteomics, psm_utils and pyOpenMS 3.6: print the peptides that each finds in some exports,
and the modifications that pyOpenMS finds on them.

Each export is in a folder that is named after its format.
"""

import json
import re
import sys
from pathlib import Path

import offline  # noqa: F401
import pyopenms
from psm_utils.io import read_file
from pyteomics import mzid, mztab, pepxml


def by_pyopenms(load):
    proteins = []
    peptides = pyopenms.PeptideIdentificationList()
    load(path, proteins, peptides)
    sequences = [hit.getSequence() for spectrum in peptides for hit in spectrum.getHits()]
    shifts[path] = [[sequence.toUnmodifiedString(), shifts_of(sequence)] for sequence in sequences]
    return [sequence.toUnmodifiedString() for sequence in sequences]


def shifts_of(sequence):
    """The mass shifts at the N-terminus, at each residue and at the C-terminus."""
    residues = (sequence.getResidue(at).getModification() for at in range(sequence.size()))
    mods = [sequence.getNTerminalModification(), *residues, sequence.getCTerminalModification()]
    return [mod.getDiffMonoMass() if mod else 0 for mod in mods]


def by_psm_utils(kind):
    return [psm.peptidoform.sequence for psm in read_file(path, filetype=kind)]


def mztab_by_pyopenms():
    """The sequences that pyOpenMS loads from an mzTab file.

    It gives no access to them but by writing the file out again, and its writer takes one score for a PSM.
    """
    pyopenms.MzTabFile().load(path)
    rows = [
        line.split("\t") for line in Path(path).read_text().splitlines() if not re.match(r"MTD\tpsm.*\[[23]\]\t", line)
    ]
    narrow = Path(f"{path}.narrow.mzTab")
    narrow.write_text(
        "".join("\t".join(row[:9] + row[11:] if row[0] in ("PSH", "PSM") else row) + "\n" for row in rows)
    )
    pyopenms.MzTabFile().store(str(narrow), pyopenms.MzTabFile().load(str(narrow)))
    rows = [line.split("\t") for line in narrow.read_text().splitlines()]
    return list({row[2]: row[1] for row in rows if row[0] == "PSM"}.values())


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
        "pyteomics": lambda: [
            hit["peptide"] for query in pepxml.PepXML(path, use_index=False) for hit in query["search_hit"]
        ],
        "psm_utils": lambda: by_psm_utils("pepxml"),
        "pyOpenMS": lambda: by_pyopenms(pyopenms.PepXMLFile().load),
    },
    "flashlfq": {"psm_utils": lambda: by_psm_utils("flashlfq")},
}
found = {}
shifts = {}
for path in sys.argv[1:]:
    for name, read in READERS[Path(path).parent.name].items():
        try:
            found.setdefault(path, {})[name] = sorted(read())
        except Exception as error:
            found.setdefault(path, {})[name] = repr(error)
print("\nfound " + json.dumps([found, shifts]))
