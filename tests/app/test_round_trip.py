"""Unusual accessions and modifications through each text format and each export, read back by other code than ours."""

import re

import pytest
import searches
from lxml import etree
from pyteomics import mass
from searches import OH, PROTON, H

import percogrid
from support import read_rows

QUICKLY = percogrid.Settings(preset="classic", iterations=1, proteins=None, leak_guard=False)
UNIMOD = {
    1: 42.010565,
    2: -0.984016,
    21: 79.966331,
    23: -18.010565,
    35: 15.994915,
    37: 42.04695,
    40: 79.956815,
    43: 203.079373,
    121: 114.042927,
}
# Each format with the sites that it can modify.
FORMATS = {
    **dict.fromkeys(
        ["pin", "encyclopedia", "sage", "pepxml", "mzid", "idxml", "tandem", "pinxml", "mascot"], "ncKMSYNTWE"
    ),
    "maxquant": "nKMSYNTWE",
    "tide": "KMSYNTWE",
    "sqt": "KMSYNWE",
}


def from_proforma(text):
    first, body, last = re.fullmatch(r"(?:\[([^]]*)\]-)?(.*?)(?:-\[([^]]*)\])?", text).groups("")
    residues = re.findall(r"([A-Z])(?:\[([^]]*)\])?", body)
    shifts = [first, *(shift for _, shift in residues), last]
    return "".join(residue for residue, _ in residues), {at: float(shift) for at, shift in enumerate(shifts) if shift}


def read_tsv(path):
    header, *rows = read_rows(path)
    for row in (dict(zip(header, row, strict=True)) for row in rows):
        yield *from_proforma(row["proforma"]), row["proteins"].split(";"), None


def read_flashlfq(path):
    for row in read_rows(path)[1:]:
        yield *from_proforma(row[4]), row[6].split(";"), float(row[5])


def read_mztab(path):
    header, *rows = (row for row in read_rows(path) if row[0] in ("PSH", "PSM"))
    rows = [dict(zip(header, row, strict=True)) for row in rows]
    for row in {row["PSM_ID"]: row for row in rows}.values():
        mods = re.findall(r"(\d+)-(UNIMOD|CHEMMOD):([^,]+)", row["modifications"])
        shifts = {int(at): UNIMOD[int(value)] if kind == "UNIMOD" else float(value) for at, kind, value in mods}
        names = [other["accession"] for other in rows if other["PSM_ID"] == row["PSM_ID"]]
        yield row["sequence"], shifts, names, (float(row["calc_mass_to_charge"]) - PROTON) * 2


def read_mzid(path):
    tree = etree.parse(path)
    by_id = {element.get("id"): element for element in tree.iterfind(".//*[@id]")}
    for item in tree.iterfind(".//{*}SpectrumIdentificationItem"):
        sequence, *mods = by_id[item.get("peptide_ref")]
        evidence = (by_id[link.get("peptideEvidence_ref")] for link in item.iterfind("{*}PeptideEvidenceRef"))
        names = [by_id[one.get("dBSequence_ref")].get("accession") for one in evidence]
        shifts = {int(mod.get("location")): float(mod.get("monoisotopicMassDelta")) for mod in mods}
        yield sequence.text, shifts, names, (float(item.get("calculatedMassToCharge")) - PROTON) * 2


def read_pepxml(path):
    for hit in etree.parse(path).iterfind(".//{*}search_hit"):
        sequence, shifts = hit.get("peptide"), {}
        for info in hit.iterfind("{*}modification_info"):
            wholes = {int(mod.get("position")): mod.get("mass") for mod in info}
            wholes |= {0: info.get("mod_nterm_mass"), len(sequence) + 1: info.get("mod_cterm_mass")}
            plain = [H, *(mass.std_aa_mass[residue] for residue in sequence), OH]
            shifts = {at: float(whole) - plain[at] for at, whole in wholes.items() if whole}
        names = [one.get("protein") for one in [hit, *hit.iterfind("{*}alternative_protein")]]
        yield sequence, shifts, names, float(hit.get("calc_neutral_pep_mass"))


EXPORTS = {"tsv": read_tsv, "flashlfq": read_flashlfq, "mztab": read_mztab, "mzid": read_mzid, "pepxml": read_pepxml}
ENDINGS = {"tsv": "tsv", "flashlfq": "tsv", "mztab": "mzTab", "mzid": "mzid", "pepxml": "pep.xml"}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("format", FORMATS)
def test_names_sites_and_masses_come_back(format, seed, tmp_path):
    psms = searches.made_up(f"{format}{seed}", FORMATS[format])
    (path := tmp_path / "search").write_text(getattr(searches, format)(psms), encoding="utf-8")
    [result] = percogrid.run(path, tmp_path / "out", settings=QUICKLY).datasets.values()
    assert not [warning for warning in result.warnings if "weigh" in warning]
    targets = {psm.sequence: psm for psm in psms if not psm.is_decoy}
    decoys = {psm.sequence for psm in psms if psm.is_decoy}
    for kind, read in EXPORTS.items():
        if (format, kind) == ("sqt", "flashlfq"):  # it has no retention times
            continue
        [written] = percogrid.export(result, tmp_path / f"{kind}.{ENDINGS[kind]}", format=kind, q=1, strict=False)
        found = [row for row in read(written) if row[0] not in decoys]
        assert len(found) == len(list(read(written))) - (len(decoys) if kind == "mzid" else 0), kind
        assert sorted(row[0] for row in found) == sorted(targets), kind
        for sequence, shifts, proteins, weight in found:
            psm = targets[sequence]
            expected = {at: shift for at, (_, shift) in psm.mods.items()}
            assert sorted(proteins) == sorted(psm.proteins), kind
            assert shifts == pytest.approx(expected, abs=2e-4), kind
            assert weight is None or weight == pytest.approx(psm.mass, abs=5e-4), kind
