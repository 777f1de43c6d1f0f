"""Normalisation, the summary of ions, and the choice of the peptides that measure a group."""

import numpy as np
import pyarrow as pa
import pytest

from percogrid.engine.quantification.design import RunGroup
from percogrid.engine.quantification.ion_keys import AcceptedPeptides, ion_keys
from percogrid.engine.quantification.items import measuring_peptides
from percogrid.engine.quantification.label_free import ion_numbers, summarise_ions
from percogrid.engine.quantification.matching import match_reporters
from percogrid.engine.quantification.normalise import Normalisation


def summarised(values, is_exclusive=None):
    """The abundances of one protein, from its log2 intensities as peptides × samples."""
    values = np.array(values, float)
    peptides, samples = np.nonzero(np.isfinite(values))
    even = Normalisation(np.zeros(values.shape[1]), np.zeros(values.shape[1]), np.zeros(1), np.array([0.1]), faint=15)
    found = summarise_ions(
        items=0 * peptides,
        ions=ion_numbers(peptides, 0 * peptides + 2),
        is_exclusive=np.array(is_exclusive or [True] * len(values))[peptides],
        samples=samples,
        log2_intensities=values[peptides, samples],
        normalisation=even,
    )
    return dict(zip(found.samples.tolist(), found.log2_abundances.tolist(), strict=True))


@pytest.mark.parametrize("changed", [0, 0.25, 0.45])
def test_offsets_are_those_of_the_majority_however_many_rise(changed):
    rng = np.random.default_rng(0)
    loading = rng.normal(0, 1, 8)
    values = rng.normal(24, 2, (2000, 1)) + loading + rng.normal(0, 0.2, (2000, 8))
    values[: int(2000 * changed), 4:] += 1
    values[rng.random(values.shape) < 0.2] = np.nan
    assert Normalisation.of(values).offsets == pytest.approx(loading - np.median(loading), abs=0.04)


def test_a_sample_that_shares_nothing_is_left_as_it_is():
    values = np.tile([20.0, 21.0, np.nan], (50, 1))
    values[0] = [np.nan, np.nan, 30]
    assert Normalisation.of(values).offsets == pytest.approx([-0.5, 0.5, 0])


def test_ratios_come_from_shared_ions_and_not_from_those_that_a_sample_happens_to_have():
    found = summarised([[20, 21, np.nan], [np.nan, 28, 27], [18, np.nan, np.nan]])
    assert [found[1] - found[0], found[2] - found[0]] == pytest.approx([1, 0], abs=0.02)


def test_a_wrong_peak_does_not_bend_the_profile():
    found = summarised([[20, 20, 20, 20], [22, 22, 22, 22], [21, 21, 21, 26], [23, 23, 23, 23]])
    assert np.ptp(list(found.values())) < 0.05


def test_a_sample_with_only_the_peptides_of_a_protein_that_was_set_aside_has_no_abundance():
    shared = [25, 25, 25, 25]
    assert summarised([[24, 24, np.nan, np.nan], shared], [True, False]).keys() == {0, 1}
    assert summarised([[14, 14, np.nan, np.nan], shared], [True, False]).keys() == {0, 1, 2, 3}  # too faint to miss


@pytest.mark.parametrize("exclusive", [[np.nan, np.nan, 25, 25, 25, 25], [16, 16, np.nan, np.nan, np.nan, np.nan]])
def test_an_exclusive_ion_that_is_missed_as_ions_are_costs_no_sample(exclusive):
    assert len(summarised([exclusive, [25] * 6], [True, False])) == 6


def test_one_sample_that_lacks_several_bright_exclusive_ions_has_no_abundance():
    exclusive = [np.nan, *[24] * 9]
    assert summarised([*[exclusive] * 3, [25] * 10], [True, True, True, False]).keys() == set(range(1, 10))


@pytest.mark.parametrize(
    ("accepted", "ion", "is_found"),
    [
        ("AK[+42.0106]R", "AK[+42.0470]R", False),
        ("AY[+79.9663]R", "AY[+79.9568]R", False),
        ("AC[+57.0215]R", "AC[+125.0477]R", False),
        ("AY[+79.9663]R", "AY[+80.0000]R", True),
        ("AY[+79.9663]R", "AY[+79.9700]R", True),
        ("IM[+15.9949]C[+57.0215]R", "LM[+15.9950]CR", True),
        ("[+42.0106]-AR", "A[+42.0106]R", True),
    ],
)
def test_an_ion_is_found_in_any_spelling_but_not_in_another_form(accepted, ion, is_found):
    [number] = AcceptedPeptides.of(pa.array([accepted])).of_ions(ion_keys(pa.array([ion])))
    assert (number == 0) == is_found


def test_only_a_group_without_unique_peptides_is_measured_by_razor_ones_and_is_marked():
    links = pa.table(
        {
            "proforma": ["AAAK", "CCCK", "CCCK", "DDDK", "DDDK"],
            "group": [7, 7, 9, 7, 9],
            "is_unique": [True, False, False, False, False],
            "is_razor": [True, True, False, False, True],
            "is_exclusive": [True, False, False, False, False],
        }
    )
    found, groups = measuring_peptides(links, "group", AcceptedPeptides.of(pa.array(["AAAK", "CCCK", "DDDK"])))
    peptides, places = found.spread(np.arange(3))
    assert (peptides.tolist(), found.items[places].tolist()) == ([0, 2], [0, 1])
    assert groups.to_pydict() == {"group": [7, 9], "is_razor": [False, True]}


def test_the_reporters_of_a_spectrum_with_two_peptides_count_for_neither():
    psms = pa.table({"peptide": [0, 1, 2, 2], "charge": [2, 2, 2, 2]})
    found = match_reporters(
        psms, spectra=np.array([5, 5, 6, 7]), intensities=np.ones((4, 2)), purity=np.full(4, np.nan)
    )
    assert found.intensities.tolist() == [[2, 2]] and found.psms["dropped"] == {"spectrum of several peptides": 2}


def test_numbered_channels_are_those_of_the_kit_or_of_a_table_that_lists_as_many():
    plex = RunGroup("1", [["a"]], {"126": "x", "128C": "y"})
    assert plex.named_channels(["1", "2"]) == {"1": "126", "2": "128C"}
    assert plex.named_channels(list("123456"))["3"] == "128C"
    assert plex.named_channels([str(number) for number in range(1, 11)])["5"] == "128C"
