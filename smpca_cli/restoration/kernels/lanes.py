"""Eight float32 values as one number, for kernels.

A row of a patch is too short for the compiler to vectorise by itself. This type is LLVM's own vector, which becomes
AVX, NEON or whatever the processor has. It takes + - * /, and a plain number beside it is repeated in all lanes.

These functions exist only in compiled code: `compiling/vectors.py` holds their instructions.
"""

from typing import Any

from smpca_cli.algebra.tensors import Array

Lanes = Any


def load(cells: Array, index: int) -> Lanes:
    """Eight cells of a contiguous float32 array, from a flat index on. Only NUMBA_BOUNDSCHECK=1 checks bounds."""


def store(cells: Array, index: int, values: Lanes) -> None:
    """Write where `load` reads."""


def splat(number: float) -> Lanes:
    """The number in every lane."""


def total(values: Lanes) -> Any:
    """The float32 sum of the lanes."""


def transposed(rows: tuple[Lanes, ...]) -> Any:
    """The eight columns of eight rows."""


def larger(a: Lanes, b: Lanes) -> Lanes:
    """The larger in each lane."""


def smaller(a: Lanes, b: Lanes) -> Lanes:
    """The smaller in each lane."""


def below(a: Lanes, b: Lanes) -> Lanes:
    """1 in the lanes where a < b, else 0."""


def bits_below(a: Lanes, b: Lanes) -> Any:
    """An integer with a bit for each lane where a < b."""


def lowest_bit(bits: int) -> Any:
    """The place of the lowest bit that is set."""
