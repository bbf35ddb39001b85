"""Writing one result as an image file, at the depth and with the alpha and metadata of its source."""

from dataclasses import dataclass
from fractions import Fraction
from typing import BinaryIO

import numpy as np

from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.files.contents import ON_ITS_SIDE, Contents, one_picture
from smpca_cli.files.formats import pillow, png, pnm
from smpca_cli.files.formats.tiff_writing import Planes, write_tiff
from smpca_cli.files.metadata import Metadata
from smpca_cli.files.nodata import put_marks, type_holding
from smpca_cli.files.picture import Picture, strips


@dataclass(frozen=True)
class Format:
    suffix: str
    deep: bool = False  # holds 16 bits
    alpha: bool = False
    floats: bool = False
    longest_side: int = 2**31 - 1


FORMATS = {
    "png": Format(".png", deep=True, alpha=True, longest_side=1_000_000),
    "tiff": Format(".tif", deep=True, alpha=True, floats=True),
    "jpeg": Format(".jpg", longest_side=65_500),
    "webp": Format(".webp", alpha=True, longest_side=16_383),
    "bmp": Format(".bmp"),
    "pgm": Format(".pgm", deep=True),
    "ppm": Format(".ppm", deep=True),
    "npy": Format(".npy", deep=True, floats=True),
}


def quantise(values: Array, peak: int) -> Array:
    scaled = np.fmax(values, 0)  # NaN becomes black
    np.minimum(scaled, 1, out=scaled)
    scaled *= np.float32(peak)
    return np.rint(scaled, out=scaled).astype(np.uint16 if peak > 255 else np.uint8)


def interleaved(values: Array, alpha: Array | None, peak: int | None) -> Array:
    """(height, width, channel) up to `peak`, or as floats. In strips, to make no copy of the floats."""
    planes = [*values.reshape(-1, *values.shape[-2:]), *([] if alpha is None else [alpha])]
    dtype = values.dtype if peak is None else np.uint16 if peak > 255 else np.uint8
    pixels = np.empty((*values.shape[-2:], len(planes)), dtype)
    for rows in strips(*values.shape[-2:]):
        for channel, plane in enumerate(planes):
            pixels[rows, :, channel] = plane[rows] if peak is None else quantise(plane[rows], peak)
    return pixels


def marked(cells: Array, source: Picture, peak: int | None) -> Array:
    """Results (channel, height, width) as they are written up to `peak`, with their source's no-data value where
    the source has it, and nowhere else. Any alpha comes last. `cells` may be changed."""
    if source.gaps is None or peak != source.peak:
        return cells
    cells = cells.astype(type_holding(source.gaps.mark, cells.dtype), copy=False)
    colours = cells if cells.ndim < 3 or len(cells) in (1, 3) else cells[:-1]
    put_marks(colours, source.gaps.mark, source.gaps.cells)
    return cells


def carried(source: Contents, level: str, sides: Shape) -> Metadata:
    """The metadata to write with results of this (height, width)."""
    series = source.series[0]
    if len(series.sample) != 3:
        return Metadata()
    down, across = (Fraction(new, old) for new, old in zip(sides, series.sample[1:], strict=True))
    return source.metadata.kept(level).on_grid(series.orientation in ON_ITS_SIDE, across, down)


def written_peak(name: str, peak: int | None, packed: bool) -> int | None:
    """The whole number for white in the named format, or None for floats. A `packed` TIFF has a depth of its own."""
    format_ = FORMATS[name]
    if name == "npy" or (format_.floats and peak is None):
        return None
    deep = format_.deep and (peak is None or peak > 255)
    own_peak = (name in ("pgm", "ppm") and deep) or (name == "tiff" and packed)
    return peak if own_peak and peak else 65535 if deep else 255


def write_picture(
    file: BinaryIO, name: str, values: Array, picture: Picture, source: Contents | None = None, level: str = "basic"
) -> None:
    """Write stored `values`, which were made from `picture` of `source`, in the named format."""
    format_, metadata = FORMATS[name], carried(source, level, values.shape[-2:]) if source else Metadata()
    series = source.series[0] if source else one_picture(values.shape[-2], values.shape[-1], 1)
    peak = written_peak(name, picture.peak, packed=bool(series.bits))
    pixels = interleaved(values, picture.alpha_floats() if format_.alpha else None, peak)
    pixels = np.moveaxis(marked(np.moveaxis(pixels, -1, 0), picture, peak), 0, -1)
    if name == "png":
        png.write(file, pixels, metadata)
    elif name == "tiff":
        write_tiff(file, [Planes(series, (1, *pixels.shape), pixels.dtype, lambda _: pixels)], metadata)
    elif name in ("pgm", "ppm"):
        assert peak is not None
        pnm.write(file, pixels, peak)
    elif name == "npy":
        np.save(file, pixels)
    else:
        pillow.write(name, file, pixels, metadata)
