"""Learning a restorer from a bounded sample of a folder's pictures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.samples import split, spread_out
from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.methods.subspace import Subspace
from smpca_cli.restoration.filters import patch_fit
from smpca_cli.restoration.filters.learned import Filter
from smpca_cli.restoration.filters.whole import fit_whole
from smpca_cli.restoration.noise.level import Level, level_of
from smpca_cli.restoration.noise.values import Range, range_of
from smpca_cli.restoration.planes import Tile, tiles
from smpca_cli.restoration.preparing import Work, distinct_planes, start_work
from smpca_cli.restoration.restorer import Restorer

TRAINING_CELLS = 5_000_000  # 100 colour faces of 128 x 128
BYTES_A_CELL = 32  # of the memory budget: up to three float32 copies, in under half of it
TRAINING_IMAGES, WHOLE_IMAGES = 1000, 64
FEWEST_ALIGNED, ALIGNED_PIXELS = 8, 256 * 256  # larger pictures are seldom aligned enough to learn from whole


@dataclass(frozen=True)
class Pictures:
    """What there is to learn from, and with what."""

    read: Callable[[int], Array]
    shapes: Sequence[Shape]
    runner: Runner  # a local one
    memory: int | None = None
    at_once: int = 1  # how many whole pictures the memory holds

    @property
    def channels(self) -> int:
        return max(shape[0] if len(shape) == 3 else 1 for shape in set(self.shapes))

    @property
    def training_cells(self) -> int:
        if self.memory is None:
            return TRAINING_CELLS
        return min(max(self.memory // BYTES_A_CELL, 1_000_000), TRAINING_CELLS)


@dataclass(frozen=True)
class _Example:
    planes: Array  # a pseudo-image, with the filter's number of channels
    level: Level


def _example(channels: int, rough: Filter | None, whole: bool, work: Work) -> _Example:
    if work.spikes:
        work = replace(work, planes=work.planes.copy())
        work.tame(rough and work.suited(rough, channels), INLINE, rounds=int(rough is not None), whole=whole)
    level = level_of(work.planes, work.unmeasured)
    if len(work.planes) == channels:
        return _Example(work.planes, level)
    return _Example(np.repeat(work.planes, channels, axis=0), replace(level, variance=channels * level.variance))


def _quieter(examples: Sequence[_Example]) -> tuple[list[Array], float]:
    """The planes of the quieter examples, and their mean noise variance."""
    white = [example for example in examples if example.level.is_plain]
    examples = white if 4 * len(white) >= len(examples) else examples
    # Far noisier images would only blur what the others teach. Nearly clean ones all count as alike.
    variances = np.array([example.level.variance for example in examples])
    quiet = np.flatnonzero(variances <= 3 * max(np.sort(variances)[(len(variances) + 2) // 4], 1e-5))
    planes = [examples[index].planes for index in quiet.tolist()]
    return planes, max(float(np.average(variances[quiet], weights=[image.size for image in planes])), 1e-10)


def _usual_range(samples: Sequence[Array]) -> Range:
    ranges = [range_of(distinct_planes(sample)) for sample in samples[:64]]
    middle = sorted(ranges, key=lambda values: values.unit)[(len(ranges) - 1) // 2]
    return Range(middle.offset, middle.unit)


def fit_whole_restorer(pictures: Pictures, ranks: Shape | None = None) -> Restorer:
    """Learn the whole-image restorer. `ranks`, one a mode of the samples, confine it."""
    runner, channels = pictures.runner, pictures.channels
    most = int(np.clip(pictures.training_cells // prod(pictures.shapes[0]), 4, WHOLE_IMAGES))
    samples = list(runner.map(pictures.read, list(spread_out(len(pictures.shapes), most))))
    usual = _usual_range(samples)
    works = list(runner.map(lambda sample: start_work(distinct_planes(sample), None, usual), samples))
    works = [work for work in works if (work.range.offset, work.range.unit) == (usual.offset, usual.unit)] or works
    del samples
    ranks = ranks and (*ranks, 1)[:3]
    filter_ = None
    rough = [[works[index] for index in spread_out(len(works), 16)]] if any(work.is_dense for work in works) else []
    for subset in (*rough, works):
        planes, variance = _quieter(list(runner.map(partial(_example, channels, filter_, True), subset)))
        filter_ = fit_whole(np.stack(planes), variance, ranks, runner)
    assert filter_ is not None
    return Restorer(replace(filter_, confined=ranks is not None), usual.offset, usual.unit, quick=True)


def fit_quick_restorer(pictures: Pictures) -> Restorer:
    """What `--fast` uses: the whole-image filter for small pictures of one size, and else nothing learned."""
    shapes = pictures.shapes
    if len(shapes) >= FEWEST_ALIGNED and len(set(shapes)) == 1 and prod(shapes[0][-2:]) <= ALIGNED_PIXELS:
        return fit_whole_restorer(pictures)
    return Restorer(None, quick=True)


def _training_tiles(sizes: Sequence[Shape], channels: int, room: int) -> list[tuple[int, list[Tile]]]:
    """Tiles from all over the folder, up to the training budget, by picture."""
    places = [(index, tile) for index in spread_out(len(sizes), TRAINING_IMAGES) for tile in tiles(*sizes[index])]
    chosen: dict[int, list[Tile]] = {}
    for position in np.random.default_rng(0).permutation(len(places)):
        index, (rows, columns) = places[position]
        room -= channels * (rows.stop - rows.start) * (columns.stop - columns.start)
        if room < 0:
            break
        chosen.setdefault(index, []).append((rows, columns))
    return sorted(chosen.items())


def _read_tiles(read: Callable[[int], Array], chosen: tuple[int, list[Tile]]) -> list[tuple[Array, Range, Level]]:
    planes = distinct_planes(read(chosen[0]))
    values = range_of(planes)
    cut = [planes[:, rows, columns].copy() for rows, columns in chosen[1]]
    return [(tile, values, level_of(values.normalised(tile), None)) for tile in cut]


def fit_patch_restorer(pictures: Pictures, to_keep: bool = True) -> tuple[Restorer, Subspace | None]:
    """Learn the patch restorer; also the patches' SMPCA.

    The mixture only serves white noise, so a restorer that is not `to_keep` has neither unless some is seen.
    """
    runner, channels = pictures.runner, pictures.channels
    chosen = _training_tiles([shape[-2:] for shape in pictures.shapes], channels, pictures.training_cells)
    large = max(map(prod, pictures.shapes)) > TRAINING_CELLS
    waves = (
        chosen[span.start : span.stop] for span in split(range(len(chosen)), pictures.at_once if large else len(chosen))
    )
    cut = [tile for wave in waves for found in runner.map(partial(_read_tiles, pictures.read), wave) for tile in found]
    # A few files in other units must not change what the rest gets.
    ordinary = [(tile, values, level) for tile, values, level in cut if values.is_unchanged]
    cut = ordinary if 2 * len(ordinary) >= len(cut) else cut
    if not to_keep and not any(level.is_plain for *_, level in cut):
        return Restorer(None), None
    works = list(runner.map(lambda tile: start_work(tile[0], None, tile[1], insist=True), cut))
    del cut, ordinary
    rough = None
    if any(work.is_dense for work in works):
        few = [works[index] for index in spread_out(len(works), max(4, 800_000 // works[0].planes.size))]
        examples = list(runner.map(partial(_example, channels, None, False), few))
        rough, _ = patch_fit.fit_patches(*_quieter(examples), patch_fit.ROUGH, runner)
    examples = list(runner.map(partial(_example, channels, rough, False), works))
    del works
    filter_, subspace = patch_fit.fit_patches(*_quieter(examples), patch_fit.FULL, runner)
    return Restorer(filter_), subspace
