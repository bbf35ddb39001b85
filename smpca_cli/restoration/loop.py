"""The restoration loop for one image: predict, fit the noise, form a pseudo-image, filter it."""

from dataclasses import dataclass
from math import sqrt
from typing import Protocol

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.law import Law, Residuals, fit_law, tamed, unclipped
from smpca_cli.restoration.noise.level import noise_gauge

ROUNDS = 2
NEARLY_CLEAN = 0.004**2


class Filter(Protocol):
    """Removes white Gaussian noise of a known variance."""

    def apply(self, image: Array, variance: float, final: bool) -> tuple[Array, Array | float]:
        """The estimate, and each cell's own share in it. Only the `final` pass needs full quality."""


@dataclass(frozen=True)
class NoiseEstimate:
    sigma: float
    outlier_share: float = 0.0
    outlier_scale: float = 1.0


@dataclass(frozen=True)
class Pseudo:
    """The signal plus nearly Gaussian noise of `variance`."""

    image: Array
    variance: float
    law: Law | None = None  # None when the noise was Gaussian to begin with

    @property
    def noise(self) -> NoiseEstimate:
        law = self.law
        if law is None:
            return NoiseEstimate(sqrt(self.variance))
        share = law.wide_share + law.stuck_share
        # A stuck cell is counted as noise of the size of the whole range.
        wide = (law.wide_share * law.wide + law.stuck_share) / share
        return NoiseEstimate(sqrt(law.narrow), share, sqrt(wide / law.narrow))


def _bordered(planes: Array, inset: int) -> Array:
    """A border of one cell, copied from `inset` cells inside. On small images np.pad takes far longer."""
    padded = np.empty((len(planes), planes.shape[1] + 2, planes.shape[2] + 2), planes.dtype)
    padded[:, 1:-1, 1:-1] = planes
    padded[:, 0, 1:-1], padded[:, -1, 1:-1] = planes[:, inset], planes[:, -1 - inset]
    padded[:, :, 0], padded[:, :, -1] = padded[:, :, 1 + inset], padded[:, :, -2 - inset]
    return padded


def _neighbours(planes: Array) -> tuple[Array, Array, Array, Array]:
    padded = _bordered(planes, 1)
    return padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]


def _neighbour_median(image: Array) -> Array:
    up, down, left, right = _neighbours(image)
    lower = np.maximum(np.minimum(up, down), np.minimum(left, right))
    return (lower + np.minimum(np.maximum(up, down), np.maximum(left, right))) / 2


def box_mean(planes: Array) -> Array:
    """The mean of each cell's 3 x 3 neighbourhood."""
    padded = _bordered(planes, 0)
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return (rows[:, :, :-2] + rows[:, :, 1:-1] + rows[:, :, 2:]) / 9


def _detail(guess: Array) -> Array:
    gray = guess.mean(axis=0, keepdims=True)
    up, down, left, right = _neighbours(gray)
    slope, bend = (up - down) ** 2 + (left - right) ** 2, (up + down + left + right - 4 * gray) ** 2
    return box_mean(slope + bend).ravel()


class _Observation:
    def __init__(self, image: Array, bounded: bool) -> None:
        self.image, self.bounded = image, bounded
        self.gauge, self.variance = noise_gauge(image)

    def gaussianise(self, guess: Array, previous: Pseudo | None) -> Pseudo:
        cells = self.image.reshape(len(guess), -1)
        residuals = Residuals(cells, cells - guess.reshape(cells.shape), _detail(guess), self.bounded)
        law = fit_law(residuals, previous.law if previous else None)
        image = guess + tamed(residuals, law).reshape(guess.shape)
        left = self.gauge(image)
        # Without heavy tails taming gains nothing, and would only blunt the edges.
        if left < 0.95 * self.variance:
            return Pseudo(image, left, law)
        if not len(residuals.censored):
            return Pseudo(self.image, self.variance)
        image = guess + unclipped(residuals, self.variance).reshape(guess.shape)
        return Pseudo(image, self.gauge(image))


@dataclass(frozen=True)
class _GrayThroughColour:
    """Runs one plane through a colour filter: noise repeated in three channels has thrice the energy."""

    colour: Filter

    def apply(self, image: Array, variance: float, final: bool) -> tuple[Array, Array | float]:
        estimate, own_share = self.colour.apply(np.repeat(image, 3, axis=0), 3 * variance, final)
        own_share = np.broadcast_to(own_share, estimate.shape).sum(axis=0, keepdims=True)
        return estimate.mean(axis=0, keepdims=True), np.minimum(own_share, 0.9)


def _is_gray_in_colour(image: Array) -> bool:
    return len(image) == 3 and np.array_equal(image[0], image[1]) and np.array_equal(image[0], image[2])


def pseudo_image(observed: Array, filter_: Filter | None, bounded: bool, rounds: int = ROUNDS) -> Pseudo:
    """Without a filter, the only prediction is the median of each cell's neighbours."""
    if _is_gray_in_colour(observed):
        gray = pseudo_image(observed[:1], filter_ and _GrayThroughColour(filter_), bounded, rounds)
        return Pseudo(np.repeat(gray.image, 3, axis=0), 3 * gray.variance, gray.law)
    observation = _Observation(observed, bounded)
    if observation.variance <= NEARLY_CLEAN:
        return Pseudo(observed, observation.variance)
    pseudo = observation.gaussianise(_neighbour_median(observed), None)
    if filter_ is None:
        return pseudo
    for _ in range(rounds):
        estimate, own_share = filter_.apply(pseudo.image, pseudo.variance, final=False)
        # Predict each cell from the others only, so that its own noise is not fed back.
        guess = (estimate - own_share * pseudo.image) / np.maximum(1 - own_share, np.float32(0.02))
        pseudo = observation.gaussianise(guess, pseudo)
        if pseudo.law is None:
            break
    return pseudo


def restore(observed: Array, filter_: Filter, bounded: bool, confined: bool) -> tuple[Array, NoiseEstimate]:
    """Restore one image. A `confined` result stays inside the filter's subspace."""
    if _is_gray_in_colour(observed):
        gray, noise = restore(observed[:1], _GrayThroughColour(filter_), bounded, confined)
        return np.repeat(gray, 3, axis=0), noise
    pseudo = pseudo_image(observed, filter_, bounded)
    estimate, own_share = filter_.apply(pseudo.image, pseudo.variance, final=True)
    if not confined:
        # If more was removed than the noise explains, the model lacks some of this image's detail.
        # Stein's unbiased risk estimate says how much to give back.
        removed = pseudo.image - estimate
        explained = pseudo.variance * (1 - float(np.mean(own_share)))
        estimate += max(0.0, 1 - explained / (float(np.square(removed).mean()) + 1e-20)) * removed
    return estimate, pseudo.noise
