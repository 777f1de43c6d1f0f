"""Files whose names, masses or scores an earlier release changed, each with its right result."""

import csv
import gzip
import re
from collections import Counter

import pytest
from loaded import Loaded
from lxml import etree

import percogrid
from percogrid.engine.formats.spectra.files import read_spectra
from support import case, data, percogrid_command, read_rows

pytestmark = pytest.mark.slow

PROTON = 1.00727646688
QUICKLY = percogrid.Settings(preset="classic", iterations=1, proteins=None, leak_guard=False)


def rescored(path, folder, settings=QUICKLY, **more):
    [result] = percogrid.run(path, folder / "out", settings=settings, **more).datasets.values()
    return result


def flashlfq(result, folder):
    return read_rows(percogrid.export(result, folder / "lfq.tsv", format="flashlfq", q=1)[0])[1:]


def test_brackets_stay_in_a_name_unless_the_engine_added_them():
    names = Counter(name for own in Loaded(case("parentheses.pin.gz"))["proteins"] for name in own if "SIM" not in name)
    given = re.findall(r"\t([^\t\n]*\(\d\)[^\t\n]*)", gzip.decompress(case("parentheses.pin.gz").read_bytes()).decode())
    assert names == Counter(given) and names.keys() >= {"l(2)gl", "mutant(1)", "mutant(2)"}
    said = " ".join(percogrid_command("inspect", data("tide/decoy.txt.gz")).stdout.split())
    assert "Adjusted A number in brackets after each protein is taken as the peptide's position" in said


def test_modifications_of_unknown_name_make_six_peptides_with_their_masses(tmp_path):
    result = rescored(case("unknown_mod_msms.txt"), tmp_path)
    assert {row[4]: float(row[5]) for row in flashlfq(result, tmp_path)} == pytest.approx(
        {
            **{"LIFAGKQLEDGR": 1345.7354, "LIFAGK[+114.0429]QLEDGR": 1459.7783, "LIFAGK[+14.0157]QLEDGR": 1359.7511},
            **{"GPPGPAGER": 836.4141, "GPP[+15.9949]GPAGER": 852.409, "[-17.0265]-QLEDGRK": 827.4138},
        },
        abs=1e-4,
    )
    assert "-.GPP[Hydroxyproline]GPAGER.-" in result.peptides(1)["peptide"].to_pylist()


def test_maxquants_tmt_is_found_from_the_spectra(tmp_path):
    spectra = data("spectra/tmt_f13.mgf.gz")
    result = rescored(case("tmt_msms.txt.gz"), tmp_path, spectra=spectra)
    tree = etree.parse(percogrid.export(result, tmp_path / "x.mzid")[0])
    for peptide in tree.iterfind(".//{*}Peptide"):
        labels = peptide.findall("{*}Modification/{*}cvParam[@accession='UNIMOD:737']")
        assert len(labels) == 1 + peptide[0].text.count("K")
    precursors = [spectrum.precursor_mz for spectrum in read_spectra(spectra)]
    items = tree.findall(".//{*}SpectrumIdentificationItem")
    given = [precursors[int(item.getparent().get("spectrumID").removeprefix("index="))] for item in items]
    assert len(items) == 1018
    assert [float(item.get("calculatedMassToCharge")) for item in items] == pytest.approx(given, abs=0.6)


def test_the_simple_error_is_used_where_the_other_holds_a_label():
    run = Loaded(case("fixed_label_msms.txt"))
    errors = [
        (row["precursor_mass"] - row["calculated_mass"]) / (row["calculated_mass"] - PROTON) * 1e6 for row in run.rows
    ]
    assert errors == pytest.approx([-0.51832231, 0.18370291, 0.18370291], abs=1e-4)
    assert run["proforma"][0] == "AADEVLAEAK[+45.0294]K[+45.0294]PR"


def test_a_logarithm_stays_one_and_a_bare_prefix_is_found(tmp_path):
    run = Loaded(case("erwinia_comet.idXML.gz"))
    given = re.findall(rb'lnExpect" value="([^"]+)', gzip.decompress(case("erwinia_comet.idXML.gz").read_bytes()))
    assert run["feature:comet:lnexpect"] == pytest.approx(list(map(float, given)), abs=1e-5)
    result = rescored(case("erwinia_comet.idXML.gz"), tmp_path, percogrid.Settings(preset="classic", iterations=1))
    assert result.summary["runs"][0]["decoy_mark"] == {"text": "rev", "place": "prefix"}
    groups = result.proteins().to_pylist()
    assert len(groups) > 1000
    assert all(name.startswith("rev") == group["is_decoy"] for group in groups for name in group["proteins"])


def test_the_gain_is_over_the_engines_own_score(tmp_path):
    summary = rescored(case("omssa.idXML.gz"), tmp_path).summary
    assert summary["model"]["best_single_feature"] == "-OMSSA"
    assert summary["psms"]["raw_score"]["accepted"]["0.01"] == 271


def test_encyclopedias_peptides_of_one_scan_do_not_compete(tmp_path):
    result = rescored(case("encyclopedia.features.txt.gz"), tmp_path, percogrid.Settings(proteins=None))
    assert len(result.psms(0.01)) == pytest.approx(2870, rel=0.05) and result.trusted
    assert all(row["psm_id"].endswith(f"+{row['charge']}") for row in result.rows("psms"))


def test_mokapots_newer_table_gives_proteins(tmp_path):
    groups = percogrid.infer_proteins(case("mokapot_main.targets.psms.tsv"), tmp_path).proteins().to_pylist()
    assert [group["proteins"] for group in groups] == [["P1"], ["P2"]]


def test_zstd_and_truncation_give_the_same_peaks():
    [first], [second] = (list(read_spectra(case(f"{name}.mzML"))) for name in ("zstd", "truncation"))
    assert len(first.mz) > 10 and 50 < first.mz[0] < first.mz[-1] < 3000
    assert first.mz == pytest.approx(second.mz, rel=1e-6) and first.intensities == pytest.approx(
        second.intensities, rel=1e-2
    )


@pytest.mark.parametrize(
    "name",
    [
        *("pin/msgf_default_direction.pin", "pin/msfragger_trailing_tabs.pin", "pin/yeast_entrapment.pin"),
        *("iprg2016_sage/A1.pin.gz", "study/W_S1_01.pin.gz", "percolator-xml/pin.xml", "sqt/combined.sqt"),
        *(
            "mascot/F001326.dat",
            "mascot/F028476.dat",
            "mzid/comet_mzid12.mzid",
            "sage/sage_output.tsv",
            "sage/sage.pin",
        ),
    ],
)
def test_the_check_of_masses_is_silent_on_a_clean_file(name):
    assert "weigh" not in Loaded(data(name)).warnings


def test_maxquants_own_masses_are_exported(tmp_path, caplog):
    with gzip.open(data("maxquant/hela_msms.txt.gz"), "rt") as handle:
        lines = [line for number, line in enumerate(handle) if number % 10 == 0]
    (path := tmp_path / "msms.txt").write_text("".join(lines))
    given = {
        (row["Sequence"], f"{float(row['Retention time']):.2f}"): float(row["Mass"])
        for row in csv.DictReader(lines, delimiter="\t")
    }
    result = rescored(path, tmp_path)
    rows = flashlfq(result, tmp_path)
    assert sum("[-17.0265]-Q" in row[4] for row in rows) > 5
    assert not [text for text in [*result.warnings, *caplog.messages] if "weigh" in text]
    for row in rows:
        assert any(abs(float(row[5]) - mass) < 2e-4 for (sequence, _), mass in given.items() if sequence == row[3])
