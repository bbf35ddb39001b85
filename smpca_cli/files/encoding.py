"""Turning a result back into the bytes of an image file."""

import io
import struct
import zlib
from dataclasses import dataclass

import numpy as np
from PIL import Image

from smpca_cli.algebra.tensors import Array
from smpca_cli.files.picture import Picture


@dataclass(frozen=True)
class Format:
    suffix: str
    deep: bool = False  # holds 16 bits
    alpha: bool = False
    floats: bool = False


FORMATS = {
    "png": Format(".png", deep=True, alpha=True),
    "tiff": Format(".tif", deep=True, alpha=True, floats=True),
    "jpeg": Format(".jpg"),
    "webp": Format(".webp", alpha=True),
    "bmp": Format(".bmp"),
    "pgm": Format(".pgm", deep=True),
    "ppm": Format(".ppm", deep=True),
    "npy": Format(".npy", deep=True, floats=True),
}
_PILLOW_SETTINGS: dict[str, dict[str, int]] = {
    "jpeg": {"quality": 95, "subsampling": 0},
    "webp": {"lossless": True, "exact": True},
}


def quantise(values: Array, peak: int) -> Array:
    scaled = np.clip(values, 0, 1) * np.float32(peak)
    return np.rint(scaled, out=scaled).astype(np.uint16 if peak > 255 else np.uint8)


def _png(pixels: Array, icc: bytes | None) -> bytes:
    import imagecodecs

    pixels = pixels.ravel().reshape(pixels.shape)  # the encoder wants plain strides on sides of one too
    # Run-length coding of filtered rows: as small as the default on photographs, and much quicker.
    data = bytes(imagecodecs.png_encode(pixels, level=1, strategy=zlib.Z_RLE, filter=imagecodecs.PNG.FILTER.PAETH))
    if icc is None:
        return data
    chunk = b"iCCPICC\0\0" + zlib.compress(icc)
    header_end = 33
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return data[:header_end] + framed + data[header_end:]


def _pnm(pixels: Array, peak: int) -> bytes:
    height, width, channels = pixels.shape
    header = f"P{5 if channels == 1 else 6}\n{width} {height}\n{peak}\n"
    return header.encode() + pixels.astype(pixels.dtype.newbyteorder(">")).tobytes()


def encode(values: Array, source: Picture, name: str) -> bytes:
    """Encode stored `values` in the named format, at the depth and with the alpha and profile of `source`."""
    format_, planes = FORMATS[name], values.reshape(-1, *values.shape[-2:])
    # A profile applies only to the colour space that it was made for.
    icc = source.icc if source.icc and source.icc[16:20] == (b"GRAY" if len(planes) == 1 else b"RGB ") else None
    if format_.alpha and (alpha := source.alpha_floats()) is not None:
        planes = np.concatenate([planes, alpha[None]])
    deep = format_.deep and (source.peak is None or source.peak > 255)
    peak = source.peak if name in ("pgm", "ppm") and deep and source.peak else 65535 if deep else 255
    as_floats = name == "npy" or (format_.floats and source.peak is None)
    pixels = np.ascontiguousarray(np.moveaxis(planes if as_floats else quantise(planes, peak), 0, -1))
    if name in ("pgm", "ppm"):
        return _pnm(pixels, peak)
    channels, buffer = pixels.shape[2], io.BytesIO()
    squeezed = pixels[..., 0] if channels == 1 else pixels
    if name == "png":
        return _png(squeezed, icc)
    if name == "npy":
        np.save(buffer, pixels)
    elif name == "tiff":
        import tifffile

        tifffile.imwrite(
            buffer,
            squeezed,
            photometric="rgb" if channels >= 3 else "minisblack",
            extrasamples=["unassalpha"] if channels in (2, 4) else None,
            iccprofile=icc,
            compression="zlib",
            metadata=None,
        )
    else:
        Image.fromarray(squeezed).save(buffer, name, icc_profile=icc, **_PILLOW_SETTINGS.get(name, {}))
    return buffer.getvalue()
