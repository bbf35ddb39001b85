"""HEIC, through pillow-heif, which is an extra. It is called directly, and never registered with Pillow."""

import io
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.files.contents import Series, one_picture
from smpca_cli.files.formats.boxes import colour_chunks
from smpca_cli.files.formats.pillow import metadata_of
from smpca_cli.files.metadata import Metadata
from smpca_cli.files.picture import unmultiply
from smpca_cli.files.refusals import SEVERAL, Unreadable


def _open(data: bytes) -> Any:
    try:
        import pillow_heif
    except ImportError:
        raise Unreadable("is HEIC, which needs one more library: run `pip install pillow-heif`") from None
    pictures = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    if len(pictures) > 1:
        raise Unreadable(SEVERAL)
    return pictures[0]


def describe(file: BinaryIO) -> tuple[Series, Metadata]:
    image = _open(data := file.read())
    (width, height), channels = image.size, len(image.mode.partition(";")[0])
    # The decoder applies the container's rotation, which an EXIF orientation only repeats.
    series = one_picture(height, width, channels, "u2" if image.info["bit_depth"] > 8 else "u1")
    return series, replace(metadata_of(image.info), colour=colour_chunks(data))


def decode(file: BinaryIO) -> tuple[Array, int | None]:
    image = _open(file.read())
    pixels, peak = np.array(image)[:, : image.size[0]], 2 ** image.info["bit_depth"] - 1
    if image.premultiplied_alpha:
        unmultiply(pixels[..., :-1], pixels[..., -1:], peak)
    return pixels, peak
