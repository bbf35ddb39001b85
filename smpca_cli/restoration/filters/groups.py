"""Filters on groups of similar patches, for one tile at one size."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.description import Gain
from smpca_cli.restoration.noise.spectrum import covariance, overlap_correlation

MIRROR, SMALLEST = 2, 24  # more mirrored cells would repeat too much of the noise
OVERLAP_REACH = 8
TAPER = np.kaiser(8, 2).astype(np.float32)
_NO_PILOT = np.zeros((0, 0, 0), np.float32)


@cache
def _white_correlation() -> Array:
    return overlap_correlation(np.ones(64), OVERLAP_REACH)[None]


@dataclass(frozen=True)
class GroupNoise:
    """The noise at one size as the kernels take it, worked out once for all tiles."""

    spectrum: Array  # (channel, 64)
    gain: Gain
    window: int  # the side of the square in which similar patches are sought

    @cached_property
    def is_white(self) -> bool:
        return bool(self.spectrum.min() == self.spectrum.max())

    @cached_property
    def correlation(self) -> Array:
        if self.is_white:
            return _white_correlation()
        kinds = [self.spectrum[0], self.spectrum[1:].sum(axis=0)][: len(self.spectrum)]
        return np.array([overlap_correlation(spectrum, OVERLAP_REACH) for spectrum in kinds])

    @cached_property
    def nearness(self) -> Array:
        """A slight preference for near patches, which settles ties."""
        lags = np.arange(self.window) - self.window // 2
        return (1e-4 * self.spectrum[0].mean() * np.hypot(lags, lags[:, None])).astype(np.float32)

    @cached_property
    def handicap(self) -> Array:
        """Near patches share correlated noise, which makes them look more alike than they are."""
        if self.is_white:
            return self.nearness
        shared = covariance(self.spectrum[0], np.arange(self.window) - self.window // 2)
        return (self.nearness + 0.7 * 128 * np.maximum(shared, 0)).astype(np.float32)


class Canvas:
    """A tile with the margins that the kernels need. Pilots and results have its layout until `cropped`."""

    def __init__(self, planes: Array, noise: GroupNoise) -> None:
        self.noise, self.size, self.edge = noise, planes.shape[1:], noise.window // 2
        self.noisy = self.framed(planes)
        inner = self.noisy[0, self.edge : -self.edge, self.edge : -self.edge]
        self.gain = np.empty((len(planes), len(inner) // 4 - 1, inner.shape[1] // 4 - 1), np.float32)
        if noise.gain.spread == 1:
            self.gain[...] = 1
        else:
            rows = inner[::4] + inner[1::4] + inner[2::4] + inner[3::4]
            squares = rows[:, ::4] + rows[:, 1::4] + rows[:, 2::4] + rows[:, 3::4]
            self.gain[...] = noise.gain.at(
                (squares[1:, 1:] + squares[:-1, 1:] + squares[1:, :-1] + squares[:-1, :-1]) / 64
            )

    def framed(self, planes: Array) -> Array:
        ends = (max((size + 2 * MIRROR + 3) // 4 * 4, SMALLEST) - size - MIRROR for size in self.size)
        return np.pad(planes, [(0, 0), *((self.edge + MIRROR, self.edge + end) for end in ends)], "symmetric")

    def cropped(self, planes: Array) -> Array:
        start = self.edge + MIRROR
        return planes[:, start : start + self.size[0], start : start + self.size[1]]

    def groups(self, count: int, *, pilot: Array | None = None) -> Array:
        """Match by brightness: the noisy picture's, or a pilot's. A count of 1 needs no search."""
        from smpca_cli.restoration.kernels.search import similar_patches

        if count == 1:
            return np.full((*self.gain.shape[1:], 1), self.edge * (self.noise.window + 1), np.int16)
        guide, handicap = (self.noisy, self.noise.handicap) if pilot is None else (pilot, self.noise.nearness)
        return similar_patches(guide[:1], handicap, self.gain[0], count)

    def shrunk(
        self, groups: Array, caution: ArrayLike, *, pilot: Array | None = None, channels: slice = slice(None)
    ) -> Array:
        """Without a pilot, drop what is under `caution` times the noise variance; with one, apply Wiener's rule.

        The caution is one number, or one for each channel.
        """
        from smpca_cli.restoration.kernels.groups import shrink_groups

        noise = self.noise
        return shrink_groups(
            self.noisy[channels],
            _NO_PILOT if pilot is None else pilot[channels],
            np.ascontiguousarray(groups),
            noise.window,
            noise.spectrum[channels] * np.array(caution, np.float32, ndmin=1)[: len(self.noisy), None],
            noise.correlation[-1:] if channels.start else noise.correlation,
            self.gain[channels],
            TAPER,
        )

    def combined(self, groups: Array, variance: float, pilots: Array) -> Array:
        """The brightness, by ridge regression among 64 patches, for white noise."""
        from smpca_cli.restoration.kernels.ridge import combine_groups

        ridge = self.gain[0] * np.float32(64 * variance)
        # Each group gives back 64 patches, so a part of them is enough; less where colour adds its own work.
        return combine_groups(
            self.noisy[:1], pilots, groups, self.noise.window, ridge, TAPER, 2 + (len(self.noisy) > 1)
        )
