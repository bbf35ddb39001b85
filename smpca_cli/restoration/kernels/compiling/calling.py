"""Calling a kernel's machine code with NumPy arrays.

numba's native convention is `status = function(&result, &error, arguments...)`, with each array spread out as
(owner, parent, size, item size, data, shape..., strides...).
"""

import ctypes
import pickle
from collections.abc import Callable
from functools import update_wrapper
from threading import Lock
from typing import Any

import numpy as np

from smpca_cli.restoration.kernels.compiling.building import code_for
from smpca_cli.restoration.kernels.compiling.loading import address_of, runtime
from smpca_cli.restoration.kernels.compiling.variants import PACKAGE, Code, Variant, parts_of

_RETURNED, _RETURNED_NONE = 0, -2
_ARRAY_HEAD = 5  # words before the shape
_lock = Lock()


class _Error(ctypes.Structure):
    _fields_ = (("pickled", ctypes.c_void_p), ("size", ctypes.c_int32))


def _fields(kind: str) -> list[Any]:
    cell, axes, _ = parts_of(kind)
    return [np.ctypeslib.as_ctypes_type(cell)] if axes is None else [ctypes.c_ssize_t] * (_ARRAY_HEAD + 2 * axes)


def _adopted(cell: str, words: list[int]) -> Any:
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
        self._code, self._results = code, [parts_of(kind)[:2] for kind in code.results]
        slots = [_fields(kind) for kind in code.results] or [[ctypes.c_void_p]]
        fields = [(f"f{number}", slot[0] * len(slot)) for number, slot in enumerate(slots)]
        self._room = type("Results", (ctypes.Structure,), {"_fields_": fields})
        arguments = [field for kind in code.arguments for field in _fields(kind)]
        self._function = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, *arguments)(address_of(code))

    def __call__(self, spread: list[Any]) -> Any:
        room, error = self._room(), ctypes.POINTER(_Error)()
        if self._function(ctypes.byref(room), ctypes.byref(error), *spread) not in (_RETURNED, _RETURNED_NONE):
            kind, details, *_ = pickle.loads(ctypes.string_at(error[0].pickled, error[0].size))
            raise kind(*details or ())
        results = []
        for number, (cell, axes) in enumerate(self._results):
            words = getattr(room, f"f{number}")[:]
            results.append(words[0] if axes is None else _adopted(cell, words))
        return tuple(results) if self._code.returns_tuple else results[0] if results else None


class Kernel:
    """A function that runs as machine code, with one variant for each combination of array types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._name = f"{function.__module__.removeprefix(f'{PACKAGE}.')}.{function.__name__}"
        self._entries: dict[tuple[Any, ...], _Entry] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds, spread = [], list[Any]()
        for value in arguments:
            if isinstance(value, np.ndarray):
                flags = value.flags
                kinds.append((value.dtype, value.ndim, flags.c_contiguous, flags.writeable))
                spread += (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)
            else:
                spread.append(value)
        return (self._entries.get(key := tuple(kinds)) or self._load(key))(spread)

    def _load(self, kinds: tuple[Any, ...]) -> _Entry:
        if not all(dtype.isnative for dtype, *_ in kinds):
            raise TypeError(f"{self._name} takes arrays in this machine's byte order.")
        arrays = " ".join(
            f"{dtype.str[1:]}[{axes}]{'s' * (not contiguous)}{'r' * (not writeable)}"
            for dtype, axes, contiguous, writeable in kinds
        )
        with _lock:
            if kinds not in self._entries:
                self._entries[kinds] = _Entry(code_for(Variant(self._name, arrays)))
        return self._entries[kinds]
