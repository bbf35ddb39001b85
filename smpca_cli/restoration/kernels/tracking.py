"""Groups of similar 8 x 8 patches that follow the motion through a stack: finding them, and filtering them.

A stack is (plane, height, width), and a patch goes by the flat index of its corner.
"""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.averaging import add_patch, averaged
from smpca_cli.restoration.kernels.compiling import inlined, kernel
from smpca_cli.restoration.kernels.cosines import Block, read_block
from smpca_cli.restoration.kernels.groups import add_group, overlap_factors, shrink_group
from smpca_cli.restoration.kernels.lanes import load, splat, store, total
from smpca_cli.restoration.kernels.motion import GRID
from smpca_cli.restoration.kernels.ridge import PATCHES, solve, transpose
from smpca_cli.restoration.kernels.search import FAR, limit_for, nearest


@inlined
def _distance(own: Block, stack: Array, place: int) -> float:
    other = read_block(stack, place, stack.shape[2])
    a, b, c, d = own[0] - other[0], own[1] - other[1], own[2] - other[2], own[3] - other[3]
    e, f, g, h = own[4] - other[4], own[5] - other[5], own[6] - other[6], own[7] - other[7]
    return total((a * a + b * b + c * c + d * d) + (e * e + f * f + g * g + h * h))


@kernel
def followed_patches(
    guide: Array, motion: Array, corners: Array, handicap: Array, reach: int, side: int, favour: float, count: int
) -> Array:
    """(corner, count): the best matches of the patches at `corners`, each itself first.

    In its own plane a patch is sought over the square `handicap` of amounts that are added to the distances. In
    `reach` planes either way, it is sought in a square of odd `side` around where `motion` (forward and backward,
    plane, row, column, down and across) takes it. There, the distance of the middle one is scaled by `favour`.
    """
    planes, height, width = guide.shape
    size = (handicap.size + 2 * reach * side * side + 63) // 64 * 64
    groups, places = np.empty((len(corners), count), np.int32), np.empty(size, np.int32)
    distances, keys = np.empty(size, np.float32), np.empty(size + 16, np.float32)
    codes, chosen, limit = keys.view(np.int32), np.zeros(count, np.int32), 1.0
    for group, corner in enumerate(corners):
        own, found = read_block(guide, corner, width), 0
        home, rest = divmod(corner, height * width)
        first = max(min(home - reach, planes - 1 - 2 * reach), 0)  # at an end, reach further the other way
        for back in range(2):
            top, left = divmod(rest, width)
            for lag in range(back, (home - first if back else min(first + 2 * reach, planes - 1) - home) + 1):
                plane, half = home - lag if back else home + lag, side // 2 if lag else len(handicap) // 2
                if lag:
                    came, row, column = plane + 2 * back - 1, (top + 4) // GRID, (left + 4) // GRID
                    top = min(max(top + motion[back, came, row, column, 0], 0), height - 8)
                    left = min(max(left + motion[back, came, row, column, 1], 0), width - 8)
                least, best = FAR, (top, left)
                for y in range(max(top - half, 0), min(top + half, height - 8) + 1):
                    for x in range(max(left - half, 0), min(left + half, width - 8) + 1):
                        places[found] = place = (plane * height + y) * width + x
                        distance = _distance(own, guide, place) + np.float32(1e-20)
                        if not lag:
                            distance += handicap[y - top + half, x - left + half]
                        if y == top and x == left:
                            distance = np.float32(distance * favour if lag else 1e-30)
                        # Whole steps lose a slow drift, which the best match makes up for.
                        if distance < least and abs(y - top) < 2 and abs(x - left) < 2:
                            least, best = distance, (y, x)
                        distances[found] = distance
                        found += 1
                top, left = best
        distances[found:] = FAR
        limit = limit_for(distances, count, limit)
        nearest(distances, limit, keys, codes, chosen)
        for patch in range(count):
            groups[group, patch] = places[chosen[patch]]
    return groups


@inlined
def _variances(places: Array, area: int, levels: Array, variances: Array) -> np.float32:
    """Fill in each patch's noise variance over the least, and return that."""
    least = np.float32(FAR)
    for patch in range(len(places)):
        variances[patch] = levels[np.uint32(places[patch]) // np.uint32(area)]
        least = min(least, variances[patch])
    for patch in range(len(places)):
        variances[patch] /= least
    return least


@kernel
def shrink_followed(
    spectrum: Array,
    correlation: Array,
    noisy: Array,
    pilot: Array,
    levels: Array,
    taper: Array,
    groups: Array,
    sums: Array,
    weights: Array,
) -> None:
    """As `shrink_groups`, adding to `sums` and `weights`. A plane's noise is `spectrum` times its level."""
    (_, height, width), count = noisy.shape, groups.shape[1]
    room, variances = np.empty((3, 64 * count), np.float32), np.empty(count, np.float32)
    downs, acrosses, places = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, np.int64)
    near, patch_cells = np.empty(count * count, np.int32), np.empty(64, np.float32)
    for group in range(len(groups)):
        for patch in range(count):
            places[patch] = groups[group, patch]
            downs[patch], acrosses[patch] = divmod(np.uint32(groups[group, patch]), np.uint32(width))
        level = _variances(places, height * width, levels, variances)
        overlap_factors(downs, acrosses, variances, correlation, near, room[2])
        weight = shrink_group(noisy, pilot, 0, places, spectrum, level, room) / level
        add_group(sums, weights, 0, places, room[0], patch_cells, weight, taper)


@inlined
def _weighed(stack: Array, places: Array, scales: Array, patches: Array) -> None:
    """The patches less their weighted mean, each times its scale."""
    share = np.float32(0)
    for scale in scales:
        share += scale * scale
    for line in range(8):
        mean, offset = splat(0), line * stack.shape[2]
        for patch in range(PATCHES):
            mean += load(stack, places[patch] + offset) * (scales[patch] * scales[patch])
        mean /= share
        for patch in range(PATCHES):
            store(patches, 64 * patch + 8 * line, (load(stack, places[patch] + offset) - mean) * scales[patch])


@kernel
def combine_followed(
    noisy: Array, pilot: Array, levels: Array, taper: Array, groups: Array, sums: Array, weights: Array
) -> None:
    """As `combine_groups`, adding to `sums` and `weights`. `levels` is k for the patches of each plane."""
    _, height, width = noisy.shape
    room = np.empty((5, 64 * PATCHES + 80), np.float32)
    signal, turned, upper, lower, found = room[0], room[1], room[2], room[3], room[4]
    scales, patch_cells = np.empty(PATCHES, np.float32), np.empty(64, np.float32)
    for group in range(len(groups)):
        places = groups[group]
        level = _variances(places, height * width, levels, scales)
        for patch in range(PATCHES):
            scales[patch] = 1 / np.sqrt(scales[patch])
        _weighed(pilot, places, scales, signal)
        _weighed(noisy, places, scales, found)
        k = max(level, np.float32(2e-6) * transpose(signal, turned))
        weight = 1 / ((solve(signal, turned, k, upper, lower, found) + 0.5) * level)
        for patch in range(PATCHES):
            for line in range(8):
                removed = load(found, 64 * patch + 8 * line) * (np.float32(1) / scales[patch])
                store(patch_cells, 8 * line, load(noisy, places[patch] + line * width) - removed)
            add_patch(sums, weights, places[patch], patch_cells, weight, taper)


@kernel
def divide_by_weights(sums: Array, weights: Array, taper: Array) -> None:
    """In place, on (1, rows, width) arrays whose first and last eight rows are empty."""
    averaged(sums, weights, taper)
