"""Two requests to glibc's allocator. With any other they do nothing."""

import ctypes

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # From <malloc.h>.


def _call(name: str, *arguments: int) -> None:
    library = ctypes.CDLL(None)
    if hasattr(library, "gnu_get_libc_version"):
        getattr(library, name)(*arguments)


def keep_freed_memory() -> None:
    """A freed array otherwise returns to the system at once, and the next one pays a page fault for every 4 kB."""
    _call("mallopt", _MMAP_THRESHOLD, 16 << 20)
    _call("mallopt", _TRIM_THRESHOLD, 32 << 20)


def return_freed_memory() -> None:
    _call("malloc_trim", 0)
