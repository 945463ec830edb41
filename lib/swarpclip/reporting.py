"""Messages for the user. The library only logs; `cli.console` decides what is shown."""

import logging
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

log = logging.getLogger("swarpclip")
show_progress: ContextVar[bool] = ContextVar("show_progress", default=False)


def progress(items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """`items`, behind a progress bar if a tool runs on a terminal."""
    if not show_progress.get():
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, desc=label, leave=False, delay=0.5)


def printable(text: str) -> str:
    """`text`, with escapes for line breaks, control characters and the like."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Sequence[str], most: int = 3) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


class Remarks:
    """Messages about frames, gathered so that a thousand alike make one line."""

    def __init__(self) -> None:
        self._names: dict[tuple[int, str], list[str]] = {}

    def warn(self, name: str, message: str) -> None:
        self._names.setdefault((logging.WARNING, message), []).append(name)

    def note(self, name: str, message: str) -> None:
        self._names.setdefault((logging.INFO, message), []).append(name)

    def report(self) -> None:
        for (level, message), names in self._names.items():
            log.log(level, "%s: %s", some(list(dict.fromkeys(names))), message)
        self._names.clear()


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that gains every warning that this thread logs inside the block."""
    messages: list[str] = []
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and threading.get_ident() == thread:
            messages.append(record.getMessage())
        return True

    log.addFilter(collect)
    try:
        yield messages
    finally:
        log.removeFilter(collect)
