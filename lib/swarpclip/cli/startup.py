"""The first moments of a tool."""

import os
import signal
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # From <malloc.h>.


def stop_quietly_on_interrupt() -> None:
    """Let Ctrl-C end a tool at once while its imports run, where Python would print a traceback.

    Another program that imports a tool's module keeps its own handling.
    """
    started_as = os.path.basename(os.path.realpath(sys.argv[0])) if sys.argv else ""
    is_tool = started_as in ("swarp-clip", "maskmap", "psfhomtest", "matchframes")
    if is_tool and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def keep_freed_memory() -> None:
    """glibc returns a freed array to the system at once, and the next one then pays a page fault for every 4 kB."""
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_MMAP_THRESHOLD, 16 << 20)
            mallopt(_TRIM_THRESHOLD, 32 << 20)
