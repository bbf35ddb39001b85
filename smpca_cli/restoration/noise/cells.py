"""What single cells say of the noise: how far they lie from neighbours that agree with each other."""

from dataclasses import dataclass

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import STEP, quantiles

SAMPLED_CELLS = 30_000
WHITE_RESIDUAL = 1.17  # the residual of white noise, over its variance
_WAVES = np.cos(np.arange(8) * np.pi / 8)
_FROM_NEIGHBOURS = np.square(1 - np.add.outer(_WAVES, _WAVES).ravel() / 2) / 64


def surroundings(planes: Array) -> Array:
    """The four maps of the kernel of that name, in the planes' own shape."""
    from smpca_cli.restoration.kernels import neighbours

    return neighbours.surroundings(neighbours.bordered(planes, 2))[..., : planes.shape[2]]


@dataclass(frozen=True)
class QuietCells:
    """A sample of one plane's cells."""

    rows: Array
    columns: Array
    guess: Array
    spread: Array  # of the neighbours
    squares: Array  # of the cell less the guess
    counts: bool

    def of_blocks(self, values: Array) -> Array:
        """For each cell, the value of the block that is centred nearest to it."""
        places = zip((self.rows, self.columns), values.shape, strict=True)
        return values[tuple(np.clip((place - 2) // STEP, 0, size - 1) for place, size in places)]

    def residual(self, gains: Array) -> float:
        """The mean square over the gain, where the neighbours agree best."""
        spread = self.spread / gains
        squares = (self.squares / gains)[spread <= quantiles(spread, 0.15)[0]]
        # Lone cells are full stops, and no noise, unless they are photons.
        return float((squares if self.counts else np.minimum(squares, 5 * quantiles(squares, 0.9)[0])).mean())


def quiet_cells(plane: Array, unmeasured: Array | None, counts: bool) -> QuietCells:
    """`plane` is (1, height, width)."""
    pixels = np.arange(0, plane.size, (plane.size // SAMPLED_CELLS) | 1)
    if unmeasured is not None and not (hidden := unmeasured.ravel()[pixels]).all():
        pixels = pixels[~hidden]
    rows, columns = np.divmod(pixels, plane.shape[2])
    guess, spread = surroundings(plane)[:2, 0, rows, columns]
    return QuietCells(rows, columns, guess, spread, np.square(plane.ravel()[pixels] - guess), counts)


def expected_residual(spectrum: Array) -> float:
    return float(spectrum @ _FROM_NEIGHBOURS)
