"""The skeleton of every tool: messages on stderr, one-line errors and the exit status."""

import gc
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Mapping
from types import FrameType
from typing import Any, NoReturn

from swarpclip.errors import SwarpClipError, describe
from swarpclip.reporting import log, printable, show_progress
from swarpclip.version import DATE, VERSION

ERROR_STATUS = 2


class _Prefixed(logging.Formatter):
    def __init__(self, program: str) -> None:
        super().__init__()
        self.program = program

    def format(self, record: logging.LogRecord) -> str:
        kind = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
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


def _interrupt(number: int, _frame: FrameType | None) -> NoReturn:
    raise KeyboardInterrupt(number)


def _status_of(body: Callable[[], int]) -> int:
    try:
        status = body()
        sys.stdout.flush()
    except SwarpClipError as error:
        log.error("%s", error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        log.error("%s%s", f"{error.filename}: " if error.filename else "", describe(error))
    except MemoryError:
        log.error("out of memory; use fewer threads or a smaller job")
    except KeyboardInterrupt as stop:
        log.error("interrupted; earlier outputs are unchanged")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    except Exception:
        # Python's own status for a crash, 1, would read as a verdict of psfhomtest.
        import traceback

        traceback.print_exc()
        log.error("this is a fault in swarp-clip; please report it with the lines above")
    else:
        return status
    return ERROR_STATUS


def run(program: str, body: Callable[[], int]) -> NoReturn:
    """Call `body` as the whole of a process, and exit with its status."""
    # The tools spread work over their own threads; an idle BLAS pool only slows the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    handler = logging.StreamHandler()
    handler.setFormatter(_Prefixed(program))
    log.addHandler(handler)
    log.propagate = False
    set_verbosity(quiet=False)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _interrupt)
    gc.set_threshold(100_000)  # Imports make many objects and no garbage.
    status = _status_of(body)
    gc.freeze()  # Nor is there any need to search them on the way out.
    sys.exit(status)
