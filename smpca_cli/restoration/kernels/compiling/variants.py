"""What the translator is asked for, and what it hands back.

A type is written as NumPy writes it. `f4` is a float32 number, and `f4[3]` a contiguous array of them with three
axes. `f4[3]s` may have any strides, and `f4[3]r` is read-only.
"""

from typing import NamedTuple


class Variant(NamedTuple):
    name: str  # module and function, under `smpca_cli.restoration`
    arrays: str  # the types of its array arguments, separated by spaces


class Code(NamedTuple):
    """An object file. `calling.py` says how its function takes and returns values."""

    machine_code: bytes
    symbol: str
    arguments: tuple[str, ...]
    results: tuple[str, ...]
    returns_tuple: bool


PACKAGE = "smpca_cli.restoration"


def parts_of(kind: str) -> tuple[str, int | None, str]:
    """The type of a cell, the number of axes (None for a plain number), and the letters after them."""
    cell, _, rest = kind.partition("[")
    axes, _, letters = rest.partition("]")
    return cell, int(axes) if axes else None, letters
