"""Running what docs/ holds."""

import os
import runpy
import subprocess

from support import BIN, ROOT

DOCS = ROOT / "docs"


def script(name):
    """The names that a script under docs/ defines."""
    return runpy.run_path(str(DOCS / name))


def shell(*command, status=0):
    """Run a command with our tools on the PATH, as after activating the environment, and return what it printed."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("MAKE", "MFLAGS"))}
    environment |= {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "LC_ALL": "C"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr
