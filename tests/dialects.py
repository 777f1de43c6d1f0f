"""One simulated study, written as different tools would write it."""

import random
import re
from dataclasses import dataclass, field

import percogrid
from support import read_rows, write_rows

MODIFIED = {  # an oxidised methionine, and how the peptide is framed
    "percolator": ("M[15.9949]", "K.{}.A"),
    "rounded": ("M[16]", "-.{}.-"),
    "residue mass": ("M[147]", "{}"),
    "proforma": ("M[Oxidation]", "{}/{charge}"),
    "psm_utils": ("M[UNIMOD:35]", ".{}."),
    "maxquant": ("M(Oxidation (M))", "_{}_"),
    "msfragger": ("M[15.9949]", "K.{}{charge}.A"),
    "metamorpheus": ("M[Common Variable:Oxidation on M]", "K.{}.A"),
    "listed": ("M", "K.{}{listed}.A"),
}
SPECTRA = {  # SpecId and ScanNr; None leaves the column out
    "scan": ("run_{scan}_{charge}_1", "{scan}"),
    "thermo": ("{row}", "controllerType=0 controllerNumber=1 scan={scan}"),
    "waters": ("{row}", "function={part} process=0 scan={cycle}"),
    "sciex": ("{row}", "sample=1 period=1 cycle={cycle} experiment={part}"),
    "title": ("{row}", "Cmpd {scan}, +MSn"),
    "psm_utils": ("index={scan}", "{row}"),
    "id alone": ("run.{scan}.{scan}.{charge}_1", None),
    "row numbers": ("spectrum {scan}:{kind}", "{row}"),
    "joined fractions": ("F{part}_{cycle}_{kind}", "{cycle}"),
    "mass and time alone": (None, None),
}
MARKS = ["decoy_sp|{}|X", "REV__sp|{}|X", "sp|{}_REVERSED|X", "sp|rev_{}|X", "sp|{}|X_rev"]
LISTS = {
    "tabs": "\t".join,
    "semicolons": ";".join,
    "commas": ",".join,
    "bars": "|||".join,
    "list text": str,
    "headers": lambda names: ";".join(f"{name} Kinase 1, isoform 2; partial OS=Mus musculus" for name in names),
    "a row each": None,
}
LABELS = [("Label", "1", "-1"), ("label", "True", "False"), ("is_decoy", "0", "1"), ("target/decoy", "target", "decoy")]
FEATURES = ["Xcorr", "DeltaCn", "IonFraction", "MatchedIntensity", "AbsPpm", "PepLen", "Charge2", "Charge3"]


@dataclass
class Dialect:
    notation: str = "percolator"
    spectra: str = "scan"
    mark: str = MARKS[0]
    proteins: str = "tabs"
    labels: tuple = LABELS[0]
    order: int = field(default=0)  # 0 as simulated, 1 targets first and by score, else shuffled with this seed

    def write(self, source, path):
        header, *rows = read_rows(source)
        rows = [dict(zip(header, row, strict=False), Proteins=row[len(header) - 1 :]) for row in rows]
        if self.order == 1:
            rows.sort(key=lambda row: (row["Label"] != "1", -float(row["Xcorr"])))
        elif self.order:
            random.Random(self.order).shuffle(rows)
        lines = []
        for row in rows:
            names = [self._accession(name) for name in row["Proteins"]]
            for proteins in names if self.proteins == "a row each" else [LISTS[self.proteins](names)]:
                lines.append(self._fields(row, len(lines)) | {"Proteins": proteins})
        return write_rows(path, [list(lines[0]), *(line.values() for line in lines)])

    def _accession(self, name):
        return (self.mark if name.startswith("decoy_") else "sp|{}|X").format(name.removeprefix("decoy_"))

    def _fields(self, row, number):
        scan, is_target, charge = int(row["ScanNr"]), row["Label"] == "1", 2 + int(row["Charge3"])
        values = {"scan": scan, "row": number, "charge": charge, "kind": "td"[not is_target]}
        values |= {"cycle": scan // 3 + 1, "part": scan % 3 + 2}
        sequence, (modified, frame) = row["Peptide"][2:-2], MODIFIED[self.notation]
        sites = [found.end() for found in re.finditer("M", sequence)]
        listed = "#" * bool(sites) + ";".join(f"Oxidation:{site}" for site in sites)
        ids = dict(zip(("SpecId", "ScanNr"), SPECTRA[self.spectra], strict=True))
        return {
            **{name: text.format(**values) for name, text in ids.items() if text},
            self.labels[0]: self.labels[2 - is_target],
            **{name: row[name] for name in ("ExpMass", "CalcMass", "RetentionTime", *FEATURES)},
            "Peptide": frame.format(sequence.replace("M", modified), charge=charge, listed=listed),
        }


def identifications(path, output):
    """What was accepted at q ≤ 0.05, in terms that no dialect changes."""
    [result] = percogrid.run(path, output, settings=percogrid.Settings(splits=1)).datasets.values()
    assert result.trusted
    return {
        "spectra": result.summary["runs"][0]["spectra"],
        "psms": sorted((row["precursor_mass"], row["proforma"], row["charge"]) for row in result.rows("psms", 0.05)),
        "peptides": sorted((row["proforma"], row["proteins"]) for row in result.rows("peptides", 0.05)),
        "proteins": sorted(row["proteins"] for row in result.rows("proteins", 0.05)),
    }
