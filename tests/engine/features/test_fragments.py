import numpy as np
import pytest
from pyteomics import mass

from percogrid.engine.chemistry.ions import Candidate, IonRules
from percogrid.engine.chemistry.masses import RESIDUE_MASSES
from percogrid.engine.features.fragments import match_fragments
from percogrid.engine.features.library import SpectrumLibrary
from percogrid.engine.formats.spectra.files import Spectrum
from percogrid.engine.formats.spectra.peaks import Peaks
from percogrid.engine.naming.peptides import parse


def ladder(sequence, series, charge):
    pieces = [sequence[:cut] if series in "abc" else sequence[cut:] for cut in range(1, len(sequence))]
    return [mass.fast_mass(piece, ion_type=series, charge=charge) for piece in pieces]


def test_residue_masses_are_those_of_pyteomics():
    assert {residue: mass.std_aa_mass[residue] for residue in RESIDUE_MASSES} == pytest.approx(RESIDUE_MASSES, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_features_equal_a_naive_matching(seed):
    rng, series = np.random.default_rng(seed), ("a", "b", "c", "x", "y", "z")
    candidates, spectra = [], []
    for number in range(6):
        sequence = "".join(rng.choice(list("ACDEFGHKLMNPQRSTVWY"), rng.integers(5, 12)))
        ions = np.array([mz for kind in series for z in (1, 2) for mz in ladder(sequence, kind, z)])
        mz = np.append(rng.choice(ions, 25) + rng.choice([-0.03, -0.012, 0.003, 0.017], 25), rng.uniform(50, 900, 10))
        mz += rng.uniform(-1e-3, 1e-3, 35)  # so that no two peaks are equally near
        candidates.append(Candidate(sequence, {}, int(rng.integers(1, 4)), number))
        spectra.append((np.sort(mz), rng.random(35)))
    peaks = Peaks(np.full(6, 35), *map(np.concatenate, zip(*spectra, strict=True)))
    found, _ = match_fragments(candidates, peaks, IonRules(tolerance=0.02, series=series, losses=()))
    for at, (candidate, (mz, intensities)) in enumerate(zip(candidates, spectra, strict=True)):
        used, errors = set(), []
        for kind in series:
            for charge in (1, 2)[: candidate.charge]:
                nearest = [(np.abs(mz - ion).argmin(), ion) for ion in ladder(candidate.sequence, kind, charge)]
                hits = [abs(mz[peak] - ion) <= 0.02 for peak, ion in nearest]
                matched_peaks = {peak for (peak, _), hit in zip(nearest, hits, strict=True) if hit}
                errors += [mz[peak] - ion for (peak, ion), hit in zip(nearest, hits, strict=True) if hit]
                used |= matched_peaks
                name = kind + "+" * charge
                assert found[f"Matched_{name}"][at] == pytest.approx(np.mean(hits))
                assert found[f"Longest_{name}"][at] == max(map(len, "".join(" x"[int(hit)] for hit in hits).split(" ")))
                assert found[f"Intensity_{name}"][at] == pytest.approx(
                    intensities[list(matched_peaks)].sum() / intensities.sum()
                )
        assert found["MatchedIntensityShare"][at] == pytest.approx(intensities[list(used)].sum() / intensities.sum())
        assert found["FragmentErrorMedian"][at] == pytest.approx(np.median(errors), abs=1e-5)
        assert found["FragmentErrorIqr"][at] == pytest.approx(np.subtract(*np.quantile(errors, [0.75, 0.25])), abs=1e-5)


def test_a_fragment_loses_water_only_if_it_has_a_residue_that_can():
    mz = np.sort(np.array(ladder("GSA", "b", 1)) - 18.010565)
    found, _ = match_fragments(
        [Candidate("GSA", {}, 1, 0)], Peaks(np.array([2]), mz, np.array([1.0, 3.0])), IonRules(tolerance=0.01)
    )
    assert (found["Matched_b_losses"][0], found["Intensity_b_losses"][0]) == (1, 0.75)


def test_the_twenty_strongest_peaks_of_each_window_are_kept():
    kept = Peaks(np.array([31]), np.append(np.arange(130.0, 100, -1), 250), np.arange(1.0, 32)).strongest()
    assert kept.mz.tolist() == [*range(101, 121), 250]


def test_the_precursors_share_comes_from_the_survey_scan_before_it(tmp_path):
    survey = {"level": 1, "mz": np.array([498, 500, 500.2, 500.5017, 503])}
    spectra = [
        Spectrum(**survey, time=time, intensities=np.array([9, isotope, 20, 20, 9]))
        for time, isotope in ((1, 40), (3, 1))
    ]
    spectra.append(
        Spectrum(mz=np.ones(1), intensities=np.ones(1), time=2, precursor_mz=500, charge=2, window=(499, 501))
    )
    assert SpectrumLibrary(spectra, tmp_path).precursor_shares(np.array([2])) == pytest.approx([0.75])


@pytest.mark.parametrize(
    "peptide", ["K.n[42.0106]PEM[15.9949]K.A", "[+42.0106]-PEM[+15.9949]K", "-.[UNIMOD:1]PEM[UNIMOD:35]K.-"]
)
def test_spellings_of_a_peptide(peptide):
    assert parse(peptide) == ("PEMK", pytest.approx({0: 42.0106, 3: 15.9949}, abs=1e-4))
