"""Who runs the batches: the protocol that threads and clusters follow, how work stops, and the plain runner."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


class Runner(Protocol):
    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Yield the result of each task, in order."""

    def share(self, count: int, unit: int) -> int:
        """How many of `count` samples one task should take: a multiple of `unit`."""


class Stopped(Exception):
    """Nobody waits for this work any more."""


# One test for each piece of work that the running code is a part of, outermost first: has it been given up?
within_work: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("within", default=())


@contextmanager
def stopping_when(*given_up: Callable[[], bool]) -> Iterator[None]:
    """Inside, every `map` raises `Stopped` between its tasks once one of the tests holds."""
    token = within_work.set(given_up)
    try:
        yield
    finally:
        within_work.reset(token)


def check_stop() -> None:
    if any(given_up() for given_up in within_work.get()):
        raise Stopped


class Inline:
    """Runs everything in the calling thread."""

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        for task in tasks:
            check_stop()
            yield function(task)

    def share(self, count: int, unit: int) -> int:
        return unit


INLINE = Inline()
