"""Measuring a picture's Gaussian noise: a white part, a correlated part that may be texture, and a gain."""

from dataclasses import dataclass

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise import doubt
from smpca_cli.restoration.noise.blocks import TINY, Blocks, blocks_of, colour_blocks_of, floor_of
from smpca_cli.restoration.noise.description import FAINTEST, Gain, Noise, white_noise
from smpca_cli.restoration.noise.level import white_level
from smpca_cli.restoration.noise.spectrum import at_half_size, levelled
from smpca_cli.restoration.noise.values import is_drawing
from smpca_cli.restoration.planes import halved

SIZES, SMALLEST = 3, 20  # a picture is halved up to twice, while it stays this large
# What `levelled` allows. Colour noise is smoothed over many cells, and levels off only at the smallest size.
BRIGHTNESS_BENDS, COLOUR_BENDS = (0.5, 0.55), ((2.0, 1.0), (0.8, 0.55))
OVER_PREDICTION = 3  # how much more colour noise a smaller size may show than the larger one predicts


T = dict(gcap=3, a=2.2, b=0.7)


@dataclass(frozen=True)
class Measurement:
    measured: Noise
    believed: Noise
    trust: float


def sizes_for(height: int, width: int) -> int:
    return 1 + sum(min(height, width) >> halvings >= SMALLEST for halvings in range(1, SIZES))


def _gain(found: Gain, blocks: Blocks) -> Gain:
    """Flat unless it plainly is not, and carried on to the brightest block."""
    levels, factors, middle = found.levels, found.factors[0], len(found.levels) // 2
    # A band with no quiet place reads high. Shot noise is the steepest growth that is real.
    light = levels - float(blocks.brightness[blocks.usable].min()) + TINY
    logs = np.log(np.minimum(factors, np.sort(factors)[middle] * np.maximum(T["gcap"], 1.5 * light / light[middle])))
    factors = np.exp(logs * doubt.ramp(float(logs.std()), 0.12, 0.3))
    top = float(blocks.brightness[blocks.usable].max())
    if len(levels) > 1 and top > levels[-1] > levels[-2]:
        slope = np.clip((factors[-1] - factors[-2]) / (levels[-1] - levels[-2]), 0, 1.5 * factors[-1] / np.ptp(levels))
        levels, factors = np.append(levels, top), np.append(factors, factors[-1] + slope * (top - levels[-1]))
    return Gain(levels, factors[None])


def _smaller_sizes(planes: Array, unmeasured: Array | None, sizes: int) -> list[Blocks]:
    found = []
    for _ in range(1, sizes):
        planes = halved(planes)
        unmeasured = None if unmeasured is None else halved(unmeasured[None].astype(np.float32))[0] > 0
        found.append(colour_blocks_of(planes, unmeasured))
    return found


def _all_sizes(spectrum: Array, colours: list[Blocks], sizes: int) -> Array:
    """At smaller sizes texture passes for noise in brightness, so that is predicted. Colour is measured again."""
    spectra = [spectrum]
    for size in range(sizes - 1):
        spectra.append(np.array([at_half_size(channel) for channel in spectra[-1]]))
        if colours:
            found = floor_of(colours[size], 3, (1.9, 5)).spectrum * 1.1
            for channel in (1, 2):
                spectra[-1][channel] = levelled(
                    found[channel], COLOUR_BENDS[size], OVER_PREDICTION * spectra[-1][channel]
                )
    return np.array(spectra, np.float32)


def measure(planes: Array, unmeasured: Array | None, sizes: int) -> Measurement:
    """`planes` are opponent channels with a range of about 1."""
    if min(planes.shape[1:]) < 8:
        if planes[0].size < 128:
            return Measurement(none := white_noise(0, len(planes)), none, 1.0)
        # A narrow strip is cut into lengths, which are laid side by side.
        lines = (planes if planes.shape[1] < 8 else planes.mT).reshape(len(planes), -1)
        planes, unmeasured = lines[:, : lines.shape[1] // 8 * 8].reshape(len(planes), 8, -1), None
    blocks, channels = blocks_of(planes, unmeasured), len(planes)
    floor = floor_of(blocks)
    gain = _gain(floor.gain, blocks)
    gains = gain.at(blocks.brightness)[0]
    mean_gain = float(gains[blocks.usable].mean())

    level, residual = white_level(blocks, gains), doubt.quietest_residual(planes[:1], unmeasured, gain)
    drawn = unmeasured is not None and is_drawing(unmeasured)
    white = 0.0 if drawn else min(level.variance * doubt.ramp(level.flatness, 0.35, 0.6), residual)
    if channels == 1 and white:
        white *= doubt.ramp(doubt.finest_unevenness(blocks, gains), 1.0, 0.6)
    certain = Noise(white_noise(white, channels, sizes).spectra, gain, mean_gain)

    found = floor.spectrum
    spectrum = found.copy()
    spectrum[0] = white + levelled(np.maximum(found[0] - white, 0.01 * found[0]), BRIGHTNESS_BENDS)
    spectrum[1:, 0] = 0.75 * (spectrum[1:, 1] + spectrum[1:, 8])
    cues = doubt.unevenness(blocks, found[0], white, gains)
    plainly_white = white > 0.8 * level.variance and level.flatness > 0.75 and certain.variance > FAINTEST
    if plainly_white and cues >= doubt.HOPELESS:
        return Measurement(certain, certain, 1.0)

    colours = _smaller_sizes(planes, unmeasured, sizes) if channels > 1 else []
    patchy, steep = doubt.patchiness(blocks, found[0], gains), doubt.steepness(found[0], spectrum[0])
    gray = doubt.colourlessness(spectrum[0], colours[0] if colours else None)
    trust = doubt.ramp(cues + patchy + steep + gray, doubt.HOPELESS, doubt.SURE) ** 2
    trust *= float(np.exp(-T["a"] * (steep + gray * (1 if colours else 0.3)) - T["b"] * patchy))
    seen = (residual + doubt.ROUNDING * 4) / doubt.expected_residual(spectrum[0])
    trust *= 0.0 if drawn else doubt.ramp(seen, 0.15, 0.35)
    doubt.note(seen)
    if plainly_white and not trust:
        return Measurement(certain, certain, 1.0)
    # Cameras smooth their colour noise, which evens it out.
    gain = Gain(gain.levels, gain.factors ** np.array([1, 0.5, 0.5])[:channels, None])
    measured = Noise(_all_sizes(spectrum, colours, sizes) + np.float32(TINY), gain, mean_gain)
    spectra = certain.spectra + np.float32(trust) * (measured.spectra - certain.spectra)
    return Measurement(measured, Noise(spectra, gain, mean_gain) if trust else certain, trust)
