"""Where results go: a tree that mirrors the input, or one file. A stack comes back as a stack."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from smpca_cli.algebra.tensors import Array, is_image
from smpca_cli.datasets.dataset import Dataset, Item, Reader
from smpca_cli.errors import SmpcaError, UsageError, first_few
from smpca_cli.files.atomic import atomic_file, marker_file
from smpca_cli.files.contents import Contents
from smpca_cli.files.decoding import read_contents
from smpca_cli.files.encoding import FORMATS, write_picture, written_peak
from smpca_cli.files.refusals import Unreadable
from smpca_cli.files.stacks import Stack, stack_writer
from smpca_cli.machine.session import Session

_BY_SUFFIX = {format_.suffix: name for name, format_ in FORMATS.items()} | {".tiff": "tiff", ".jpeg": "jpeg"}


@dataclass(frozen=True)
class Output:
    path: Path | None = None
    format: str | None = None
    force: bool = False
    skip_existing: bool = False
    metadata: str = "basic"
    floats: bool = False  # a stack of whole numbers becomes an array of floats too
    fills_holes: bool = False  # results may replace the input's no-data cells; otherwise those are marked again

    def __post_init__(self) -> None:
        if self.force and self.skip_existing:
            raise UsageError("--force replaces files and --skip-existing keeps them. Give only one of them.")


@lru_cache(maxsize=2)
def _described(stack: Stack) -> Contents:
    return read_contents(stack.contents.path) if stack.is_tiff else stack.contents


@dataclass(frozen=True)
class Destination:
    path: str  # absolute, so that a cluster's workers agree on it
    format: str | None
    metadata: str
    is_file: bool = False
    floats: bool = False
    fills_holes: bool = False

    def format_of(self, item: Item) -> str:
        if self.format:
            return self.format
        if item.place:
            return item.place.stack.contents.format
        return "tiff" if item.facts.peak is None or item.facts.needs_tiff else "png"

    def stacks(self, item: Item) -> bool:
        """Whether the item's result goes into one file with the others of its stack."""
        return item.place is not None and self.format in (None, "tiff", "npy")

    def peak_of(self, item: Item) -> int | None:
        """The whole number that a result of 1 is written as; None if it is not rounded."""
        if self.stacks(item):
            return None if self.floats else item.facts.peak
        return written_peak(self.format_of(item), item.facts.peak, packed=item.facts.needs_tiff)

    def target(self, item: Item) -> str:
        key = item.place.key if item.place and self.stacks(item) else item.key
        return self.path if self.is_file else os.path.join(self.path, key + FORMATS[self.format_of(item)].suffix)

    def write(self, item: Item, values: Array, reader: Reader) -> Array | None:
        """Write a result; or, if it `stacks`, return it as the stack's writer takes it."""
        picture, name = reader.picture(item), self.format_of(item)
        if (self.stacks(item) or item.facts.needs_tiff) and values.size > picture.values.size:
            # It was promoted, but has to go back as one channel. A mean would lessen any added noise.
            values = values[1:2]
        if self.fills_holes:
            picture = picture.with_gaps_left_in(values)
        if item.place and self.stacks(item):
            if self.peak_of(item) != picture.peak:
                picture = replace(picture, peak=self.peak_of(item), gaps=None)
            return item.place.stack.cells(values, picture, as_tiff=name == "tiff")
        try:
            source = _described(item.place.stack) if item.place else read_contents(reader.path(item))
        except Unreadable as cause:
            raise SmpcaError(f"{item.file} has changed since it was read: it {cause}.") from None
        with atomic_file(Path(self.target(item))) as file:
            write_picture(file, name, values, picture, source, self.metadata)
        return None

    def writer(self, item: Item) -> AbstractContextManager[Callable[[Array], None]]:
        """For the stack that the item is in."""
        assert item.place is not None
        return stack_writer(Path(self.target(item)), item.place.stack, self.format_of(item) == "tiff", self.metadata)


def targets(destination: Destination, dataset: Dataset) -> Iterator[str]:
    firsts = (item for item in dataset.items if not (item.place and item.place.index and destination.stacks(item)))
    return map(destination.target, firsts)


def _check_stack(stack: Stack, name: str) -> None:
    if name == "tiff" and len(stack.array_shape) < 3:
        raise SmpcaError(f"The samples of {stack.contents.path} are vectors, which TIFF cannot hold. Use --format npy.")
    if name == "npy" and len({(series.sample, series.dtype) for series in stack.contents.series}) > 1:
        raise SmpcaError(f"The series of {stack.contents.path} differ, so they are not one array. Use --format tiff.")


def _check_format(session: Session, label: str, items: list[Item], name: str) -> None:
    format_, facts = FORMATS[name], {item.facts for item in items}
    if not format_.floats and not all(fact.bounded for fact in facts):
        raise SmpcaError(f"{label} has values outside [0, 1], which {name} would clip. Use --format tiff.")
    if any(max(fact.shape) > format_.longest_side for fact in facts):
        raise SmpcaError(f"{name} holds at most {format_.longest_side} pixels a side. Use --format tiff.")
    if not format_.deep and any(fact.peak is None or fact.peak > 255 for fact in facts):
        session.feedback.note(f"{name} holds 8 bits, fewer than the input has.")
    if not format_.alpha and any(fact.has_alpha for fact in facts):
        session.feedback.note(f"{name} holds no transparency, so the input's is dropped.")
    if name != "tiff" and (described := [item.name for item in items if item.facts.described]):
        session.feedback.note(
            f"{name} has no place for the ImageJ or OME description of {first_few(described, 3)}. "
            "Add --format tiff to keep it."
        )


def plan_destination(session: Session, dataset: Dataset, path: Path, output: Output) -> Destination:
    """`path` is a folder, unless there is one thing to write and it is named like that kind of file."""
    named = None if path.is_dir() else _BY_SUFFIX.get(path.suffix.lower())
    is_file = named is not None and (named in ("npy", "tiff") if dataset.reader.stack else len(dataset) == 1)
    if is_file and output.format not in (None, named):
        raise UsageError(f"{path} is not named like a {output.format} file. Rename it, or leave out --format.")
    chosen = named if is_file else output.format
    destination = Destination(
        os.path.abspath(path), chosen, output.metadata, is_file, output.floats, output.fills_holes
    )
    pictures: dict[str, list[Item]] = {}
    for item in dataset.items:
        if not (item.place and destination.stacks(item)):
            pictures.setdefault(destination.format_of(item), []).append(item)
        elif item.place.index == 0:
            _check_stack(item.place.stack, destination.format_of(item))
    if pictures and not is_image(dataset.shape_of(dataset.items[0])):
        raise SmpcaError(f"The samples of {dataset.label} are not gray or colour images. Leave out --format.")
    for name, items in pictures.items():
        _check_format(session, dataset.label, items, name)
    if pictures and session.cluster:  # stacks come back to be written here
        session.cluster.require_output(os.path.dirname(destination.path) if is_file else destination.path, marker_file)
    return destination
