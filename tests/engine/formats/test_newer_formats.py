"""mzML's newer compressions, OpenMS's idparquet, and the PEPs of Sage, mokapot and OpenMS."""

import base64
import math
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import searches
from loaded import Loaded
from psims.mzml.binary_encoding import delta_encode, linear_encode

import percogrid
from percogrid import InputError
from percogrid.engine.formats.spectra.files import read_spectra
from percogrid.engine.formats.tables.scored import read_scored
from support import write_rows


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def shuffled(values):
    data = values.tobytes()
    return b"".join(data[at :: values.itemsize] for at in range(values.itemsize))


def as_dictionary(values):
    distinct, indices = np.unique(values, return_inverse=True)
    header = np.array([16 + distinct.nbytes, len(distinct)], "<u8").tobytes()
    return header + shuffled(distinct) + shuffled(indices.astype("u1" if len(distinct) < 256 else "<u2"))


ENCODERS = {
    "zstd compression": lambda values: zstd(values.tobytes()),
    "byte-shuffled zstd compression": lambda values: zstd(shuffled(values)),
    "dictionary-encoded zstd compression": lambda values: zstd(as_dictionary(values)),
    "truncation and zlib compression": lambda values: zlib.compress(values.tobytes()),
    "truncation, delta prediction and zlib compression": lambda values: zlib.compress(delta_encode(values).tobytes()),
    "truncation, linear prediction and zlib compression": lambda values: zlib.compress(linear_encode(values).tobytes()),
}


def spectrum(tmp_path, compression, encode, mz, intensities):
    def array(name, values):
        names = [f"{8 * values.itemsize}-bit float", compression, name]
        tags = "".join(f'<cvParam cvRef="MS" accession="MS:0" name="{name}" value=""/>' for name in names)
        return f"<binaryDataArray>{tags}<binary>{base64.b64encode(encode(values)).decode()}</binary></binaryDataArray>"

    arrays = (
        f"<binaryDataArrayList>{array('m/z array', mz)}{array('intensity array', intensities)}</binaryDataArrayList>"
    )
    (path := tmp_path / "a.mzML").write_text(f'<mzML><spectrum id="scan=1">{arrays}</spectrum></mzML>')
    return next(read_spectra(path))


@pytest.mark.parametrize("count", [0, 1, 2, 255, 256])
@pytest.mark.parametrize("compression", ENCODERS)
def test_each_compression_gives_the_peaks_back(tmp_path, compression, count):
    rng = np.random.default_rng(count)
    mz, intensities = np.sort(rng.uniform(100, 2000, count)), rng.integers(1, 40, count).astype(np.float32)
    found = spectrum(tmp_path, compression, ENCODERS[compression], mz, intensities)
    assert found.mz == pytest.approx(mz, abs=1e-8) and found.intensities.tolist() == intensities.tolist()


def test_numpress_may_be_followed_by_zstd(tmp_path):
    name, values = "MS-Numpress positive integer compression followed by zstd compression", np.zeros(7)
    found = spectrum(tmp_path, name, lambda _: zstd(bytes.fromhex("8717f6016ff307111000495377")), values, values)
    assert found.mz.tolist() == [0, 1, 15, 16, 255, 70000, 2e9]


@pytest.mark.parametrize(
    ("compression", "cause"),
    [("lz9 compression", "stored by 'lz9 compression'"), ("zstd compression", "cannot be unpacked")],
)
def test_an_unknown_or_damaged_compression_is_named(tmp_path, compression, cause):
    with pytest.raises(InputError, match=f"a.mzML.*{cause}"):
        spectrum(tmp_path, compression, np.ndarray.tobytes, np.ones(4), np.ones(4))


def idparquet(folder, psms, pep=lambda psm: None):
    rows = [
        {
            **{"peptidoform": psm.spelled("{}", "{}-", "-{}"), "precursor_charge": 2, "is_decoy": psm.is_decoy},
            **{"calculated_mz": psm.mz, "observed_mz": psm.mz + 1e-3, "rt": float(psm.scan), "score": psm.score},
            "posterior_error_probability": pep(psm),
            "protein_accessions": [{"accession": name, "aa_before": "R", "aa_after": "A"} for name in psm.proteins],
            **{"spectrum_reference": f"scan={psm.scan}", "score_type": "score", "reference_file_name": "/data/a.mzML"},
            "psm_metavalues": [{"name": "MS:1002252", "value": str(psm.score / 2)}],
        }
        for psm in psms
    ]
    folder.mkdir(parents=True)
    pq.write_table(pa.Table.from_pylist(rows), folder / "psms.parquet")
    pq.write_table(pa.table({"accession": ["P1"]}), folder / "proteins.parquet")
    return folder


def test_idparquet_is_a_run_that_is_named_after_its_folder(tmp_path):
    psms = searches.made_up(1)
    folder = idparquet(tmp_path / "runs" / "liver.idparquet", psms)
    run = Loaded(folder / "psms.parquet")
    assert list(zip(run["proforma"], run["proteins"], run["is_decoy"], strict=True)) == [
        (psm.spelled("{}", "{}-", "-{}"), psm.proteins, psm.is_decoy) for psm in psms
    ]
    assert run["feature:xcorr"] == pytest.approx([psm.score / 2 for psm in psms]) and not run.warnings
    for given, name in ((folder, "liver"), (folder.parent, "runs")):
        settings = percogrid.Settings(preset="classic", iterations=1, proteins=None)
        result = percogrid.run(given, tmp_path / name / "out", settings=settings).datasets[name]
        assert set(result.psms()["run"].to_pylist()) == {"liver"}


def pep_of(psm):
    return 1 / (1 + math.exp(psm.score))


def sage_rows(psms):
    header, *rows = (line.split("\t") for line in searches.sage(psms).splitlines())
    logarithms = [str(math.log10(pep_of(psm))) for psm in psms]
    return [[*header, "posterior_error"], *([*row, value] for row, value in zip(rows, logarithms, strict=True))]


def test_the_peps_of_sage_mokapot_and_openms_give_the_same_proteins(tmp_path):
    psms = searches.made_up(1)
    columns = {
        "Peptide": [psm.spelled("{}", "{}-", "-{}") for psm in psms],
        "mokapot_posterior_error_prob": list(map(pep_of, psms)),
        "Proteins": [";".join(psm.proteins) for psm in psms],
    }
    pq.write_table(pa.table(columns), tmp_path / "mokapot.parquet")
    text = searches.idxml([searches.Psm(**vars(psm) | {"score": pep_of(psm)}) for psm in psms])
    (tmp_path / "a.idXML").write_text(
        text.replace(" MZ=", ' score_type="Posterior Error Probability" MZ='), encoding="utf-8"
    )
    others = [write_rows(tmp_path / "a.sage.tsv", sage_rows(psms)), idparquet(tmp_path / "a.idparquet", psms, pep_of)]
    found = []
    for path in [tmp_path / "mokapot.parquet", tmp_path / "a.idXML", *others]:
        file = path / "psms.parquet" if path.is_dir() else path
        assert pa.concat_tables(read_scored(file, 2**20))["pep"].to_pylist() == pytest.approx(list(map(pep_of, psms)))
        rows = percogrid.infer_proteins(path, tmp_path / f"out{len(found)}").proteins().to_pylist()
        found.append(
            {name: (row["is_decoy"], round(row["probability"], 4)) for row in rows for name in row["proteins"]}
        )
    assert set(found[0]) == {name for psm in psms for name in psm.proteins}
    assert found == [found[0]] * 4


UNSCORED = {
    "mokapot": "SpecId\tScanNr\tPeptide\tmokapot_score\tProteins\na\t1\tK.PEPTIDEK.A\t2\tP1\n",
    "ms2rescore": "peptidoform\tspectrum_id\tprotein_list\tscore\nPEPTIDEK/2\t1\t['P1']\t2\n",
    "fragpipe": "Spectrum\tPeptide\tModified Peptide\tHyperscore\tProtein\tProtein ID\na\tPEPTIDEK\t\t2\tP1\tP1\n",
    "percolator": "<percolator_output/>",
}


@pytest.mark.parametrize("kind", [*UNSCORED, "pin", "sage", "idxml", "maxquant", "pepxml"])
def test_no_two_messages_send_the_user_to_each_other(tmp_path, kind):
    (path := tmp_path / "table").write_text(
        UNSCORED.get(kind) or getattr(searches, kind)(searches.made_up(1)), encoding="utf-8"
    )
    with pytest.raises(InputError) as refusal:
        percogrid.infer_proteins(path, tmp_path / "out")
    is_read_by_run = "error" not in percogrid.inspect(path)[0]
    assert ("`percogrid run`" in str(refusal.value)) == is_read_by_run == (kind not in UNSCORED)
