"""Measuring a picture's Gaussian noise: a white part, a correlated part that may be texture, and a gain."""

from dataclasses import dataclass, replace

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise import doubt
from smpca_cli.restoration.noise.blocks import TINY, Blocks, blocks_of, colour_blocks_of, floor_of, quantiles
from smpca_cli.restoration.noise.cells import WHITE_RESIDUAL, QuietCells, quiet_cells
from smpca_cli.restoration.noise.description import BRIGHTNESS, COLOUR, FAINTEST, Gain, Noise, white_noise
from smpca_cli.restoration.noise.level import Level, white_by_brightness, white_level
from smpca_cli.restoration.noise.spectrum import RINGS, at_half_size, levelled
from smpca_cli.restoration.noise.values import is_drawing
from smpca_cli.restoration.planes import halved

SIZES, SMALLEST = 3, 20  # a picture is halved up to twice, while it stays this large
# What `levelled` allows. Colour noise is smoothed over many cells, and levels off only at the smallest size.
BRIGHTNESS_BENDS, COLOUR_BENDS = (0.5, 0.55), ((2.0, 1.0), (0.8, 0.55))
OVER_PREDICTION = 3  # how much more colour noise a smaller size may show than the larger one predicts
SLOPES = np.append(0, np.geomspace(1, 100, 20))  # of the variance over the range of brightness, from its darkest
MISFIT = 0.3  # the mean log ratio within which a line fits, and by which it must beat a flat one
FAINTEST_COLOUR = 0.008**2
FEW_BLOCKS = (40, 120)  # between these counts, a floor begins to mean something


@dataclass(frozen=True)
class Measurement:
    measured: Noise
    believed: Noise
    trust: float


def sizes_for(height: int, width: int) -> int:
    return 1 + sum(min(height, width) >> halvings >= SMALLEST for halvings in range(1, SIZES))


def _gain(levels: Array, factors: Array, blocks: Blocks) -> Gain:
    """Flat unless it plainly is not, and carried on to the brightest block."""
    middle = len(levels) // 2
    # A band with no quiet place reads high. Shot noise is the steepest growth that is real.
    light = levels - float(blocks.brightness[blocks.usable].min()) + TINY
    logs = np.log(np.minimum(factors, np.sort(factors)[middle] * np.maximum(3, 1.5 * light / light[middle])))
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
        predicted = np.array([at_half_size(channel) for channel in spectra[-1]])
        if colours:
            found = floor_of(colours[size], 3, (1.9, 5)).spectrum * 1.1
            for channel in (1, 2):
                own = levelled(found[channel], COLOUR_BENDS[size], OVER_PREDICTION * predicted[channel])
                # The broadest blotches come from the same photons as the noise in brightness.
                predicted[channel] = np.minimum(own, max(2 * predicted[0, 0], 1.3 * (own @ RINGS)[2]))
        spectra.append(predicted)
    return np.array(spectra, np.float32)


def _white_part(blocks: Blocks, cells: QuietCells, gain: Gain, sizes: int) -> tuple[Noise, bool]:
    """The white noise that is beyond doubt, and whether the finest frequencies show nothing else."""
    channels, gains = len(blocks.energy), gain.at(blocks.brightness)[0]
    level, residual = white_level(blocks, gains), cells.residual(gain.at(cells.guess)[0])
    # A thumbnail has no quiet block, so detail fills the band that flatness is judged by, and unevenness is chance.
    enough = doubt.ramp(blocks.usable.sum(), *FEW_BLOCKS)
    white = level.variance * doubt.ramp(level.flatness + 0.25 * (1 - enough), 0.35, 0.6)
    if channels == 1 and white:
        white *= doubt.ramp(enough * doubt.finest_unevenness(blocks, gains), 1.0, 0.6)
    # In dense print every block holds ink, and only single cells show the paper.
    white = residual / WHITE_RESIDUAL if 2 * residual < level.variance else min(white, residual)
    noise = Noise(white_noise(white, channels, sizes).spectra, gain, float(gains[blocks.usable].mean()))
    return noise, white > 0.8 * level.variance and level.flatness > 0.75


def _plain_gain(blocks: Blocks) -> Gain:
    """A gain that texture cannot have shaped: flat, or shot noise's straight line if the finest cosines show one."""
    levels, variances = white_by_brightness(blocks)
    if len(levels) < 3:
        return Gain()
    ends = np.array(quantiles(blocks.brightness[blocks.usable], 0, 1))
    lines = 1 + SLOPES[:, None] * (levels - ends[0]) / (np.ptp(ends) + TINY)
    # Texture only adds, so a line is judged by how far the bands lie over it when it touches the lowest.
    logs = np.log(variances / lines)
    misfits = logs.mean(axis=1) - logs.min(axis=1)
    best = int(misfits.argmin())
    if misfits[best] > min(MISFIT, misfits[0] - MISFIT):
        return Gain()
    return Gain(ends, np.array([[1, 1 + SLOPES[best]]]) / np.exp(np.log(lines[best]).mean()))


def _beyond_colour(blocks: Blocks, found: Array, gains: Array) -> float:
    """From 0, where what brightness has more than colour is texture, to 1, where it is a camera's noise."""
    middle, uneven = found @ RINGS[:, 2], doubt.unevenness(blocks, BRIGHTNESS, 2.9, found, 0, gains)
    return max(
        doubt.ramp(float(middle[0] / middle[1:].mean()), 2.5, 4.5),
        doubt.ramp(uneven, 0.9, 0.5) * (middle[0] > 2 * middle[1:].mean()),
    )


def _coloured_trust(blocks: Blocks, cells: QuietCells, found: Array, level: Level, gains: Array) -> float:
    """No picture has an even floor of fine colour, however much texture it has."""
    middle, white = found @ RINGS[:, 1], level.variance * doubt.ramp(level.flatness, 0.35, 0.6)
    if middle[1:].min() < max(2 * white, FAINTEST_COLOUR):
        return 0.0
    # A small picture has too few places to be uneven in.
    uneven = doubt.unevenness(blocks, COLOUR, 0.9, found, white, gains) + doubt.ramp(blocks.usable.sum(), 1000, 200) / 3
    # Coloured texture can be fairly even too, but it has far more brightness than colour.
    even = doubt.ramp(uneven - 0.3 * doubt.ramp(middle[1:].min() / middle[0], 0.2, 0.45), 0.45, 0.3)
    # Coloured print is even too. Strong texture alone makes noise look a little absent.
    return even and even * doubt.ramp(doubt.absence(blocks, cells, gains, found[0]), 2.6, 1.8)


def _with_room(planes: Array, unmeasured: Array | None) -> tuple[Array, Array | None]:
    """A strip too narrow for a block is cut into lengths, which are laid side by side."""
    if min(planes.shape[1:]) >= 8:
        return planes, unmeasured
    lines = (planes if planes.shape[1] < 8 else planes.mT).reshape(len(planes), -1)
    return lines[:, : lines.shape[1] // 8 * 8].reshape(len(planes), 8, -1).copy(), None


def measure(planes: Array, unmeasured: Array | None, sizes: int, counts: bool = False) -> Measurement:
    """`planes` are opponent channels with a range of about 1."""
    channels, nothing = len(planes), white_noise(0, len(planes))
    if planes[0].size < 128:
        return Measurement(nothing, nothing, 1.0)
    planes, unmeasured = _with_room(planes, unmeasured)
    blocks, cells = blocks_of(planes, unmeasured), quiet_cells(planes[:1], unmeasured, counts)
    floor, enough = floor_of(blocks), doubt.ramp(blocks.usable.sum(), *FEW_BLOCKS)
    found, gain = floor.spectrum, _gain(floor.gain.levels, floor.gain.factors[0], blocks)
    coloured = independent = 0.0
    if channels > 1:
        level, colour_gain = white_level(blocks), _gain(floor.gain.levels, floor.gain.factors[1:].mean(axis=0), blocks)
        gains = colour_gain.at(blocks.brightness)[0]
        coloured = enough * _coloured_trust(blocks, cells, found, level, gains)
        independent = coloured and coloured * (1 - _beyond_colour(blocks, found, gains))
        # Where the channels' noise is independent, colour shows the gain free of the texture that brightness has.
        if (level.flatness > 0.75 and level.variance > FAINTEST) or independent > 0.5:
            gain = colour_gain
    gains = gain.at(blocks.brightness)[0]
    certain, is_flat = _white_part(blocks, cells, gain, sizes)
    white = float(certain.spectra[0, 0, 0])
    plainly_white = is_flat and certain.variance > FAINTEST
    # White noise hides how uneven the texture under it is.
    uneven = doubt.unevenness(blocks, BRIGHTNESS, 2.9, found, white, gains) + 0.45 * plainly_white
    if plainly_white and not coloured and uneven >= doubt.HOPELESS:
        return Measurement(certain, certain, 1.0)

    spectrum = found.copy()
    spectrum[0] = white + levelled(np.maximum(found[0] - white, 0.01 * found[0]), BRIGHTNESS_BENDS)
    spectrum[1:, 0] = 0.75 * (spectrum[1:, 1] + spectrum[1:, 8])
    colours = _smaller_sizes(planes, unmeasured, sizes) if channels > 1 else []
    trust = enough * doubt.trust(
        uneven,
        doubt.patchiness(blocks, found[0], gains),
        *doubt.steepness(blocks, found[0], spectrum[0], white),
        doubt.absence(blocks, cells, gains, spectrum[0]),
        doubt.colourlessness(spectrum[0], colours[0]) if colours else None,
    )
    if channels == 1:
        trust *= 1 - doubt.texture_under_white(white_level(blocks, gains), found[0], spectrum[0])
    if plainly_white and not coloured and trust < 0.3:
        return Measurement(certain, certain, 1.0)
    least = certain.spectra[:, 0]
    if coloured:
        # Noise that shows in colour is in brightness too, as far as that has room for it.
        shared = np.minimum(levelled(found[1:].mean(axis=0), COLOUR_BENDS[1]), found[0])
        least = least + coloured * np.maximum(_all_sizes(shared[None] + TINY, [], sizes)[:, 0] - least, 0)
        spectrum[0] = least[0] + (1 - independent) * np.maximum(spectrum[0] - least[0], 0)
    # Cameras smooth their colour noise, which evens it out.
    gain = Gain(gain.levels, gain.factors ** np.array([1, 0.5, 0.5])[:channels, None])
    measured = Noise(_all_sizes(spectrum, colours, sizes) + np.float32(TINY), gain, certain.mean_gain)
    if unmeasured is not None and is_drawing(unmeasured):
        return Measurement(measured, nothing, 0.0)
    if trust < 0.05 and not coloured:
        if not is_flat:
            certain = _white_part(blocks, cells, _plain_gain(blocks), sizes)[0]
        return Measurement(measured, certain, 0.0)
    spectra = certain.spectra + np.float32(max(trust, coloured)) * (measured.spectra - certain.spectra)
    spectra[:, 0] = least + trust * (measured.spectra[:, 0] - least)
    believed = replace(measured, spectra=spectra)
    return Measurement(measured, believed, min(believed.variance / measured.variance, 1) if coloured else trust)
