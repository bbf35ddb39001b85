"""Rewriting each of 64 similar patches as the combination of all that a pilot picture shows to be best.

A group is a (patch, cell) matrix, and this shrinks its patch mode in a basis learned for that group:
with X the pilot's patches and Y the noisy ones, it gives Y - k inv(X X' + k I) Y.
"""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.averaging import add_patch, averaged
from smpca_cli.restoration.kernels.compiling import inlined, kernel
from smpca_cli.restoration.kernels.cosines import Block, read_block, write_block
from smpca_cli.restoration.kernels.lanes import load, splat, store, total, transposed
from smpca_cli.restoration.kernels.search import STEP

PATCHES = 64


@inlined
def _plus(block: Block, rows: Array, weights: Array, start: int, stride: int, first: int, last: int) -> Block:
    """The block plus rows `first` to `last` of a 64 x 64 matrix, each times a weight."""
    a, b, c, d, e, f, g, h = block
    for row in range(first, last):
        weight, at = splat(weights[np.uint64(start + row * stride)]), 64 * row
        a, b = a + load(rows, at) * weight, b + load(rows, at + 8) * weight
        c, d = c + load(rows, at + 16) * weight, d + load(rows, at + 24) * weight
        e, f = e + load(rows, at + 32) * weight, f + load(rows, at + 40) * weight
        g, h = g + load(rows, at + 48) * weight, h + load(rows, at + 56) * weight
    return a, b, c, d, e, f, g, h


@inlined
def _scale(source: Array, target: Array, row: int, factor: float) -> None:
    for at in range(64 * row, 64 * row + 64, 8):
        store(target, at, load(source, at) * factor)


@inlined
def _centred(plane: Array, places: Array, patches: Array) -> None:
    for line in range(8):
        mean, offset = splat(0), line * plane.shape[1]
        for place in places:
            mean += load(plane, place + offset)
        mean *= 1 / PATCHES
        for patch in range(PATCHES):
            store(patches, 64 * patch + 8 * line, load(plane, places[patch] + offset) - mean)


@kernel
def combine_groups(
    noisy: Array, pilots: Array, groups: Array, side: int, ridge: Array, taper: Array
) -> Array:
    """Filter one (1, height, width) plane. `ridge` is k for each group.

    The groups take turns at the `pilots`. Every other one is enough.
    """
    width, zero = noisy.shape[2], np.zeros(64, np.float32)
    sums, weights = np.zeros(noisy.shape, np.float32), np.zeros(noisy.shape, np.float32)
    room = np.empty((5, 64 * PATCHES), np.float32)
    signal, columns, upper, lower, found = room[0], room[1], room[2], room[3], room[4]
    places, patch_cells = np.empty(PATCHES, np.int64), np.empty(64, np.float32)
    for row in range(len(groups)):
        for column in range(groups.shape[1]):
            if (row + column) % 2 and 0 < row < len(groups) - 1 and 0 < column < groups.shape[1] - 1:
                continue
            for patch in range(PATCHES):
                down, across = divmod(np.uint32(groups[row, column, patch]), np.uint32(side))
                places[patch] = (STEP * row + down) * width + STEP * column + across
            _centred(pilots[row % len(pilots)], places, signal)
            _centred(noisy[0], places, found)
            energy = splat(0)
            for patch in range(0, PATCHES, 8):
                for cell in range(0, 64, 8):
                    for turned, values in enumerate(transposed(read_block(signal, 64 * patch + cell, 64))):
                        store(columns, 64 * (cell + turned) + patch, values)
                        energy += values * values
            # Below this share of the signal, float32 could not solve the system.
            k = max(ridge[row, column], np.float32(2e-6) * total(energy), np.float32(1e-20))
            freedom = np.float32(0.5)
            # X X' + k I = L D L', a row at a time; `upper` is D L' and `lower` is -L'.
            for patch in range(PATCHES):
                line = _plus(read_block(zero, 0, 8), columns, signal, 64 * patch, 1, 0, 64)
                write_block(upper, 64 * patch, _plus(line, upper, lower, patch, 64, 0, patch))
                pivot = max(upper[65 * patch], 0) + k
                freedom += 1 - k / pivot
                _scale(upper, lower, patch, -1 / pivot)
                upper[65 * patch] = pivot
                write_block(
                    found, 64 * patch, _plus(read_block(found, 64 * patch, 8), found, lower, patch, 64, 0, patch)
                )
            for patch in range(PATCHES - 1, -1, -1):
                _scale(found, found, patch, k / upper[65 * patch])
                line = _plus(read_block(found, 64 * patch, 8), found, lower, 64 * patch, 1, patch + 1, PATCHES)
                write_block(found, 64 * patch, line)
                for cell in range(8):
                    value = load(noisy, places[patch] + cell * width) - load(found, 64 * patch + 8 * cell)
                    store(patch_cells, 8 * cell, value)
                add_patch(sums, weights, places[patch], patch_cells, 1 / freedom, taper)
    return averaged(sums, weights, taper)
