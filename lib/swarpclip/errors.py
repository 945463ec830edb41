"""The one exception that users are meant to see."""

from collections.abc import Iterator
from contextlib import contextmanager


class SwarpClipError(Exception):
    """Bad input or a failed output. The message is one line: the file, the cause and the way out."""


def describe(error: OSError) -> str:
    """The system's reason for a failure, fit to follow a colon."""
    reason = error.strerror or str(error)
    return reason[:1].lower() + reason[1:]


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put a file's name before the errors of code that does not know it."""
    try:
        yield
    except SwarpClipError as error:
        raise SwarpClipError(f"{name}: {error}") from None
    except OSError as error:
        raise SwarpClipError(f"{name}: {describe(error)}") from None
