"""What a cell's neighbours say of it. Each kernel takes planes that have been given a border."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.compiling import inlined, kernel
from smpca_cli.restoration.kernels.lanes import Lanes, larger, load, smaller, splat, store


@kernel
def bordered(planes: Array, border: int) -> Array:
    """Mirrored about the outer cells, so that no cell is its own neighbour. Rows have room for whole lanes."""
    channels, height, width = planes.shape
    result = np.zeros((channels, height + 2 * border, width + 2 * border + 8), np.float32)
    for channel in range(channels):
        for row in range(-border, height + border):
            line = planes[channel, max(height - 1 - abs(height - 1 - abs(row)), 0)]
            out = result[channel, row + border]
            inner = out[border:]
            for column in range(width):
                inner[column] = line[column]
            for step in range(1, border + 1):
                out[border - step], inner[width - 1 + step] = line[min(step, width - 1)], line[max(width - 1 - step, 0)]
    return result


@inlined
def _middle(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes]:
    """The two middle values of four, in either order."""
    return larger(smaller(a, b), smaller(c, d)), smaller(larger(a, b), larger(c, d))


@kernel
def surroundings(planes: Array) -> Array:
    """For planes with a border of 2: four maps, each with 8 spare columns.

    They are the median of a cell's four nearest neighbours; the mean square about it of the eight
    around the cell; the same without the furthest of those; and that of the next sixteen.
    """
    channels, height, width = planes.shape
    maps = np.empty((4, channels, height - 4, width - 4), np.float32)
    size = maps[0].size
    for channel in range(channels):
        for row in range(height - 4):
            for column in range(0, width - 12, 8):
                at = (channel * height + row + 2) * width + column + 2
                low, high = _middle(
                    load(planes, at - 1), load(planes, at + 1), load(planes, at - width), load(planes, at + width)
                )
                guess, inner, furthest, outer = (low + high) * 0.5, splat(0), splat(0), splat(0)
                for offset in (-width - 1, -width, 1 - width, -1, 1, width - 1, width, width + 1):
                    gap = load(planes, at + offset) - guess
                    inner, furthest = inner + gap * gap, larger(furthest, gap * gap)
                for step in range(-2, 2):
                    for offset in (step - 2 * width, step * width + 2, 2 * width - step, -step * width - 2):
                        gap = load(planes, at + offset) - guess
                        outer += gap * gap
                place = (channel * (height - 4) + row) * (width - 4) + column
                store(maps, place, guess)
                store(maps, place + size, inner * (1 / 8))
                store(maps, place + 2 * size, (inner - furthest) * (1 / 7))
                store(maps, place + 3 * size, outer * (1 / 16))
    return maps


@kernel
def slope_and_bend(plane: Array) -> Array:
    """For one plane with a border of 2: the squared slope and bend, averaged over 3 x 3 cells."""
    _, height, width = plane.shape
    local, result = np.zeros(plane.shape, np.float32), np.empty((height - 4, width - 4), np.float32)
    for row in range(1, height - 1):
        for at in range(row * width + 1, (row + 1) * width - 9, 8):
            up, down, left, right = (
                load(plane, at - width),
                load(plane, at + width),
                load(plane, at - 1),
                load(plane, at + 1),
            )
            bend = up + down + left + right - load(plane, at) * 4
            store(local, at, (up - down) * (up - down) + (left - right) * (left - right) + bend * bend)
    for row in range(height - 4):
        for column in range(0, width - 12, 8):
            around = splat(0)
            for line in range(row + 1, row + 4):
                at = line * width + column
                around += load(local, at + 1) + load(local, at + 2) + load(local, at + 3)
            store(result, row * (width - 4) + column, around * (1 / 9))
    return result
