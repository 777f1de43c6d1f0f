"""The reporter ions of isobaric labels, and the names that their channels go by."""

from __future__ import annotations

import re
from collections.abc import Iterable

# Each channel's m/z, in ascending order: the cation C6H13N2 (iTRAQ) or C8H16N (TMT), with some 13C and 15N.
# TMTpro has the same reporters as TMT, and seven more.
ITRAQ = {
    "113": 113.1073,
    "114": 114.1107,
    "115": 115.1077,
    "116": 116.1111,
    "117": 117.1144,
    "118": 118.1115,
    "119": 119.1148,
    "121": 121.1215,
}
TMT = {
    "126": 126.127726,
    "127N": 127.124761,
    "127C": 127.131081,
    "128N": 128.128116,
    "128C": 128.134436,
    "129N": 129.131471,
    "129C": 129.137790,
    "130N": 130.134825,
    "130C": 130.141145,
    "131N": 131.138180,
    "131C": 131.144500,
    "132N": 132.141535,
    "132C": 132.147855,
    "133N": 133.144890,
    "133C": 133.151210,
    "134N": 134.148245,
    "134C": 134.154565,
    "135N": 135.151600,
}
REPORTER_MZ = ITRAQ | TMT

# The kits by their number of channels, for programs that only number the channels.
KITS = {
    4: ("114", "115", "116", "117"),
    6: ("126", "127N", "128C", "129N", "130C", "131N"),
    8: tuple(ITRAQ),
    **{size: tuple(TMT)[:size] for size in (10, 11, 16, 18)},
}

# A name without N or C is that of the smallest kit which has the channel, where it needs no letter.
_SHORT_NAMES = {name.rstrip("NC"): name for name in (*KITS[6], "134N", "135N")} | {"126C": "126"}
_KIT = r"(?:TMT(?:[-_ ]?PRO)?|ITRAQ)(?:[-_ ]?\d\d?(?:[-_ ]?PLEX|(?=[-_ ])))?"
_WORD = r"(?:ION|REPORTER|CHANNEL|INTENSITY|ABUNDANCE|M/?Z|X)"  # R puts an X before a name that begins with a digit
_CHANNEL_LIKE = re.compile(
    rf"(?:(?:{_KIT}|{_WORD})[-_ :.]*){{0,4}}(?P<number>1[1-3]\d(?:[.,]\d+)?)[-_ ]?(?P<letters>[A-Z]{{0,2}})"
    r"(?:[-_ ](?:INTENSITY|ABUNDANCE))?"
)
_TMT_REACH = 0.0025  # m/z; less than half of the 0.0063 between a channel's N and C
_ITRAQ_REACH = 0.02


def looks_like_channel(text: str) -> bool:
    """Whether a text has the form of a channel's name, be there such a channel or not, as with `127.1` or `136N`."""
    return bool(_CHANNEL_LIKE.fullmatch(text.strip().upper()))


def channel_named(text: str) -> str | None:
    """The channel that a text such as `127N`, `TMT127N`, `iTRAQ4-114` or `Ion_127.125` means, if it means one."""
    found = _CHANNEL_LIKE.fullmatch(text.strip().upper())
    if not found:
        return None
    name = found["number"].replace(",", ".") + found["letters"]
    name = re.sub(r"\.0+$", "", name)  # as a spreadsheet may write 126
    if not re.fullmatch(r"\d{3}\.\d+", name):
        return name if name in REPORTER_MZ else _SHORT_NAMES.get(name)
    # A rounded m/z means a channel only if no other one rounds to it too.
    rounding = 0.5 * 10 ** -len(name.partition(".")[2])
    near = [
        channel
        for channel, mz in REPORTER_MZ.items()
        if abs(mz - float(name)) <= max(rounding, _TMT_REACH if channel in TMT else _ITRAQ_REACH)
    ]
    return near[0] if len(near) == 1 else None


def in_channel_order(channels: Iterable[str]) -> list[str]:
    """Channels from the lightest. Those that have only a number are in the order of that."""
    return sorted(channels, key=lambda channel: REPORTER_MZ.get(channel) or int(channel))
