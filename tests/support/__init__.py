"""Running the tools as a user does, and finding what tests compare with."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
DATA = Path(os.environ.get("SWARPCLIP_DATA", ROOT.parent / "shared" / "data"))


def real_data(name):
    """A folder or file of the real exposures; the test skips where they are absent."""
    if not (DATA / name).exists():
        pytest.skip(f"the real data {name} are absent; point SWARPCLIP_DATA at them")
    return DATA / name


def program(name):
    """An independent program; the test skips where it is not installed."""
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def run(tool, *args, status=0, **options):
    """Run one of our executables, and check its exit status (any, for None)."""
    done = subprocess.run([BIN / tool, *map(str, args)], capture_output=True, text=True, check=False, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, done.stderr
    return done


def error_of(tool, *args, **options):
    """The one error line of a run that must fail."""
    lines = run(tool, *args, status=2, **options).stderr.splitlines()
    assert [line for line in lines if line.startswith(f"{tool}: error: ")] == lines[-1:] != []
    return lines[-1]
