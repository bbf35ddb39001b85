"""Blurs, reductions, and the smoothest way to continue a picture into a hole."""

from math import exp

import numpy as np

from smpca_cli.algebra.tensors import Array

THIN = 3  # pixels; so near the rim, a patch of the filters still holds mostly known cells
STEPS = 40  # of the solver at each size; the smaller size has settled what would take it longer


def blurred(planes: Array, *, reach: float, edges: tuple[Array, Array] | None = None) -> Array:
    """(..., height, width) averaged with weights that fall by e over `reach` pixels.

    `edges` are two (height, width) shares: how much passes from the cell above, and from the one to the left.
    """
    from smpca_cli.restoration.repair.kernels import spread

    size, share = planes.shape[-2:], np.float32(exp(-1 / reach))
    result = np.add(planes, np.float32(1e-12), dtype=np.float32, order="C")  # no tail decays into slow subnormals
    down, across = (share * edge for edge in edges) if edges else [np.full(size, share)] * 2
    spread(result.reshape(-1, *size), down, across)
    return result


def grown(area: Array, *, steps: int = 1) -> Array:
    """A boolean (height, width) area with the cells that touch it by a side, `steps` times."""
    for _ in range(steps):
        area, inner = area.copy(), area
        area[1:] |= inner[:-1]
        area[:-1] |= inner[1:]
        area[:, 1:] |= inner[:, :-1]
        area[:, :-1] |= inner[:, 1:]
    return area


def thinness(hole: Array) -> float:
    """The share of a hole's cells that lie within THIN pixels of a known one."""
    return float(grown(~hole, steps=THIN)[hole].mean()) if hole.any() else 0.0


def block_sums(cells: Array, *, side: int) -> Array:
    """(..., height, width) summed over squares, in float32. The last row and column of squares may be smaller."""
    *lead, height, width = cells.shape
    rows = np.zeros((*lead, -(-height // side), width), np.float32)
    for start in range(min(side, height)):
        part = cells[..., start::side, :]
        rows[..., : part.shape[-2], :] += part
    sums = np.zeros((*rows.shape[:-1], -(-width // side)), np.float32)
    for start in range(min(side, width)):
        part = rows[..., start::side]
        sums[..., : part.shape[-1]] += part
    return sums


def reduced(planes: Array, hole: Array, *, side: int) -> tuple[Array, Array]:
    """The mean of the known cells of (channel, height, width) in each square, and the boolean squares with none."""
    counts = block_sums(~hole, side=side)
    return block_sums(np.where(hole, 0, planes), side=side) / np.maximum(counts, 1), counts == 0


def enlarged(cells: Array, *, side: int, size: tuple[int, ...]) -> Array:
    """(..., height, width) with each cell repeated as a square of `side`, and cut to `size`."""
    return cells.repeat(side, axis=-2)[..., : size[0], :].repeat(side, axis=-1)[..., : size[1]]


def _stencils(hole: Array) -> Array:
    """(cell, 5): the flat index of each cell in the hole, then on its rim, and those of its four neighbours."""
    height, width = hole.shape
    cells = np.concatenate([np.flatnonzero(hole), np.flatnonzero(grown(hole) & ~hole)])
    y, x = np.divmod(cells, width)
    steps = (0, -width * (y > 0), width * (y < height - 1), -1 * (x > 0), x < width - 1)
    return np.stack([cells + step for step in steps], axis=1).astype(np.uint32)


def continued(planes: Array, hole: Array, *, tension: float) -> Array:
    """A float32 copy of (channel, height, width), filled so that |Laplacian|^2 + `tension` |gradient|^2 is least.

    `hole` is boolean (height, width), and must leave some cell known. No tension gives the biharmonic fill, which
    carries slopes on; more keeps the fill between the rim's values.
    """
    from smpca_cli.restoration.repair.kernels import relax

    if not hole.any():
        return planes.astype(np.float32, order="C")
    start = enlarged(continued(*reduced(planes, hole, side=2), tension=4 * tension), side=2, size=hole.shape)
    result, stencils = np.where(hole, start, planes).astype(np.float32, order="C"), _stencils(hole)
    for plane in result:
        relax(plane.reshape(-1), stencils, np.count_nonzero(hole), np.float32(tension), STEPS)
    return result
