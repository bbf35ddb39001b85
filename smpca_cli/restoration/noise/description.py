"""The description of a picture's noise that every filter takes, and the summary of it that users get."""

from dataclasses import dataclass, field, replace
from math import sqrt

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.spectrum import RINGS, covariance

# Orthonormal colour directions: brightness, then two differences.
OPPONENTS = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)
BRIGHTNESS, COLOUR = slice(0, 1), slice(1, 3)
FAINTEST = 0.003**2  # of the picture's range: weaker noise is not worth removing
RING_CYCLES = (0.07, 0.15, 0.25, 0.38, 0.52)  # the frequency of each ring, in cycles a pixel


@dataclass(frozen=True)
class Gain:
    """How the noise's variance follows brightness: linearly between some levels of the first channel."""

    levels: Array = field(default_factory=lambda: np.zeros(1))
    factors: Array = field(default_factory=lambda: np.ones((1, 1)))  # (channel, level); one row serves for all

    def at(self, brightness: Array) -> Array:
        return np.array([np.interp(brightness, self.levels, row) for row in self.factors], np.float32)

    @property
    def spread(self) -> float:
        return float(self.factors[0].max() / self.factors[0].min())


@dataclass(frozen=True)
class Noise:
    """Gaussian noise in opponent channels. White noise is the case of one flat spectrum."""

    spectra: Array  # (size, channel, 64): at full size, then at each halving
    gain: Gain = field(default_factory=Gain)
    mean_gain: float = 1.0

    def scaled(self, factor: float) -> "Noise":
        return replace(self, spectra=self.spectra * np.float32(factor))

    @property
    def is_white(self) -> bool:
        return bool(self.spectra[0].min() == self.spectra[0].max())

    @property
    def variances(self) -> Array:
        """Of a cell of each channel. A smaller size has measured the blocks' means better."""
        total, sizes = self.spectra[0].mean(axis=1), self.spectra
        if len(sizes) > 1:
            low = sizes.reshape(*sizes.shape[:2], 8, 8)
            total = total + low[1, :, :4, :4].sum(axis=(1, 2)) / 64 - low[0, :, :2, :2].sum(axis=(1, 2)) / 64
        return np.maximum(total, 0) * self.mean_gain

    @property
    def variance(self) -> float:
        return float(self.variances.mean())


def white_noise(variance: float, channels: int, sizes: int = 1) -> Noise:
    return Noise(
        np.ones((sizes, channels, 64), np.float32)
        * (variance / 4.0 ** np.arange(sizes)).astype(np.float32)[:, None, None]
    )


@dataclass(frozen=True)
class Outliers:
    share: float = 0.0
    variance: float = 0.0  # of an outlying cell
    narrow: float | None = None  # the variance of the others, where taming them changed it


@dataclass(frozen=True)
class NoiseEstimate:
    """What was found in one picture, in its own units."""

    sigma: float  # of the noise that was believed and removed, outliers aside
    outlier_share: float = 0.0
    outlier_scale: float = 1.0  # an outlier's deviation over sigma
    correlation_length: float = 0.0  # in pixels: the width of the Gaussian blur that would correlate neighbours so
    colour_share: float = 0.0  # of the variance; 2/3 for channels with independent noise
    growth: float = 1.0  # the deviation in the bright parts over that in the dark ones
    stripes: float = 0.0  # the deviation of whole rows and columns
    trust: float = 1.0  # how much of the measured noise was believed, from 0 to 1
    measured_sigma: float = 0.0  # what a strength of 1 takes sigma to be
    unmeasured_share: float = 0.0  # of the pixels: a mask, a flat background, transparency
    changed: bool = True  # False when the picture came back exactly as it was
    by_frequency: tuple[tuple[float, ...], ...] = ()  # measured (cycles a pixel, brightness sigma[, colour sigma])
    by_brightness: tuple[tuple[float, float], ...] = ()  # measured (brightness, sigma)


def correlation_length(noise: Noise) -> float:
    if noise.is_white:
        return 0.0
    shared = covariance(noise.spectra[0].mean(axis=0), np.arange(2))
    correlation = min((shared[0, 1] + shared[1, 0]) / 2 / shared[0, 0], 0.999)
    return sqrt(-1 / (4 * np.log(correlation))) if correlation > 0.02 else 0.0


def by_frequency(noise: Noise, unit: float) -> tuple[tuple[float, ...], ...]:
    rings = noise.spectra[0] @ RINGS * noise.mean_gain
    columns = [rings[0]] if len(rings) == 1 else [rings[0], rings[1:].mean(axis=0)]
    return tuple(zip(RING_CYCLES, *((unit * np.sqrt(column)).tolist() for column in columns), strict=True))


def by_brightness(noise: Noise, offset: float, unit: float) -> tuple[tuple[float, float], ...]:
    levels = offset + unit * noise.gain.levels / sqrt(noise.spectra.shape[1])
    sigmas = unit * np.sqrt(noise.gain.factors[0] * noise.variance / noise.mean_gain)
    return tuple(zip(levels.tolist(), sigmas.tolist(), strict=True))
