"""Bringing a sample to planes of a known range whose noise is Gaussian, and back to a sample."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.filters.learned import Filter, GrayThroughColour
from smpca_cli.restoration.noise.description import Outliers
from smpca_cli.restoration.noise.law import Law
from smpca_cli.restoration.noise.spikes import Spikes, as_outliers, census, despeckled
from smpca_cli.restoration.noise.stripes import remove_stripes
from smpca_cli.restoration.noise.values import Range, is_drawing, range_of, unmeasured_cells
from smpca_cli.restoration.planes import Tile, replace_tiles, survey
from smpca_cli.restoration.taming import pseudo_image


def distinct_planes(sample: Array) -> Array:
    """A (channel, height, width) view. Gray that is stored as colour has one channel."""
    planes = sample.reshape(-1, *sample.shape[-2:])
    middle = planes[:, planes.shape[1] // 2]
    if len(planes) == 3 and (middle == middle[0]).all() and all(np.array_equal(planes[0], p) for p in planes[1:]):
        return planes[:1]
    return planes


@dataclass
class Work:
    """One picture while it is restored."""

    planes: Array  # normalised, and changed in place
    range: Range
    unmeasured: Array | None
    spikes: Spikes | None
    counts: bool
    stripes: float = 0.0  # the variance of those removed
    outliers: Outliers | None = None

    @property
    def is_dense(self) -> bool:
        return self.spikes is not None and self.spikes.dense

    def surveyed(self) -> tuple[Array, Array | None]:
        return survey(self.planes), None if self.unmeasured is None else survey(self.unmeasured)

    def suited(self, filter_: Filter, channels: int) -> Filter:
        return GrayThroughColour(filter_) if len(self.planes) < channels else filter_

    def tame(self, filter_: Filter | None, runner: Runner, rounds: int, whole: bool) -> None:
        """Take the outliers out. A `whole` filter needs the picture in one piece."""
        if (spikes := self.spikes) is None:
            return
        if not spikes.dense:
            for _ in range(1 + (spikes.share > 0.005)):  # spikes hide those that they touch
                replace_tiles(self.planes, lambda tile, _: despeckled(tile, spikes), runner)
            self.outliers = as_outliers(spikes)
            return
        laws: list[Law] = []
        step = partial(self._tame_tile, filter_, rounds, laws)
        if whole:
            self.planes[...] = step(self.planes, (slice(None), slice(None)))
        else:
            replace_tiles(self.planes, step, runner)
        self.outliers = sorted(laws)[len(laws) // 2].outliers

    def _tame_tile(self, filter_: Filter | None, rounds: int, laws: list[Law], tile: Array, place: Tile) -> Array:
        unmeasured = None if self.unmeasured is None else self.unmeasured[place]
        if unmeasured is not None and unmeasured.all():
            return tile.copy()
        bounds = self.range.bounds if self.spikes and self.spikes.censored else Range().bounds
        pseudo, law = pseudo_image(tile, unmeasured, bounds, filter_, rounds)
        laws.append(law)
        return pseudo


def start_work(
    planes: Array, hidden: Array | None = None, usual: Range | None = None, insist: bool = False, reuse: bool = False
) -> Work:
    """Find what is no measurement, and take out stripes.

    The `usual` range serves if the picture's own is like it, or if the caller must `insist`.
    With `reuse`, the float32 planes may be changed.
    """
    painted = unmeasured_cells(planes)
    unmeasured = painted if hidden is None else hidden if painted is None else hidden | painted
    values = range_of(planes, unmeasured)
    if usual is not None and (insist or values.is_like(usual)):
        values = Range(usual.offset, usual.unit, values.bounded)
    as_it_is = reuse and values.is_unchanged
    work = Work(planes if as_it_is else values.normalised(planes), values, unmeasured, None, False)
    if min(planes.shape[1:]) < 8:
        return work
    cells, mask = work.surveyed()
    # Where light is counted, an empty area is a measurement of darkness.
    dark = painted is not None and not (planes[0][painted] > planes[0].min()).any()
    if dark and census(cells, None if hidden is None else survey(hidden), values.bounds).counts:
        values = values if insist else range_of(planes, hidden)
        work = Work(values.normalised(planes), values, hidden, None, True)
    else:
        found = census(cells, mask, values.bounds)
        work.spikes, work.counts = found.spikes, found.counts
    if work.unmeasured is None or not is_drawing(work.unmeasured):
        work.stripes = remove_stripes(work.planes, work.unmeasured)
    return work
