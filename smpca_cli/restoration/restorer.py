"""A fitted restorer: learning it from a bounded sample of images, and applying it to any image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from math import ceil

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.samples import split, spread_out
from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.methods.subspace import Subspace
from smpca_cli.restoration.filters import patch_fit
from smpca_cli.restoration.filters.patches import PatchFilter
from smpca_cli.restoration.filters.whole import WholeFilter, fit_whole
from smpca_cli.restoration.loop import Filter, NoiseEstimate, pseudo_image, restore

TRAINING_CELLS = 10_000_000  # 200 colour faces of 128 x 128
TRAINING_IMAGES = 1000
TRAINING_TASKS = 40
TILE, TILE_MARGIN = 384, 16

Reader = Callable[[int], Array]


def _planes(sample: Array, offset: float, unit: float) -> Array:
    image = sample if (offset, unit) == (0, 1) else (sample - offset) / unit
    return np.ascontiguousarray(image, dtype=np.float32).reshape(-1, *sample.shape[-2:])


def _tiles(height: int, width: int) -> list[tuple[slice, slice]]:
    def cuts(size: int) -> list[slice]:
        edges = np.linspace(0, size, ceil(size / TILE) + 1).astype(int).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]

    return list(product(cuts(height), cuts(width)))


@dataclass(frozen=True)
class Restorer:
    filter: WholeFilter | PatchFilter
    confined: bool = False  # the user's ranks bind the result
    offset: float = 0.0  # the filter works on (sample - offset) / unit
    unit: float = 1.0

    def _restore_tile(self, image: Array, bounded: bool, tile: tuple[slice, ...]) -> tuple[Array, NoiseEstimate]:
        top, left = (min(span.start, TILE_MARGIN) for span in tile)
        rows, columns = (slice(max(span.start - TILE_MARGIN, 0), span.stop + TILE_MARGIN) for span in tile)
        height, width = (span.stop - span.start for span in tile)
        estimate, noise = restore(image[:, rows, columns].copy(), self.filter, bounded, self.confined)
        return estimate[:, top : top + height, left : left + width], noise

    def restore(self, sample: Array, bounded: bool, runner: Runner = INLINE) -> tuple[Array, NoiseEstimate]:
        """Restore one stored sample from itself and the model alone, and say what noise it had."""
        image = _planes(sample, self.offset, self.unit)
        _, height, width = image.shape
        whole = isinstance(self.filter, WholeFilter)
        tiles = [(slice(0, height), slice(0, width))] if whole else _tiles(height, width)
        censored = bounded and (self.offset, self.unit) == (0, 1)
        result, noises = np.empty_like(image), []
        restored = runner.map(partial(self._restore_tile, image, censored), tiles)
        for (rows, columns), (estimate, noise) in zip(tiles, restored, strict=True):
            result[:, rows, columns] = estimate
            noises.append(noise)
        typical = sorted(noises, key=lambda noise: noise.sigma)[len(noises) // 2]
        result = result.reshape(sample.shape).astype(sample.dtype, copy=False)
        result *= self.unit
        result += self.offset
        return result, NoiseEstimate(typical.sigma * self.unit, typical.outlier_share, typical.outlier_scale)


def _value_range(samples: Sequence[Array], bounded: bool) -> tuple[float, float]:
    """The offset and unit that bring typical values to about [0, 1]."""
    if bounded:
        return 0.0, 1.0
    low, high = np.median([np.quantile(sample, [0.01, 0.99]) for sample in samples[:64]], axis=0)
    return float(low), float(high - low) or 1.0


def _pseudo_images(
    images: list[Array], rough: Filter | None, bounded: bool, runner: Runner
) -> tuple[list[Array], float]:
    """Pseudo-images of the quieter images, and their mean noise variance. `runner` must be local."""
    pseudos = [np.empty_like(image) for image in images]

    def fill(span: range) -> list[float]:
        variances = []
        for index in span:
            pseudo = pseudo_image(images[index], rough, bounded, rounds=1)
            pseudos[index][...] = pseudo.image
            variances.append(pseudo.variance)
        return variances

    spans = split(range(len(images)), ceil(len(images) / TRAINING_TASKS))
    variances = np.concatenate(list(runner.map(fill, spans)))
    # Far noisier images would only blur what the others teach. Nearly clean ones all count as alike.
    quiet = np.flatnonzero(variances <= 3 * max(np.quantile(variances, 0.25, method="higher"), 1e-5))
    sizes = [images[index].size for index in quiet]
    return [pseudos[index] for index in quiet], float(np.average(variances[quiet], weights=sizes))


def fit_whole_restorer(read: Reader, count: int, ranks: Shape | None, bounded: bool, runner: Runner) -> Restorer:
    """Learn the whole-image restorer. `ranks`, one a mode of the samples, confine it."""
    most = int(np.clip(TRAINING_CELLS // read(0).size, 4, TRAINING_IMAGES))
    images = [read(index) for index in spread_out(count, most)]
    offset, unit = _value_range(images, bounded)
    images = [_planes(image, offset, unit) for image in images]
    ranks = ranks and (*ranks, 1)[:3]
    filter_ = None
    for subset in ([images[index] for index in spread_out(len(images), 32)], images):
        pseudos, variance = _pseudo_images(subset, filter_, bounded, runner)
        filter_ = fit_whole(np.stack(pseudos), variance, ranks, runner)
    assert filter_ is not None
    return Restorer(filter_, ranks is not None, offset, unit)


def _training_tiles(read: Reader, sizes: Sequence[Shape], channels: int) -> list[Array]:
    """Tiles from all over the folder, up to the training budget."""
    tiles = [(index, tile) for index in spread_out(len(sizes), TRAINING_IMAGES) for tile in _tiles(*sizes[index])]
    chosen: dict[int, list[tuple[slice, slice]]] = {}
    room = TRAINING_CELLS
    for position in np.random.default_rng(0).permutation(len(tiles)):
        index, (rows, columns) = tiles[position]
        room -= channels * (rows.stop - rows.start) * (columns.stop - columns.start)
        if room < 0:
            break
        chosen.setdefault(index, []).append((rows, columns))
    images = ((read(index), chosen[index]) for index in sorted(chosen))
    return [image[..., rows, columns].copy() for image, spans in images for rows, columns in spans]


def fit_patch_restorer(
    read: Reader, sizes: Sequence[Shape], channels: int, bounded: bool, runner: Runner
) -> tuple[Restorer, Subspace]:
    """Learn the patch restorer from images of the given (height, width); also the patches' SMPCA."""
    tiles = _training_tiles(read, sizes, channels)
    offset, unit = _value_range(tiles, bounded)
    tiles = [_planes(tile, offset, unit) for tile in tiles]
    few = [tiles[index] for index in spread_out(len(tiles), max(4, 1_500_000 // tiles[0].size))]
    rough, _ = patch_fit.fit_patches(*_pseudo_images(few, None, bounded, runner), patch_fit.ROUGH, runner)
    filter_, subspace = patch_fit.fit_patches(*_pseudo_images(tiles, rough, bounded, runner), patch_fit.FULL, runner)
    return Restorer(filter_, False, offset, unit), subspace
