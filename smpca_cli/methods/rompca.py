"""ROMPCA: one bounded loss over cells and cases, with missing cells. A reimplementation.

The weighted least-squares steps are majorised: each cell is pulled towards the fit by one minus its
weight, and the result gets an ordinary sweep. That lowers the same loss with only mode products.
"""

from dataclasses import dataclass, replace
from math import cosh, log
from statistics import NormalDist

import numpy as np

from smpca_cli.algebra.samples import Samples
from smpca_cli.algebra.tensors import Array, per_sample, squared_norms
from smpca_cli.methods.engine import Centring, fit_smpca, update_mode
from smpca_cli.methods.subspace import FitSettings, Subspace

MAD_TO_SIGMA = 1.4826
Q1, Q2 = 1.540793, 0.8622731
START_ROUNDS = 3
WIDE_STEPS, FIXED_STEPS = 8, 12


@dataclass(frozen=True)
class Tanh:
    """The hyperbolic tangent loss: squared up to `b`, constant from `c` on."""

    b: float = 1.5
    c: float = 4.0

    def _descent(self, size: Array) -> tuple[Array, float, float]:
        # Other corners stretch the standard descent, and keep the weight continuous.
        stretch = (self.c - self.b) / 2.5
        return (Q2 / stretch) * (self.c - np.clip(size, self.b, self.c)), Q1 * self.b / 1.5, stretch

    def weight(self, z: Array) -> Array:
        size = np.abs(z)
        angle, height, _ = self._descent(size)
        return np.minimum(height * np.tanh(angle) / np.maximum(size, self.b), 1)

    def loss(self, z: Array) -> Array:
        size = np.abs(z)
        angle, height, stretch = self._descent(size)
        descent = (log(cosh(Q2 * 2.5)) - np.log(np.cosh(angle))) * (height * stretch / Q2)
        return np.square(np.minimum(size, self.b)) / 2 + np.maximum(descent, 0)


CELL_LOSS = Tanh()


def _median(values: Array, axis: int) -> Array:
    """The median of the entries that are not NaN, or zero; far quicker than `np.nanmedian`."""
    ordered, count = np.sort(values, axis=axis), np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(i, 0), axis) for i in ((count - 1) // 2, count // 2))
    return np.nan_to_num((low + high) / 2).squeeze(axis)


def _cell_scale(residuals: Array, floor: float) -> Array:
    scale = MAD_TO_SIGMA * _median(np.abs(residuals), axis=0)
    return np.maximum(scale, max(0.05 * float(np.median(scale)), floor))


def _pulled_in(data: Array, fitted: Array, scale: Array, widen: bool) -> Array:
    """Move each cell towards the fit by one minus its weight; a missing cell goes all the way.

    With `widen`, a sample's scale grows to that of its own residuals, as it must while the fit is poor.
    """
    residuals = data - fitted
    standard = residuals / scale
    if widen:
        spread = MAD_TO_SIGMA * _median(np.abs(standard).reshape(len(data), -1), axis=1)
        standard /= per_sample(np.maximum(spread, 1), data)
    residuals *= CELL_LOSS.weight(standard)
    residuals[np.isnan(residuals)] = 0
    return fitted + residuals


def robust_cores(subspace: Subspace, batch: Array) -> Array:
    """Project samples by the fit's cell reweighting, with the model fixed. NaN cells are missing."""
    scale = subspace.cell_scale
    assert scale is not None
    fitted = subspace.center
    for step in range(WIDE_STEPS + FIXED_STEPS):
        cores = subspace.project(_pulled_in(batch, fitted, scale, widen=step < WIDE_STEPS))
        fitted = subspace.expand(cores)
    return cores


def _robust_start(samples: Samples, data: Array, settings: FitSettings) -> tuple[Subspace, Array, Array]:
    """SMPCA of the data with wild cells pulled in, a few times over. Returns it, its fit and the scales."""
    fitted = _median(data, axis=0)
    floor = 1e-5 * float(_median(np.abs(data - fitted), axis=0).mean()) or 1e-6
    scale = _cell_scale(data - fitted, floor)
    for _ in range(START_ROUNDS):
        cleaned = _pulled_in(data, fitted, scale, widen=True)
        subspace = fit_smpca(Samples.in_memory(cleaned, samples.runner), replace(settings, max_iter=2))
        settings = replace(settings, ranks=subspace.ranks, tau=None)
        fitted = subspace.expand(subspace.project(cleaned))
        fitted = subspace.expand(subspace.project(_pulled_in(data, fitted, scale, widen=True)))
        scale = _cell_scale(data - fitted, floor)
    return subspace, fitted, scale


def _case_loss(scale: Array) -> Tanh:
    """Corners at the 0.70 and 0.99 quantiles of the case deviation over its median, under Gaussian data."""
    grid = np.linspace(-6, 6, 1201)
    density, loss = np.exp(-(grid**2) / 2), CELL_LOSS.loss(grid)
    mean = np.average(loss, weights=density)
    variation = np.sqrt(np.average((loss - mean) ** 2, weights=density)) / mean
    variances = np.square(scale, dtype=np.float64)
    spread = variation * np.linalg.norm(variances) / variances.sum()
    return Tanh(*(float(np.sqrt(1 + spread * NormalDist().inv_cdf(q))) for q in (0.70, 0.99)))


def fit_rompca(samples: Samples, settings: FitSettings) -> Subspace:
    """Minimise the mean over observed cells of the case loss. The objective never rises."""
    data = samples.stacked()
    subspace, fitted, scale = _robust_start(samples, data, settings)
    missing = np.isnan(data)
    observed = np.maximum(data[0].size - missing.reshape(len(data), -1).sum(axis=1), 1)
    case_loss, variances = _case_loss(scale), np.square(scale).ravel()
    case_scale, objective, loadings = 0.0, [], list(subspace.loadings)
    while True:
        residuals = data - fitted
        residuals[missing] = 0
        standard = residuals / scale
        deviation = np.sqrt(CELL_LOSS.loss(standard).reshape(len(data), -1) @ variances / observed)
        case_scale = case_scale or float(np.median(deviation)) or float(scale.mean())
        objective.append(float(np.average(case_loss.loss(deviation / case_scale), weights=observed)))
        converged = len(objective) > 1 and abs(objective[-2] - objective[-1]) < settings.tol
        if converged or len(objective) > settings.max_iter:
            break
        cases = case_loss.weight(deviation / case_scale).astype(data.dtype)
        cleaned = fitted + residuals * CELL_LOSS.weight(standard)
        center = np.tensordot(cases / cases.sum(), cleaned, 1)
        weighted = (cleaned - center) * per_sample(np.sqrt(cases), data)
        swept, uncentred = Samples.in_memory(weighted, samples.runner), Centring(np.zeros_like(center), False)
        kept = [update_mode(swept, uncentred, loadings, mode)[1] for mode in range(len(loadings))]
        total = float(squared_norms(weighted).mean())
        retained = min(kept[-1] / total, 1.0) if total else 1.0
        subspace = replace(subspace, center=center, loadings=tuple(loadings), retained=retained)
        fitted = subspace.expand(subspace.project(cleaned))
    return replace(subspace, objective=tuple(objective), converged=converged, cell_scale=scale)
