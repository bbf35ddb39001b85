"""Where results go: a tree that mirrors the input, one image file, or one stack."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from smpca_cli.algebra.tensors import Array, is_image
from smpca_cli.datasets.dataset import Dataset, Item
from smpca_cli.errors import SmpcaError, UsageError
from smpca_cli.files.atomic import write_bytes
from smpca_cli.files.encoding import FORMATS, encode, quantise
from smpca_cli.files.picture import Picture
from smpca_cli.machine.session import Session

_BY_SUFFIX = {format_.suffix: name for name, format_ in FORMATS.items()} | {".tiff": "tiff", ".jpeg": "jpeg"}


@dataclass(frozen=True)
class Output:
    path: Path | None = None
    format: str | None = None
    force: bool = False
    skip_existing: bool = False

    def __post_init__(self) -> None:
        if self.force and self.skip_existing:
            raise UsageError("--force replaces files and --skip-existing keeps them. Give only one of them.")


@dataclass(frozen=True)
class ImageFiles:
    path: str  # absolute, so that a cluster's workers agree on it
    format: str | None
    is_file: bool = False

    def format_of(self, item: Item) -> str:
        return self.format or ("tiff" if item.facts.peak is None else "png")

    def target(self, item: Item) -> str:
        return self.path if self.is_file else os.path.join(self.path, item.key + FORMATS[self.format_of(item)].suffix)

    def write(self, item: Item, values: Array, source: Picture) -> None:
        write_bytes(Path(self.target(item)), encode(values, source, self.format_of(item)))


@dataclass(frozen=True)
class StackFile:
    path: str
    axis: int

    def target(self, item: Item) -> str:
        return self.path

    def cells(self, values: Array, source: Picture) -> Array:
        return values if source.peak is None else quantise(values, source.peak)


Destination = ImageFiles | StackFile


def targets(destination: Destination, dataset: Dataset) -> Iterator[str]:
    return map(destination.target, dataset.items[:1] if isinstance(destination, StackFile) else dataset.items)


def _check_format(session: Session, dataset: Dataset, name: str) -> None:
    format_, facts = FORMATS[name], {item.facts for item in dataset.items}
    if not format_.floats and not dataset.reader.bounded:
        raise SmpcaError(f"{dataset.label} has values outside [0, 1], which {name} would clip. Use --format tiff.")
    if name == "webp" and any(max(fact.shape) > 16383 for fact in facts):
        raise SmpcaError("WebP holds at most 16383 pixels a side. Use --format png.")
    if not format_.deep and any(fact.peak is None or fact.peak > 255 for fact in facts):
        session.feedback.note(f"{name} holds 8 bits, fewer than the input has.")
    if not format_.alpha and any(fact.has_alpha for fact in facts):
        session.feedback.note(f"{name} holds no transparency, so the input's is dropped.")


def plan_destination(session: Session, dataset: Dataset, path: Path, format_: str | None) -> Destination:
    """`path` is a folder, unless there is one thing to write and it is named like that kind of file."""
    stack, full = dataset.reader.stack, os.path.abspath(path)
    named = None if path.is_dir() else _BY_SUFFIX.get(path.suffix.lower())
    is_file = named is not None and (named in ("npy", "tiff") if stack else len(dataset) == 1)
    if is_file and format_ not in (None, named):
        raise UsageError(f"{path} is not named like a {format_} file. Rename it, or leave out --format.")
    format_ = named if is_file else format_
    if stack and format_ in (None, "npy", "tiff"):
        as_tiff = stack.is_tiff if format_ is None else format_ == "tiff"
        if as_tiff and len(stack.shape) < 3:
            raise SmpcaError(f"The samples of {dataset.label} are vectors, which TIFF cannot hold. Use --format npy.")
        name = Path(stack.path).stem + (".tif" if as_tiff else ".npy")
        axis = stack.axis if as_tiff == stack.is_tiff else 0 if as_tiff else len(stack.shape) - 1
        return StackFile(full if is_file else os.path.join(full, name), axis)
    if not is_image(dataset.shape_of(dataset.items[0])):
        raise SmpcaError(f"The samples of {dataset.label} are not gray or colour images. Leave out --format.")
    if format_:
        _check_format(session, dataset, format_)
    return ImageFiles(full, format_, is_file)
