"""The sums behind the law of outlying cells. A law is (narrow, wide, wide share, stuck share, per detail)."""

from math import erfc, pi, sqrt
from typing import Any

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.compiling import inlined, kernel

# The normal tail and its hazard, tabulated: a look-up is far quicker than the special functions.
_GRID = np.arange(-8, 12, 0.005)
_TAIL = np.array([erfc(u / sqrt(2)) / 2 for u in _GRID], dtype=np.float32)
_HAZARD = (np.exp(-(_GRID**2) / 2) / sqrt(2 * pi) / _TAIL).astype(np.float32)
_ONE = np.float32(1)


@inlined
def _chance_of_wide(square: float, narrow: float, wide: float, prior_odds: float) -> float:
    """`narrow` and `wide` are precisions. exp(x) is (1 + x / 256) ** 256, which vectorises."""
    root = max(_ONE + square * (wide - narrow) * np.float32(1 / 512), np.float32(0.8))
    for _ in range(8):
        root *= root
    return _ONE / (_ONE + root * np.sqrt(narrow / wide) * prior_odds)


@inlined
def _beyond(gap: float, precision: float) -> tuple[float, float]:
    """The chance that noise passes a bound `gap` away, and its expected score if it does."""
    root = np.sqrt(precision)
    row = int(min(max(gap * root * 200 + 1600.5, 0), len(_TAIL) - 1))
    return _TAIL[row], root * max(_HAZARD[row], gap * root)


@inlined
def _censored(gap: float, narrow: float, wide: float, law: Array) -> tuple[float, float, float, float]:
    """For a cell at a bound: the chance of each Gaussian, then the score under each."""
    (regular, regular_score), (outlying, outlying_score) = _beyond(gap, narrow), _beyond(gap, wide)
    regular, outlying = regular * (1 - law[2] - law[3]), outlying * law[2]
    either = regular + outlying + law[3] / 2
    return regular / either, outlying / either, regular_score, outlying_score


@kernel
def improve_law(residuals: Array, sides: Array, detail: Array, law: Array, steps: int) -> None:
    """EM steps, in place. Each variance is scaled by the ratio of the squares found to those it predicts.

    `sides` is -1 or 1 for a cell at the lower or the upper bound, and 0 for the others.
    """
    for _ in range(steps):
        prior_odds = (_ONE - law[2] - law[3]) / law[2]
        regulars = outliers = 0.0
        found = found_wide = found_detail = expected = expected_wide = expected_detail = 1e-20
        for cell in range(len(residuals)):
            narrow, wide = _ONE / (law[0] + law[4] * detail[cell]), _ONE / (law[1] + law[4] * detail[cell])
            if sides[cell]:
                gap = residuals[cell] * sides[cell]
                regular, outlying, score, wide_score = _censored(gap, narrow, wide, law)
                square, wide_square = 1 + score * gap, 1 + wide_score * gap
            else:
                outlying = _chance_of_wide(residuals[cell] ** 2, narrow, wide, prior_odds)
                regular, square, wide_square = 1 - outlying, residuals[cell] ** 2 * narrow, residuals[cell] ** 2 * wide
            regulars, outliers = regulars + regular, outliers + outlying
            expected, expected_wide = expected + regular * narrow, expected_wide + outlying * wide
            found, found_wide = found + regular * narrow * square, found_wide + outlying * wide * wide_square
            expected_detail += regular * narrow * detail[cell]
            found_detail += regular * narrow * square * detail[cell]
        law[0] = law[0] * found / expected + 1e-8
        law[1] = max(law[1] * found_wide / expected_wide, 4 * law[0])
        law[2] = min(max(outliers / len(residuals), 1e-4), 0.6)
        law[3] = min(max(1 - (regulars + outliers) / len(residuals), 1e-6), 0.39)
        law[4] *= found_detail / expected_detail


@kernel
def tame(image: Array, guess: Array, detail: Array, measured: Array, low: float, high: float, law: Array) -> Array:
    """The guess plus score over Fisher information, for (channel, pixel) cells: outliers lose their pull."""
    scaled, information, count = np.empty_like(image), 0.0, 0.0
    prior_odds, least, most, per_detail = (_ONE - law[2] - law[3]) / law[2], law[0], law[1], law[4]
    for channel in range(len(image)):
        cells, guesses, out = image[channel], guess[channel], scaled[channel]
        for pixel in range(len(cells)):
            narrow, wide = _ONE / (least + per_detail * detail[pixel]), _ONE / (most + per_detail * detail[pixel])
            residual = cells[pixel] - guesses[pixel]
            out[pixel] = residual * (
                _ONE + _chance_of_wide(residual**2, narrow, wide, prior_odds) * (wide / narrow - _ONE)
            )
        for pixel in range(len(cells)):
            if cells[pixel] <= low or cells[pixel] >= high:
                narrow, wide = _ONE / (least + per_detail * detail[pixel]), _ONE / (most + per_detail * detail[pixel])
                side = _ONE if cells[pixel] >= high else -_ONE
                regular, outlying, score, wide_score = _censored(
                    (cells[pixel] - guesses[pixel]) * side, narrow, wide, law
                )
                out[pixel] = side * (regular * score + outlying * wide_score) / narrow
        own: Any = np.float32(0)
        for pixel in range(len(cells)):
            count += measured[pixel]
            out[pixel] *= measured[pixel]
            own += out[pixel] ** 2 / (least + per_detail * detail[pixel])
        information += own
    factor = np.float32(1 / max(information / max(count, 1), 0.1))
    for channel in range(len(image)):
        guesses, out, cells = guess[channel], scaled[channel], image[channel]
        for pixel in range(len(out)):
            out[pixel] = guesses[pixel] + out[pixel] * factor if measured[pixel] else cells[pixel]
    return scaled
