"""Making noise with many outliers nearly Gaussian: predict each cell, fit the law, tame the residuals."""

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.filters.learned import PREDICTION, Filter
from smpca_cli.restoration.noise.cells import surroundings
from smpca_cli.restoration.noise.law import Law, tamed
from smpca_cli.restoration.noise.level import level_of

ROUNDS = 3
WORTHWHILE = 0.8  # another round follows while the last one cut the variance to this share


def pseudo_image(
    image: Array, unmeasured: Array | None, bounds: tuple[float, float], filter_: Filter | None, rounds: int
) -> tuple[Array, Law]:
    """The signal plus nearly Gaussian noise. Without a filter, a cell is predicted by its neighbours' median."""
    measured = np.ones(image[0].size, np.float32) if unmeasured is None else (~unmeasured).ravel().astype(np.float32)
    pseudo, law = tamed(image, surroundings(image)[0], measured, bounds, None)
    before = np.inf
    for _ in range(rounds):
        variance = max(level_of(pseudo, unmeasured).variance, 1e-8)
        if variance > WORTHWHILE * before:
            break
        if filter_ is None:
            guess = surroundings(pseudo)[0]
        else:
            estimate, own_share = filter_.apply(pseudo, variance, PREDICTION)
            # Predict each cell from the others only, so that its own noise is not fed back.
            guess = (estimate - own_share * pseudo) / np.maximum(1 - own_share, np.float32(0.02))
        (pseudo, law), before = tamed(image, guess.astype(np.float32, copy=False), measured, bounds, law), variance
    return pseudo, law
