import pyarrow as pa
import pytest

import percogrid
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.study.remarks import in_plain_words, method_notes, shown_warnings
from percogrid.engine.study.wording import warning_lines
from support import data, percogrid_command


@pytest.mark.parametrize(
    ("remark", "on_a_page"),
    [
        ("If so, q-values are TOO LOW: set --decoy-ratio 3.4. Or not.", "If so, q-values are TOO LOW. Or not."),
        ("a.pin: 5 are labelled target; see --decoy-pattern.", "a.pin: 5 are labelled target."),
        ("Rates differ. If they matter, add --fdr-groups length and filter by group_q_value.", "Rates differ."),
        ("Give only one of the two, or count both with --allow-same-spectra.", "Give only one of the two."),
        ("They are approximate, and the column `approximate` marks them.", "They are approximate."),
        ("It is off. --decoy-ratio 3 does not fit.", "It is off. The setting “decoy ratio 3” does not fit."),
        ("Judge a group by its q_value and pep_picked.", "Judge a group by its q-value and PEP."),
        ("They differ in run:EndsInK, run:lnLength.", "They differ in “ends in K”, “length”."),
        ("a--b.pin, q_value.pin: use with care.", "a--b.pin, q_value.pin: use with care."),
    ],
)
def test_a_page_keeps_the_finding_and_names_no_flag_or_column(remark, on_a_page):
    assert in_plain_words(remark) == on_a_page


@pytest.mark.parametrize("method", ["picked", "empirical"])
def test_an_older_results_remarks_on_fido_are_warnings_only_beside_its_list(method):
    of_fido = "8 protein groups share peptides too widely for exact inference."
    summary = {"warnings": ["doubt", "other", of_fido], "doubts": ["doubt"], "proteins": {"q_value": method}}
    expected = (["other"], [of_fido]) if method == "picked" else (["other", of_fido], [])
    assert (shown_warnings(summary), method_notes(summary)) == expected


def test_a_warning_that_datasets_share_is_said_once():
    assert warning_lines({"a": ["x", "y"], "b": ["x"]}) == ["Warning: a, b: x", "Warning: a: y"]


def test_an_ordinary_search_has_notes_and_no_warning(tmp_path):
    said = percogrid_command("run", data("pin/phospho_rep1.pin.gz"), "-o", tmp_path).stderr
    result = percogrid.open_result(tmp_path)
    assert "Warning" not in said and result.warnings == []
    assert any("length 7 or fewer" in note for note in result.notes)


def test_contaminants_are_told_by_the_marks_of_real_databases():
    marked = ["CON__P00761", "sp|Cont_P00761|TRYP_PIG", "contam_sp|P00761|TRYP_PIG", "Contaminant_ALBU_BOVIN"]
    marked += ["[Contaminant]SWISS-PROT:P00761|TRYP_PIG", "sp|cRAP087|P02768|ALBU_HUMAN", "REV__CON__P00761"]
    plain = ["sp|Q01819|CON_DROME", "CON_DROME", "contig_17", "sp|Q12860|CNTN1_HUMAN", "ACON_HUMAN", "CRAP"]
    groups = pa.array([["P1", name] for name in marked + plain])
    found = is_contaminant(groups, [DecoyMark("REV__", "prefix")])
    assert found.tolist() == [True] * len(marked) + [False] * len(plain)
