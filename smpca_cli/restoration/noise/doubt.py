"""Whether a floor is noise, or the quietest of the picture's own texture.

Each cue is a log ratio that is small for noise. They add up, so that none has to be decisive.
"""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import TINY, Blocks, quantiles
from smpca_cli.restoration.noise.description import Gain
from smpca_cli.restoration.noise.spikes import surroundings
from smpca_cli.restoration.noise.spectrum import FREQUENCY, RINGS

SURE, HOPELESS = 1.1, 1.5  # sums of the cues between which trust falls from 1 to 0
ROUNDING = 0.002**2  # under this, energy says more about rounding than about the picture
SAMPLED_CELLS = 30_000
_WAVES = np.cos(np.arange(8) * np.pi / 8)
_FROM_NEIGHBOURS = np.square(1 - np.add.outer(_WAVES, _WAVES).ravel() / 2) / 64
_FINEST = (FREQUENCY > 6).astype(np.float32)
_MIDDLE = (FREQUENCY > 1.9) & (FREQUENCY < 5)


def ramp(value: float, zero: float, one: float) -> float:
    return float(np.clip((value - zero) / (one - zero), 0, 1))


def unevenness(blocks: Blocks, spectrum: Array, white: float, gain: Array) -> float:
    """Noise is a floor of even height: the median place is hardly above the quietest.

    This is of the brightness, for the part of `spectrum` above the white noise.
    """
    spectrum = spectrum + ROUNDING
    weights = (FREQUENCY > 2.9) * np.maximum(spectrum - white, 1e-3 * spectrum) / (blocks.mean_energy[0] + ROUNDING)
    weights = (weights / weights.sum() / spectrum).astype(np.float32)
    local = blocks.smoothed((blocks.energy[0] @ weights + ROUNDING * weights.sum()) / gain)
    quietest, median = np.array(quantiles(local[blocks.usable], 0.05, 0.5)) - white * weights.sum()
    return float(np.log(median / quietest)) if quietest > 0 else np.inf


def quietest_residual(brightness: Array, unmeasured: Array | None, gain: Gain) -> float:
    """The mean square by which cells differ from their neighbours, where those agree best.

    Noise is in every cell. Dense print is as even as noise from block to block, but blank between its strokes.
    """
    step = (brightness.size // SAMPLED_CELLS) | 1
    guess, spread, cells = (part.ravel()[::step] for part in (*surroundings(brightness)[:2], brightness))
    if unmeasured is not None and not (hidden := unmeasured.ravel()[::step]).all():
        guess, spread, cells = guess[~hidden], spread[~hidden], cells[~hidden]
    gains = gain.at(guess)[0]
    quiet = spread / gains <= quantiles(spread / gains, 0.15)[0]
    return float(np.mean(np.square(cells - guess)[quiet] / gains[quiet]))


def expected_residual(spectrum: Array) -> float:
    return float(spectrum @ _FROM_NEIGHBOURS)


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


def steepness(found: Array, possible: Array) -> float:
    """How far the lowest frequencies climb over what noise could have."""
    return max(float(np.log(((found @ RINGS)[0] + TINY) / ((possible @ RINGS)[0] + TINY))) / 2 - 0.35, 0)


def colourlessness(spectrum: Array, colour: Blocks | None) -> float:
    """A sensor's noise has colour everywhere, where texture has little. A gray picture cannot show either."""
    if colour is None:
        return 0.2
    local = colour.smoothed((colour.energy[1:] @ RINGS[:, :2]).mean(axis=0) @ np.array([0.3, 0.7], np.float32))
    floor = quantiles(local[colour.usable], 0.1)[0] + 0.005**2
    return min(0.4 * max(float(np.log((spectrum @ RINGS)[1:3].mean() / floor + TINY)) - 2, 0), 0.5)


def note(x):
    return x
