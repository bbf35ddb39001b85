"""Finding, for the 8 x 8 patch at every fourth pixel, the patches nearby that are most like it."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.compiling import inlined, kernel
from smpca_cli.restoration.kernels.lanes import below, bits_below, load, lowest_bit, splat, store, total

STEP = 4
FAR = 1e30


@inlined
def _quarter_distances(guide: Array, top: int, left: int, side: int, out: Array, start: int) -> None:
    """Squared distances from one 4 x 4 square to those at every offset. Four patches share each square."""
    channels, height, width = guide.shape
    for channel in range(channels):
        for row in range(0, 4, 2):
            own = (channel * height + top + row) * width + left
            upper, lower = guide[channel, top + row], guide[channel, top + row + 1]
            a, b, c, d = splat(upper[left]), splat(upper[left + 1]), splat(upper[left + 2]), splat(upper[left + 3])
            e, f, g, h = splat(lower[left]), splat(lower[left + 1]), splat(lower[left + 2]), splat(lower[left + 3])
            for down in range(side):
                first = own + (down - side // 2) * width - side // 2
                for across in range(0, side, 8):
                    at, place = first + across, start + down * side + across
                    p, q = load(guide, at) - a, load(guide, at + 1) - b
                    r, s = load(guide, at + 2) - c, load(guide, at + 3) - d
                    t, u = load(guide, at + width) - e, load(guide, at + width + 1) - f
                    v, w = load(guide, at + width + 2) - g, load(guide, at + width + 3) - h
                    found = (p * p + q * q + r * r + s * s) + (t * t + u * u + v * v + w * w)
                    store(out, place, found + load(out, place) if channel + row else found)


@inlined
def _count_below(values: Array, size: int, limit: float) -> int:
    even, odd = splat(0), splat(0)
    for place in range(0, size, 16):
        even += below(load(values, place), limit)
        odd += below(load(values, place + 8), limit)
    return int(total(even + odd))


@inlined
def limit_for(distances: Array, count: int, guess: float) -> float:
    """A distance that `count` candidates lie under, and not many more."""
    low, high, limit, factor = 0.0, FAR, guess, 1.15
    for _ in range(40):
        found = _count_below(distances, len(distances), limit)
        if found < count:
            low = limit
        else:
            high = limit
            if found <= count + count // 2 + 4:
                break
        limit = low * factor if high == FAR else high / factor if low == 0 else np.sqrt(low * high)
        limit, factor = min(max(limit, 1e-30), FAR / 2), min(factor * factor, 1e6)
    return high


@inlined
def nearest(distances: Array, limit: float, keys: Array, codes: Array, chosen: Array) -> None:
    """Put the indices of the least distances in `chosen`, least first."""
    found, bits_of = 0, distances.view(np.int32)
    for start in range(0, len(distances), 64):
        bits = 0
        for lane in range(0, 64, 8):
            bits |= bits_below(load(distances, start + lane), limit) << lane
        while bits:
            index = start + lowest_bit(bits)
            # The index in the last bits makes every key differ, so that counting gives each its rank.
            codes[found] = (bits_of[index] & ~2047) | index
            found += 1
            bits &= bits - 1
    store(keys, found, splat(FAR))
    store(keys, found + 8, splat(FAR))
    for place in range(found):
        rank = _count_below(keys, found, keys[place])
        if rank < len(chosen):
            chosen[rank] = codes[place] & 2047


@kernel
def similar_patches(guide: Array, handicap: Array, weight: Array, count: int) -> Array:
    """For each (row, column) of patches, the window indices of its `count` best matches, itself first.

    `handicap` is the (side, side) window of positive amounts added to the distances, times the patch's
    `weight`; the side is a multiple of 8. `guide` has a margin of half that side, in which no patch starts.
    """
    side, (rows, columns) = len(handicap), weight.shape
    size, margin = side * side, side // 2
    groups = np.zeros((rows, columns, count), np.int16)
    squares, above = np.empty(2 * size, np.float32), np.empty(columns * size, np.float32)
    distances, keys = np.empty(size, np.float32), np.empty(size + 16, np.float32)
    codes, window, limit = keys.view(np.int32), distances.reshape(side, side), 1.0
    for row in range(-1, rows):
        for column in range(-1, columns):
            top, left = margin + STEP * (row + 1), margin + STEP * (column + 1)
            _quarter_distances(guide, top, left, side, squares, (column & 1) * size)
            if column < 0:
                continue
            scale = splat(weight[max(row, 0), column])
            for place in range(0, size, 8):
                half = load(squares, place) + load(squares, size + place)
                store(
                    distances, place, half + load(above, column * size + place) + load(handicap, place) * scale + 1e-20
                )
                store(above, column * size + place, half)
            if row < 0:
                continue
            # No match reaches into the margin.
            first_down, last_down = margin - STEP * row, margin + STEP * (rows - 1 - row)
            first_across, last_across = margin - STEP * column, margin + STEP * (columns - 1 - column)
            if max(first_down, first_across) > 0 or min(last_down, last_across) < side - 1:
                for down in range(side):
                    for across in range(side):
                        if not (first_down <= down <= last_down and first_across <= across <= last_across):
                            window[down, across] = FAR
            window[margin, margin] = 1e-30
            limit = limit_for(distances, count, limit)
            nearest(distances, limit, keys, codes, groups[row, column])
    return groups
