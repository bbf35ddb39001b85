"""The wait while the kernels are compiled: who hears of it, how many cores it takes, and a clock that skips it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

BYTES_A_COMPILER = 300_000_000  # of each process that compiles
_KEEP_THEM = "Set NUMBA_CACHE_DIR to a writable folder, and later runs skip this."

_listeners: list[tuple[Callable[[str], None], int | None]] = []
_waited: tuple[float, float | None] = 0.0, None  # seconds so far, and the clock's reading while it stands


@contextmanager
def hearing_of_compiling(listener: Callable[[str], None], *, jobs: int | None = None) -> Iterator[None]:
    """Inside, `listener` gets the notes about compiling, which uses at most `jobs` cores."""
    _listeners.append((listener, jobs))
    try:
        yield
    finally:
        _listeners.remove((listener, jobs))


def cores_for_compiling() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *(jobs for _, jobs in _listeners if jobs)])


def _announce(text: str) -> None:
    for listener, _ in _listeners[:]:
        listener(text)


def announce_compiling(*, kept: bool) -> None:
    later = "Later runs skip this." if kept else _KEEP_THEM
    _announce(f"Compiling the filters for this machine, which takes up to a minute. {later}")
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        _announce("The filters only run compiled, so NUMBA_DISABLE_JIT does not apply to them.")


def announce_not_kept() -> None:
    _announce(f"The compiled filters could not be saved; the disk may be full. {_KEEP_THEM}")


def work_clock() -> float:
    """Seconds, like `time.perf_counter`, but it stands still while kernels are compiled."""
    waited, standing = _waited
    return perf_counter() - waited if standing is None else standing


@contextmanager
def clock_stopped() -> Iterator[None]:
    global _waited
    standing = work_clock()
    _waited = _waited[0], standing
    try:
        yield
    finally:
        _waited = perf_counter() - standing, None
