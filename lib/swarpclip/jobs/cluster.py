"""The engine for dask.distributed."""

import asyncio
import contextlib
import functools
import itertools
import logging
import time
import traceback
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import distributed

from swarpclip import workspace
from swarpclip.errors import SwarpClipError, describe
from swarpclip.formats.fits import storage
from swarpclip.reporting import counted, log
from swarpclip.version import VERSION

A = TypeVar("A")
R = TypeVar("R")
S = TypeVar("S")

CONNECT_SECONDS = 5
WORKER_SECONDS = 600  # A batch queue may take this long to start or replace the workers.
_POLL_SECONDS = 2
_TASK_SECONDS, _LARGEST_BATCH = 1.0, 16
_CLOSED: type[Exception] = getattr(distributed.client, "ClosedClientError", OSError)  # Older versions have none.
_VERSION_PROBE = "__import__('swarpclip.version').version.VERSION"


class _Task:
    """Calls in a wrapper, which keeps Dask from searching their arguments for keys and futures."""

    def __init__(self, function: Callable[[Any], Any], items: list[Any]) -> None:
        self.function, self.items = function, items


class _Done:
    """The results of a task up to its first error, if any, and the time that they took."""

    def __init__(self, results: list[Any], error: Exception | None, seconds: float) -> None:
        self.results, self.error, self.seconds = results, error, seconds


def _told(error: Exception) -> Exception:
    """An error in a form that is sure to travel, and that cannot pass for a fault of the connection."""
    worker = distributed.get_worker().address
    if isinstance(error, OSError):
        cause = f"{error.filename}: " * bool(error.filename) + (describe(error) or type(error).__name__)
    elif isinstance(error, SwarpClipError):
        cause = str(error)
    elif isinstance(error, MemoryError):
        return MemoryError()
    else:
        return RuntimeError(f"on the worker {worker}: {''.join(traceback.format_exception(error))}")
    return SwarpClipError(f"{cause} (on the worker {worker}, which must see the same files as you)")


def _run(task: _Task) -> _Done:
    results, start = [], time.perf_counter()
    try:
        for item in task.items:
            results.append(task.function(item))
    except Exception as error:
        return _Done(results, _told(error), 0.0)
    return _Done(results, None, time.perf_counter() - start)


_shared: dict[str, Any] = {}


class _Sharing(distributed.WorkerPlugin):
    """Gives a value to every worker, also to those that join later, and keeps its unpacked files meanwhile."""

    def __init__(self, key: str, value: Any) -> None:
        self.key, self.value = key, value

    def setup(self, worker: Any) -> None:
        _shared[self.key] = self.value
        storage.retain()

    def teardown(self, worker: Any) -> None:
        _shared.pop(self.key, None)
        storage.release()


class _Tidying(distributed.SchedulerPlugin):
    """Takes a client's plugins off the workers when it leaves, since one that is killed cannot."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self.client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            self._running = asyncio.ensure_future(self._tidy(scheduler))

    async def _tidy(self, scheduler: Any) -> None:
        for key in [key for key in scheduler.worker_plugins if key.startswith(self.name)]:
            await scheduler.unregister_worker_plugin(comm=None, name=key)
        scheduler.remove_plugin(self.name)


def _with_shared(function: Callable[[Any, Any], Any], key: str, item: Any) -> Any:
    return function(_shared[key], item)


def _silence_dask() -> dict[logging.Logger, int]:
    """Dask logs tracebacks for faults that we report in a line. Returns the levels that its loggers had."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith(("distributed", "tornado"))]
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    _restore(dict.fromkeys(levels, logging.CRITICAL + 1))
    return levels


def _restore(levels: dict[logging.Logger, int]) -> None:
    for logger, level in levels.items():
        logger.setLevel(level)


class Cluster:
    def __init__(self, address: str) -> None:
        self.address, self.threads = address, 1
        self._name, self._plugins = f"swarp-clip-{uuid.uuid4().hex}", list[str]()
        self._levels = _silence_dask()
        try:
            with warnings.catch_warnings(action="ignore"):
                self._client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            _restore(self._levels)
            raise SwarpClipError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        try:
            with self._reporting_faults():
                self._await_workers()
                self._check_workers()
                self._client.register_plugin(_Tidying(self._name, self._client.id), name=self._name)
                self._share(None)
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            yield
        except distributed.KilledWorker:
            raise SwarpClipError(f"workers of {self.address} keep dying on one task; give them more memory") from None
        except (OSError, CancelledError, _CLOSED):
            raise SwarpClipError(f"lost the connection to the Dask scheduler at {self.address}") from None

    def _await_workers(self) -> None:
        start, told = time.monotonic(), False
        while True:
            if self._client.status != "running":
                raise ConnectionError
            if threads := sum(self._client.nthreads().values()):
                self.threads = threads
                return
            if time.monotonic() - start > WORKER_SECONDS:
                raise SwarpClipError(f"the scheduler at {self.address} has had no workers for {WORKER_SECONDS} s")
            if not told and time.monotonic() - start > _POLL_SECONDS:
                log.warning("the scheduler at %s has no workers; waiting up to %d s", self.address, WORKER_SECONDS)
                told = True
            time.sleep(0.2)

    def _check_workers(self) -> None:
        # A builtin does the asking, since a worker without the package could not even receive a function of ours.
        for worker, found in self._client.run(eval, _VERSION_PROBE, on_error="return").items():
            if found != VERSION and not isinstance(found, OSError):
                has = f"version {found}" if isinstance(found, str) else "none"
                raise SwarpClipError(f"the worker {worker} needs swarp-clip {VERSION}, and has {has}")
        log.info("running on %s of %s", counted(self.threads, "thread"), self.address)

    def _share(self, value: Any) -> str:
        key = f"{self._name}-{len(self._plugins)}"
        self._plugins.append(key)
        self._client.register_plugin(_Sharing(key, value), name=key)
        return key

    def bind(self, function: Callable[[S, A], R], shared: S) -> Callable[[A], R]:
        with self._reporting_faults():
            return functools.partial(_with_shared, function, self._share(shared))

    def _result(self, future: Any) -> _Done:
        with self._reporting_faults():
            while True:
                try:
                    done: _Done = future.result(timeout=_POLL_SECONDS)
                    return done
                except TimeoutError:
                    if future.status == "error":  # Its own error, which is raised without a wait.
                        future.result()
                    self._await_workers()

    def map(self, function: Callable[[A], R], items: Iterable[A]) -> Iterator[R]:
        """Short calls go several to a task, since each task costs this process and the scheduler milliseconds."""
        pending, rest, size, calls, seconds = deque[Any](), iter(items), 1, 0, 0.0
        with self._reporting_faults():
            self._await_workers()
        while (batch := list(itertools.islice(rest, size))) or pending:
            if batch:
                with self._reporting_faults(), warnings.catch_warnings(action="ignore"):
                    pending.append(self._client.submit(_run, _Task(function, batch), pure=False))
            if len(pending) > 4 * self.threads or not batch:
                done = self._result(pending.popleft())
                yield from done.results
                if done.error:
                    raise done.error
                calls, seconds = calls + len(done.results), seconds + done.seconds
                # A batch is small beside what each thread has done, so that the last ones end nearly together.
                fitting = min(_TASK_SECONDS * calls / max(seconds, 1e-9), calls / (4 * self.threads), _LARGEST_BATCH)
                size = max(int(fitting), 1)

    def rest(self) -> None:
        workspace.release()

    def close(self) -> None:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            for key in self._plugins if self._client.status == "running" else ():
                self._client.unregister_worker_plugin(key)
        with contextlib.suppress(OSError, RuntimeError):
            self._client.close(timeout=CONNECT_SECONDS)
        _restore(self._levels)
