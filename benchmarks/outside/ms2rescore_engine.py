"""For MS2Rescore 3.1.5's Python: rescore a PIN, and perhaps a FASTA, by its Percolator engine, and print the counts.

That release has no update check.
"""

import json
import sys
from pathlib import Path

import offline  # noqa: F401
from ms2rescore.rescoring_engines.percolator import rescore
from psm_utils import PSMList
from psm_utils.io import read_file

pin, *fasta = sys.argv[1:]
psms = read_file(pin, filetype="percolator")
# psm_utils writes no flanks, and Percolator's proteins then fail on a peptide whose last residue is modified.
psms = PSMList(psm_list=[psm for psm in psms if not psm.peptidoform.parsed_sequence[-1][1]])
for psm in psms:
    psm.run = "run"
    psm.rescoring_features = {
        name: value for name, value in psm.rescoring_features.items() if "mass" not in name.lower()
    }
rescore(psms, "out", processes=2, fasta_file=fasta[0] if fasta else None)
counts = {"PSMs": sum(not psm.is_decoy and psm.qvalue <= 0.01 for psm in psms)}
if fasta:
    rows = [line.split("\t") for line in Path("out.percolator.proteins.pout").read_text().splitlines()[1:]]
    counts["proteins"] = sum(float(row[2]) <= 0.01 for row in rows)
print(json.dumps(counts))
