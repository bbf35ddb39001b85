"""How kernels become machine code: numba translates them all once, and later runs only load the result.

Importing numba and starting its runtime take longer than cleaning a small picture, so a run that finds
kept code does neither. `calling` runs the code, `keeping` stores it, and `building` has it made.
"""

from collections.abc import Callable
from typing import Any

from smpca_cli.restoration.kernels.compiling.calling import Kernel

new_parts: list[Callable[..., Any]] = []  # those that numba has not been told of


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function that runs without the interpreter's lock. List it in `catalogue.py`.

    Its arguments are positional, and annotated as `Array`, `int`, `float` or `bool`. It returns nothing, a number,
    an array that it made, or a tuple of those.
    """
    return Kernel(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, which only other compiled code calls."""
    new_parts.append(function)
    return function
