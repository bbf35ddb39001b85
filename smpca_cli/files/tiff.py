"""One-page TIFF files as gray or RGB pixels, at their own depth."""

import logging
from typing import Any

import numpy as np

from smpca_cli.algebra.tensors import Array

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, CMYK, YCBCR = 0, 1, 2, 3, 5, 6
PREMULTIPLIED = 1

# Damage is reported once, as an error that names the file.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def is_tiff(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_tiff(path: str) -> Any:
    import tifffile

    return tifffile.TiffFile(path)


def full_pages(file: Any) -> list[Any]:
    """The pages that are not thumbnails or masks."""
    return [page for page in file.pages if not (page.is_reduced or page.is_mask)] or [file.pages[0]]


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def read_header(path: str) -> tuple[int, int, int, int, int]:
    """Channels, height, width, orientation and the number of pages."""
    with open_tiff(path) as file:
        pages = full_pages(file)
        page = pages[0]
        if page.samplesperpixel > 5 or page.imagedepth > 1:
            raise ValueError("it is a stack of planes, not a picture; save it as .npy")
        channels = 1 if page.samplesperpixel <= 2 and page.photometric != PALETTE else 3
        return channels, page.imagelength, page.imagewidth, _orientation(page), len(pages)


def gray_if_colourless(pixels: Array) -> Array:
    """A palette that shows only grays is a gray image."""
    return pixels[..., 2:] if (pixels[..., :2] == pixels[..., 2:3]).all() else pixels


def _colours(page: Any, pixels: Array, white: float) -> Array:
    if page.photometric == WHITE_IS_ZERO:
        pixels[..., 0] = white - pixels[..., 0]
    elif page.photometric == CMYK and pixels.shape[2] >= 4:
        inks = 1 - pixels[..., :4] / np.float32(white)
        colours = inks[..., :3] * inks[..., 3:] * white + (0.5 if white > 1 else 0)
        pixels = np.dstack([colours.astype(pixels.dtype), pixels[..., 4:]])
    elif page.photometric not in (BLACK_IS_ZERO, RGB) and (page.photometric, page.compression) != (YCBCR, 7):
        raise ValueError("its colour space is not gray, RGB, palette or CMYK; convert it to RGB")
    if pixels.shape[2] > 4:
        raise ValueError("it has more than four channels; save it as .npy")
    if PREMULTIPLIED in page.extrasamples:
        colours = pixels[..., :-1] * (white / np.maximum(pixels[..., -1:], 1e-6))
        pixels[..., :-1] = np.minimum(colours + 0.5, white) if white > 1 else colours
    return pixels


def page_pixels(page: Any) -> tuple[Array, int | None]:
    """Channel-last pixels with any alpha, and their peak."""
    pixels, peak = page.asarray(), None
    pixels = np.atleast_3d(np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels)
    if page.photometric == PALETTE:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        return gray_if_colourless(table)[pixels[..., 0].astype(np.intp)], None
    if pixels.dtype.kind == "b":
        pixels, peak = pixels * np.uint8(255), 255
    elif pixels.dtype.kind == "u" and pixels.dtype.itemsize <= 2:
        peak = 2**page.bitspersample - 1
    return _colours(page, pixels, peak or 1), peak


def read_pixels(path: str) -> tuple[Array, int | None, int, bytes | None]:
    """The pixels and their peak, the orientation and the colour profile."""
    with open_tiff(path) as file:
        page = full_pages(file)[0]
        return *page_pixels(page), _orientation(page), page.tags.valueof("InterColorProfile")
