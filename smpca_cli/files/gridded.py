"""The formats whose samples lie in plain arrays, behind one set of calls."""

from collections.abc import Sequence
from importlib import import_module
from typing import BinaryIO, Protocol, cast

from smpca_cli.algebra.tensors import Array
from smpca_cli.files.contents import Choice, Contents
from smpca_cli.files.formats.npy import ArrayWriter
from smpca_cli.files.grid import Grid

VOLUMES = {"nifti": "nifti", "mrc": "mrc", "fits": "fits"}  # each format's module
FACE_SETS = {"npy": "npz", "npz": "npz", "mat": "mat", "csv": "table"}


class GriddedFormat(Protocol):
    def describe(self, path: str, choice: Choice) -> Contents: ...

    def array(self, path: str, grid: Grid) -> Array:
        """The stored array, mapped anew."""

    def write(self, file: BinaryIO, contents: Contents, results: Sequence[ArrayWriter], level: str) -> None:
        """The file of `contents` again, with a result in place of each series, at a level of `--metadata`."""

    def labels(self, contents: Contents) -> list[str] | None:
        """Of a face set: one a sample."""


def module_of(format_: str) -> GriddedFormat:
    return cast(GriddedFormat, import_module(f"smpca_cli.files.formats.{(VOLUMES | FACE_SETS)[format_]}"))
