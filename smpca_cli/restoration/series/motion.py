"""The motion between planes, by block matching from coarse to fine."""

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.planes import halved

COARSEST = 20  # pixels on the shorter side: a block and a little room
FIRST_REACH = 7  # pixels sought either way at the coarsest size, which is a sixth to a third of the picture
STIFFNESS = 0.06  # about what noise alone changes a block's mismatch by


def pyramid(planes: Array) -> list[Array]:
    """(plane, height, width) at each halving, the smallest first."""
    sizes = [np.ascontiguousarray(planes)]
    while min(sizes[0].shape[1:]) >= 2 * COARSEST:
        sizes.insert(0, halved(sizes[0]))
    return sizes


def motion_between(sizes: list[Array], own: int, other: int) -> Array:
    """(row, column, down and across): how far each 8 x 8 square of one plane of a `pyramid` moves in another."""
    from smpca_cli.restoration.kernels.motion import refined_motion

    found = np.zeros((1, 1, 2), np.int16)
    for number, planes in enumerate(sizes):
        found = refined_motion(planes[own], planes[other], found, 1 if number else FIRST_REACH, STIFFNESS)
    return found


def no_motion(shape: tuple[int, ...]) -> Array:
    return np.zeros((2, shape[0], -(-shape[1] // 8), -(-shape[2] // 8), 2), np.int16)


def motion_of(planes: Array, runner: Runner) -> Array:
    """(to the next and to the last, plane, row, column, down and across). An end has no motion beyond it."""
    sizes, motion = pyramid(planes), no_motion(planes.shape)

    def both_ways(plane: int) -> tuple[Array, Array]:
        return motion_between(sizes, plane, plane + 1), motion_between(sizes, plane + 1, plane)

    for plane, found in enumerate(runner.map(both_ways, range(len(planes) - 1))):
        motion[0, plane], motion[1, plane + 1] = found
    return motion
