"""The reporter ions' masses, from their formulas, and the names of their channels."""

import pytest

from percogrid.engine.chemistry.reporters import KITS, REPORTER_MZ, channel_named, in_channel_order, looks_like_channel

HYDROGEN = 1.00782503207
NITROGEN = 14.0030740048
ELECTRON = 0.00054857991
CARBON_13 = 1.0033548378
NITROGEN_15 = 0.9970348934


def test_masses_follow_from_the_formulas():
    tmt = 8 * 12 + 16 * HYDROGEN + NITROGEN - ELECTRON
    itraq = 6 * 12 + 13 * HYDROGEN + 2 * NITROGEN - ELECTRON
    itraq_nitrogens = {113: 0, 114: 0, 115: 1, 116: 1, 117: 1, 118: 2, 119: 2, 121: 2}
    assert len(REPORTER_MZ) == 26
    for channel, mz in REPORTER_MZ.items():
        nominal = int(channel[:3])
        is_tmt = nominal >= 126
        nitrogens = int(channel.endswith("N")) if is_tmt else itraq_nitrogens[nominal]
        carbons = nominal - (126 if is_tmt else 113) - nitrogens
        expected = (tmt if is_tmt else itraq) + carbons * CARBON_13 + nitrogens * NITROGEN_15
        assert mz == pytest.approx(expected, abs=2e-6 if is_tmt else 1e-4)


def test_kits_are_in_order():
    for size, channels in KITS.items():
        assert len(channels) == size
        assert in_channel_order(reversed(channels)) == list(channels)
    assert in_channel_order(["10", "2", "1"]) == ["1", "2", "10"]


def test_a_channel_is_known_by_its_name_and_its_mass():
    for channel, mz in REPORTER_MZ.items():
        assert {channel_named(text) for text in (channel, channel.lower(), f"Ion_{mz:.3f}", str(mz))} == {channel}


@pytest.mark.parametrize(
    "text",
    ["127", "127_N", "TMT127N", "TMT10-127N", "TMT10plex127N", "tmtpro_127n", "X127N", "Abundance: 127N", "127,125"],
)
def test_spellings(text):
    assert channel_named(text) == "127N"


@pytest.mark.parametrize("text", ["127.1", "128.13", "136N", "126N", "127D", "132", "120"])
def test_names_of_no_single_channel(text):
    assert looks_like_channel(text)
    assert channel_named(text) is None


@pytest.mark.parametrize("text", ["", "1", "tmt_1", "TMT10", "scan", "Ion_126.128_SignalToNoise"])
def test_other_names(text):
    assert not looks_like_channel(text)
