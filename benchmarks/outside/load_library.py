"""For a Python with pyOpenMS 3.6: load some spectral libraries, and print for each fragment how far its m/z, or that of
its precursor, is from what pyOpenMS calculates for the peptide that it has read.

Each library is in a folder that is named after its format.
"""

import json
import re
import sys
from pathlib import Path

import pyopenms

ACID = pyopenms.EmpiricalFormula("H3PO4").getMonoWeight()


def fragment_mz(peptide, name, charge):
    series, number, loss = re.match(r"([by])(\d+)(-H3PO4)?", name).groups()
    kinds = pyopenms.Residue.ResidueType
    if series == "b":
        mass = peptide.getPrefix(int(number)).getMonoWeight(kinds.BIon, charge)
    else:
        mass = peptide.getSuffix(int(number)).getMonoWeight(kinds.YIon, charge)
    return (mass - (ACID if loss else 0)) / charge


def transition_errors(path):
    library = pyopenms.TargetedExperiment()
    reader = pyopenms.TransitionTSVFile()
    reader.convertTSVToTargetedExperiment(path, library)
    reader.validateTargetedExperiment(library)
    precursors = {
        peptide.id: (
            pyopenms.AASequence.fromString(peptide.getMetaValue("full_peptide_name")),
            peptide.getChargeState(),
        )
        for peptide in library.getPeptides()
        if peptide.hasRetentionTime() and peptide.protein_refs
    }
    for transition in library.getTransitions():
        peptide, charge = precursors[transition.getPeptideRef()]
        name = transition.getNativeID().rpartition("_")[2]
        mz = fragment_mz(peptide, name, transition.getProductChargeState())
        yield max(abs(transition.getProductMZ() - mz), abs(transition.getPrecursorMZ() - peptide.getMZ(charge)))


def msp_errors(path):
    identifications = pyopenms.PeptideIdentificationList()
    spectra = pyopenms.MSExperiment()
    pyopenms.MSPFile().load(path, identifications, spectra)
    for identification in identifications:
        [hit] = identification.getHits()
        for peak in hit.getPeakAnnotations():
            yield abs(peak.mz - fragment_mz(hit.getSequence(), peak.annotation, peak.charge))


READERS = {"library": transition_errors, "msp": msp_errors}
print("\nfound " + json.dumps({path: list(READERS[Path(path).parent.name](path)) for path in sys.argv[1:]}))
