"""The variance of the white noise in one image, read where pictures have the least energy."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smpca_cli.algebra.tensors import Array

BLOCK = 8
FLOOR = 1e-10
# Orthonormal colour directions: brightness, then two differences.
OPPONENTS = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)


@cache
def _bands(side: int, start: float) -> tuple[Array, Array]:
    """Cosine atoms of a block, and weights that average the finest ones and the band below them."""
    steps = np.arange(side)
    cosines = np.cos(np.pi * np.outer(steps + 0.5, steps) / side)
    cosines /= np.linalg.norm(cosines, axis=0)
    frequency = np.add.outer(steps, steps).ravel() / (2 * side - 2)
    finest, below = frequency >= start, (frequency < start) & (frequency >= start - 0.29)
    used = finest | below
    averages = np.stack([finest[used] / finest.sum(), below[used] / below.sum()])
    return np.kron(cosines, cosines)[:, used].astype(np.float32), averages.astype(np.float32)


def _quiet_energy(planes: Array, start: float) -> tuple[float, float]:
    """Mean energy in the finest band and in the one below it, over the blocks without texture."""
    side = min(BLOCK, *planes.shape[1:])
    step = side if planes.size >= 12_000 else max(1, side // 2)
    windows = sliding_window_view(planes, (side, side), axis=(1, 2))[:, ::step, ::step]
    atoms, averages = _bands(side, start)
    finest, below = averages @ np.square(windows.reshape(-1, side * side) @ atoms).T
    # A perfectly flat block is a border or a burnt-out area, and says nothing about the rest.
    varied = finest > FLOOR
    if 4 * np.count_nonzero(varied) < len(varied):
        return FLOOR, FLOOR
    # Blocks are chosen by the lower band and measured in the finest, so choosing adds no bias.
    order = np.argsort(below[varied])
    finest, below = finest[varied][order], below[varied][order]
    means = np.cumsum(finest) / np.arange(1, len(finest) + 1)
    kept, fewest = len(finest), min(len(finest), max(16, len(finest) // 10))
    for _ in range(4):
        kept = max(fewest, int(np.searchsorted(below, 3 * means[kept - 1])))
    return float(means[kept - 1]), float(below[:kept].sum()) / kept


def _brightness_variance(plane: Array) -> tuple[float, bool]:
    """The noise variance of one plane, and whether its spectrum is as flat as that of noise."""
    finest, below = _quiet_energy(plane, 0.7)
    # Detail fades with frequency and noise does not: take off the part that the slope predicts.
    detail = 0.4 * max(below - 1.15 * finest, 0)
    return max(finest - detail, finest / 8), below < 1.6 * finest


def _planes(image: Array, directions: Array) -> Array:
    return (directions @ image.reshape(3, -1)).reshape(-1, *image.shape[1:])


def _in_colour(image: Array) -> float:
    return _quiet_energy(_planes(image, OPPONENTS[1:]), 0.57)[0]


def _in_brightness(image: Array) -> float:
    return _brightness_variance(image if len(image) == 1 else _planes(image, OPPONENTS[:1]))[0]


def noise_gauge(image: Array) -> tuple[Callable[[Array], float], float]:
    """The measure of noise variance that suits this image and its pseudo-images, and its reading."""
    if min(image.shape[1:]) < 3:
        return (lambda _: FLOOR), FLOOR
    if len(image) == 1:
        return _in_brightness, _in_brightness(image)
    colour = _in_colour(image)
    brightness, flat = _brightness_variance(_planes(image, OPPONENTS[:1]))
    # Pictures have next to no fine colour, so that is the better place. But JPEG drops it, and noise
    # shared by the channels has none.
    return (_in_brightness, brightness) if flat and brightness > 4 * colour else (_in_colour, colour)
