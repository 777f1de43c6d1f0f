"""Turn the points of a profile spectrum into peaks."""

from __future__ import annotations

import numpy as np

from percogrid.engine.arrays import Floats

_MAX_STEP = 0.4  # m/z between the points of an ion trap's fastest scan
_MAX_UNDECLARED_STEP = 0.0025  # m/z; no list of peaks has a row of them so close together
_EVEN = 0.2  # by how much of itself a step may differ from the next one


def centroided(mz: Floats, intensities: Floats, is_declared_profile: bool) -> tuple[Floats, Floats]:
    """The m/z and height of each local maximum of a profile. A list of peaks is returned as it is.

    A profile is known by five evenly spaced points in a row, since MGF cannot declare one and converters mislabel some.
    A peak's m/z is the vertex of the parabola through its highest point y1 and the neighbours y0 and y2:
    x1 + step * (y0 - y2) / (2 * (y0 - 2 * y1 + y2)).
    """
    steps = np.diff(mz)
    is_close = (steps > 0) & (steps < (_MAX_STEP if is_declared_profile else _MAX_UNDECLARED_STEP))
    if np.count_nonzero(is_close) < 4:
        return mz, intensities
    is_even = is_close[1:] & (np.abs(np.diff(steps)) <= _EVEN * steps[1:])  # around each inner point
    if not (is_even[:-2] & is_even[1:-1] & is_even[2:]).any():
        return mz, intensities
    padded = np.pad(intensities, 1)
    tops = np.flatnonzero((intensities > padded[:-2]) & (intensities >= padded[2:]))
    before = padded[tops]
    after = padded[tops + 2]
    step = np.pad(np.where(is_even, steps[1:], 0), 1)[tops]
    return mz[tops] + step * (before - after) / (2 * (before - 2 * intensities[tops] + after)), intensities[tops]
