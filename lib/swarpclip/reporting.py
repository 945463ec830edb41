"""Messages for the user. The library only logs; `cli.console` decides what is shown."""

import logging
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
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


class _Listener(logging.Filter):
    """Hears what each job logs. A job is a thread that has opened `collected_warnings`; other threads work for one."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: dict[int, list[str]] = {}
        self.said: dict[int, set[str]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        thread, message = threading.get_ident(), record.getMessage()
        if (said := self.said.get(thread)) is not None:
            if message in said:
                return False
            said.add(message)
        if record.levelno >= logging.WARNING:
            for messages in [self.warnings[thread]] if thread in self.warnings else list(self.warnings.values()):
                messages.append(message)
        return True


_listener = _Listener()
log.addFilter(_listener)


@contextmanager
def _registered(held: dict[int, T], fresh: T) -> Iterator[T]:
    """This thread's entry, which the outermost block makes and removes."""
    thread = threading.get_ident()
    try:
        yield held.setdefault(thread, fresh)
    finally:
        if held.get(thread) is fresh:
            del held[thread]


def collected_warnings() -> AbstractContextManager[list[str]]:
    """A list that gains every warning of this thread's job. Blocks inside each other share one."""
    return _registered(_listener.warnings, [])


def said_once() -> AbstractContextManager[set[str]]:
    """A block in which this thread logs no message twice, though it may go over the frames several times."""
    return _registered(_listener.said, set())
