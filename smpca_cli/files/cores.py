"""The cores of a set of samples, with their names and labels: as .npy with a list beside it, as .npz, or as .csv."""

import csv
import io
import os
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from smpca_cli.algebra.tensors import Array, Shape, from_storage
from smpca_cli.errors import SmpcaError, shape_text
from smpca_cli.files.atomic import atomic_file, write_bytes
from smpca_cli.files.formats import npy, npz
from smpca_cli.files.formats.table_text import is_number, rows_of, split_row, unquoted
from smpca_cli.files.inputs import region_of
from smpca_cli.files.names import named_kind
from smpca_cli.files.refusals import Unreadable, causes
from smpca_cli.files.spool import spooled
from smpca_cli.files.stacks import array_writer
from smpca_cli.files.text import FORMULA_SIGNS, csv_cell

SUFFIXES = (".npy", ".npz", ".csv")
_COLUMN = "core_"  # then an index for each mode


def list_beside(path: Path) -> Path:
    """The file that has the samples' names."""
    return path.with_suffix(".txt") if path.suffix.lower() == ".npy" else path


def _columns(ranks: Shape) -> list[str]:
    return [_COLUMN + "_".join(map(str, index)) for index in np.ndindex(ranks)]


def _write_table(path: Path, cores: Iterable[Array], ranks: Shape, names: Sequence[str], labels: Sequence[str]) -> None:
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["name", "label", *_columns(ranks)])
        for core, name, label in zip(cores, names, labels, strict=True):
            values = map(str, from_storage(core[None]).ravel())
            writer.writerow([csv_cell(name), label if is_number(label) else csv_cell(label), *values])
        text.detach()


def _write_arrays(path: Path, cores: Iterable[Array], names: Sequence[str], labels: Sequence[str]) -> None:
    is_whole = all(label.lstrip("-").isdecimal() and len(label) < 18 and str(int(label)) == label for label in labels)
    with atomic_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A fixed date makes the same cores the same bytes.
        with archive.open(zipfile.ZipInfo("cores.npy"), "w", force_zip64=True) as member:
            for number, core in enumerate(from_storage(core[None]) for core in cores):
                if number == 0:
                    npy.write_header(member, core.dtype, (len(names), *core.shape[1:]))
                member.write(core.tobytes())
        for key, values in (
            ("names", np.array(names)),
            ("labels", np.array(labels).astype(np.int64 if is_whole else str)),
        ):
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def write_cores(path: Path, cores: Iterable[Array], ranks: Shape, names: Sequence[str], labels: Sequence[str]) -> None:
    """`cores` come in storage order. A .npy has its samples last and no labels; the others have samples first."""
    if (suffix := path.suffix.lower()) == ".csv":
        _write_table(path, cores, ranks, names, labels)
    elif suffix == ".npz":
        _write_arrays(path, cores, names, labels)
    else:
        with array_writer(path, len(names), axis=len(ranks)) as add:
            for core in cores:
                add(core)
            lines = (os.fsencode(name).replace(b"\n", rb"\n").replace(b"\r", rb"\r") for name in names)
            write_bytes(list_beside(path), b"".join(line + b"\n" for line in lines))


@dataclass(frozen=True)
class Cores:
    values: Array  # (sample, rank of mode 0, rank of mode 1, ...)
    names: Sequence[str]


def _other_ranks(shape: Shape, ranks: Shape) -> Unreadable:
    return Unreadable(
        f"holds cores of {shape_text(shape)}, but the model's are {shape_text(ranks)}; give the model that made them"
    )


def _read_table(path: str, ranks: Shape) -> Cores | None:
    rows = (row for line, row in rows_of(region_of(path, unpack=True)) if line and row.strip(" \t\r\n,;"))
    header = next(rows, "")
    delimiter = max(",;\t", key=header.count)
    columns = [unquoted(field) for field in split_row(header, delimiter)]
    if not (found := [column for column in columns if column.startswith(_COLUMN)]):
        return None
    if sorted(found) != sorted(_columns(ranks)):
        raise _other_ranks(tuple(int(index) + 1 for index in found[-1].split("_")[1:]), ranks)
    place = {column: number for number, column in enumerate(columns)}
    places, names = [place[column] for column in _columns(ranks)], list[str]()

    def core(row: str) -> Array:
        if len(fields := split_row(row, delimiter)) < len(columns):
            raise Unreadable(f"has {len(fields)} of its {len(columns)} fields for sample {len(names)}; mend that row")
        name = unquoted(fields[place["name"]]) if "name" in place else str(len(names))
        names.append(name.removeprefix("'") if name[1:].lstrip().startswith(FORMULA_SIGNS) else name)
        return np.array([unquoted(fields[n]).replace(",", ".") for n in places], np.float64)

    values = spooled(map(core, rows))
    return Cores(values.mapped(np.dtype("f8"), (len(names), *ranks)) if names else np.empty(0), names)


def _read_arrays(path: str, ranks: Shape) -> Cores | None:
    if "cores" not in (found := npz.headers(path)):
        return None
    if (values := npz.mapped(path, "cores")).shape[1:] not in (ranks, (prod(ranks),)):
        raise _other_ranks(values.shape[1:], ranks)
    is_named = "names" in found and found["names"].dtype.kind == "U" and found["names"].shape == (len(values),)
    names = npz.mapped(path, "names").tolist() if is_named else list(map(str, range(len(values))))
    return Cores(values.reshape(len(values), *ranks), names)


def _read_array(path: Path, ranks: Shape, sizes: Shape) -> Cores | None:
    if (values := npy.mapped(str(path))).shape[:-1] != ranks:
        return None
    count, beside = values.shape[-1], list_beside(path)
    names = list(map(os.fsdecode, beside.read_bytes().splitlines())) if beside.is_file() else []
    if len(names) != count and ranks == sizes:  # at full rank, only their list tells cores from samples
        return None
    return Cores(np.moveaxis(values, -1, 0), names if len(names) == count else list(map(str, range(count))))


def read_cores(path: Path, ranks: Shape, sizes: Shape) -> Cores | None:
    """The cores in a file with one of `SUFFIXES`, for a model of these ranks and sizes; None if it has none."""
    try:
        with causes():
            if (kind := named_kind(path.name)) == "npy":
                cores = _read_array(path, ranks, sizes)
            else:
                cores = (_read_arrays if kind == "npz" else _read_table)(str(path), ranks)
    except Unreadable as cause:
        raise SmpcaError(f"{path} {cause}.") from None
    if cores and not (cores.names and cores.values.dtype.kind in "iuf" and np.isfinite(cores.values).all()):
        raise SmpcaError(
            f"{path} has no cores, or some that are not finite numbers. Write it again with `smpca transform`."
        )
    return cores
