"""The same search gives the same identifications, however it is written."""

import pytest
from dialects import LABELS, LISTS, MARKS, MODIFIED, SPECTRA, Dialect, identifications
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def plain(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    found = identifications(Dialect().write(study[0], folder / "run.pin"), folder / "out")
    assert found["spectra"] == 1500
    assert min(len(found[level]) for level in ("psms", "peptides", "proteins")) > 80
    return lambda: found  # a function, so that a failure does not print it all


@pytest.mark.parametrize("spectra", SPECTRA)
@settings(max_examples=4)
@given(
    st.randoms(use_true_random=False).map(
        lambda rng: {
            "notation": rng.choice(list(MODIFIED)),
            "mark": rng.choice(MARKS),
            "proteins": rng.choice(list(LISTS)),
            "labels": rng.choice(LABELS),
            "order": rng.randrange(4),
        }
    )
)
def test_any_mix_of_dialects_gives_the_same_identifications(study, plain, tmp_path_factory, spectra, choices):
    folder = tmp_path_factory.mktemp("dialect")
    path = Dialect(spectra=spectra, **choices).write(study[0], folder / "run.pin")
    assert identifications(path, folder / "out") == plain()
