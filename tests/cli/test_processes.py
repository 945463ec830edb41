"""Closed streams, signals and forks."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from support import BIN

ENVIRONMENT = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
TOOL = """
import os, signal, sys
from swarpclip.cli import console
from swarpclip.errors import SwarpClipError
from swarpclip.formats.outputs import Outputs
def stop():
    os.kill(os.getpid(), signal.SIGINT)
def write(then=lambda: None):
    with Outputs() as outputs, outputs.open("result") as file:
        file.write(b"%d" % file.fileno())
        then()
def body():
    {}
    return 0
console.run("tool", body{})
"""


def run_tool(body, options="", redirection=""):
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", sys.executable, "-c", TOOL.format(body, options)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.returncode, done.stderr


@pytest.mark.parametrize("redirection", [">&-", "2>&-", "<&- >&- 2>&-"])
def test_closed_streams_change_no_status_and_no_file_takes_their_place(redirection, tmp_path):
    assert run_tool("write(lambda: print('text', flush=True))", "", redirection) == (0, "")
    assert int((tmp_path / "result").read_text()) > 2
    assert run_tool("raise SwarpClipError('no')", "", redirection)[0] == 2


@pytest.mark.parametrize("command", [["maskmap", "--help"], ["swarp-clip", "-dd"], ["swarp-clip", "-c", "absent"]])
def test_a_reader_that_has_left_gives_the_status_of_an_error(command):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(command, stdout=writing, stderr=writing, env=ENVIRONMENT, check=False)
    os.close(writing)
    assert done.returncode == 2


def test_an_error_may_have_another_word_and_status():
    assert run_tool("raise SwarpClipError('no')", ", error_status=255, error_word='Error'") == (
        255,
        "tool: Error: no\n",
    )


def test_an_interrupt_says_truly_what_was_written():
    assert run_tool("write(stop)") == (130, "tool: error: interrupted; earlier outputs are unchanged\n")
    assert not os.listdir()
    status, said = run_tool("write(); stop()")
    assert (status, said) == (130, "tool: error: interrupted after writing result; each of these is whole\n")


def test_an_interrupt_that_a_library_turns_into_an_error_is_still_one():
    status, said = run_tool("try: stop()\n    except KeyboardInterrupt: raise ImportError from None")
    assert (status, "Traceback" in said) == (130, False)


def test_ctrl_c_during_the_imports_is_quiet(tmp_path):
    (tmp_path / "numpy.py").write_text("import os, signal\nos.kill(os.getpid(), signal.SIGINT)\n")
    done = subprocess.run(
        [BIN / "maskmap", "a"], env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, check=False
    )
    assert done.returncode in (-signal.SIGINT, 130)
    assert b"Traceback" not in done.stderr


FORKS = """
import os
from swarpclip.formats.fits import storage
from swarpclip.formats.fits.hdus import scan
from swarpclip.formats.fits.pixels import read
def level(n):
    return read(scan(f"{n}.fits.gz")[0].plane).mean()
storage.retain()
level(0)
shared = os.dup(storage._scratch.file.fileno())
size = os.fstat(shared).st_size
if not os.fork():
    print(level(1), level(0), flush=True)
    os._exit(0)
os.wait()
print(level(0), level(2), os.fstat(shared).st_size // size)
"""


def test_a_forked_child_unpacks_into_a_file_of_its_own():
    for n in range(3):
        fits.writeto(f"{n}.fits.gz", np.full((4, 4), n, "f4"))
    done = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1.0", "0.0", "0.0", "2.0", "2"]
