"""Running the same tasks on Dask distributed. Tasks carry file names; each worker reads its own share."""

import logging
import os
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from math import ceil
from typing import Any
from weakref import WeakValueDictionary

from smpca_cli.algebra.runners import Result, Task, blas
from smpca_cli.errors import SmpcaError, UsageError
from smpca_cli.machine.cache import Cache, DiskCache

CONNECT_SECONDS, WORKER_SECONDS = 4, 10
TASKS_A_THREAD, LARGEST_TASK = 4, 4096

_caches: WeakValueDictionary[str, DiskCache] = WeakValueDictionary()


class _Lease:
    """Keeps one job's cache alive in one process. Dask drops it when the client leaves, even by a kill."""

    def __init__(self, job: str) -> None:
        self.job, self.cache = job, _caches.setdefault(job, DiskCache())

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lease, (self.job,)


@dataclass(frozen=True)
class _WorkerCache:
    """The cache of whichever process it is in. With none there yet, files are simply decoded again."""

    job: str
    number: int

    def get(self, key: Hashable) -> Any:
        cache = _caches.get(self.job)
        return None if cache is None else cache.get((self.number, key))

    def __setitem__(self, key: Hashable, value: Any) -> None:
        if (cache := _caches.get(self.job)) is not None:
            cache[self.number, key] = value


class _Shared:
    """A task whose result is the pass's function, so that the model is sent once and not with every task."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __call__(self) -> "_Shared":
        return self


class _Call:
    """An object and not an argument, which Dask would search for futures."""

    def __init__(self, task: Any) -> None:
        self.task = task

    def __call__(self, shared: _Shared) -> Any:
        blas().limit(limits=1)  # Dask's threads already fill the cores
        return shared.function(self.task)


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._job = client, os.urandom(8).hex()
        self._leases: dict[str, Any] = {"": _Lease(self._job)}
        self._cache_count = 0
        self._workers()
        self.threads: int = sum(client.nthreads().values())

    def new_cache(self) -> Cache:
        self._cache_count += 1
        return _WorkerCache(self._job, self._cache_count)

    def _workers(self) -> list[str]:
        try:
            self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise SmpcaError("The scheduler has no workers. Start some with `dask worker ADDRESS`.") from None
        workers = sorted(self._client.nthreads())
        for worker in set(workers) - set(self._leases):
            self._leases[worker] = self._client.submit(_Lease, self._job, workers=[worker], pure=False, priority=1)
        return workers

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        workers, submit = self._workers(), self._client.submit
        # A task, not scattered data: the scheduler can make it again if its worker dies.
        shared = submit(_Shared(function), pure=False)
        futures: deque[Any] = deque()
        for index, task in enumerate(tasks):
            # The same share goes to the same worker in every pass, where it is cached.
            home = workers[index * len(workers) // len(tasks)]
            futures.append(submit(_Call(task), shared, workers=[home], allow_other_workers=True, pure=False))
        while futures:
            yield self._result(futures.popleft())

    def _result(self, future: Any) -> Any:
        while True:
            try:
                return future.result(timeout=WORKER_SECONDS)
            except TimeoutError:
                self._workers()

    def share(self, count: int, unit: int) -> int:
        wanted = min(count / (TASKS_A_THREAD * self.threads), LARGEST_TASK)
        return unit * max(1, ceil(wanted / unit))


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    try:
        import distributed
    except ImportError:
        raise UsageError(
            "--scheduler needs Dask. Install the extra, from smpca's source folder: pip install '.[cluster]'"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SmpcaError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address, such as "
            "tcp://HOST:8786, and that `dask scheduler` runs there."
        ) from None
    with client:
        try:
            yield Cluster(client)
        except (distributed.KilledWorker, CancelledError, distributed.comm.CommClosedError) as error:
            raise SmpcaError(
                f"The cluster stopped working ({type(error).__name__}). Check its logs, that every worker "
                "has this version of smpca and enough memory, and run again."
            ) from None
