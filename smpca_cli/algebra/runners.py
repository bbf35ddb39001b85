"""Who runs the batches: this thread, or this machine's cores. A cluster follows the same protocol."""

import mmap
import os
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from multiprocessing import get_context
from threading import Thread
from typing import Any, Protocol, TypeVar

import numpy as np

from smpca_cli.algebra.tensors import Array

Task = TypeVar("Task")
Result = TypeVar("Result")


class Runner(Protocol):
    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Yield the result of each task, in order."""

    def map_apart(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Like `map`, for tasks of many small steps, which threads would run one at a time.

        The tasks may run in other processes: they must not rely on changing anything in this one,
        except, on this machine, arrays from `shared_like`.
        """

    def share(self, count: int, unit: int) -> int:
        """How many of `count` samples one task should take: a multiple of `unit`."""


class Inline:
    """Runs everything in the calling thread."""

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return map(function, tasks)

    def map_apart(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return self.map(function, tasks)

    def share(self, count: int, unit: int) -> int:
        return unit


INLINE = Inline()


def _in_order(pool: Executor, jobs: int, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    # Only a few tasks are ahead at once, so finished results never pile up in memory.
    ahead: deque[Future[Result]] = deque()
    for task in tasks:
        ahead.append(pool.submit(function, task))
        if len(ahead) > 2 * jobs:
            yield ahead.popleft().result()
    while ahead:
        yield ahead.popleft().result()


_inherited: list[Any] = []  # in a forked worker: the function and its tasks


def _adopt(function: Callable[[Any], Any], tasks: Sequence[Any], parent: int) -> None:
    _inherited[:] = function, tasks
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    Thread(target=end_with_parent, daemon=True).start()


def _run_inherited(index: int) -> Any:
    function, tasks = _inherited
    return function(tasks[index])


class Cores(Inline):
    def __init__(self, pool: ThreadPoolExecutor, jobs: int, may_fork: bool) -> None:
        self._pool, self._jobs, self._may_fork = pool, jobs, may_fork

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return map(function, tasks) if len(tasks) < 2 else _in_order(self._pool, self._jobs, function, tasks)

    def map_apart(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        if not self._may_fork or len(tasks) < 2 * self._jobs:
            yield from self.map(function, tasks)
            return
        # A fork shares the data and the model without copying or pickling them.
        pool = ProcessPoolExecutor(self._jobs, get_context("fork"), _adopt, (function, tasks, os.getpid()))
        try:
            with warnings.catch_warnings():
                # The other threads are idle workers and the progress bar; a fork touches neither.
                warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
                pool.submit(int)
            yield from _in_order(pool, self._jobs, _run_inherited, range(len(tasks)))
        except BrokenExecutor:
            raise MemoryError("a worker process was killed") from None
        finally:
            pool.shutdown(cancel_futures=True)


def shared_like(arrays: Sequence[Array]) -> list[Array]:
    """Blank float32 arrays that this machine's workers can fill, forked or not: far quicker than a pipe."""
    ends = np.cumsum([array.size for array in arrays])
    cells = np.frombuffer(mmap.mmap(-1, 4 * int(ends[-1])), np.float32)
    return [part.reshape(array.shape) for part, array in zip(np.split(cells, ends[:-1]), arrays, strict=True)]


@cache
def blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def cores(jobs: int, may_fork: bool = False) -> Iterator[Runner]:
    """A runner on `jobs` cores. BLAS gets one thread a worker, so the cores are not oversubscribed."""
    pool = ThreadPoolExecutor(jobs)
    with blas().limit(limits=1):
        try:
            yield Cores(pool, jobs, may_fork and sys.platform == "linux") if jobs > 1 else INLINE
        finally:
            pool.shutdown(cancel_futures=True)
