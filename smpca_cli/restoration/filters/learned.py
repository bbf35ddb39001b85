"""What the filters that are learned on a folder have in common."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from smpca_cli.algebra.tensors import Array


class Filter(Protocol):
    """Removes white Gaussian noise of a known variance from a picture's own channels."""

    def apply(self, image: Array, variance: float, effort: int) -> tuple[Array, Array | float]:
        """The estimate, and each cell's own share in it."""


# How much rests on an estimate: it predicts cells, is averaged with another filter's, or is the result.
PREDICTION, OPINION, RESULT = range(3)


@dataclass(frozen=True)
class GrayThroughColour:
    """Runs one plane through a colour filter: noise repeated in three channels has thrice the energy."""

    colour: Filter

    def apply(self, image: Array, variance: float, effort: int) -> tuple[Array, Array | float]:
        estimate, own_share = self.colour.apply(np.repeat(image, 3, axis=0), 3 * variance, effort)
        own_share = np.broadcast_to(own_share, estimate.shape).sum(axis=0, keepdims=True)
        return estimate.mean(axis=0, keepdims=True), np.minimum(own_share, 0.9)


def with_detail_back(filter_: Filter, image: Array, variance: float) -> Array:
    """If more is removed than the noise explains, the filter lacks some of this image's detail.

    Stein's unbiased risk estimate says how much to give back.
    """
    estimate, own_share = filter_.apply(image, variance, RESULT)
    removed, explained = image - estimate, variance * (1 - float(np.mean(own_share)))
    return estimate + max(0.0, 1 - explained / (float(np.square(removed).mean()) + 1e-20)) * removed
