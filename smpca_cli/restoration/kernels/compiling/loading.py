"""Linking an object file into this process, with the few C functions of numba that it calls."""

import os
import sys
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any

from llvmlite import binding as llvm

from smpca_cli.restoration.kernels.compiling.variants import Code


def numba_folder() -> str:
    spec = find_spec("numba")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'numba'", name="numba")
    return os.path.dirname(spec.origin)


def _extension(name: str) -> Any:
    """One of numba's C modules, without the packages above it."""
    if name in sys.modules:
        return sys.modules[name]
    spec = PathFinder.find_spec(name, [os.path.join(numba_folder(), *name.split(".")[1:-1])])
    if spec is None or spec.loader is None:
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(name, None)  # a later `import numba` must find its packages as it expects them
    return module


@cache
def runtime() -> Any:
    """numba's allocator of arrays, set up as numba sets it up."""
    module = _extension("numba.core.runtime._nrt_python")
    module.memsys_use_cpython_allocator()
    return module


@cache
def _engine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    for name, address in runtime().c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
    for name, address in _extension("numba._helperlib").c_helpers.items():
        llvm.add_symbol(f"numba_{name}", address)
        if llvm.address_of_symbol(name) is None:  # C's mathematics, where the system does not export it
            llvm.add_symbol(name, address)
    return engine


def address_of(code: Code) -> int:
    """Of the code's function. It stays loaded for as long as the process runs."""
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.machine_code))
    engine.finalize_object()
    return engine.get_function_address(code.symbol)
