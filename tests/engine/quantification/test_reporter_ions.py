"""Reporter ions from spectrum files, against a plain lookup and against made-up runs."""

import gzip

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyteomics import mgf, mzml

from ms3 import Scan, reporter_peaks, sps_run, write_mzml
from percogrid.engine.chemistry.reporters import KITS, REPORTER_MZ
from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.xml import OfflineVocabulary
from percogrid.engine.quantification.reporter_ions import read_reporters
from support import case, data

COUNT = 60
PRECURSORS = 500 + 3.217 * np.arange(COUNT)


def read(path, scans, channels, scratch):
    unknown = pa.nulls(len(scans), pa.float64())
    psms = pa.table(
        {
            "scan": pa.array(scans, pa.int64()),
            "spectrum_id": pa.nulls(len(scans), pa.string()),
            "precursor_mass": unknown,
            "calculated_mass": unknown,
        }
    )
    return read_reporters(path, psms, channels, scratch)


def read_made_up(scans, numbers, channels, folder):
    return read(write_mzml(folder / "run.mzML", scans), numbers, channels, folder)


def looked_up(spectrum, channels):
    row = []
    for name in channels:
        peaks = zip(spectrum["m/z array"].tolist(), spectrum["intensity array"].tolist(), strict=True)
        row.append(max((height for mz, height in peaks if abs(mz - REPORTER_MZ[name]) <= 0.003), default=np.nan))
    return row


def amounts(channels):
    return np.random.default_rng(1).uniform(1000, 9000, (COUNT, len(channels)))


def ms2_run(channels, shift=0.0, scatter=0.0, filter_string=""):
    random = np.random.default_rng(2)
    scans = []
    for row, values in enumerate(amounts(channels)):
        peaks = [(mz + shift + random.normal(0, scatter), value) for mz, value in reporter_peaks(channels, values)]
        scans.append(Scan(row + 1, 2, peaks, [(PRECURSORS[row], None)], filter_string))
    return scans, list(range(1, COUNT + 1))


def assert_amounts(found, channels, truth=None, rtol=1e-7):
    assert found.channels[: len(channels)] == tuple(channels)
    assert_allclose(found.intensities[:, : len(channels)], amounts(channels) if truth is None else truth, rtol=rtol)
    assert np.isnan(found.intensities[:, len(channels) :]).all()


@pytest.mark.parametrize("kit", [6, 10])
def test_real_ms2_reporters_equal_a_plain_lookup(kit, tmp_path):
    path = data("spectra/tmt_f13.mgf.gz")
    with gzip.open(path, "rt") as text:
        spectra = list(mgf.MGF(text))
    found = read(path, [int(spectrum["params"]["scans"]) for spectrum in spectra], KITS[kit], tmp_path)
    assert found.ms_level == 2
    assert set(found.channels) == set(KITS[18])
    assert_array_equal(found.intensities, [looked_up(spectrum, found.channels) for spectrum in spectra])
    assert np.isnan(found.purity).all()


def test_ms3_reporters_equal_a_plain_lookup(tmp_path):
    path = case("ms3/with_ms3.mzML.gz")
    with gzip.open(path) as stream:
        spectra = [s for s in mzml.MzML(stream, use_index=False, cv=OfflineVocabulary()) if s["ms level"] == 3]
    scans = [int(s["precursorList"]["precursor"][0]["spectrumRef"].rpartition("=")[2]) for s in spectra]
    found = read(path, scans, KITS[6], tmp_path)
    assert found.ms_level == 3
    assert_array_equal(found.intensities, [looked_up(spectrum, found.channels) for spectrum in spectra])


@pytest.mark.parametrize("link", ["all", "reference", "filter string", "precursor", "wrong reference", "survey first"])
def test_an_ms3_scan_is_tied_to_its_ms2_scan(link, tmp_path):
    truth = amounts(KITS[18])
    truth[::4] = np.nan  # real-time search gave these no MS3 scan
    truth[1, 3] = np.nan
    scans, numbers = sps_run(PRECURSORS, KITS[18], truth, cycle=10)
    for scan in scans:
        if link in ("reference", "precursor", "survey first"):
            scan.filter_string = ""
        if scan.level == 3:
            latest = max(number for number in numbers if number < scan.number)
            scan.precursors = {
                "reference": scan.precursors[:1],
                "filter string": [(333.3, None)],
                "precursor": [(mz, None) for mz, _ in scan.precursors],
                "wrong reference": [(333.3, latest)],
                "survey first": scan.precursors[::-1],
            }.get(link, scan.precursors)
    found = read_made_up(scans, numbers, KITS[18], tmp_path)
    assert_amounts(found, KITS[18], truth)
    assert found.ms_level == 3
    assert_array_equal(found.has_scan, np.arange(COUNT) % 4 > 0)
    assert np.isnan(found.purity).all()


@pytest.mark.parametrize("cycle", [1, 3])
def test_the_order_alone_counts_only_where_scans_take_turns(cycle, tmp_path):
    scans, numbers = sps_run(PRECURSORS, KITS[10], amounts(KITS[10]), cycle=cycle)
    for scan in scans:
        scan.filter_string = ""
        scan.precursors = [(scan.precursors[0][0], None)] if scan.precursors else []
    if cycle == 1:
        assert_amounts(read_made_up(scans, numbers, KITS[10], tmp_path), KITS[10])
    else:
        with pytest.raises(InputError, match="which MS2 scan"):
            read_made_up(scans, numbers, KITS[10], tmp_path)


def test_ms3_scans_without_reporters_do_not_hide_those_of_ms2(tmp_path):
    scans, numbers = ms2_run(KITS[10])
    random = np.random.default_rng(3)
    for number in numbers:
        noise = list(zip(random.uniform(105, 145, 60), random.uniform(5, 50, 60), strict=True))
        scans.append(Scan(COUNT + number, 3, noise, [(451.0, number)]))
    found = read_made_up(scans, numbers, KITS[10], tmp_path)
    assert found.ms_level == 2
    assert_amounts(found, KITS[10])


def test_purity_and_spectra_of_psms(tmp_path):
    scans, _ = ms2_run(KITS[6])
    survey = Scan(0, 1, [(PRECURSORS[0], 300), (PRECURSORS[0] + 0.2, 100), (PRECURSORS[1], 50)])
    found = read_made_up([survey, *scans], [1, 2, 2, 999], KITS[6], tmp_path)
    assert_allclose(found.purity, [0.75, 1, 1, np.nan])
    assert found.spectra.tolist() == [1, 2, 2, -1]
    assert found.has_scan.tolist() == [True, True, True, False]
    assert read_made_up(scans, [], KITS[6], tmp_path).intensities.shape == (0, 18)


@pytest.mark.parametrize("kit", [4, 6, 8, 11, 18])
@pytest.mark.parametrize("shift", [-0.0063, 0.0032, 0.01])
def test_a_shift_of_the_run_moves_no_signal(kit, shift, tmp_path):
    assert_amounts(read_made_up(*ms2_run(KITS[kit], shift, scatter=0.0003), KITS[kit], tmp_path), KITS[kit])


@pytest.mark.parametrize("shift", [-0.02, 0.017])
def test_a_shift_beyond_reach_is_not_taken_for_a_smaller_one(shift, tmp_path):
    with pytest.raises(InputError):
        read_made_up(*ms2_run(KITS[18], shift, scatter=0.0003), KITS[18], tmp_path)


@pytest.mark.parametrize(("scatter", "filter_string"), [(0.004, ""), (0.06, ""), (0.06, "ITMS + c NSI d Full ms2")])
def test_low_resolution_serves_only_channels_a_dalton_apart(scatter, filter_string, tmp_path):
    for kit in (4, 6, 8):
        found = read_made_up(*ms2_run(KITS[kit], 0.005, scatter, filter_string), KITS[kit], tmp_path)
        assert_amounts(found, KITS[kit])
        assert "127C" not in found.channels
    with pytest.raises(InputError, match="127N and 127C"):
        read_made_up(*ms2_run(KITS[6], 0.005, scatter, filter_string), KITS[10], tmp_path)


@pytest.mark.parametrize("is_declared", [True, False])
@pytest.mark.parametrize("width", [0.0009, 0.004])
def test_profiles_give_their_heights_unless_n_and_c_merge(width, is_declared, tmp_path):
    scans, numbers = ms2_run(KITS[10])
    grid = np.concatenate([mass + np.arange(0.11, 0.16, 0.0004) for mass in range(126, 132)])
    for scan in scans:
        heights = sum(height * np.exp(-0.5 * ((grid - mz) / width) ** 2) for mz, height in scan.peaks)
        scan.peaks = list(zip(grid, heights.round(), strict=True))
        scan.is_profile = is_declared
    if width < 0.001:
        assert_amounts(read_made_up(scans, numbers, KITS[10], tmp_path), KITS[10], rtol=0.03)
    else:
        with pytest.raises(InputError, match="127N and 127C"):
            read_made_up(scans, numbers, KITS[10], tmp_path)


@pytest.mark.parametrize(
    ("name", "kit"),
    [
        ("spectra/hcd_slices.mgf.gz", 4),
        ("spectra/hcd_slices.mgf.gz", 6),
        ("spectra/tmt_f13.mgf.gz", 8),
        ("../cases/ms3/only_ms2.mzML.gz", 6),
    ],
)
def test_a_run_without_the_reporters_is_refused(name, kit, tmp_path):
    with pytest.raises(InputError, match="hardly any") as refusal:
        read(data(name), list(range(1, 400)), KITS[kit], tmp_path)
    assert data(name).name in str(refusal.value)
