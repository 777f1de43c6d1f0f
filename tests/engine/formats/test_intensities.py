"""The readers of intensities, on small tables in each program's layout."""

import gzip
import random
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from percogrid.engine.errors import InputError
from percogrid.engine.formats.intensities import flashlfq, masic, maxquant, sage
from percogrid.engine.formats.intensities.detect import open_intensities, run_of_file
from percogrid.engine.formats.intensities.reader import DECOY
from percogrid.engine.formats.intensities.records import NoIntensities

THERMO = "controllerType=0 controllerNumber=1 scan="


@pytest.fixture
def table(tmp_path):
    """Opens a table whose lines are given with commas for tabs."""

    def opened(*lines):
        path = tmp_path / "table.tsv"
        path.write_text("".join(line.replace(",", "\t").replace("~", ",") + "\n" for line in lines), "utf-8")
        return open_intensities(path)

    return opened


@pytest.fixture
def parquet(tmp_path):
    def opened(**columns):
        pq.write_table(pa.table(columns), tmp_path / "table.parquet")
        return open_intensities(tmp_path / "table.parquet")

    return opened


def rows_of(reader, *columns, block_bytes=2**20):
    """Each row's run and values, in the order of the runs."""
    blocks = sorted(reader.blocks(block_bytes), key=lambda block: block.run)
    return [(block.run, *(row[name] for name in columns or row)) for block in blocks for row in block.rows.to_pylist()]


def dropped_of(reader, block_bytes=2**20):
    counts = Counter()
    for block in reader.blocks(block_bytes):
        counts.update({(block.run, reason): count for reason, count in block.dropped.items()})
    return counts


def test_sage_tmt(table):
    lines = [
        "filename,scannr,ion_injection_time,tmt_1,tmt_2",
        f"b.mzML,{THERMO}7,20.0,100.0,0.0",
        f"a.mzML,{THERMO}7,20.0,300.0,400.0",
        "a.mzML,,20.0,500.0,600.0",
        "a.mzML,frame=9 scan=3,20.0,700.0,800.0",
        "a.mzML,frame=9 scan=4,20.0,900.0,100.0",
    ]
    reader = table(*lines)
    assert (reader.kind, reader.channels, reader.runs) == ("reporters", ["1", "2"], None)
    assert rows_of(reader, "scan", "spectrum_id", "1", "2") == [
        ("a.mzML", 7, f"{THERMO}7", 300, 400),
        ("a.mzML", 9, "frame=9 scan=3", 700, 800),
        ("a.mzML", 9, "frame=9 scan=4", 900, 100),
        ("b.mzML", 7, f"{THERMO}7", 100, None),
    ]
    assert dropped_of(reader) == {("a.mzML", sage.NO_PARENT_SCAN): 1}


def test_a_peak_that_sage_does_not_accept_is_left_out(table):
    header = "peptide,charge,proteins,q_value,score,spectral_angle,a.mzML"
    reader = table(header, "PEPTIDEK,2,P1,0.05,1,1,100", "PEPTIDER,2,P1,0.06,1,1,200")
    assert rows_of(reader, "proforma") == [("a.mzML", "PEPTIDEK")]
    assert dropped_of(reader) == {("a.mzML", sage.DOUBTFUL_PEAK): 1}


def test_sage_lfq_in_its_three_forms(table, parquet):
    expected = [("a.mzML", "AM[+15.9949]K", 0, 100)]
    new = table("peptide,charge,proteins,q_value,score,spectral_angle,a.mzML,b.mzML", "AM[+15.9949]K,-1,P,0,1,1,100,0")
    assert new.runs == ["a.mzML", "b.mzML"]
    assert rows_of(new) == expected
    assert (
        rows_of(table("peptide,proteins,q_value,score,spectral_angle,a.mzML", "AM[+15.9949]K,P,0,1,1,100")) == expected
    )
    long = parquet(
        peptide=["AM[+15.9949]K"] * 2,
        stripped_peptide=["AMK"] * 2,
        charge=pa.nulls(2, pa.int32()),
        is_decoy=[True, False],
        q_value=[0.5, 0.0],
        filename=["a.mzML"] * 2,
        intensity=pa.array([7, 100], pa.float32()),
    )
    assert rows_of(long) == expected
    assert dropped_of(long) == {("a.mzML", DECOY): 1}


def test_sage_results(table, parquet):
    head = "peptide,num_proteins,filename,scannr,ms2_intensity"
    reader = table(f"{head},ms1_intensity", "AM[+15.9949]K,1,a.mzML,scan=4,70,900")
    assert (reader.kind, reader.is_search) == ("precursors", True)
    assert rows_of(reader) == [("a.mzML", 4, "scan=4", "AMK", 900)]
    with pytest.raises(NoIntensities, match="ms1_intensity"):
        table(head, "AMK,1,a.mzML,scan=4,70")

    matches = {"peptide": ["AK", "CK", "DK"], "num_proteins": [1] * 3, "filename": ["a"] * 3, "scannr": ["1", "2", "2"]}
    lists = pa.list_(pa.float32())
    reader = parquet(**matches, reporter_ion_intensity=pa.array([None, [100, 0], [100, 0]], lists))
    assert rows_of(reader, "scan", "1", "2") == [("a", 1, None, None), ("a", 2, 100, None)]
    with pytest.raises(NoIntensities):
        parquet(**matches, reporter_ion_intensity=pa.nulls(3, lists))
    with pytest.raises(InputError, match="row 2"):
        rows_of(parquet(**matches, reporter_ion_intensity=pa.array([[1, 2], [3], None], lists)))


@pytest.mark.parametrize("block_bytes", [16, 100, 2**20])
def test_evidence_gives_each_feature_once(table, block_bytes):
    lines = [
        "Sequence,Modified sequence,Raw file,Charge,Intensity,Reverse",
        "AMK,_AM(ox)K_,a,2,100,",
        "AMK,_AM(ox)K_,b,2,100,",
        "AMK,_AM(ox)K_,a,2,300,",
        "AMK,_AM(ox)K_,a,2,100,",
        "AMK,_AMK_,a,2,,",
        "KMA,_KMA_,a,2,500,+",
    ]
    reader = table(*lines)
    assert rows_of(reader, "intensity", block_bytes=block_bytes) == [("a", 100), ("a", 300), ("b", 100)]
    assert dropped_of(reader, block_bytes) == {("a", DECOY): 1, ("a", maxquant.REPEATED_FEATURE): 1}


def test_evidence_with_reporters_needs_one_scan_to_a_row(table):
    head = "Modified sequence,Raw file,MS/MS count,MS/MS scan number,Reporter intensity 1,Reporter intensity 2"
    reader = table(head, "_AK_,a,1,5,100,200", "_CK_,a,0,,0,0")
    assert rows_of(reader, "scan", "1", "2") == [("a", 5, 100, 200)]
    assert dropped_of(reader) == {("a", maxquant.NO_SCAN): 1}
    assert reader.rank > table("Raw file,Scan number,Modified sequence,Precursor Intensity").rank
    with pytest.raises(NoIntensities, match=r"msms\.txt"):
        table(head, "_AK_,a,2,5,100,200")
    with pytest.raises(InputError, match=r"line 302.*msms\.txt"):
        rows_of(table(head, *(f"_AK_,a,1,{scan},100,200" for scan in range(300)), "_AK_,a,2,999,100,200"))


@pytest.mark.parametrize("first", [0, 1])
def test_msms_reporters(table, first):
    numbers = (first, first + 1)
    columns = [f"Reporter intensity {kind}{number}" for kind in ("", "corrected ", "count ") for number in numbers]
    reader = table(
        f"Raw file,Scan number,Modified sequence,Type,PIF,Precursor Intensity,{','.join(columns)}",
        "a,5,_CK_,MULTI-SECPEP,0.1,9,100,200,90,210,1,1",
        "a,5,_AK_,MULTI-MSMS,0.8,9,100,200,90,210,1,1",
        "a,6,_DK_,MSMS,NaN,9,100,200,0,300,1,1",
        "a,7,_EK_,MSMS,0,9,100,200,70,300,1,1",
    )
    expected = [("a", 5, 0.8, 90, 210), ("a", 6, None, None, 300), ("a", 7, None, 70, 300)]
    assert rows_of(reader, "scan", "purity", "1", "2") == expected
    assert dropped_of(reader) == {("a", maxquant.SECOND_PEPTIDE): 1}


def test_msms_precursors(table):
    reader = table(
        "Raw file,Scan number,Modified sequence,Type,Precursor Intensity,Oxidation (M) site IDs",
        "a,5,_AM(Oxidation (M))K_,MULTI-MSMS,900,1",
        "a,5,_CK_,MULTI-SECPEP,900",
        "a,6,_DK_,MSMS,-1",
    )
    assert rows_of(reader) == [("a", 5, None, "AMK", 900), ("a", 6, None, "DK", None)]


def test_fragpipe(table):
    reader = table(
        "Peptide Sequence,Modified Sequence,Charge,Compensation Voltage,Assigned Modifications,"
        "a 1 Spectral Count,a 1 Intensity,a 1 MaxLFQ Intensity,b Intensity",
        "AMCK,n[42.0106]AM[15.9949]C[57.0215]K,2,-45,x,1,100,7,0.0",
        "AMCK,n[43]AM[147]CK,2,-65,2M(15.9949)~ 3C(57.0215)~ N-term(42.0106),1,200,7,0.0",
        "DK,,3,-45,,1,0.0,7,3.0E2",
    )
    modified = "[+42.0106]-AM[+15.9949]C[+57.0215]K"
    assert reader.runs == ["a 1", "b"]
    assert rows_of(reader) == [("a 1", modified, 2, 100), ("a 1", modified, 2, 200), ("b", "DK", 3, 300)]


def test_masic(table):
    reader = table(
        "Dataset,ScanNumber,ParentIonMZ,ReporterIonIntensityMax,Ion_119,Ion_120,Ion_121,Ion_119_SignalToNoise",
        "624929,2,407.74,300,100,200,300,7",
    )
    assert (reader.runs, reader.channels) == ([""], ["119", "121"])
    assert rows_of(reader) == [("", 2, None, 407.74, None, 100, 300)]
    reader = table(
        "Dataset,ParentIonIndex,MZ,FragScanNumber,CustomSICPeak,InterferenceScore", "1,0,407.7,2,0,0.9", "1,1,500,2,1,0"
    )
    assert reader.kind == "purity"
    assert rows_of(reader) == [("", 2, 407.7, 0.9)]
    assert dropped_of(reader) == {("", masic.CUSTOM_PEAK): 1}


def test_flashlfq(table):
    peptides = table(
        "Sequence,Base Sequence,Intensity_a,Intensity_b,Detection Type_a,Detection Type_b,",
        "AM[+15.9949]K,AMK,100,200,MBR,MSMSAmbiguousPeakfinding,",
    )
    assert rows_of(peptides) == [("a", "AM[+15.9949]K", 0, 100)]
    assert dropped_of(peptides) == {("b", flashlfq.AMBIGUOUS_PEAK): 1}
    lines = [
        "File Name,Full Sequence,Precursor Charge,Peak intensity,Peak Detection Type,"
        "PIP Q-Value,Decoy Peptide,Random RT",
        "a,AK,2,100,MSMS,,False,False",
        "a,CK,2,200,MBR,0.01,False,False",
        "a,DK,2,300,MBR,0.2,False,False",
        "a,EK,2,400,MBR,0.01,False,True",
        "a,FK,2,500,MSMS,,True,False",
        "a,M[+15.9949]IK|M[+15.9949]LK,2,600,MSMS,,False,False",
        "a,GK,2,0,MSMS,,False,False",
    ]
    peaks = table(*lines)
    assert rows_of(peaks) == [("a", "AK", 0, 100), ("a", "CK", 0, 200)]
    reasons = (DECOY, flashlfq.RANDOM_TIME, flashlfq.UNSURE_TRANSFER, flashlfq.SEVERAL_PEPTIDES)
    assert dropped_of(peaks) == {("a", reason): 1 for reason in reasons}
    assert peptides.rank < peaks.rank


@pytest.mark.parametrize("block_bytes", [200, 2**20])
def test_plain_layouts_give_what_was_written(table, parquet, block_bytes):
    generator = random.Random(1)
    runs = ["01", "b", "c 1"]
    ions = [(f"PEP{residue}K", charge) for residue in "ACDEFGH" for charge in (2, 3)]
    cells = {(run, *ion): generator.choice([0, generator.randint(1, 10**9)]) for ion in ions for run in runs}
    truth = sorted((*key, value) for key, value in cells.items() if value)

    long = table("run,peptide,charge,intensity", *(",".join(map(str, (*key, value))) for key, value in cells.items()))
    assert sorted(rows_of(long, block_bytes=block_bytes)) == truth
    lines = (",".join(map(str, ("P1", 500.1, *ion, *(cells[run, *ion] or "NA" for run in runs)))) for ion in ions)
    wide = table(f"Proteins,m/z,Modified sequence,Charge,{','.join(runs)}", *lines)
    assert wide.runs == runs
    assert sorted(rows_of(wide, block_bytes=block_bytes)) == truth
    columns = dict(zip(("run", "peptide", "charge", "intensity"), zip(*truth, strict=True), strict=True))
    assert sorted(rows_of(parquet(**columns), block_bytes=block_bytes)) == truth


def test_a_no_break_space_in_a_modification(table):
    reader = table("run,peptide,intensity", "a,_AM(Oxidation\xa0(M))K_,100")
    assert rows_of(reader, "proforma") == [("a", "AM[+15.9949]K")]


def test_the_peptide_may_give_the_charge(table):
    assert rows_of(table("run,peptide,intensity", "a,AK/2,100", "a,K.AK.C,200"), "charge") == [("a", 2), ("a", 0)]


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("InterferenceScore", 0.75),
        ("PIF", 0.75),
        ("purity [%]", 75),
        ("Purity", 75),
        ("Isolation Interference [%]", 25),
    ],
)
def test_plain_reporters(table, column, value):
    row = f"5,300,100,NA,{value}"
    reader = table(f"ScanNr,127.131,TMT126,127N,{column}", row, row)
    assert (reader.runs, reader.channels) == ([""], ["126", "127N", "127C"])
    assert rows_of(reader) == [("", 5, None, None, 0.75, 100, None, 300)]


def test_a_table_from_a_spreadsheet(tmp_path):
    path = tmp_path / "a.csv.gz"
    path.write_bytes(gzip.compress('\ufeffMy plex\r\n"Run";Scan;126;127,125\r\n"a;1";5;100,5;2e3\r\n'.encode()))
    assert rows_of(open_intensities(path), "scan", "126", "127N") == [("a;1", 5, 100.5, 2000)]


LONG = "run,peptide,charge,intensity"
MSMS = "Raw file,Scan number,Modified sequence"


@pytest.mark.parametrize(
    ("lines", "place"),
    [
        ((LONG, "a,AK,2,100", "a,CK,2,-5"), "line 3, column 'intensity'"),
        ((LONG, "a,AK,2,inf"), "line 2, column 'intensity'"),
        ((LONG, "a,AK,2,high"), "line 2, column 'intensity'"),
        ((LONG, "a,AK,2.5,100"), "line 2, column 'charge'"),
        ((LONG, "a,AK/3,2,100"), "line 2, column 'charge'"),
        ((LONG, "a,123,2,100"), "line 2, column 'peptide'"),
        ((LONG, ",AK,2,100"), "line 2, column 'run'"),
        ((LONG, "a,AK,2,100,5"), "line 2"),
        ((LONG, "a,AK,2"), "line 2"),
        ((LONG, *(f"a,AK,2,{20 + step / 7}" for step in range(12))), "logarithms"),
        ((f"{LONG},Intensity", "a,AK,2,1,2"), "line 1, column 'intensity'"),
        (("peptide,charge,a,a", "AK,2,1,2"), "line 1, column 'a'"),
        (("scan,126,127.1",), "line 1, column '127.1'"),
        (("scan,126,136N",), "line 1, column '136N'"),
        (("scan,126,127N,127.125",), "line 1, column '127.125'"),
        (("scan,126,126,127N",), "line 1, column '126'"),
        (("scan,126",), "line 1, column '126'"),
        (("scan,126,127N,interference",), "line 1, column 'interference'"),
        (("scan,126,127N,purity,PIF",), "line 1, column 'PIF'"),
        (("scan,126,127N,purity", "1,100,100,1", "2,100,100,40"), "line 3, column 'purity'"),
        (("scan,126,127N", "1,100,200", "2,100,200", "1,100,0"), "line 4, column 'scan': line 2"),
        (("scan,126,127N", ",100,200"), "line 2, column 'scan'"),
        (("scan,126,127N", "first,100,200"), "line 2, column 'scan'"),
        ((f"{MSMS},Reporter intensity 1,Reporter intensity 3",), "column 'Reporter intensity 3'"),
        ((f"{MSMS},Labeling state,Precursor Intensity", "a,1,_AK_,1,100"), "line 2, column 'Labeling state'"),
        (("Raw file,Modified sequence,Charge,Intensity,Intensity L,Intensity H",), "column 'Intensity L'"),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(table, lines, place):
    with pytest.raises(InputError) as refusal:
        rows_of(table(*lines))
    assert place in str(refusal.value)
    assert not isinstance(refusal.value, NoIntensities)


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b'{\n  "peptide": 1,\n  "charge": 2\n}\n',
        b">sp|P1|A\nPEPTIDE\n",
        b'<?xml version="1.0"?>\n<mzML>\n<scan>\n',
        bytes(range(256)),
        b"SpecId\tLabel\tScanNr\tCharge\tXcorr\tPeptide\tProteins\na\t1\t1\t2\t3.5\tK.AK.C\tP\n",
        b"run\tpeptide\tcharge\na\tAK\t2\n",
        b"peptide\tcharge\tq-value\nAK\t2\t0.01\n",
        b"Raw file\tScan number\tIdentified\tModified sequence\tPrecursor intensity\n",
        b"Raw file\tCharge\tUncalibrated m/z\tModified sequence\tIntensity\n",
        b"Peptide Sequence\tModified Sequence\tCharge\tSpectral Count\tIntensity\n",
        b"Raw file,Sequence,Modifications,Charge,Intensity\n",
        b"Run,PeptideSequence,Charge,Channel,Intensity\n",
    ],
)
def test_other_files_hold_no_intensities(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(NoIntensities):
        open_intensities(tmp_path / "file")


@pytest.mark.parametrize("count", [20, 50_000])
def test_a_cut_off_table_is_not_passed_over(tmp_path, count):
    text = "scan\t126\t127N\n" + "".join(f"{scan}\t100\t200\n" for scan in range(count))
    (tmp_path / "a.gz").write_bytes(gzip.compress(text.encode())[:-12])
    with pytest.raises(InputError) as refusal:
        rows_of(open_intensities(tmp_path / "a.gz"))
    assert not isinstance(refusal.value, NoIntensities)


def test_a_last_line_without_an_end_is_noted(tmp_path):
    (tmp_path / "a").write_text("scan\t126\t127N\n1\t100\t20")
    reader = open_intensities(tmp_path / "a")
    rows_of(reader)
    assert [finding["code"] for finding in reader.findings] == ["unterminated-file"]


@pytest.mark.parametrize(
    "ending", ["_ReporterIons.txt.gz", "_SICstats.txt", ".tsv", "_reporters.csv", ".reporters.csv.gz", ".mzML.parquet"]
)
def test_run_of_file(tmp_path, ending):
    assert run_of_file(tmp_path / f"liver 1.5{ending}") == "liver 1.5"
