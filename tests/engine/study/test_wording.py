import pyarrow as pa

import percogrid
from percogrid.engine.findings import warning
from percogrid.engine.naming.contaminants import is_contaminant
from percogrid.engine.naming.decoys import DecoyMark
from percogrid.engine.study.wording import warning_lines
from support import data, percogrid_command


def test_a_warning_that_datasets_share_is_said_once():
    shared = warning("missing-values", "x")
    single = warning("joined-files", "y", "Do z.")
    assert warning_lines({"a": [shared, single], "b": [shared]}) == [
        "Warning: a, b: x [missing-values]",
        "Warning: a: y Do z. [joined-files]",
    ]


def test_many_warnings_of_one_code_do_not_hide_another():
    findings = [warning("missing-values", str(number)) for number in range(500)] + [warning("joined-files", "y")]
    lines = warning_lines({"a": findings})
    assert len(lines) == 12 and "490 more" in lines[-1] and "joined-files" in lines[-2]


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
