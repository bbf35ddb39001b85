"""The law of outlying cells in one image, fitted by maximum likelihood to its residuals from a prediction.

A cell's noise is a narrow Gaussian, a wide one, or leaves the cell stuck at a bound. Cells at a bound
are censored. The prediction's own error adds a variance that grows with the local detail, so that
edges are not taken for outliers.
"""

from typing import NamedTuple

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import quantiles
from smpca_cli.restoration.noise.description import Outliers

FITTED_CELLS = 3500
EM_STEPS = 4


class Law(NamedTuple):
    narrow: float  # variances
    wide: float
    wide_share: float
    stuck_share: float
    per_detail: float  # prediction variance for each unit of local detail

    @property
    def outliers(self) -> Outliers:
        share = self.wide_share + self.stuck_share
        # A stuck cell is counted as noise of the size of the whole range.
        return Outliers(share, (self.wide_share * self.wide + self.stuck_share) / share, self.narrow)


def _first_law(residuals: Array, sides: Array, detail: Array) -> Law:
    squares = np.square(residuals)
    narrow = 1.5 * quantiles(squares, 0.5)[0] + 1e-7
    wide = max(9 * narrow, 4 * float(squares.mean()))
    per_detail = 0.2 * narrow / (float(detail.mean()) + narrow)
    # Stuck cells show as far residuals that nearly all lie on a bound. EM would be slow to find that.
    far = squares > max(9 * narrow, 0.15**2)
    on_bound = np.count_nonzero(sides[far])
    if on_bound > 0.9 * far.sum():
        return Law(narrow, wide, 1e-4, min(on_bound / len(far), 0.39), per_detail)
    return Law(narrow, wide, 0.2, 1e-4, per_detail)


def tamed(
    image: Array, guess: Array, measured: Array, bounds: tuple[float, float], start: Law | None
) -> tuple[Array, Law]:
    """The signal plus nearly Gaussian noise, and the law. `measured` is 1 or 0 for each pixel."""
    from smpca_cli.restoration.kernels.law import improve_law, tame
    from smpca_cli.restoration.kernels.neighbours import bordered, slope_and_bend

    gray = guess.sum(axis=0, keepdims=True) * np.float32(1 / len(guess))
    detail = slope_and_bend(bordered(gray, 2))[:, : image.shape[2]].ravel()
    cells, guesses = (np.ascontiguousarray(planes).reshape(len(image), -1) for planes in (image, guess))
    # An odd step, so as not to fall on the same columns.
    pixels = np.arange(0, len(detail), int(len(image) * measured.sum() // FITTED_CELLS) | 1)
    pixels = pixels[measured[pixels] > 0]
    if not len(pixels):
        return image, start or Law(1e-8, 1, 1e-4, 1e-4, 0)
    some, their_detail = cells[:, pixels].ravel(), np.tile(detail[pixels], len(image))
    residuals, sides = some - guesses[:, pixels].ravel(), (some >= bounds[1]).astype(np.float32) - (some <= bounds[0])
    law = np.array(start or _first_law(residuals, sides, their_detail), np.float32)
    improve_law(residuals, sides, their_detail, law, EM_STEPS if start else 2 * EM_STEPS)
    return tame(cells, guesses, detail, measured, *bounds, law).reshape(image.shape), Law(*law.tolist())
