"""What only a whole file tells of its names: which clean-ups they need, and how its decoys are marked."""

import random

import pytest
from loaded import Loaded

from percogrid.engine.naming.decoys import unmarked
from support import write_rows


def loaded(tmp_path, fields, is_decoy=lambda row: False, **options):
    """A PIN with these protein fields, and another peptide in each row."""
    rng = random.Random(0)
    rows = [
        [
            f"s{row}",
            "-1" if is_decoy(row) else "1",
            str(row),
            str(rng.random()),
            "".join(rng.choices("ADEFGHLMN", k=9)),
            text,
        ]
        for row, text in enumerate(fields)
    ]
    return Loaded(
        write_rows(tmp_path / "a.pin", [["SpecId", "Label", "ScanNr", "x", "Peptide", "Proteins"], *rows]), **options
    )


PLAIN = [f"P{number}" for number in range(200)]


@pytest.mark.parametrize("block_bytes", [300, 2**20])
@pytest.mark.parametrize(
    ("fields", "expected", "said"),
    [
        ([f"m({n})" for n in range(30)] + PLAIN, ["m(0)"], ""),  # the top alone looks like positions
        ([f"clone({n % 7})" for n in range(60)], ["clone(0)"], ""),  # each has peptides that begin differently
        ([f"l(2)gl({n}),mutant(1)({n})" for n in range(60)], ["l(2)gl", "mutant(1)"], "the peptide's position"),
        ([f"P1({n})\tP1({n + 99})" for n in range(60)], ["P1"], "the peptide's position"),
        (["P1(pre=K,post=A)", *PLAIN], ["P1"], "flanking residues"),
        (["[2Fe-2S]", *PLAIN], ["[2Fe-2S]"], ""),
        (["[P1, P2]", *(f"[{name}]" for name in PLAIN)], ["P1", "P2"], "brackets around"),
        (["AB1,AB2", "P1\tP2", *PLAIN], ["AB1,AB2"], "part of a name"),  # this file parts proteins by tabs
        (["AB1,AB2", *["P1;P2"] * 9, *PLAIN], ["AB1,AB2"], "part of a name"),
        (["Abc;Xy9", *PLAIN], ["Abc;Xy9"], "part of a name"),
        (["P3,P4", "P1\tP2", *PLAIN], ["P3", "P4"], "is split"),  # both have matches of their own
        (["AB1,AB2", *PLAIN], ["AB1", "AB2"], "is split"),
        (["mutant 1", "mutant 2", *PLAIN], ["mutant 1"], "kept whole"),
        (["Kinase 1, isoform 2", "Kinase 1, isoform 3", *PLAIN], ["Kinase 1, isoform 2"], "kept whole"),
        (["AB1 Kinase, putative", "AB1 Kinase, put...", *PLAIN], ["AB1"], "first word"),
        (["sp|P02769|ALBU Albumin", "sp|P02769|ALBU Serum albumin", *PLAIN], ["sp|P02769|ALBU"], "first word"),
    ],
)
def test_a_name_changes_only_where_the_file_shows_the_need(tmp_path, fields, expected, said, block_bytes):
    run = loaded(tmp_path, fields, block_bytes=block_bytes)
    assert run["proteins"][0] == expected
    assert said in run.adjustments if said else not run.adjustments


@pytest.mark.parametrize("block_bytes", [200, 2**20])
@pytest.mark.parametrize(
    ("form", "mark"), [("rev{}", "rev"), ("r{}", "r"), ("FAKE-{}", "FAKE-"), ("{}.inv", ".inv"), ("{}x", "x")]
)
def test_the_labels_show_a_mark_that_no_list_has(tmp_path, form, mark, block_bytes):
    targets = [f"ECA{number:04}" for number in range(100)] + ["REV1_HUMAN"]
    run = loaded(
        tmp_path, targets + [form.format(name) for name in targets[50:]], lambda row: row > 100, block_bytes=block_bytes
    )
    assert [found.text for found in run.marks] == [mark] and not run.warnings
    assert [unmarked(name, run.marks) for [name] in run["proteins"]] == targets + targets[50:]


def test_a_mark_is_found_though_no_target_has_its_decoy_and_none_is_made_up(tmp_path):
    def mark(decoys):
        found = loaded(tmp_path, [f"ECA{n:04}" for n in range(50)] + decoys, lambda row: row >= 50).marks
        return found[0].text if found else None

    assert mark([f"revECA{n:04}" for n in range(900, 950)]) == "rev"
    assert mark([f"ECA{n:04}" for n in range(900, 950)]) is None
    assert mark([f"ECA{n:04}" for n in range(50)]) is None
