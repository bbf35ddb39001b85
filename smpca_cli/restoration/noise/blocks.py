"""The cosine energies of a picture's blocks, and the floor that they have in its quiet places."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.description import Gain
from smpca_cli.restoration.noise.spectrum import FREQUENCY, RINGS

STEP = 4
TINY = 1e-14
QUIET_SHARE = 0.12
BLOCKS_A_BAND, FEWEST_BLOCKS = 150, 16
_LOW = ((FREQUENCY > 0) & (FREQUENCY < 3.1)).astype(np.float32)


def box_sum(values: Array, reach: int) -> Array:
    """The sum within `reach` along the last two axes, with nothing outside."""
    rows = values.copy()
    for step in range(1, reach + 1):
        rows[..., step:, :] += values[..., :-step, :]
        rows[..., :-step, :] += values[..., step:, :]
    result = rows.copy()
    for step in range(1, reach + 1):
        result[..., step:] += rows[..., :-step]
        result[..., :-step] += rows[..., step:]
    return result


def quantiles(values: Array, *shares: float) -> list[float]:
    """Without interpolating, for which np.quantile takes ten times as long on small arrays."""
    return np.sort(values, axis=None)[[round(share * (values.size - 1)) for share in shares]].tolist()


@dataclass(frozen=True)
class Blocks:
    energy: Array  # (channel, row, column, 64), without the block's mean
    brightness: Array  # (row, column)
    usable: Array  # (row, column): the block holds only measurements

    def around(self, values: Array) -> Array:
        """The mean over the usable blocks that touch a block without overlapping it."""
        both = np.stack([values * self.usable, self.usable], dtype=np.float64)
        sums, counts = box_sum(both, 2) - box_sum(both, 1)
        return np.where(counts > 0.5, sums / np.maximum(counts, 1), values)

    def smoothed(self, values: Array) -> Array:
        """The mean over the usable blocks of a block's 24 x 24 pixels."""
        sums, counts = box_sum(np.stack([values * self.usable, self.usable], dtype=np.float32), 2)
        return sums / np.maximum(counts, 1)

    @cached_property
    def busy(self) -> Array:
        # Choosing a block by its own energy would choose low noise too.
        return self.around(self.energy.sum(axis=0) @ _LOW)

    @cached_property
    def mean_energy(self) -> Array:
        weights = (self.usable.ravel() / self.usable.sum()).astype(np.float32)
        return weights @ self.energy.reshape(len(self.energy), -1, 64) + np.float32(TINY)


def _cosines(planes: Array, step: int, unmeasured: Array | None) -> tuple[Array, Array, Array]:
    from smpca_cli.restoration.kernels.cosines import block_cosines

    cosines = block_cosines(np.ascontiguousarray(planes), step)
    brightness = cosines[0, ..., 0] / 8
    cosines[..., 0] = 0
    # A perfectly flat block has been clipped, painted or compressed away, and says nothing about the rest.
    usable = np.einsum("rsk,rsk->rs", cosines[0], cosines[0]) > 1e-11 * (1 + brightness**2)
    if unmeasured is not None:
        usable &= block_cosines(unmeasured[None].astype(np.float32), step)[0, ..., 0] == 0
    return cosines, brightness, usable if usable.any() else ~usable


def blocks_of(planes: Array, unmeasured: Array | None, step: int = STEP) -> Blocks:
    """`planes` are opponent channels, at least 8 x 8."""
    cosines, brightness, usable = _cosines(planes, step, unmeasured)
    return Blocks(np.square(cosines, out=cosines), brightness, usable)


def colour_blocks_of(planes: Array, unmeasured: Array | None) -> Blocks:
    """The two colour channels less the part that follows brightness nearby, which is the picture's own."""
    cosines, brightness, usable = _cosines(planes, STEP, unmeasured)
    products = box_sum(np.einsum("crsk,rsk->crs", cosines, cosines[0]), 1)
    cosines[1:] -= (products[1:] / (products[0] + TINY))[..., None] * cosines[0]
    cosines[0] *= 0.3  # still a hint of where the picture is busy
    return Blocks(np.square(cosines, out=cosines), brightness, usable)


def brightness_bands(blocks: Blocks, most: int = 6) -> list[Array]:
    """Flat indices of blocks in bands of brightness, cut halfway between equal counts and equal widths."""
    usable = np.flatnonzero(blocks.usable)
    brightness = blocks.brightness.ravel()[usable]
    order = np.argsort(brightness)
    ordered, count = brightness[order], min(max(len(order) // BLOCKS_A_BAND, 1), most)
    low, high = ordered[len(order) // 300], ordered[-1 - len(order) // 300]
    position = (np.arange(len(order)) / len(order) + np.clip((ordered - low) / (high - low + TINY), 0, 1)) / 2
    bands = np.split(usable[order], np.searchsorted(position, np.arange(1, count) / count))
    return [band for band in bands if len(band) >= min(FEWEST_BLOCKS, len(order) // count)]


@dataclass(frozen=True)
class Floor:
    spectrum: Array  # (channel, 64)
    gain: Gain
    quiet: Array  # flat indices of the blocks that it was read from


def floor_of(blocks: Blocks, most_bands: int = 6, middle: tuple[float, float] = (3, 6.5)) -> Floor:
    """Read the quiet blocks of each band of brightness, and split that into one spectrum and a gain."""
    energy, busy = blocks.energy.reshape(len(blocks.energy), -1, 64), blocks.busy.ravel()
    bands = brightness_bands(blocks, most_bands)
    quiet = [band[np.argsort(busy[band])[: max(FEWEST_BLOCKS, int(QUIET_SHARE * len(band)))]] for band in bands]
    floors = np.empty((len(quiet), len(energy), 64), np.float32)
    for floor, chosen in zip(floors, quiet, strict=True):
        cells, average = energy[:, chosen], np.full(len(chosen), 1 / len(chosen), np.float32)
        for _ in range(2):  # a stray edge must not rule the mean
            np.minimum(cells, 10 * (average @ cells)[:, None], out=cells)
        floor[...] = average @ cells + TINY
    counts = np.array([len(chosen) for chosen in quiet])

    # Texture only adds, and most at low frequencies: bands with less there say more about the shape.
    shapes = floors / floors[..., (middle[0] <= FREQUENCY) & (middle[1] > FREQUENCY)].mean(axis=-1, keepdims=True)
    weights = counts[:, None] / np.square(shapes @ RINGS[:, :2].sum(axis=1) + 1e-6)
    spectrum = (shapes * (weights / weights.sum(axis=0))[..., None]).sum(axis=0)
    # The gain is read at the frequencies where noise is the largest part of the picture.
    telling = (FREQUENCY > 1.5) & (spectrum >= 0.03 * (spectrum @ RINGS[:, 1:2]))
    weights = np.square(spectrum / blocks.mean_energy) * telling
    gains = (floors / spectrum * weights).sum(axis=-1) / weights.sum(axis=-1)
    # Small bright things, such as stars, leave a band no quiet block, but spare its finest frequencies.
    finest = telling & (0.72 * (FREQUENCY * telling).max(axis=1, keepdims=True) <= FREQUENCY)
    gains = np.minimum(gains, 1.3 * (floors / spectrum * finest).sum(axis=-1) / finest.sum(axis=-1))
    typical = np.exp(counts @ np.log(gains) / counts.sum())
    levels = np.array([blocks.brightness.ravel()[chosen].mean() for chosen in quiet])
    return Floor(spectrum * typical[:, None], Gain(levels, (gains / typical).T), np.concatenate(quiet))
