"""Whether a picture has outlying cells, and removing them where they are few.

Spikes fall at random, so they are counted where the surroundings are quiet. Strokes, stars and texture
are never there: their neighbours give them away.
"""

from dataclasses import dataclass

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import TINY, blocks_of, quantiles
from smpca_cli.restoration.noise.cells import surroundings
from smpca_cli.restoration.noise.description import FAINTEST, Outliers
from smpca_cli.restoration.noise.level import level_of
from smpca_cli.restoration.noise.spectrum import FREQUENCY
from smpca_cli.restoration.noise.values import is_drawing

HEAVY = 3.5  # in deviations: Gaussian noise passes it in one cell of 2000
DENSE_SHARE, SPARSE_SHARE = 0.003, 2e-4  # of cells, from which heavy tails and lone spikes are believed
ALONE = 6  # how many times the deviation of its 9 x 9 surroundings a lone spike is
PRINT, SPECKLED_PRINT = 0.12, 0.55  # isolations under which the far cells are, or include, strokes
FAINTEST_SPIKE = 0.08  # of the range
SAMPLED_CELLS, BANDS, FEW_PIXELS = 24_000, 6, 2500
_FINE = ((FREQUENCY > 5) / np.sum(FREQUENCY > 5)).astype(np.float32)


@dataclass(frozen=True)
class Spikes:
    dense: bool
    censored: bool  # cells at a bound were cut off there, or stuck
    stuck: bool  # nearly all spikes are at a bound
    share: float
    size: float  # the median residual
    deviations: Array  # (channel, 2, band): some levels, and the residuals' ordinary deviation at each
    sure_values: tuple[float, ...]  # any cell with one of these is a spike


def _lone_spikes(planes: Array, guess: Array, inner: Array, _: Array, outer: Array) -> tuple[Array, Array, float]:
    """The values and residuals of cells that stand alone, and the share of all cells that are such spikes."""
    squares, bars = np.square(planes - guess), np.float32(ALONE**2 / 2) * (inner + outer)
    likely = squares > np.maximum(bars, np.float32(FAINTEST_SPIKE**2))
    cells = np.flatnonzero(likely)
    if len(cells) < 4:
        return cells[:0], cells[:0], 0.0
    some = cells[:: len(cells) // 1000 + 1]
    channel, row, column = (index[:, None, None] for index in np.unravel_index(some, planes.shape))
    rows, columns = np.arange(-4, 5)[:, None] + row, np.arange(-4, 5) + column
    windows = planes[channel, rows.clip(0, planes.shape[1] - 1), columns.clip(0, planes.shape[2] - 1)]
    own = squares[channel, row, column].ravel()
    lone = some[ALONE**2 * (np.square(windows - guess[channel, row, column]).sum(axis=(1, 2)) - own) / 80 < own]
    if len(lone) < 4 or len(lone) / len(some) * len(cells) < SPARSE_SHARE * planes.size:
        return cells[:0], cells[:0], 0.0
    # Only where the surroundings are this quiet could one have been seen.
    chances = int(np.count_nonzero(bars < quantiles(own, 0.5)[0]))
    where = np.unravel_index(lone, planes.shape)
    return planes[where], planes[where] - guess[where], len(cells) / max(chances, len(cells))


def _isolation(planes: Array, pixels: Array, residual: Array, far: Array) -> float:
    """The share of the far cells' energy in cells that no neighbour follows even halfway. Strokes have none."""
    channels, places = (index[:: far.sum() // 500 + 1] for index in np.nonzero(far))
    jumps, cells, width = residual[channels, places], planes.reshape(len(planes), -1), planes.shape[2]
    around = np.array([-width - 1, -width, 1 - width, -1, 1, width - 1, width, width + 1])[:, None] + pixels[places]
    gaps = (cells[channels, pixels[places]] - cells[channels, around % cells.shape[1]]) * jumps
    return float(np.square(jumps) @ (gaps.min(axis=0) > np.square(jumps) / 2) / (jumps @ jumps + TINY))


def _falls_at_random(marked: Array, quiet: Array, sizes: Array) -> bool:
    """Whether some cells stand out in quiet places about as often as they occur at all."""
    seen = np.count_nonzero(marked & quiet & (sizes > FAINTEST_SPIKE / 2))
    return bool(seen >= 3 and marked.mean() < min(2 * seen / quiet.sum(), 0.15))


def _is_shot_noise(planes: Array, floor: float, size: float) -> bool:
    """Single photons look like spikes, but then the bright parts vary by that size for each unit of light."""
    blocks = blocks_of(planes.mean(axis=0, keepdims=True), None, 8)
    around = blocks.around(blocks.brightness)
    bright = around >= quantiles(around, 0.6)[0]
    light = float(blocks.brightness[bright].mean()) - floor
    return len(planes) * float((blocks.energy[0][bright] @ _FINE).mean()) > 0.4 * size * max(light, TINY)


def _is_noisy_thumbnail(planes: Array, unmeasured: Array | None, bounds: tuple[float, float]) -> bool:
    """It has too few cells to count spikes in, so the law decides, and finds no outliers if there are none."""
    if planes[0].size > FEW_PIXELS or np.isin(planes, bounds).mean() > 0.5:  # print is black and white
        return False
    level = level_of(planes, unmeasured)
    return level.variance > FAINTEST_SPIKE**2 and level.flatness > 0.4


@dataclass(frozen=True)
class Census:
    spikes: Spikes | None = None
    counts: bool = False  # what looks like spikes is light


def census(planes: Array, unmeasured: Array | None, bounds: tuple[float, float]) -> Census:
    """`planes` are the picture's own channels."""
    from smpca_cli.restoration.kernels import neighbours, tails

    maps = neighbours.surroundings(neighbours.bordered(planes, 2))
    pixels = np.arange(0, planes[0].size, (planes.size // SAMPLED_CELLS) | 1)
    if unmeasured is not None and not is_drawing(unmeasured):
        pixels = pixels[~unmeasured.ravel()[pixels]]
    if not len(pixels):
        return Census()
    bands = min(max(len(pixels) // 400, 1), BANDS)
    tables, cells = tails.by_brightness(planes, maps, pixels, bands, FAINTEST**0.5)
    residual, usual, spread, limit = cells
    sizes, quiet = np.abs(residual), spread <= limit
    heavy = quiet & (sizes > HEAVY * usual) & (np.square(sizes) > 4 * spread)
    share, mild = heavy.sum() / quiet.sum(), np.sum(heavy & (sizes < 3 * HEAVY * usual)) / quiet.sum()
    # Few, large spikes among otherwise Gaussian cells are simply cut out.
    dense = bool(heavy.sum() > 8 and (share > 0.025 or mild > DENSE_SHARE))
    if not dense:
        # In a small picture, or where the range cuts the tails short, few cells get that far.
        among = quiet if planes[0].size > FEW_PIXELS else np.ones_like(quiet)
        heavy = among & (sizes > 2.5 * usual)
        share = heavy.sum() / among.sum()
        dense = share > 0.022 + 0.3 / np.sqrt(among.sum()) and level_of(planes, unmeasured).flatness > 0.8
    dense = dense and quantiles(sizes[heavy], 0.5)[0] > FAINTEST_SPIKE / 2
    many = dense
    if dense and (isolation := _isolation(planes, pixels, residual, sizes > 2.5 * usual)) < SPECKLED_PRINT:
        # Taming would take thin strokes. Spikes touch each other too where they are many, but then all is white.
        bold = isolation < PRINT or quantiles(sizes[heavy], 0.5)[0] > max(0.3, 6 * float(tables[:, 1].min()))
        if bold and (isolation < PRINT / 3 or level_of(planes[:1], unmeasured).flatness < 0.85):
            dense, many = False, isolation > PRINT
    if not dense and heavy.any() and _is_noisy_thumbnail(planes, unmeasured, bounds):
        dense = many = True
    if many:
        channels, places = np.nonzero(heavy)
        values, jumps = planes.reshape(len(planes), -1)[channels, pixels[places]], residual[heavy]
    else:
        values, jumps, share = _lone_spikes(planes, *maps[..., : planes.shape[2]])
    if not len(values):
        return Census()
    size = quantiles(np.abs(jumps), 0.5)[0]
    upward = np.mean(jumps > 0) > 0.9 and np.mean(values >= bounds[1]) < 0.5
    if upward and share > 1e-3 and _is_shot_noise(planes, float(tables[:, 0, 0].mean()), size):
        return Census(counts=True)
    # A camera clips before it smooths and bends its values. Its noise is correlated, and its tails are slight.
    stuck = np.mean((values <= bounds[0]) | (values >= bounds[1])) > 0.9
    censored = stuck or share > 0.04 or level_of(planes.mean(axis=0, keepdims=True), unmeasured).flatness > 0.7
    sampled = planes.reshape(len(planes), -1)[:, pixels]
    sure = tuple(bound for bound in bounds if _falls_at_random(sampled == bound, quiet, sizes))
    return Census(Spikes(dense, bool(censored), bool(stuck), float(share), size, tables, sure))


def despeckled(planes: Array, spikes: Spikes) -> Array:
    """Replace each cell that is too far from its neighbours for the noise and the detail there."""
    guess, inner, trimmed, outer = surroundings(planes)
    # Two spikes may touch. The end of a stroke has one like neighbour too, but more beyond it.
    detail = np.minimum(inner, trimmed + 2 * outer)
    squares, bar = np.square(planes - guess), np.float32(2 * np.log(8 / max(spikes.share, 1e-5)))
    result = np.where(np.isin(planes, spikes.sure_values), guess, planes)
    for channel, (levels, deviations) in enumerate(spikes.deviations):
        rows, columns = np.nonzero(squares[channel] > bar * (detail[channel] + deviations.min() ** 2))
        far = channel, rows, columns
        outlying = squares[far] > bar * (detail[far] + np.interp(guess[far], levels, deviations) ** 2)
        result[far] = np.where(outlying, guess[far], result[far])
    return result


def as_outliers(spikes: Spikes) -> Outliers:
    return Outliers(spikes.share, spikes.size**2)
