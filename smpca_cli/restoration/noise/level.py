"""A quick reading of white noise at the finest frequencies, where pictures have the least. It knows no doubt."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import TINY, blocks_of
from smpca_cli.restoration.noise.description import Gain
from smpca_cli.restoration.noise.spectrum import DIAGONAL
from smpca_cli.restoration.planes import to_opponents


def _two_bands(start: int) -> Array:
    bands = np.stack([start <= DIAGONAL, (start > DIAGONAL) & (start - 4 <= DIAGONAL)], axis=1)
    return (bands / bands.sum(axis=0)).astype(np.float32)


_IN_BRIGHTNESS, _IN_COLOUR = _two_bands(10), _two_bands(8)
_WAVES = np.cos(np.pi / 4 * np.outer(np.arange(4) + 0.5, np.arange(4))) * np.sqrt([0.25, 0.5, 0.5, 0.5])
_SMALL_COSINES, _ORDER = np.kron(_WAVES, _WAVES).astype(np.float32), np.add.outer(range(4), range(4)).ravel()
_IN_SMALL = np.stack([(_ORDER > 3) / 6, np.isin(_ORDER, (1, 2, 3)) / 9], axis=1).astype(np.float32)


@dataclass(frozen=True)
class Level:
    variance: float
    flatness: float  # the variance over the energy of the next lower band: 1 for white noise alone
    energy: float = 0.0  # of the finest band, detail included

    @property
    def is_plain(self) -> bool:
        """White, and well above rounding: what a learned filter can serve."""
        return self.variance > 0.005**2 and self.flatness > 0.6


def _level(bands: Array) -> Level:
    """From the (block, 2) energies of the finest band and of the one below it."""
    # Blocks are chosen by the lower band and measured in the finest, so choosing adds no bias.
    finest, below = bands[np.argsort(bands[:, 1])].astype(np.float64).T
    means = np.cumsum(finest) / np.arange(1, len(finest) + 1)
    kept, fewest = len(finest), min(len(finest), max(16, len(finest) // 10))
    for _ in range(4):
        kept = max(fewest, int(np.searchsorted(below, 3 * means[kept - 1])))
    fine, lower = means[kept - 1], below[:kept].mean()
    # Detail fades with frequency and noise does not: take off the part that the slope predicts.
    variance = max(fine - 0.4 * max(lower - 1.15 * fine, 0), fine / 8) + TINY
    return Level(float(variance), float(min(variance / (lower + TINY), 1)), float(fine))


def level_of(image: Array, unmeasured: Array | None) -> Level:
    """The white noise in a (channel, height, width) picture's own channels, outside the `unmeasured` pixels."""
    if min(image.shape[1:]) < 8:
        return Level(0.0, 0.0)
    blocks = blocks_of(to_opponents(image.copy()), unmeasured, step=8 if image.size >= 12_000 else 4)
    brightness = (blocks.energy[0] @ _IN_BRIGHTNESS)[blocks.usable]
    if len(image) == 1:
        return _level(brightness)
    # Pictures have next to no fine colour, so that is the better place. But JPEG drops it, and shared noise has none.
    colour = _level((blocks.energy[1:] @ _IN_COLOUR)[:, blocks.usable].reshape(-1, 2))
    if colour.flatness > 0.75:
        return colour
    shared = _level(brightness)
    return shared if shared.flatness > 0.6 and shared.variance > 4 * colour.variance else colour


def level_between_strokes(plane: Array, unmeasured: Array | None, gain: Gain) -> Level:
    """The same of one (height, width) plane, from squares of four pixels: those fit between lines of print."""
    plane = plane if unmeasured is None else np.where(unmeasured, np.float32(np.nan), plane)
    squares = sliding_window_view(plane, (4, 4))[:: (step := max(int(plane.size**0.5) // 40 | 1, 2)), ::step]
    cosines = squares.reshape(-1, 16) @ _SMALL_COSINES
    bands = np.square(cosines) @ _IN_SMALL / (gain.at(cosines[:, 0] / 4)[0, :, None] if gain.spread > 1 else 1)
    return _level(bands[varied]) if (varied := bands[:, 1] > 1e-10).any() else Level(TINY, 0.0, 1.0)
