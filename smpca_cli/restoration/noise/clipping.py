"""Clipped noise no longer averages to zero: it lifts the blacks and dims the whites."""

from math import erfc, pi, sqrt

import numpy as np

from smpca_cli.algebra.tensors import Array

# For a true value so many deviations inside a bound: the chance to be clipped, and the mean distance from the bound.
_TRUE = np.arange(0, 4.01, 0.05)
_CLIPPED = np.array([erfc(z / sqrt(2)) / 2 for z in _TRUE])
_SEEN = _TRUE * (1 - _CLIPPED) + np.exp(-(_TRUE**2) / 2) / sqrt(2 * pi)
LEFT_AT_BOUND = 0.58  # of its deviation is left of noise that is centred on a bound
SAMPLED_CELLS = 3000


def clipped_deviation(distances: Array, share: float, most: float) -> float:
    """The deviation, up to `most`, under which this `share` of cells is clipped. `distances` are from the bound."""
    deviations = most * np.linspace(0.1, 1, 10)
    expected = np.interp(distances / deviations[:, None], _SEEN, _CLIPPED, right=0).mean(axis=1)
    return float(np.interp(share, expected + 1e-9 * np.arange(10), deviations, left=0))


def unclip(planes: Array, bound: float, inward: int, *, share: float, deviation: float) -> None:
    """Move filtered values near a bound, in place, to where the true ones must have been.

    `share` of the noisy cells lay on the bound, and their noise there has this `deviation` as it was measured.
    """
    some = inward * (planes.ravel()[:: planes.size // SAMPLED_CELLS | 1] - bound)
    if deviation := clipped_deviation(some, share, deviation / LEFT_AT_BOUND):
        for plane in planes:
            near = plane < bound + 3 * deviation if inward > 0 else plane > bound - 3 * deviation
            plane[near] = bound + inward * deviation * np.interp(
                inward * (plane[near] - bound) / deviation, _SEEN, _TRUE
            )


def keep_light(planes: Array, means: Array, wanted: Array, *, floor: float | None) -> None:
    """Bring each plane's mean to the `wanted` one, in place: evenly, or in proportion to the light over a `floor`."""
    for plane, mean, amount in zip(planes, means.tolist(), (wanted - means).tolist(), strict=True):
        if floor is not None and (light := mean - floor) > 0:
            plane *= np.float32(1 + amount / light)
            plane -= np.float32(floor * amount / light)
        else:
            plane += np.float32(amount)
