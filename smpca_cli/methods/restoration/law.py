"""The noise law of one image, fitted by maximum likelihood to its residuals from a prediction.

A cell's noise is a narrow Gaussian, a wide one, or leaves the cell stuck at 0 or 1. Cells at 0 or 1
are censored. The prediction's own error adds a variance that grows with the local detail, so that
edges are not taken for outliers.
"""

from dataclasses import dataclass
from math import erfc, log, pi, sqrt

import numpy as np

from smpca_cli.algebra.tensors import Array

FITTED_CELLS = 6000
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
    """Flat residuals, with the local detail of each cell and the side on which it is censored."""

    def __init__(self, observed: Array, residual: Array, detail: Array, bounded: bool) -> None:
        self.observed, self.values, self.detail, self.bounded = observed, residual, detail, bounded
        self.censored = np.flatnonzero((observed <= 0) | (observed >= 1)) if bounded else np.arange(0)
        self.side = 2 * observed[self.censored] - 1
        self.minus_half = residual * -0.5
        self.gap = residual[self.censored] * self.side

    def thinned(self) -> "Residuals":
        step = (len(self.values) // FITTED_CELLS) | 1  # odd, so as not to fall on the same columns
        observed, values, detail = (a[::step].copy() for a in (self.observed, self.values, self.detail))
        return Residuals(observed, values, detail, self.bounded)

    def beyond(self, variance: Array | np.float32) -> tuple[Array, Array]:
        """For the censored cells: the chance of passing the bound, and the expected residual then."""
        deviation = np.sqrt(variance)
        distance = self.gap / deviation
        row = (distance * 200 + 1600.5).astype(np.intp)
        hazard = np.maximum(_HAZARD.take(row, mode="clip"), distance)
        return _TAIL.take(row, mode="clip"), self.side * deviation * hazard

    def component(self, variance: Array, prior: float) -> tuple[Array, Array]:
        """Under one Gaussian: each cell's joint likelihood, and its score."""
        score = self.values / variance
        likelihood = score * self.minus_half
        likelihood += log(prior / sqrt(2 * pi))
        np.exp(likelihood, out=likelihood)
        likelihood /= np.sqrt(variance)
        if len(self.censored):
            there = variance[self.censored]
            chance, expected = self.beyond(there)
            likelihood[self.censored], score[self.censored] = prior * chance, expected / there
        return likelihood, score

    def posterior(self, law: Law) -> list[tuple[Array, Array, Array]]:
        """For the narrow and the wide Gaussian: each cell's probability, score and variance."""
        error = law.per_detail * self.detail
        narrow, wide = error + law.narrow, error + law.wide
        regular, narrow_score = self.component(narrow, 1 - law.wide_share - law.stuck_share)
        outlying, wide_score = self.component(wide, law.wide_share)
        outlying += 1e-20  # a cell too far for both counts as outlying
        total = regular + outlying
        total[self.censored] += law.stuck_share / 2
        return [(regular / total, narrow_score, narrow), (outlying / total, wide_score, wide)]


def _first_law(cells: Residuals) -> Law:
    squares = np.square(cells.values)
    narrow = 1.5 * float(np.median(squares)) + 1e-7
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
    shares, found, predicted = [], [], []
    for probability, score, variance in cells.posterior(law):
        squares = score * cells.values
        squares[cells.censored] += 1
        shares.append(float(probability.sum()) / len(probability))
        predicted.append(probability / variance)
        found.append(predicted[-1] * squares)
    narrow = law.narrow * float(found[0].sum()) / (float(predicted[0].sum()) + 1e-20) + 1e-8
    wide = law.wide * float(found[1].sum()) / (float(predicted[1].sum()) + 1e-20)
    per_detail = law.per_detail * float(found[0] @ cells.detail) / (float(predicted[0] @ cells.detail) + 1e-20)
    wide_share, stuck_share = min(max(shares[1], 1e-4), 0.6), min(max(1 - sum(shares), 1e-6), 0.39)
    return Law(narrow, max(wide, 4 * narrow), wide_share, stuck_share, per_detail)


def fit_law(residuals: Residuals, start: Law | None) -> Law:
    cells = residuals.thinned()
    law = start or _first_law(cells)
    for _ in range(EM_STEPS if start else 2 * EM_STEPS):
        law = _improve(cells, law)
    return law


def tamed(residuals: Residuals, law: Law) -> Array:
    """Score over Fisher information: residuals in which outliers have lost their pull."""
    (regular, narrow_score, narrow), (outlying, wide_score, _) = residuals.posterior(law)
    score = regular * narrow_score + outlying * wide_score
    scaled = score * narrow
    return scaled / max(float(score @ scaled) / len(score), 0.1)


def unclipped(residuals: Residuals, variance: float) -> Array:
    """Residuals under plain Gaussian noise, with each censored one at its expected value."""
    values = residuals.values.copy()
    values[residuals.censored] = residuals.beyond(np.float32(variance))[1]
    return values
