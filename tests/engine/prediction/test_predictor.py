import sys
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from percogrid.engine.chemistry.labels import LABELS, fixed_on
from percogrid.engine.chemistry.masses import PROTON, neutral_mass
from percogrid.engine.naming.peptides import parse
from percogrid.engine.prediction import deeplc, network
from percogrid.engine.prediction.fixed_mods import complete_sites, infer_fixed_mods, named_fixed_mods
from percogrid.engine.prediction.sites import Sites
from percogrid.engine.prediction.tokens import LONGEST, TOKENS, tokenise

RESIDUES = "ACDEFGHIKLMNPQRSTVWY"
tags = st.sampled_from(["", "", "[+15.9949]", "[-17.0265]", "[INFO:X]", "[+1.0000][+2.0000]"])
peptides = st.builds(
    lambda first, sites, last: (first and f"{first}-") + "".join(map("".join, sites)) + (last and f"-{last}"),
    st.sampled_from(["", "[+42.0106]"]),
    st.lists(st.tuples(st.sampled_from(RESIDUES), tags), min_size=1, max_size=9),
    st.sampled_from(["", "[-0.9840]"]),
)


def tokens_of(*texts):
    return tokenise(Sites.of(pa.array(texts, pa.string())))


def named(text):
    return [letter + (f":{mod.name}" if mod else "") for letter, mod in (TOKENS[t] for t in tokens_of(text)[0].as_py())]


@given(st.lists(peptides, min_size=1, max_size=5))
def test_sites_equal_parsing_one_by_one(texts):
    sites = Sites.of(pa.array(texts))
    letters = ""
    shifts = []
    for sequence, mods in map(parse, texts):
        letters += f"n{sequence}c"
        shifts += [mods.get(site, 0) for site in range(len(sequence) + 2)]
    assert sites.letters.tobytes().decode() == letters
    assert sites.shifts == pytest.approx(shifts)


def test_a_modification_gets_its_token_or_is_left_out():
    assert named("[+229.1629]-M[+16]K[+8.0142]") == ["n:TMT", "M:Oxidation", "K", "c"]
    assert named("K[+42.0106]K[+42.0470]A[+79.9663]")[1:4] == ["K:Acetyl", "K:Trimethyl", "A"]
    assert named("[-17.0265]-QU") == named("Q[-17.0265]C") == ["n", "Q:Gln->pyro-Glu", "C", "c"]
    assert named("W" + "A" * 500 + "K") == ["n", "W", *"A" * (LONGEST - 2), "K", "c"]


@pytest.mark.parametrize("fixed", [{}, {"C": 57.021464}, {"C": 45.987721, "K": 229.162932, "n": 229.162932}])
def test_fixed_modifications_follow_from_the_masses(fixed):
    texts = pa.array(["ACDK", "M[+15.9949]CCR", "KAAK", "LLLR"])
    complete = complete_sites(texts, fixed)
    masses = np.bincount(complete.owners, complete.site_masses) + neutral_mass("", {}) + PROTON
    assert infer_fixed_mods(texts, masses) == fixed
    assert complete.shifts.sum() == pytest.approx(
        15.9949 + sum(n * fixed.get(at, 0) for at, n in zip("CKn", (3, 3, 4), strict=True))
    )


@pytest.mark.parametrize("label", LABELS, ids=lambda label: label.name)
def test_a_named_label_lands_on_the_sites_that_it_has(label):
    sites = complete_sites(pa.array(["ACDKRK"]), named_fixed_mods(57.0, label.name))
    expected = fixed_on("ACDKRK", {}, 57.0, label)
    assert sites.shifts.tolist() == [expected.get(site, 0) for site in range(8)]


def test_the_shipped_network_knows_chromatography():
    def elution(*texts):
        return network.predict_coordinates(tokens_of(*texts))[:, 0]

    # Peptides of the iRT standard, in their order of elution.
    standard = "LGGNEQVTR GAGSSEPVTGLDAK VEATFGVDESNAK TPVISGGPYEYR DGLDAASYYAPVR GTFIIDPGGVIR LFLQFGAQGSPFLK"
    assert (np.diff(elution(*standard.split())) > 0).all()
    assert (np.diff(elution("AVM[+15.9949]DLSEK", "AVMDLSEK", "[+229.1629]-AVMDLSEK[+229.1629]")) > 0.1).all()


def test_a_prediction_is_the_same_to_the_bit_in_any_company():
    rng = np.random.default_rng(0)
    texts = ["".join(rng.choice(list(RESIDUES), size)) for size in [0, 1, 2, 80, *rng.integers(9, 12, 1500)]]
    together = network.predict_coordinates(tokens_of(*texts))
    assert np.isfinite(together).all()
    assert np.array_equal(network.predict_coordinates(tokens_of(*texts[::-7])), together[::-7])
    assert np.array_equal(network.predict_coordinates(tokens_of(texts[9])), together[9:10])


def test_the_weights_are_small_and_keep_every_sum_exact():
    assert len(files("percogrid.engine.prediction").joinpath(network.WEIGHTS_FILE).read_bytes()) <= 10**6
    for layer, taps in enumerate(network.shipped_weights()["site_taps"], 1):
        # Activations are never negative, so no partial sum exceeds that of the weights of one sign.
        widest = max(taps.clip(min=0).sum(axis=(0, 1)).max(), -taps.clip(max=0).sum(axis=(0, 1)).min())
        assert widest * layer * network.CEILING * network.UNIT < 2**24


def test_deeplc_is_given_formulas_and_never_a_name_to_look_up(monkeypatch):
    asked = []

    def predict(texts, **_):
        asked.extend(texts)
        return np.zeros((len(texts), 300))

    monkeypatch.setitem(sys.modules, "deeplc", SimpleNamespace(predict=predict, __spec__=True))
    deeplc.predict_setups(tokens_of("[+42.0106]-PEN[+0.9840]K[+500]", "AK"))
    assert asked == ["[Formula:C2H2O1]-PEN[Formula:H-1N-1O1]K", "AKGG"]
