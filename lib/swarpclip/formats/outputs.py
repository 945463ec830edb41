"""Outputs that appear whole and together, or not at all."""

import contextlib
import os
import re
import signal
import stat
import threading
import zlib
from collections.abc import Iterable, Iterator
from types import TracebackType
from typing import BinaryIO, Literal, Self

from swarpclip.errors import SwarpClipError, blaming, describe

_HOST = f"{zlib.crc32(os.uname().nodename.encode()):08x}"
_PART = re.compile(rf"\..*\.{_HOST}-(\d{{1,9}})-[0-9a-f]{{8}}\.part", re.DOTALL)
_records: list[list[str]] = []


@contextlib.contextmanager
def recording(written: list[str]) -> Iterator[None]:
    """Add to the list the name of every output that is put in place inside the block."""
    _records.append(written)
    try:
        yield
    finally:
        _records.pop()


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def is_stream(path: str) -> bool:
    """Whether this names a device or pipe, such as /dev/null, which must not be replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def make_folder_for(path: str) -> None:
    with blaming(f"cannot write {path}"):
        os.makedirs(os.path.dirname(path) or ".", exist_ok=True)


def open_to_fill(path: str) -> BinaryIO:
    """Open a file to write part of it, while others write other parts.

    It is not made anew if the run has failed and removed it. Nor is it open for reading: NFS would then send back
    whole pages, with stale bytes of the others' parts.
    """
    return open(os.open(path, os.O_WRONLY), "wb", buffering=0)


@contextlib.contextmanager
def open_part(name: str, part: str, mode: Literal["w+b", "r+b"]) -> Iterator[BinaryIO]:
    """The file that stands for the output `name`, which system errors are told by."""
    try:
        with open(part, "wb" if is_stream(part) else mode) as file:
            yield file
    except OSError:
        with blaming(f"cannot write {name}"):
            raise


def check_room(path: str, size: int) -> None:
    """Fail now, not hours later, if the disk that is to hold `path` has not this many bytes free."""
    disk = os.statvfs(os.path.dirname(os.path.realpath(path)))
    free = disk.f_bfree * disk.f_frsize
    if size > free and disk.f_blocks and not is_stream(path):
        raise SwarpClipError(
            f"cannot write {path}: it needs {size / 1e6:,.1f} MB and the disk has {free / 1e6:,.1f} free"
        )


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        if stat.S_ISDIR(os.lstat(path).st_mode):
            import shutil

            for _ in range(5):  # After a failure, tasks that are still under way may add files.
                shutil.rmtree(path, ignore_errors=True)
        else:
            os.unlink(path)


def _remove_abandoned(folder: str) -> None:
    """Delete the partial files of runs on this machine that were killed."""
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            if match := _PART.fullmatch(name):
                try:
                    os.kill(int(match[1]), 0)
                except ProcessLookupError:
                    _remove(os.path.join(folder, name))
                except PermissionError:
                    pass  # It runs, under another user.


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore requests to stop: the work is done, and half of it must not be put in place."""
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Outputs:
    """A set of files, written under hidden names and renamed when the `with` block ends without an error."""

    def __init__(self, inputs: Iterable[str] = ()) -> None:
        self._inputs = {_identity(path) for path in inputs} - {None}
        self._parts: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self._hidden: list[str] = []
        self._folders: set[str] = set()

    def check(self, path: str) -> None:
        """Fail now if `path` could not be written later."""
        with blaming(f"cannot write {path}"):
            if not path or "\0" in path:
                raise SwarpClipError("not a valid file name")
            if is_stream(path):
                return
            final = os.path.realpath(path)
            folder, name = os.path.split(final)
            if _identity(final) in self._inputs:
                raise SwarpClipError("it is one of the inputs; choose another output name")
            if final in self._parts:
                raise SwarpClipError("two outputs have this name")
            if os.path.isdir(final):
                raise SwarpClipError("it is a folder")
            if not os.path.isdir(folder):
                raise SwarpClipError(f"the folder {os.path.dirname(path)} does not exist")
            if len(os.fsencode(name)) > os.pathconf(folder, "PC_NAME_MAX"):
                raise SwarpClipError("the name is too long")

    def _hidden_name(self, final: str) -> str:
        folder, name = os.path.split(final)
        if folder not in self._folders:
            self._folders.add(folder)
            _remove_abandoned(folder)
        self._hidden.append(os.path.join(folder, f".{name[:48]}.{_HOST}-{os.getpid()}-{os.urandom(4).hex()}.part"))
        return self._hidden[-1]

    def scratch(self, path: str) -> str:
        """The absolute name of a new, empty, hidden file beside `path`, which is gone when the block ends."""
        part = self._hidden_name(os.path.realpath(path))
        with blaming(f"cannot write {path}"):
            os.close(os.open(part, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
        return part

    def scratch_folder(self, path: str, beside: str = "") -> str:
        """The absolute name of a new hidden folder for `path`, gone with its content when the block ends."""
        folder = self._hidden_name(os.path.realpath(beside or path))
        with blaming(f"cannot write {path}"):
            os.mkdir(folder)
        return folder

    def discard(self, scratch: str) -> None:
        """Free the room of a scratch file or folder early."""
        _remove(scratch)

    def reserve(self, path: str) -> str:
        """Check `path`, and return the absolute name of an empty file to write instead."""
        self.check(path)
        if is_stream(path):
            return os.path.abspath(path)
        part = self._names[path] = self._parts[os.path.realpath(path)] = self.scratch(path)
        return part

    def open(self, path: str) -> contextlib.AbstractContextManager[BinaryIO]:
        """A file to write `path` through, reserved now if it was not before. System errors name `path`."""
        return open_part(path, self._names.get(path) or self.reserve(path), "w+b")

    def _linked(self, final: str) -> str | None:
        """A hidden second name for a file; None if there is no file, or its file system has no links."""
        hidden = self._hidden_name(final)
        try:
            os.link(final, hidden)
        except OSError:
            return None
        return hidden

    def _put_in_place(self) -> None:
        """No earlier file is left when the first new one has come, so that no kill can leave a mixture.

        The first file reserved is the one that Make watches: it leaves first and arrives last. The second is the one
        that is replaced directly, and so is never missing.
        """
        finals = list(self._parts)
        pivot = finals[:2][-1:]
        spare = self._linked(pivot[0]) if len(finals) > 1 else None
        staying = pivot if spare or len(finals) == 1 else []
        # Each move is (output, from, to, the move that undoes it).
        moves = []
        for final in (final for final in finals if final not in staying and os.path.isfile(final)):
            hidden = self._hidden_name(final)
            moves.append((final, final, hidden, (hidden, final)))
        for final in dict.fromkeys([*pivot, *reversed(finals)]):
            part = self._parts[final]
            moves.append((final, part, final, (spare, final) if spare and final in pivot else (final, part)))
        for done, (final, source, target, _) in enumerate(moves):
            try:
                os.replace(source, target)
            except OSError as error:
                for move in reversed(moves[:done]):
                    with contextlib.suppress(OSError):
                        os.replace(*move[3])
                raise SwarpClipError(f"cannot write {final}: {describe(error)}") from None
        for record in _records:
            record.extend(self._names)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, _error: object, _trace: TracebackType | None) -> None:
        with _uninterrupted():
            try:
                if kind is None:
                    self._put_in_place()
            finally:
                for part in self._hidden:
                    _remove(part)
