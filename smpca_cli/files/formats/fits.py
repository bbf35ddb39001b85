"""FITS, with the headers through astropy. Its pictures are cleaned; errors, masks and tables pass through as bytes."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.errors import first_few
from smpca_cli.files.contents import Choice, Contents, Series
from smpca_cli.files.formats.npy import ArrayWriter
from smpca_cli.files.grid import Coding, Grid
from smpca_cli.files.inputs import derived, region_of
from smpca_cli.files.refusals import Ambiguous, OtherFormat, Unreadable
from smpca_cli.files.spool import Region, chunks_of, spooled
from smpca_cli.files.volumes import data_of, library, planes_of, steps_of

BLOCK_BYTES = 2880
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SCIENCE = re.compile("SCI|SCIENCE|FLUX|IMAGE|DATA")
_ANCILLARY = re.compile(
    r"ERR|UNC|SIG|RMS|NOISE|VAR|STAT|W(EI)?G?H?T|DQ|QUAL|FLAG|MASK|BPM|CON|CTX|EXP|COV|PSF|WCS|D2IM|WAVE"
)
_STALE = ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
# The cards that say how the values are stored, and where on the sky they are.
_NEEDED = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS|EXTEND|[PG]COUNT|EXT(NAME|VER)|BSCALE|BZERO|BLANK|BUNIT|"
    r"WCSAXES|C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)|(CD|PC|PV)\d|[AB]P?_|L(ON|AT)POLE|RADESYS|EQUINOX"
)


class _Where(NamedTuple):
    number: int  # of the unit
    offset: int | None  # of its values; None if they are compressed in tiles


@contextmanager
def _units(path: str) -> Iterator[Any]:
    fits = library("astropy.io.fits", "FITS")
    with fits.open(
        region_of(path, unpack=True).open(), memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False
    ) as units:
        yield units


def _is_tiled(unit: Any) -> bool:
    return type(unit).__name__ == "CompImageHDU"


def _chosen(units: Any, choice: Choice) -> list[int]:
    """The units to clean: those that `choice` names, else the science ones, else all that are not ancillary."""
    names = {
        number: unit.name
        for number, unit in enumerate(units)
        if unit.is_image and len(unit.shape) > 1 and min(unit.shape[-2:]) > 1 and 0 not in unit.shape
    }
    if not names:
        raise OtherFormat("is a FITS file with tables or spectra, and no picture")
    if choice.key is not None:
        if keyed := [number for number, name in names.items() if choice.key.upper() in (name.upper(), str(number))]:
            return keyed
        if not choice.lenient:
            listed = first_few([name or str(number) for number, name in names.items()], 12)
            raise Ambiguous(f"has no picture named {choice.key}. Choose among {listed} with --key")
    science = [number for number, name in names.items() if _SCIENCE.fullmatch(name) or name == "PRIMARY"]
    others = [number for number, name in names.items() if not _ANCILLARY.search(name)]
    return science if any(names[number] != "PRIMARY" for number in science) else others or list(names)[:1]


def _series(units: Any, number: int) -> Series:
    unit = units[number]
    header, shape = unit.header, unit.shape
    if len(shape) == 2 and str(header.get("BAYERPAT", "")).strip().upper() in ("RGGB", "BGGR", "GRBG", "GBRG"):
        raise Unreadable("is a colour camera's raw mosaic, whose colours cleaning would mix; debayer it first")
    stored = np.dtype(_TYPES[header["BITPIX"]])
    blank = header.get("BLANK") if stored.kind != "f" else None
    blank = blank if isinstance(blank, int) and np.iinfo(stored).min <= blank <= np.iinfo(stored).max else None
    coding = Coding.of(stored, float(header.get("BSCALE", 1)) or 1.0, float(header.get("BZERO", 0)), blank)
    axes = "YX"
    for axis in range(3, len(shape) + 1):
        timed = str(header.get(f"CTYPE{axis}", "")).upper().startswith(("TIME", "UTC", "TAI", "TT", "MJD", "JD"))
        axes = next(letter for letter in ("TZQ" if timed else "ZTQ") if letter == "Q" or letter not in axes) + axes
    return planes_of(axes, shape, coding, _Where(number, None if _is_tiled(unit) else unit.fileinfo()["datLoc"]))


def describe(path: str, choice: Choice) -> Contents:
    with _units(path) as units:
        chosen = _chosen(units, choice)
        series = tuple(_series(units, number) for number in chosen)
        left = [unit.name for number, unit in enumerate(units) if unit.is_image and unit.shape and number not in chosen]
        remark = f"the pictures in {first_few([units[n].name or str(n) for n in chosen])}, but not {first_few(left)}"
    return Contents(path, "fits", series, remark=remark if left else "")


def _untiled(path: str, grid: Grid) -> Region:
    with _units(path) as units:
        unit = units[grid.where.number]
        planes = (unit.section[index] if index else unit.data for index in np.ndindex(unit.shape[:-2]))
        return spooled(np.ascontiguousarray(plane, grid.coding.stored) for plane in planes)


def array(path: str, grid: Grid) -> Array:
    if grid.where.offset is None:
        return derived(path, grid.where, partial(_untiled, path, grid)).mapped(grid.coding.stored, grid.shape)
    return region_of(path, unpack=True).mapped(grid.coding.stored, grid.shape, grid.where.offset)


def _resize(header: Any, result: ArrayWriter, steps: tuple[float, float]) -> None:
    """Each place on the sky stays on its spot of the picture. Pixels count from 1, at their centres."""
    header["NAXIS1"], header["NAXIS2"] = result.shape[2], result.shape[1]
    step, keys = {"1": steps[0], "2": steps[1]}, set(header)
    for version in {found[1] for key in keys if (found := re.fullmatch("CRPIX[12]([A-Z]?)", key))}:
        for axis in "12":
            header[f"CRPIX{axis}{version}"] = (header.get(f"CRPIX{axis}{version}", 0) - 0.5) / step[axis] + 0.5
        matrix = next(
            (kind for kind in ("PC", "CD") if any(re.fullmatch(rf"{kind}\d_\d{version}", k) for k in keys)), None
        )
        for row, column in ("11", "12", "21", "22"):
            name = f"{matrix}{row}_{column}{version}" if matrix else f"CDELT{column}{version}"
            if (row == column and matrix != "CD") or (matrix and name in keys):
                header[name] = header.get(name, 1.0) * step[column]
    for key in keys:
        if found := re.fullmatch(r"([AB])P?_(\d)_(\d)", key):  # SIP's distortion, a polynomial in pixels
            header[key] *= steps[0] ** int(found[2]) * steps[1] ** int(found[3]) / steps[found[1] == "B"]


def _tiled_bytes(header: Any, result: ArrayWriter) -> bytes:
    """Without loss, whatever the input's compression was."""
    fits = library("astropy.io.fits", "FITS")
    shape = [header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1)]
    method = "GZIP_2" if result.dtype.kind == "f" or result.dtype.itemsize > 4 else "RICE_1"
    unit = fits.CompImageHDU(
        np.array(result.mapped()).reshape(shape), header, compression_type=method, quantize_level=0
    )
    unit.header.update({key: header[key] for key in ("BSCALE", "BZERO") if key in header})
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(buffer := io.BytesIO(), output_verify="ignore")
    return buffer.getvalue()[BLOCK_BYTES:]


def write(file: BinaryIO, contents: Contents, results: Sequence[ArrayWriter], level: str) -> None:
    whole = region_of(contents.path, unpack=True)
    cleaned = {grid.where.number: (grid, result) for grid, result in zip(contents.grids, results, strict=True)}
    with _units(contents.path) as units:
        for number, unit in enumerate(units):
            if number not in cleaned:
                place = unit.fileinfo()
                size = place["datLoc"] + place["datSpan"] - place["hdrLoc"]
                file.writelines(chunks_of(whole.part(place["hdrLoc"], size).open()))
                continue
            (grid, result), header = cleaned[number], unit.header.copy()
            for key in {key for key in header if key in _STALE or (level == "none" and not _NEEDED.match(key))}:
                header.remove(key, remove_all=True)
            if (steps := steps_of(grid, result)) != (1, 1):
                _resize(header, result, steps)
            if _is_tiled(unit):
                file.write(_tiled_bytes(header, result))
                continue
            file.write(header.tostring().encode("ascii", "replace"))
            file.writelines(data_of(result))
            file.write(bytes(-prod(result.shape) * result.dtype.itemsize % BLOCK_BYTES))
