"""Threads, tiles and a real Dask cluster on loopback all give the same bytes."""

import contextlib
import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.io import fits

import swarpclip
from support import BIN, error_of, run
from support.cluster import LocalCluster
from support.frames import write_field
from support.swarp import call_ours, words

pytestmark = pytest.mark.slow

OPTIONS = "-WEIGHT_TYPE MAP_WEIGHT -CLIP_WRITELOG Y -COUNTOUT_NAME count.fits"


@pytest.fixture
def names():
    made = write_field(Path("raw"), 5, (330, 300), rotation=20, dither=40).names
    fits.CompImageHDU(*fits.getdata(made[1], header=True)).writeto(made[1] + ".fz")
    fits.writeto(made[2] + ".gz", *fits.getdata(made[2], header=True))
    return [made[0], made[1] + ".fz", made[2] + ".gz", *made[3:]]


def products():
    found = {
        name: fits.getdata(name, memmap=False).tobytes() for name in ("coadd.fits", "coadd.weight.fits", "count.fits")
    }
    return found | {str(path): path.read_bytes() for path in Path().glob("clipped.*")}


def masks():
    found = {str(path): fits.getdata(path, memmap=False).tobytes() for path in Path("raw").glob("*.mask.fits")}
    assert len(found) == 5
    return found


@pytest.mark.parametrize(
    "variant",
    [
        "",
        "-COMBINE_TYPE MEDIAN",
        "-OVERSAMPLING 2 -INTERPOLATE Y",
        "-PROJECTION_ERR 1e-15 -FSCALASTRO_TYPE VARIABLE",
        "-COMBINE_TYPE OR",
    ],
)
def test_threads_and_tiles_change_nothing(names, variant):
    call_ours(names, OPTIONS, variant, "-NTHREADS 1")
    expected = products()
    for setting in ("-NTHREADS 3 -TILE_SIZE 64,32", "-NTHREADS 2 -TILE_SIZE 100,1000", "-COMBINE_BUFSIZE 1"):
        call_ours(names, OPTIONS, variant, setting)
        assert products() == expected


@pytest.fixture
def cluster(tmp_path_factory):
    pytest.importorskip("distributed")
    with contextlib.closing(LocalCluster(tmp_path_factory.mktemp("cluster"))) as started:
        yield started


DIES_MID_RUN = """
import itertools, os, signal
from swarpclip.jobs.stack.combine import tiles
resample, calls = tiles._resample_layers, itertools.count()
def fatal(task):
    if next(calls) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return resample(task)
tiles._resample_layers = fatal
"""

SEES_NO_FILES = """
from swarpclip.formats.fits import storage
import os, types
storage.os = types.SimpleNamespace(**{**vars(os), "open": lambda path, flags: os.open("/nowhere" + path, flags)})
"""


def test_a_cluster_gives_the_same_even_when_a_worker_is_killed(names, cluster):
    run("swarp-clip", *words(names, OPTIONS))
    run("maskmap", "clipped.tab")
    expected = products(), masks()
    remote = [*words(names, OPTIONS), "-TILE_SIZE", "64", "-SCHEDULER", cluster.address]
    cluster.add_worker()
    for doomed in (True, False):
        worker = cluster.add_worker(DIES_MID_RUN if doomed else "")
        for name in (*expected[0], *expected[1]):
            os.unlink(name)
        assert "running on 2 threads" in run("swarp-clip", *remote).stderr
        assert (worker.poll() is not None) == doomed
        run("maskmap", "clipped.tab", "--scheduler", cluster.address)
        assert (products(), masks()) == expected
    extras, sums = {f"-{kind}OUT_NAME": f"{kind}.fits" for kind in ("PSF", "RMS", "NOISE", "FLAG")}, []
    for engine in ((), ("-SCHEDULER", cluster.address)):
        run("swarp-clip", *names[:2], *(word for pair in extras.items() for word in pair), *engine)
        sums.append([fits.getval(name, "DATASUM", int(name == "PSF.fits")) for name in extras.values()])
    assert sums[0] == sums[1]


WRITES_AS_TOLD = """
from swarpclip.formats import outputs
from swarpclip.formats.fits import checksums, images
from swarpclip.formats.suite import outlier_spool
def told(name):
    def opened(path, *args, **options):
        if (how := open("how").read()) == "refuse":
            raise PermissionError
        return open("/dev/null", "wb") if how == name else real[name](path, *args, **options)
    return opened
real = {"images": outputs.open_to_fill, "table": outputs.open_to_fill, "spool": open}
images.open_to_fill, checksums.open_to_fill, outlier_spool.open = map(told, real)
"""


def test_workers_that_may_not_write_or_lose_their_writes_give_the_same_also_filtered(names, cluster):
    call_ours(names, OPTIONS)
    expected = products()
    cluster.add_worker(WRITES_AS_TOLD)
    for how, warnings in (("well", 0), ("refuse", 0), ("images", 1), ("table", 1)):
        (cluster.folder / "how").write_text(how)
        result = call_ours(names, OPTIONS, "-TILE_SIZE 128 -SCHEDULER", cluster.address)
        assert products() == expected
        assert sum("the file system lost" in warning for warning in result.warnings) == warnings
        assert not list(Path().glob(".*"))
    (cluster.folder / "how").write_text("refuse")
    found = []
    for engine in ([], ["-SCHEDULER", cluster.address]):
        call_ours(names, "-COMBINE_TYPE FILTERED -COUNTOUT_NAME count.fits", engine)
        found.append(products())
    assert found[0] == found[1]


def test_a_worker_that_cannot_see_the_files_is_named(names, cluster):
    call_ours(names)
    cluster.add_worker(SEES_NO_FILES)
    for command in (["swarp-clip", *names, "-SCHEDULER"], ["maskmap", "clipped.tab", "--scheduler"]):
        line = error_of(*command, cluster.address, timeout=100)
        assert "no such file" in line
        assert "on the worker tcp://127.0.0.1" in line


def test_a_scheduler_that_dies_is_an_error(names, cluster):
    cluster.add_worker()
    command = [
        BIN / "swarp-clip",
        *names,
        "-TILE_SIZE",
        "32",
        "-PROJECTION_ERR",
        "1e-15",
        "-SCHEDULER",
        cluster.address,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while "frames onto" not in process.stderr.readline():
            assert process.poll() is None
        cluster.processes[0].kill()
        rest = process.communicate(timeout=100)[1]
    assert process.returncode == 2
    assert rest.splitlines() == [f"swarp-clip: error: lost the connection to the Dask scheduler at {cluster.address}"]
    assert os.listdir() == ["raw"]


FAILS_WITH = """
import builtins, errno
from swarpclip.jobs.stack.calibrate import calibration
def place(request):
    raise getattr(builtins, open("failure").read())(errno.EIO, "The disk does not answer")
calibration.place = place
"""

HOLDS_A_JOB = """
import sys, time
from swarpclip.formats.fits.hdus import scan
from swarpclip.jobs.engine import open_engine
with open_engine(scheduler=sys.argv[1]) as engine:
    print(len(list(engine.map(scan, sys.argv[2:]))), flush=True)
    time.sleep(100)
"""


def test_a_tasks_own_error_is_told_and_a_killed_client_leaves_nothing_behind(names, cluster):
    cluster.add_worker(FAILS_WITH)
    for kind in ("TimeoutError", "OSError"):
        (cluster.folder / "failure").write_text(kind)
        with pytest.raises(swarpclip.SwarpClipError, match=r"^the disk does not answer \(on the worker"):
            swarpclip.stack(names, scheduler=cluster.address)
    command = [sys.executable, "-c", HOLDS_A_JOB, cluster.address, os.path.abspath(names[2])]
    held = "__import__('sys').modules['swarpclip.formats.fits.storage']._scratch.file is not None"
    with pytest.importorskip("distributed").Client(cluster.address, set_as_default=False) as observer:
        with subprocess.Popen(command, stdout=subprocess.PIPE) as client:
            try:
                assert client.stdout.readline() == b"1\n"
                assert all(observer.run(eval, held).values())
            finally:
                client.kill()
        cluster.wait(lambda: not any(observer.run(eval, held).values()))
        plugins = functools.partial(
            observer.run_on_scheduler, lambda dask_scheduler: [*dask_scheduler.plugins, *dask_scheduler.worker_plugins]
        )
        cluster.wait(lambda: "swarp-clip" not in str(plugins()))


def test_an_unreachable_scheduler_is_an_error(names):
    pytest.importorskip("distributed")
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        assert f"cannot reach a Dask scheduler at {address}" in error_of(
            "swarp-clip", *names, "-SCHEDULER", address, timeout=100
        )
