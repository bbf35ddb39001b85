"""What a series shows of its noise: that which differs between aligned neighbours, and each plane's share of it.

Planes here are (channel, height, width), in opponent colours and with even noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import quantiles
from smpca_cli.restoration.noise.spectrum import RING_OF, RINGS
from smpca_cli.restoration.series.alignment import best_shifts, matching_squares, shifted
from smpca_cli.restoration.series.motion import motion_between, pyramid

MOST_SQUARES = 12  # along a side of a plane
RIM = 8  # cells around a square give its shift, and those within give its noise, which the shift cannot have followed
MOST_BLOCKS = 48  # along a side, for a plane's level
FEWEST_BLOCKS = 24
STRAY = 2.5  # times the usual energy marks a block where something has changed
# Between these ends, a change goes from surely noise to surely not. They part clean clips from noisy ones.
DOUBTS = (
    (0.18, 0.3),  # the share of it that grows with the scene's detail
    (8.0, 14.0),  # the whole energy of quiet places over it: a slight misalignment explains so little
    (2.4, 3.2),  # its lowest frequencies over the next
    (2.2, 4.0),  # the usual block's over the quietest tenth's: noise is the same everywhere
)
WHITE = (2.2, 1.4)  # the most that the middle and the fine frequencies have over the finest, in white noise
BENDS = (0.5, 0.55)  # each step to a lower ring may rise by at most this share of the step before
QUIET, QUIET_DEVIATIONS = 0.35, 0.43  # the quantile of a plane's blocks that gives its level; how low that is in noise
# A plane has the series' level until its fine energy is off by the first factor, and its own from the second on.
SAME_LEVEL, OWN_LEVEL = 1.15, 1.4
LEAST_LEVEL = 1e-3
_FINE = np.add.outer(np.arange(8), np.arange(8)).ravel() >= 6
_RING_OF = (RINGS > 0).astype(np.float32).T  # (ring, 64); the block's mean goes with the lowest ring
_RING_OF[0, 0] = 1


class Differences(NamedTuple):
    """(channel, block, 64) squared cosines of two aligned planes, scaled so that noise counts once in both."""

    apart: Array  # of their difference
    together: Array  # of their sum, whose noise owes nothing to the difference's
    is_still: bool = True  # most places have not moved


def _energies(cells: Array, step: int) -> Array:
    """(channel, block, 64) of (channel, height, width)."""
    from smpca_cli.restoration.kernels.cosines import block_cosines

    return np.square(block_cosines(np.ascontiguousarray(cells, np.float32), step).reshape(len(cells), -1, 64))


def differences(own: Array, other: Array, hidden: Array | None) -> Differences:
    """Of two planes whose noise has one level. `hidden` marks (height, width) cells that either lacks."""
    motion = motion_between(pyramid(np.stack([own[0], other[0]])), 0, 1)
    squares = matching_squares(own.shape[1:], motion, most=MOST_SQUARES, hop=2 * RIM)
    first, second = (cells - cells.mean(axis=(2, 3), keepdims=True) for cells in squares.cut(own, other))
    inner, rims = np.s_[..., RIM:-RIM, RIM:-RIM], first[0].copy()
    rims[inner] = 0
    shifts = best_shifts(rims, second[0])[0]
    is_still = bool(np.median(np.abs(squares.other - squares.own + shifts).max(axis=1)) < 0.2)
    second = shifted(second, shifts)
    # The same place may be brighter in one plane.
    gains = np.sqrt((first[0].var(axis=(1, 2)) + 1e-20) / (second[0].var(axis=(1, 2)) + 1e-20))[:, None, None]
    usable = np.minimum(first[0][inner].std(axis=(1, 2)), second[0][inner].std(axis=(1, 2))) > 1e-5
    if hidden is not None:
        usable &= ~np.logical_or(*squares.cut(hidden, hidden)).any(axis=(1, 2))
    if not usable.any():
        return Differences(empty := np.zeros((len(own), 0, 64), np.float32), empty)
    both = (
        (cells / np.sqrt(1 + gains**2))[inner][:, usable] for cells in (first - gains * second, gains * first + second)
    )
    apart, together = (_energies(cells.reshape(len(own), -1, cells.shape[-1]), 8) for cells in both)
    return Differences(apart, together, is_still)


def _levelled(spectrum: Array) -> Array:
    """A (64,) spectrum with its two lowest rings cut to what noise could have.

    Noise reaches only a few cells, so its spectrum levels off towards low frequencies, where a scene's keeps climbing.
    """
    found = np.log(spectrum @ RINGS + 1e-20)
    rings = found.copy()
    rings[1] = min(rings[1], rings[2] + BENDS[0] * max(rings[2] - rings[3], 0.6 * (rings[3] - rings[4]), 0))
    rings[0] = min(rings[0], rings[1] + BENDS[1] * max(rings[1] - rings[2], 0))
    result = spectrum * np.exp(rings - found)[RING_OF]
    result[0] = (result[1] + result[8]) / 2 * np.exp(0.3 * max(rings[0] - rings[1], 0))
    return result


def changing_noise(pairs: Sequence[Differences]) -> tuple[Array, float] | None:
    """The (channel, 64) spectrum of what changes from plane to plane, and from 0 to 1 how surely that is noise.

    What the alignment missed grows with the scene's own detail. Busy places show how fast, and so how much of it the
    quiet places hold. None if there are too few places.
    """
    apart, together = np.concatenate([pair[:2] for pair in pairs], axis=2)
    if apart.shape[1] < FEWEST_BLOCKS:
        return None
    halves = np.array_split(np.argsort(together[0, :, 1:].sum(axis=1), kind="stable"), 2)
    means = []
    for blocks in halves:
        for _ in range(2):
            rings = apart[0, blocks, 1:] / (np.median(apart[0, blocks, 1:], axis=0) + 1e-20)
            blocks = blocks[(usual := rings.mean(axis=1)) <= STRAY * np.median(usual)]
        means.append((apart[:, blocks].mean(axis=1) + 1e-20, together[:, blocks].mean(axis=1)))
    (spectrum, _), _ = means
    (quiet, quiet_sum), (busy, busy_sum) = ((each @ RINGS for each in pair) for pair in means)
    quiet_scene, busy_scene = np.maximum(quiet_sum - quiet, 0), np.maximum(busy_sum - busy, 0)
    growth = np.maximum(busy - quiet, 0) / np.maximum(busy_scene - quiet_scene, 0.1 * busy_scene + 0.1 * quiet)
    missed = np.minimum(growth * quiet_scene / quiet, 0.9)
    spectrum = spectrum * ((1 - missed) @ _RING_OF)
    rings = spectrum @ RINGS
    is_white = (rings[:, 2] < WHITE[0] * rings[:, 4]) & (np.abs(np.log(rings[:, 3] / rings[:, 4])) < np.log(WHITE[1]))
    # A scene changes most at low frequencies, where noise levels off.
    spectra = [
        np.full(64, min(levels[2:].mean(), levels[3:].mean())) if white else _levelled(channel)
        for channel, levels, white in zip(spectrum, rings, is_white, strict=True)
    ]
    if is_white.all() and np.max(spectra) < SAME_LEVEL**2 * np.min(spectra):
        spectra = [np.full(64, np.mean(spectra))] * len(spectra)
    quietest, middle = quantiles(apart[0, :, 1:].mean(axis=1) + 1e-20, 0.1, 0.5)
    tilt = 0 if is_white[0] else quiet[0, 0] / quiet[0, 1]
    cues = (missed[0, 1:4].mean(), (quiet_sum / quiet)[0, 1:4].min(), tilt, middle / quietest)
    sure = np.prod([np.interp(cue, ends, (1, 0)) for cue, ends in zip(cues, DOUBTS, strict=True)])
    return np.array(spectra, np.float32), float(sure)


def _fine_weights(spectrum: Array) -> Array:
    """(channel, 64). Frequencies where the noise is faint count for less, as the scene would rule there."""
    weights = _FINE / (spectrum + 0.1 * spectrum.mean(axis=1, keepdims=True) + 1e-20)
    return weights / (np.vdot(spectrum, weights) + 1e-20)


def _fine_ratios(energies: Array, spectrum: Array) -> Array:
    """By block: its fine energy over the noise's."""
    return np.einsum("cbk,ck->b", energies, _fine_weights(spectrum))


def unevenness(pairs: Sequence[Differences], spectrum: Array) -> float:
    """How far the blocks' changes stray from their usual one, as the mean of a logarithm. Motion counts for little."""
    logs = [np.log(_fine_ratios(pair.apart, spectrum) + 1e-20) for pair in pairs]
    return float(np.minimum(np.abs(np.concatenate([each - np.median(each) for each in logs])), np.log(STRAY)).mean())


def fine_energy(planes: Array, spectrum: Array, *, hidden: Array | None = None) -> float:
    """The energy of the fine cosines in the quieter places, over that of noise with a (channel, 64) spectrum.

    It is 0 for planes that are flat all over.
    """
    step = max(8, max(planes.shape[1:]) // MOST_BLOCKS)
    ratios = _fine_ratios(_energies(planes, step), spectrum)
    usable = ratios > 1e-6
    if hidden is not None:
        usable &= _energies(hidden[None], step)[0, :, 0] == 0
    of_noise = 1 - QUIET_DEVIATIONS * np.sqrt(2) * np.linalg.norm(_fine_weights(spectrum) * spectrum)
    return float(np.quantile(ratios[usable], QUIET, method="lower") / of_noise) if usable.any() else 0.0


def level_of_plane(energy: float, usual: float) -> float:
    """A plane's noise variance over the series', from its `fine_energy` and the usual one, which texture adds to."""
    if min(usual, 1) <= energy <= usual:
        return 1.0
    ratio = max(energy / (usual if energy > usual else min(usual, 1)), LEAST_LEVEL)
    own = max(ratio, energy - usual + 1) if ratio > 1 else ratio
    return float(np.interp(abs(np.log(ratio)), np.log([SAME_LEVEL, OWN_LEVEL]), [1, own]))


def changing_share(own: Array, other: Array, hidden: Array | None, spectrum: Array) -> float:
    """How much of the noise with this (channel, 64) spectrum differs between two planes: 1 if that is about all."""
    if not (apart := differences(own, other, hidden).apart).size:
        return 1.0
    return min(float(np.median(_fine_ratios(apart, spectrum))) * SAME_LEVEL, 1.0)
