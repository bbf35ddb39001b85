"""From what the user names to a dataset: find the files, read their headers, then decode each once."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from math import prod
from pathlib import Path
from typing import TypeVar

import numpy as np

from smpca_cli.algebra.samples import split
from smpca_cli.algebra.tensors import Shape
from smpca_cli.datasets.dataset import Dataset, Facts, Item, Reader, mixed_sizes
from smpca_cli.datasets.discovery import Listing, has_image_suffix, list_folder, list_paths, unique_keys
from smpca_cli.errors import SmpcaError, UsageError, first_few
from smpca_cli.files.decoding import NotAnImage, Unreadable, read_shape
from smpca_cli.files.picture import LoadOptions
from smpca_cli.files.stacks import Stack, open_stack
from smpca_cli.machine.session import Session
from smpca_cli.methods.contamination import Contamination

Entry = TypeVar("Entry")
Finding = TypeVar("Finding")

FILES_A_TASK = 32
TILE_CELLS = 520_000


@dataclass(frozen=True)
class Source:
    """A folder, one image or a stack; or, with `listed`, exactly those files."""

    path: Path
    listed: Sequence[str] | None = None
    sample_axis: int | None = None
    skip_bad: bool = False
    exclude: Sequence[Path] = ()


@dataclass(frozen=True)
class Use:
    """What the job will do with the samples, which decides what to check and how much memory to plan."""

    one_size: bool = False
    fits: bool = False
    whole_restoration: bool = False

    def bytes_a_task(self, cells: int) -> int:
        return cells * (120 if self.whole_restoration else 36) + 120 * min(cells, TILE_CELLS)


def _chunk(function: Callable[[Entry], Finding], entries: Sequence[Entry]) -> list[Finding | Unreadable]:
    findings: list[Finding | Unreadable] = []
    for entry in entries:
        try:
            findings.append(function(entry))
        except Unreadable as error:
            findings.append(type(error)(str(error)))  # without its traceback, which holds the file's bytes
    return findings


def _examine(
    session: Session, label: str, function: Callable[[Entry], Finding], entries: Sequence[Entry], unit: int
) -> Iterator[Finding | Unreadable]:
    spans = split(range(len(entries)), session.runner.share(len(entries), unit))
    chunks = session.runner.map(partial(_chunk, function), [entries[s.start : s.stop] for s in spans])
    return session.feedback.track(chain.from_iterable(chunks), label, len(entries))


def _header(root: str, options: LoadOptions, name: str) -> tuple[Shape, int]:
    """The shape once loaded, and the cells that decoding takes."""
    shape = read_shape(os.path.join(root, name))
    return options.shape_of(shape), prod(shape)


def _facts(reader: Reader, item: Item) -> Facts:
    picture = reader.picture(item)
    values, bounded, has_nan = picture.values, True, False
    if picture.peak is None:
        if np.isinf(values).any() or np.fmax.reduce(np.abs(values), axis=None) > np.finfo(values.dtype).max ** 0.4:
            raise Unreadable("has infinite or huge values; replace them, by NaN if they are missing")
        bounded, has_nan = not ((values < 0) | (values > 1)).any(), bool(np.isnan(values).any())
    return Facts(values.shape, picture.peak, values.dtype == np.float64, picture.alpha is not None, bounded, has_nan)


def _settle_bad(session: Session, bad: dict[str, Unreadable], may_skip: bool, stack: Stack | None = None) -> None:
    if stack and bad:
        name, cause = next(iter(bad.items()))
        raise SmpcaError(f"Sample {name} of {stack.path} {cause}.")
    causes = [f"{name} {cause}" for name, cause in bad.items()]
    if causes and not may_skip:
        raise SmpcaError(f"{first_few(causes)}. Mend or remove what is named, or add --skip-bad to go on without it.")
    for text in causes:
        session.feedback.note(f"Skipped: {text}.")


def _listing(source: Source) -> Listing:
    if source.listed is not None:
        return list_paths(source.listed, source.exclude)
    if source.path.is_dir():
        return list_folder(source.path, source.exclude)
    if not source.path.is_file():
        raise SmpcaError(f"{source.path} does not exist, or is no file or folder. Check the path.")
    return Listing(os.path.abspath(source.path.parent), [source.path.name])


def _files(
    session: Session, source: Source, listing: Listing, options: LoadOptions
) -> tuple[list[Item], list[str], int]:
    """The items by their headers, the files skipped, and the cells of the largest file."""
    shapes: dict[str, Facts] = {}
    shared: dict[Shape, Facts] = {}
    bad, images, largest = {}, [], 0
    headers = _examine(session, "Finding", partial(_header, listing.root, options), listing.names, FILES_A_TASK)
    for name, header in zip(listing.names, headers, strict=True):
        if isinstance(header, NotAnImage) and not has_image_suffix(name):
            listing.passed_over += 1
            continue
        images.append(name)
        if isinstance(header, Unreadable):
            bad[name] = header
        else:
            shapes[name], largest = shared.setdefault(header[0], Facts(header[0])), max(largest, header[1])
    _settle_bad(session, bad, source.skip_bad)
    if listing.passed_over and shapes:
        session.feedback.note(f"Passed over {listing.passed_over} hidden or non-image file(s).")
    keyed = zip(images, unique_keys(images), strict=True)
    return [Item(name, key, shapes[name]) for name, key in keyed if name in shapes], list(bad), largest


def _no_images(label: str) -> SmpcaError:
    return SmpcaError(
        f"No images found in {label}. Give a folder of PNG, JPEG, TIFF, BMP, GIF, WebP, PGM or PPM files, "
        "one such file, or a .npy tensor."
    )


def load(
    session: Session, source: Source, options: LoadOptions, use: Use, noise: Contamination | None = None
) -> Dataset:
    """Decode every sample into a cache, so that any bad file is known before anything is written."""
    label = "the list on standard input" if source.listed is not None else str(source.path)
    stack = open_stack(source.path, source.sample_axis) if source.listed is None and source.path.is_file() else None
    if stack:
        facts = Facts(options.shape_of(stack.sample_shape))
        root, skipped, largest = "", list[str](), prod(stack.sample_shape)
        items = [Item(str(index), str(index), facts) for index in range(stack.count)]
    elif source.sample_axis is not None:
        raise UsageError(
            f"--sample-axis is for a .npy file or a multi-page TIFF, and {label} is neither. Leave it out."
        )
    else:
        listing = _listing(source)
        root, (items, skipped, largest) = listing.root, _files(session, source, listing, options)
    if not items:
        raise _no_images(label)
    if use.one_size and not source.skip_bad and len({item.facts.shape[1:] for item in items}) > 1:
        raise mixed_sizes(items)

    sizes = [prod(item.facts.shape) for item in items]
    session.reserve_per_task(max(use.bytes_a_task(max(sizes)), 12 * largest))
    width = 8 if stack and stack.dtype.itemsize > 4 else 4
    decoded = width if options != LoadOptions() else stack.dtype.itemsize if stack else 1
    # A fit in memory adds the float batches and a partial projection; one on disk, only the noisy copy.
    in_memory = sum(sizes) * (decoded + (1.35 * width if use.fits else 0))
    on_disk = sum(sizes) * (decoded + (width if use.fits and noise else 0))
    reader = Reader(root, stack, options, session.new_cache(int(in_memory), on_disk))

    good, bad, shared = [], {}, dict[Facts, Facts]()
    unit = max(1, min(FILES_A_TASK, 2_000_000 // largest))
    for item, found in zip(items, _examine(session, "Decoding", partial(_facts, reader), items, unit), strict=True):
        if isinstance(found, Unreadable):
            bad[item.name] = found
        else:
            good.append(Item(item.name, item.key, shared.setdefault(found, found)))
    _settle_bad(session, bad, source.skip_bad, stack)
    if not good:
        raise _no_images(label)

    channels = None if stack else max(facts.shape[0] for facts in shared)
    if channels == 3 and (gray := [item.name for item in good if item.facts.shape[0] == 1]):
        session.feedback.note(f"Promoted {len(gray)} gray image(s) to colour: {first_few(gray, 3)}.")
    reader = replace(reader, noise=noise, channels=channels, bounded=all(facts.bounded for facts in shared))
    return Dataset(label, good, reader, [*skipped, *bad])
