"""Clipped noise no longer averages to zero: it lifts the blacks and dims the whites."""

from math import erfc, pi, sqrt

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.description import Noise

# For a true value so many deviations inside a bound, how far inside the clipped cells lie on average.
_TRUE = np.arange(-1.5, 3.01, 0.05)
_SEEN = np.array([z * erfc(-z / sqrt(2)) / 2 for z in _TRUE]) + np.exp(-(_TRUE**2) / 2) / sqrt(2 * pi)


def clipped_deviation(planes: Array, noise: Noise, bounds: tuple[float, float]) -> float:
    """The deviation before clipping, or 0 if nothing was clipped or the noise fades towards black, as counts do."""
    if not noise.is_white or (planes.min() > bounds[0] and planes.max() < bounds[1]):
        return 0.0
    factors = noise.gain.factors[0]
    if factors.min() < 0.35 * factors.max():
        return 0.0
    return sqrt(noise.spectra[0, 0, 0] * np.median(factors))


def unclip(planes: Array, deviation: float, bounds: tuple[float, float]) -> None:
    """Move filtered values, in place, to where the true ones must have been."""
    for plane in planes:
        for bound, inward in zip(bounds, (1, -1), strict=True):
            near = plane < bound + 3 * deviation if inward > 0 else plane > bound - 3 * deviation
            inside = inward * (plane[near] - bound) / deviation
            plane[near] = bound + inward * deviation * np.maximum(np.interp(inside, _SEEN, _TRUE), 0)


def keep_light(planes: Array, means: Array, floors: Array) -> None:
    """Scale each plane about its floor, in place, to the mean it had. Filters favour the dark, quiet patches."""
    for plane, mean, floor in zip(planes, means, floors, strict=True):
        np.maximum(plane, floor, out=plane)
        darkest = plane.min()
        if (light := plane.mean(dtype=np.float64) - darkest) > 0:
            plane -= darkest
            plane *= np.float32((mean - darkest) / light)
            plane += darkest
