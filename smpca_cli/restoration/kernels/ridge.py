"""Rewriting each of 64 similar patches as the combination of all that a pilot picture shows to be best.

A group is a (patch, cell) matrix, and this shrinks its patch mode in a basis learned for that group:
with X the pilot's patches and Y the noisy ones, it gives Y - k inv(X X' + k I) Y. All matrices here
are 64 x 64 and flat; LAPACK's overhead at that size is several times the work.
"""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.averaging import add_patch, averaged
from smpca_cli.restoration.kernels.compiling import inlined, kernel
from smpca_cli.restoration.kernels.cosines import read_block
from smpca_cli.restoration.kernels.lanes import load, splat, store, total, transposed
from smpca_cli.restoration.kernels.search import STEP

PATCHES = 64


@inlined
def _add_to_four(
    target: Array, row: int, left: int, weights: Array, strides: tuple[int, int], source: Array, span: tuple[int, int]
) -> None:
    """To four rows of the target, from a column on, add a span of the source's rows, each times a weight.

    The weight of source row j for target row i is at i * strides[0] + j * strides[1].
    """
    for column in range(left // 16 * 16, 64, 16):
        at = 64 * row + column
        a, b, c, d = load(target, at), load(target, at + 64), load(target, at + 128), load(target, at + 192)
        e, f, g, h = load(target, at + 8), load(target, at + 72), load(target, at + 136), load(target, at + 200)
        for other in range(span[0], span[1]):
            near, far = load(source, 64 * other + column), load(source, 64 * other + column + 8)
            place = row * strides[0] + other * strides[1]
            weight = weights[np.uint64(place)]
            a, e = a + near * weight, e + far * weight
            weight = weights[np.uint64(place + strides[0])]
            b, f = b + near * weight, f + far * weight
            weight = weights[np.uint64(place + 2 * strides[0])]
            c, g = c + near * weight, g + far * weight
            weight = weights[np.uint64(place + 3 * strides[0])]
            d, h = d + near * weight, h + far * weight
        for step, (first, second) in enumerate(((a, e), (b, f), (c, g), (d, h))):
            store(target, at + 64 * step, first)
            store(target, at + 64 * step + 8, second)


@inlined
def _add_row(matrix: Array, row: int, other: int, weight: float) -> None:
    for cell in range(0, 64, 8):
        store(matrix, 64 * row + cell, load(matrix, 64 * row + cell) + load(matrix, 64 * other + cell) * weight)


@inlined
def _scale_row(source: Array, target: Array, row: int, factor: float) -> None:
    for cell in range(0, 64, 8):
        store(target, 64 * row + cell, load(source, 64 * row + cell) * factor)


@inlined
def _centred(plane: Array, places: Array, patches: Array) -> None:
    for line in range(8):
        mean, offset = splat(0), line * plane.shape[1]
        for place in places:
            mean += load(plane, place + offset)
        mean *= 1 / PATCHES
        for patch in range(PATCHES):
            store(patches, 64 * patch + 8 * line, load(plane, places[patch] + offset) - mean)


@inlined
def transpose(matrix: Array, result: Array) -> float:
    """Returns the sum of squares."""
    energy = splat(0)
    for row in range(0, 64, 8):
        for column in range(0, 64, 8):
            for step, values in enumerate(transposed(read_block(matrix, 64 * row + column, 64))):
                store(result, 64 * (column + step) + row, values)
                energy += values * values
    return total(energy)


@inlined
def solve(signal: Array, columns: Array, k: float, upper: Array, lower: Array, found: Array) -> float:
    """Turn Y, in `found`, into k inv(X X' + k I) Y. Returns about how many directions the filter keeps."""
    freedom = np.float32(0)
    upper[:] = 0
    # X X' + k I = L D L', four rows at a time; `upper` is D L' and `lower` is -L'.
    for top in range(0, PATCHES, 4):
        _add_to_four(upper, top, top, signal, (64, 1), columns, (0, 64))
        _add_to_four(upper, top, top, lower, (1, 64), upper, (0, top))
        _add_to_four(found, top, 0, lower, (1, 64), found, (0, top))
        for row in range(top, top + 4):
            for other in range(top, row):
                _add_row(upper, row, other, lower[64 * other + row])
                _add_row(found, row, other, lower[64 * other + row])
            upper[65 * row] = pivot = max(upper[65 * row], np.float32(0)) + k
            freedom += np.float32(1) - k / pivot
            _scale_row(upper, lower, row, np.float32(-1) / pivot)
    for top in range(PATCHES - 4, -1, -4):
        for row in range(top, top + 4):
            _scale_row(found, found, row, k / upper[65 * row])
        _add_to_four(found, top, 0, lower, (64, 1), found, (top + 4, PATCHES))
        for row in range(top + 2, top - 1, -1):
            for other in range(row + 1, top + 4):
                _add_row(found, row, other, lower[64 * row + other])
    return float(freedom)


@kernel
def combine_groups(
    noisy: Array, pilots: Array, groups: Array, side: int, ridge: Array, taper: Array, every: int
) -> Array:
    """Filter one (1, height, width) plane. `ridge` is k for each group.

    It takes one group in `every`, and the rows of groups take turns at the `pilots`.
    """
    width, (rows, columns) = noisy.shape[2], ridge.shape
    sums, weights = np.zeros(noisy.shape, np.float32), np.zeros(noisy.shape, np.float32)
    room = np.empty((5, 64 * PATCHES + 80), np.float32)  # spaced, so that they share no cache sets
    signal, turned, upper, lower, found = room[0], room[1], room[2], room[3], room[4]
    places, patch_cells = np.empty(PATCHES, np.int64), np.empty(64, np.float32)
    for row in range(rows):
        for column in range(columns):
            # Along the edges every other one still reaches each cell, but the corners need their own.
            edge = row in (0, rows - 1) or column in (0, columns - 1)
            if (row + column) % (2 if edge else every) and (0 < row < rows - 1 or 0 < column < columns - 1):
                continue
            for patch in range(PATCHES):
                down, across = divmod(np.uint32(groups[row, column, patch]), np.uint32(side))
                places[patch] = (STEP * row + down) * width + STEP * column + across
            _centred(pilots[row % len(pilots)], places, signal)
            _centred(noisy[0], places, found)
            # Below this share of the signal, float32 could not solve the system.
            k = max(ridge[row, column], np.float32(2e-6) * transpose(signal, turned), np.float32(1e-20))
            weight = 1 / (solve(signal, turned, k, upper, lower, found) + 0.5)
            for patch in range(PATCHES):
                for line in range(8):
                    value = load(noisy, places[patch] + line * width) - load(found, 64 * patch + 8 * line)
                    store(patch_cells, 8 * line, value)
                add_patch(sums, weights, places[patch], patch_cells, weight, taper)
    return averaged(sums, weights, taper)
