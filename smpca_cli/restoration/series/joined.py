"""Removing known noise from a stack: through a basis where things stay, and along the motion where they move.

The basis goes first, and how many components it needs in a place says how much moves there. Its result is the pilot
of the groups that follow the motion, and the two are weighed place by place.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from math import ceil, isqrt

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.spectrum import at_half_size
from smpca_cli.restoration.planes import halved
from smpca_cli.restoration.series.basis import SIZES, Grains, through_basis
from smpca_cli.restoration.series.groups import Grain, combined, corners, framed, shrunk, similar, unframed
from smpca_cli.restoration.series.motion import motion_of

BLOCK_CELLS, MARGIN = 4_500_000, 16  # a stack is filtered in blocks of all its planes, which bounds the memory
BYTES_A_BLOCK_CELL = 32
HALVINGS, SMALLEST = 3, 48  # smaller sizes supply the low frequencies, while a side is so long
FLAT = 0.05  # of the noise variance: detail beyond that is served better by the larger size

# By the share of components that the basis needs: how much of the result the followed groups give, and how much of
# their pilot they make themselves.
FOLLOWED = (0.15, 0.4), (0.0, 1.0)
OWN_PILOT = (0.35, 0.9), (0.0, 1.0)
# And from how many deviations a spot in what was removed is given back. A false one shows most in a still scene.
LOST = (0.0, 0.3), (5.0, 4.5)
GROW = 7  # times its blurred mark covers a spot's whole width
THRESHOLD, WIENER, RIDGE, RIDGE_ACROSS, RIDGE_AGAIN = 8.0, 0.9, 1.1, 0.8, 0.7  # times the noise variance
ACROSS_SHARES, AFTER_ACROSS = (
    (0.8, 0.6),
    0.55,
)  # how far each cut across the planes moves the result, and the last ridge
NEARLY_WHITE = 0.8  # a grain's freedom, from which a second ridge is worth its time
FEWEST_ACROSS, MOST_NEEDED_ACROSS = 12, 0.85  # planes, and share of components, for slices across them to be pictures
MOST_DRIFT = 0.6  # pixels a plane: a scene that moves faster is slanted in those slices


@dataclass(frozen=True)
class _Filter:
    grains: Grains
    levels: Array
    quick: bool
    runner: Runner
    is_halved: bool = False

    def _passes(self, needed: float) -> int:
        """The more the followed groups take over, the less the basis has to do."""
        return 1 + (needed < OWN_PILOT[0][1]) + (needed < FOLLOWED[0][1] and not self.quick)

    def _across(self, noisy: Array, pilot: Array, axis: int) -> Array:
        """Filter the slices across the planes. Their patches are unlike the planes' own, and so are their errors."""
        deviations, grain = np.sqrt(self.levels)[:, None, None], self.grains[0][0]
        turned = deviations.swapaxes(0, axis)
        noisy, pilot = (np.divide(cells.swapaxes(0, axis), turned, order="C") for cells in (noisy, pilot))
        groups = similar(pilot, corners(pilot.shape, 8), 64, grain, runner=self.runner)
        ridges = np.full(len(noisy), RIDGE_ACROSS, np.float32)
        result = combined(noisy, groups, grain, ridges, pilot=pilot, runner=self.runner).swapaxes(0, axis)
        result *= deviations
        return result

    def _follow(self, noisy: Array, result: Array, needed: Array) -> None:
        """Improve the basis's `result` in place."""
        shape, grains, levels, runner = noisy.shape[1:], self.grains[0], self.levels, self.runner
        share, own = (np.interp(needed, *ramp).astype(np.float32) for ramp in (FOLLOWED, OWN_PILOT))
        motion = motion_of(noisy[0], runner)
        search = partial(similar, grain=grains[0], motion=motion, runner=runner)
        if own.any():
            groups = search(noisy[0], corners(shape, 6 if self.quick else 4, wanted=own > 0), 8)
            for cells, pilot, grain in zip(noisy, result, grains, strict=True):
                _blend(pilot, shrunk(cells, groups, grain, THRESHOLD * levels, runner=runner), own)
        groups = search(result[0], corners(shape, 8, wanted=share > 0), 16 if self.quick else 64)
        for channel, (cells, pilot, grain) in enumerate(zip(noisy, result, grains, strict=True)):
            if channel or self.quick:
                _blend(pilot, shrunk(cells, groups[:, :16], grain, WIENER * levels, pilot=pilot, runner=runner), share)
            else:
                # The ridge weighs all frequencies alike. The less white the noise, the more of the pilot stays.
                weight = share * np.float32(0.5 + 0.5 * grain.freedom)
                _blend(pilot, combined(cells, groups, grain, RIDGE * levels, pilot=pilot, runner=runner), weight)
        if self.quick or self.is_halved or grains[0].freedom < NEARLY_WHITE:
            return
        first, pilot = noisy[0], result[0]
        is_solid = len(levels) >= FEWEST_ACROSS and needed.mean() < MOST_NEEDED_ACROSS and _drift(motion) < MOST_DRIFT
        if is_solid and share.mean() > 0.5:
            for axis, part in enumerate(ACROSS_SHARES, 1):
                _blend(pilot, self._across(first, pilot, axis), part * share)
            share = AFTER_ACROSS * share
        groups = search(pilot, corners(shape, 8, wanted=share > 0, turn=4), 64)
        _blend(pilot, combined(first, groups, grains[0], RIDGE_AGAIN * levels, pilot=pilot, runner=runner), share)

    def filtered(self, stack: Array, halvings: int) -> Array:
        result, needed = through_basis(stack, self.grains, self.levels, passes=self._passes, runner=self.runner)
        if needed.max() > FOLLOWED[0][0]:
            result = framed(result)
            self._follow(framed(stack), result, framed(needed))
            result = unframed(result, stack.shape).copy()
        if halvings and min(stack.shape[2:]) >= SMALLEST:
            smaller = replace(self, grains=self.grains[1:], is_halved=True)
            halves = smaller.filtered(np.array([halved(channel) for channel in stack]), halvings - 1)
            for channel, half, grain in zip(result, halves, self.grains[1], strict=True):
                _take_low_frequencies(channel, half, FLAT * grain.variance * self.levels[:, None, None])
        if not self.is_halved:
            limits = np.interp(needed, *LOST).astype(np.float32)
            for noisy, channel in zip(stack, result, strict=True):
                _give_back(noisy, channel, limits)
        return result


def _blurred(planes: Array, times: int) -> Array:
    from smpca_cli.restoration.kernels.planes import soften

    planes = planes.astype(np.float32)
    for _ in range(times):
        soften(planes)
    return planes


def _drift(motion: Array) -> float:
    """The typical speed in pixels a plane, once the vectors that noise scatters have cancelled."""
    return float(
        np.median(np.hypot(*(_blurred(np.ascontiguousarray(motion[0, :-1, ..., axis]), 4) for axis in (0, 1))))
    )


def _give_back(noisy: Array, result: Array, limits: Array) -> None:
    """Return the spots in what was removed that are over `limits` deviations: small things in one plane alone."""
    for before, after in zip(noisy, result, strict=True):
        removed = _blurred((before - after)[None], 1)
        lost = np.zeros(removed.shape, bool)
        for blurred in (removed, _blurred(removed, 3)):
            # The blur leaves more noise at the rim.
            inner = np.abs(blurred[:, 1:-1, 1:-1])
            lost[:, 1:-1, 1:-1] |= inner > limits[1:-1, 1:-1] * np.sqrt(np.vdot(inner, inner) / inner.size)
        if lost.any():
            after += (np.minimum(GROW * _blurred(lost, 2), 1) * removed)[0]


def _take_low_frequencies(planes: Array, half: Array, flat: Array) -> None:
    """From a result at half the size, which is used up: in full where its detail has much less energy than `flat`."""
    from smpca_cli.restoration.kernels.planes import add_doubled, add_halved

    share = flat / (flat + _blurred(np.square(_blurred(half, 1) - half), 2))
    add_halved(half, planes, -1.0)
    blurred = _blurred(half, 1)
    _blend(blurred, half, share)
    blurred *= share
    add_doubled(planes, blurred)


def _blend(cells: Array, other: Array, share: Array) -> None:
    """Move `cells` by `share` of the way to `other`, which is used up."""
    other -= cells
    other *= share
    cells += other


def grains_of(spectra: Array) -> Grains:
    """From (size, channel, 64) spectra, carried on to as many sizes as the filters use."""
    sizes = list(spectra)
    while len(sizes) < HALVINGS + SIZES:
        sizes.append(np.array([at_half_size(spectrum) for spectrum in sizes[-1]]))
    return [[Grain(spectrum.astype(np.float32)) for spectrum in size] for size in sizes]


def _cuts(size: int, most: int) -> list[slice]:
    count = 1 if size <= most else ceil(size / (most - 2 * MARGIN))
    return [slice(*ends) for ends in pairwise(size * part // count for part in range(count + 1))]


def _filtered_block(filter_: _Filter, stack: Array, kept: slice, place: tuple[slice, slice]) -> Array:
    wider = [slice(max(span.start - MARGIN, 0), span.stop + MARGIN) for span in place]
    inner = (slice(span.start - wide.start, span.stop - wide.start) for span, wide in zip(place, wider, strict=True))
    result = filter_.filtered(np.ascontiguousarray(stack[:, :, wider[0], wider[1]]), 1 if filter_.quick else HALVINGS)
    return result[:, kept, *inner].copy()


def remove_along(
    stack: Array,
    grains: Grains,
    levels: Array,
    *,
    kept: slice = slice(None),
    quick: bool = False,
    runner: Runner = INLINE,
    blocks_at_once: int = 1,
) -> Array:
    """The `kept` planes of a float32 (channel, plane, height, width) stack, without its noise.

    The noise is Gaussian and independent from plane to plane, with the variance of `grains` times each plane's level.
    The first channel leads the search for like patches.
    """
    filter_ = _Filter(grains, levels.astype(np.float32), quick, runner)
    area = BLOCK_CELLS // (len(stack) * stack.shape[1])
    rows = _cuts(stack.shape[2], max(isqrt(area), area // stack.shape[3]))
    columns = _cuts(stack.shape[3], area // min(rows[0].stop + 2 * MARGIN, stack.shape[2]))
    places, result = list(product(rows, columns)), np.empty_like(stack[:, kept])
    for wave in (places[start : start + blocks_at_once] for start in range(0, len(places), blocks_at_once)):
        for place, block in zip(wave, runner.map(partial(_filtered_block, filter_, stack, kept), wave), strict=True):
            result[..., *place] = block
    return result
