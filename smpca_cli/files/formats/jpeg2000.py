"""JPEG 2000, as a JP2 file or a bare codestream, through imagecodecs, which keeps every depth."""

import io
import struct
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

from smpca_cli.algebra.tensors import Array
from smpca_cli.files.contents import Series, one_picture
from smpca_cli.files.exif import read_exif
from smpca_cli.files.formats.boxes import boxes
from smpca_cli.files.formats.pillow import metadata_of
from smpca_cli.files.metadata import Metadata
from smpca_cli.files.refusals import SEVERAL, Unreadable

_START = b"\xff\x4f\xff\x51"
_EXIF, _XMP = b"JpgTiffExif->JP2", bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_PROFILE, _CMYK = b"\2", b"\1\0\0\0\0\0\x0c"  # how a colour box starts


def _codestream(data: bytes) -> bytes | memoryview:
    streams = [data] if data.startswith(_START) else [body for kind, body in boxes(data) if kind == b"jp2c"]
    if len(streams) > 1:
        raise Unreadable(SEVERAL)
    if not streams or streams[0][:4] != _START:
        raise ValueError("it has no picture")
    return streams[0]


def _metadata(data: bytes) -> Metadata:
    from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

    metadata = Metadata()
    with suppress(Exception):
        metadata = metadata_of({"dpi": Jpeg2KImageFile(io.BytesIO(data)).info["dpi"]})
    for kind, body in () if data.startswith(_START) else boxes(data):
        if kind == b"colr" and body[:1] == _PROFILE:
            metadata = replace(metadata, icc=bytes(body[3:]))
        elif kind == b"colr" and body == _CMYK:
            raise Unreadable("is a JPEG 2000 in CMYK; convert it to RGB")
        elif kind == b"uuid" and body[:16] == _EXIF:
            metadata = replace(metadata, exif=read_exif(bytes(body[16:])))
        elif kind == b"uuid" and body[:16] == _XMP:
            metadata = replace(metadata, xmp=bytes(body[16:]))
    return metadata


def _size(data: bytes) -> tuple[int, int, int, int, bool]:
    """The height, width, channels and bits, and whether values are signed."""
    right, bottom, left, top, channels, depth = struct.unpack_from(">8x4I16xHB", _codestream(data))
    return bottom - top, right - left, channels, (depth & 0x7F) + 1, depth > 0x7F


def describe(file: BinaryIO) -> tuple[Series, Metadata]:
    data = file.read()
    (height, width, channels, bits, signed), metadata = _size(data), _metadata(data)
    if not 1 <= channels <= 4:
        raise Unreadable(f"is a JPEG 2000 of {channels} channels; save it as TIFF")
    dtype = "f4" if signed or bits > 16 else "u2" if bits > 8 else "u1"
    series = one_picture(height, width, channels, dtype, metadata.orientation)
    return replace(series, bits=bits if dtype == "u2" and bits < 16 else None), metadata


def decode(file: BinaryIO) -> tuple[Array, int | None]:
    import imagecodecs

    data = file.read()
    _, _, channels, bits, _ = _size(data)
    # Given a profile, the decoder would apply it. It is carried over instead.
    pixels = imagecodecs.jpeg2k_decode(_codestream(data) if _metadata(data).icc else data, planar=False, numthreads=1)
    through_a_palette = pixels.ndim == 3 and pixels.shape[2] != channels
    return pixels, None if through_a_palette or pixels.dtype.kind != "u" or bits > 16 else 2**bits - 1
