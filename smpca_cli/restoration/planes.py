"""A picture as (channel, height, width) float32 planes: its colours, its smaller sizes and its tiles."""

from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from math import ceil

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.description import OPPONENTS

TILE, TILE_MARGIN = 384, 16
SURVEY_BAND, SURVEY_BANDS = 192, 4
STRIP_PIXELS = 2**16
Tile = tuple[slice, slice]


def to_opponents(planes: Array, *, back: bool = False) -> Array:
    """In place. Gray planes stay as they are."""
    from smpca_cli.restoration.kernels.planes import rotate_colours

    if len(planes) == 3:
        rotate_colours(planes, OPPONENTS.T.copy() if back else OPPONENTS)
    return planes


def halved(planes: Array) -> Array:
    from smpca_cli.restoration.kernels.planes import add_halved

    half = np.zeros((len(planes), ceil(planes.shape[1] / 2), ceil(planes.shape[2] / 2)), np.float32)
    add_halved(half, planes, 1.0)
    return half


def surveyed_lines(size: int, *, band: int | None = None) -> Array:
    """Along an axis of this size, all pixels; or those of a few evenly spread bands, if they are fewer."""
    band = band or SURVEY_BAND
    if size <= band * SURVEY_BANDS:
        return np.arange(size)
    starts = ((np.arange(SURVEY_BANDS) + 0.5) * size / SURVEY_BANDS - band / 2).astype(int) // 16 * 16
    return np.add.outer(starts, np.arange(band)).ravel()


def survey(cells: Array, *, band: int | None = None) -> Array:
    """A copy of a small picture; of a large one, evenly spread squares side by side."""
    rows, columns = (surveyed_lines(size, band=band) for size in cells.shape[-2:])
    return cells.take(rows, axis=-2).take(columns, axis=-1)


def in_strips(planes: Array, change: Callable[[Array, slice], None], runner: Runner) -> Array:
    """Let `change` work in place on runs of rows, which it is told. They stay in the cache, and threads share them."""
    rows = max(STRIP_PIXELS // planes.shape[2], 1)
    strips = [slice(start, start + rows) for start in range(0, planes.shape[1], rows)]
    list(runner.map(lambda strip: change(planes[:, strip], strip), strips))
    return planes


def _cuts(size: int) -> list[slice]:
    count = ceil(size / TILE)
    # On the grid of the groups, so that a tile finds the groups that the whole picture would.
    return [slice(*ends) for ends in pairwise([*(size * part // count // 8 * 8 for part in range(count)), size])]


def tiles(height: int, width: int) -> list[Tile]:
    return list(product(_cuts(height), _cuts(width)))


def _on_tile(planes: Array, function: Callable[[Array, Tile], Array], tile: Tile) -> Array:
    rows, columns = (slice(max(span.start - TILE_MARGIN, 0), span.stop + TILE_MARGIN) for span in tile)
    result = function(np.ascontiguousarray(planes[:, rows, columns]), (rows, columns))
    top, left = tile[0].start - rows.start, tile[1].start - columns.start
    return result[:, top : top + tile[0].stop - tile[0].start, left : left + tile[1].stop - tile[1].start]


def replace_tiles(planes: Array, function: Callable[[Array, Tile], Array], runner: Runner) -> None:
    """Replace each tile by `function` of it and its margin, and of where those lie. Only a row of tiles is held."""
    places = tiles(*planes.shape[1:])
    waiting: deque[tuple[Tile, Array]] = deque()
    lag = len(_cuts(planes.shape[2])) + 1  # until its last neighbour has been read
    for place, result in zip(places, runner.map(partial(_on_tile, planes, function), places), strict=True):
        waiting.append((place, result))
        while len(waiting) > (0 if place is places[-1] else lag):
            (rows, columns), finished = waiting.popleft()
            planes[:, rows, columns] = finished
