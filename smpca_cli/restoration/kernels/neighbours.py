"""What a cell's neighbours say of it."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.compiling import inlined, kernel
from smpca_cli.restoration.kernels.lanes import Lanes, load, store

REACH = 3


@inlined
def _beside(cells: Array, at: int, stride: int, taps: Array) -> Lanes:
    """The weighted sum of the six cells on either side, `stride` apart."""
    near = (load(cells, at - stride) + load(cells, at + stride)) * taps[0]
    middle = (load(cells, at - 2 * stride) + load(cells, at + 2 * stride)) * taps[1]
    return near + middle + (load(cells, at - 3 * stride) + load(cells, at + 3 * stride)) * taps[2]


@kernel
def neighbour_mean(planes: Array, weights: Array, taps: Array) -> Array:
    """The weighted mean of the 48 cells around each cell of (channel, height, width) planes, without the cell.

    A neighbour counts by its own weight, times the `taps` for its distances of 1 to 3 along each axis.
    """
    channels, height, width = planes.shape
    stride, result = (width + 7) // 8 * 8 + 8, np.empty_like(planes)
    size = (height + 2 * REACH) * stride
    # Weighted values, then weights: as they are, and summed along the rows. The margins stay empty.
    own, rows = np.zeros(2 * size, np.float32), np.zeros(2 * size, np.float32)
    line = np.empty(stride, np.float32)
    for channel in range(channels):
        for row in range(height):
            start, values, shares = (row + REACH) * stride, planes[channel, row], weights[channel, row]
            first, second = own[start:], own[size + start :]
            for column in range(width):
                first[column], second[column] = values[column] * shares[column], shares[column]
        for at in range(REACH * stride, 2 * size - REACH * stride, 8):
            store(rows, at, load(own, at) + _beside(own, at, 1, taps))
        for row in range(height):
            for column in range(0, width, 8):
                at = (row + REACH) * stride + column
                sums = _beside(own, at, 1, taps) + _beside(rows, at, stride, taps)
                counts = _beside(own, size + at, 1, taps) + _beside(rows, size + at, stride, taps)
                store(line, column, sums / (counts + 1e-30))
            out = result[channel, row]
            for column in range(width):
                out[column] = line[column]
    return result
