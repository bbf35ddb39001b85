"""The planes of TIFF pages, at their own depth: gray, RGB, or each channel alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.files.contents import Pages, Series
from smpca_cli.files.nodata import find_gaps
from smpca_cli.files.picture import Picture, strips, unmultiply, upright_picture

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, CMYK, YCBCR = 0, 1, 2, 3, 5, 6
PREMULTIPLIED, STRAIGHT = 1, 2  # the kinds of alpha


def open_tiff(path: str) -> Any:
    import tifffile

    # Each file is read alone, whatever others its description names.
    return tifffile.TiffFile(path, _multifile=False, is_mmstack=False, is_ndtiff=False)


def colours_of(page: Any) -> Array:
    """A palette as (entry, channel) of 8 bits: one channel if it shows only grays."""
    table = page.colormap.T
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    return table[:, :1] if (table == table[:, :1]).all() else table


def _from_inks(inks: Array, white: float) -> Array:
    colours = np.empty_like(inks[..., :3])
    for rows in strips(*inks.shape[:2]):
        light = 1 - inks[rows] / np.float32(white)
        colours[rows] = light[..., :3] * light[..., 3:] * white + (0.5 if white > 1 else 0)
    return colours


def _pictures(series: Series, pages: Pages, page: Any, pixels: Array) -> Iterator[Picture]:
    """From one (height, width, channel) plane as it is stored."""
    peak = 2**page.bitspersample - 1 if pixels.dtype.kind == "u" and pixels.itemsize <= 2 else None
    if pixels.dtype.kind == "b":
        pixels, peak = pixels * np.uint8(255), 255
    alpha = None
    if pages.alpha is not None:
        last = pages.alpha == pages.channels - 1
        pixels, alpha = pixels[..., :-1] if last else np.delete(pixels, pages.alpha, -1), pixels[..., pages.alpha, None]
    if pages.photometric == PALETTE and not pages.literal:
        alpha = None if alpha is None else (alpha * (255 / (peak or 1))).round().astype(np.uint8)
        pixels, peak = colours_of(page)[pixels[..., 0] & (2**page.bitspersample - 1)], 255
    elif pages.photometric == WHITE_IS_ZERO and not pages.literal:
        pixels = peak - pixels
    elif pages.photometric == CMYK and not pages.separate:
        pixels = _from_inks(pixels, peak or 1)
    if alpha is not None and PREMULTIPLIED in pages.extras and not pages.separate:
        unmultiply(pixels, alpha, peak or 1)
    for values in np.split(pixels, pages.samples_a_plane, axis=-1):
        yield upright_picture(values, alpha, peak, series.orientation, find_gaps(values, series.nodata))


def read_pages(path: str, series: Series, span: range) -> Iterator[Picture]:
    """The samples of some pages of a series."""
    pages = series.pages
    assert pages is not None
    with open_tiff(path) as file:
        for number in span:
            if pages.offset is None:
                frame = file.pages[pages.places[number]]
                page, stored = frame.keyframe, frame.asarray(maxworkers=1)
            else:
                page = file.pages[pages.places[0]].keyframe if number == span.start else page
                file.filehandle.seek(pages.offset + number * page.nbytes)
                stored = file.filehandle.read_array(file.byteorder + page.dtype.char, page.size)
            # tifffile's five axes are planar samples, depth, height, width and interleaved samples.
            stored = stored.reshape(page.shaped)
            for pixels in np.moveaxis(stored[..., 0], 0, -1) if pages.planar else stored[0]:
                yield from _pictures(series, pages, page, pixels)
