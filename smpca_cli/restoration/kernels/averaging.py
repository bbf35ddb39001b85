"""Adding overlapping 8 x 8 patches into a picture under a taper, and dividing by their weights."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.compiling import inlined
from smpca_cli.restoration.kernels.lanes import load, splat, store


@inlined
def add_patch(sums: Array, weights: Array, corner: int, patch: Array, weight: float, taper: Array) -> None:
    """The weight is noted at the patch's corner alone, and spread once for all."""
    weights.flat[corner] += weight
    across = load(taper, 0) * weight
    for line in range(8):
        at = corner + line * sums.shape[2]
        store(sums, at, load(sums, at) + load(patch, 8 * line) * across * taper[line])


@inlined
def averaged(sums: Array, weights: Array, taper: Array) -> Array:
    """Works along the flat planes: their margins, at least eight cells wide and empty, absorb the ends."""
    width, spread = sums.shape[2], np.zeros(sums.size, np.float32)
    for at in range(8, sums.size - 7, 8):
        across = splat(0)
        for step in range(8):
            across += load(weights, at - step) * taper[step]
        store(spread, at, across)
    for at in range(8 * width, sums.size - 7, 8):
        down = splat(1e-30)
        for step in range(8):
            down += load(spread, at - step * width) * taper[step]
        store(sums, at, load(sums, at) / down)
    return sums
