"""The whole spelling of a column of peptides."""

import random

import numpy as np
import pyarrow as pa
import pytest
from pyteomics import mass

from percogrid.engine.chemistry.labels import LABELS, ON_CYSTEINE, TMT, UNLABELLED
from percogrid.engine.combining.spellings import lent_to_silent
from percogrid.engine.formats.searches.records import FileReport
from percogrid.engine.formats.writers.peptides import peptide_of
from percogrid.engine.loading.fixed_mods import Completion
from percogrid.engine.loading.mass_check import MassCheck
from percogrid.engine.naming.peptides import Peptidoform
from percogrid.engine.quantification.ion_keys import UNKNOWN, AcceptedPeptides, ion_keys
from percogrid.engine.sites.placements import placements_of

CARBAMIDOMETHYL = 57.021464


@pytest.mark.parametrize(
    ("given", "label", "whole"),
    [
        ("KACK", TMT, "[+229.1629]-K[+229.1629]AC[+57.0215]K[+229.1629]"),
        ("[+42.0106]-AK[+114.0429]C[+125.0477]R", TMT, "[+42.0106]-AK[+114.0429]C[+125.0477]R"),
        ("Q[-17.0265]AR", TMT, "[+229.1629]-Q[-17.0265]AR"),
        ("Q[-17.0265]AR", UNLABELLED, "[-17.0265]-QAR"),
        ("AEGTDLA[-0.9840]", UNLABELLED, "AEGTDLA-[-0.9840]"),
        ("[+203.0794]?AM[INFO:CK]CR", TMT, "[+203.0794]?[+229.1629]-AM[INFO:CK]C[+57.0215]R"),
    ],
)
def test_known_peptides(given, label, whole):
    assert Completion(CARBAMIDOMETHYL, label).of_column(pa.array([given])).to_pylist() == [whole]


def test_a_column_is_completed_as_its_peptides_are_one_by_one():
    chance = random.Random(1)
    shifts = ["+42.0106", "-17.0265", "+15.9949", "-0.9840", "+229.1629", "INFO:RCK"]
    texts = []
    for _ in range(300):
        sequence = "".join(chance.choices("ACKRQGM", k=chance.randint(1, 6)))
        mods = [(chance.randint(-1, len(sequence) + 1), chance.choice(shifts)) for _ in range(chance.randint(0, 3))]
        texts.append(Peptidoform(sequence, tuple(sorted(mods))).proforma)
    for label in LABELS[::3]:
        for completion in (Completion(CARBAMIDOMETHYL, label), Completion(0, label, moves_termini=False)):
            assert completion.of_column(pa.array(texts)[7:]).to_pylist() == list(map(completion.of_text, texts[7:]))


def test_a_text_that_is_no_peptide_stays():
    rows = pa.table({"sequence": [None, "ACK"], "proforma": ["C[K 12", "ACK"]})
    assert Completion(CARBAMIDOMETHYL).of_table(rows)["proforma"].to_pylist() == ["C[K 12", "AC[+57.0215]K"]


def shown(label, peptides, on_cysteine=CARBAMIDOMETHYL):
    return {"on_cysteine": on_cysteine, "label": label, "peptides": peptides}


def test_runs_that_tell_little_follow_the_others_and_runs_that_differ_add_nothing():
    silent = [shown(None, 0, None), shown("no label", 2, 0.0)]
    assert Completion.agreed_by([shown("TMT", 900), *silent]) == Completion(CARBAMIDOMETHYL, TMT)
    assert Completion.agreed_by([shown("TMT", 900), shown("no label", 900)]) == Completion(CARBAMIDOMETHYL)
    assert Completion.agreed_by(silent[:1]) == Completion()

    runs = [{"unit": "M+H", "on_cysteine": 0.0, "label": "no label", "shown": mods} for mods in silent]
    runs.append({"unit": "M+H", "on_cysteine": CARBAMIDOMETHYL, "label": "TMT", "shown": shown("TMT", 900)})
    assert {(mods["on_cysteine"], mods["label"]) for mods in lent_to_silent(runs)} == {(CARBAMIDOMETHYL, "TMT")}


def test_a_modification_that_was_moved_to_its_terminus_is_not_taken_for_fixed():
    peptide = peptide_of({"peptide": "K.A[42.0106]CK.A", "proforma": "[+42.0106]-AC[+57.0215]K"}, None)
    assert {mod.term.name for mod in peptide.fixed} == {"Carbamidomethyl"}


@pytest.mark.parametrize("on_cysteine", ON_CYSTEINE)
def test_what_was_added_is_no_site_even_where_variable_modifications_take_its_place(on_cysteine):
    given = pa.array(["ACKR", "[+43.0058]-AC[+119.0041]K[+114.0429]R"])
    for label in LABELS:
        completion = Completion(on_cysteine, label)
        found = placements_of(completion.of_column(given), completion.sites)
        assert found.matches[found.is_variable].tolist() == [1, 1, 1], label.name


def test_ions_find_their_peptides_whether_or_not_the_table_spells_the_label():
    bare = pa.array(["ACIK", "ACLK", "EDK", "GGCK"])
    [heavy] = (label for label in LABELS if label.name == "dimethyl +36")
    whole = Completion(CARBAMIDOMETHYL, heavy).of_column(bare)
    accepted = AcceptedPeptides.of(whole)

    def peptides_of(ions):
        return accepted.of_ions(ion_keys(ions))

    np.testing.assert_array_equal(peptides_of(bare), [0, 1, 2, 3])
    np.testing.assert_array_equal(peptides_of(whole), [0, 1, 2, 3])
    # Where the table spells the label, a bare ion is of the unlabelled peptide.
    np.testing.assert_array_equal(peptides_of(pa.concat_arrays([whole[:3], bare[3:]])), [0, 1, 2, UNKNOWN])


@pytest.mark.parametrize(("light", "label"), [(0, "SILAC K+8 R+10"), (20, "no label")])
def test_a_label_is_shown_only_if_every_peptide_has_it(light, label):
    chance = random.Random(1)
    sequences = ["".join(chance.choices("ADEFGST", k=8)) + chance.choice("KR") for _ in range(100)]
    heavy = {"K": 8.014199, "R": 10.008269}
    masses = [mass.fast_mass(text, charge=1) + heavy[text[-1]] * (at >= light) for at, text in enumerate(sequences)]
    columns = dict.fromkeys(("psm_id", "sequence", "proforma"), sequences)
    rows = pa.table({**columns, "charge": [2] * 100, "precursor_mass": masses, "calculated_mass": masses})
    check = MassCheck(rows, FileReport("PIN", lists_spectra=False, lists_fixed_mods=False))
    assert check.implicit_fixed_mods["shown"] == shown(label, 100, on_cysteine=None)
