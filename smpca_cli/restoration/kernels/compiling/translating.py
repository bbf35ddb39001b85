"""Translating one variant of a kernel into an object file, with numba."""

from collections.abc import Callable
from hashlib import sha256
from importlib import import_module
from inspect import signature
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir
from numba import config, from_dtype, njit, types
from numba.extending import register_jitable
from numba.np.numpy_support import as_dtype

from smpca_cli.errors import SmpcaError
from smpca_cli.restoration.kernels.compiling import new_parts, vectors  # noqa: F401
from smpca_cli.restoration.kernels.compiling.variants import PACKAGE, Code, Variant, parts_of

_NUMBERS = {int: "i8", float: "f8", bool: "b1"}
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp", "afn"},  # all of LLVM's liberties but those with NaN and inf
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def _numba_type(kind: str) -> Any:
    cell, axes, letters = parts_of(kind)
    number = from_dtype(np.dtype(cell))
    return number if axes is None else types.Array(number, axes, "A" if "s" in letters else "C", "r" in letters)


def _kind(numba_type: Any) -> str:
    if isinstance(numba_type, types.Array):
        return f"{_kind(numba_type.dtype)}[{numba_type.ndim}]"
    return as_dtype(types.unliteral(numba_type)).str[1:]


def _entry(compiled: Any, symbol: str) -> Any:
    """A module whose function unpacks a struct of arguments, and calls the kernel. ctypes is slow with many."""
    description, module = compiled.fndesc, compiled.library.codegen._create_empty_module(symbol)
    kernel = compiled.target_context.declare_function(module, description)
    results, error, *arguments = kernel.function_type.args
    packed = ir.LiteralStructType(arguments).as_pointer()
    entry = ir.Function(module, ir.FunctionType(kernel.function_type.return_type, [results, error, packed]), symbol)
    builder = ir.IRBuilder(entry.append_basic_block())
    struct = builder.load(entry.args[2], align=1)
    values = [builder.extract_value(struct, number) for number in range(len(arguments))]
    builder.ret(builder.call(kernel, [*entry.args[:2], *values]))
    return llvm.parse_assembly(str(module))


def translate(variant: Variant, finish: Callable[[Any], None] | None = None) -> Code:
    """`finish` may work on numba's library of the kernel and its parts, before that becomes machine code."""
    if config.DISABLE_JIT:
        raise SmpcaError("The filters only run compiled, and NUMBA_DISABLE_JIT turns the compiler off. Unset it.")
    module, _, name = f"{PACKAGE}.{variant.name}".rpartition(".")
    function, arrays = getattr(import_module(module), name).__wrapped__, iter(variant.arrays.split())
    while new_parts:
        register_jitable(forceinline=True, **_OPTIONS)(new_parts.pop())
    arguments = tuple(_NUMBERS.get(p.annotation) or next(arrays) for p in signature(function).parameters.values())

    dispatcher = njit(**_OPTIONS)(function)
    dispatcher.compile(tuple(map(_numba_type, arguments)))
    (compiled,) = dispatcher.overloads.values()
    library, returned = compiled.library, compiled.signature.return_type
    # Object files of several processes meet in one, where numba's numbered names could clash.
    symbol = f"smpca_{name}_{sha256(repr(variant).encode()).hexdigest()[:12]}"
    library._final_module = whole = library._final_module.clone()
    whole.link_in(_entry(compiled, symbol))
    for value in (*whole.functions, *whole.global_variables):
        if value.name != symbol and not value.is_declaration and not value.name.startswith("llvm."):
            value.linkage = "internal"
    if finish:
        finish(library)
    if any(value.name.startswith("numba.dynamic.globals") for value in library._final_module.global_variables):
        raise TypeError(f"{variant.name} holds an address of this process, such as that of a large global array.")
    returns_tuple = isinstance(returned, types.BaseTuple)
    results = tuple(map(_kind, returned if returns_tuple else () if returned == types.none else (returned,)))
    return Code(library.codegen._tm.emit_object(library._final_module), symbol, arguments, results, returns_tuple)
