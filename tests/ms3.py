"""A writer of made-up mzML files whose reporter ions are known."""

import base64
from dataclasses import dataclass, field

import numpy as np

from percogrid.engine.chemistry.reporters import REPORTER_MZ


@dataclass
class Scan:
    number: int
    level: int
    peaks: list  # of (m/z, intensity)
    precursors: list = field(default_factory=list)  # of (m/z, the number of the scan that is referred to, or None)
    filter_string: str = ""
    is_profile: bool = False


def native_id(number):
    return f"controllerType=0 controllerNumber=1 scan={number}"


def reporter_peaks(channels, intensities):
    """A peak for each channel whose intensity is not NaN."""
    return [(REPORTER_MZ[name], value) for name, value in zip(channels, intensities, strict=True) if value > 0]


def sps_run(precursors, channels, intensities, fragments=None, cycle=3):
    """The scans of an SPS-MS3 run, and the scan number of each precursor's MS2 scan.

    A cycle is a survey scan, `cycle` MS2 scans and then their MS3 scans. `intensities` has a row for each precursor's
    m/z, and a row of NaN gets no MS3 scan. `fragments` may give each MS2 scan's peaks. Every MS2 scan also has a peak
    of 7 in each channel, which must not be read.
    """
    scans = []
    numbers = []
    for start in range(0, len(precursors), cycle):
        rows = range(start, min(start + cycle, len(precursors)))
        survey = len(scans) + 1
        scans.append(Scan(survey, 1, [(precursors[row], 1e6) for row in rows], [], "FTMS + c NSI Full ms"))
        for row in rows:
            peaks = [*(fragments[row] if fragments else [(333.3, 50)]), *reporter_peaks(channels, [7] * len(channels))]
            text = f"ITMS + c NSI r d Full ms2 {precursors[row]:.4f}@cid35.00 [120.0000-1500.0000]"
            numbers.append(len(scans) + 1)
            scans.append(Scan(numbers[row], 2, peaks, [(precursors[row], survey)], text))
        for row in rows:
            if not np.isnan(intensities[row]).all():
                listed = [(333.3, numbers[row]), (444.4, numbers[row]), (precursors[row], survey)]
                text = (
                    f"FTMS + c NSI sps d Full ms3 {precursors[row]:.4f}@cid35.00 333.3000@hcd65.00 [100.0000-500.0000]"
                )
                scans.append(Scan(len(scans) + 1, 3, reporter_peaks(channels, intensities[row]), listed, text))
    return scans, numbers


def write_mzml(path, scans):
    spectra = "\n".join(_spectrum(index, scan) for index, scan in enumerate(scans))
    path.write_text(
        '<?xml version="1.0" encoding="utf-8"?>\n<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0">'
        f'<run id="run"><spectrumList count="{len(scans)}">\n{spectra}\n</spectrumList></run></mzML>\n',
        "utf-8",
    )
    return path


def _term(accession, name, value=""):
    return f'<cvParam cvRef="MS" accession="MS:{accession}" name="{name}" value="{value}"/>'


def _spectrum(index, scan):
    mz, intensities = np.array(sorted(scan.peaks), "<f8").reshape(-1, 2).T
    mode = _term(1000128, "profile spectrum") if scan.is_profile else _term(1000127, "centroid spectrum")
    described = _term(1000512, "filter string", scan.filter_string) if scan.filter_string else ""
    precursors = "".join(_precursor(*precursor) for precursor in scan.precursors)
    return (
        f'<spectrum index="{index}" id="{native_id(scan.number)}" defaultArrayLength="{len(mz)}">'
        f"{_term(1000511, 'ms level', scan.level)}{mode}"
        f'<scanList count="1"><scan>{_term(1000016, "scan start time", scan.number)}{described}</scan></scanList>'
        + (f'<precursorList count="{len(scan.precursors)}">{precursors}</precursorList>' if precursors else "")
        + f'<binaryDataArrayList count="2">{_array(mz, 1000514, "m/z")}{_array(intensities, 1000515, "intensity")}'
        "</binaryDataArrayList></spectrum>"
    )


def _precursor(mz, source):
    reference = "" if source is None else f' spectrumRef="{native_id(source)}"'
    return (
        f"<precursor{reference}><isolationWindow>{_term(1000827, 'isolation window target m/z', mz)}"
        f"{_term(1000828, 'isolation window lower offset', 0.7)}{_term(1000829, 'isolation window upper offset', 0.7)}"
        f'</isolationWindow><selectedIonList count="1"><selectedIon>{_term(1000744, "selected ion m/z", mz)}'
        "</selectedIon></selectedIonList><activation/></precursor>"
    )


def _array(values, accession, name):
    text = base64.b64encode(values.tobytes()).decode()
    return (
        f'<binaryDataArray encodedLength="{len(text)}">{_term(1000523, "64-bit float")}'
        f"{_term(1000576, 'no compression')}{_term(accession, f'{name} array')}"
        f"<binary>{text}</binary></binaryDataArray>"
    )
