"""Shrinking groups of similar patches in a cosine and Haar basis, and adding them back into a picture."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.averaging import add_patch, averaged
from smpca_cli.restoration.kernels.compiling import inlined, kernel
from smpca_cli.restoration.kernels.cosines import from_cosines, read_block, to_cosines, write_block
from smpca_cli.restoration.kernels.lanes import below, larger, load, splat, store, total
from smpca_cli.restoration.kernels.search import STEP

ROOT_HALF = 0.5**0.5


@inlined
def _haar_step(cores: Array, count: int, gap: int) -> None:
    """One level, in place: a pair's sum goes to its first patch. It is its own inverse."""
    for first in range(0, 64 * count, 128 * gap):
        for row in range(first, first + 64, 8):
            a, b = load(cores, row) * ROOT_HALF, load(cores, row + 64 * gap) * ROOT_HALF
            store(cores, row, a + b)
            store(cores, row + 64 * gap, a - b)


@inlined
def _analyse(planes: Array, start: int, places: Array, cores: Array) -> None:
    for patch in range(len(places)):
        write_block(cores, 64 * patch, to_cosines(read_block(planes, start + places[patch], planes.shape[2])))
    gap = 1
    while gap < len(places):
        _haar_step(cores, len(places), gap)
        gap *= 2


@inlined
def overlap_factors(
    downs: Array, acrosses: Array, variances: Array, correlation: Array, near: Array, factors: Array
) -> None:
    """The variance of each entry, from each patch's (1 at least): overlapping ones share their noise."""
    count, side = len(downs), len(correlation)
    for place in range(0, 64 * count, 8):
        store(factors, place, splat(variances[place // 64]))
    gap = 1
    while gap < count:
        for first in range(0, count, 2 * gap):
            pairs = 0
            for one in range(first, first + gap):
                for other in range(first + gap, first + 2 * gap):
                    down, across = abs(downs[one] - downs[other]), abs(acrosses[one] - acrosses[other])
                    near[pairs] = 64 * (down * side + across)
                    pairs += max(down, across) < side
            for row in range(0, 64, 32):
                a = b = c = d = splat(0)
                for pair in range(pairs):
                    at = near[pair] + row
                    a, b = a + load(correlation, at), b + load(correlation, at + 8)
                    c, d = c + load(correlation, at + 16), d + load(correlation, at + 24)
                at = 64 * first + row
                for shared in (a, b, c, d):
                    mean = (load(factors, at) + load(factors, at + 64 * gap)) * 0.5
                    store(factors, at, larger(mean + shared * (1 / gap), 0.02))
                    store(factors, at + 64 * gap, larger(mean - shared * (1 / gap), 0.02))
                    at += 8
        gap *= 2


@inlined
def shrink_group(
    noisy: Array, pilot: Array, start: int, places: Array, spectrum: Array, level: float, room: Array
) -> float:
    """Leave the group's shrunk cores in `room[0]`, and return its weight. `room[2]` holds its `overlap_factors`."""
    cores, signal, factors = room[0], room[1], room[2]
    _analyse(noisy, start, places, cores)
    if pilot.size:
        _analyse(pilot, start, places, signal)
    mean, left = cores[0], splat(0)
    for line in range(0, 64, 8):
        variance, kept = load(spectrum, line) * level, splat(0)
        doubted = variance + 1e-30
        for at in range(line, 64 * len(places), 64):
            value, noise = load(cores, at), load(factors, at) * doubted
            if pilot.size:
                energy = load(signal, at) * load(signal, at)
                share = energy / (energy + noise)
            else:
                share = below(noise, value * value)
            store(cores, at, value * share)
            kept += share * share * load(factors, at)
        left += kept * variance
    cores[0] = mean
    # A group counts for more the less noise it lets through.
    return np.float32(1) / (total(left) / level + spectrum[0] + np.float32(1e-20))


@inlined
def add_group(
    sums: Array, weights: Array, start: int, places: Array, cores: Array, patch: Array, weight: float, taper: Array
) -> None:
    """Turn cores back into patches, and add those in their places. `patch` is room for one."""
    gap = len(places) // 2
    while gap:
        _haar_step(cores, len(places), gap)
        gap //= 2
    for number in range(len(places)):
        write_block(patch, 0, from_cosines(read_block(cores, 64 * number, 8)))
        add_patch(sums, weights, start + places[number], patch, weight, taper)


@kernel
def shrink_groups(
    noisy: Array,
    pilot: Array,
    groups: Array,
    side: int,
    spectrum: Array,
    correlation: Array,
    gain: Array,
    taper: Array,
) -> Array:
    """The weighted average of all filtered patches. `groups` and `side` are those of `similar_patches`.

    An entry's noise is `spectrum` (channel, 64) times `gain` (channel, row, column); `correlation`
    (kind, down, across, 64) is that of two patches so far apart, for brightness and then for colour.
    With an empty `pilot`, entries whose square is under their noise are dropped. Otherwise each is scaled
    by Wiener's rule, with the pilot as the signal.
    """
    channels, height, width = noisy.shape
    rows, columns, count = groups.shape
    sums, weights = np.zeros(noisy.shape, np.float32), np.zeros(noisy.shape, np.float32)
    room = np.empty((3, 64 * count), np.float32)
    factors, alike = room[2], np.ones(count, np.float32)
    downs, acrosses, places = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, np.int64)
    near, patch_cells = np.empty(count * count, np.int32), np.empty(64, np.float32)
    for row in range(rows):
        for column in range(columns):
            for patch in range(count):
                downs[patch] = np.uint32(groups[row, column, patch]) // np.uint32(side)
                acrosses[patch] = groups[row, column, patch] - side * downs[patch]
                places[patch] = (STEP * row + downs[patch]) * width + STEP * column + acrosses[patch]
            for channel in range(channels):
                start, level = channel * height * width, gain[channel, row, column]
                if channel < len(correlation):
                    overlap_factors(downs, acrosses, alike, correlation[channel], near, factors)
                weight = shrink_group(noisy, pilot, start, places, spectrum[channel], level, room)
                add_group(sums, weights, start, places, room[0], patch_cells, weight, taper)
    return averaged(sums, weights, taper)
