"""Filling a hole with a blend of other pictures that is fitted around it."""

from math import ceil, gcd, sqrt
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.repair.smoothing import blurred, continued, thinness

# Another picture may be moved to fit by so many pixels, and by this share of its shorter side.
SHIFT, SHIFT_SHARE = 5, 0.049
MATCHED_CELLS = 2500  # so many settle where it fits
SHIFT_COST = 0.12  # of the mismatch, a pixel: pictures that are aligned already should stay
MOST_BLENDED = 32  # more pictures add more error than they take away
NEAR, FAR_WEIGHT = 6.0, 0.005  # a known cell's weight falls by e over so many pixels from the hole, to this floor
# For a deep hole, and for a thin one, whose rim corrects more: the share of the local mean that is left out of the
# fit, the reach of that mean in pixels, and the tension with which the rim's error is carried in.
SHADING, SHADING_REACH, TENSION = (0.5, 0.95), (2.0, 1.0), (4.0, 0.2)
# The blend varies from one square of so many pixels to the next. Large pieces have larger squares.
SQUARE, MOST_SQUARES = 12, 150
RIDGE, LOCAL_RIDGE = 20.0, 3.0  # of the whole piece's blend, and of a square's departure from it
TINY = 1e-10  # a variance far under that of 16-bit rounding

_SHIFT_LENGTHS = np.hypot(*np.indices((2 * SHIFT + 1, 2 * SHIFT + 1)) - SHIFT)


class Blend(NamedTuple):
    planes: Array  # the piece, filled
    misfit: float  # the root mean square of the detail around the hole that the others do not explain
    detail: float  # and that of all the detail there


def shares_by_likeness(mismatches: Array) -> Array:
    """Prior variances that add up to 1, for the weights of pictures with these values of 1 - correlation."""
    shares = np.maximum(mismatches, 1e-4) ** -2.0
    return shares / shares.sum()


def _stride(cells: int, wide: int) -> int:
    """A step through flattened rows of `wide` cells that leaves at least MATCHED_CELLS, and visits every column."""
    return next(step for step in range(max(1, min(cells // MATCHED_CELLS, 4)), 0, -1) if gcd(step, wide) == 1)


def _best_placed(planes: Array, weights: Array, others: Array, *, reach: float) -> tuple[Array, Array]:
    """The most alike of the others, each moved to where it fits best, and their mismatches (1 - correlation)."""
    (height, width), wide = weights.shape, others.shape[-1]
    allowed = reach >= _SHIFT_LENGTHS
    shifts, costs = np.argwhere(allowed), 1 + SHIFT_COST * _SHIFT_LENGTHS[allowed]
    ours, cells = planes.mean(axis=0), others[0, 0].size
    ours -= np.vdot(weights, ours) / weights.sum()
    stride = _stride(cells, wide)
    theirs = others.reshape(*others.shape[:2], -1)[..., ::stride].mean(axis=1)
    theirs -= theirs.mean(axis=1, keepdims=True)

    def moved(template: Array) -> Array:
        """(shift, cell of the others). In flattened rows a shift is an offset."""
        padded = np.zeros((height + 4 * SHIFT + 1, wide), np.float32)
        padded[2 * SHIFT + 1 : 2 * SHIFT + 1 + height, :width] = template
        return sliding_window_view(padded.ravel(), cells)[:, ::stride][(2 * SHIFT + 1) * wide - shifts @ (wide, 1)]

    shares, values = moved(weights), moved(ours)
    shares /= shares.sum(axis=1, keepdims=True) + TINY
    values -= np.vecdot(shares, values)[:, None]
    weighted = shares * values
    means, squares = np.split(np.concatenate([theirs, theirs**2]) @ shares.T, 2)
    variances = np.maximum(squares - means**2, 1e-4 * squares + TINY) * (np.vecdot(weighted, values) + TINY)
    mismatches = np.maximum(1 - theirs @ weighted.T / np.sqrt(variances), 1e-4) * costs
    chosen = np.argsort(mismatches.min(axis=1), kind="stable")[:MOST_BLENDED]
    shifts = shifts[mismatches[chosen].argmin(axis=1)]
    placed = [
        others[n, :, top : top + height, left : left + width] for n, (top, left) in zip(chosen, shifts, strict=True)
    ]
    return np.stack(placed), mismatches[chosen].min(axis=1)


def _grams(rows: Array, *, side: int) -> Array:
    """(squares down, squares across, row, row): the products of (row, channel, height, width) within each square."""
    count, channels, height, width = rows.shape
    down, across = ceil(height / side), ceil(width / side)
    padded = np.zeros((count, channels, down * side, across * side), np.float32)
    padded[..., :height, :width] = rows
    squares = padded.reshape(count, channels, down, side, across, side).transpose(2, 4, 0, 1, 3, 5)
    squares = squares.reshape(down, across, count, -1)
    return (squares @ squares.swapaxes(2, 3)).astype(np.float64)


def _weights_by_square(grams: Array, penalties: Array, *, cells: float) -> tuple[Array, float]:
    """Ridge regression of the last row on the others: (other, squares down, squares across), and the variance left."""
    whole = grams.sum(axis=(0, 1))
    variance = whole[-1, -1] / cells + TINY
    for _ in range(3):  # the ridge follows the variance that is left
        common = np.linalg.solve(whole[:-1, :-1] + np.diag(RIDGE * variance * penalties), whole[:-1, -1])
        error = np.append(-common, 1)
        variance = max(error @ whole @ error / cells, 1e-6 * whole[-1, -1] / cells) + TINY
    down, across = np.indices(grams.shape[:2]).reshape(2, -1)
    nearness = np.exp(-np.hypot(down - down[:, None], across - across[:, None]))
    local = (nearness @ grams.reshape(len(down), -1)).reshape(-1, *whole.shape)
    ridge = np.diag(LOCAL_RIDGE * variance * penalties)
    departures = np.linalg.solve(local[:, :-1, :-1] + ridge, (local @ error)[:, :-1, None])[..., 0]
    return (common + departures).T.reshape(-1, *grams.shape[:2]).astype(np.float32), variance


def _tents(size: int, *, side: int) -> Array:
    """(pixel, square): linear interpolation between the squares' centres."""
    squares = np.arange(ceil(size / side))
    places = np.clip((np.arange(size) + 0.5) / side - 0.5, 0, squares[-1])
    return np.maximum(1 - np.abs(places[:, None] - squares), 0).astype(np.float32)


def blended(planes: Array, hole: Array, others: Array, *, shorter_side: int) -> Blend:
    """Fill finite (channel, height, width) planes from `others`: (picture, channel, ...) with SHIFT more on each side.

    `shorter_side` is that of the whole picture. The blend's weights vary smoothly over the piece. What it misses on
    the rim is carried into the hole.
    """
    known, side = (~hole).astype(np.float32), max(SQUARE, ceil(sqrt(hole.size / MOST_SQUARES)))
    nearness = known * blurred(hole, reach=NEAR * side / SQUARE)
    weights = nearness / nearness.max() + FAR_WEIGHT * known
    others, mismatches = _best_placed(planes, weights**2, others, reach=min(SHIFT, SHIFT_SHARE * shorter_side))

    rows = np.concatenate([others, planes[None]])
    rows -= (rows.reshape(*rows.shape[:2], -1) @ (weights / weights.sum()).ravel())[..., None, None]
    thin = thinness(hole)
    shading, reach, tension = (deep + thin * (other - deep) for deep, other in (SHADING, SHADING_REACH, TENSION))
    details = blurred(rows * known, reach=reach)
    details *= -shading / blurred(known, reach=reach)
    details += rows
    details *= np.sqrt(weights)
    grams, cells = _grams(details, side=side), len(planes) * float(weights.sum())
    by_square, variance = _weights_by_square(grams, len(planes) / shares_by_likeness(mismatches), cells=cells)

    by_pixel = _tents(hole.shape[0], side=side) @ by_square @ _tents(hole.shape[1], side=side).T
    guess = np.einsum("nhw,nchw->chw", by_pixel, rows[:-1])
    filled = np.where(hole, guess + continued(planes - guess, hole, tension=tension), planes)
    return Blend(filled, sqrt(variance), sqrt(grams[..., -1, -1].sum() / cells))
