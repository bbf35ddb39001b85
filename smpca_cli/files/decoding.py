"""Reading one image file by its content: the shape from the header, or all of it at full depth."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from PIL import Image, UnidentifiedImageError

from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.errors import SmpcaError, shape_text
from smpca_cli.files import tiff
from smpca_cli.files.limits import MOST_PIXELS
from smpca_cli.files.picture import Picture, picture_of

FORMATS = ("JPEG", "PNG", "PPM", "GIF", "BMP", "WEBP")
ORIENTATION_TAG = 274
GRAY_MODES = ("1", "L", "LA", "I", "I;16", "F")
_PNM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")

# Pillow's guard against huge images would trip on sizes that the limit here allows.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MOST_PIXELS)
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
Image.preinit()  # the common formats; without this, Pillow imports all of its plugins


class Unreadable(SmpcaError):
    """The message is the cause, to follow the file's name."""


class NotAnImage(Unreadable):
    """The content makes no sense as an image; unlike one that is too large, or has several frames."""


_TOO_LARGE = f"is over the limit of {MOST_PIXELS:,} pixels; cut it into tiles"


@contextmanager
def _causes() -> Iterator[None]:
    try:
        yield
    except (Unreadable, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise Unreadable(_TOO_LARGE) from None
    except UnidentifiedImageError:
        raise NotAnImage("is empty, or not a PNG, JPEG, TIFF, BMP, GIF, WebP, PGM or PPM image") from None
    except Exception as error:  # decoders raise nearly every type for a damaged file
        raise NotAnImage(f"cannot be decoded: {getattr(error, 'strerror', None) or error}") from None


def _orientation(image: Image.Image) -> int:
    exif = Image.Exif()
    try:
        exif.load(image.info.get("exif", b""))
        return int(exif.get(ORIENTATION_TAG, 1))
    except Exception:  # damaged metadata does not spoil the pixels
        return 1


def _upright(pixels: Array, orientation: int) -> Array:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def read_shape(path: str) -> Shape:
    """(channel, height, width) from the header. A palette counts as colour until it is decoded."""
    with _causes():
        if tiff.is_tiff(path):
            channels, height, width, orientation, frames = tiff.read_header(path)
        else:
            with Image.open(path, formats=FORMATS) as image:
                channels, (width, height) = 1 if image.mode in GRAY_MODES else 3, image.size
                # The further frames of a camera's JPEG are previews and depth maps.
                animated = width * height <= MOST_PIXELS and getattr(image, "is_animated", False)
                orientation, frames = _orientation(image), 2 if animated and image.format != "MPO" else 1
    if height * width > MOST_PIXELS:
        raise Unreadable(f"({shape_text((height, width))}) {_TOO_LARGE}")
    if frames > 1:
        raise Unreadable("holds several frames; split it, or give a multi-page TIFF alone as the input")
    return (channels, width, height) if orientation in (5, 6, 7, 8) else (channels, height, width)


def _pnm_pixels(data: bytes) -> tuple[Array, int] | None:
    """A PGM or PPM at its own maximum: Pillow rescales those, and cuts colour to 8 bits."""
    header = _PNM_HEADER.match(data)
    if header is None:
        return None
    kind, width, height, peak = map(int, header.groups())
    count, body = height * width * (3 if kind % 3 == 0 else 1), data[header.end() :]
    if kind >= 5:
        values = np.frombuffer(body, ">u2" if peak > 255 else "u1", count)
    else:
        values = np.array(re.sub(rb"#[^\r\n]*", b"", body).split()[:count], dtype=np.uint16)
    return np.minimum(values, peak).astype("u2" if peak > 255 else "u1").reshape(height, width, -1), peak


def _deep_png_pixels(data: bytes) -> Array:
    import imagecodecs

    return imagecodecs.png_decode(data)


def _pillow_pixels(image: Image.Image) -> Array:
    if image.mode == "F":
        return np.asarray(image)
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
        from PIL import ImageCms

        try:
            srgb = ImageCms.createProfile("sRGB")
            return np.asarray(ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB"))
        except ImageCms.PyCMSError:
            pass  # a damaged profile: convert without it
    target = ("L" if image.mode in GRAY_MODES else "RGB") + ("A" if image.has_transparency_data else "")
    pixels = np.asarray(image if image.mode == target else image.convert(target))
    return tiff.gray_if_colourless(pixels) if image.mode in ("P", "PA") else pixels


def _pixels(path: str) -> tuple[Array, int | None, int, bytes | None]:
    """Channel-last pixels with any alpha, a peak unlike their type's, the orientation and the profile."""
    if tiff.is_tiff(path):
        return tiff.read_pixels(path)
    with open(path, "rb") as file:
        data = file.read()
    with Image.open(io.BytesIO(data), formats=FORMATS) as image:
        orientation, icc = _orientation(image), image.info.get("icc_profile")
        if image.format == "PPM" and (found := _pnm_pixels(data)):
            return *found, 1, None
        deep = image.format == "PNG" and data[24] == 16
        return _deep_png_pixels(data) if deep else _pillow_pixels(image), None, orientation, icc


def read_picture(path: str) -> Picture:
    with _causes():
        pixels, peak, orientation, icc = _pixels(path)
        whole = picture_of(np.moveaxis(_upright(np.atleast_3d(pixels), orientation), -1, 0))
    planes = whole.values.astype(np.float32, copy=False) if whole.peak is None else whole.values
    values, alpha = (planes[:-1], planes[-1]) if len(planes) in (2, 4) else (planes, None)
    return replace(whole, values=values, peak=peak or whole.peak, alpha=alpha, icc=icc)
