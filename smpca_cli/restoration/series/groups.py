"""Filters on groups of similar patches that may come from many planes of a stack."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.filters.groups import OVERLAP_REACH, TAPER
from smpca_cli.restoration.noise.spectrum import RINGS, covariance, overlap_correlation
from smpca_cli.restoration.series.motion import no_motion

MIRROR, SMALLEST = 2, 16  # as for one picture; a side of 16 gives even a corner 64 patches to choose from
REACH = 7  # planes either way
WIDEST = 7  # pixels sought either way in a patch's own plane, if there is no other
FAVOUR = 0.85  # of its distance counts for the patch that the motion points at
PATCHES_A_TASK = 300_000  # a tenth of a second's work, so that threads share it and Ctrl-C is heard
SHARED_NOISE = 0.7 * 128  # what the distance of two patches is lessened by, for each unit of their cells' covariance
_NO_PILOT = np.zeros((0, 0, 0), np.float32)


@dataclass(frozen=True)
class Grain:
    """The noise of one channel at one size, with what the kernels need of it worked out once."""

    spectrum: Array  # the variance of each of a block's 64 cosines

    @cached_property
    def variance(self) -> float:
        return float(self.spectrum.mean())

    @cached_property
    def low_variance(self) -> float:
        """At the frequencies where most of a picture is."""
        return float((self.spectrum @ RINGS)[:3].mean())

    @cached_property
    def freedom(self) -> float:
        """The share of the cells that count as independent: 1 for white noise."""
        return self.variance**2 / float(np.square(self.spectrum, dtype=np.float64).mean())

    @cached_property
    def correlation(self) -> Array:
        return overlap_correlation(self.spectrum, OVERLAP_REACH)

    @cached_property
    def handicap(self) -> Array:
        """Near patches share correlated noise, and look more alike than they are. Nearness settles ties."""
        lags = np.arange(-WIDEST, WIDEST + 1)
        shared = np.maximum(covariance(self.spectrum, lags), 0)
        return (1e-4 * self.variance * np.hypot(lags, lags[:, None]) + SHARED_NOISE * shared).astype(np.float32)


def framed(stack: Array) -> Array:
    """With a mirrored rim on the last two axes, so that edge cells lie in more than one patch."""
    rims = [(MIRROR, max(MIRROR, SMALLEST - size - MIRROR)) for size in stack.shape[-2:]]
    return np.pad(stack, [(0, 0)] * (stack.ndim - 2) + rims, "symmetric")


def unframed(stack: Array, shape: tuple[int, ...]) -> Array:
    return stack[..., MIRROR : MIRROR + shape[-2], MIRROR : MIRROR + shape[-1]]


def corners(shape: tuple[int, ...], step: int, *, wanted: Array | None = None, turn: int = 0) -> Array:
    """The flat indices of patches, `step` apart, that cover a (plane, height, width) stack.

    The grid moves from plane to plane, and with `turn`. Only patches that touch a (height, width) `wanted` are given.
    """
    (count, height, width), found = shape, []
    touched = None if wanted is None else np.pad(wanted.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    for plane in range(count):
        shifts = (3 * plane + turn, 5 * plane + plane // 2 + turn)
        rows, columns = (
            np.arange(-(shift % step), size - 8 + step, step).clip(0, size - 8)
            for shift, size in zip(shifts, (height, width), strict=True)
        )
        places = (plane * height + rows[:, None]) * width + columns
        if touched is not None:
            bands = touched[rows + 8] - touched[rows]
            places = places[bands[:, columns + 8] > bands[:, columns]]
        found.append(places.ravel())
    return np.concatenate(found).astype(np.int32)


def _own_reach(planes: int, count: int) -> int:
    """How far a patch is sought in its own plane. With more to choose from, a group is chosen for its noise."""
    if planes == 1:
        return 2 if count < 16 else WIDEST
    return 1 if count < 16 else 3 if planes > 2 else 4


def _pieces(rows: Array, count: int) -> list[Array]:
    return np.array_split(rows, max(1, ceil(len(rows) * count / PATCHES_A_TASK)))


def similar(
    guide: Array, starts: Array, count: int, grain: Grain, *, motion: Array | None = None, runner: Runner = INLINE
) -> Array:
    """(start, count): the patches of a (plane, height, width) guide that are most like those at `starts`.

    Other planes are searched along the `motion`, or with none in the same place.
    """
    from smpca_cli.restoration.kernels.tracking import followed_patches

    own, side = _own_reach(len(guide), count), 3 if count < 16 else 5
    handicap = grain.handicap[WIDEST - own : WIDEST + own + 1, WIDEST - own : WIDEST + own + 1].copy()
    paths = no_motion(guide.shape) if motion is None else motion

    def search(piece: Array) -> Array:
        return followed_patches(guide, paths, piece, handicap, min(REACH, len(guide) // 2), side, FAVOUR, count)

    return np.concatenate(list(runner.map(search, _pieces(starts, count))))


def _averaged(
    add: Callable[..., None], noisy: Array, pilot: Array, levels: Array, groups: Array, runner: Runner
) -> Array:
    """The weighted mean of the patches that the kernel `add` makes of the groups; 0 where there is none."""
    from smpca_cli.restoration.kernels.tracking import divide_by_weights

    area = noisy[0].size

    def part(piece: Array) -> tuple[slice, Array]:
        planes = slice(int(piece.min()) // area, int(piece.max()) // area + 1)
        both = np.zeros((2, *noisy[planes].shape), np.float32)
        add(noisy[planes], pilot[planes], levels[planes], TAPER, piece - np.int32(planes.start * area), *both)
        return planes, both

    sums, weights = (np.zeros((1, len(noisy) * noisy.shape[1] + 16, noisy.shape[2]), np.float32) for _ in range(2))
    totals = [cells[0, 8:-8].reshape(noisy.shape) for cells in (sums, weights)]
    for planes, both in runner.map(part, _pieces(groups, max(groups.shape[1], 16))):
        totals[0][planes] += both[0]
        totals[1][planes] += both[1]
    divide_by_weights(sums, weights, TAPER)
    return totals[0]


def shrunk(
    noisy: Array, groups: Array, grain: Grain, levels: Array, *, pilot: Array = _NO_PILOT, runner: Runner = INLINE
) -> Array:
    """Drop the cosines that are under the noise, times each plane's level; with a pilot, apply Wiener's rule."""
    from smpca_cli.restoration.kernels.tracking import shrink_followed

    return _averaged(partial(shrink_followed, grain.spectrum, grain.correlation), noisy, pilot, levels, groups, runner)


def combined(
    noisy: Array, groups: Array, grain: Grain, levels: Array, *, pilot: Array, runner: Runner = INLINE
) -> Array:
    """Rewrite each of a group's 64 patches as the combination of all that suits the pilot, by ridge regression."""
    from smpca_cli.restoration.kernels.tracking import combine_followed

    return _averaged(combine_followed, noisy, pilot, levels * np.float32(64 * grain.low_variance), groups, runner)
