"""Finding one spectrum in a file, and marking its ions."""

import numpy as np
import pytest
from pyteomics import mass

from percogrid.engine.formats.spectra import single
from percogrid.engine.formats.spectra.files import Spectrum, read_spectra
from percogrid.engine.formats.spectra.precursors import Sought
from percogrid.engine.plots.spectrum import annotate
from support import data


def sought(spectrum, id, scan, shift=0):
    return Sought(id, scan, (spectrum.precursor_mz - 1.007276) * 2 + 1.007276 + shift, 2)


@pytest.mark.parametrize("name", ["bsa/BSA1.mzML.gz", "spectra/hcd_slices.mgf.gz"])
def test_one_spectrum_is_the_one_that_reading_the_whole_file_gives(name):
    *_, (at, last) = ((at, spectrum) for at, spectrum in enumerate(read_spectra(data(name))) if spectrum.level == 2)
    for way in (sought(last, last.id, None), sought(last, None, at + 1)):
        found = single.find_spectrum(data(name), way)
        assert found.id == last.id and np.array_equal(found.mz, last.mz)
    assert single.find_spectrum(data(name), sought(last, last.id, None, shift=20)) is None


@pytest.mark.parametrize(
    "form", ["S\t{0}\t{0}\t{1}\r\nZ\t2\t999\r\n{0} 5\r\n", "BEGIN IONS\nSCANS={0}\nPEPMASS={1}\n{0} 5\nEND IONS\n"]
)
@pytest.mark.parametrize("chunk", [7, 50, 10_000])
def test_every_spectrum_is_found_wherever_the_chunks_end(tmp_path, monkeypatch, form, chunk):
    monkeypatch.setattr(single, "_CHUNK", chunk)
    path = tmp_path / "spectra"
    path.write_bytes("".join(form.format(100 + n, 500 + 20 * n) for n in range(6)).encode())
    for at, spectrum in enumerate(read_spectra(path)):
        for scan in (100 + at, at + 1, at):
            assert single.find_spectrum(path, sought(spectrum, None, scan)).mz.tolist() == [100 + at]
    assert at == 5


def test_the_ions_are_those_of_pyteomics():
    ions = {
        "b2": mass.fast_mass("PE", "b", 1),
        "b4": mass.fast_mass("PEMT", "b", 1) + 15.9949,
        "y3": mass.fast_mass("DEK", "y", 1),
        "y6++": mass.fast_mass("MTIDEK", "y", 2) + 15.9949 / 2,
        "": mass.fast_mass("EK", "y", 1) + 0.01,  # 36 ppm off
    }
    spectrum = Spectrum(mz=np.array(list(ions.values())), intensities=np.array([1.0, 1, 1, 1, 4]))
    annotated = annotate(spectrum, "PEMTIDEK", {3: 15.9949}, 2, "20ppm")
    assert [name for _, _, name in annotated.figure["peaks"]] == list(ions)
    assert annotated.bonds == [set(), {"b", "y"}, set(), {"b"}, {"y"}, set(), set(), set()]
    assert annotated.explained == 0.5
