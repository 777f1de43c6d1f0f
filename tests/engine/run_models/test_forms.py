import numpy as np
import pytest

import percogrid
from percogrid import Settings
from percogrid.engine.chemistry.masses import ISOTOPE
from percogrid.engine.run_models.forms import is_outweighed
from support import read_rows, write_rows

DEAMIDATION = 0.984016


def test_only_a_clearly_better_form_of_the_same_spectrum_sequence_and_label_counts():
    matches = [  # spectrum, sequence, is a decoy, surprise, is outweighed
        (1, 1, 0, 0.1, False),
        (1, 1, 0, 2.0, True),
        (1, 1, 0, 0.2, False),
        (1, 1, 0, np.nan, False),
        (1, 2, 0, 2.0, False),
        (2, 1, 0, 2.0, False),
        (1, 1, 1, 2.0, False),
        (1, 1, 1, 4.0, True),
    ]
    *columns, expected = map(np.array, zip(*matches, strict=True))
    assert is_outweighed(*columns).tolist() == expected.tolist()


@pytest.mark.parametrize("settings", [{}, {"chimeric": True}, {"preset": "classic"}], ids=str)
def test_the_mass_tells_a_deamidation_from_an_isotope_peak(study, tmp_path, settings):
    """Some spectra get a second form that scores higher, but whose mass is 19 mDa off."""
    header, *rows = read_rows(study[0])
    measured, calculated, score, peptide = map(header.index, ("ExpMass", "CalcMass", "Xcorr", "Peptide"))
    scans = [row[2] for row in rows if row[1] == "1" and "N" in row[peptide] and float(row[score]) > 2.5][:40]
    twins = []
    for row in (row for row in rows if row[2] in scans):
        is_deamidated = scans.index(row[2]) % 2
        row[measured] = f"{float(row[measured]) + (DEAMIDATION if is_deamidated else ISOTOPE):.5f}"
        if row[1] == "1":
            twin = list(row)
            twins.append(twin)
            twin[calculated] = f"{float(row[calculated]) + DEAMIDATION:.5f}"
            twin[peptide] = row[peptide].replace("N", "N[0.98]", 1)
            wrong = row if is_deamidated else twin
            wrong[0] = f"{row[0]}_wrong"
            wrong[score] = str(float(row[score]) + 9)
            if scans.index(row[2]) % 4 == 0:  # the engine did not list the plain form
                row[:] = twins.pop()
    path = write_rows(tmp_path / "x.pin", [header, *rows, *twins])
    found = percogrid.run(path, tmp_path / "out", settings=Settings(proteins=None, **settings)).datasets["x"].psms(0.05)
    names = [row["psm_id"] for row in found.to_pylist() if str(row["scan"]) in scans]
    wrong = np.mean([name.endswith("wrong") for name in names])
    assert len(names) >= 20 and (wrong > 0.9 if "preset" in settings else wrong < 0.1)
