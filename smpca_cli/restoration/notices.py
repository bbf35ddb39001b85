"""Telling whoever listens that the kernels are being compiled, which takes a while. It needs no numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[str], None]] = []


@contextmanager
def hearing_of_compiling(listener: Callable[[str], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce_compiling(kept: bool) -> None:
    later = "Later runs skip this." if kept else "Set NUMBA_CACHE_DIR to a writable folder, and later runs skip this."
    for listener in _listeners[:]:
        listener(f"Compiling the filters for this machine, which takes up to a minute. {later}")
