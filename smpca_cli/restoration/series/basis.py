"""For what stays in place: a robust basis along the planes in each tile, whose components are filtered as pictures.

Most components hold only noise, and are dropped. What is left of each plane is searched first, so that something
which happens in one plane alone gets a component of its own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from math import ceil, sqrt

import numpy as np

from smpca_cli.algebra.centers import inverse_norms
from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.tensors import Array, eigenbasis, per_sample, scatter
from smpca_cli.restoration.planes import halved
from smpca_cli.restoration.series.groups import Grain, combined, corners, framed, shrunk, similar, unframed

Grains = Sequence[Sequence[Grain]]  # by size, then by channel

TILE, HOP = 64, 48
SIZES = 3  # components are sought at the full size and at two halvings, where faint smooth ones beat the noise
SIGN_RADIUS = 3  # a place farther out than so many times the usual distance counts by its spatial sign alone
# Deviations that noise reaches in about one plane of a tile in a thousand: a blurred spot, and a block's energy.
SPOT, PATCH = 5.2, 7.0
LONE_CELL = 7.0  # more, as evened photons have longer tails than Gaussian noise
LONE_SHARE, FEWEST_LONE = 0.4, 6  # so much of a direction in one plane is no chance, among so many planes
THRESHOLD, WIENER, RIDGE = 8.0, 0.8, 1.0  # times the noise variance
RIDGE_SHARE = 0.8  # of a component's result; Wiener's rule gives the rest


def _spans(size: int) -> list[slice]:
    starts = np.linspace(0, max(size - TILE, 0), max(ceil((size - TILE) / HOP), 0) + 1).round().astype(int)
    return [slice(start, start + TILE) for start in starts.tolist()]


def _sizes(tile: Array, grains: Grains) -> list[Array]:
    """(channel, plane, height, width) at each size, in deviations of the noise there."""
    found, (channels, count) = [], tile.shape[:2]
    for size, at_size in enumerate(grains):
        if size:
            cells = halved(tile.reshape(-1, *tile.shape[2:]))
            tile = cells.reshape(channels, count, *cells.shape[1:])
        found.append(tile * per_sample(np.array([grain.variance for grain in at_size]) ** -0.5, tile))
    return found


def _sign_scatter(cells: Array) -> Array:
    """The (plane, plane) scatter of each place's course through the planes, with the outlying ones as spatial signs."""
    courses = cells.reshape(*cells.shape[:2], -1)
    nearness = inverse_norms(courses.transpose(2, 0, 1).reshape(courses.shape[2], -1))
    radius = SIGN_RADIUS * sqrt(float(np.vdot(courses, courses)) / len(nearness))
    weights = np.minimum(radius * nearness, 1)
    return scatter(courses * weights, 0) / (len(courses) * float(weights @ weights) + 1e-30)


def _directions(sizes: list[Array], grains: Grains) -> tuple[Array, Array]:
    """(plane, component): those over Marchenko and Pastur's edge for noise at some size, the strongest first.

    One that lies in a single plane, but for what noise may have added, would echo that plane's event in the others.
    It is left out, and the plane is marked in the second result.
    """
    count = sizes[0].shape[1]
    rest, kept, eventful = np.eye(count), [], np.zeros(count, bool)
    for cells, (grain, *_) in zip(sizes[::-1], grains[::-1], strict=True):
        if rest.size:
            energies, vectors = eigenbasis(rest.T @ _sign_scatter(cells) @ rest)
            samples = grain.freedom * cells[:, 0].size
            edge = (1 + sqrt(len(energies) / samples) + 1 / sqrt(samples)) ** 2
            strong = energies > edge
            found = rest @ vectors[:, strong]
            peaks = np.square(found).max(axis=0, initial=0)
            is_lone = (peaks > LONE_SHARE) & ((energies[strong] - 1) * (1 - peaks) < edge - 1) & (count >= FEWEST_LONE)
            eventful[np.abs(found[:, is_lone]).argmax(axis=0)] = True
            kept.append(found[:, ~is_lone])
            rest = rest @ vectors[:, ~strong]
    return np.hstack(kept).astype(np.float32), eventful


def _eventful(left: Array, grain: Grain, size: int) -> Array:
    """For each plane of a (channel, plane, height, width) remainder: does some place hold more than noise could?"""
    from smpca_cli.restoration.kernels.planes import soften

    channels, count = left.shape[:2]
    cells = left.reshape(-1, *left.shape[2:])
    found = np.zeros(len(cells), bool)
    if not size:
        energies = np.square(cells)
        usual = max(float(np.median(energies.mean(axis=(1, 2)))), 1)
        found |= energies.max(axis=(1, 2)) > LONE_CELL**2 * usual
        blocks = halved(halved(halved(energies))).max(axis=(1, 2))
        found |= blocks > usual * (1 + PATCH * sqrt(2 / (64 * grain.freedom)))
    soften(cells)
    energies = np.square(cells[:, 1:-1, 1:-1])
    # Of white noise, the blur leaves (3/8)^2.
    usual = max(float(np.median(energies.mean(axis=(1, 2)))), 9 / 64)
    found |= energies.max(axis=(1, 2)) > SPOT**2 * usual
    return np.logical_or.reduce(found.reshape(channels, count))


def _turned(basis: Array, stack: Array) -> Array:
    """The product of a (row, plane) matrix with the plane mode of a stack."""
    channels, count, height, width = stack.shape
    return (basis @ stack.reshape(channels, count, height * width)).reshape(channels, len(basis), height, width)


def basis_of(tile: Array, grains: Grains) -> Array:
    """Orthonormal (plane, component) directions that hold all of a centred tile but its noise."""
    grains = grains[: max(1, min(SIZES, min(tile.shape[2:]).bit_length() - 3))]
    sizes, count = _sizes(tile, grains), tile.shape[1]
    basis, eventful = _directions(sizes, grains)
    if basis.shape[1] == count:
        return basis
    for size, cells in enumerate(sizes):
        eventful |= _eventful(cells - _turned(basis, _turned(basis.T, cells)), grains[size][0], size)
    if not eventful.any():
        return basis
    # Each such plane adds its own direction, as far as the basis lacks it.
    lacking = (np.eye(count, dtype=np.float32) - basis @ basis.T)[:, eventful]
    left, lengths, right = np.linalg.svd(lacking, full_matrices=False)
    added = left @ right if lengths.min() > 0.1 else left[:, lengths > 0.01]
    return np.hstack([basis, added])


def _filtered(components: Array, grains: Sequence[Grain], passes: int) -> Array:
    """Each of (channel, component, height, width) as a picture. All are of one scene, so they share their groups.

    The `passes` are a threshold, Wiener's rule and a ridge.
    """
    noisy, one = framed(components)[:, :, None], np.ones(1, np.float32)
    starts = corners(noisy.shape[2:], 4)
    result = np.array(
        [
            [shrunk(picture, starts[:, None], grain, THRESHOLD * one) for picture in channel]
            for channel, grain in zip(noisy, grains, strict=True)
        ]
    )
    if passes == 1:
        return unframed(result[:, :, 0], components.shape)
    thorough = passes > 2
    groups = similar(result[0].sum(axis=0), starts, 64 if thorough else 16, grains[0])
    few = groups[:, : 16 if thorough else 8].copy()
    sparse = groups[np.isin(starts, corners(noisy.shape[2:], 8))]
    for channel, grain in enumerate(grains):
        for picture, pilot in zip(noisy[channel], result[channel], strict=True):
            better = shrunk(picture, few, grain, WIENER * one, pilot=pilot)
            if thorough and not channel:
                best = combined(picture, sparse, grain, RIDGE * one, pilot=(pilot + better) / 2)
                better += RIDGE_SHARE * (best - better)
            pilot[...] = better
    return unframed(result[:, :, 0], components.shape)


def _filtered_tile(
    stack: Array, grains: Grains, levels: Array, passes: Callable[[float], int], place: tuple[slice, slice]
) -> tuple[Array, float]:
    deviations = np.sqrt(levels)[:, None, None]
    tile = stack[..., *place] / deviations
    means = tile.mean(axis=(2, 3), keepdims=True)
    tile -= means
    basis = basis_of(tile, grains)
    needed = max(basis.shape[1] - 1, 0) / max(len(basis) - 1, 1)
    if not basis.size:
        return np.broadcast_to(means * deviations, tile.shape), needed
    tile = _turned(basis, _filtered(_turned(basis.T, tile), grains[0], passes(needed)))
    tile += means
    tile *= deviations
    return tile, needed


def through_basis(
    stack: Array, grains: Grains, levels: Array, *, passes: Callable[[float], int], runner: Runner
) -> tuple[Array, Array]:
    """The filtered stack; and by (height, width), the share of the components beyond the first that it needed.

    That share is 0 for a still scene, and 1 where the planes have nothing in common in place. From a tile's share,
    `passes` says how many filters it is worth, 1 to 3. `levels` scales each plane's noise variance.
    """
    result, (needed, weights) = np.zeros_like(stack), np.zeros((2, *stack.shape[2:]), np.float32)
    places = [(rows, columns) for rows, columns in product(*map(_spans, stack.shape[2:]))]
    tiles = runner.map(partial(_filtered_tile, stack, grains, levels, passes), places)
    for place, (tile, share) in zip(places, tiles, strict=True):
        taper = np.outer(*(np.hanning(size + 2)[1:-1] for size in tile.shape[2:])).astype(np.float32)
        result[..., *place] += tile * taper
        needed[place] += share * taper
        weights[place] += taper
    result /= weights
    return result, needed / weights
