"""Whether a floor is noise, or the quietest of the picture's own texture.

Each cue is a log ratio that is small for noise. They add up, so that none has to be decisive.
"""

from math import exp, log

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import TINY, Blocks, quantiles
from smpca_cli.restoration.noise.cells import QuietCells, expected_residual
from smpca_cli.restoration.noise.level import Level
from smpca_cli.restoration.noise.spectrum import FREQUENCY, RINGS

SURE, HOPELESS = 1.1, 1.5  # sums of the cues between which trust falls from 1 to 0
ROUNDING = 0.002**2  # under this, energy says more about rounding than about the picture
_FINEST = (FREQUENCY > 6).astype(np.float32)
_MIDDLE = (FREQUENCY > 1.9) & (FREQUENCY < 5)


def ramp(value: float, zero: float, one: float) -> float:
    return float(np.clip((value - zero) / (one - zero), 0, 1))


def unevenness(blocks: Blocks, channels: slice, lowest: float, spectra: Array, white: float, gain: Array) -> float:
    """Noise is a floor of even height: the median place is hardly above the quietest.

    This is for the part of some channels' `spectra` over the white noise, from a `lowest` frequency up.
    """
    spectra, mean = spectra[channels] + ROUNDING, blocks.mean_energy[channels] + ROUNDING
    weights = (lowest < FREQUENCY) * np.maximum(spectra - white, 1e-3 * spectra) / mean
    if channels.start:  # where colour is smoothed away, only rounding is left, which is even too
        weights *= np.maximum(spectra - white, 0) / (spectra + 25 * ROUNDING) + TINY
    weights = (weights / weights.sum() / spectra).astype(np.float32)
    energy = sum(plane @ own for plane, own in zip(blocks.energy[channels], weights, strict=True))
    local = blocks.smoothed((energy + ROUNDING * weights.sum()) / gain)
    quietest, median = np.array(quantiles(local[blocks.usable], 0.05, 0.5)) - white * weights.sum()
    return log(median / quietest) if quietest > 0 else np.inf


def finest_unevenness(blocks: Blocks, gain: Array) -> float:
    """The same for the white part of a gray picture, which has no colour to show it by."""
    local = blocks.smoothed(blocks.energy[0] @ _FINEST / gain)
    quietest, quiet = quantiles(local[blocks.usable], 0.05, 0.35)
    return float(np.log((quiet + TINY) / (quietest + TINY)))


def patchiness(blocks: Blocks, spectrum: Array, gain: Array) -> float:
    """How much the energy of quiet blocks varies, beyond what Gaussian noise and JPEG's dropped cosines give."""
    weights = (_MIDDLE / spectrum / _MIDDLE.sum()).astype(np.float32)
    energy = blocks.energy[0] @ weights / gain
    around = blocks.around(energy)
    quiet = blocks.usable & (around <= quantiles(around[blocks.usable], 0.2)[0])
    cells = blocks.energy[0][quiet] * weights
    kurtosis = _MIDDLE.sum() * np.square(cells / (cells.sum(axis=1, keepdims=True) + TINY)).sum(axis=1).mean()
    spread = np.log(energy[quiet] + 1e-3).std() - 0.85 * np.log(max(kurtosis, 2.7) / 2.7)
    return 3 * max(float(spread) - 0.45, 0)


def steepness(blocks: Blocks, found: Array, possible: Array, white: float) -> tuple[float, float]:
    """How far the lowest frequencies climb over what noise could have, and how little a small picture proves.

    Neither counts where the middle frequencies show a level floor, which no texture has.
    """
    rings = found @ RINGS + TINY
    sloping = 1.0 if white > 0.5 * rings[2] else ramp(log(rings[1] / rings[2]) / 2, 0.2, 0.45)
    excess = log(rings[0] / ((possible @ RINGS)[0] + TINY)) / 2 - 0.35
    return sloping * max(excess, 0), sloping * 0.5 * ramp(blocks.usable.sum(), 3000, 1000)


def texture_under_white(level: Level, found: Array, possible: Array) -> float:
    """From 0 to 1: a tall spectrum that is flat at its fine end yet climbs at its coarse end. No blur gives both."""
    rings = found @ RINGS + TINY
    flat_end = ramp(level.flatness, 0.2, 0.35) * (level.variance > 12 * ROUNDING)
    tall = ramp(log(possible.mean() / level.variance + TINY), 0.6, 1.1)
    return flat_end * tall * ramp(log(rings[0] / rings[1]), 0.45, 0.7)


def colourlessness(spectrum: Array, colour: Blocks) -> float:
    """A sensor's noise has colour everywhere, where texture has little."""
    local = colour.smoothed((colour.energy[1:] @ RINGS[:, :2]).mean(axis=0) @ np.array([0.3, 0.7], np.float32))
    floor = quantiles(local[colour.usable], 0.1)[0] + 0.005**2
    rings = spectrum @ RINGS + TINY
    # No texture has a flat spectrum, so white grain needs no colour.
    return min(0.4 * max(log(rings[1:3].mean() / floor) - 2, 0), 0.5) * ramp(rings[2] / rings[4], 1.5, 3)


def absence(blocks: Blocks, cells: QuietCells, gain: Array, spectrum: Array) -> float:
    """Noise is in every cell. Dense print is as even from block to block, but blank between its strokes."""
    seen = cells.residual(cells.of_blocks(gain)) + 4 * ROUNDING
    absent = 1.5 * max(log(0.85 * expected_residual(spectrum) / seen + TINY), 0)
    return max(absent - 0.7 * _blockiness(blocks), 0) if absent else 0.0


def _blockiness(blocks: Blocks) -> float:
    """From 0 to 1: JPEG leaves the blocks on its own grid smoother than those across it."""
    fine = np.log(blocks.energy[0] @ RINGS[:, 4] + ROUNDING)
    on_grid, across = fine[::2, ::2], fine[1::2, 1::2]
    return ramp(float(across.mean() - on_grid.mean()), 0.7, 1.4) if across.size else 0.0


def trust(uneven: float, patchy: float, steep: float, small: float, absent: float, colourless: float | None) -> float:
    """The share of a floor to believe. A gray picture cannot show that its noise has colour."""
    cues = uneven + patchy + steep + small + absent + (0.2 if colourless is None else colourless)
    # A floor can be noise and texture at once.
    texture = 1.5 * steep + 0.7 * patchy + 4 * (0.04 if colourless is None else colourless) * ramp(uneven, 0.25, 0.45)
    return ramp(cues, HOPELESS, SURE) ** 2 * exp(-texture)
