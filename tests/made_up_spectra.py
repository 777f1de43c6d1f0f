"""A spectrum file for a PIN that has none."""

from percogrid.engine.chemistry.masses import PROTON, neutral_mass
from percogrid.engine.naming.peptides import parse
from support import read_rows, write_rows


def give_true_masses(pin):
    """Move the masses of a simulated PIN, which are drawn at random, to those of its peptides.

    Only the best match of each scan is kept, since the others would no longer fit its precursor.
    """
    header, *rows = read_rows(pin)
    rows.sort(key=lambda row: float(row[header.index("Xcorr")]))
    rows = sorted({row[2]: row for row in rows}.values(), key=lambda row: int(row[2]))
    measured, calculated, peptide = map(header.index, ("ExpMass", "CalcMass", "Peptide"))
    for row in rows:
        shift = neutral_mass(*parse(row[peptide])) + PROTON - float(row[calculated])
        for column in (measured, calculated):
            row[column] = f"{float(row[column]) + shift:.5f}"
    write_rows(pin, [header, *rows])


def write_spectra(pin, path):
    """An MGF in which each scan has the precursor of its first row, and the first y ions of all its rows."""
    header, *rows = read_rows(pin)
    scans = {}
    for row in (dict(zip(header, row, strict=False)) for row in rows):
        scans.setdefault(int(row["ScanNr"]), []).append(row)
    lines = []
    for scan, matches in scans.items():
        flagged = (name for name, value in matches[0].items() if name.lower().startswith("charge") and value == "1")
        charge = int(next(flagged, "2").removesuffix("_or_more")[-1])
        mz = (float(matches[0]["ExpMass"]) - PROTON) / charge + PROTON
        lines += ["BEGIN IONS", f"SCANS={scan}", f"PEPMASS={mz}", f"RTINSECONDS={scan}"]
        for sequence, mods in (parse(match["Peptide"]) for match in matches):
            for start in range(len(sequence) - 4, len(sequence)):
                shifts = {at: shift for at, shift in mods.items() if at > start}
                lines.append(f"{neutral_mass(sequence[start:], shifts) + PROTON:.4f} 100")
        lines.append("END IONS")
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
