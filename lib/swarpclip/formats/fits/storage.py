"""Random access to the bytes of input files. Those that allow none are unpacked once into a temporary file."""

import atexit
import contextlib
import os
import stat
import threading
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import IO, NamedTuple

from swarpclip.errors import SwarpClipError, describe

CHANGED = "the file is not as it was when the run began"


class Extent(NamedTuple):
    """`size` bytes from position `base` of an open file, and what tells this content from any other."""

    descriptor: int
    base: int
    size: int
    identity: Hashable

    def expect_size(self, size: int) -> None:
        if self.size != size:
            raise SwarpClipError(CHANGED)

    def read(self, position: int, size: int) -> bytes:
        return os.pread(self.descriptor, max(min(size, self.size - position), 0), self.base + position)


class _Scratch:
    """Unpacked data share one nameless file, so they need one descriptor and do not outlive a kill."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.file: IO[bytes] | None = None
        self.extents: dict[Hashable, Extent] = {}
        self.jobs = 0

    def append(self, identity: Hashable, chunks: Iterable[bytes]) -> Extent:
        import tempfile

        file = self.file = self.file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        base = file.seek(0, os.SEEK_END)
        for chunk in chunks:
            try:
                written = 0
                while written < len(chunk):
                    written += file.write(memoryview(chunk)[written:])
            except OSError as error:
                folder = tempfile.gettempdir()
                raise SwarpClipError(f"cannot unpack it in {folder}: {describe(error)}; set TMPDIR") from None
        return Extent(file.fileno(), base, file.tell() - base, identity)

    def clear(self) -> None:
        if self.file:
            self.file.close()
        self.file, self.extents = None, {}


_scratch = _Scratch()
atexit.register(_scratch.clear)


def unpacked(identity: Hashable, chunks: Callable[[], Iterable[bytes]]) -> Extent:
    """The bytes that `chunks` yields, kept until `release`."""
    if known := _scratch.extents.get(identity):
        return known
    with _scratch.lock:
        if identity not in _scratch.extents:
            _scratch.extents[identity] = _scratch.append(identity, chunks())
        return _scratch.extents[identity]


def retain() -> None:
    """Begin a job: what is unpacked stays until every job in this process has called `release`."""
    with _scratch.lock:
        _scratch.jobs += 1


def release() -> None:
    """End a job, and free the unpacked data if it was the last."""
    with _scratch.lock:
        _scratch.jobs = max(_scratch.jobs - 1, 0)
        if not _scratch.jobs:
            _scratch.clear()


def _gunzip(descriptor: int) -> Iterator[bytes]:
    import gzip

    try:
        with open(descriptor, "rb", closefd=False) as file, gzip.GzipFile(fileobj=file) as stream:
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
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # Opening a pipe would otherwise wait for a writer.
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            raise SwarpClipError("is a folder, not a file" if stat.S_ISDIR(status.st_mode) else "is not a regular file")
        identity = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)
        if os.pread(descriptor, 2, 0) == b"\x1f\x8b":
            yield unpacked(identity, lambda: _gunzip(descriptor))
        else:
            yield Extent(descriptor, 0, status.st_size, identity)
    finally:
        os.close(descriptor)
