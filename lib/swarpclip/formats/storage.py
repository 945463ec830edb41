"""Random access to the bytes of input files. Those that allow none are unpacked once into a temporary file."""

import contextlib
import os
import stat
import threading
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import IO, NamedTuple

from swarpclip.errors import SwarpClipError, describe


class Extent(NamedTuple):
    """`size` bytes from position `base` of an open file, and what tells this content from any other."""

    file: IO[bytes]
    base: int
    size: int
    identity: Hashable

    def read(self, position: int, size: int) -> bytes:
        return os.pread(self.file.fileno(), max(min(size, self.size - position), 0), self.base + position)


_lock = threading.RLock()
_unpacked: dict[Hashable, Extent] = {}


def unpacked(identity: Hashable, chunks: Callable[[], Iterable[bytes]]) -> Extent:
    """The bytes that `chunks` yields, kept until `release`. They share one nameless file, so none outlives a kill."""
    if known := _unpacked.get(identity):
        return known
    import tempfile

    with _lock:
        if identity not in _unpacked:
            file = next(iter(_unpacked.values())).file if _unpacked else tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            base = file.seek(0, os.SEEK_END)
            for chunk in chunks():
                _append(file, chunk, tempfile.gettempdir())
            _unpacked[identity] = Extent(file, base, file.tell() - base, identity)
        return _unpacked[identity]


def _append(file: IO[bytes], chunk: bytes, folder: str) -> None:
    try:
        while chunk:
            chunk = chunk[file.write(chunk) :]
    except OSError as error:
        raise SwarpClipError(f"cannot unpack it in {folder}: {describe(error)}; set TMPDIR") from None


_users = 0


def retain() -> None:
    """Begin a job: what is unpacked stays until every job in this process has called `release`."""
    global _users  # noqa: PLW0603
    with _lock:
        _users += 1


def release() -> None:
    """End a job, and free the unpacked data if it was the last."""
    global _users  # noqa: PLW0603
    with _lock:
        _users = max(_users - 1, 0)
        if not _users:
            for extent in _unpacked.values():
                extent.file.close()
            _unpacked.clear()


def _gunzip(file: IO[bytes]) -> Iterator[bytes]:
    import gzip

    try:
        with gzip.GzipFile(fileobj=file) as stream:
            while chunk := stream.read(1 << 22):
                yield chunk
    except EOFError:
        raise SwarpClipError("the file is truncated; copy or download it again") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise SwarpClipError(f"the gzip data are damaged ({error})") from None


@contextlib.contextmanager
def opened(path: str) -> Iterator[Extent]:
    """The content of a file, gzipped or not."""
    if "\0" in path:
        raise SwarpClipError("not a valid file name")
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise SwarpClipError("is a folder, not a file" if stat.S_ISDIR(status.st_mode) else "is not a regular file")
    identity = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)
    with open(path, "rb", buffering=0) as file:
        if os.pread(file.fileno(), 2, 0) == b"\x1f\x8b":
            yield unpacked(identity, lambda: _gunzip(file))
        else:
            yield Extent(file, 0, status.st_size, identity)
