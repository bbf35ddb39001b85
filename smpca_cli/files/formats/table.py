"""A CSV table with a picture in each row: all its pixels in one field, or a column for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from math import prod
from typing import BinaryIO

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.files.arrays import choose_labels, describe_array, slabs
from smpca_cli.files.contents import Choice, Contents
from smpca_cli.files.formats.npy import ArrayWriter
from smpca_cli.files.formats.table_dialect import Dialect, find_dialect
from smpca_cli.files.formats.table_text import (
    check_lines,
    encoding_of,
    is_number,
    rows_of,
    unquoted,
)
from smpca_cli.files.grid import Grid
from smpca_cli.files.inputs import derived, region_of
from smpca_cli.files.layout import SMALLEST_SIDE, shows_rows, square_side
from smpca_cli.files.refusals import Unreadable
from smpca_cli.files.spool import Region, check_unpacked, chunks_of, spooled

CELLS_A_BATCH = 500_000
MOST_UNNAMED = 3  # columns of numbers beside the pixels, such as an index and a label, that no header tells apart
_INDEX_NAMES = ("", "Unnamed: 0", "index")
_BYTES = [str(value) for value in range(256)]


class _NotBytes(Exception):
    """A value is no whole number from 0 to 255."""


@dataclass(frozen=True)
class _Parsed:
    region: Region
    dtype: np.dtype[np.generic]
    cells: int

    def mapped(self) -> Array:
        return self.region.mapped(self.dtype, (self.region.size // self.dtype.itemsize // self.cells, self.cells))


def _pixel_rows(path: str, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    for line, row in rows_of(region_of(path, unpack=True)):
        if (fields := dialect.pixel_fields(line, row)) is not None:
            yield line, fields


def _cells(path: str, dialect: Dialect) -> int:
    return (
        len(dialect.numbers(next(_pixel_rows(path, dialect))[1]).split()) if dialect.between else len(dialect.columns)
    )


def _check_row(line: int, text: str, cells: int) -> None:
    if odd := next((value for value in text.split() if not is_number(value)), None):
        raise Unreadable(f"has {odd[:40]!r} among the pixels of line {line}; mend or remove that line")
    if (count := len(text.split())) != cells:
        raise Unreadable(f"has {count:,} pixels in line {line}, where {cells:,} are expected; mend or remove that line")


def _batches(path: str, dialect: Dialect, cells: int) -> Iterator[Array]:
    """(row, pixel), a few rows at a time."""

    def numbers(line: int, fields: list[str]) -> tuple[int, str]:
        if not dialect.between and any(map(unquoted, fields[max(dialect.width, len(dialect.names)) :])):
            raise Unreadable(f"has more fields in line {line} than in the first row; mend or remove that line")
        return line, dialect.numbers(fields)

    rows = (numbers(*row) for row in _pixel_rows(path, dialect))
    while batch := list(islice(rows, max(1, CELLS_A_BATCH // cells))):
        try:
            texts = [text.strip() or "-" for _, text in batch]
            whole = not "".join(texts).encode().translate(None, b"0123456789 ")  # which are read three times as fast
            values = np.loadtxt(texts, np.int64 if whole else np.float32, comments=None, ndmin=2).astype(np.float32)
        except ValueError:
            values = None
        if values is None or values.shape != (len(batch), cells):
            for line, text in batch:
                _check_row(line, text, cells)
            raise Unreadable(f"has a value that is no plain number, in lines {batch[0][0]} to {batch[-1][0]}; mend it")
        yield values


def _parse(path: str, dialect: Dialect) -> _Parsed:
    cells = _cells(path, dialect)

    def as_bytes(values: Array) -> Array:
        if not (values.min() >= 0 and values.max() <= 255 and (values == (whole := values.astype("u1"))).all()):
            raise _NotBytes
        return whole

    try:
        return _Parsed(spooled(map(as_bytes, _batches(path, dialect, cells))), np.dtype("u1"), cells)
    except _NotBytes:
        return _Parsed(spooled(_batches(path, dialect, cells)), np.dtype("f4"), cells)


def _mapped(path: str, dialect: Dialect) -> Array:
    return derived(path, dialect, partial(_parse, path, dialect)).mapped()


def _without_labels(path: str, dialect: Dialect, choice: Choice) -> Dialect:
    """Leave out the few columns of numbers, at either end, by which a row is longer than a picture."""
    count = len(dialect.columns)
    if dialect.between or (not choice.shape and square_side(count)):
        return dialect
    some = np.concatenate(list(islice(_batches(path, dialect, count), 8)))
    lengths = range(count, max(count - MOST_UNNAMED - 1, 1), -1)
    if choice.shape:
        fitting = [cells for cells in lengths if cells in (prod(choice.shape), 3 * prod(choice.shape))]
    else:
        fitting = [cells for cells in lengths if square_side(cells)]
        fitting = fitting or [cells for cells in lengths if shows_rows(some[:, count - cells :])]
    if not fitting:
        return dialect
    # A pixel is like the one beside it, and a label is not. Where nothing shows, labels come first.
    cells, steps = fitting[0], np.abs(np.diff(np.where(np.isfinite(some), some, 0), axis=1)).mean(axis=0)
    start = min(range(count - cells, -1, -1), key=lambda first: steps[first] + steps[first + cells - 2])
    return replace(dialect, columns=dialect.columns[start : start + cells])


def describe(path: str, choice: Choice) -> Contents:
    region = region_of(path, unpack=True)
    check_unpacked(region.size)
    lines = 0
    for chunk in chunks_of(region.open()):
        check_lines(lines := lines + chunk.count(b"\n"))
    fewest = min(prod(choice.shape or (SMALLEST_SIDE**2,)), SMALLEST_SIDE**2)
    whole = find_dialect(region, fewest=fewest, key=choice.key, lenient=choice.lenient)

    def described(dialect: Dialect) -> Contents:
        mapper = partial(_mapped, path, dialect)
        has_labels = whole.between or len(whole.columns) < whole.width - 1 or (whole.names and min(whole.columns))
        lengths = {"": len(mapper())} if has_labels else {}
        return describe_array(path, "csv", "", mapper, choice, lengths=lengths, where=dialect)

    contents = described(dialect := _without_labels(path, whole, choice))
    if dialect != whole and contents.grid.layout.axes != "NP":  # its rows are no samples, so they have no labels
        contents = described(dialect := whole)
    first, last = min(dialect.columns) + 1, max(dialect.columns) + 1
    place = f"column {first}" if dialect.between else f"columns {first} to {last}"
    return replace(contents, remark=f"{contents.remark}, from {place}")


def array(path: str, grid: Grid) -> Array:
    return _mapped(path, grid.where)


def labels(contents: Contents) -> list[str] | None:
    dialect = contents.grid.where
    others = sorted(set(range(dialect.width)) - set(dialect.columns))
    if dialect.names:
        named = {name: n for n, name in enumerate(dialect.names) if n in others and name not in _INDEX_NAMES}
        column = named.get(choose_labels(list(named), "") or "")
    else:
        column = min(others, key=lambda n: (n > dialect.columns[0], abs(n - dialect.columns[0])), default=None)
    if column is None or contents.grid.layout.axes != "NP":
        return None
    return [unquoted("".join(fields[column : column + 1])) for _, fields in _pixel_rows(contents.path, dialect)]


def _texts(values: Array, whole: bool) -> list[str]:
    if values.dtype == np.uint8:
        return [_BYTES[value] for value in values.tolist()]
    return list(map(str, np.rint(values).astype(np.int64).tolist())) if whole else list(map(str, values))


def write(file: BinaryIO, contents: Contents, results: Sequence[ArrayWriter], level: str) -> None:
    (result,), grid, dialect = results, contents.grid, contents.grid.where
    count, cells = result.shape
    if count != grid.shape[0] or (cells != grid.shape[1] and not dialect.between and grid.layout.axes != "NP"):
        raise Unreadable("has no row for each sample, so it cannot take another size; add --format png or npy")
    region = region_of(contents.path, unpack=True)
    encoding, step = encoding_of(region), max(1, CELLS_A_BATCH // cells)
    # Counts stay counts; 0 and 1 alone are floats that happen to be whole.
    before = partial(array, contents.path, grid)
    whole = result.dtype.kind == "f" and all((slab == np.rint(slab)).all() for slab in slabs(before))
    whole = whole and any(np.abs(slab).max() > 1 for slab in slabs(before))
    pixels = chain.from_iterable(np.array(result.mapped()[start : start + step]) for start in range(0, count, step))
    for line, row in rows_of(region):
        if dialect.pixel_fields(line, row) is not None:
            row = dialect.with_pixels(row, _texts(next(pixels), whole))
        elif cells != len(dialect.columns) and not dialect.between and dialect.is_header(row):
            row = dialect.with_pixels(row, [f"pixel{number}" for number in range(cells)])
        file.write(row.encode(encoding, "surrogateescape"))
