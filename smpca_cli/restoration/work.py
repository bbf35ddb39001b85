"""A sample as the planes that are worked on, and those planes as a sample again."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smpca_cli.algebra.runners import INLINE
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.outliers import Outliers, Weighing
from smpca_cli.restoration.noise.values import Range, painted_pixels, range_of
from smpca_cli.restoration.planes import replace_tiles


def distinct_planes(sample: Array) -> Array:
    """A (channel, height, width) view. Gray that is stored as colour has one channel."""
    planes = sample.reshape(-1, *sample.shape[-2:])
    middle = planes[:, planes.shape[1] // 2]
    if len(planes) == 3 and (middle[1:] != middle[0]).sum() <= 2 * np.isnan(middle[0]).sum():
        floats = planes.dtype.kind == "f"
        return planes[:1] if all(np.array_equal(planes[0], plane, equal_nan=floats) for plane in planes[1:]) else planes
    return planes


def as_floats(cells: Array, peak: int | None) -> Array:
    return cells if peak is None else np.divide(cells, peak, dtype=np.float32)


def either(one: Array | None, other: Array | None) -> Array | None:
    """The union of two masks, where None is an empty one."""
    return other if one is None else one if other is None else one | other


@dataclass
class Work:
    """One picture while it is restored. Masks are (height, width), and None where they would be empty."""

    planes: Array  # float32 (channel, height, width), normalised; each step changes them in place
    range: Range
    bounds: tuple[float, float]  # the least and the greatest measurement, normalised
    hidden: Array | None  # pixels without data, which hold a smooth fill
    painted: Array | None  # flat areas of one colour
    weighing: Weighing | None = None  # of all the cells, if measuring has left one
    refitted: Outliers | None = None  # their law under a filter's guess, if all the cells were tamed in one piece
    light: Array | None = None  # (channel,): the mean that the result must have
    at_bounds: tuple[float, float] = (0.0, 0.0)  # the shares of the measurements that lie on each

    @property
    def unmeasured(self) -> Array | None:
        return either(self.hidden, self.painted)

    def part(self, take: Callable[[Array], Array]) -> "Work":
        """New work on the cells that `take` copies from the planes, and from each mask."""
        hidden, painted = (None if mask is None else take(mask) for mask in (self.hidden, self.painted))
        return Work(take(self.planes), self.range, self.bounds, hidden, painted)

    def means(self) -> Array:
        """(channel,), over the measured pixels."""
        if (unmeasured := self.unmeasured) is None or unmeasured.all():
            return self.planes.mean(axis=(1, 2), dtype=np.float64)
        return self.planes.mean(axis=(1, 2), dtype=np.float64, where=~unmeasured)


def _fill_hidden(planes: Array, hidden: Array) -> None:
    """In place, so that the filters meet no edge at the rim."""
    from smpca_cli.restoration.repair.smoothing import continued

    def filled(tile: Array, place: tuple[slice, slice]) -> Array:
        return tile if hidden[place].all() else continued(tile, hidden[place], tension=1.0)

    replace_tiles(planes, filled, INLINE)


def start_work(
    sample: Array,
    *,
    hidden: Array | None = None,
    peak: int | None = None,
    usual: Range | None = None,
    insist: bool = False,
) -> Work:
    """`sample` is (channel, height, width) or (height, width): floats, or whole numbers up to `peak`.

    NaN and `hidden` pixels take no part. The `usual` range serves if the picture's own is like it, or to `insist`.
    """
    planes = as_floats(distinct_planes(sample), peak)
    if peak is None and np.isnan(planes.min()):
        hidden = either(hidden, np.asarray(np.isnan(planes).any(axis=0)))
    if hidden is not None and not hidden.any():
        hidden = None
    if hidden is not None:
        row, column = divmod(int(hidden.argmin()), hidden.shape[1])
        planes = np.where(hidden, 0 if hidden.all() else planes[:, row, column, None, None], planes)
    painted = painted_pixels(planes, hidden)
    values = range_of(planes, unmeasured=either(hidden, painted))
    if usual is not None and (insist or values.is_like(usual)):
        values = Range(usual.offset, usual.unit, values.bounded)
    planes = planes if peak and values.is_unchanged and planes.flags.c_contiguous else values.normalised(planes)
    work = Work(planes, values, (float(planes.min()), float(planes.max())), hidden, painted)
    if hidden is not None:
        _fill_hidden(planes, hidden)
        np.clip(planes, *work.bounds, out=planes)
    return work


def as_sample(work: Work, sample: Array, *, peak: int | None = None, share: float = 1.0) -> Array:
    """The work's planes in the shape and the units of the `sample` that it started from, with a `share` of the change.

    Pixels that are no measurement get their own values back. The planes are used up.
    """
    original = sample.reshape(-1, *sample.shape[-2:])
    result, unmeasured = work.planes if peak else work.planes.astype(sample.dtype, copy=False), work.unmeasured
    if not work.range.is_unchanged:
        result *= work.range.unit
        result += work.range.offset
    result = result if len(result) == len(original) else np.repeat(result, len(original), axis=0)
    for plane, before in zip(result, original, strict=True):
        if share < 1:
            plane += (1 - share) * (as_floats(before, peak) - plane)
        if unmeasured is not None:
            plane[unmeasured] = as_floats(before[unmeasured], peak)
    return result.reshape(sample.shape)
