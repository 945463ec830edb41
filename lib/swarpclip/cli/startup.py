"""The first moments of a tool, before `console.run` takes over."""

import os
import signal
import sys


def stop_quietly_on_interrupt() -> None:
    """Let Ctrl-C end a tool at once while its imports run, where Python would print a traceback.

    Another program that imports a tool's module keeps its own handling.
    """
    started_as = os.path.basename(os.path.realpath(sys.argv[0])) if sys.argv else ""
    is_tool = started_as in ("swarp-clip", "maskmap", "psfhomtest", "matchframes")
    if is_tool and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
