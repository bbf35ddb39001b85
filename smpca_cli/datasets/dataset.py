"""A loaded input: its samples by name, decoded once, clean or contaminated, alone or in batches."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from math import prod
from threading import Lock
from typing import Any

import numpy as np

from smpca_cli.algebra.runners import Result, Runner
from smpca_cli.algebra.samples import BATCHES_A_SHARD, Batch, Samples, Shard, batch_size, split
from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.errors import SmpcaError, first_few, shape_text
from smpca_cli.files.decoding import read_picture
from smpca_cli.files.picture import LoadOptions, Picture, picture_of
from smpca_cli.files.stacks import Stack
from smpca_cli.machine.cache import Cache
from smpca_cli.methods.contamination import Contamination

_block_lock = Lock()


@dataclass(frozen=True, slots=True)
class Facts:
    """What decoding shows of a sample. Equal facts are shared, so a million samples stay small."""

    shape: Shape  # in storage order, as loaded
    peak: int | None = 255
    double: bool = False
    has_alpha: bool = False
    bounded: bool = True
    has_nan: bool = False


@dataclass(frozen=True, slots=True)
class Item:
    name: str  # the relative path, or the index in a stack
    key: str
    facts: Facts


@dataclass(frozen=True)
class Reader:
    """Gets the pixels of any item. It is small, so it can travel to a cluster's workers."""

    root: str
    stack: Stack | None
    options: LoadOptions
    cache: Cache
    noise: Contamination | None = None
    channels: int | None = None  # what gray images are promoted to
    bounded: bool = True  # all values lie in [0, 1], so noise and results are clipped to it

    def path(self, item: Item) -> str:
        return self.stack.path if self.stack else os.path.join(self.root, item.name)

    def _cache_block(self, stack: Stack, index: int) -> Picture:
        with _block_lock:
            if (found := self.cache.get(str(index))) is not None:
                return found
            start = index - index % stack.block_size
            span = range(start, min(start + stack.block_size, stack.count))
            pictures = [self.options.apply(picture_of(sample)) for sample in stack.read(span)]
            for other, picture in zip(span, pictures, strict=True):
                self.cache[str(other)] = picture
            return pictures[index - start]

    def picture(self, item: Item) -> Picture:
        if (found := self.cache.get(item.name)) is not None:
            return found
        if self.stack:
            return self._cache_block(self.stack, int(item.name))
        self.cache[item.name] = picture = self.options.apply(read_picture(self.path(item)))
        return picture

    def clean(self, item: Item) -> Array:
        values = self.picture(item).floats()
        return np.repeat(values, 3, axis=0) if self.channels == 3 and len(values) == 1 else values

    def observed(self, item: Item, keep: bool = False) -> Array:
        """What a fit or a restoration sees. With `keep`, noise is drawn once for many passes."""
        if self.noise is None:
            return self.clean(item)
        if (found := self.cache.get((self.noise, item.name))) is not None:
            return found
        noisy = self.noise.apply(self.clean(item), item.key, self.bounded)
        if keep:
            self.cache[self.noise, item.name] = noisy
        return noisy


@dataclass(frozen=True)
class _StreamedShard:
    reader: Reader
    items: Sequence[Item]
    start: int
    size: int
    keep: bool

    def __iter__(self) -> Iterator[Batch]:
        for first in range(0, len(self.items), self.size):
            items = self.items[first : first + self.size]
            yield Batch(np.stack([self.reader.observed(item, self.keep) for item in items]), self.start + first)


def _each(function: Callable[[Array], Result], reader: Reader, items: Sequence[Item]) -> list[Result]:
    return [function(reader.observed(item)) for item in items]


@dataclass(frozen=True)
class Dataset:
    label: str  # as the user gave it
    items: Sequence[Item]
    reader: Reader
    skipped: Sequence[str] = field(default=())  # unreadable files passed over by --skip-bad

    def __len__(self) -> int:
        return len(self.items)

    @property
    def in_memory(self) -> bool:
        return isinstance(self.reader.cache, dict)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64 if self.items[0].facts.double else np.float32)

    def paths(self) -> Iterator[str]:
        """Every file that was given, so that none is overwritten."""
        yield from map(self.reader.path, self.items[:1] if self.reader.stack else self.items)
        yield from (os.path.join(self.reader.root, name) for name in self.skipped)

    def shape_of(self, item: Item) -> Shape:
        shape = item.facts.shape
        return (self.reader.channels, *shape[1:]) if self.reader.channels else shape

    def common_shape(self) -> Shape | None:
        shapes = set(map(self.shape_of, self.items))
        return shapes.pop() if len(shapes) == 1 else None

    def uniform_shape(self) -> Shape:
        if (shape := self.common_shape()) is not None:
            return shape
        raise mixed_sizes(self.items)

    def with_noise(self, noise: Contamination | None) -> "Dataset":
        return replace(self, reader=replace(self.reader, noise=noise))

    def observed(self, index: int) -> Array:
        return self.reader.observed(self.items[index])

    def map(self, runner: Runner, function: Callable[[Array], Result], indices: Sequence[int]) -> Iterator[Result]:
        """`function` of each chosen observed sample, in order."""
        spans = split(range(len(indices)), runner.share(len(indices), batch_size(self.items[0].facts.shape)))
        tasks = [[self.items[index] for index in indices[span.start : span.stop]] for span in spans]
        return chain.from_iterable(runner.map(partial(_each, function, self.reader), tasks))

    def require_complete(self) -> None:
        if holed := [item.name for item in self.items if item.facts.has_nan]:
            raise SmpcaError(
                f"{self.label} has NaN cells, in {first_few(holed)}. Fill them in, or fit and reconstruct "
                "with --method rompca, which takes them as missing."
            )

    def samples(self, runner: Runner) -> Samples:
        """The observed samples for a fit: batches held in memory, or read from the cache in every pass."""
        shape = self.uniform_shape()
        size = batch_size(shape)
        spans = split(range(len(self)), runner.share(len(self), size * BATCHES_A_SHARD))
        shards: list[Shard] = [
            _StreamedShard(self.reader, self.items[span.start : span.stop], span.start, size, not self.in_memory)
            for span in spans
        ]
        if self.in_memory:
            shards = list(runner.map(list, shards))
        return Samples(shards, len(self), shape, self.dtype, self.observed, runner)

    def tensor_bytes(self) -> int:
        return sum(prod(self.shape_of(item)) for item in self.items) * self.dtype.itemsize


def mixed_sizes(items: Sequence[Item]) -> SmpcaError:
    common, count = Counter(item.facts.shape[1:] for item in items).most_common(1)[0]
    odd = [f"{item.name} ({shape_text(item.facts.shape[1:])})" for item in items if item.facts.shape[1:] != common]
    return SmpcaError(
        f"The images differ in size: {count} of {len(items)} are {shape_text(common)}, but not {first_few(odd)}. "
        f"Add --size {shape_text(common)} to resize them all, or use `smpca denoise`, which takes any sizes."
    )
