"""MaxQuant, idXML, Numpress, and other tools' scored tables, on small files worked by hand."""

import base64
import zlib

import pyarrow as pa
import pytest

from percogrid import InputError
from percogrid.engine.formats.spectra.files import read_spectra
from percogrid.engine.formats.spectra.numpress import decode_pic
from percogrid.engine.formats.tables.scored import read_scored
from percogrid.engine.loading.sources import open_run
from support import write_rows


def read(path):
    reader = open_run(path)
    return reader, pa.concat_tables(block.psms for block in reader.blocks(2**20)).to_pylist()


def test_maxquant(tmp_path):
    lines = [
        "Raw file|Scan number|Modified sequence|Proteins|Charge|Type|Mass|Mass error [ppm]|PEP|Score|Delta score|Reverse|id|Protein group IDs",  # noqa: E501
        "a|17|_(ac)ACM(Oxidation (M))K_|P1;CON__P2|2|MULTI-MSMS|566.21925|2|0.01|80|40||0|3;4",
        "a|17|_GGGK_||1|MULTI-SECPEP|317.16992|NaN|0.9|20|1|+|1|9",
    ]
    reader, (first, second) = read(write_rows(tmp_path / "msms.txt", [line.split("|") for line in lines]))
    assert (first["proforma"], first["proteins"]) == ("[+42.0106]-AC[+57.0215]M[+15.9949]K", ["P1", "CON__P2"])
    assert first["precursor_mass"] - first["calculated_mass"] == pytest.approx(2e-6 * 566.21925)
    assert (second["is_decoy"], second["proteins"], first["is_decoy"]) == (True, ["REV__group9"], False)
    assert {"score", "delta_score"} <= set(reader.features)
    assert not {"pep", "id"} & {name.lower() for name in reader.features}


IDXML = """<IdXML version="1.5"><SearchParameters id="SP_0" enzyme="trypsin">
<FixedModification name="Carbamidomethyl (C)"/></SearchParameters>
<IdentificationRun search_engine="Comet"><ProteinIdentification>
<ProteinHit id="PH_0" accession="P1"/><ProteinHit id="PH_1" accession="DECOY_P1"/>
<UserParam type="stringList" name="spectra_data" value="[/data/a.mzML, /data/b.mzML]"/></ProteinIdentification>
<PeptideIdentification score_type="expect" MZ="284.1169" RT="849" spectrum_reference="function=2 process=0 scan=7">
<PeptideHit score="0.01" sequence=".(Acetyl)AC(Carbamidomethyl)M(Oxidation)K" charge="2" aa_before="[ K" protein_refs="PH_0 PH_1">
<UserParam type="string" name="target_decoy" value="target+decoy"/><UserParam type="string" name="MS:1002252" value="2.5"/>
<UserParam type="float" name="MS:1001491" value="0.001"/></PeptideHit>
<PeptideHit score="9" sequence="GGGGGGGK" charge="2" protein_refs="PH_1">
<UserParam type="string" name="target_decoy" value="decoy"/><UserParam type="string" name="MS:1002252" value="1"/></PeptideHit>
<UserParam type="int" name="id_merge_index" value="1"/></PeptideIdentification></IdentificationRun></IdXML>"""  # noqa: E501


def test_idxml(tmp_path):
    (path := tmp_path / "run.idXML").write_text(IDXML)
    reader, (first, second) = read(path)
    assert (first["spectrum_file"], first["spectrum_id"]) == ("b.mzML", "function=2 process=0 scan=7")
    assert (first["peptide"], first["sequence"]) == ("-.n[42.0106]ACM[15.9949]K.-", "ACMK")
    assert first["calculated_mass"] == pytest.approx(first["precursor_mass"], abs=0.001)
    assert (first["is_decoy"], second["is_decoy"], first["id_key"] == second["id_key"] != 0) == (False, True, True)
    assert {"xcorr", "ln_expect"} <= set(reader.features)
    assert (reader.report.engine, list(reader.report.left_out)) == ("Comet", ["MS:1001491"])


# Encoded by the reference implementation, pynumpress.
MZ, INTENSITIES = [100.0, 101.5, 250.123456, 250.2, 251.0, 1999.999, 2000.5], [0, 1, 15, 16, 255, 70000, 2e9]
ENCODED = {
    "linear prediction": "40f86a00000000008096980070e09a002a1e70eacd55d13a9a111c3a8b6a98f00495",
    "positive integer": "8717f6016ff307111000495377",
    "short logged float": "40a770000000000000001f087e203421fc40bd82f9fa",
}


@pytest.mark.parametrize("kind", ["positive integer", "short logged float"])
@pytest.mark.parametrize("terms", [["{}"], ["{} followed by zlib compression"], ["{}", "zlib compression"]])
def test_numpress(tmp_path, kind, terms):
    def array(name, method):
        data = bytes.fromhex(ENCODED[method])
        text = base64.b64encode(zlib.compress(data) if "zlib" in terms[-1] else data).decode()
        names = ["32-bit float", *(term.format(f"MS-Numpress {method} compression") for term in terms), name]
        tags = "".join(f'<cvParam cvRef="MS" accession="MS:0" name="{name}" value=""/>' for name in names)
        return f"<binaryDataArray>{tags}<binary>{text}</binary></binaryDataArray>"

    arrays = array("m/z array", "linear prediction") + array("intensity array", kind)
    spectrum = f'<spectrum id="scan=1"><binaryDataArrayList>{arrays}</binaryDataArrayList></spectrum>'
    (path := tmp_path / "a.mzML").write_text(
        f'<mzML version="1.1.0"><run><spectrumList>{spectrum}</spectrumList></run></mzML>'
    )
    [found] = read_spectra(path)
    assert found.mz == pytest.approx(MZ, abs=2e-4)
    assert found.intensities == pytest.approx(INTENSITIES, rel=4e-4)


def test_numpress_that_is_cut_off_is_refused():
    with pytest.raises(ValueError, match="cut off"):
        decode_pic(bytes.fromhex(ENCODED["positive integer"])[:-1])


TABLES = {
    "FragPipe": [
        "Spectrum!Peptide!Modified Peptide!Probability!Protein!Protein ID!Mapped Genes!Mapped Proteins",
        "a.1.1.2!PEMK!PEM[147]K!0.75!sp|P1|A!P1!B!sp|P2|B, sp|P3|C",
        "a.2.2.2!GGGK!!0.5!rev_sp|P1|A!P1",
    ],
    "MS2Rescore": [
        "peptidoform!spectrum_id!is_decoy!score!qvalue!pep!protein_list",
        "PEM[Oxidation]K/2!1!False!3!0!0.25!['sp|P1|A', 'sp|P2|B', 'sp|P3|C']",
        "GGGK/2!2!True!0!1!0.5!['rev_sp|P1|A']",
    ],
    "mokapot": [
        "SpecId!Label!ScanNr!Peptide!mokapot score!mokapot q-value!mokapot PEP!Proteins",
        'a!True!1!K.PEM[16]K.A!3!0!0.25!"sp|P1|A\tsp|P2|B\tsp|P3|C"',
        "b!False!2!K.GGGK.A!0!1!0.5!rev_sp|P1|A",
    ],
}


@pytest.mark.parametrize("tool", TABLES)
def test_scored_tables_of_other_tools(tmp_path, tool):
    path = write_rows(tmp_path / "table.tsv", [line.split("!") for line in TABLES[tool]])
    first, second = pa.concat_tables(read_scored(path, 2**20)).to_pylist()
    assert (first["proteins"], first["pep"], "PEM[" in first["peptide"]) == (
        ["sp|P1|A", "sp|P2|B", "sp|P3|C"],
        0.25,
        True,
    )
    assert (second["proteins"], "GGGK" in second["peptide"]) == (["rev_sp|P1|A"], True)
    assert [first["is_decoy"], second["is_decoy"]] == ([None, None] if tool == "FragPipe" else [False, True])


def test_a_search_result_is_no_scored_table(study):
    with pytest.raises(InputError, match="give it to `percogrid run`"):
        list(read_scored(study[0], 2**20))
