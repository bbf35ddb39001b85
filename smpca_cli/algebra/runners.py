"""Who runs the batches: this thread, or this machine's cores. A cluster follows the same protocol."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Protocol, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


class Runner(Protocol):
    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Yield the result of each task, in order."""

    def share(self, count: int, unit: int) -> int:
        """How many of `count` samples one task should take: a multiple of `unit`."""


class Inline:
    """Runs everything in the calling thread."""

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return map(function, tasks)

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


class Cores(Inline):
    def __init__(self, pool: ThreadPoolExecutor, jobs: int) -> None:
        self._pool, self._jobs = pool, jobs

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        return map(function, tasks) if len(tasks) < 2 else _in_order(self._pool, self._jobs, function, tasks)


@cache
def blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def cores(jobs: int) -> Iterator[Runner]:
    """A runner on `jobs` cores. BLAS gets one thread a worker, so the cores are not oversubscribed."""
    pool = ThreadPoolExecutor(jobs)
    with blas().limit(limits=1):
        try:
            yield Cores(pool, jobs) if jobs > 1 else INLINE
        finally:
            pool.shutdown(cancel_futures=True)
