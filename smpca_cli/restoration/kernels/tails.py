"""Counting the cells that lie far from their neighbours, by brightness. Quantiles come from histograms."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.compiling import inlined, kernel

LEVELS = 256
OCTAVES, STEPS = 32, 16  # sizes from 2 ** -28 up, in 16 steps an octave


@inlined
def _bin_of(size: float) -> int:
    """A float's leading bits are its logarithm, near enough."""
    return min(max((int(np.float32(size).view(np.int32)) >> 19) - (127 - 28) * STEPS, 0), OCTAVES * STEPS - 1)


@inlined
def _quantile(counts: Array, wanted: float) -> float:
    """The upper edge of the bin by which so many have been counted."""
    place, seen = 0, counts[0]
    while seen < wanted:
        place += 1
        seen += counts[place]
    return 2.0 ** (place // STEPS - 28) * (1 + (place % STEPS + 1) / STEPS)


@inlined
def _one_channel(plane: Array, maps: Array, pixels: Array, faintest: float, table: Array, cells: Array) -> None:
    count, bands, width = len(pixels), table.shape[1], np.uint32(plane.shape[1])
    guesses, band_of, crowd = np.empty(count, np.float32), np.empty(count, np.uint8), np.zeros(LEVELS, np.int64)
    for cell in range(count):
        row, column = divmod(np.uint32(pixels[cell]), width)
        guesses[cell] = maps[0, row, column]
        cells[0, cell] = plane[row, column] - guesses[cell]
        cells[2, cell] = (maps[1, row, column] + maps[3, row, column]) / 2
        band_of[cell] = int(min(max(guesses[cell] * 200 + 28, 0), LEVELS - 1))
        crowd[band_of[cell]] += 1
    # Bands of about equal counts. A level that many cells share stays whole, so there may be fewer.
    last = filled = 0
    for level in range(LEVELS):
        filled += crowd[level]
        crowd[level], last = (
            last,
            last + (filled * bands >= (last + 1) * count and 2 * bands * (count - filled) > count),
        )
    sizes, spreads = np.zeros((bands, OCTAVES * STEPS), np.int32), np.zeros((bands + 1, OCTAVES * STEPS), np.int32)
    sums, counts, limits = np.zeros(bands), np.zeros(bands), np.empty(bands, np.float32)
    for cell in range(count):
        band_of[cell] = band = crowd[band_of[cell]]
        sums[band], counts[band] = sums[band] + guesses[cell], counts[band] + 1
        sizes[band, _bin_of(abs(cells[0, cell]))] += 1
        spreads[band, _bin_of(cells[2, cell])] += 1
        spreads[bands, _bin_of(cells[2, cell])] += 1
    for band in range(bands):
        own = band if counts[band] else last
        table[0, band] = sums[own] / max(counts[own], 1)
        table[1, band] = max(_quantile(sizes[own], counts[own] / 2) / 0.69, faintest)
        limits[band] = min(_quantile(spreads[own], counts[own] / 4), 4 * _quantile(spreads[bands], count / 4))
    for cell in range(count):
        cells[1, cell], cells[3, cell] = table[1, band_of[cell]], limits[band_of[cell]]


@kernel
def by_brightness(planes: Array, maps: Array, pixels: Array, bands: int, faintest: float) -> tuple[Array, Array]:
    """Two tables for some flat `pixels` of the planes, whose `surroundings` are the maps.

    The first, (channel, 2, band), has each band's level and ordinary deviation. The second, (4, channel, pixel),
    has a cell's residual, that deviation, the spread of its surroundings, and the spread that still is quiet.
    """
    tables, cells = np.empty((len(planes), 2, bands), np.float32), np.empty((4, len(planes), len(pixels)), np.float32)
    for channel in range(len(planes)):
        _one_channel(planes[channel], maps[:, channel], pixels, faintest, tables[channel], cells[:, channel])
    return tables, cells
