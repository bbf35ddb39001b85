"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from smpca_cli.restoration.notices import announce_compiling

# All of LLVM's liberties but those with NaN and infinity.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp", "afn"}}


_is_kept: dict[Any, bool] = {}  # by kernel


class _Watcher(event.Listener):  # type: ignore[misc]
    """numba reports a compilation only when its cache has failed it."""

    def on_start(self, started: Any) -> None:
        if (kept := _is_kept.get(started.data["dispatcher"])) is not None:
            announce_compiling(kept)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Watcher())


class _LeanCache(FunctionCache):  # type: ignore[misc]
    """numba imports its whole compiler, and SciPy, before it loads kept code. That code needs only the runtime."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # these are numba's internals: if they move, take its own way
            return super().load_overload(signature, context)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, for the project's own threads, and keep the code on disk if any place is writable."""
    compiled, kept = njit(no_cfunc_wrapper=True, **_OPTIONS)(function), True
    try:
        compiled._cache = _LeanCache(function)
    except RuntimeError:
        kept = False
    _is_kept[compiled] = kept
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, which only other compiled code calls."""
    return njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
