"""The noise law of one image, fitted by maximum likelihood to its residuals from a prediction.

A cell's noise is a narrow Gaussian, a wide one, or leaves the cell stuck at 0 or 1. Cells at 0 or 1
are censored. The prediction's own error adds a variance that grows with the local detail, so that
edges are not taken for outliers.
"""

from dataclasses import dataclass
from math import erfc, pi, sqrt

import numpy as np

from smpca_cli.algebra.tensors import Array

FITTED_CELLS = 3500
EM_STEPS = 4

# The normal tail and its hazard, tabulated: a look-up is far quicker than the special functions.
_GRID = np.arange(-8, 12, 0.005)
_TAIL = np.array([erfc(u / sqrt(2)) / 2 for u in _GRID], dtype=np.float32)
_HAZARD = (np.exp(-(_GRID**2) / 2) / sqrt(2 * pi) / _TAIL).astype(np.float32)


@dataclass(frozen=True)
class Law:
    narrow: float  # variances
    wide: float
    wide_share: float
    stuck_share: float
    per_detail: float  # prediction variance for each unit of local detail


class Residuals:
    """Residuals of (channel, pixel), each pixel's local detail, and the side on which cells are censored."""

    def __init__(self, observed: Array, residual: Array, detail: Array, bounded: bool) -> None:
        self.observed, self.values, self.detail, self.bounded = observed, residual, detail, bounded
        self.squares = residual * residual
        self.censored = np.flatnonzero((observed <= 0) | (observed >= 1)) if bounded else np.arange(0)
        self.pixels = self.censored % len(detail)
        self.side = 2 * observed.take(self.censored) - 1
        self.gap = residual.take(self.censored) * self.side

    def thinned(self) -> "Residuals":
        step = (self.values.size // FITTED_CELLS) | 1  # odd, so as not to fall on the same columns
        observed, values, detail = (a[..., ::step].copy() for a in (self.observed, self.values, self.detail))
        return Residuals(observed, values, detail, self.bounded)

    def beyond(self, variance: Array | np.float32) -> tuple[Array, Array]:
        """For the censored cells: the chance of passing the bound, and the expected residual then."""
        deviation = np.sqrt(variance)
        distance = self.gap / deviation
        row = (distance * 200 + 1600.5).astype(np.intp)
        hazard = np.maximum(_HAZARD.take(row, mode="clip"), distance)
        return _TAIL.take(row, mode="clip"), self.side * deviation * hazard


class _Posterior:
    """Which Gaussian each cell came from. The first axis of each array is (narrow, wide)."""

    def __init__(self, cells: Residuals, law: Law) -> None:
        priors = np.array([[1 - law.wide_share - law.stuck_share], [law.wide_share]], np.float32)
        variances = law.per_detail * cells.detail + np.array([[law.narrow], [law.wide]], np.float32)
        self.precisions = precisions = 1 / variances
        odds = cells.squares * ((precisions[1] - precisions[0]) / 2)
        np.exp(np.maximum(odds, -60, out=odds), out=odds)
        odds *= np.sqrt(variances[1] * precisions[0]) * (priors[0] / priors[1])
        odds += 1
        # The chance of the wide one, which only holds for cells that are not censored.
        self.outlying = np.reciprocal(odds, out=odds)

        there = variances.take(cells.pixels, axis=1)
        chances, expected = cells.beyond(there)
        chances *= priors
        self.censored_chances = chances / (chances[0] + chances[1] + law.stuck_share / 2)
        self.censored_scores = expected / there


def _first_law(cells: Residuals) -> Law:
    squares = cells.squares.ravel()
    # Not np.median, which makes every forked worker import numpy.ma.
    narrow = 1.5 * float(np.partition(squares, len(squares) // 2)[len(squares) // 2]) + 1e-7
    wide = max(9 * narrow, 4 * float(squares.mean()))
    per_detail = 0.2 * narrow / (float(cells.detail.mean()) + narrow)
    # Stuck cells show as far residuals that nearly all lie on a bound. EM would be slow to find that.
    far = squares > max(9 * narrow, 0.15**2)
    on_bound = int(far[cells.censored].sum())
    if on_bound > 0.9 * far.sum():
        return Law(narrow, wide, 1e-4, min(on_bound / len(far), 0.39), per_detail)
    return Law(narrow, wide, 0.2, 1e-4, per_detail)


def _improve(cells: Residuals, law: Law) -> Law:
    """One EM step. Each variance is scaled by the ratio of the squares found to those it predicts."""
    posterior = _Posterior(cells, law)
    chances = np.stack([1 - posterior.outlying, posterior.outlying]).reshape(2, -1)
    precisions = posterior.precisions[:, None]
    squares = (cells.squares * precisions).reshape(2, -1)
    chances[:, cells.censored] = posterior.censored_chances
    squares[:, cells.censored] = 1 + posterior.censored_scores * cells.side * cells.gap
    predicted = chances.reshape(2, *cells.values.shape) * precisions
    found = predicted * squares.reshape(predicted.shape)
    narrow, wide = ((found.sum(axis=(1, 2)) + 1e-20) / (predicted.sum(axis=(1, 2)) + 1e-20)).tolist()
    per_detail = float((found[0] @ cells.detail).sum()) / (float((predicted[0] @ cells.detail).sum()) + 1e-20)
    regular, outlying = (chances.sum(axis=1) / chances.shape[1]).tolist()
    narrow = narrow * law.narrow + 1e-8
    wide_share, stuck_share = min(max(outlying, 1e-4), 0.6), min(max(1 - regular - outlying, 1e-6), 0.39)
    return Law(narrow, max(wide * law.wide, 4 * narrow), wide_share, stuck_share, per_detail * law.per_detail)


def fit_law(residuals: Residuals, start: Law | None) -> Law:
    cells = residuals.thinned()
    law = start or _first_law(cells)
    for _ in range(EM_STEPS if start else 2 * EM_STEPS):
        law = _improve(cells, law)
    return law


def tamed(residuals: Residuals, law: Law) -> Array:
    """Score over Fisher information: residuals in which outliers have lost their pull."""
    posterior = _Posterior(residuals, law)
    narrow, wide = posterior.precisions
    score = posterior.outlying * (wide - narrow)
    score += narrow
    score *= residuals.values
    score.put(residuals.censored, (posterior.censored_chances * posterior.censored_scores).sum(axis=0))
    scaled = score / narrow
    scaled /= max(float(np.vdot(score, scaled)) / score.size, 0.1)
    return scaled


def unclipped(residuals: Residuals, variance: float) -> Array:
    """Residuals under plain Gaussian noise, with each censored one at its expected value."""
    values = residuals.values.copy()
    values.put(residuals.censored, residuals.beyond(np.float32(variance))[1])
    return values
