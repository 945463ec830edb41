"""The engine for dask.distributed. Workers read the inputs; only this process writes outputs."""

import contextlib
import logging
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from swarpclip.errors import SwarpClipError
from swarpclip.formats import storage
from swarpclip.reporting import counted, log
from swarpclip.version import VERSION

A = TypeVar("A")
R = TypeVar("R")

CONNECT_SECONDS = 5
WORKER_SECONDS = 600  # A batch queue may take this long to start or replace the workers.
_POLL_SECONDS = 2
_VERSION_PROBE = "__import__('swarpclip.version').version.VERSION"


class _Task:
    """A call in a wrapper, which keeps Dask from searching its argument for keys and futures."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item


def _run(task: _Task) -> Any:
    try:
        return task.function(task.item)
    except SwarpClipError as error:
        from distributed import get_worker

        return SwarpClipError(f"{error} (on the worker {get_worker().address}, which must see the same files as you)")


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
        try:
            import distributed
        except ImportError:
            raise SwarpClipError("a scheduler needs Dask; install swarp-clip with the extra [cluster]") from None
        self.address, self._distributed, self.threads = address, distributed, 1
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
                self._client.run(storage.retain, on_error="ignore")
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        try:
            yield
        except self._distributed.KilledWorker:
            raise SwarpClipError(f"workers of {self.address} keep dying on one task; give them more memory") from None
        except (OSError, CancelledError, self._distributed.client.ClosedClientError):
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

    def _result(self, future: Any) -> Any:
        while True:
            try:
                result = future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                self._await_workers()
                continue
            if isinstance(result, SwarpClipError):
                raise result
            return result

    def map(self, function: Callable[[A], R], items: Iterable[A]) -> Iterator[R]:
        pending: deque[Any] = deque()
        with self._reporting_faults():
            self._await_workers()
            for item in items:
                with warnings.catch_warnings(action="ignore"):
                    pending.append(self._client.submit(_run, _Task(function, item), pure=False))
                if len(pending) > 4 * self.threads:
                    yield self._result(pending.popleft())
            while pending:
                yield self._result(pending.popleft())

    def close(self) -> None:
        with contextlib.suppress(OSError, RuntimeError):
            if self._client.status == "running":
                self._client.run(storage.release, on_error="ignore", wait=False)
            self._client.close(timeout=CONNECT_SECONDS)
        _restore(self._levels)
