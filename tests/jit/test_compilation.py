"""Kernels are compiled once, wherever and however the tools are started, and for any processor."""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from support import run
from support.frames import write_field
from support.swarp import assert_same_stack, ours, read_stack
from swarpclip.jit import cache, lanes, probe, toolchain
from swarpclip.jit.kernel import kernel
from swarpclip.kernels.combining import combination
from swarpclip.kernels.files import digest
from swarpclip.kernels.resampling import layers
from swarpclip.stacking.combine import sorting_network

SCRIPT = """
import logging, sys
logging.basicConfig(level="INFO")
from swarpclip.jit import linked
linked.check()
print("numba" in sys.modules)
"""


def start(prelude="", **variables):
    env = {key: value for key, value in os.environ.items() if "CACHE" not in key} | variables
    return subprocess.Popen(
        [sys.executable, "-c", prelude + SCRIPT], env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def compiled(process):
    out, err = process.communicate()
    assert out.split() == [str("compiling" in err)], err
    return "compiling" in err


def test_one_of_several_first_runs_compiles_and_a_damaged_cache_heals():
    assert sum(map(compiled, [start(XDG_CACHE_HOME="cache") for _ in range(3)])) == 1
    (stored,) = Path("cache/swarp-clip").glob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-50])
    assert [compiled(start(XDG_CACHE_HOME="cache")) for _ in range(2)] == [True, False]


def test_without_a_home_the_cache_is_a_private_temporary_folder(tmp_path):
    assert [compiled(start(HOME="/dev/null", TMPDIR=str(tmp_path))) for _ in range(2)] == [True, False]
    (folder,) = tmp_path.iterdir()
    folder.chmod(0o777)
    assert compiled(start(HOME="/dev/null", TMPDIR=str(tmp_path), NUMBA_DISABLE_JIT="1"))


def test_code_made_without_optimisation_never_serves_a_usual_run():
    assert compiled(start(XDG_CACHE_HOME="cache", NUMBA_OPT="0"))
    slow = set(Path("cache/swarp-clip").glob("*.kernel"))
    assert compiled(start("import numba; numba.config.OPT = type(numba.config.OPT)(0)", XDG_CACHE_HOME="cache"))
    assert set(Path("cache/swarp-clip").glob("*.kernel")) == slow != set()


@pytest.fixture
def file_name(monkeypatch):
    """The name under which a process started now would look for a kernel."""
    monkeypatch.setattr(toolchain, "identity", toolchain.identity.__wrapped__)
    return lambda: cache._file_name(probe.probe, ())


@pytest.mark.parametrize(
    ("variable", "counts"),
    [
        ("NUMBA_OPT", True),
        ("NUMBA_LOOP_VECTORIZE", True),
        ("NUMBA_BOUNDSCHECK", True),
        ("NUMBA_SETTING_OF_A_LATER_RELEASE", True),
        ("LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS", True),
        ("NUMBA_NUM_THREADS", False),
        ("NUMBA_CACHE_DIR", False),
    ],
)
def test_the_key_covers_the_variables_that_change_code(variable, counts, file_name, monkeypatch):
    monkeypatch.delenv(variable, raising=False)
    usual = file_name()
    monkeypatch.setenv(variable, "0")
    assert (file_name() != usual) == counts


def test_the_key_covers_the_configuration_file(file_name):
    names = {file_name()}
    for level in (0, 1):
        Path(".numba_config.yaml").write_text(f"opt: {level}\n")
        names.add(file_name())
    assert len(names) == 3


@pytest.mark.parametrize("package", ["numba", "llvmlite"])
def test_the_key_covers_the_versions(package, file_name, monkeypatch, tmp_path):
    usual = file_name()
    assert version(package) in toolchain._version(package)
    Path(package).mkdir()
    Path(package, "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    assert toolchain._version(package) == version(package)
    Path(package, "_version.py").write_text("version = '99.0'")
    assert file_name() != usual


def test_the_key_covers_what_a_kernel_borrows():
    own, borrowed = (cache.sources_of(each.function) for each in (layers.resample_layers, digest.digest_rows))
    assert borrowed[-32:] in own
    assert cache.sources_of(combination.median.function)[-32:] not in own


@pytest.mark.slow
def test_a_processor_without_avx_gives_the_same_stack():
    names = write_field(Path(), 4, rotation=1).names
    fits.CompImageHDU(*fits.getdata(names[0], header=True)).writeto("f0.fits.fz")
    names[0] = "f0.fits.fz"
    arguments = [*names, "-WEIGHT_TYPE", "MAP_WEIGHT", "-CLIP_SIGMA", "9"]
    expected = ours(arguments)
    run("swarp-clip", *arguments, env=os.environ | {"NUMBA_CPU_NAME": "generic"})
    assert_same_stack(read_stack(), expected, sigmas=0.01)


def test_compiled_lanes_do_what_their_numpy_definitions_say():
    rng = np.random.default_rng(0)
    weights = (rng.uniform(1, 2, (5, 24)) * (rng.random((5, 24)) > 0.3)).astype("f4")
    values = rng.normal(size=weights.shape).astype("f4")
    results = np.zeros((2, 5, 24), "f4")
    for function, out in zip((combination.median, combination.median.function), results, strict=True):
        with np.errstate(all="ignore"):
            function(values, weights, sorting_network(5), np.zeros((5, combination.PITCH), "f4"), out)
    np.testing.assert_allclose(*results, rtol=1e-6)


def test_arrays_that_a_kernel_would_misread_are_refused():
    first = kernel(lanes.total)
    for array in (np.zeros((4, 4))[:, ::2], np.zeros(4, np.dtype("f4").newbyteorder())):
        with pytest.raises(TypeError, match="contiguous"):
            first(array)
