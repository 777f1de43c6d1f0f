import numpy as np
import pyarrow as pa
import pytest

from percogrid.engine.naming.decoys import only_marked
from percogrid.engine.naming.mark_tally import DecoyMarkTally

TARGETS = ["sp|Q920Q2|REV1_MOUSE", "mimic|Random_1_2", "sp|P04618|REV_HV1H2", "REV1_MOUSE"]


@pytest.mark.parametrize(
    "form", ["decoy_{}", "DECOY_{}", "rev_{}", "REV__{}", "XXX_{}", "{}_rev", "{}_SHUFFLED", "sp|REV_{}"]
)
def test_each_kind_of_mark_is_found_and_spares_lookalikes(form):
    proteins = pa.array([[name] for name in TARGETS] + [[form.format(f"P{n}")] for n in range(4)])
    is_decoy = np.arange(8) >= 4
    tally = DecoyMarkTally(None)
    tally.add(proteins, is_decoy)
    assert (only_marked(proteins, tally.marks) == is_decoy).all()
    assert list(tally.findings(False)) == []


def test_labels_that_contradict_accessions_are_reported_once():
    tally = DecoyMarkTally(None)
    for _ in range(2):
        tally.add(pa.array([["A"], ["rev_A"], ["rev_B"], ["rev_C"]]), np.array([False, True, True, False]))
    [finding] = tally.findings(False)
    assert (finding["code"], finding["message"][:6]) == ("mislabelled-decoys", "2 PSMs")
