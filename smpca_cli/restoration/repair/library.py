"""The pictures that a repair draws on: a bounded number of them, at a bounded size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, prod, sqrt
from typing import NamedTuple

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.restoration.repair.blending import SHIFT
from smpca_cli.restoration.repair.pieces import Box
from smpca_cli.restoration.repair.smoothing import continued, enlarged, reduced

MOST_PIXELS = 80_000  # larger pictures are reduced, as covers are told by their shape and not by their grain
MOST_PICTURES, MOST_CELLS = 256, 6_000_000  # these bound the memory, and the time for each picture
BYTES_A_CELL = 16  # as it is and as it was, its chance, and what a fit keeps of it
MOST_AT_FULL_SIZE = 6  # other pictures to read again for one that was reduced
ALL_HOLE = 0.98  # another picture that lacks this share of the same hole has nothing to add
SAMPLED_CELLS, TAIL = 20_000, 0.002

# Gives floats of (channel, height, width), and the boolean (height, width) cells that are unknown, if any.
Source = Callable[[], tuple[Array, Array | None]]


class Span(NamedTuple):
    """The values that are taken as 0 and as 1, so that nothing depends on a file's units."""

    low: float
    width: float

    @classmethod
    def of(cls, planes: Array, hole: Array) -> "Span":
        """The span that holds nearly all cells of (..., height, width) outside the boolean `hole`."""
        step = (planes.size // SAMPLED_CELLS) | 1
        known = ~np.broadcast_to(hole, planes.shape).flat[::step]
        cells = planes.flat[::step][known] if known.any() else planes[np.broadcast_to(~hole, planes.shape)]
        low, high = np.quantile(cells, [TAIL, 1 - TAIL]).tolist()
        return cls(low, high - low or float(np.ptp(cells)) or 1.0)

    def scaled(self, cells: Array) -> Array:
        return ((cells - self.low) / self.width).astype(np.float32, copy=False)

    def restored(self, cells: Array) -> Array:
        return cells.astype(np.float64) * self.width + self.low


def step_for(shape: Shape) -> int:
    """By how much pictures of (channel, height, width) are reduced."""
    return ceil(sqrt(shape[1] * shape[2] / MOST_PIXELS))


def room_for(shape: Shape) -> int:
    """How many pictures of (channel, height, width) a library holds."""
    step = step_for(shape)
    return min(MOST_PICTURES, MOST_CELLS // (shape[0] * ceil(shape[1] / step) * ceil(shape[2] / step)))


def bytes_to_learn(shape: Shape, count: int) -> int:
    """About the most memory that learning from `count` pictures of (channel, height, width) takes."""
    return BYTES_A_CELL * min(count, room_for(shape)) * prod(shape) // step_for(shape) ** 2


def _small(step: int, source: Source) -> tuple[Array, Array]:
    planes, hole = source()
    hole = np.zeros(planes.shape[1:], bool) if hole is None else hole
    return (planes, hole) if step == 1 else reduced(planes, hole, side=step)


def _framed(cells: Array, box: Box) -> Array:
    """A copy of (..., height, width) in the box and SHIFT beyond it. The picture's edge is repeated."""
    inside, lacking = [], [(0, 0)] * (cells.ndim - 2)
    for span, size in zip(box, cells.shape[-2:], strict=True):
        inside.append(slice(max(span.start - SHIFT, 0), span.stop + SHIFT))
        lacking.append((max(SHIFT - span.start, 0), max(span.stop + SHIFT - size, 0)))
    return np.pad(cells[..., inside[0], inside[1]], np.array(lacking), "edge")


@dataclass(frozen=True)
class Library:
    pictures: Array  # (picture, channel, height, width): reduced, scaled by `span`, with guesses in the holes
    holes: Array  # (picture, height, width)
    span: Span
    step: int
    sources: Sequence[Source]

    @classmethod
    def read(cls, sources: Sequence[Source], shape: Shape, runner: Runner) -> "Library":
        """Read pictures of one (channel, height, width) `shape`, each with some cell known. Holes get a smooth fill."""
        step = step_for(shape)
        small = (len(sources), shape[0], ceil(shape[1] / step), ceil(shape[2] / step))
        pictures, holes = np.empty(small, np.float32), np.empty((len(sources), *small[2:]), bool)
        origin = None  # taken off first, as float32 would lose small differences between large values
        for number, (planes, hole) in enumerate(runner.map(partial(_small, step), sources)):
            origin = float(planes[0][~hole][0]) if origin is None else origin
            pictures[number], holes[number] = np.where(hole, 0, planes - origin), hole
        span = Span.of(pictures, holes[:, None])
        for picture, hole in zip(pictures, holes, strict=True):
            picture[...] = continued(span.scaled(picture), hole, tension=1.0)
        return cls(pictures, holes, span._replace(low=span.low + (origin or 0)), step, sources)

    def like_ours(self, planes: Array, *, hole: Array | None = None) -> Array:
        """Any picture, reduced and scaled as the library's are."""
        return self.span.scaled(_small(self.step, lambda: (planes, hole))[0])

    def _useful(self, hole: Array, *, own: int | None) -> Array:
        """The numbers of the pictures that know something of a hole in the library's size."""
        useful = self.holes[:, hole].mean(axis=1) < ALL_HOLE
        return np.flatnonzero(useful & (np.arange(len(useful)) != own))

    def around(self, hole: Array, box: Box, *, own: int | None) -> Array:
        """(picture, channel, ...): the useful others in a box of the library's size, framed for `blended`."""
        inside = np.zeros_like(hole)
        inside[box] = hole[box]
        return _framed(self.pictures, box)[self._useful(inside, own=own)]

    def at_full_size(self, planes: Array, hole: Array, boxes: Sequence[Box], *, own: int | None) -> list[Array]:
        """As `around`, for each box of a picture that the library would reduce. Only the most alike are read."""
        touched = ~reduced(hole[None], ~hole, side=self.step)[1]
        ours, useful = self.like_ours(planes, hole=hole), self._useful(touched, own=own)
        distances = [np.abs(self.pictures[number] - ours)[:, ~touched].sum() for number in useful]
        chosen = useful[np.argsort(distances, kind="stable")[:MOST_AT_FULL_SIZE]]
        crops = [np.empty((len(chosen), *_framed(planes, box).shape), np.float32) for box in boxes]
        for row, number in enumerate(chosen):
            theirs, unknown = self.sources[number]()
            unknown = enlarged(self.holes[number], side=self.step, size=hole.shape) | (
                False if unknown is None else unknown
            )
            for crop, box in zip(crops, boxes, strict=True):
                crop[row] = self.span.scaled(_framed(theirs, box))
                if (lacking := _framed(unknown, box)).any():
                    places = zip(box, np.nonzero(lacking), hole.shape, strict=True)
                    at = [np.clip(span.start - SHIFT + place, 0, size - 1) // self.step for span, place, size in places]
                    crop[row][:, lacking] = self.pictures[number][:, *at]
        return crops
