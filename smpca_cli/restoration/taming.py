"""Making noise with many outliers nearly Gaussian: predict each cell, fit the law, tame the residuals."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import blocks_of
from smpca_cli.restoration.noise.law import Law, tamed
from smpca_cli.restoration.noise.level import Level, white_level
from smpca_cli.restoration.noise.spikes import surroundings
from smpca_cli.restoration.planes import to_opponents

ROUNDS = 2


class Filter(Protocol):
    """Learned on a folder, and removes white Gaussian noise of a known variance."""

    def predict(self, image: Array, variance: float) -> tuple[Array, Array | float]:
        """A quick estimate, and each cell's own share in it."""

    def apply(self, image: Array, variance: float) -> Array:
        """The best estimate."""


@dataclass(frozen=True)
class GrayThroughColour:
    """Runs one plane through a colour filter: noise repeated in three channels has thrice the energy."""

    colour: Filter

    def predict(self, image: Array, variance: float) -> tuple[Array, Array | float]:
        estimate, own_share = self.colour.predict(np.repeat(image, 3, axis=0), 3 * variance)
        own_share = np.broadcast_to(own_share, estimate.shape).sum(axis=0, keepdims=True)
        return estimate.mean(axis=0, keepdims=True), np.minimum(own_share, 0.9)

    def apply(self, image: Array, variance: float) -> Array:
        return self.colour.apply(np.repeat(image, 3, axis=0), 3 * variance).mean(axis=0, keepdims=True)


def level_of(image: Array, unmeasured: Array | None) -> Level:
    if min(image.shape[1:]) < 8:
        return Level(0.0, 0.0)
    return white_level(blocks_of(to_opponents(image.copy()), unmeasured, 8 if image.size >= 12_000 else 4))


def pseudo_image(
    image: Array, unmeasured: Array | None, bounds: tuple[float, float], filter_: Filter | None, rounds: int = ROUNDS
) -> tuple[Array, Law]:
    """The signal plus nearly Gaussian noise. Without a filter, a cell is predicted by its neighbours' median."""
    measured = np.ones(image[0].size, np.float32) if unmeasured is None else (~unmeasured).ravel().astype(np.float32)
    pseudo, law = tamed(image, surroundings(image)[0], measured, bounds, None)
    for _ in range(rounds):
        if filter_ is None:
            guess = surroundings(pseudo)[0]
        else:
            estimate, own_share = filter_.predict(pseudo, max(level_of(pseudo, unmeasured).variance, 1e-8))
            # Predict each cell from the others only, so that its own noise is not fed back.
            guess = (estimate - own_share * pseudo) / np.maximum(1 - own_share, np.float32(0.02))
        pseudo, law = tamed(image, guess.astype(np.float32, copy=False), measured, bounds, law)
    return pseudo, law
