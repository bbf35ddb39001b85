"""Many samples in one file: a .npy tensor or a multi-page TIFF, read and written a block at a time."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from smpca_cli.algebra.tensors import Array, Shape, from_storage, to_storage
from smpca_cli.errors import SmpcaError, UsageError, shape_text
from smpca_cli.files import tiff
from smpca_cli.files.atomic import atomic_file
from smpca_cli.files.limits import MOST_CELLS

BLOCK_BYTES = 32_000_000


def _slabs(shape: Shape, itemsize: int, axis: int, span: range) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """Cut the samples in `span` so that mapping one piece touches a bounded part of a C-order file.

    Yields where each piece is in the file, and its rows in the block.
    """
    samples = (*[slice(None)] * axis, slice(span.start, span.stop))
    if axis == 0:
        yield samples, slice(None)
        return
    rows = max(1, BLOCK_BYTES // (prod(shape[1:]) * itemsize))
    for start in range(0, shape[0], rows):
        yield (slice(start, start + rows), *samples[1:]), slice(start, start + rows)


@dataclass(frozen=True)
class Stack:
    path: str
    is_tiff: bool
    shape: Shape  # as in the file
    dtype: np.dtype[Any]
    axis: int

    @property
    def count(self) -> int:
        return self.shape[self.axis]

    @property
    def sample_shape(self) -> Shape:
        """In storage order."""
        return to_storage(np.moveaxis(np.broadcast_to(0, self.shape), self.axis, 0)).shape[1:]

    @property
    def block_size(self) -> int:
        if self.is_tiff and self.axis != 0:
            return self.count
        return max(1, BLOCK_BYTES // (prod(self.sample_shape) * self.dtype.itemsize))

    def _read_npy(self, span: range) -> Array:
        flipped = not np.load(self.path, mmap_mode="r").flags.c_contiguous
        shape, axis = (self.shape[::-1], len(self.shape) - 1 - self.axis) if flipped else (self.shape, self.axis)
        block = np.empty((*shape[:axis], len(span), *shape[axis + 1 :]), self.dtype)
        for place, rows in _slabs(shape, self.dtype.itemsize, axis, span):
            mapped = np.load(self.path, mmap_mode="r")
            block[rows] = (mapped.T if flipped else mapped)[place]
        return block.T if flipped else block

    def _read_tiff(self, span: range) -> Array:
        pages = span if self.axis == 0 else range(self.shape[0])
        try:
            with tiff.open_tiff(self.path) as file:
                chosen = tiff.full_pages(file)[pages.start : pages.stop]
                return np.stack([tiff.page_pixels(page)[0] for page in chosen]).reshape(-1, *self.shape[1:])
        except Exception as error:  # decoders raise nearly every type for a damaged file
            raise SmpcaError(f"{self.path} cannot be decoded: {error}. Save it again.") from None

    def read(self, span: range) -> Array:
        """The samples of one block, as a stored batch."""
        block = self._read_tiff(span) if self.is_tiff else self._read_npy(span)
        return to_storage(np.moveaxis(block, self.axis, 0))


def _header(path: str) -> tuple[bool, Shape, np.dtype[Any]] | None:
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    if is_npy or path.lower().endswith(".npy"):
        if not is_npy:
            raise ValueError("it is not a NumPy file")
        mapped = np.load(path, mmap_mode="r")
        return False, mapped.shape, mapped.dtype
    if not tiff.is_tiff(path):
        return None
    with tiff.open_tiff(path) as file:
        pages = tiff.full_pages(file)
        if len(pages) == 1:
            return None
        if len({(page.shape, page.dtype) for page in pages}) > 1:
            raise ValueError("its pages differ in size or depth")
        if prod(pages[0].shape) > MOST_CELLS:
            raise ValueError(f"a page is over the limit of {MOST_CELLS:,} cells")
        first = tiff.page_pixels(pages[0])[0]
        return True, (len(pages), *first.shape[: 2 if first.shape[2] == 1 else 3]), first.dtype


def open_stack(path: Path, sample_axis: int | None) -> Stack | None:
    """The stack in a file, or None for an ordinary image. A TIFF's samples are its pages by default."""
    try:
        header = _header(str(path))
    except Exception as error:  # as above
        raise SmpcaError(f"{path} cannot be read: {error}. Save it again as one plain array or image.") from None
    if header is None:
        return None
    is_tiff, shape, dtype = header
    if dtype.kind not in "buif" or len(shape) < 2 or 0 in shape:
        raise SmpcaError(
            f"{path} holds {dtype} of shape ({shape_text(shape)}). Give real numbers, with a sample axis "
            "and at least one more."
        )
    axis = (0 if is_tiff else -1) if sample_axis is None else sample_axis
    if not -len(shape) <= axis < len(shape):
        raise UsageError(f"--sample-axis {axis} is not an axis of {path}. Use 0 to {len(shape) - 1}.")
    if prod(shape) // shape[axis] > MOST_CELLS:
        raise SmpcaError(f"A sample of {path} is over the limit of {MOST_CELLS:,} cells. Check --sample-axis.")
    return Stack(str(path.absolute()), is_tiff, shape, dtype, axis % len(shape))


class _NpyWriter:
    def __init__(self, file: BinaryIO, count: int, axis: int) -> None:
        self.file, self.count, self.axis = file, count, axis
        self.pending: list[Array] = []
        self.done = 0

    def _start(self, block: Array) -> None:
        self.dtype, self.shape = (
            block.dtype,
            (*block.shape[: self.axis], self.count, *block.shape[self.axis + 1 :]),
        )
        np.lib.format.write_array_header_1_0(
            self.file, {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
        )
        self.offset, size = self.file.tell(), prod(self.shape) * self.dtype.itemsize
        # Take the space now: through a mapping, a full disk would crash the process.
        for start in range(0, size, 1 << 20):
            self.file.write(bytes(min(1 << 20, size - start)))
        self.file.flush()

    def mapped(self) -> Array:
        return np.memmap(self.file, self.dtype, "r+", self.offset, self.shape)

    def add(self, sample: Array) -> None:
        self.pending.append(sample)
        span = range(self.done, self.done + len(self.pending))
        if len(span) * sample.nbytes < BLOCK_BYTES and span.stop < self.count:
            return
        block = np.moveaxis(from_storage(np.stack(self.pending)), 0, self.axis)
        if self.done == 0:
            self._start(block)
        for place, rows in _slabs(self.shape, self.dtype.itemsize, self.axis, span):
            self.mapped()[place] = block[rows]
        self.done, self.pending = span.stop, []


@contextmanager
def stack_writer(path: Path, count: int, axis: int) -> Iterator[Callable[[Array], None]]:
    """Take `count` stored samples in order, and write them along `axis`, as TIFF or .npy by the suffix."""
    with atomic_file(path) as file:
        if path.suffix.lower() not in (".tif", ".tiff"):
            yield _NpyWriter(file, count, axis).add
            return
        import tifffile

        with tempfile.TemporaryFile() as scratch:
            writer = _NpyWriter(scratch, count, axis)
            yield writer.add
            colour = len(writer.shape) == 4 and writer.shape[-1] in (3, 4)
            pages = (np.array(writer.mapped()[index]) for index in range(writer.shape[0]))
            tifffile.imwrite(
                tifffile.FileHandle(file, "r+b", name=path.name),
                pages,
                shape=writer.shape,
                dtype=writer.dtype,
                photometric="rgb" if colour else "minisblack",
                bigtiff=prod(writer.shape) * writer.dtype.itemsize > 4e9,
            )
