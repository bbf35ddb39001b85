"""MATLAB's .mat up to version 7, through SciPy. It reads and writes a variable whole."""

import io
import struct
import sys
import zlib
from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any, BinaryIO

import numpy as np

from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.errors import SmpcaError, bytes_text
from smpca_cli.files.arrays import choose_array, choose_labels, describe_array, label_texts, list_lengths
from smpca_cli.files.contents import Choice, Contents
from smpca_cli.files.formats.npy import ArrayWriter
from smpca_cli.files.grid import Grid
from smpca_cli.files.inputs import derived, head_of, region_of
from smpca_cli.files.limits import HARMLESS_BYTES
from smpca_cli.files.refusals import Unreadable
from smpca_cli.files.spool import Region, SharedFile, check_unpacked, chunks_of, spooled

HEADER_BYTES = 128
_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED, _COMPLEX, _LOOKED_AT = 15, 0x800, 65536
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}  # by the code of a type
_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _variables(path: str) -> dict[str, tuple[Shape, str]]:
    """The shape and class of each."""
    from scipy.io import whosmat

    head = head_of(path, 520)
    if head.startswith((b"MATLAB 7.3", _HDF5)) or head[512:] == _HDF5:
        raise Unreadable(
            "is an HDF5 file, as MATLAB saves with -v7.3, which is not read; save it again with -v7, or as .npz"
        )
    return {name: (shape, kind) for name, shape, kind in whosmat(region_of(path).open())}


def _byte_order(path: str) -> str | None:
    """None for version 4, whose variables have no tags."""
    return {b"IM": "<", b"MI": ">"}.get(head_of(path, HEADER_BYTES)[-2:])


def _parts(path: str, order: str) -> list[Region]:
    """The bytes of each variable, with its tag."""
    whole, parts, start = region_of(path), [], HEADER_BYTES
    with whole.open() as file:
        while file.seek(start) + 8 <= whole.size:
            parts.append(whole.part(start, 8 + struct.unpack(order + "4xI", file.read(8))[0]))
            start += parts[-1].size
    return parts


def _check_numbers(path: str, number: int, count: int) -> None:
    """That a numeric variable holds `count` real numbers. SciPy trusts their type and length, and can crash on them."""
    if (order := _byte_order(path)) is None:
        return
    head = _parts(path, order)[number].open().read(_LOOKED_AT)
    if struct.unpack_from(order + "I", head)[0] == _COMPRESSED:
        head = zlib.decompressobj().decompress(head[8:], _LOOKED_AT)
    if struct.unpack_from(order + "I", head, 16)[0] & _COMPLEX:
        raise Unreadable("holds values that are not real numbers")
    place = 24  # then come its sizes, its name and its numbers; a short one shares a word with its tag
    for _ in range(3):
        kind, size = struct.unpack_from(order + "II", head, place)
        kind, size, place = (
            (kind & 0xFFFF, kind >> 16, place + 8) if kind >> 16 else (kind, size, place + 8 + size + -size % 8)
        )
    if kind not in _ITEM_BYTES or size != count * _ITEM_BYTES[kind]:
        raise ValueError("a variable is damaged")


def _load(path: str, name: str) -> Array:
    from scipy.io import loadmat

    shape, kind = (variables := _variables(path))[name]
    if kind in _TYPES:
        _check_numbers(path, list(variables).index(name), prod(shape))
    return loadmat(region_of(path).open(), variable_names=[name])[name]


def _spool(path: str, key: str) -> tuple[Region, np.dtype[Any], Shape]:
    if (values := _load(path, key)).dtype.kind not in "buif":
        raise Unreadable(f"holds values in {key} that are not real numbers")
    return spooled([values.ravel("F")]), values.dtype, values.shape


def _mapped(path: str, key: str) -> Array:
    region, dtype, shape = derived(path, ("variable", key), partial(_spool, path, key))
    return region.mapped(dtype, shape, order="F")


def describe(path: str, choice: Choice) -> Contents:
    found = _variables(path)
    numeric = {name: shape for name, (shape, kind) in found.items() if kind in _TYPES}
    key = choose_array(numeric, {name: f"a {kind}" for name, (_, kind) in found.items() if name not in numeric}, choice)
    dtype = np.dtype(_TYPES[found[key][1]])
    check_unpacked(prod(numeric[key]), region_of(path).size)
    if (size := prod(numeric[key]) * dtype.itemsize) > max(choice.room or size, HARMLESS_BYTES // 4):
        raise Unreadable(
            f"has {bytes_text(size)} in {key}, which is read whole, over the memory budget; "
            "raise --max-memory, or save it as .npz, which streams"
        )
    lengths = list_lengths({name: shape for name, (shape, kind) in found.items() if kind != "char"})
    # MATLAB may store doubles as bytes, and SciPy then gives bytes. Their class says what they are.
    mapper = partial(_mapped, path, key)
    return describe_array(path, "mat", key, mapper, choice, lengths=lengths, stored=dtype)


def array(path: str, grid: Grid) -> Array:
    return _mapped(path, grid.where)


def labels(contents: Contents) -> list[str] | None:
    shapes = {
        name: shape for name, (shape, kind) in _variables(contents.path).items() if kind in (*_TYPES, "cell", "char")
    }
    lists = [name for name, length in list_lengths(shapes).items() if length == contents.count]
    name = choose_labels(lists, contents.grid.where)
    return None if name is None else label_texts(_load(contents.path, name))


def write(file: BinaryIO, contents: Contents, results: Sequence[ArrayWriter], level: str) -> None:
    """The other variables are copied as bytes, where the file's version and byte order let ours stand beside them."""
    from scipy.io import loadmat, savemat, whosmat
    from scipy.io.matlab import MatWriteError

    key, source, values = contents.grid.where, region_of(contents.path), results[0].mapped()
    try:
        if (order := _byte_order(contents.path)) != ("<" if sys.byteorder == "little" else ">"):
            loaded = loadmat(source.open(), mat_dtype=True)
            savemat(file, {name: value for name, value in loaded.items() if name[0] != "_"} | {key: values})
            return
        ours = SharedFile.temporary()
        savemat(ours.file, {key: values}, do_compression=source.size < values.nbytes)
    except (MatWriteError, OverflowError):
        raise SmpcaError(f"The result of {contents.path} is too large for a .mat file. Add --format npy.") from None
    names, parts = [name for name, _, _ in whosmat(source.open())], _parts(contents.path, order or "=")
    parts[names.index(key)] = Region(ours, HEADER_BYTES, ours.file.seek(0, io.SEEK_END) - HEADER_BYTES)
    # Objects keep their data in a last, nameless variable, whose place the header gives.
    place = HEADER_BYTES + sum(part.size for part in parts[:-1]) if names[-1] == "__function_workspace__" else 0
    head = head_of(contents.path, HEADER_BYTES)
    file.writelines([head[:116], place.to_bytes(8, sys.byteorder), head[124:]])
    file.writelines(chunk for part in parts for chunk in chunks_of(part.open()))
