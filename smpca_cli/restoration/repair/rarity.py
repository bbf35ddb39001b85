"""How far each part of a picture is from the same part of the pictures most like it there.

One blend of whole faces misses a common hair style beside a common collar. Comparing part by part tells such a miss
from a cover, which is like no other picture at its place.
"""

from math import sqrt

import numpy as np

from smpca_cli.algebra.samples import spread_out
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.repair.smoothing import block_sums, blurred

COMPARED = 64  # pictures
THUMBNAIL = 40  # about its side, in cells
RANK_SHARE = 1 / 20  # of the others may share a cover, and it is still rare
NEAR = 0.004  # of the range: a distance under one level of 8 bits means nothing


class Rarity:
    """Holds thumbnails of some of (picture, channel, height, width)."""

    def __init__(self, pictures: Array) -> None:
        self.side = max(2, round(sqrt(pictures[0, 0].size) / THUMBNAIL))
        self._numbers = np.array(spread_out(len(pictures), COMPARED))
        self._counts = block_sums(np.ones(pictures.shape[2:], bool), side=self.side)
        self._thumbnails = np.stack([self._thumbnail(pictures[number]) for number in self._numbers], axis=1)

    def _thumbnail(self, picture: Array) -> Array:
        """(2, channel, ...): as it is, and in a standard light."""
        small = block_sums(picture, side=self.side) / self._counts
        return np.stack([small, 0.5 * small / (np.abs(small).mean(axis=(1, 2), keepdims=True) + 0.05)])

    def of(self, picture: Array, *, own: int | None) -> Array:
        """(2, height / side, width / side): the log of the distance, in the picture's light and in a standard one."""
        distances = np.abs(self._thumbnails - self._thumbnail(picture)[:, None]).mean(axis=2)
        distances = np.moveaxis(blurred(distances[:, self._numbers != own], reach=0.7), 1, -1).copy()
        distances.sort()
        return np.log(distances[..., int(RANK_SHARE * distances.shape[-1] + 0.5)] + NEAR)
