"""Calling a kernel's machine code with NumPy arrays.

The code is `status = function(results, &error, arguments)`. The arguments are packed as in a C struct, each array
spread out as numba does it: (owner, parent, size, item size, data, shape..., strides...). So are the results.
"""

import ctypes
import pickle
import struct
from collections.abc import Callable, Iterable
from functools import update_wrapper
from itertools import islice
from threading import Lock
from typing import Any

import numpy as np

from smpca_cli.restoration.kernels.compiling.building import code_for
from smpca_cli.restoration.kernels.compiling.loading import address_of, runtime
from smpca_cli.restoration.kernels.compiling.variants import PACKAGE, Code, Variant, parts_of

_RETURNED, _RETURNED_NONE = 0, -2
_ARRAY_HEAD = 5  # words before the shape
_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_lock = Lock()


class _Error(ctypes.Structure):
    _fields_ = (("pickled", ctypes.c_void_p), ("size", ctypes.c_int32))


def _packing(kinds: tuple[str, ...]) -> struct.Struct:
    parts = map(parts_of, kinds)
    return struct.Struct("".join(np.dtype(c).char if n is None else "n" * (_ARRAY_HEAD + 2 * n) for c, n, _ in parts))


def _adopted(cell: str, words: Iterable[int]) -> Any:
    """The array that a kernel made. Its memory is freed with the last view of it."""
    owner, _, size, _, data, *layout = words
    if not owner:
        raise TypeError("A kernel may return only arrays that it made.")
    memory, axes = runtime()._MemInfo(owner), len(layout) // 2
    if not size:
        return np.empty(layout[:axes], cell)
    return np.ndarray(layout[:axes], cell, memory, data - memory.data, layout[axes:])


class _Entry:
    """One variant of a kernel, loaded."""

    def __init__(self, code: Code) -> None:
        self._function, self._returns_tuple = _FUNCTION(address_of(code)), code.returns_tuple
        self._arguments, self._results = _packing(code.arguments), _packing(code.results)
        self._kinds = [parts_of(kind) for kind in code.results]
        self._room = ctypes.c_int64 * (self._results.size // 8 + 1)

    def __call__(self, spread: list[Any]) -> Any:
        room, error = self._room(), ctypes.c_void_p()
        if self._function(room, ctypes.byref(error), self._arguments.pack(*spread)) not in (_RETURNED, _RETURNED_NONE):
            raised = _Error.from_address(error.value or 0)
            kind, details, *_ = pickle.loads(ctypes.string_at(raised.pickled, raised.size))
            raise kind(*details or ())
        if not self._kinds:
            return None
        words = iter(self._results.unpack_from(room))
        results = [
            next(words) if axes is None else _adopted(cell, islice(words, _ARRAY_HEAD + 2 * axes))
            for cell, axes, _ in self._kinds
        ]
        return tuple(results) if self._returns_tuple else results[0]


class Kernel:
    """A function that runs as machine code, with one variant for each combination of array types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._name = f"{function.__module__.removeprefix(f'{PACKAGE}.')}.{function.__name__}"
        self._entries: dict[tuple[Any, ...], _Entry] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds = []
        spread: list[Any] = []
        for value in arguments:
            if isinstance(value, np.ndarray):
                flags = value.flags
                kinds.append((value.dtype, value.ndim, flags.c_contiguous, flags.writeable))
                spread += (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)
            else:
                spread.append(value)
        return (self._entries.get(key := tuple(kinds)) or self._load(key))(spread)

    def __reduce__(self) -> str:
        """Pickled by name, as a function is."""
        return self._name.rpartition(".")[2]

    def variants(self) -> list[Variant]:
        """Those that this process has called."""
        return list(map(self._variant, self._entries))

    def _variant(self, kinds: tuple[Any, ...]) -> Variant:
        arrays = (
            f"{dtype.str[1:]}[{axes}]{'s' * (not contiguous)}{'r' * (not writeable)}"
            for dtype, axes, contiguous, writeable in kinds
        )
        return Variant(self._name, " ".join(arrays))

    def _load(self, kinds: tuple[Any, ...]) -> _Entry:
        if not all(dtype.isnative for dtype, *_ in kinds):
            raise TypeError(f"{self._name} takes arrays in this machine's byte order.")
        with _lock:
            if kinds not in self._entries:
                self._entries[kinds] = _Entry(code_for(self._variant(kinds)))
        return self._entries[kinds]
