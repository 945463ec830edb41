"""Random access to the bytes of input files. Those that allow none are unpacked once into a temporary file."""

import atexit
import contextlib
import os
import stat
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import IO, Any, NamedTuple, TypeVar

from swarpclip.errors import SwarpClipError, describe
from swarpclip.formats.fits import packing

T = TypeVar("T")

CHANGED = "the file is not as it was when the run began"
_REMEMBERED_BYTES = 128 << 20
_ENTRY_BYTES = 1 << 10  # What a remembered value takes at least.


class Extent(NamedTuple):
    """`size` bytes from position `base` of an open file, and what tells this content from any other."""

    descriptor: int
    base: int
    size: int
    identity: Hashable
    packed: bool = False  # Whether the bytes were unpacked, and are not the file's own.

    def expect_size(self, size: int) -> None:
        if self.size != size:
            raise SwarpClipError(CHANGED)

    def read(self, position: int, size: int) -> bytes:
        return os.pread(self.descriptor, max(min(size, self.size - position), 0), self.base + position)


class _Scratch:
    """What the jobs of this process have learnt of their inputs.

    Unpacked data share one nameless file, so they need one descriptor and do not outlive a kill.
    """

    def __init__(self) -> None:
        self.lock, self.values_lock = threading.RLock(), threading.Lock()
        self.values: dict[Hashable, tuple[Any, int]] = {}  # With their sizes, oldest first.
        self.values_size = 0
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
        return Extent(file.fileno(), base, file.tell() - base, identity, packed=True)

    def clear(self) -> None:
        if self.file:
            self.file.close()
        self.file, self.extents = None, {}
        with self.values_lock:
            self.values, self.values_size = {}, 0


_scratch = _Scratch()


def _start_afresh() -> None:
    """A forked child has none of its parent's jobs, and must not append to the file that the parent appends to."""
    global _scratch
    inherited, _scratch = _scratch, _Scratch()
    if inherited.file:
        inherited.file.close()


os.register_at_fork(after_in_child=_start_afresh)
atexit.register(lambda: _scratch.clear())  # noqa: PLW0108


def remembered(key: Hashable, make: Callable[[], T], size: Callable[[T], int] = lambda _: 0) -> T:
    """What `make` returns, kept until `release` or until others need the room. `size` gives a value's bytes."""
    if known := _scratch.values.get(key):
        return known[0]
    value = make()
    with _scratch.values_lock:
        values = _scratch.values
        while _scratch.values_size > _REMEMBERED_BYTES:
            _scratch.values_size -= values.pop(next(iter(values)))[1]
        if key not in values:
            values[key] = value, _ENTRY_BYTES + size(value)
            _scratch.values_size += values[key][1]
        return values[key][0]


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


@contextlib.contextmanager
def opened(path: str) -> Iterator[Extent]:
    """The content of a file, packed or not."""
    if "\0" in path:
        raise SwarpClipError("not a valid file name")
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # Opening a pipe would otherwise wait for a writer.
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            raise SwarpClipError("is a folder, not a file" if stat.S_ISDIR(status.st_mode) else "is not a regular file")
        # Copying can restore the size and the time of modification, but not the time of the last change.
        identity = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if kind := packing.packing_of(os.pread(descriptor, packing.SIGNATURE_BYTES, 0)):
            yield unpacked(identity, lambda: packing.unpacked_chunks(descriptor, kind))
        else:
            yield Extent(descriptor, 0, status.st_size, identity)
    finally:
        os.close(descriptor)
