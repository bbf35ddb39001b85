"""Block matching between two planes: one size of a coarse-to-fine search for their motion."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.kernels.compiling import inlined, kernel
from smpca_cli.restoration.kernels.lanes import load, splat, total

GRID = 8  # pixels between motion vectors
BLOCK = 16  # the side of the square that each is matched by; a patch alone would follow the noise
LEAST_OVERLAP = 6  # rows of a block that must stay inside the other plane


@inlined
def _mismatch(own: Array, other: Array, top: int, left: int, down: int, across: int) -> float:
    """The variance of the difference between a block and the one so far away, where both are inside."""
    height, width = own.shape
    first, last = max(top, 0, -down), min(top + BLOCK, height, height - down)
    start, end = max(left, 0, -across), min(left + BLOCK, width, width - across)
    if last - first < LEAST_OVERLAP or end - start < 8:
        return 1e30
    sums, squares, shift = splat(0), splat(0), down * width + across
    for row in range(first, last):
        near = load(own, row * width + start) - load(other, row * width + start + shift)
        far = load(own, row * width + end - 8) - load(other, row * width + end - 8 + shift)
        sums += near + far
        squares += near * near + far * far
    count = BLOCK * (last - first)
    # A change of light is no motion. Fewer cells match better by chance, and pay for it.
    variance = total(squares) / count - 0.9 * (total(sums) / count) ** 2
    return float(variance * (1.5 - 0.5 * (last - first) * (end - start) / BLOCK**2))


@kernel
def refined_motion(own: Array, other: Array, coarse: Array, reach: int, stiffness: float) -> Array:
    """(row, column, down and across): where the block around each 8 x 8 square of `own` is in `other`.

    `coarse` is the same at half the size. Its vectors, doubled, and those of finished neighbours are tried, and then
    all within `reach` of the best. Each pixel away from the coarse vector costs the share `stiffness` of the mismatch.
    """
    rows, columns = -(-own.shape[0] // GRID), -(-own.shape[1] // GRID)
    found, tries = np.zeros((rows, columns, 2), np.int16), np.zeros((12, 2), np.int64)
    for row in range(rows):
        for column in range(columns):
            top, left = GRID * row - (BLOCK - GRID) // 2, GRID * column - (BLOCK - GRID) // 2
            for near in range(9):
                above = min(max(row // 2 + (near // 3 + 1) % 3 - 1, 0), coarse.shape[0] - 1)
                beside = min(max(column // 2 + (near + 1) % 3 - 1, 0), coarse.shape[1] - 1)
                tries[near, 0], tries[near, 1] = 2 * coarse[above, beside, 0], 2 * coarse[above, beside, 1]
            for axis in range(2):
                tries[9, axis] = found[max(row - 1, 0), column, axis]
                tries[10, axis] = found[row, max(column - 1, 0), axis]
            least, down, across, side = 1e29, tries[0, 0], tries[0, 1], 2 * reach + 1
            middle = down, across
            for attempt in range(len(tries) + side * side):
                if attempt < len(tries):
                    y, x, is_new = tries[attempt, 0], tries[attempt, 1], True
                    for earlier in range(attempt):
                        is_new &= tries[earlier, 0] != y or tries[earlier, 1] != x
                else:
                    step = attempt - len(tries)
                    middle = middle if step else (down, across)
                    y, x = middle[0] + step // side - reach, middle[1] + step % side - reach
                    is_new = (y, x) != middle
                if is_new:
                    strayed = min(abs(y - tries[0, 0]) + abs(x - tries[0, 1]), 4)
                    cost = _mismatch(own, other, top, left, y, x) * (1 + stiffness * strayed)
                    if cost < least:
                        least, down, across = cost, y, x
            found[row, column, 0], found[row, column, 1] = down, across
    return found
