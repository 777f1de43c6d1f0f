import gzip
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

import percogrid
from percogrid import Settings
from percogrid.engine.chemistry.ions import Candidate, IonRules
from percogrid.engine.features.fragments import match_fragments
from percogrid.engine.formats.spectra.peaks import Peaks
from percogrid.engine.run_models.observations import Observations
from percogrid.engine.run_models.similarity import MIN_MATCHES, Fragments, Similarity, learn_intensities
from percogrid.nodes.store.budget import Budget
from support import assert_same_tables, data


def matches(peptides, ions):
    numbers = dict.fromkeys(("precursor_mass", "calculated_mass", "charge"), np.full(len(peptides), 2))
    stored = pa.array(
        [None if intensities is None else intensities.astype(np.uint8).tobytes() for intensities in ions], pa.binary()
    )
    psms = pa.table({"peptide": peptides, "proforma": peptides, "ions": stored, **numbers})
    return Observations.of(psms, None, np.zeros((len(peptides), 0)))


def learned(known):
    return learn_intensities([(Fragments.of(known.psms, {}), known.keys)])


@pytest.fixture(scope="module")
def spectra():
    """The y ion is strong before proline, and the b ion after aspartate."""
    rng = np.random.default_rng(0)
    peptides = ["".join(rng.choice(list("ADEGLPSV"), size)) + "K" for size in rng.integers(8, 16, 200)]
    bonds = [[(10 + 100 * (a == "D"), 30 + 150 * (b == "P"), 0, 0) for a, b in pairwise(p)] for p in peptides]
    return peptides, [np.array(intensities) * rng.uniform(0.8, 1.2, (len(intensities), 4)) for intensities in bonds]


def test_ions_are_stored_by_bond_as_roots_of_their_share():
    peaks = Peaks(np.array([4]), np.array([58.0287, 90.0550, 89.0471, 300])[[0, 2, 1, 3]], np.array([4.0, 1, 16, 100]))
    _, ions = match_fragments([Candidate("GSA", {}, 2, 0)], peaks, IonRules(tolerance=0.01))
    assert list(ions[0].as_py()) == [51, 0, 0, 26, 0, 102, 0, 0]  # b1 and y2++ at the first bond, y1 at the second


def test_a_pattern_is_learned_and_tells_a_peptide_from_its_reverse(spectra):
    peptides, ions = spectra
    model = Similarity(learned(matches(peptides, ions)), {})
    right, wrong = (
        model.features(matches(sequences, ions)) for sequences in (peptides, [p[-2::-1] + "K" for p in peptides])
    )
    assert np.median(right[0]) > 0.85 > 0.65 > np.median(wrong[0])
    assert all(np.mean(ours > theirs) > 0.8 for ours, theirs in zip(right[:2], wrong, strict=False))


def test_a_spectrum_has_no_bearing_on_the_prediction_for_its_own_peptide(spectra):
    peptides, ions = spectra
    seen = matches(peptides, ions)
    changed = matches(peptides, [255 - ions[0], *ions[1:]])
    before, after = (Similarity(learned(known), {}).features(seen)[0] for known in (seen, changed))
    assert before[0] == after[0] and (before != after).mean() > 0.5


def test_too_few_spectra_teach_nothing_and_a_missing_one_gives_no_value(spectra):
    peptides, ions = spectra
    assert learned(matches(peptides, ions[: MIN_MATCHES - 1] + [None] * (len(ions) - MIN_MATCHES + 1))) is None
    found = Similarity(learned(matches(peptides, ions)), {}).features(
        matches([peptides[0], "K", "AK"], [ions[0], ions[0][:0], None])
    )
    assert np.isnan(found).tolist() == [[False, True, True]] * 3


@pytest.mark.slow
def test_real_spectra_give_the_same_in_any_order_and_in_many_parts(tmp_path, monkeypatch):
    pin = data("spectra/hcd_slices.pin.gz")
    spectra = data("spectra/hcd_slices.mgf.gz")

    def run(path, output, **options):
        job = percogrid.run(path, tmp_path / output, spectra=spectra, name="x", **options)
        return job.datasets["x"]

    whole = run(pin, "whole")
    assert min(whole.summary["weights"]["run:SpectralAngle"]) > 0
    assert_same_tables(whole, run(pin, "applied", model=whole.path, settings=Settings(intensities=False)))
    assert "run:SpectralAngle" not in run(pin, "off", settings=Settings(intensities=False)).summary["weights"]

    header, *lines = gzip.decompress(pin.read_bytes()).splitlines(keepends=True)
    (tmp_path / "hcd_slices.pin").write_bytes(b"".join([header, *lines[::-1]]))
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(2**18))
    assert_same_tables(whole, run(tmp_path / "hcd_slices.pin", "parts"))


@pytest.mark.slow
def test_a_mascot_file_teaches_its_own_intensities(tmp_path):
    [result] = percogrid.run(data("mascot/F016528.dat"), tmp_path, settings=Settings(proteins=None)).datasets.values()
    assert "run:SpectralAngle" in result.summary["runs"][0]["derived_features"]["used"]
