"""The cosine energies of a picture's 8 x 8 blocks, and the floor that they have in its quiet places."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.spectrum import RINGS

STEP = 4
TINY = 1e-14
QUIET_SHARE, FEWEST_BLOCKS = 0.12, 24
AS_QUIET = 1.35  # surroundings with up to so many times the energy of the quiet ones differ from them by chance
STRAY = 10  # times the mean: Gaussian noise passes it in one cosine of 600, so the rest is an edge


@lru_cache(maxsize=64)
def _box(size: int, reach: int) -> Array:
    return (np.abs(np.subtract.outer(np.arange(size), np.arange(size))) <= reach).astype(np.float32)


def box_sum(values: Array, reach: int) -> Array:
    """The sum within `reach` along the last two axes, with nothing outside."""
    return _box(values.shape[-2], reach) @ values @ _box(values.shape[-1], reach)


def quantiles(values: Array, *shares: float) -> list[float]:
    """Without interpolating, for which np.quantile takes ten times as long on small arrays."""
    return np.sort(values, axis=None)[[round(share * (values.size - 1)) for share in shares]].tolist()


@dataclass(frozen=True)
class Blocks:
    energy: Array  # (channel, row, column, 64), without the block's mean
    means: Array  # (channel, row, column)
    usable: Array  # (row, column): the block holds only measurements

    @cached_property
    def rings(self) -> Array:
        """(channel, ring, row, column): the mean energy in each ring of frequency."""
        flat = RINGS.T @ self.energy.reshape(len(self.energy), -1, 64).mT
        return flat.reshape(*flat.shape[:2], *self.usable.shape)

    def smoothed(self, values: Array) -> Array:
        """The mean of (..., row, column) values over the usable blocks within two steps."""
        return box_sum(values * self.usable, 2) / np.maximum(box_sum(self.usable.astype(np.float32), 2), 1)

    @cached_property
    def quiet(self) -> Array:
        """Flat indices of the blocks whose surroundings are the least busy. Their own energy would favour low noise."""
        busy = self.rings[:, :3].sum(axis=(0, 1))
        both = np.stack([busy * self.usable, self.usable], dtype=np.float64)
        sums, counts = box_sum(both, 2) - box_sum(both, 1)
        usable = np.flatnonzero(self.usable)
        around = np.where(counts > 0.5, sums / np.maximum(counts, 1), busy).ravel()[usable]
        order = np.argsort(around)
        fewest = min(max(FEWEST_BLOCKS, int(QUIET_SHARE * len(order))), len(order))
        return usable[order[: max(fewest, np.count_nonzero(around <= AS_QUIET * around[order[fewest // 2]]))]]

    @cached_property
    def floor(self) -> Array:
        """(channel, 64): the mean energy of the quiet blocks."""
        chosen = self.quiet[:: len(self.quiet) // 2000 + 1]
        cells = self.energy.reshape(len(self.energy), -1, 64)[:, chosen]
        average = np.full(len(chosen), 1 / len(chosen), np.float32)
        for _ in range(2):
            np.minimum(cells, STRAY * (average @ cells)[:, None], out=cells)
        return average @ cells + np.float32(TINY)

    @cached_property
    def mean_energy(self) -> Array:
        """(channel, 64), over the usable blocks."""
        weights = (self.usable.ravel() / self.usable.sum()).astype(np.float32)
        return weights @ self.energy.reshape(len(self.energy), -1, 64) + np.float32(TINY)


def blocks_of(planes: Array, unmeasured: Array | None, *, step: int = STEP) -> Blocks:
    """Of (channel, height, width) planes of at least 8 x 8, every `step` pixels."""
    from smpca_cli.restoration.kernels.cosines import block_cosines

    cosines = block_cosines(np.ascontiguousarray(planes), step)
    means = cosines[..., 0] / 8
    cosines[..., 0] = 0
    # A perfectly flat block has been clipped, painted or compressed away, and says nothing about the rest.
    usable = np.vecdot(cosines, cosines).sum(axis=0) > 1e-11 * (1 + means[0] ** 2)
    if unmeasured is not None:
        clear = usable & (block_cosines(unmeasured[None].astype(np.float32), step)[0, ..., 0] == 0)
        usable = clear if clear.sum() >= min(FEWEST_BLOCKS, clear.size // 4 + 1) else usable
    return Blocks(np.square(cosines, out=cosines), means, usable if usable.any() else ~usable)
