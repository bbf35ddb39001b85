"""The sums behind the law of outlying cells, which `noise/outliers.py` describes."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.compiling import inlined, kernel

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_PEAK, _TINY = np.float32((2 * np.pi) ** -0.5), np.float32(1e-20)
# A guess usually misses by less than the detail around suggests, and now and then by far more. The mean is 1.
USUAL_MISS, RARE_MISS, RARE_SHARE = np.float32(0.6), np.float32(5), np.float32(1 / 11)
LEAST_VARIANCE = 0.002**2  # about what rounding to 8 bits leaves
LEAST_SHARE, MOST_SHARE = 1e-6, 0.9
WIDER = 4  # an outlier has at least so many times the variance of a measurement


@inlined
def _gaussian(residual: float, side: float, variance: float) -> tuple[float, float]:
    """The density of a residual, and its expected value. At a bound, where `side` is 1 or -1, the chance to pass it."""
    precision = _ONE / np.sqrt(variance)
    z = abs(residual) * precision
    # exp(x) as (1 + x / 256) ** 256, and the hazard by Borjesson and Sundberg's formula: both vectorise.
    root = max(_ONE - z * z * np.float32(1 / 512), np.float32(0.88))
    for _ in range(8):
        root *= root
    density, hazard = _PEAK * root, np.float32(0.661) * z + np.float32(0.339) * np.sqrt(z * z + np.float32(5.51))
    tail = density / hazard if residual * side > 0 else _ONE - density / hazard
    return (tail, side * density / (tail * precision)) if side != 0 else (density * precision, residual)


@kernel
def weigh(
    cells: Array, guesses: Array, detail: Array, repeats: Array, law: Array, steps: int, weights: Array, pulls: Array
) -> float:
    """Improve the `law` in place by `steps` of EM on flat cells. Returns their mean log-likelihood before the last.

    `weights` get each cell's precision over that of a measurement, and `pulls` its residual as far as it counts.
    `repeats` is the density that a cell has if it copies a neighbour; negative for a cell that takes no part.
    """
    likelihood, low, high = 0.0, law[8], law[9]
    for _ in range(steps):
        narrow, per_detail, wide, wide_share = law[0], law[1], law[2], law[3]
        anywhere, at_low, at_high, repeat_share = law[4] / (high - low), law[5], law[6], law[7]
        measured = _ONE - law[3] - law[4] - law[5] - law[6]
        plain, copied = measured * (_ONE - repeat_share), measured * repeat_share
        count = logs = plains = wides = strays = lows = highs = copies = variances = _TINY
        found = expected = found_detail = expected_detail = found_wide = _TINY
        for cell in range(len(cells)):
            value, miss = cells[cell], per_detail * detail[cell]
            residual, counted = value - guesses[cell], _ONE if repeats[cell] >= 0 else _ZERO
            side = (_ONE if value >= high else _ZERO) - (_ONE if value <= low else _ZERO)
            near, far, broad = narrow + USUAL_MISS * miss, narrow + RARE_MISS * miss, wide + miss
            usual, usual_residual = _gaussian(residual, side, near)
            rare, rare_residual = _gaussian(residual, side, far)
            outlying, wide_residual = _gaussian(residual, side, broad)
            stray = at_high if side > 0 else at_low if side < 0 else anywhere
            usual, rare = usual * plain * (_ONE - RARE_SHARE), rare * plain * RARE_SHARE
            outlying, copy = outlying * wide_share, copied * max(repeats[cell], _ZERO)
            total = usual + rare + outlying + stray + copy + _TINY
            scale = counted / total
            usual, rare, outlying = usual * scale, rare * scale, outlying * scale
            stray, copy = stray * scale, copy * scale
            slack = outlying * (narrow + miss) / broad
            weights[cell] = usual + rare + copy + slack + np.float32(1e-6)
            pulls[cell] = usual * usual_residual + rare * rare_residual + copy * residual + slack * wide_residual
            # A float's bits are its logarithm, within 0.03.
            logs += counted * (np.float32(np.float32(total).view(np.int32)) * np.float32(2**-23) - np.float32(126.94))
            count, plains, wides, copies = count + counted, plains + usual + rare, wides + outlying, copies + copy
            strays += stray * (_ONE - abs(side))
            lows, highs = lows + stray * max(-side, _ZERO), highs + stray * max(side, _ZERO)
            variances += (usual + rare) * (narrow + miss)
            # A censored residual's expected square is its variance, plus the gap times its expected value.
            found_wide += outlying * (residual * wide_residual / broad + abs(side))
            usual, rare = usual / near, rare / far
            usual_found = usual * (residual * usual_residual / near + abs(side))
            rare_found = rare * (residual * rare_residual / far + abs(side))
            found, expected = found + usual_found + rare_found, expected + usual + rare
            found_detail += (usual_found * USUAL_MISS + rare_found * RARE_MISS) * detail[cell]
            expected_detail += (usual * USUAL_MISS + rare * RARE_MISS) * detail[cell]
        # Each variance is scaled by the ratio of the squares found to those that it predicts.
        law[0] = max(narrow * found / expected, LEAST_VARIANCE)
        law[1] = min(max(per_detail * found_detail / expected_detail, 1e-3), 4)
        law[2] = max(min(wide * found_wide / wides, 4 * (high - low) ** 2), WIDER * max(variances / plains, law[0]))
        whole = max(count, (wides + strays + lows + highs) / MOST_SHARE)
        for place, share in enumerate((wides, strays, lows, highs)):
            law[3 + place] = max(share / whole, LEAST_SHARE) if law[3 + place] > 0 else 0  # a law of none stays so
        law[7] = min(max(copies / (copies + plains), 1e-4), 0.999)
        likelihood = logs / count * np.log(2)
    return likelihood
