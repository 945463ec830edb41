"""Files that are compressed as a whole: gzip, bzip2, xz, and zip with one member. Their first bytes tell which."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import IO

from swarpclip.errors import SwarpClipError

_SIGNATURES = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ\0": "xz", b"PK\x03\x04": "zip"}
_UNREAD = {
    b"\x1f\x9d": "it is packed by Unix compress (.Z), which is not read; unpack it with gzip -d",
    b"\x28\xb5\x2f\xfd": "it is packed by zstd, which is not read; unpack it with zstd -d",
}
SIGNATURE_BYTES = max(map(len, _SIGNATURES | _UNREAD))
_CHUNK = 1 << 22  # Bytes.


def packing_of(start: bytes) -> str | None:
    """The kind of a file that starts with these bytes; None if it is not packed."""
    for signature, cause in _UNREAD.items():
        if start.startswith(signature):
            raise SwarpClipError(cause)
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)


@contextlib.contextmanager
def _only_member(file: IO[bytes]) -> Iterator[IO[bytes]]:
    import zipfile

    with zipfile.ZipFile(file) as archive:
        # macOS adds a folder of its own to every archive.
        members = [item for item in archive.infolist() if not (item.is_dir() or item.filename.startswith("__MACOSX/"))]
        if len(members) != 1:
            raise SwarpClipError(f"the zip archive holds {len(members)} files, not one; unpack it with unzip")
        if members[0].flag_bits & 1:
            raise SwarpClipError("the zip archive needs a password; unpack it with unzip")
        with archive.open(members[0]) as member:
            yield member


def unpacked_chunks(descriptor: int, kind: str) -> Iterator[bytes]:
    """The content of an open file of this kind. Each kind has a check of its own, which is made on the way."""
    try:
        with open(descriptor, "rb", closefd=False) as file:
            module = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma"}.get(kind)
            with importlib.import_module(module).open(file) if module else _only_member(file) as stream:
                while chunk := stream.read(_CHUNK):
                    yield chunk
    except (SwarpClipError, MemoryError):
        raise
    except EOFError:
        raise SwarpClipError("the file is truncated; copy or download it again") from None
    except (ImportError, NotImplementedError) as error:
        raise SwarpClipError(f"this Python cannot unpack its {kind} data ({error}); unpack it first") from None
    except Exception as error:  # Each library has errors of its own.
        raise SwarpClipError(f"the {kind} data are damaged ({error!s:.80}); copy or download the file again") from None
