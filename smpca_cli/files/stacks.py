"""The samples of a file that has many, read a block at a time and written back one at a time."""

import tempfile
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smpca_cli.algebra.tensors import Array, Shape, from_storage, to_storage
from smpca_cli.errors import SmpcaError, UsageError, shape_text
from smpca_cli.files.atomic import atomic_file
from smpca_cli.files.contents import Contents, Series
from smpca_cli.files.decoding import read_contents, read_samples, samples_a_page
from smpca_cli.files.encoding import carried, interleaved, marked, quantise
from smpca_cli.files.formats import npy
from smpca_cli.files.formats.tiff_writing import Planes, write_tiff
from smpca_cli.files.limits import MOST_CELLS
from smpca_cli.files.metadata import Metadata
from smpca_cli.files.picture import Picture, picture_of
from smpca_cli.files.refusals import causes

PAGE_BLOCK_BYTES = 8_000_000


def _as_array(series: Series) -> Shape:
    """A TIFF series as (plane, height, width), with a last axis if it has colour or alpha."""
    channels = series.sample[0] + series.has_alpha
    return series.count, *series.sample[1:], *[channels][: channels > 1]


class Position(NamedTuple):
    """Where a sample lies along the named axes of its series."""

    series: int  # which of the file's
    axes: str  # a letter each, the slowest first: T, Z, C and others as in tifffile; Q or I where the file has no name
    sizes: Shape
    index: Shape
    first: int  # the stack's number for the series' first sample; the others follow in C order


@dataclass(frozen=True, eq=False)
class Stack:
    contents: Contents  # without its metadata, which is read again for writing
    axis: int | None = None  # of an array, that counts its samples; None where they are a TIFF's planes
    flat: bool = False  # gray planes are (height, width), with no channel axis

    @classmethod
    def of(cls, contents: Contents, flat: bool = False) -> "Stack":
        return cls(replace(contents, metadata=Metadata()), None, flat)

    @property
    def is_tiff(self) -> bool:
        return self.contents.format == "tiff"

    @property
    def array_shape(self) -> Shape:
        return _as_array(self.contents.series[0]) if self.is_tiff else self.contents.series[0].shape

    @cached_property
    def _starts(self) -> list[int]:
        counts = [series.count for series in self.contents.series]
        return [0, *accumulate(counts if self.axis is None else [self.array_shape[self.axis]])]

    @property
    def count(self) -> int:
        return self._starts[-1]

    def spans(self) -> Iterator[tuple[Series, range]]:
        """Each series, and which samples are its own."""
        return zip(self.contents.series, map(range, self._starts, self._starts[1:]), strict=True)

    def position(self, index: int) -> Position:
        number = bisect_right(self._starts, index) - 1
        named = self.contents.series[number].plane_axes if self.axis is None else (("Q", self.count),)
        sizes, first = tuple(size for _, size in named), self._starts[number]
        along = tuple(map(int, np.unravel_index(index - first, sizes)))
        return Position(number, "".join(letter for letter, _ in named), sizes, along, first)

    def sample_shape(self, series: Series) -> Shape:
        """In storage order."""
        if self.axis is not None:
            return to_storage(np.moveaxis(np.broadcast_to(0, self.array_shape), self.axis, 0)).shape[1:]
        return series.sample[1:] if self.flat and series.sample[0] == 1 else series.sample

    def block_size(self, series: Series) -> int:
        size = prod(self.sample_shape(series)) * series.dtype.itemsize
        if not self.is_tiff:
            return max(1, npy.BLOCK_BYTES // size)
        each = samples_a_page(series)
        return max(1, PAGE_BLOCK_BYTES // (size * each)) * each if self.axis is None else self.count

    def block_of(self, index: int) -> range:
        """The samples that are read together with this one."""
        number = bisect_right(self._starts, index) - 1
        size = self.block_size(self.contents.series[number])
        start = index - (index - self._starts[number]) % size
        return range(start, min(start + size, self._starts[number + 1]))

    def read(self, block: range) -> list[Picture]:
        number = bisect_right(self._starts, block.start) - 1
        series, first = self.contents.series[number], self._starts[number]
        if self.axis is None:
            pictures = read_samples(self.contents, series, range(block.start - first, block.stop - first))
            return [picture.reshaped(self.sample_shape(series)) for picture in pictures]
        if not self.is_tiff:
            with causes():
                array = npy.read(self.contents.path, self.axis, block)
            return list(map(picture_of, to_storage(np.moveaxis(array, self.axis, 0))))
        pictures = read_samples(self.contents, series, range(series.count))
        planes = [p.values if p.alpha is None else np.concatenate([p.values, p.alpha[None]]) for p in pictures]
        array = from_storage(np.stack(planes)).reshape(self.array_shape)
        return [replace(picture_of(s), peak=pictures[0].peak) for s in to_storage(np.moveaxis(array, self.axis, 0))]

    def cells(self, values: Array, source: Picture, as_tiff: bool) -> Array:
        """A result as the writer takes it: at the depth of its source, and for TIFF with its alpha."""
        if not as_tiff or self.axis is not None:
            cells = quantise(values, source.peak) if source.peak else values.copy() if source.gaps else values
        else:
            cells = np.moveaxis(interleaved(values, source.alpha_floats(), source.peak), -1, 0)
        return marked(cells, source, source.peak)


def _along(stack: Stack, axis: int) -> Stack:
    path, shape = stack.contents.path, stack.array_shape
    if not -len(shape) <= axis < len(shape):
        raise UsageError(f"--sample-axis {axis} is not an axis of {path}. Use 0 to {len(shape) - 1}.")
    if stack.is_tiff and axis % len(shape) == 0:
        return stack
    if len(stack.contents.series) > 1:
        raise UsageError(f"{path} holds several series, and so is not one array. Leave out --sample-axis.")
    if prod(shape) // shape[axis] > MOST_CELLS:
        raise SmpcaError(f"A sample of {path} is over the limit of {MOST_CELLS:,} cells. Check --sample-axis.")
    return replace(stack, axis=axis % len(shape))


def _open_array(path: Path) -> Stack:
    try:
        shape, dtype = npy.describe(str(path))
    except Exception as error:  # NumPy raises many types for a damaged file
        raise SmpcaError(f"{path} cannot be read: {error}. Save it again as one plain array or image.") from None
    if dtype.kind not in "buif" or len(shape) < 2 or 0 in shape:
        raise SmpcaError(
            f"{path} holds {dtype} of shape ({shape_text(shape)}). Give real numbers, with a sample axis "
            "and at least one more."
        )
    decoded = picture_of(np.zeros(1, dtype)).values.dtype
    return Stack(Contents(str(path.absolute()), "npy", (Series("Q" * len(shape), shape, decoded, ()),)))


def open_stack(path: Path, sample_axis: int | None) -> Stack | None:
    """The stack in a file that is a job's whole input, or None for one picture. A TIFF's samples are its planes."""
    if path.suffix.lower() == ".npy" or npy.is_npy(str(path)):
        return _along(_open_array(path), -1 if sample_axis is None else sample_axis)
    if (contents := read_contents(str(path.absolute()))).count == 1:
        return None
    flat = all(series.sample[0] == 1 for series in contents.series)
    return _along(Stack.of(contents, flat), sample_axis or 0)


@contextmanager
def array_writer(path: Path, count: int, axis: int) -> Iterator[Callable[[Array], None]]:
    """Take `count` stored samples in order, and write them along `axis` of a .npy file."""
    with atomic_file(path) as file:
        yield npy.ArrayWriter(file, count, axis).add


def _plane(array: npy.ArrayWriter, shape: Shape, index: int) -> Array:
    # Mapped anew each time, so that what has been read does not stay in memory.
    return np.array(array.mapped().reshape(shape)[index])


def _planes(stack: Stack, series: Series, array: npy.ArrayWriter) -> Planes:
    shape = array.shape
    if not stack.is_tiff:
        series = Series("Q" * len(shape), shape, array.dtype, ())
        has_channels = len(shape) == 4 and shape[-1] in (1, 3, 4)
        shape = shape if has_channels else (prod(shape[:-2]), *shape[-2:])
    shape = (*shape, 1)[:4]
    return Planes(series, shape, array.dtype, partial(_plane, array, shape))


@contextmanager
def _tiff_writer(path: Path, stack: Stack, level: str) -> Iterator[Callable[[Array], None]]:
    # tifffile pulls its pages, and results are pushed; so they wait in a nameless file beside the output.
    with atomic_file(path) as file, tempfile.TemporaryFile(prefix=".smpca-", dir=path.parent) as waiting:
        axis = (stack.axis or 0) if stack.is_tiff else 0
        arrays = [npy.ArrayWriter(waiting, len(span), axis) for _, span in stack.spans()]
        takers = (array.add for array in arrays for _ in range(array.count))
        yield lambda cells: next(takers)(cells)
        results = [_planes(stack, series, array) for series, array in zip(stack.contents.series, arrays, strict=True)]
        sides = results[0].shape[1:3]
        write_tiff(
            file, results, carried(read_contents(stack.contents.path), level, sides) if stack.is_tiff else Metadata()
        )


@contextmanager
def stack_writer(path: Path, stack: Stack, as_tiff: bool, level: str) -> Iterator[Callable[[Array], None]]:
    """Take the `cells` of each sample in order, and write them as they were read; from TIFF to .npy, samples last."""
    axis = len(stack.sample_shape(stack.contents.series[0])) if stack.is_tiff else stack.axis or 0
    with _tiff_writer(path, stack, level) if as_tiff else array_writer(path, stack.count, axis) as add:
        yield add
