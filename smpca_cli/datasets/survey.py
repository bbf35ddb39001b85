"""The samples of an input as the headers of its files tell them, before any is decoded."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from math import prod
from pathlib import Path
from typing import TypeVar

from smpca_cli.algebra.samples import split
from smpca_cli.algebra.tensors import Shape
from smpca_cli.datasets.dataset import Facts, Item, Place
from smpca_cli.datasets.discovery import Listing, folded, has_image_suffix, list_folder, list_paths, unique_keys
from smpca_cli.errors import SmpcaError, UsageError, first_few
from smpca_cli.files.contents import Series
from smpca_cli.files.decoding import read_contents
from smpca_cli.files.picture import LoadOptions
from smpca_cli.files.refusals import NotAnImage, OtherFormat, Unreadable
from smpca_cli.files.stacks import Stack, open_stack
from smpca_cli.machine.session import Session

Entry = TypeVar("Entry")
Finding = TypeVar("Finding")

FILES_A_TASK = 32


@dataclass(frozen=True)
class Source:
    """A folder, one image or a stack; or, with `listed`, exactly those files."""

    path: Path
    listed: Sequence[str] | None = None
    sample_axis: int | None = None
    skip_bad: bool = False
    exclude: Sequence[Path] = ()

    @property
    def label(self) -> str:
        return "the list on standard input" if self.listed is not None else str(self.path)


@dataclass(frozen=True)
class _Header:
    """Of one sample."""

    facts: Facts
    kept_bytes: int  # once loaded
    read_bytes: int  # of all that is decoded with it


def _header(options: LoadOptions, series: Series, shape: Shape, together: int = 1, **flags: bool) -> _Header:
    loaded, size = options.shape_of(shape), series.dtype.itemsize

    def cells(shape: Shape) -> int:
        return prod(shape) + series.has_alpha * prod(shape[-2:])

    # What is resized or made gray is kept as floats.
    kept, read = (size, size) if loaded == shape else (max(size, 4), size + 2)
    kept += series.nodata is not None  # a mask of the gaps
    return _Header(Facts(loaded, double=size > 4, **flags), cells(loaded) * kept, cells(shape) * read * together)


@dataclass
class Survey:
    root: str
    stack: Stack | None = None  # if that is the whole input
    items: list[Item] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    kept_bytes: int = 0  # of all samples, once loaded
    read_bytes: int = 0  # the most that is decoded at once
    _shared: dict[Facts, Facts] = field(default_factory=dict)

    def add(self, name: str, key: str, header: _Header, place: Place | None = None) -> None:
        self.items.append(Item(name, key, self._shared.setdefault(header.facts, header.facts), place))
        self.kept_bytes += header.kept_bytes
        self.read_bytes = max(self.read_bytes, header.read_bytes)

    def add_stack(self, stack: Stack, options: LoadOptions, name: str, key: str, prefix: str) -> None:
        """The samples of a stack that is the whole input go by their numbers alone."""
        for series, span in stack.spans():
            header = _header(options, series, stack.sample_shape(series), min(stack.block_size(series), len(span)))
            for index in span:
                own_name = str(index) if self.stack else f"{name}[{index}]"
                self.add(own_name, f"{prefix}{index}", header, Place(stack, index, name, key))


def _chunk(function: Callable[[Entry], Finding], entries: Sequence[Entry]) -> list[Finding | Unreadable]:
    findings: list[Finding | Unreadable] = []
    for entry in entries:
        try:
            findings.append(function(entry))
        except Unreadable as error:
            findings.append(type(error)(str(error)))  # without its traceback, which holds the file's bytes
    return findings


def examine(
    session: Session, label: str, function: Callable[[Entry], Finding], entries: Sequence[Entry], unit: int
) -> Iterator[Finding | Unreadable]:
    """`function` of each entry, or why it cannot be read."""
    spans = split(range(len(entries)), session.runner.share(len(entries), unit))
    chunks = session.runner.map(partial(_chunk, function), [entries[s.start : s.stop] for s in spans])
    return session.feedback.track(chain.from_iterable(chunks), label, len(entries))


def settle_bad(session: Session, bad: dict[str, Unreadable], may_skip: bool) -> None:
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


def _look_at(root: str, options: LoadOptions, name: str) -> _Header | Stack:
    contents = read_contents(os.path.join(root, name))
    if contents.count > 1:
        return Stack.of(contents)
    (series,), metadata = contents.series, contents.metadata
    needs_tiff, described = contents.needs_tiff or bool(series.bits), bool(metadata.imagej or metadata.ome)
    return _header(options, series, series.sample, needs_tiff=needs_tiff, described=described)


def _survey_files(session: Session, source: Source, options: LoadOptions) -> Survey:
    listing = _listing(source)
    headers: dict[str, _Header | Stack] = {}
    shared: dict[_Header | Stack, _Header | Stack] = {}
    bad, others, images = {}, {}, []
    if session.cluster:
        session.cluster.require_inputs(listing.root, listing.names)
    found = examine(session, "Finding", partial(_look_at, listing.root, options), listing.names, FILES_A_TASK)
    for name, header in zip(listing.names, found, strict=True):
        if isinstance(header, NotAnImage) and not has_image_suffix(name):
            listing.passed_over += 1
        elif isinstance(header, OtherFormat) and not has_image_suffix(name):
            others[name] = header
        else:
            images.append(name)
            if isinstance(header, Unreadable):
                bad[name] = header
            else:
                headers[name] = shared.setdefault(header, header)
    settle_bad(session, bad, source.skip_bad)
    if others and not headers:
        raise SmpcaError(first_few([f"{name} {cause}" for name, cause in others.items()]) + ".")
    settle_bad(session, dict(others), may_skip=True)
    if listing.passed_over and headers:
        session.feedback.note(f"Passed over {listing.passed_over} hidden or non-image file(s).")

    survey, keys = Survey(listing.root, skipped=[*bad, *others]), unique_keys(images)
    taken = {folded(key.rpartition("/")[0]) for key in keys if key.rpartition("/")[2].isdigit()}
    for name, key in zip(images, keys, strict=True):
        if isinstance(held := headers.get(name), Stack):
            # As files, a stack's planes go into a folder of its name, unless numbered pictures are there.
            survey.add_stack(held, options, name, key, f"{key}.planes/" if folded(key) in taken else f"{key}/")
        elif held:
            survey.add(name, key, held)
    return survey


def survey_input(session: Session, source: Source, options: LoadOptions) -> Survey:
    try:
        alone = source.listed is None and source.path.is_file()
        stack = open_stack(source.path, source.sample_axis) if alone else None
    except Unreadable as cause:
        raise SmpcaError(f"{source.path} {cause}.") from None
    if stack:
        if session.cluster:
            session.cluster.require_inputs("", [stack.contents.path])
        survey = Survey(os.path.dirname(stack.contents.path), stack)
        survey.add_stack(stack, options, source.path.name, source.path.stem, "")
        return survey
    if source.sample_axis is not None:
        raise UsageError(
            f"--sample-axis is for a .npy file or a multi-page TIFF, and {source.label} is neither. Leave it out."
        )
    return _survey_files(session, source, options)
