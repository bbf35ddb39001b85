"""Reading an image file of any format: its contents from the header, or its samples at full depth."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.files.contents import Contents, Series
from smpca_cli.files.formats import avif, heic, jpeg2000, pillow, png, pnm, tiff_layout, tiff_pixels
from smpca_cli.files.metadata import Metadata
from smpca_cli.files.picture import Picture, upright_picture
from smpca_cli.files.refusals import causes, check_size
from smpca_cli.files.signatures import format_of


class _Reader(NamedTuple):
    """For a format that holds one picture."""

    describe: Callable[[BinaryIO], tuple[Series, Metadata]]
    decode: Callable[[BinaryIO], tuple[Array, int | None]]  # channel-last with any alpha; a peak unlike the type's


_READERS = {
    "png": _Reader(png.describe, png.decode),
    "pnm": _Reader(pnm.describe, pnm.decode),
    "avif": _Reader(avif.describe, avif.decode),
    "heic": _Reader(heic.describe, heic.decode),
    "jpeg2000": _Reader(jpeg2000.describe, jpeg2000.decode),
    **{n: _Reader(partial(pillow.describe, n), partial(pillow.decode, n)) for n in ("jpeg", "gif", "bmp", "webp")},
}


def read_contents(path: str) -> Contents:
    """No pixel is decoded, and a file past the limits is refused."""
    with causes():
        if (name := format_of(path)) == "tiff":
            return tiff_layout.describe(path)
        with open(path, "rb") as file:
            series, metadata = _READERS[name].describe(file)
        check_size(*series.sample[1:])
        return Contents(path, name, (series,), metadata)


def samples_a_page(series: Series) -> int:
    """How many samples are decoded together."""
    return series.pages.depth * series.pages.samples_a_plane if series.pages else 1


def read_samples(contents: Contents, series: Series, span: range) -> list[Picture]:
    """Some samples of a series, from whole pages."""
    with causes():
        if series.pages:
            each = samples_a_page(series)
            return list(tiff_pixels.read_pages(contents.path, series, range(span.start // each, span.stop // each)))
        with open(contents.path, "rb") as file:
            pixels, peak = _READERS[contents.format].decode(file)
        pixels = np.atleast_3d(pixels)
        values, alpha = (pixels[..., :-1], pixels[..., -1:]) if pixels.shape[2] in (2, 4) else (pixels, None)
        return [upright_picture(values, alpha, peak, series.orientation)]


def read_picture(path: str) -> Picture:
    """The sample of a file that has one."""
    contents = read_contents(path)
    (picture,) = read_samples(contents, contents.series[0], range(1))
    if picture.peak is not None:
        return picture
    with np.errstate(over="ignore"):  # what overflows is refused as infinite
        return replace(picture, values=picture.values.astype(np.float32, copy=False))
