"""A process that translates kernels: pickled variants come in on standard input, and their code goes out.

It has numba to itself, and so may cut corners that would harm other users of numba in the same process.
"""

import gc
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def _put_off_optimising() -> Callable[[Any], None]:
    """numba optimises every part, and makes machine code of it, only to inline it. Returns what does that once."""
    from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
    from numba.core.lowering import BaseLower

    simplify, optimise = JITCodeLibrary._optimize_functions, JITCodeLibrary._optimize_final_module

    def skip(*_: Any) -> None:
        pass

    def keep_layout(library: Any, module: Any) -> None:
        module.data_layout = library.codegen._data_layout

    def finish(library: Any) -> None:
        simplify(library, library._final_module)
        optimise(library)

    JITCodeLibrary._optimize_functions = keep_layout
    JITCodeLibrary._optimize_final_module = JITCodeLibrary._finalize_specific = JITCPUCodegen.set_env = skip
    # Nothing here is ever called from Python.
    BaseLower.create_cpython_wrapper = BaseLower.create_cfunc_wrapper = skip
    return finish


def main() -> None:
    with os.fdopen(os.dup(1), "wb") as results, suppress(EOFError):
        os.dup2(2, 1)  # whatever numba prints must not pass for code
        gc.set_threshold(200_000)
        sys.modules["scipy"] = None  # type: ignore[assignment]  # numba would import its BLAS, which no kernel uses
        from smpca_cli.restoration.kernels.compiling.translating import translate

        finish = _put_off_optimising()
        while True:
            pickle.dump(translate(pickle.load(sys.stdin.buffer), finish), results)
            results.flush()
    os._exit(0)  # tidying up would only take time


if __name__ == "__main__":
    main()
