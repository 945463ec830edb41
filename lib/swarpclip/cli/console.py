"""The skeleton of every tool: messages on stderr, one-line errors and the exit status."""

import contextlib
import gc
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import Any, NoReturn

from swarpclip.allocator import keep_freed_memory
from swarpclip.errors import SwarpClipError, describe
from swarpclip.formats.outputs import recording
from swarpclip.reporting import log, printable, show_progress, some
from swarpclip.version import DATE, VERSION

ERROR_STATUS = 2


class _Prefixed(logging.Formatter):
    def __init__(self, program: str, error_word: str) -> None:
        super().__init__()
        self.program, self.error_word = program, error_word

    def format(self, record: logging.LogRecord) -> str:
        word = self.error_word if record.levelno >= logging.ERROR else "warning"
        kind = f"{word}: " if record.levelno >= logging.WARNING else ""
        return f"{self.program}: {kind}{printable(record.getMessage())}"


def version_line(program: str) -> str:
    """Laid out like SWarp's, since pipelines take the second-last word."""
    return f"{program} version {VERSION} ({DATE})"


def set_verbosity(*, quiet: bool, bars: bool = True, detail: bool = False) -> None:
    """Quiet leaves only warnings and errors. Progress bars also need a terminal."""
    log.setLevel(logging.WARNING if quiet else logging.DEBUG if detail else logging.INFO)
    show_progress.set(bars and not quiet and sys.stderr.isatty())


def print_json(summary: Mapping[str, Any]) -> None:
    print(json.dumps(summary, indent=2, allow_nan=False))


def _point_at_nothing(descriptor: int) -> None:
    null = os.open(os.devnull, os.O_RDWR)
    if null != descriptor:
        os.dup2(null, descriptor)
        os.close(null)


def _open_closed_streams() -> None:
    """Discard what goes to a closed stream. Its number would otherwise be given to the next file that is opened."""
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            _point_at_nothing(descriptor)
            setattr(sys, name, open(descriptor, "w" if descriptor else "r", errors="backslashreplace"))  # noqa: SIM115


def _drop_unwritable_text() -> None:
    """Python would try it again on the way out, and replace our status with its own."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            _point_at_nothing(stream.fileno())


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """A signal to stop leaves the block as KeyboardInterrupt(number), whatever a library makes of it on the way."""
    received: list[int] = []

    def interrupt(number: int, _frame: FrameType | None) -> NoReturn:
        received.append(number)
        raise KeyboardInterrupt(number)

    usual = (signal.SIG_DFL, signal.default_int_handler)
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) in usual]
    try:
        for number in numbers:
            signal.signal(number, interrupt)
        yield
    except Exception:
        if received:
            raise KeyboardInterrupt(received[0]) from None
        raise
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _interruption(written: list[str]) -> str:
    if present := [name for name in written if os.path.exists(name)]:
        return f"interrupted after writing {some(present)}; each of these is whole"
    return "interrupted; earlier outputs are unchanged"


def _status_of(body: Callable[[], int], error_status: int) -> int:
    written: list[str] = []
    try:
        with _stoppable(), recording(written):
            status = body()
            sys.stdout.flush()
    except SwarpClipError as error:
        log.error("%s", error)
    except BrokenPipeError:
        pass  # The reader has left, as `head` does.
    except OSError as error:
        log.error("%s%s", f"{error.filename}: " if error.filename else "", describe(error))
    except MemoryError:
        log.error("out of memory; use fewer threads or a smaller job")
    except KeyboardInterrupt as stop:
        log.error("%s", _interruption(written))
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except Exception:
        # Python's own status for a crash, 1, would read as a verdict of psfhomtest.
        import traceback

        with contextlib.suppress(OSError):
            traceback.print_exc()
        log.error("this is a fault in swarp-clip; please report it with the lines above")
    else:
        return status
    return error_status


def run(
    program: str, body: Callable[[], int], *, error_status: int = ERROR_STATUS, error_word: str = "error"
) -> NoReturn:
    """Call `body` as the whole of a process, and exit with its status. Errors read "program: error_word: ..."."""
    # The tools spread work over their own threads; an idle BLAS pool only slows the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    keep_freed_memory()
    _open_closed_streams()
    handler = logging.StreamHandler()
    handler.setFormatter(_Prefixed(program, error_word))
    log.addHandler(handler)
    log.propagate = False
    set_verbosity(quiet=False)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(100_000)  # Imports make many objects and no garbage.
    status = _status_of(body, error_status)
    _drop_unwritable_text()
    gc.freeze()  # Nor is there any need to search them on the way out.
    sys.exit(status)
