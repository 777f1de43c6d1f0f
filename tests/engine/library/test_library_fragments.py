"""The fragments of a library's entry, against pyteomics."""

import numpy as np
import pytest
from pyteomics import mass

from percogrid.engine.formats.writers.peptides import peptide_of
from percogrid.engine.library.fragments import Spectrum, annotate, fragment_names
from percogrid.engine.library.peptides import modified_sequence

PHOSPHATE = mass.calculate_mass(formula="HPO3")
ACID = mass.calculate_mass(formula="H3PO4")


def peptide(proforma):
    return peptide_of({"peptide": proforma, "proforma": proforma}, None)


def found(proforma, charge, peaks, tolerance="0.02Da"):
    mz, intensities = np.array(sorted(peaks), float).T
    fragments = annotate(Spectrum(mz, intensities, tolerance), peptide(proforma), charge).fragments
    return dict(zip(fragment_names(fragments), fragments[["mz", "intensity"]].tolist(), strict=True))


def ion(residues, series, charge=1, shift=0):
    return mass.fast_mass(residues, ion_type=series, charge=charge) + shift / charge


def test_ions_have_their_theoretical_mz_with_modified_termini_and_losses():
    acetyl = mass.calculate_mass(formula="C2H2O")
    amide = mass.calculate_mass(formula="NH") - mass.calculate_mass(formula="O")
    expected = {
        "b1": ion("A", "b", 1, acetyl),
        "b3": ion("AES", "b", 1, acetyl + PHOSPHATE),
        "b3-H3PO4": ion("AES", "b", 1, acetyl + PHOSPHATE - ACID),
        "y2": ion("LK", "y", 1, amide),
        "y5^2": ion("GYWLK", "y", 2, amide + PHOSPHATE),
        "y7-H3PO4^3": ion("ESGYWLK", "y", 3, amide + 2 * PHOSPHATE - ACID),
    }
    impossible = [ion("AE", "b", 1, acetyl - ACID), ion("YWLK", "y", 1, amide + PHOSPHATE - ACID)]
    peaks = [(mz + 0.01, 5) for mz in [*expected.values(), *impossible]]
    fragments = found("[+42.0106]-AES[+79.9663]GY[+79.9663]WLK-[-0.9840]", 4, peaks)
    assert {name: mz for name, (mz, _) in fragments.items()} == pytest.approx(expected, abs=2e-5)


def test_an_ion_takes_the_strongest_peak_within_the_tolerance():
    y3 = ion("DLK", "y")
    peaks = [(y3, 1), (y3 + 0.015, 4), (y3 + 0.3, 16), (ion("LK", "y"), 8)]
    assert found("AEGTDLK", 2, peaks)["y3"][1] == 5000
    assert found("AEGTDLK", 2, peaks, "10ppm")["y3"][1] == 1250
    assert found("AEGTDLK", 2, peaks, "0.5Da")["y3"][1] == 10_000


def test_a_peak_is_named_once_and_never_where_the_precursor_lies():
    assert ion("AE", "b") == pytest.approx(ion("AEAE", "b", 2), abs=1e-6)
    assert list(found("AEAEGWLK", 3, [(ion("AE", "b"), 1)])) == ["b2"]
    assert ion("AEK", "y") == pytest.approx(mass.fast_mass("AEFAEK", charge=2), abs=0.5)
    assert found("AEFAEK", 2, [(ion("AEK", "y"), 1)], "0.5Da") == {}


@pytest.mark.parametrize(
    "proforma, written",
    [
        ("AC[+57.0215]M[+15.9949]K", "AC(UniMod:4)M(UniMod:35)K"),
        ("A[+42.0106]EGK", "(UniMod:1)AEGK"),
        ("[+229.1629]-K[+229.1629]EGR", "(UniMod:737)K(UniMod:737)EGR"),
        ("AEGA-[-0.9840]", "AEGA.(UniMod:2)"),
        ("AEW[+123.4567]K", "AEW[+123.4567]K"),
        ("AEK[+229.1629][+8.0142]R", "AEK[+237.1771]R"),
    ],
)
def test_modifications_are_spelled_by_unimod_or_by_mass(proforma, written):
    assert modified_sequence(peptide(proforma)) == written
