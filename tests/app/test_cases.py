"""Files that real tools write, each beside a control that says the same in the plainest way."""

import gzip
import re
import shutil
from functools import cache

import pytest

import percogrid
from leaks import entrapment_error
from percogrid import InputError, Settings
from support import case, data, percogrid_command

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def rescored(tmp_path_factory):
    @cache
    def run(name, **settings):
        path = data(name) if "/" in name else case(name)
        [result] = percogrid.run(path, tmp_path_factory.mktemp("case"), settings=Settings(**settings)).datasets.values()
        rows = result.summary["runs"][0]["rows"]
        assert rows["read"] == rows["kept"] + sum(rows["dropped"].values())
        assert rows["kept"] == len(result.psms())
        return result

    return run


def count(result, level="psms", q=0.01):
    return len(getattr(result, level)(q))


@pytest.mark.parametrize(
    ("name", "control"),
    [
        ("sciex.sage.tsv.gz", "thermo.sage.tsv.gz"),
        ("sciex_titles.dat.gz", "mascot/F015264.dat"),
        ("row_per_protein_iprg.pin.gz", "control_iprg.pin.gz"),
        ("comma_proteins_iprg.pin.gz", "control_iprg.pin.gz"),
        ("semicolon_headers.pin.gz", "control_base.pin.gz"),
        ("searchgui_mark.pep.xml.gz", "bsa/BSA1.pep.xml.gz"),
        ("msfragger43_charge_in_peptide.pin.gz", "pin/msfragger_trailing_tabs.pin"),
    ],
)
def test_a_case_equals_its_control(rescored, name, control):
    ours, theirs = rescored(name), rescored(control)
    assert ours.trusted
    assert len(ours.psms()) == len(theirs.psms())
    forms = [set(result.peptides()["proforma"].to_pylist()) for result in (ours, theirs)]
    assert len(forms[0] & forms[1]) > 0.95 * max(map(len, forms))  # equal scores are settled by a hash of the row
    for level, counts in theirs.summary["counts"].items():
        assert ours.summary["counts"][level] == pytest.approx(counts, rel=0.02)
    assert (
        sorted(ours.proteins(0.01)["proteins"].to_pylist())[:9]
        == sorted(theirs.proteins(0.01)["proteins"].to_pylist())[:9]
    )


@pytest.mark.parametrize("name", ["merged_fractions.pin.gz", "no_scannr.pin.gz"])
def test_different_spectra_do_not_compete(rescored, name):
    assert len(rescored(name).psms()) == 6000
    assert count(rescored(name)) == pytest.approx(count(rescored("control_base.pin.gz")), rel=0.05)


def test_the_matches_of_a_scan_compete_where_expmass_is_the_peptides(rescored):
    result, control = rescored("expmass_is_calcmass_yeast.pin.gz"), rescored("pin/yeast_entrapment.pin")
    assert len(result.psms()) == pytest.approx(len(control.psms()), rel=0.1)
    assert count(result) == pytest.approx(count(control), rel=0.05)
    assert "ExpMass holds the peptide's mass" in result.warnings[0]


def test_a_row_number_is_not_taken_for_time(rescored):
    result = rescored("rownumber_scannr_yeast.pin.gz")
    assert 1050 < count(result) < 1300
    assert entrapment_error(result) <= 0.015
    assert not any("Retention" in name for name in result.summary["runs"][0]["derived_features"]["used"])


def test_chimeric_keeps_co_isolated_peptides(rescored):
    control = count(rescored("thermo.sage.tsv.gz"))
    assert count(rescored("chimera.sage.tsv.gz")) < 0.8 * control
    assert count(rescored("chimera.sage.tsv.gz", chimeric=True)) == pytest.approx(control, rel=0.05)


def test_chimeric_keeps_a_true_error_rate_among_five_ranks(rescored):
    for name in ("hcd_slices", "tmt_f13"):
        result = rescored(f"spectra/{name}.pin.gz", chimeric=True, entrapment="entrapment_", proteins=None)
        assert result.summary["entrapment"]["holds"]
        forms = [(row["scan"], row["precursor_mass"], row["sequence"].replace("I", "L")) for row in result.rows("psms")]
        assert len({form[:2] for form in forms}) < len(set(forms)) == len(forms)
    assert entrapment_error(rescored("pin/yeast_entrapment.pin", chimeric=True, proteins=None)) <= 0.015


@pytest.mark.parametrize("flags", [[], ["--model-per", "run"]])
def test_two_files_of_the_same_spectra_are_counted_once(rescored, tmp_path, flags):
    (folder := tmp_path / "fragpipe").mkdir()
    shutil.copy(data("pin/msfragger_trailing_tabs.pin"), folder / "run1.pin")
    shutil.copy(data("pin/msbooster_crlf.pin"), folder / "run1_edited.pin")
    done = percogrid_command("run", folder, "-o", tmp_path / "out", *flags)
    assert done.returncode == 0
    assert re.search(r"run1\.pin: holds the same spectra as \S*run1_edited\.pin", done.stderr)
    assert count(percogrid.open_result(tmp_path / "out")) == count(rescored("pin/msbooster_crlf.pin"))


def test_two_engines_files_of_one_search_are_counted_once_and_other_runs_are_not_touched(tmp_path):
    paths = [data(f"bsa/{name}") for name in ("BSA1.pin", "BSA1.sqt", "BSA2.pin", "BSA3.pin")]
    result = percogrid.run(paths, tmp_path, settings=Settings(model_per="run", proteins=None)).datasets["pooled"]
    assert (len(result.summary["runs"]), len(result.summary["skipped_inputs"])) == (3, 1)
    assert "BSA1" in result.summary["skipped_inputs"][0]["path"]


def test_peptides_are_not_reported_as_proteins(rescored):
    result = rescored("peptide_as_protein.pin.gz")
    assert result.levels == ["psms", "peptides"]
    [warning] = [warning for warning in result.warnings if "protein" in warning.partition(": ")[2]]
    assert "no real proteins" in warning
    assert count(result) == count(rescored("control_base.pin.gz"))


def test_listed_modifications_are_read(rescored):
    control = {row["psm_id"]: row["proforma"] for row in rescored("control_base.pin.gz").rows("psms")}
    rows = list(rescored("hash_mods.pin.gz").rows("psms"))
    assert [row["proforma"] for row in rows] == [control[row["psm_id"]] for row in rows]
    assert all(row["sequence"] == re.sub(r"\[.*?\]", "", row["proforma"]) for row in rows)


def test_native_ids_are_kept_as_given(rescored):
    given = {
        line.split("\t")[5] for line in gzip.decompress(case("sciex.sage.tsv.gz").read_bytes()).decode().splitlines()
    } - {"scannr"}
    assert set(rescored("sciex.sage.tsv.gz").psms()["spectrum_id"].to_pylist()) == given


def test_idxml_gives_what_the_same_search_gives_as_pin(rescored):
    result, control = rescored("msfragger.idXML.gz"), rescored("pin/msbooster_crlf.pin")
    assert count(result) > 1100
    ours, theirs = (
        {(row["scan"], row["sequence"], row["charge"], row["is_decoy"]) for row in one.rows("psms")}
        for one in (result, control)
    )
    assert ours == theirs


def test_a_feature_called_rt_is_a_feature(rescored):
    assert len(rescored("feature_named_rt.pin.gz", preset="classic").summary["weights"]) == 16  # and the bias


def test_comet_2020_is_converted(tmp_path):
    items = gzip.decompress(case("comet_2020.mzid.gz").read_bytes()).count(b"<SpectrumIdentificationItem ")
    assert percogrid.convert(case("comet_2020.mzid.gz"), tmp_path / "out.pin")["psms"] == items > 0


def test_a_huge_attribute_is_refused_by_its_limit(tmp_path):
    with pytest.raises(InputError, match="longer than the limit of 16 MiB"):
        percogrid.run(case("long_attribute.mzid.gz"), tmp_path)


def test_a_label_column_and_an_inner_mark_tell_decoy_proteins(tmp_path):
    result = percogrid.infer_proteins(case("searchgui_label_column.pout.gz"), tmp_path)
    assert count(result, "proteins") == pytest.approx(343, rel=0.05)
    assert not any("REVERSED" in name for own in result.proteins(1)["proteins"].to_pylist() for name in own)


def test_mokapots_tables_are_read_with_their_decoys(tmp_path):
    result = percogrid.infer_proteins(
        [case(f"ms2rescore_mokapot{kind}.psms.txt.gz") for kind in ("", ".decoy")], tmp_path
    )
    rows = result.proteins().to_pylist()
    assert result.trusted
    assert all(re.fullmatch(r"(rev_)?HPRR\d+_\w+", name) for row in rows for name in row["proteins"] if "HPRR" in name)
    assert all(row["is_decoy"] == row["proteins"][0].startswith("rev_") for row in rows)
    assert min(result.summary["proteins"]["decoys"], count(result, "proteins")) > 100


def test_unmarked_decoys_in_a_file_of_their_own_are_not_taken_for_targets(tmp_path):
    with pytest.raises(InputError, match=r"prosit_decoy\.psms\.gz: .*--decoy"):
        percogrid.infer_proteins([case(f"prosit_{kind}.psms.gz") for kind in ("target", "decoy")], tmp_path)


def test_a_bad_first_row_is_no_header(tmp_path):
    with pytest.raises(InputError, match="line 1, column 'probability'"):
        percogrid.infer_proteins(case("prot_row1_nan.tsv"), tmp_path)
