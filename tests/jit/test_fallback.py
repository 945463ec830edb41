"""Where the object-file route fails, ordinary Numba compilation gives the same bits, with one note."""

import os
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
from astropy.io import fits

import swarpclip
from support.frames import write_field

pytestmark = pytest.mark.slow

NOTE = "falling back to ordinary Numba compilation"
ONE_KERNEL = """
import numpy as np
from swarpclip.kernels.frames.weights import least_in_footprint
weight = np.arange(32, 0, -1, dtype="f4").reshape(4, 8)
least_in_footprint(weight, (0,), (0, 1))
assert weight[0].tolist() == list(range(24, 16, -1))
"""
CHAIN = """
import sys, swarpclip
from swarpclip.jit import lanes, plain, system
swarpclip.stack(sys.argv[1:], weight_type="MAP_WEIGHT", nthreads=2, imageout_name="plain.fits", clip_name="plain.tab")
swarpclip.maskmap("plain.tab", output_dir="plain")
assert not {"swarpclip.jit.compiler", "swarpclip.jit.lowering"} & set(sys.modules)
for module in (lanes, system):
    names = {name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__}
    assert names - set(vars(plain)) <= {"whole_lanes"}, "an operation has no twin in jit/plain.py"
"""


def notes(damage, script, *args, **variables):
    """Run a script after some damage to the loader, and return its notes about falling back."""
    start = "import logging; logging.basicConfig(level='INFO'); from swarpclip.jit import linked\n"
    command = [sys.executable, "-c", start + damage + script, *args]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return [line for line in done.stderr.splitlines() if NOTE in line]


def test_with_the_data_pointer_elsewhere_the_stack_and_masks_are_the_same():
    names = write_field(Path(), 4, (130, 150)).names
    fits.CompImageHDU(*fits.getdata(names[0], header=True)).writeto("f0.fits.fz")
    names[0] = "f0.fits.fz"
    (note,) = notes("linked._DATA_FIELD += 8", CHAIN, *names)
    assert "data pointer" in note
    swarpclip.stack(names, weight_type="MAP_WEIGHT")
    np.testing.assert_array_equal(fits.getdata("plain.fits"), fits.getdata("coadd.fits"))
    for frame in swarpclip.maskmap("clipped.tab", output_dir="linked").frames:
        assert frame.masked_pixels
        np.testing.assert_array_equal(fits.getdata(frame.mask.replace("linked", "plain")), fits.getdata(frame.mask))


def test_a_private_interface_that_is_gone_costs_one_note():
    damage = "from numba.core.codegen import CPUCodeLibrary; CPUCodeLibrary.get_llvm_str = None"
    assert len(notes(damage, ONE_KERNEL, SWARPCLIP_CACHE_DIR="cache", NUMBA_DISABLE_JIT="1")) == 1


def test_code_that_runs_but_computes_nothing_is_noticed():
    (note,) = notes("linked._ENTRY = lambda address: lambda *args: 0", ONE_KERNEL)
    assert "wrong result" in note


def test_a_failure_after_the_check_has_passed_falls_back_too():
    damage = "from swarpclip.jit import cache, kernel; assert kernel._can_link(); cache._code = lambda *args: 1 / 0"
    again = "least_in_footprint(weight, (0,), (0,))"
    (note,) = notes(damage, ONE_KERNEL + again)
    assert "division by zero" in note


def test_the_fallback_can_be_asked_for_and_works_with_opaque_pointers():
    variables = {"SWARPCLIP_PLAIN_NUMBA": "1", "LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS": "0"}
    (note,) = notes("", ONE_KERNEL, **variables)
    assert "SWARPCLIP_PLAIN_NUMBA" in note


def test_a_sound_installation_needs_no_note_and_once_cached_no_numba():
    assert not notes("", ONE_KERNEL)
    assert not notes("", ONE_KERNEL + "import sys; assert not {'numba', 'importlib.metadata'} & set(sys.modules)")


@pytest.mark.parametrize("head", ["i64 @entry(i8* %a, i8* %b, i8* %c)", "i32 @entry(i8* %a, i8* %b)"])
def test_another_calling_convention_is_refused_before_any_call(head):
    from swarpclip.jit.compiler import _check_convention

    module = llvm.parse_assembly(f"define {head} {{ unreachable }}")
    with pytest.raises(TypeError, match="calling convention"):
        _check_convention(module.get_function("entry"))
