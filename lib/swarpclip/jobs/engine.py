"""Map a pure function over frames or tiles, on local threads or on a Dask cluster."""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol, TypeVar

from swarpclip import workspace
from swarpclip.allocator import return_freed_memory
from swarpclip.errors import SwarpClipError
from swarpclip.formats.fits import storage

A = TypeVar("A")
R = TypeVar("R")
S = TypeVar("S")


class Engine(Protocol):
    @property
    def threads(self) -> int: ...

    def map(self, function: Callable[[A], R], items: Iterable[A]) -> Iterator[R]:
        """The results in order. Only a few items per thread are under way at once, which bounds the memory."""

    def bind(self, function: Callable[[S, A], R], shared: S) -> Callable[[A], R]:
        """The function with its first argument fixed, for `map`. That argument travels to each worker only once."""

    def rest(self) -> None:
        """Free what the threads of this process keep for one kind of work, before another kind begins."""


class Threads:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads)

    def map(self, function: Callable[[A], R], items: Iterable[A]) -> Iterator[R]:
        if self.threads == 1:
            yield from map(function, items)
            return
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(self._pool.submit(function, item))
            if len(pending) > 2 * self.threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def bind(self, function: Callable[[S, A], R], shared: S) -> Callable[[A], R]:
        return functools.partial(function, shared)

    def rest(self) -> None:
        self._pool.shutdown()
        self._pool = ThreadPoolExecutor(self.threads)
        workspace.release()
        return_freed_memory()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def thread_count(wanted: int) -> int:
    """`wanted` if positive; else the cores that this process may use, less that many."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return wanted if wanted > 0 else max(cores + wanted, 1)


@contextlib.contextmanager
def open_engine(threads: int = 0, scheduler: str = "") -> Iterator[Engine]:
    """The cluster at `scheduler` if there is one, else local threads. Wrap a whole job in it."""
    with contextlib.ExitStack() as stack:
        storage.retain()
        stack.callback(storage.release)
        stack.callback(workspace.release)
        if scheduler:
            try:
                from swarpclip.jobs.cluster import Cluster
            except ImportError:
                raise SwarpClipError("a scheduler needs Dask; install swarp-clip with the extra [cluster]") from None
            yield stack.enter_context(contextlib.closing(Cluster(scheduler)))
        else:
            yield stack.enter_context(contextlib.closing(Threads(thread_count(threads))))
